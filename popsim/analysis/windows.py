"""Means over time windows, baselines, and responses arranged by each eye's contrast.

A sample is the mean over the bin that starts at its `time` label (ms), and a window runs from its start
up to its end. Every function keeps the dimensions that it does not name.
"""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim.analysis import _labels
from popsim.analysis._labels import EYES, LABEL_DECIMALS, SORTED_EYES, Floats
from popsim.errors import InputError

__all__ = ["contrast_grid", "contrast_responses", "sliding_windows", "subtract_baseline", "window_mean"]


def window_mean(data: xr.DataArray, start_ms: float, end_ms: float) -> xr.DataArray:
    """The mean over a time window. A bin that is partly inside counts for that part.

    A NaN inside the window gives NaN.

    >>> rate = xr.DataArray([10.0, 20.0, 60.0], coords={"time": [0, 50, 100]})
    >>> float(window_mean(rate, 50, 150)), float(window_mean(rate, 25, 75))
    (40.0, 15.0)
    """
    bins, weights = _labels.overlap(_labels.bin_edges(data), start_ms, end_ms)
    mean = _labels.without(data, ("time",), _labels.traces(data, bins) @ weights)
    return mean.rename(data.name).assign_attrs(data.attrs)


def sliding_windows(
    data: xr.DataArray,
    width_ms: float = 100.0,
    step_ms: float = 10.0,
    *,
    start_ms: float = 0.0,
    end_ms: float = 250.0,
) -> xr.DataArray:
    """Means over overlapping windows, along `window_start_ms`.

    The defaults are the sixteen windows of Mitchell (2024, 1.3.4). Pass the result to
    `contrast_responses` for the thesis's sliding-window contrast responses.

    >>> ramp = xr.DataArray(np.arange(25.0), coords={"time": np.arange(0, 250, 10)})
    >>> means = sliding_windows(ramp)
    >>> means.size, round(float(means.sel(window_start_ms=50)), 6)
    (16, 9.5)
    """
    edges = _labels.bin_edges(data)
    _labels.overlap(edges, start_ms, end_ms)
    _labels.require_number("width_ms", width_ms, positive=True)
    _labels.require_number("step_ms", step_ms, positive=True)
    count = int(np.floor((end_ms - start_ms - width_ms) / step_ms + 1e-9)) + 1
    if count < 1:
        raise InputError(f"width_ms: {width_ms:g} does not fit between {start_ms:g} and {end_ms:g} ms")
    starts = start_ms + step_ms * np.arange(count, dtype=float)
    values = _labels.traces(data, slice(None))
    windows = [_labels.overlap(edges, start, start + width_ms) for start in starts]
    means = np.stack([values[..., bins] @ weights for bins, weights in windows], axis=-1)
    rest = _labels.without(data, ("time",), means[..., 0])
    result = xr.DataArray(means, rest.coords, (*rest.dims, "window_start_ms"), data.name, data.attrs)
    return result.assign_coords(window_start_ms=starts, window_end_ms=("window_start_ms", starts + width_ms))


def subtract_baseline(data: xr.DataArray, window_ms: tuple[float, float] | None = None) -> xr.DataArray:
    """Responses above the mean of the blank conditions or, given `window_ms`, above each trace's own
    mean in that window, as Mitchell (2024, 2.5.7) does trial by trial.

    >>> rate = xr.DataArray([4.0, 30.0], {"contrast": ("condition", [0, 0.5])}, "condition")
    >>> subtract_baseline(rate).values.tolist()
    [0.0, 26.0]
    """
    _labels.require(data)
    if window_ms is not None:
        if np.shape(window_ms) != (2,):
            raise InputError(f"window_ms: must be (start, end), not {window_ms!r}")
        baseline = window_mean(data, *window_ms)
    else:
        names = _grid_dims(data) or _contrast_names(data)
        for name in names:
            _labels.contrasts(data, name)
        blank = (data[names[0]] == 0) & (data[names[1]] == 0)
        if not blank.any():
            raise InputError("data: has no blank condition (contrast 0 in both eyes); give window_ms instead")
        if "condition" in blank.dims and blank.ndim > 1:  # runs with their own contrasts keep their own blank
            baseline = data.where(blank).mean("condition")
        else:
            blanks = {dim: blank.any([other for other in blank.dims if other != dim]) for dim in blank.dims}
            baseline = data.isel({dim: mask.values for dim, mask in blanks.items()}).mean(blank.dims)
    return (data - baseline).rename(data.name).assign_attrs(data.attrs)


