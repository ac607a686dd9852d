"""One function that opens any recording, through a table of small readers."""

import os
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from popsim.errors import InputError, suggest
from popsim.io.hdf5 import hdf5_file
from popsim.io.lazy import settled
from popsim.io.netcdf import check_version
from popsim.io.paths import expanded
from popsim.io.table_files import first_bytes, frame_grid, is_netcdf
from popsim.recordings.names import header_key
from popsim.recordings.options import Options, Reading, checked_options
from popsim.recordings.readers.arrays import read_labelled
from popsim.recordings.readers.matlab import matlab_variables
from popsim.recordings.readers.netcdf import open_netcdf
from popsim.recordings.readers.numpy_files import numpy_variables
from popsim.recordings.readers.nwb import read_nwb
from popsim.recordings.readers.sessions import given_trials, read_pynapple, read_spike_table, read_trains
from popsim.recordings.readers.spike_variables import by_field, trials_table
from popsim.recordings.readers.tables import open_table, read_responses_table
from popsim.recordings.readers.variables import Variables
from popsim.recordings.readers.workspace import read_variables
from popsim.recordings.runs import open_runs

Source: TypeAlias = (
    Any  # a path, an xarray object, a DataFrame, arrays, spike trains or one of pynapple's objects
)
OUR_CONTENTS = ("result", "runs", "recording")
_ELSEWHERE = {
    "is an acquisition system's own format; convert it to NWB with NeuroConv": (
        ".nev .ns2 .ns3 .ns4 .ns5 .ns6 .plx .pl2 .nex .nex5 .smr .smrx .rhd .rhs .ncs .abf .edf .continuous "
        ".rsd"
    ),
    "holds images; read them with tifffile.imread, and pass the array with the dims option": ".tif .tiff",
    "is a pickle, and loading one could run code; if you trust it, pass its contents": ".pkl .pickle",
    "is R's own format; save the table with write.csv": ".rds .rdata .rda",
    "is not read directly; open it with pandas, and pass the DataFrame": ".parquet .feather .json",
    "is a spec, not data; run it with popsim simulate": ".toml",
}


def read_recording(source: Source, **options: Unpack[Reading]) -> xr.Dataset:
    """Open a recording as it was saved, and return it in the format of a simulated result.

    Most files need no option. Where one is ambiguous, the error lists what it holds and names the option.

    Parameters
    ----------
    source
        An NWB, MATLAB, NumPy, NetCDF or table file, or a folder of runs. Or a DataFrame, an xarray object,
        an array, a dict of arrays, a list of spike trains, or one of pynapple's objects.
    variable
        What holds the responses: a column, an array, a struct's field, an NWB series or "units".
    signal, signal_unit
        What they are, if their name does not say: "spike_count", "rate", "mua", "lfp", "vsdi" or "response";
        and their unit, such as "mV".
    columns
        Your names for popsim's, such as `{"unit": "Cell", "disparity_deg": "dx", "onset": "stim_on"}`.
    conditions
        The labels that tell conditions apart. By default the stimulus's keys, and any whose values recur.
    wide
        What a wide table's columns differ in: "contrast", "unit", "site", "time", "trial", "eye", or a key
        of the stimulus.
    dims, coords
        The axes of a bare array, such as `("site", "time")`, and labels for them: values, or the name of
        another variable in the file.
    trials
        A table with an `onset` and the conditions of each trial, or the name of an NWB intervals table.
    start_ms, end_ms, step_ms
        The bins into which trials are cut, counted from their onsets. By default the whole trial, in the
        signal's own samples, or in 5 ms for spikes. They also label the time axis of a bare array.
    time_unit, contrast_unit, decimal, encoding, sheet
        For what a file leaves open: "s", "ms" or a sampling rate such as "30kHz"; "fraction" or "percent";
        "." or ","; a text encoding; a workbook's sheet.

    Returns
    -------
    Signals along `condition`, `trial`, `unit` or `site` and `time`, with NaN for trials that a condition
    lacks. `attrs["notes"]` says what was converted or assumed. Large signals are read as they are used.

    Examples
    --------
    >>> table = pd.DataFrame({"contrast": ["blank", 50, 50], "a": [4, 30, 34], "b": [1, 8, 6]})
    >>> recording = read_recording(table)
    >>> dict(recording.response.sizes)
    {'condition': 2, 'trial': 2, 'unit': 2}
    >>> recording.response.mean("trial").values.tolist(), recording.contrast.values.tolist()
    ([[4.0, 1.0], [32.0, 7.0]], [0.0, 0.5])
    """
    return in_result_format(source, checked_options(options))


def in_result_format(source: Source, options: Options) -> xr.Dataset:
    data = open_source(source, options)
    if isinstance(data, xr.DataArray) or data.attrs.get("content") not in OUR_CONTENTS:
        if data.attrs.get("content") in ("population", "comparison", "analysis", "calibration"):
            raise InputError(
                f"{_where(source)}: holds a {data.attrs['content']}, not a recording or a result"
            )
        return settled(read_labelled(data, options, _where(source)))
    if options.variable is None or options.variable not in data.data_vars:
        return data
    return data[["spike_count", "spike_times"] if options.variable == "spike_times" else [options.variable]]


