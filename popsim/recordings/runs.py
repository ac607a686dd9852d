"""Open a folder of runs as one labelled dataset."""

import json
import math
import re
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim.errors import InputError
from popsim.io.lazy import as_opened
from popsim.io.netcdf import check_version, opened, read_attrs
from popsim.io.paths import expanded
from popsim.recordings.stacked import Piece, StackedArray

__all__ = ["open_runs"]

RUN_NAME = re.compile(r"run-(\d{4,})\.nc")
# These are joined by their labels. Every other dimension counts things, and is joined by position.
_MEASURED_DIMS = ("time", "y", "x")
_CHUNK_BYTES = 128 * 2**20


def open_runs(folder: str | PathLike[str]) -> xr.Dataset:
    """Open what `generate` wrote as one Dataset, with a `run` dimension before the others.

    Signals are read only when they are used: as Dask arrays if Dask is installed, and otherwise as xarray's
    own lazy arrays. Coordinates are read at once.

    `seed` and the swept keys, with underscores for dots, are coordinates on `run`. Runs record different
    units, so `unit` counts from 0 within each, and `unit_number` and the true parameters lie on
    (`run`, `unit`). Other coordinates gain `run` only if they differ between runs. Where runs differ in
    size, in times or in signals, NaN fills the gaps, and `has_bin` says which times are a run's own.
    If runs are missing, a warning says so.

    Examples
    --------
    >>> import tempfile, popsim
    >>> spec = {"population": {"n_units": 300}, "stimulus": {"kind": "grating"}, "sweep": {"seed": [1, 2]}}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = popsim.generate(spec, folder)
    ...     dict(open_runs(folder).rate.sizes)
    {'run': 2, 'condition': 1, 'unit': 300, 'time': 70}
    """
    runs = [_read_run(path.absolute()) for path in finished_files(expanded(folder))]
    layout = _Layout(runs)
    signals = {name: _signal(name, runs, layout) for name in _union(run.signals for run in runs)}
    dataset = as_opened(xr.Dataset(signals))
    if find_spec("dask") is not None:
        dataset = xr.Dataset({name: _chunked(signal) for name, signal in dataset.variables.items()})
    coords = {dim: xr.Variable((dim,), labels, layout.attrs[dim]) for dim, labels in layout.labels.items()}
    coords |= {name: _coordinate(name, runs, layout) for name in _union(run.coords for run in runs)}
    has_bin = np.array([np.isin(layout.labels["time"], run.indexes["time"].values) for run in runs])
    if not has_bin.all():
        coords["has_bin"] = xr.Variable(("run", "time"), has_bin, {"long_name": "the run has this time bin"})
    if "spike_unit" in dataset:
        dataset = dataset.rename(spike_unit="spike_unit_number")
        dataset = dataset.set_coords(["spike_condition", "spike_trial", "spike_unit_number"])
    attrs = _shared([run.attrs for run in runs]) | {"content": "runs"}
    return dataset.assign_coords(coords).assign_attrs(attrs)


def run_files(folder: Path) -> dict[int, Path]:
    """The finished runs, by number. There must be some."""
    try:
        matches = [match for path in folder.iterdir() if (match := RUN_NAME.fullmatch(path.name))]
    except OSError as error:
        raise InputError(f"{folder}: cannot be read as a folder of runs: {error.strerror}") from None
    if not matches:
        raise InputError(f"{folder}: holds no runs; `popsim generate` writes them")
    return dict(sorted((int(match[1]), folder / match[0]) for match in matches))


def finished_files(folder: Path) -> list[Path]:
    """The files of one dataset's runs, in order, with a warning if some are yet to be made."""
    files, first = run_files(folder), None
    for run, path in files.items():
        attrs = read_attrs(path)
        first = first or attrs
        if "dataset_id" not in attrs or attrs["dataset_id"] != first["dataset_id"] or attrs["run"] != run:
            raise InputError(f"{path}: is not run {run} of the same dataset as the other files")
    if first and (missing := [str(run) for run in range(first["n_runs"]) if run not in files]):
        listed = ", ".join(missing[:10]) + ", ..." * (len(missing) > 10)
        message = (
            f"{folder}: lacks {len(missing)} of its {first['n_runs']} runs ({listed}); generate resumes it"
        )
        warnings.warn(message, stacklevel=3)
    return list(files.values())


@dataclass(frozen=True)
class _Signal:
    dims: tuple[Hashable, ...]
    dtype: np.dtype
    attrs: dict[Hashable, Any]


@dataclass(frozen=True)
class _Run:
    """All of a run's file but its signals' values."""

    path: Path
    sizes: dict[Hashable, int]
    indexes: dict[Hashable, xr.Variable]
    coords: dict[Hashable, xr.Variable]
    signals: dict[Hashable, _Signal]
    attrs: dict[Hashable, Any]


