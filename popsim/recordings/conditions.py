"""Conditions as dimensions, as a flat list or as labels on trials, and the ways from one to another."""

import math
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim.errors import InputError, suggest
from popsim.recordings.bins import blocks
from popsim.recordings.labels import (
    LABEL_DECIMALS,
    as_floats,
    codes,
    distinct,
    labels_along,
    splits,
    without,
)
from popsim.recordings.layout import arrange
from popsim.recordings.names import stimulus_key


def find_key(data: xr.DataArray | xr.Dataset, key: str) -> str | None:
    """The label that holds this key of a spec, under that name or a lab's: `sf`, or `Orientation (deg)`."""
    if key in data.coords:
        return key
    numeric = (str(name) for name, label in data.coords.variables.items() if label.dtype.kind in "fiu")
    return next((name for name in numeric if stimulus_key(name) == key), None)


def phase_key(name: str, data: xr.DataArray, key: str | None) -> str:
    """`key`, or else the one coordinate of the conditions that varies and has "phase" in its name."""
    if key is not None:
        return key
    found = [
        str(label)
        for label, values in data.coords.variables.items()
        if "phase" in str(label)
        and values.dims in (("condition",), ("trial",), (label,))
        and np.unique(values).size > 1
    ]
    if len(found) != 1:
        seen = f"it could be {' or '.join(found)}" if found else f"{name} has no phase that varies"
        raise InputError(f"phase: name the coordinate that holds the interocular phase; {seen}")
    return found[0]


def has_labelled_trials(data: xr.DataArray) -> bool:
    """Whether conditions are told apart only by labels on `trial`."""
    return "trial" in data.dims and "condition" not in data.dims and not labels_along(data, "trial").empty


def by_condition(data: xr.DataArray) -> xr.DataArray:
    """Labelled trials as (condition, trial), with NaN where a condition has fewer. Others are left alone."""
    if not has_labelled_trials(data):
        return data
    layout = arrange(labels_along(data, "trial"))
    if layout.sizes["condition"] == 1 or (
        layout.sizes["trial"] == 1 and not any(map(stimulus_key, layout.keys))
    ):
        return data
    rest = without(data, ("trial",), data.variable.isel(trial=0).values)
    values = layout.placed(np.moveaxis(data.values, data.get_axis_num("trial"), 0))
    coords = {**rest.coords.variables, **layout.coords}
    return xr.DataArray(values, coords, ("condition", "trial", *rest.dims), data.name, data.attrs)


class Rows:
    """An array as (unit, row): a row for each trial of each condition, and a unit for all else it has."""

    def __init__(self, data: xr.DataArray, keys: Sequence[str]) -> None:
        # Beside `condition`, keys that differ between units do not make the units conditions too.
        along = {"condition"} if "condition" in data.dims else {dim for key in keys for dim in data[key].dims}
        self.data = data
        self.over = [dim for dim in data.dims if dim in along or dim == "trial"]
        self.others = [dim for dim in data.dims if dim not in self.over]
        self.shape = tuple(math.prod(data.sizes[dim] for dim in dims) for dims in (self.others, self.over))

    def of(self, label: str | None) -> NDArray:
        """A label, or with None the values. What all units share has a single row."""
        variable = (
            self.data.variable if label is None else self.data.coords.variables[label].to_base_variable()
        )
        dims = self.over if set(variable.dims) <= set(self.over) else [*self.others, *self.over]
        values = (
            variable.compute().set_dims({dim: self.data.sizes[dim] for dim in dims}).transpose(*dims).values
        )
        return values.reshape(-1, self.shape[1])


def group_means(data: xr.DataArray, dim: Hashable, group: NDArray[np.intp], n_groups: int) -> NDArray:
    """The mean of each group along `dim`, which comes first. NaN is skipped, and `n_trials` are weights."""
    values = np.moveaxis(data.values, data.get_axis_num(dim), 0)
    means = np.full((n_groups, *values.shape[1:]), np.nan, np.result_type(values.dtype, np.float32))
    means[group] = values
    if (repeated := np.flatnonzero(np.bincount(group) > 1)).size:
        weight = data.coords.variables.get("n_trials", xr.Variable((), 1)).set_dims(dict(data.sizes))
        weights = np.nan_to_num(weight.transpose(dim, ...).values)
        for number in repeated:
            rows = group == number
            own = np.where(np.isnan(values[rows]), 0, weights[rows])
            with np.errstate(invalid="ignore"):
                means[number] = np.nansum(own * values[rows], axis=0) / own.sum(axis=0)
    return means


