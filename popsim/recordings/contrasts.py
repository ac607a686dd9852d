"""Each eye's contrast, however it was labelled, and responses arranged by it."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from popsim.errors import InputError, warn
from popsim.recordings.conditions import group_means
from popsim.recordings.labels import (
    LABEL_DECIMALS,
    Floats,
    as_floats,
    labels_along,
    numbers,
    require,
    splits,
    without,
)
from popsim.recordings.names import CONTRASTS, EYES, counts_trials, eye_named
from popsim.recordings.units import contrast_divisor

SORTED_EYES = ("contrast_dominant", "contrast_nondominant")
# In the attribute `comment` of an eye's contrast, where the source gave none of its own.
IN_BOTH_EYES = "the source has one contrast, which is taken to be in both eyes"
FROM_EYE_LABEL = "from the source's contrast and eye"
Axes = dict[str, tuple[NDArray, NDArray[np.intp]]]


def per_eye(eye: NDArray, contrast: Floats) -> dict[str, Floats] | None:
    """Each eye's contrast, from a label that names the eye. None if it names anything else, or one alone."""
    which, words = pd.factorize(np.ravel(eye), use_na_sentinel=False)
    eyes = np.array([eye_named(word) for word in words], object)[which].reshape(np.shape(eye))
    unnamed = pd.isna(eyes) | ((eyes == "none") & (contrast > 0))
    if unnamed.any() or len(set(eyes[eyes != "none"])) < 2:
        return None
    return {
        name: np.where((eyes == name.removeprefix("contrast_")) | (eyes == "both"), contrast, 0.0)
        for name in EYES
    }


def with_blank_eyes(left: Floats, right: Floats) -> tuple[Floats, Floats]:
    """An eye without a contrast is blank, where the other has one."""
    return (
        np.where(np.isnan(left) & ~np.isnan(right), 0.0, left),
        np.where(np.isnan(right) & ~np.isnan(left), 0.0, right),
    )


def with_eyes(data: xr.DataArray) -> xr.DataArray:
    """`data` with each eye's contrast, if it has a `contrast` and an `eye` instead."""
    if not {"eye", "contrast"} <= set(data.coords) or set(EYES) & set(data.coords):
        return data
    eye, contrast = xr.broadcast(data["eye"], data["contrast"])
    if contrast.dtype.kind not in "fiu" or not (eyes := per_eye(eye.values, as_floats(contrast.values))):
        return data
    about = data["contrast"].attrs | {"comment": FROM_EYE_LABEL}
    data = data.assign_coords({name: (eye.dims, values, about) for name, values in eyes.items()})
    if not {"eye", "contrast"} <= set(data.dims):
        return data.drop_vars("contrast") if "contrast" not in data.dims else data
    return data.stack(condition=eye.dims, create_index=False).drop_vars(["contrast", "eye"])


def grid_dims(data: xr.DataArray) -> tuple[str, str] | None:
    return next((dims for dims in (EYES, SORTED_EYES) if set(dims) <= set(data.dims)), None)


def contrast_names(data: xr.DataArray) -> tuple[str, str]:
    """The labels that hold the two eyes' contrasts. A lone `contrast` stands for both."""
    if dims := grid_dims(data):
        return dims
    if all(eye in data.coords for eye in EYES):
        return EYES
    if "contrast" in data.coords and not any(eye in data.coords for eye in EYES):
        return "contrast", "contrast"
    raise InputError("data: needs the coordinates 'contrast_left' and 'contrast_right', or 'contrast' alone")


def with_fractions(
    data: xr.DataArray, unit: str | None = None, notes: list[str] | None = None
) -> xr.DataArray:
    """`data` with its contrasts from 0 to 1, and without the conditions whose contrast is unknown."""
    names = list(dict.fromkeys(contrast_names(data)))
    labels = [data.coords.variables[name] for name in names]
    if not labels[0].size:
        raise InputError(f"data: the '{labels[0].dims[0]}' dimension is empty")
    try:
        values = [as_floats(label.values) for label in labels]
    except (TypeError, ValueError):
        raise InputError(f"{names[0]}: the coordinate must hold numbers") from None
    changed = any(label.dtype.kind not in "fiu" for label in labels)
    if len(values) == 2 and labels[0].dims == labels[1].dims and np.isnan(values).any():
        values, changed = list(with_blank_eyes(*values)), True
    known = np.concatenate([each[~np.isnan(each)] for each in values])
    if not known.size or (known < 0).any():
        raise InputError(f"{names[0]}: a contrast is negative, or all are missing")
    marked = any(label.attrs.get("units") in ("%", "percent") for label in labels)
    if (divisor := contrast_divisor(known, unit, marked, lambda _: names[0])) != 1 and notes is not None:
        notes.append("contrast is in percent: divided by 100")
    for name, each in zip(names, values, strict=True):
        if divisor != 1 and not (marked or unit) and ((each > 0) & (each < 1)).any() and not (each > 1).any():
            raise InputError(f"{name}: never exceeds 1 while the other eye's is in percent; use one scale")
    if changed or divisor != 1:
        stale = ["contrast"] if len(names) == 2 and "contrast" not in data.dims else []
        data = data.drop_vars(stale, errors="ignore").assign_coords(
            {
                name: (label.dims, each / divisor, label.attrs | {"units": "1"})
                for name, label, each in zip(names, labels, values, strict=True)
            }
        )
    for label, each in zip(labels, values, strict=True):
        if (
            label.ndim == 1
            and (unknown := np.isnan(each)).any()
            and unknown.size == data.sizes[label.dims[0]]
        ):
            message = (
                f"left out {unknown.sum():,} of {unknown.size:,} {label.dims[0]}s, whose contrast is missing"
            )
            (warn if notes is None else notes.append)(message)
            data = data.isel({label.dims[0]: ~unknown})
    return data


