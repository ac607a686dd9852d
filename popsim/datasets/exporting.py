"""Export results and recordings to NWB, to NetCDF and to tidy tables."""

import json
from os import PathLike
from pathlib import Path
from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr

from popsim._core.extras import require_extra
from popsim._core.limits import check_memory
from popsim.datasets.tidy import tidy_table
from popsim.errors import InputError
from popsim.io.atomic import check_writable
from popsim.io.netcdf import save
from popsim.io.paths import expanded
from popsim.io.tables import write_table
from popsim.noise import Noise, electrodes
from popsim.noise.session import Session
from popsim.recordings.bins import count_bin_ms
from popsim.recordings.options import Reading, checked_options
from popsim.recordings.read import OUR_CONTENTS, Source, in_result_format, open_source
from popsim.recordings.runs import finished_files

__all__ = ["export"]

_SUFFIXES = (".csv", ".tsv", ".xlsx", ".nwb", ".nc")
_WORKSHEET_ROWS = 1_048_575


def export(
    source: Source,
    out: str | PathLike[str],
    *,
    window_ms: tuple[float, float] | None = None,
    means: bool = False,
    truth: bool = False,
    **reading: Unpack[Reading],
) -> list[Path]:
    """Write a result, a folder of runs or a recording as NWB, as NetCDF, or as a tidy table.

    Parameters
    ----------
    source
        Anything that `read_recording` opens, which takes `reading`. A table can also be made from what
        `open_runs` returns, or from a selection of it.
    out
        Ends in .csv, .tsv, .xlsx, .nc or .nwb. An NWB file is one session, so a folder gives one for each
        run: `data.nwb` stands for `data-run-0000.nwb` and so on.
    variable
        The table's signal. By default the first with trials, or else a noise-free one. Spike counts become
        spikes/s.
    window_ms
        The table averages over this start and stop; by default from 0 to the end.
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
    options = checked_options(reading)
    source = expanded(source) if isinstance(source, str | PathLike) else source
    if isinstance(source, Path) and target.exists() and source.exists() and target.samefile(source):
        raise InputError(f"out: {target} is the source; choose another name")
    if suffix in (".nwb", ".nc") and (window_ms is not None or means):
        raise InputError(
            f"out: a {suffix} file holds every trial and time bin; window and means are for tables"
        )
    if suffix == ".nc":
        data = in_result_format(source, options)
        check_memory("source", "its data", 2 * data.nbytes, "choose one variable, or wider bins")
        return [save(data, target)]
    parts = finished_files(source) if isinstance(source, Path) and source.is_dir() else None
    if suffix == ".nwb":
        require_extra("nwb", "NWB export")
        outs = [check_writable(target.with_stem(f"{target.stem}-{run.stem}")) for run in parts or ()] or [
            target
        ]
        return [
            _write_session(in_result_format(part, options), out)
            for part, out in zip(parts or [source], outs, strict=True)
        ]
    tables, n_bytes = [], 0
    for part in parts or [source]:
        # A result keeps its other variables, since the noise-free one goes beside the trials.
        found = open_source(part, options)
        is_ours = isinstance(found, xr.Dataset) and found.attrs.get("content") in OUR_CONTENTS
        data = found if isinstance(found, xr.Dataset) and is_ours else in_result_format(found, options)
        variable = options.variable if options.variable in data.data_vars else None
        tables.append(tidy_table(data, variable, window_ms, means, truth))
        n_bytes += tables[-1].memory_usage().sum()
        check_memory("out", "the table", 2 * n_bytes, "write means, or one run at a time")
    table = _joined(tables)
    if suffix == ".xlsx" and len(table) > _WORKSHEET_ROWS:
        raise InputError(f"{out}: a worksheet cannot hold {len(table):,} rows; write means, or a .csv file")
    return [write_table(table, target)]


def _joined(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Text stays categorical, which keeps a long table small and quick to write."""
    table = pd.concat(tables, ignore_index=True)
    return table.astype(
        {name: "category" for name in table if not pd.api.types.is_numeric_dtype(table[name])}
    )


def _write_session(result: xr.Dataset, target: Path) -> Path:
    from popsim.datasets.nwb_export import Session as SimulatedSession
    from popsim.datasets.nwb_export import bin_width_ms, write_nwb
    from popsim.datasets.nwb_recorded import RecordedSession

    if result.attrs["content"] == "runs":
        raise InputError("source: an NWB file is one session; give the folder, or one run's file")
    bin_width_ms(result)  # refuses a selection that has lost a dimension
    check_memory(
        "source",
        "its data",
        2 * result.drop_vars("spike_count", errors="ignore").nbytes,
        "choose one variable",
    )
    if result.attrs["content"] == "recording":
        return write_nwb(RecordedSession(result), target)
    lacks_times = "spike_count" in result and "spike_times" not in result
    drawn = _spike_times(result, float(count_bin_ms(result))) if lacks_times else None
    return write_nwb(SimulatedSession(result, drawn), target)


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