def trial_mean(data: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray | None]:
    """The mean over `trial`, and its standard error if there are repeats to tell it from."""
    if "trial" not in data.dims:
        return data, None
    sizes = {dim: size for dim, size in data.sizes.items() if dim != "trial"}
    means, errors = (
        np.empty([*sizes.values()], np.result_type(data.dtype, float)),
        np.empty([*sizes.values()]),
    )
    weights, axis = data.coords.variables.get("n_trials", xr.Variable((), 1.0)), data.get_axis_num("trial")
    for block in blocks(data, ("run", "unit", "condition")):
        own = data.variable.isel(block)
        values, weight = (
            own.values,
            weights.isel(block, missing_dims="ignore").fillna(0).set_dims(dict(own.sizes)).values,
        )
        if (missing := np.isnan(values)).any():
            values, weight = np.where(missing, 0, values), np.where(missing, 0, weight)
        total, spare = weight.sum(axis, keepdims=True), np.count_nonzero(weight, axis, keepdims=True) - 1
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = (weight * values).sum(axis, keepdims=True) / total
            variance = (weight * np.abs(values - mean) ** 2).sum(axis, keepdims=True) / total / spare
        place = tuple(block.get(dim, slice(None)) for dim in sizes)
        means[place], errors[place] = (
            mean.squeeze(axis),
            np.sqrt(np.where(spare > 0, variance, np.nan)).squeeze(axis),
        )
    labelled = [
        without(data, ("trial",), each).rename(data.name).assign_attrs(data.attrs) for each in (means, errors)
    ]
    return labelled[0], None if np.isnan(errors).all() else labelled[1]


def spread(name: str, data: xr.DataArray, key: str, fewest: int = 1) -> xr.DataArray:
    """`data` with `key` as a dimension of its own.

    The dimension that `key` lay on keeps one entry for each combination of its other coordinates, and goes if
    there is only one. Repeats are averaged, and a combination that was not run is NaN. Conditions that have
    no value of `key` are left out, as are combinations with under `fewest` values, unless all are so.
    """
    data = data.compute()
    if key in data.dims:
        return data
    if key not in data.coords:
        advice = suggest(key, map(str, data.coords)) if data.coords else "it has none"
        raise InputError(f"{name}: no coordinate '{key}'; {advice}")
    if data[key].ndim != 1:
        raise InputError(f"{name}: coordinate '{key}' must run along one dimension")
    if data[key].dtype.kind not in "fiu" or not (known := np.isfinite(data[key].values)).any():
        raise InputError(f"{name}: coordinate '{key}' must hold finite numbers")
    (dim,) = data[key].dims
    data = data.isel({dim: known})
    levels, level = np.unique(as_floats(data[key].values).round(LABEL_DECIMALS), return_inverse=True)
    labels = labels_along(data, dim)
    if dim == "trial":
        labels = labels[list(dict.fromkeys([key, *arrange(labels).keys]))]
    # A label that fixes the key is another name for it, or for the whole condition, and so is not crossed.
    others = labels.drop(columns=key)
    crossed = [c for c in others if levels.size == 1 or splits(codes(labels[c]), level)]
    # Nor is one that the key fixes, unless it is a setting of the stimulus.
    crossed = [
        c for c in crossed if stimulus_key(c) or splits(level, codes(labels[c])) or labels[c].nunique() < 2
    ]
    group = distinct(labels[crossed])
    n_levels = np.bincount(np.unique(group * levels.size + level) // levels.size)
    if n_levels.min() < fewest <= n_levels.max():
        return spread(name, data.isel({dim: n_levels[group] >= fewest}), key)
    first = np.unique(group, return_index=True)[1]
    means = group_means(data, dim, group * levels.size + level, first.size * levels.size)
    rest = without(data, (dim,), means[0])
    row = "condition" if dim == "trial" else dim
    coords = {**rest.coords.variables, key: (key, levels, data[key].attrs)}
    coords |= {c: (row, data[c].values[first], data[c].attrs) for c in crossed}
    result = xr.DataArray(
        means.reshape(first.size, levels.size, *rest.shape),
        coords,
        (row, key, *rest.dims),
        data.name,
        data.attrs,
    )
    order = [new for old in data.dims for new in ((row, key) if old == dim else (old,))]
    return result.transpose(*order).squeeze(row) if first.size == 1 else result.transpose(*order)
