"""Reading and keeping the labels of an array."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from popsim._core.arguments import holds_finite_numbers, require_labelled
from popsim.errors import InputError, suggest

Floats = NDArray[np.float64]
# Labels closer than this are one label, so that 0.1 + 0.2 is the contrast 0.3.
LABEL_DECIMALS = 9
# These say how much data there are, and not what was shown.
BOOKKEEPING = ("n_trials", "recorded", "rejected")


def require(data: xr.DataArray, *dims: str) -> None:
    """Check that `data` is one labelled, real-valued variable with these dimensions."""
    require_labelled("data", data, real=True)
    for dim in dims:
        if dim not in data.dims:
            raise InputError(f"data: needs a '{dim}' dimension, but has {data.dims}")
        if data.sizes[dim] == 0:
            raise InputError(f"data: the '{dim}' dimension is empty")


def as_floats(values: NDArray) -> Floats:
    """Single precision goes through its shortest decimal, so that 0.11 stays 0.11."""
    return (values.astype(str) if values.dtype == np.float32 else values).astype(np.float64)


def numbers(data: xr.DataArray, name: str) -> Floats:
    if name not in data.coords:
        raise InputError(f"data: needs a '{name}' coordinate")
    if not holds_finite_numbers(data[name]):
        raise InputError(f"{name}: the coordinate must hold finite numbers")
    return as_floats(data[name].values)


def coordinate(name: str, data: xr.DataArray, key: str) -> xr.DataArray:
    """A numeric coordinate of `data`, which the caller knows as `name`."""
    if key not in data.coords:
        advice = suggest(key, map(str, data.coords)) if data.coords else "it has none"
        raise InputError(f"{name}: no coordinate '{key}'; {advice}")
    if not holds_finite_numbers(data[key]):
        raise InputError(f"{name}: coordinate '{key}' must hold finite numbers")
    return data[key]


def without(data: xr.DataArray, dims: tuple[Hashable, ...], values: NDArray) -> xr.DataArray:
    """`values`, labelled as `data` is once `dims` are gone."""
    coords = {name: c for name, c in data.coords.variables.items() if not set(c.dims) & set(dims)}
    return xr.DataArray(values, coords, [dim for dim in data.dims if dim not in dims])


def labels_along(data: xr.DataArray, dim: Hashable) -> pd.DataFrame:
    """The coordinates that describe the entries of `dim`. Its index only numbers them, and is left out."""
    columns = {
        key: c.values
        for key, c in data.coords.variables.items()
        if c.dims == (dim,) and key not in (dim, *BOOKKEEPING)
    }
    return pd.DataFrame(columns, index=range(data.sizes[dim]))


def codes(values: NDArray | pd.Series, *, sort: bool = False) -> NDArray[np.intp]:
    """Each value's number among the distinct ones: in order of first appearance, or else rising."""
    values = np.asarray(values)
    if values.dtype.kind == "f":
        values = values.round(LABEL_DECIMALS)
    return pd.factorize(values, sort=sort and values.dtype.kind != "O", use_na_sentinel=False)[0]


def joint(*columns: NDArray[np.intp], sort: bool = False) -> NDArray[np.intp]:
    """The same for rows of such numbers."""
    together = columns[0]
    for column in columns[1:]:
        together = pd.factorize(together * (column.max() + 1) + column, sort=sort)[0]
    return together


def distinct(labels: pd.DataFrame) -> NDArray[np.intp]:
    """Each row's number among the distinct rows, in order of first appearance."""
    return joint(np.zeros(len(labels), np.intp), *(codes(labels[name]) for name in labels))


def splits(groups: NDArray[np.intp], column: NDArray[np.intp]) -> bool:
    """Whether `column` takes several values within some group."""
    one = np.empty(groups.max() + 1, column.dtype)
    one[groups] = column
    return bool((one[groups] != column).any())


def places_within(groups: NDArray[np.intp]) -> NDArray[np.intp]:
    """How many earlier rows each row's group has."""
    order = np.argsort(groups, kind="stable")
    counts, places = np.bincount(groups), np.empty(len(groups), np.intp)
    places[order] = np.arange(len(groups)) - (counts.cumsum() - counts).repeat(counts)
    return places