def blanks(data: xr.DataArray) -> xr.DataArray:
    """Which conditions show nothing. One under a mask or beside another part counts only if all are so."""
    if "blank" in data.coords and data["blank"].dtype == bool:
        return data["blank"]
    if not {*CONTRASTS, *SORTED_EYES} & set(data.coords):
        return xr.DataArray(False)
    left, right = (data[name].fillna(0) for name in contrast_names(data))
    known = data[contrast_names(data)[0]].notnull() | data[contrast_names(data)[1]].notnull()
    blank = bare = (left == 0) & (right == 0) & known
    for name in map(str, data.coords):
        if name.startswith(("mask_contrast", "part")) and "contrast" in name and data[name].dtype.kind == "f":
            bare = bare & ~(data[name] > 0)
    return bare if bare.any() else blank


def blank_response(data: xr.DataArray) -> xr.DataArray:
    """The mean of the blank conditions."""
    blank = blanks(data)
    if (
        "condition" in blank.dims and blank.ndim > 1
    ):  # runs or units with their own contrasts keep their own blank
        return data.where(blank).mean("condition")
    along = {dim: blank.any([other for other in blank.dims if other != dim]) for dim in blank.dims}
    return data.isel({dim: mask.values for dim, mask in along.items()}).mean(blank.dims)


def contrast_grid(data: xr.DataArray) -> xr.DataArray:
    """As `popsim.analysis.windows.contrast_grid`."""
    require(data)
    data = with_fractions(data)
    if dims := grid_dims(data):
        require(data, *dims)
        for dim in dims:
            if np.unique(numbers(data, dim)).size < data.sizes[dim]:
                raise InputError(f"{dim}: a contrast appears twice along the dimension")
        return data
    names = contrast_names(data)
    row = "condition" if "condition" in data.dims or data[names[0]].ndim != 1 else str(data[names[0]].dims[0])
    require(data, row)
    axes = {}
    for eye, name in zip(EYES, names, strict=True):
        if not set(data[name].dims) <= {row}:
            raise InputError(f"{name}: must be a coordinate on '{row}', not on {data[name].dims}")
        axes[eye] = _levels(np.broadcast_to(numbers(data, name), data.sizes[row]))
    blank = np.all([levels[place] == 0 for levels, place in axes.values()], axis=0)
    try:
        cell = _add_crossed_keys(data, row, axes)
    except InputError:
        if blank.all() or not blank.any():
            raise
        return _with_shared_blank(data, row, blank)
    shape = tuple(levels.size for levels, _ in axes.values())
    grid = group_means(data, row, cell, int(np.prod(shape)))
    rest = without(data, (row,), grid[0])
    coords = [*rest.coords.items(), *((name, levels) for name, (levels, _) in axes.items())]
    return xr.DataArray(
        grid.reshape(shape + rest.shape), dict(coords), (*axes, *rest.dims), data.name, data.attrs
    )


def _with_shared_blank(data: xr.DataArray, row: str, blank: NDArray[np.bool_]) -> xr.DataArray:
    """One blank may serve every orientation or size, so the other keys need not be crossed with it."""
    grid = contrast_grid(data.isel({row: ~blank}))
    grid = grid.reindex({eye: np.union1d(grid[eye].values, 0) for eye in EYES})
    grid.values[0, 0] = group_means(data.isel({row: blank}), row, np.zeros(blank.sum(), np.intp), 1)[0]
    return grid


def square_grid(data: xr.DataArray) -> tuple[xr.DataArray, tuple[str, str]]:
    """The grid with the same rising contrasts for both eyes on its first two axes, and their names."""
    grid = contrast_grid(data)
    dims = grid_dims(grid) or EYES
    first, second = (numbers(grid, dim) for dim in dims)
    levels, place = _levels(np.concatenate([first, second]))
    grid = grid.transpose(*dims, ...)
    if grid.dtype.kind != "f":
        grid = grid.astype(np.float64)
    if all(np.array_equal(grid[dim].values, levels) for dim in dims):
        return grid, dims
    own = {dims[0]: levels[place[: first.size]], dims[1]: levels[place[first.size :]]}
    return grid.assign_coords(own).reindex(dict.fromkeys(dims, levels)), dims


def _levels(values: NDArray) -> tuple[NDArray, NDArray[np.intp]]:
    """The distinct values in order, and each value's place among them."""
    alike = values.round(LABEL_DECIMALS) if values.dtype.kind == "f" else values
    _, first, place = np.unique(alike, return_index=True, return_inverse=True)
    return values[first], place


def _add_crossed_keys(data: xr.DataArray, row: Hashable, axes: Axes) -> NDArray[np.intp]:
    """Add to `axes` each key that tells conditions of equal contrasts apart; return each row's cell."""
    cell = axes[EYES[0]][1] * axes[EYES[1]][0].size + axes[EYES[1]][1]
    labels = labels_along(data, row)
    keys = {
        str(name): _levels(values.astype(str) if (values := data[name].values).dtype == object else values)
        for name in labels
        if name not in EYES and not (row == "trial" and counts_trials(name))
    }
    for name, (levels, place) in sorted(keys.items(), key=lambda item: item[1][0].size):
        split = cell * levels.size + place
        if levels.size > 1 and np.unique(split).size == np.unique(cell).size * levels.size:
            axes[name], cell = (levels, place), split
    for name, (_, place) in keys.items():
        if splits(cell, place):
            raise InputError(
                f"{name}: differs between conditions of equal contrasts but is not crossed with them; "
                f"select one value, or drop_vars('{name}') to average over it"
            )
    return cell
