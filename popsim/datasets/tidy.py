"""Results as a tidy table: a row for each unit, condition and trial."""

import json
import math

import numpy as np
import pandas as pd
import xarray as xr

from popsim._core.arguments import samples_in_window
from popsim._core.limits import check_memory
from popsim.errors import InputError, suggest
from popsim.instruments.record import NOISE_FREE_OF

_DEFAULT_SIGNALS = (
    "spike_count",
    "mua_trials",
    "lfp_trials",
    "rate",
    "mua",
    "potential",
    "current",
    "lfp",
    "csd",
)
_ROW_DIMS = ("run", "unit", "site", "condition", "trial")
_USUAL_LABELS = ("layer", "site_layer", "site_probe", "site_depth_mm")


def tidy_table(
    data: xr.Dataset, variable: str | None, window_ms: tuple[float, float] | None, means: bool, truth: bool
) -> pd.DataFrame:
    """The table of one result, or of what `open_runs` returns. `export` describes the options."""
    name = _choose_signal(data, variable)
    response = _window_mean(data[name], window_ms)
    if name == "spike_count":
        response = response * 1000 / count_bin_ms(data)
    columns = {"response": response}
    if means and "trial" in response.dims:
        columns = {"response": response.mean("trial"), "n_trials": response.count("trial")}
    if name in NOISE_FREE_OF and NOISE_FREE_OF[name] in data:
        columns["true_response"] = _window_mean(data[NOISE_FREE_OF[name]], window_ms)
    table = xr.Dataset(columns)
    channel = "unit" if "unit" in table.coords else "site"
    labels = [
        str(label)
        for label, coord in table.coords.items()
        if label not in (channel, "unit_number", "step_ms", "contrast")
        and (truth or channel not in coord.dims or label in _USUAL_LABELS)
    ]
    n_rows = table["response"].size
    check_memory("out", f"{n_rows:,} rows", 16 * n_rows * (len(labels) + 4), "write means, or fewer runs")

    table = table.assign(name=_names(table, channel)).compute()
    sizes = {dim: table.sizes[dim] for dim in _ROW_DIMS if dim in table.dims}
    # Where runs differ in size, NaN is padding and no observation.
    present = table["response"].variable.transpose(*sizes).notnull().values

    def column(label: str) -> np.ndarray | pd.Categorical:
        values = table[label].variable
        if values.dtype.kind not in "OU":
            return values.set_dims(sizes).transpose(*sizes).values[present]
        texts, codes = np.unique(values.values, return_inverse=True)
        codes = xr.Variable(values.dims, codes.reshape(values.shape)).set_dims(sizes).transpose(*sizes).values
        return pd.Categorical.from_codes(codes[present], texts)

    order = dict.fromkeys(["contrast_left", "contrast_right", *columns, *labels])
    return pd.DataFrame({"unit": column("name")} | {label: column(label) for label in order}, copy=False)


def _choose_signal(data: xr.Dataset, variable: str | None) -> str:
    names = [name for name in _DEFAULT_SIGNALS if name in data]
    if not names:
        raise InputError(
            "variable: a table needs a signal of units or sites; popsim fit reads imaging as it is"
        )
    if variable is not None and variable not in names:
        raise InputError(
            f"variable: '{variable}' is no signal of units or sites here; {suggest(variable, names)}"
        )
    signal = data[variable or names[0]]
    labelled = {"contrast_left", "contrast_right"} <= set(signal.coords) and {"unit", "site"} & set(
        signal.coords
    )
    if not labelled or not set(signal.dims) <= {*_ROW_DIMS, "time"}:
        raise InputError(f"source: {signal.name} must keep the dimensions and labels that popsim gave it")
    return str(signal.name)


def _window_mean(signal: xr.DataArray, window_ms: tuple[float, float] | None) -> xr.DataArray:
    if "time" not in signal.dims:
        if window_ms is not None:
            raise InputError("window_ms: the data have no time dimension")
        return signal.drop_vars("time", errors="ignore")
    inside = samples_in_window(signal, (0.0, math.inf) if window_ms is None else window_ms)
    return signal.isel(time=inside).mean("time", dtype=float)


def count_bin_ms(data: xr.Dataset) -> xr.DataArray | float:
    """The width of the bins of `spike_count`. Sparser ones could have been summed, averaged or skipped."""
    step_ms = (
        data["step_ms"] if "step_ms" in data.coords else json.loads(data.attrs["spec"])["record"]["step_ms"]
    )
    gaps_ms = np.diff(np.unique(data["time"])) if "time" in data["spike_count"].coords else None
    if gaps_ms is None or (gaps_ms.size and gaps_ms.min() > float(np.max(step_ms)) * (1 + 1e-5)):
        raise InputError(
            "source: spike_count no longer has its recorded time bins, so its rate is unknown; "
            "export it before merging or skipping bins"
        )
    return step_ms


def _names(table: xr.Dataset, channel: str) -> xr.Variable:
    """A unit's number, or `run3-unit1207` where it takes the run to tell units apart."""
    numbers = (
        table["unit_number" if "unit_number" in table.coords else channel].variable.fillna(-1).astype(int)
    )
    if "run" not in table.coords:
        return numbers
    name = np.frompyfunc(lambda run, number: f"run{run}-{channel}{number}", 2, 1)
    return xr.apply_ufunc(lambda *parts: np.asarray(name(*parts), object), table["run"].variable, numbers)