def contrast_grid(data: xr.DataArray) -> xr.DataArray:
    """Turn `condition` into the dimensions `contrast_left` and `contrast_right`.

    A pairing that was not shown is NaN, and plain repeats are averaged. Any other key that is crossed
    with the contrasts becomes a dimension too. A lone `contrast` coordinate stands for both eyes, and
    a grid is returned as it is.

    >>> eyes = {"contrast_left": ("condition", [0, 0.5, 0.5]), "contrast_right": ("condition", [0.5, 0, 0.5])}
    >>> contrast_grid(xr.DataArray([10.0, 30.0, 32.0], eyes, "condition")).values.tolist()
    [[nan, 10.0], [30.0, 32.0]]
    """
    _labels.require(data)
    if dims := _grid_dims(data):
        _labels.require(data, *dims)
        for dim in dims:
            if np.unique(_labels.contrasts(data, dim)).size < data.sizes[dim]:
                raise InputError(f"{dim}: a contrast appears twice along the dimension")
        return data
    names = _contrast_names(data)
    row = "condition" if "condition" in data.dims or data[names[0]].ndim != 1 else str(data[names[0]].dims[0])
    _labels.require(data, row)
    axes = {}
    for eye, name in zip(EYES, names, strict=True):
        if not set(data[name].dims) <= {row}:
            raise InputError(f"{name}: must be a coordinate on '{row}', not on {data[name].dims}")
        axes[eye] = _levels(np.broadcast_to(_labels.contrasts(data, name), data.sizes[row]))
    cell = _add_crossed_keys(data, row, axes)

    shape = tuple(levels.size for levels, _ in axes.values())
    values = np.moveaxis(data.values, data.get_axis_num(row), 0)
    grid = np.full((np.prod(shape), *values.shape[1:]), np.nan, np.result_type(values.dtype, np.float32))
    grid[cell] = values
    for repeated in np.flatnonzero(np.bincount(cell) > 1):
        rows = values[cell == repeated]
        with np.errstate(invalid="ignore"):
            grid[repeated] = np.nansum(rows, axis=0) / (~np.isnan(rows)).sum(axis=0)
    rest = _labels.without(data, (row,), values[0])
    coords = [*rest.coords.items(), *((name, levels) for name, (levels, _) in axes.items())]
    return xr.DataArray(
        grid.reshape(shape + rest.shape), dict(coords), (*axes, *rest.dims), data.name, data.attrs
    )


def contrast_responses(data: xr.DataArray) -> xr.DataArray:
    """The response to each eye alone and to both at one contrast, along `eye` and `contrast`.

    `eye` is left, right, both; after `dominance.sort_by_dominance` it is dominant, non-dominant, both.

    >>> eyes = {"contrast_left": ("condition", [0, 0.5, 0.5]), "contrast_right": ("condition", [0.5, 0, 0.5])}
    >>> curves = contrast_responses(xr.DataArray([10.0, 30.0, 32.0], eyes, "condition"))
    >>> curves.sel(contrast=0.5).to_series().to_dict()
    {'left': 30.0, 'right': 10.0, 'both': 32.0}
    """
    grid, dims = _square_grid(data)
    levels, values = grid[dims[0]].values, grid.values
    each = np.arange(levels.size)
    both = values[each, each]
    alone = [values[:, 0], values[0]] if levels[0] == 0 else [np.full(both.shape, np.nan)] * 2
    rest = _labels.without(grid, dims, values[0, 0])
    eyes = ["dominant", "non-dominant", "both"] if dims == SORTED_EYES else ["left", "right", "both"]
    coords = {**rest.coords, "eye": eyes, "contrast": levels}
    return xr.DataArray(
        np.stack([*alone, both]), coords, ("eye", "contrast", *rest.dims), data.name, data.attrs
    )


