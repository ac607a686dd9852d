"""Export results to NWB and to tidy tables."""

import json
from collections.abc import Sequence
from contextlib import nullcontext
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from popsim._core.extras import require_extra
from popsim._core.limits import check_memory
from popsim.datasets.opening import finished_files
from popsim.datasets.tidy import count_bin_ms, tidy_table
from popsim.errors import InputError
from popsim.io.atomic import check_writable
from popsim.io.netcdf import check_version, load, opened
from popsim.io.paths import expanded
from popsim.io.tables import write_table
from popsim.noise import Noise, electrodes
from popsim.noise.session import Session

__all__ = ["export"]

Source = xr.Dataset | str | PathLike[str]

_SUFFIXES = (".csv", ".tsv", ".xlsx", ".nwb")
_WORKSHEET_ROWS = 1_048_575


def export(
    source: Source,
    out: str | PathLike[str],
    *,
    variable: str | None = None,
    window_ms: tuple[float, float] | None = None,
    means: bool = False,
    truth: bool = False,
) -> list[Path]:
    """Write a result or a folder of runs as NWB, or as the tidy table that `popsim fit` reads.

    Parameters
    ----------
    source
        A result, its file, or a folder that `generate` wrote. A table can also be made from what `open_runs`
        returns, or from a selection of it.
    out
        Ends in .csv, .tsv, .xlsx or .nwb. An NWB file is one session, so a folder gives one for each run:
        `data.nwb` stands for `data-run-0000.nwb` and so on.
    variable
        The table's signal. By default the first with trials, or else a noise-free one. Spike counts become
        spikes/s.
    window_ms
        The table averages the samples whose `time` lies in `[start, stop)`; by default from 0 to the end.
    means
        A row for each condition's mean, with its `n_trials`, instead of one for each trial.
    truth
        Add a column for each true parameter of the units.

    Returns
    -------
    The files written.

    Examples
    --------
    >>> import tempfile, popsim
    >>> cells = popsim.make_population("uniform", n_units=30)
    >>> result = popsim.simulate(cells, popsim.Grating(contrast=[0.1, 0.9]), "spike_count")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     list(pd.read_csv(export(result, f"{folder}/trials.csv")[0]))[:5]
    ['unit', 'contrast_left', 'contrast_right', 'response', 'true_response']
    """
    target = check_writable(out)
    if (suffix := target.suffix.lower()) not in _SUFFIXES:
        raise InputError(f"{out}: the name must end in one of {', '.join(_SUFFIXES)}")
    if not isinstance(source, xr.Dataset | str | PathLike):
        raise InputError(f"source: must be a Dataset, a file or a folder, not {type(source).__name__}")
    source = source if isinstance(source, xr.Dataset) else expanded(source)
    if suffix == ".nwb":
        if variable is not None or window_ms is not None or means:
            raise InputError(
                "out: an NWB file holds every signal and trial; variable, window and means are for tables"
            )
        return _write_sessions(source, target)
    tables, n_bytes = [], 0
    for part in _parts(source):
        with nullcontext(part) if isinstance(part, xr.Dataset) else opened(part) as data:
            tables.append(tidy_table(_checked(data, part), variable, window_ms, means, truth))
        n_bytes += tables[-1].memory_usage().sum()
        check_memory("out", "the table", 2 * n_bytes, "write means, or one run at a time")
    table = _joined(tables)
    if suffix == ".xlsx" and len(table) > _WORKSHEET_ROWS:
        raise InputError(f"{out}: a worksheet cannot hold {len(table):,} rows; write means, or a .csv file")
    return [write_table(table, target)]


def _parts(source: xr.Dataset | Path) -> Sequence[xr.Dataset | Path]:
    if isinstance(source, xr.Dataset):
        return [source]
    return finished_files(source) if source.is_dir() else [source]


def _checked(data: xr.Dataset, source: Source) -> xr.Dataset:
    where = "source" if isinstance(source, xr.Dataset) else source
    if str(data.attrs.get("content")) not in ("result", "runs"):
        raise InputError(f"{where}: is not a popsim result, or has lost its attributes")
    return check_version(data, where)


def _joined(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Text stays categorical, which keeps a long table small and quick to write."""
    table = pd.concat(tables, ignore_index=True)
    return table.astype(
        {name: "category" for name in table if not pd.api.types.is_numeric_dtype(table[name])}
    )


def _write_sessions(source: xr.Dataset | Path, target: Path) -> list[Path]:
    require_extra("nwb", "NWB export")
    if isinstance(source, xr.Dataset):
        return [_write_session(_checked(source, source), target)]
    if not source.is_dir():
        return [_write_session(_checked(load(source), source), target)]
    outs = {
        run: check_writable(target.with_stem(f"{target.stem}-{run.stem}")) for run in finished_files(source)
    }
    return [_write_session(load(run), out) for run, out in outs.items()]


def _write_session(result: xr.Dataset, target: Path) -> Path:
    from popsim.datasets.nwb_export import bin_width_ms, write_nwb

    if result.attrs["content"] == "runs":
        raise InputError("source: an NWB file is one session; give the folder, or one run's file")
    bin_width_ms(result)  # refuses a selection that has lost a dimension
    if "spike_count" in result and "spike_times" not in result:
        result = result.assign(spike_times=_spike_times(result, float(count_bin_ms(result))))
    return write_nwb(result, target)


def _spike_times(result: xr.Dataset, step_ms: float) -> xr.DataArray:
    """NWB units need times. These are the ones that recording `spike_times` would have given."""
    tables = json.loads(result.attrs["spec"])
    noise = Noise(**tables["noise"])
    counts = np.require(result["spike_count"].transpose("condition", "trial", "unit", "time"), np.int32, "C")
    session = Session(
        result,
        noise,
        seed=tables["seed"] if noise.seed is None else noise.seed,
        run=tables["run"],
        n_trials=result.sizes["trial"],
        step_ms=step_ms,
        pixel_mm=tables["record"]["pixel_mm"],
        threads=1,
    )
    times = electrodes.spike_times(session, counts)
    return times.assign_coords(spike_trial=("spike", result["trial"].values[times["spike_trial"].values]))
