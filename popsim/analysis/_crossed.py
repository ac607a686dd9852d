"""Taking one crossed key, such as phase or direction, out of a flat list of conditions."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from popsim._core.arguments import holds_finite_numbers
from popsim.errors import InputError, suggest


def as_dataset(variables: dict[str, xr.DataArray]) -> xr.Dataset:
    """Results as a Dataset. An inherited coordinate that has a result's name gives way to it."""
    return xr.Dataset({name: v.drop_vars(list(variables), errors="ignore") for name, v in variables.items()})


def coordinate(name: str, data: xr.DataArray, key: str) -> xr.DataArray:
    """A numeric coordinate of `data`, which the caller knows as `name`."""
    if key not in data.coords:
        advice = suggest(key, map(str, data.coords)) if data.coords else "it has none"
        raise InputError(f"{name}: no coordinate '{key}'; {advice}")
    if not holds_finite_numbers(data[key]):
        raise InputError(f"{name}: coordinate '{key}' must hold finite numbers")
    return data[key]


def phase_key(name: str, data: xr.DataArray, key: str | None) -> str:
    """`key`, or else the one coordinate of the conditions that varies and has "phase" in its name."""
    if key is not None:
        return key
    found = [
        str(label)
        for label, values in data.coords.items()
        if "phase" in str(label) and values.dims in (("condition",), (label,)) and np.unique(values).size > 1
    ]
    if len(found) != 1:
        seen = f"it could be {' or '.join(found)}" if found else f"{name} has no phase that varies"
        raise InputError(f"phase: name the coordinate that holds the interocular phase; {seen}")
    return found[0]


def distinct(labels: pd.DataFrame) -> np.ndarray:
    """Each row's number among the distinct rows, in order of first appearance."""
    if labels.columns.empty:
        return np.zeros(len(labels), dtype=int)
    return labels.groupby(list(labels.columns), sort=False, dropna=False).ngroup().to_numpy()


def labels_along(data: xr.DataArray, dim: Hashable) -> pd.DataFrame:
    """The coordinates that describe the entries of `dim`. Its index only numbers them, and is left out."""
    columns = {key: c.values for key, c in data.coords.items() if c.dims == (dim,) and key != dim}
    return pd.DataFrame(columns, index=range(data.sizes[dim]))


def spread(name: str, data: xr.DataArray, key: str) -> xr.DataArray:
    """`data` with `key` as a dimension of its own.

    The dimension that `key` lay on keeps one entry for each combination of its other coordinates, and goes if
    there is only one. Repeats are averaged, and a combination that was not run is NaN.
    """
    data = data.compute()
    if key in data.dims:
        return data
    values = coordinate(name, data, key)
    if values.ndim != 1:
        raise InputError(f"{name}: coordinate '{key}' must run along one dimension")
    (dim,) = values.dims
    levels, level = np.unique(values.values, return_inverse=True)
    labels = labels_along(data, dim)
    # A label that fixes the key is another name for it, or for the whole condition, and so is not crossed.
    crossed = [
        c
        for c in labels.drop(columns=key)
        if levels.size == 1 or distinct(labels[[c, key]]).max() > distinct(labels[[c]]).max()
    ]
    group = distinct(labels[crossed])
    repeat = pd.Series(level).groupby([group, level]).cumcount().to_numpy()
    index = np.full((group.max() + 1, levels.size, repeat.max() + 1), -1)
    index[group, level, repeat] = np.arange(level.size)
    picks = xr.DataArray(index, dims=(dim, key, "_repeat"))
    bare = data.drop_vars([label for label, c in data.coords.items() if dim in c.dims])
    first = np.unique(group, return_index=True)[1]
    result = bare.isel({dim: picks}).where(picks >= 0).mean("_repeat")
    result = result.assign_coords({key: levels} | {c: data[c].variable[first] for c in crossed})
    return result.squeeze(dim) if first.size == 1 else result
