"""Means over time windows, baselines, and responses arranged by each eye's contrast.

A sample is the mean over the bin that starts at its `time` label (ms), and a window runs from its start
up to its end. Every function keeps the dimensions that it does not name.
"""

import numpy as np
import xarray as xr

from popsim._core.arguments import require_number
from popsim.analysis import _labels
from popsim.analysis._entry import analysis_of
from popsim.errors import InputError
from popsim.recordings import contrasts
from popsim.recordings.bins import bin_edges, overlap, weighted_sum
from popsim.recordings.contrasts import SORTED_EYES, blank_response, blanks, contrast_names, square_grid
from popsim.recordings.labels import require, without

__all__ = ["contrast_grid", "contrast_responses", "sliding_windows", "subtract_baseline", "window_mean"]


@analysis_of("time courses", trials=True)
def window_mean(data: xr.DataArray, start_ms: float, end_ms: float) -> xr.DataArray:
    """The mean over a time window. A bin that is partly inside counts for that part.

    A NaN inside the window gives NaN.

    >>> rate = xr.DataArray([10.0, 20.0, 60.0], coords={"time": [0, 50, 100]})
    >>> float(window_mean(rate, 50, 150)), float(window_mean(rate, 25, 75))
    (40.0, 15.0)
    """
    return weighted_sum(data, *overlap(bin_edges(data), start_ms, end_ms))


@analysis_of("time courses", trials=True)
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
    edges = bin_edges(data)
    overlap(edges, start_ms, end_ms)
    require_number("width_ms", width_ms, positive=True)
    require_number("step_ms", step_ms, positive=True)
    count = int(np.floor((end_ms - start_ms - width_ms) / step_ms + 1e-9)) + 1
    if count < 1:
        raise InputError(f"width_ms: {width_ms:g} does not fit between {start_ms:g} and {end_ms:g} ms")
    starts = start_ms + step_ms * np.arange(count, dtype=float)
    values = _labels.traces(data, slice(None))
    windows = [overlap(edges, start, start + width_ms) for start in starts]
    means = np.stack([values[..., bins] @ weights for bins, weights in windows], axis=-1)
    rest = without(data, ("time",), means[..., 0])
    result = xr.DataArray(means, rest.coords, (*rest.dims, "window_start_ms"), data.name, data.attrs)
    return result.assign_coords(window_start_ms=starts, window_end_ms=("window_start_ms", starts + width_ms))


@analysis_of("samples", trials=True)
def subtract_baseline(data: xr.DataArray, window_ms: tuple[float, float] | None = None) -> xr.DataArray:
    """Responses above the mean of the blank conditions or, given `window_ms`, above each trace's own
    mean in that window, as Mitchell (2024, 2.5.7) does trial by trial.

    >>> rate = xr.DataArray([4.0, 30.0], {"contrast": ("condition", [0, 0.5])}, "condition")
    >>> subtract_baseline(rate).values.tolist()
    [0.0, 26.0]
    """
    require(data)
    if window_ms is not None:
        if np.shape(window_ms) != (2,):
            raise InputError(f"window_ms: must be (start, end), not {window_ms!r}")
        baseline = window_mean(data, *window_ms)
    else:
        if "blank" not in data.coords:
            contrast_names(data)
        if not blanks(data).any():
            raise InputError("data: has no blank condition (contrast 0 in both eyes); give window_ms instead")
        baseline = blank_response(data)
    return (data - baseline).rename(data.name).assign_attrs(data.attrs)


@analysis_of("responses")
def contrast_grid(data: xr.DataArray) -> xr.DataArray:
    """Turn `condition` into the dimensions `contrast_left` and `contrast_right`.

    A pairing that was not shown is NaN, and plain repeats are averaged. Any other key that is crossed
    with the contrasts becomes a dimension too. A lone `contrast` coordinate stands for both eyes, and
    a grid is returned as it is.

    >>> eyes = {"contrast_left": ("condition", [0, 0.5, 0.5]), "contrast_right": ("condition", [0.5, 0, 0.5])}
    >>> contrast_grid(xr.DataArray([10.0, 30.0, 32.0], eyes, "condition")).values.tolist()
    [[nan, 10.0], [30.0, 32.0]]
    """
    return contrasts.contrast_grid(data)


@analysis_of("responses")
def contrast_responses(data: xr.DataArray) -> xr.DataArray:
    """The response to each eye alone and to both at one contrast, along `eye` and `contrast`.

    `eye` is left, right, both; after `dominance.sort_by_dominance` it is dominant, non-dominant, both.

    >>> eyes = {"contrast_left": ("condition", [0, 0.5, 0.5]), "contrast_right": ("condition", [0.5, 0, 0.5])}
    >>> curves = contrast_responses(xr.DataArray([10.0, 30.0, 32.0], eyes, "condition"))
    >>> curves.sel(contrast=0.5).to_series().to_dict()
    {'left': 30.0, 'right': 10.0, 'both': 32.0}
    """
    grid, dims = square_grid(data)
    grid = grid.rename(eye="input_eye") if "eye" in grid.dims else grid
    levels, values = grid[dims[0]].values, grid.values
    each = np.arange(levels.size)
    both = values[each, each]
    alone = [values[:, 0], values[0]] if levels[0] == 0 else [np.full(both.shape, np.nan)] * 2
    rest = without(grid, dims, values[0, 0])
    eyes = ["dominant", "non-dominant", "both"] if dims == SORTED_EYES else ["left", "right", "both"]
    coords = {**rest.coords, "eye": eyes, "contrast": levels}
    return xr.DataArray(
        np.stack([*alone, both]), coords, ("eye", "contrast", *rest.dims), data.name, data.attrs
    )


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