def open_source(source: Source, options: Options) -> xr.Dataset | xr.DataArray:
    """As `in_result_format`, but what has labelled axes already keeps them as they are."""
    options = _with_trials_as_table(options)
    if hasattr(type(source), "to_recording"):
        source = source.to_recording()
    if isinstance(source, str | os.PathLike):
        path = expanded(source)
        if (reader := _reader_of(path)) is not None:
            return settled(reader(path, options))
        source = open_runs(path) if path.is_dir() else open_netcdf(path)
    if isinstance(source, xr.Dataset) and _is_table(source, options):
        source = source.to_dataframe().reset_index(drop=not set(source.dims) & set(source.coords))
    if not isinstance(source, xr.Dataset | xr.DataArray):
        return settled(_read_object(source, options))
    if isinstance(source, xr.Dataset) and source.attrs.get("content") in OUR_CONTENTS:
        options.refuse(
            "data in popsim's own format",
            "signal",
            "signal_unit",
            "conditions",
            "wide",
            "trials",
            "start_ms",
            "end_ms",
            "step_ms",
        )
        if options.variable is not None and options.variable not in source.data_vars:
            raise InputError(
                f"variable: the data have no '{options.variable}'; "
                f"{suggest(options.variable, map(str, source.data_vars))}"
            )
        check_version(source, "source")
    options.refuse("data whose axes have names", "dims", "coords")
    return source


def _where(source: Source) -> str:
    return str(source) if isinstance(source, str | os.PathLike) else "source"


def _is_table(dataset: xr.Dataset, options: Options) -> bool:
    unit = header_key((options.columns or {}).get("unit", "unit"))
    is_ours = dataset.attrs.get("content") in OUR_CONTENTS
    has_units = any(
        header_key(name) == unit and variable.ndim for name, variable in dataset.variables.items()
    )
    return len(dataset.sizes) == 1 and has_units and not is_ours


def _reader_of(path: Path) -> Callable[[Path, Options], xr.Dataset] | None:
    """Content decides, and the suffix only where that is damaged. None for NetCDF and folders of runs."""
    start, suffix = first_bytes(path), path.suffix.lower()
    if path.is_dir():
        return None
    if not path.exists():
        raise InputError(f"{path}: no such file")
    if path.is_file() and not start:
        raise InputError(f"{path}: is empty")
    if variables_of := _opener_of_variables(path):
        return lambda path, options: read_variables(variables_of(path), options)
    if suffix == ".nwb" or (suffix != ".nc" and start.startswith(b"\x89HDF") and _is_nwb(path)):
        return read_nwb
    if is_netcdf(path):
        return None
    for advice, suffixes in _ELSEWHERE.items():
        if suffix in suffixes.split():
            raise InputError(f"{path}: {advice}")
    return _read_table


def _opener_of_variables(path: Path) -> Callable[[Path], Variables] | None:
    start, suffix = first_bytes(path), path.suffix.lower()
    if start.startswith(b"MATLAB") or suffix == ".mat":
        return matlab_variables
    is_numpy = start.startswith(b"\x93NUMPY") or (start.startswith(b"PK") and _is_npz(path))
    return numpy_variables if is_numpy or suffix in (".npy", ".npz") else None


def _with_trials_as_table(options: Options) -> Options:
    if not isinstance(options.trials, str | os.PathLike) or not (path := expanded(options.trials)).is_file():
        return options
    if (variables_of := _opener_of_variables(path)) is None:
        return options
    return replace(by_field(options), trials=trials_table(variables_of(path), options))


def _is_npz(path: Path) -> bool:
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return all(name.endswith(".npy") for name in archive.namelist())
    return False


def _is_nwb(path: Path) -> bool:
    with suppress(InputError), hdf5_file(path, "HDF5") as file:
        return "nwb_version" in file.attrs
    return False


def _read_table(source: Path | pd.DataFrame, options: Options) -> xr.Dataset:
    grid = open_table(source, options)
    if options.trials is None:
        return read_responses_table(grid, options)
    return read_spike_table(grid, given_trials(replace(options, sheet=None), grid.where), options)


def _read_object(source: Any, options: Options) -> xr.Dataset:
    if type(source).__module__.startswith("pynapple"):
        return read_pynapple(source, options)
    if isinstance(source, pd.DataFrame | pd.Series):
        return _read_table(pd.DataFrame(source), options)
    if isinstance(source, np.ndarray) and source.dtype == object and not source.ndim:
        return _read_object(source.item(), options)  # a dict that numpy.save pickled
    if isinstance(source, np.ndarray) and source.dtype.names:
        return read_responses_table(frame_grid(pd.DataFrame(source), "source"), options)
    if isinstance(source, Mapping):
        variables = Variables({str(name): value for name, value in source.items()}, "source")
        if options.trials is None or options.variable or variables.with_role("spike_time"):
            return read_variables(variables, options)
    elif not isinstance(source, np.ndarray | list | tuple):
        raise InputError(
            "source: must be a file, a table, an xarray object, an array, a dict of arrays, spike trains or "
            f"a pynapple object, not {type(source).__name__}"
        )
    if options.trials is not None:
        is_one = not isinstance(source, Mapping) and len(source) and all(map(np.isscalar, source))
        return read_trains([source] if is_one else source, given_trials(options, "source"), options, "source")
    if options.dims is None:
        raise InputError(
            "source: a bare array needs its axes named with the dims option; "
            "if it holds spike times, give their trials with the trials option"
        )
    return read_variables(Variables({"response": source}, "source"), options)
