"""Time bins, and means over windows of them.

A sample is the mean over the bin that starts at its `time` label. A window runs from its start up to its end,
and a bin that is partly inside counts for that part.
"""

import json
import math
from collections.abc import Hashable, Iterator
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim._core.arguments import equal_step, require_number
from popsim.errors import InputError
from popsim.recordings.labels import Floats, numbers, require, without
from popsim.recordings.parts import each_with_own_bins

Window = tuple[float, float]
_BLOCK_SAMPLES = 2**23
# Spikes are stored by unit and continuous signals by trial, so blocks along these read nothing twice.
_BLOCK_DIMS = ("run", "unit", "condition", "trial")


def bin_edges(data: xr.DataArray) -> Floats:
    """The last bin is as long as the one before. A lone bin needs the coordinate `step_ms`."""
    require(data, "time")
    starts = numbers(data, "time")
    if starts.size < 2:
        if "step_ms" not in data.coords or data["step_ms"].ndim:
            raise InputError("time: needs at least two samples, to tell how long a bin is")
        return np.append(starts, starts[0] + float(data["step_ms"]))
    if (np.diff(starts) <= 0).any():
        raise InputError("time: must increase from sample to sample; use sortby('time')")
    return np.append(starts, 2 * starts[-1] - starts[-2])


def recorded_step_ms(data: xr.Dataset) -> xr.DataArray | float | None:
    """The width that the bins had when they were recorded or read, if that is known."""
    if "step_ms" in data.coords:
        return data["step_ms"]
    if "spec" in data.attrs:
        return json.loads(data.attrs["spec"]).get("record", {}).get("step_ms")
    return data.attrs.get("step_ms")


def step_ms(data: xr.Dataset) -> float:
    """The width of bins that must all be equal."""
    if (step := equal_step("source", data["time"].values) or recorded_step_ms(data)) is None:
        raise InputError("source: has one time bin, of unknown width")
    return float(step)


def count_bin_ms(data: xr.Dataset) -> xr.DataArray | float:
    """The width of the bins of `spike_count`. Sparser ones could have been summed, averaged or skipped."""
    recorded = recorded_step_ms(data)
    gaps_ms = np.diff(np.unique(data["time"])) if "time" in data["spike_count"].coords else None
    if (
        gaps_ms is None
        or recorded is None
        or (gaps_ms.size and gaps_ms.min() > float(np.max(recorded)) * (1 + 1e-5))
    ):
        raise InputError(
            "source: spike_count no longer has its recorded time bins, so its rate is unknown; "
            "use it before merging or skipping bins"
        )
    return recorded


def overlap(edges: Floats, start_ms: float, end_ms: float) -> tuple[slice, Floats]:
    """The bins that a window touches, and the share of the window that each fills."""
    require_number("start_ms", start_ms)
    require_number("end_ms", end_ms)
    slack = 1e-6 * float(np.diff(edges).min())
    if end_ms - start_ms <= 2 * slack:
        raise InputError(f"end_ms: must be after start_ms ({start_ms:g}), not {end_ms:g}")
    if start_ms < edges[0] - slack or end_ms > edges[-1] + slack:
        raise InputError(
            f"window: {start_ms:g} to {end_ms:g} ms reaches outside the data, "
            f"which cover {edges[0]:g} to {edges[-1]:g} ms"
        )
    lengths = np.diff(np.clip(edges, start_ms, end_ms))
    touched = np.flatnonzero(lengths > slack)
    bins = slice(touched[0], touched[-1] + 1)
    return bins, lengths[bins] / lengths[bins].sum()


