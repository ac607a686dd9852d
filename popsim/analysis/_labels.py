"""The arithmetic that analyses share, on labelled arrays and on their time courses."""

from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim.recordings.labels import Floats


def traces(data: xr.DataArray, bins: slice) -> Floats:
    """The values in these bins, with time as the last axis."""
    return np.asarray(np.moveaxis(data.values, data.get_axis_num("time"), -1)[..., bins], dtype=np.float64)


def as_dataset(variables: Mapping[str, xr.DataArray]) -> xr.Dataset:
    """Results as a Dataset. An inherited coordinate that has a result's name gets the prefix `input_`."""
    return xr.Dataset(
        {
            name: each.rename({key: f"input_{key}" for key in variables if key in each.coords})
            for name, each in variables.items()
        }
    )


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