def _grid_dims(data: xr.DataArray) -> tuple[str, str] | None:
    return next((dims for dims in (EYES, SORTED_EYES) if set(dims) <= set(data.dims)), None)


def _contrast_names(data: xr.DataArray) -> tuple[str, str]:
    if all(eye in data.coords for eye in EYES):
        return EYES
    if "contrast" in data.coords and not any(eye in data.coords for eye in EYES):
        return "contrast", "contrast"
    raise InputError("data: needs the coordinates 'contrast_left' and 'contrast_right', or 'contrast' alone")


def _levels(values: Floats) -> tuple[NDArray, NDArray[np.intp]]:
    """The distinct values in order, and each value's place among them."""
    _, first, place = np.unique(values.round(LABEL_DECIMALS), return_index=True, return_inverse=True)
    return values[first], place


def _add_crossed_keys(
    data: xr.DataArray, row: str, axes: dict[str, tuple[NDArray, NDArray[np.intp]]]
) -> NDArray[np.intp]:
    """Add to `axes` each key that tells conditions of equal contrasts apart; return each row's cell."""
    cell = axes[EYES[0]][1] * axes[EYES[1]][0].size + axes[EYES[1]][1]
    keys = {
        str(name): np.unique(
            key.values.astype(str) if key.dtype == object else key.values, return_inverse=True
        )
        for name, key in data.coords.items()
        if key.dims == (row,) and name not in (row, "n_trials", *EYES)
    }
    for name, (levels, place) in sorted(keys.items(), key=lambda item: item[1][0].size):
        split = cell * levels.size + place
        if levels.size > 1 and np.unique(split).size == np.unique(cell).size * levels.size:
            axes[name], cell = (levels, place), split
    for name, (levels, place) in keys.items():
        if np.unique(cell * levels.size + place).size > np.unique(cell).size:
            raise InputError(
                f"{name}: differs between conditions of equal contrasts but is not crossed with them; "
                f"select one value, or drop_vars('{name}') to average over it"
            )
    return cell


def _square_grid(data: xr.DataArray) -> tuple[xr.DataArray, tuple[str, str]]:
    """The grid with the same rising contrasts for both eyes on its first two axes, and their names."""
    grid = contrast_grid(data)
    dims = _grid_dims(grid) or EYES
    first, second = (_labels.contrasts(grid, dim) for dim in dims)
    levels, place = _levels(np.concatenate([first, second]))
    grid = grid.transpose(*dims, ...)
    if grid.dtype.kind != "f":
        grid = grid.astype(np.float64)
    if all(np.array_equal(grid[dim].values, levels) for dim in dims):
        return grid, dims
    own = {dims[0]: levels[place[: first.size]], dims[1]: levels[place[first.size :]]}
    return grid.assign_coords(own).reindex(dict.fromkeys(dims, levels)), dims


def _matched_responses(data: xr.DataArray, *, binocular: bool) -> list[xr.DataArray]:
    """Each eye's response, and both eyes' if asked for, at the contrasts above 0 that they share."""
    curves = contrast_responses(data)[: 3 if binocular else 2]
    shown = ~np.isnan(curves.values).reshape(*curves.shape[:2], -1).all(axis=-1)
    shared = shown.all(axis=0) & (curves["contrast"].values > 0)
    if not shared.any():
        needed = "each eye alone and both together" if binocular else "each eye alone"
        raise InputError(f"data: needs responses to {needed} at one contrast above 0")
    curves = curves.isel(contrast=shared)
    return [curves.isel(eye=eye, drop=True) for eye in range(curves.sizes["eye"])]
