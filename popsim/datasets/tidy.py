"""Results as a tidy table: a row for each unit, condition and trial."""

import numpy as np
import pandas as pd
import xarray as xr

from popsim._core.limits import check_memory
from popsim.errors import InputError, suggest, warn
from popsim.instruments.record import NOISE_FREE_OF
from popsim.recordings.bins import count_bin_ms, mean_response
from popsim.recordings.conditions import trial_mean
from popsim.recordings.names import CONTRASTS, EYES

_DEFAULT_SIGNALS = (
    "spike_count",
    "mua_trials",
    "lfp_trials",
    "response",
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
    is_recording = data.attrs["content"] == "recording"
    # A recording's counts may be over whole trials, of unknown length.
    is_count = name == "spike_count" and is_recording and "time" not in data[name].dims
    if name == "spike_count" and not is_count:
        response = response * 1000 / count_bin_ms(data)
    columns = {"response": response}
    if means and "trial" in response.dims:
        counts = (response.notnull() * response.coords.get("n_trials", 1)).sum("trial")
        columns = {
            "response": trial_mean(response)[0].drop_vars("n_trials", errors="ignore"),
            "n_trials": counts.drop_vars("n_trials", errors="ignore"),
        }
    if name in NOISE_FREE_OF and NOISE_FREE_OF[name] in data:
        columns["true_response"] = _window_mean(data[NOISE_FREE_OF[name]], window_ms)
    table = xr.Dataset(columns, attrs=data.attrs)
    if not {"unit", "site"} & set(table.coords):
        table = table.assign_coords(unit=0)
    channel = "unit" if "unit" in table.coords else "site"
    # A lone contrast stays one, and otherwise each eye's says it all.
    is_lone = is_recording and "contrast" in table.coords
    contrasts = [label for label in (["contrast"] if is_lone else EYES) if label in table.coords]
    labels = [
        str(label)
        for label, coord in table.coords.items()
        if label not in (channel, "unit_number", "step_ms", "recorded", "trial_length_ms", *CONTRASTS)
        and (truth or is_recording or channel not in coord.dims or label in _USUAL_LABELS)
    ]
    n_rows = table["response"].size
    check_memory("out", f"{n_rows:,} rows", 16 * n_rows * (len(labels) + 4), "write means, or fewer runs")

    table = table.assign(_name=_names(table, channel)).compute()
    sizes = {dim: table.sizes[dim] for dim in (*_ROW_DIMS, *table.dims) if dim in table.dims}
    # Where runs differ in size, NaN is padding and no observation.
    present = table["response"].variable.transpose(*sizes).notnull().values

    def column(label: str) -> np.ndarray | pd.Categorical:
        values = table[label].variable
        if values.dtype.kind not in "OU":
            return values.set_dims(sizes).transpose(*sizes).values[present]
        texts, codes = np.unique(values.values.astype(str), return_inverse=True)
        codes = xr.Variable(values.dims, codes.reshape(values.shape)).set_dims(sizes).transpose(*sizes).values
        return pd.Categorical.from_codes(codes[present], texts)

    order = dict.fromkeys([*contrasts, *columns, *labels])
    rows = pd.DataFrame({"unit": column("_name")} | {label: column(label) for label in order}, copy=False)
    return rows.rename(columns={"response": "spike_count"}) if is_count else rows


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
    if signal.dtype.kind == "c":
        raise InputError("source: a table holds real numbers; export abs(source), or write a .nc file")
    if data.attrs["content"] != "recording" and not (labelled and set(signal.dims) <= {*_ROW_DIMS, "time"}):
        raise InputError(f"source: {signal.name} must keep the dimensions and labels that popsim gave it")
    return str(signal.name)


def _window_mean(signal: xr.DataArray, window_ms: tuple[float, float] | None) -> xr.DataArray:
    if "time" not in signal.dims and window_ms is None:
        return signal.drop_vars("time", errors="ignore")
    notes: list[str] = []
    mean = mean_response(signal, window_ms, notes)
    for note in (note for note in notes if "do not cover" in note):
        warn(f"window_ms: {note}")
    return mean


def _names(table: xr.Dataset, channel: str) -> xr.Variable:
    """A unit's number, or `run3-unit1207` where it takes the run to tell units apart."""
    numbers = table["unit_number" if "unit_number" in table.coords else channel].variable.to_base_variable()
    if table.attrs.get("content") == "recording" or "run" not in table.coords:
        return numbers
    numbers = numbers.fillna(-1).astype(int)
    name = np.frompyfunc(lambda run, number: f"run{run}-{channel}{number}", 2, 1)
    return xr.apply_ufunc(lambda *parts: np.asarray(name(*parts), object), table["run"].variable, numbers)