def _read_run(path: Path) -> _Run:
    with opened(path) as file:
        check_version(file, path)
        coords, signals = {}, {}
        for name, each in file.variables.items():
            # The spikes' labels are as large as a signal, so they are read like one.
            if name in file.coords and "spike" not in each.dims:
                coords[name] = xr.Variable(each.dims, each.values, each.attrs)
            else:
                signals[name] = _Signal(each.dims, each.dtype, each.attrs)
        sizes, attrs = dict(file.sizes), dict(file.attrs)
    indexes = {dim: coords.pop(dim) for dim in sizes if dim in coords}
    if "unit" in indexes:
        coords["unit_number"] = indexes["unit"]
        indexes["unit"] = xr.Variable("unit", np.arange(sizes["unit"]), {"long_name": "place in the run"})
    step_ms = json.loads(attrs.pop("spec"))["record"]["step_ms"]
    coords["step_ms"] = xr.Variable((), step_ms, {"units": "ms", "long_name": "width of a time bin"})
    del attrs["run"], attrs["seed"], attrs["spec_is_complete"]
    attrs.pop("spec_lacks", None)
    return _Run(path, sizes, indexes, coords, signals, attrs)


class _Layout:
    """The dimensions of the whole, and where each run lies along them."""

    def __init__(self, runs: Sequence[_Run]) -> None:
        self.sizes: dict[Hashable, int] = {}
        self.labels: dict[Hashable, NDArray] = {}
        self.attrs: dict[Hashable, dict[Hashable, Any]] = {}
        for dim in _union(run.sizes for run in runs):
            self.sizes[dim] = max(run.sizes.get(dim, 0) for run in runs)
            if indexes := [run.indexes[dim] for run in runs if dim in run.indexes]:
                self.labels[dim], self.attrs[dim] = max(indexes, key=len).values, indexes[0].attrs
            if dim in _MEASURED_DIMS:
                self.labels[dim] = np.unique(np.concatenate([index.values for index in indexes]))
                self.sizes[dim] = len(self.labels[dim])
        self._counting = np.arange(max(self.sizes.values()))

    def shape(self, dims: Iterable[Hashable]) -> tuple[int, ...]:
        return tuple(self.sizes[dim] for dim in dims)

    def places(self, run: _Run, dims: Iterable[Hashable]) -> tuple[NDArray[np.intp], ...]:
        return tuple(
            np.searchsorted(self.labels[dim], run.indexes[dim].values)
            if dim in _MEASURED_DIMS
            else self._counting[: run.sizes[dim]]
            for dim in dims
        )


def _signal(name: Hashable, runs: Sequence[_Run], layout: _Layout) -> xr.Variable:
    held = [run.signals[name] for run in runs if name in run.signals]
    dims, dtype = held[0].dims, np.result_type(*{signal.dtype for signal in held})
    pieces = [Piece(run.path, layout.places(run, dims)) if name in run.signals else None for run in runs]
    array = StackedArray(str(name), pieces, layout.shape(dims), dtype, runs[0].attrs["dataset_id"])
    return array.variable(("run", *dims), _shared([each.attrs for each in held]))


def _coordinate(name: Hashable, runs: Sequence[_Run], layout: _Layout) -> xr.Variable:
    held = {row: run.coords[name] for row, run in enumerate(runs) if name in run.coords}
    first = next(iter(held.values()))
    dims, shape = first.dims, layout.shape(first.dims)
    dtype = np.result_type(*{each.dtype for each in held.values()})
    whole = len(held) == len(runs) and all(each.shape == shape for each in held.values())
    may_be_shared = "unit" not in dims if dims else name == "step_ms"
    if whole and may_be_shared and all(each.equals(first) for each in held.values()):
        return first
    if whole or dtype.kind in "OU":
        values = np.full((len(runs), *shape), "" if dtype.kind in "OU" else 0, dtype)
    else:
        values = np.full((len(runs), *shape), np.nan, np.result_type(dtype, np.float32))
    for row, each in held.items():
        values[row, ...][np.ix_(*layout.places(runs[row], dims))] = each.values
    return xr.Variable(("run", *dims), values, first.attrs)


def _chunked(signal: xr.Variable) -> xr.Variable:
    """A chunk for each run, or for a few of its conditions if it is large."""
    chunks: dict[Hashable, int] = dict.fromkeys(signal.dims, -1) | {"run": 1}
    if signal.ndim > 1 and signal.size:
        chunks[signal.dims[1]] = max(1, _CHUNK_BYTES // (math.prod(signal.shape[2:]) * signal.dtype.itemsize))
    return signal.chunk(chunks)


def _union(groups: Iterable[Iterable[Hashable]]) -> list[Hashable]:
    return list(dict.fromkeys(name for group in groups for name in group))


def _shared(attrs: Sequence[Mapping[Hashable, Any]]) -> dict[Hashable, Any]:
    return {
        key: v for key, v in attrs[0].items() if all(np.array_equal(each.get(key, ()), v) for each in attrs)
    }