def blocks(data: xr.DataArray, dims: tuple[Hashable, ...] = _BLOCK_DIMS) -> Iterator[dict[Hashable, slice]]:
    """Selections along `dims` that cover `data`, each small enough to hold in memory."""
    dim = next((dim for dim in dims if data.sizes.get(dim, 1) > 1), None)
    if dim is None or data.size <= _BLOCK_SAMPLES:
        yield {}
        return
    length = max(_BLOCK_SAMPLES * data.sizes[dim] // data.size, 1)
    for first in range(0, data.sizes[dim], length):
        part = {dim: slice(first, first + length)}
        yield from (part | inner for inner in blocks(data.isel(part), dims[dims.index(dim) + 1 :]))


def weighted_sum(
    data: xr.DataArray, bins: slice, weights: Floats, *, skip_gaps: bool = False
) -> xr.DataArray:
    """Over time, a block at a time. With `skip_gaps`, the other samples make up for those that are NaN."""
    window = data.isel(time=bins)
    dims = [dim for dim in data.dims if dim != "time"]
    total = np.empty([data.sizes[dim] for dim in dims])
    for block in blocks(window):
        values = np.moveaxis(window.variable.isel(block).values, data.get_axis_num("time"), -1)
        part = np.einsum("...t,t->...", values, weights)
        if skip_gaps and np.isnan(part).any():
            seen = ~np.isnan(values)
            with np.errstate(invalid="ignore"):
                part = np.where(seen, values, 0) @ weights * weights.sum() / (seen @ weights)
        total[tuple(block.get(dim, slice(None)) for dim in dims)] = part
    return without(data, ("time",), total).rename(data.name).assign_attrs(data.attrs)


def mean_response(data: xr.DataArray, window_ms: Window | None, notes: list[str]) -> xr.DataArray:
    """The mean over a window that may be open-ended: by default from 0 to the end.

    A window is cut short at the ends of the data, with a note. Gaps are skipped, but a trial or a run that
    ends before the window does is NaN.
    """
    if "time" not in data.dims or "time" not in data.coords:
        raise InputError("window_ms: the data have no labelled time dimension")
    if window_ms is not None and np.shape(window_ms) != (2,):
        raise InputError(f"window_ms: give a start and a stop, not {window_ms!r}")
    if data["time"].dtype.kind not in "fiu" or not data.sizes["time"]:
        raise InputError("time: must hold one or more numbers, in ms")
    if not data.indexes["time"].is_monotonic_increasing:
        data = data.sortby("time")
    if data.sizes["time"] == 1 and "step_ms" not in data.coords:
        return mean_response(data.assign_coords(step_ms=1.0), window_ms, []).drop_vars("step_ms")
    start, stop = (0.0, math.inf) if window_ms is None else window_ms
    first, last = _covered(data)
    if not max(start, first) < min(stop, last):
        raise InputError(
            f"window_ms: no sample from {start:g} to {stop:g} ms; the data cover {first:g} to {last:g} ms"
        )
    note = f"averaged from {max(start, first):g} to {min(stop, last):g} ms"
    if window_ms is not None and (-math.inf < start < first - 1e-6 or last + 1e-6 < stop < math.inf):
        note += f", since the data do not cover all of the window from {start:g} to {stop:g} ms"
    notes.append(note)
    ends = None if window_ms is None else max(start, first), min(stop, last) if stop < math.inf else None
    return each_with_own_bins(partial(_mean_between, *ends), data)


def _covered(data: xr.DataArray) -> Window:
    edges = bin_edges(data)
    if "has_bin" in data.coords:  # the last bin of the runs may be wider than the gap before its label
        edges[-1] = float((data["time"].where(data["has_bin"]) + data["step_ms"]).max())
    return edges[0], edges[-1]


def _mean_between(start_ms: float | None, end_ms: float | None, data: xr.DataArray) -> xr.DataArray:
    edges = bin_edges(data)
    start_ms = max(edges[0], 0.0) if start_ms is None else start_ms
    bins, weights = overlap(edges, start_ms, edges[-1] if end_ms is None else end_ms)
    mean = weighted_sum(data, bins, weights, skip_gaps=True)
    if end_ms is not None and data.dtype.kind == "f":
        last: NDArray = data.variable.isel(time=bins.stop - 1).values
        if np.isnan(last).any() and not np.isnan(last).all():
            mean = mean.copy(data=np.where(np.isnan(last), np.nan, mean.values))
    return mean
