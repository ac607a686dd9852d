"""Reading the labels that the analyses rely on: time bins and the two eyes' contrasts."""

import math
from collections.abc import Iterable
from numbers import Real

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim._core.arguments import holds_finite_numbers, out_of_range, require_labelled
from popsim.errors import InputError

Floats = NDArray[np.float64]
EYES = ("contrast_left", "contrast_right")
SORTED_EYES = ("contrast_dominant", "contrast_nondominant")
# Labels closer than this are one label, so that 0.1 + 0.2 is the contrast 0.3.
LABEL_DECIMALS = 9


def require(data: xr.DataArray, *dims: str) -> None:
    """Check that `data` is one labelled, real-valued variable with these dimensions."""
    require_labelled("data", data, real=True)
    for dim in dims:
        if dim not in data.dims:
            raise InputError(f"data: needs a '{dim}' dimension, but has {data.dims}")
        if data.sizes[dim] == 0:
            raise InputError(f"data: the '{dim}' dimension is empty")


def require_number(name: str, value: float, *, positive: bool = False) -> None:
    if not isinstance(value, Real) or not math.isfinite(value) or (positive and value <= 0):
        raise InputError(f"{name}: must be a finite number{' above 0' if positive else ''}, not {value!r}")


def labels(data: xr.DataArray, name: str) -> Floats:
    """A numeric coordinate. Single precision goes through its shortest decimal, so 0.11 stays 0.11."""
    if name not in data.coords:
        raise InputError(f"data: needs a '{name}' coordinate")
    values = data[name].values
    if not holds_finite_numbers(data[name]):
        raise InputError(f"{name}: the coordinate must hold finite numbers")
    return (values.astype(str) if values.dtype == np.float32 else values).astype(np.float64)


def contrasts(data: xr.DataArray, name: str) -> Floats:
    values = labels(data, name)
    outside = out_of_range(values, 0, 1)
    if outside.size:
        raise InputError(f"{name}: must run from 0 to 1, not in percent, but holds {outside[-1]:g}")
    return values


def bin_edges(data: xr.DataArray) -> Floats:
    """The edges of the time bins. A bin starts at its label; the last is as long as the one before."""
    require(data, "time")
    starts = labels(data, "time")
    if starts.size < 2:
        raise InputError("time: needs at least two samples, to tell how long a bin is")
    if (np.diff(starts) <= 0).any():
        raise InputError("time: must increase from sample to sample; use sortby('time')")
    return np.append(starts, 2 * starts[-1] - starts[-2])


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


def traces(data: xr.DataArray, bins: slice) -> Floats:
    """The values in these bins, with time as the last axis."""
    return np.asarray(np.moveaxis(data.values, data.get_axis_num("time"), -1)[..., bins], dtype=np.float64)


def without(data: xr.DataArray, dims: tuple[str, ...], values: NDArray) -> xr.DataArray:
    """`values`, labelled as `data` is once `dims` are gone."""
    coords = {name: c.variable for name, c in data.coords.items() if not set(c.dims) & set(dims)}
    return xr.DataArray(values, coords, [dim for dim in data.dims if dim not in dims])


def described(data: xr.DataArray, name: str, long_name: str, units: str | None = "1") -> xr.DataArray:
    result = data.rename(name)
    result.attrs = {"long_name": long_name} | ({"units": units} if units else {})
    return result


def ratio(numerator: xr.DataArray, denominator: xr.DataArray) -> xr.DataArray:
    """A ratio of responses. It is NaN unless the denominator is above 0, since its sign would mislead."""
    return numerator / denominator.where(denominator > 0)


def michelson(first: xr.DataArray, second: xr.DataArray) -> xr.DataArray:
    return ratio(first - second, first + second)


def take(values: NDArray, index: NDArray) -> NDArray:
    """One element of the last axis for each position of the others."""
    return np.take_along_axis(values, index[..., None], axis=-1)[..., 0]


def peak(centres: Floats, values: Floats, interpolate: bool) -> tuple[NDArray[np.intp], Floats]:
    """Each trace's largest sample, and its time: the vertex of a parabola through it and its neighbours."""
    index = values.argmax(axis=-1)
    if not interpolate:
        return index, centres[index]
    near = np.maximum(index - 1, 0), index, np.minimum(index + 1, centres.size - 1)
    return index, vertex([centres[each] for each in near], [take(values, each) for each in near])


def vertex(places: Iterable[Floats], heights: Iterable[Floats]) -> Floats:
    """Where a parabola through three points turns; the middle point's place if there is no such parabola."""
    (before, middle, after), (first, second, third) = places, heights
    with np.errstate(divide="ignore", invalid="ignore"):
        rise, fall = (second - first) / (middle - before), (second - third) / (after - middle)
        # A parabola's slope is linear, and equals each chord's slope at the chord's middle.
        turn = (before + middle + (after - before) * rise / (rise + fall)) / 2
    return np.where(np.isfinite(turn), turn, middle)


def zero_crossing(centres: Floats, values: Floats, index: NDArray[np.intp]) -> Floats:
    """Where the line from sample `index - 1` to sample `index` is 0."""
    before = np.maximum(index - 1, 0)
    first, second = take(values, before), take(values, index)
    with np.errstate(divide="ignore", invalid="ignore"):
        return centres[before] + (centres[index] - centres[before]) * first / (first - second)
