"""Tuning for size and orientation, read straight off the curve with no model.

Each function takes baseline-subtracted responses and keeps the dimensions that it does not name. A curve
that holds a NaN, or never rises above 0, gives NaN.
"""

import numpy as np
import xarray as xr

from popsim.analysis import _labels
from popsim.analysis._labels import LABEL_DECIMALS, Floats
from popsim.errors import InputError

__all__ = ["orientation_bandwidth", "orientation_selectivity", "summation_size", "surround_suppression"]

FEWEST_SIZES = 3
FEWEST_ORIENTATIONS = 4
_NEARLY_PEAK = 0.95


def surround_suppression(data: xr.DataArray, dim: str = "diameter_deg") -> xr.DataArray:
    """(largest response - response to the largest size) / largest response.

    >>> float(surround_suppression(xr.DataArray([20.0, 40.0, 30.0], {"diameter_deg": [0.5, 1, 4]})))
    0.25
    """
    rest, _, curves = _sizes(data, dim)
    return _labels.described(rest.copy(data=1 - curves[..., -1]), "suppression", "surround suppression")


def summation_size(data: xr.DataArray, dim: str = "diameter_deg") -> xr.DataArray:
    """The least size that gives 95% of the largest response, with straight lines between the sizes shown.

    >>> float(summation_size(xr.DataArray([20.0, 40.0, 30.0], {"diameter_deg": [0.5, 1, 4]})))
    0.95
    """
    rest, sizes, curves = _sizes(data, dim)
    first = (curves >= _NEARLY_PEAK).argmax(axis=-1)
    size = np.where(first > 0, _labels.zero_crossing(sizes, curves - _NEARLY_PEAK, first), sizes[0])
    size = np.where(np.isnan(curves[..., 0]), np.nan, size)
    return _labels.described(rest.copy(data=size), "summation_size_deg", "summation size", "deg")


def orientation_bandwidth(data: xr.DataArray, dim: str = "orientation_deg") -> xr.DataArray:
    """Half-width at half-height, with straight lines between the orientations shown.

    Opposite directions are averaged. A curve that never falls to half is untuned, which is 90 degrees. If
    the orientations span only part of the circle, the flanks that were seen to cross are used, and a curve
    with no such flank is NaN.

    >>> curve = xr.DataArray([40.0, 0.0, 0.0, 0.0], {"orientation_deg": [0, 45, 90, 135]})
    >>> float(orientation_bandwidth(curve))
    22.5
    """
    rest, angles, curves = _orientations(data, dim)
    peak, steps = np.nan_to_num(curves).argmax(axis=-1)[..., None], np.arange(angles.size + 1)
    widest_step = _widest_step(angles)
    flanks = []
    for way in (1, -1):
        index = (peak + way * steps) % angles.size
        gaps = (way * np.diff(angles[index])) % 180
        level = np.take_along_axis(curves, index, axis=-1) - 0.5
        unbroken = np.logical_and.accumulate(gaps <= widest_step, axis=-1)
        crossed = unbroken & (level[..., 1:] <= 0)
        step = crossed.argmax(axis=-1)
        above, below = _labels.take(level, step), _labels.take(level, step + 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            overshoot = _labels.take(gaps, step) * below / (below - above)
        distance = _labels.take(gaps.cumsum(axis=-1), step) - overshoot
        flanks.append(np.select([crossed.any(axis=-1), unbroken[..., -1]], [distance, 90.0], np.nan))
    width = np.where(np.isnan(flanks).any(axis=0), np.fmax(*flanks), np.mean(flanks, axis=0))
    width = np.where(np.isnan(curves[..., 0]), np.nan, np.minimum(width, 90))
    return _labels.described(rest.copy(data=width), "bandwidth_deg", "half-width at half-height", "deg")


def orientation_selectivity(data: xr.DataArray, dim: str = "orientation_deg") -> xr.DataArray:
    """1 - circular variance: 0 for a flat curve, and 1 for a response to one orientation alone.

    Each orientation weighs as much as the arc that it stands for, and negative responses count as 0. It is
    NaN if the orientations span only part of the circle.

    >>> curve = xr.DataArray([30.0, 0.0, 10.0, 0.0], {"orientation_deg": [0, 45, 90, 135]})
    >>> round(float(orientation_selectivity(curve)), 6)
    0.5
    """
    rest, angles, curves = _orientations(data, dim)
    gaps = np.diff(angles, append=angles[0] + 180)
    weights = np.maximum(curves, 0) * (gaps + np.roll(gaps, 1))
    index = np.abs(weights @ np.exp(2j * np.radians(angles))) / weights.sum(axis=-1)
    index = np.where(gaps.max() <= _widest_step(angles), index, np.nan)
    return _labels.described(rest.copy(data=index), "orientation_selectivity", "1 - circular variance")


def _widest_step(angles: Floats) -> float:
    """A gap beyond this is a part of the circle that was left out, not a step."""
    return max(45.0, 2 * float(np.median(np.diff(angles))))


def _sizes(data: xr.DataArray, dim: str) -> tuple[xr.DataArray, Floats, Floats]:
    _labels.require(data, dim)
    return _curves(data, dim, _labels.labels(data, dim), FEWEST_SIZES)


def _orientations(data: xr.DataArray, dim: str) -> tuple[xr.DataArray, Floats, Floats]:
    _labels.require(data, dim)
    return _curves(data, dim, _labels.labels(data, dim).round(LABEL_DECIMALS) % 180, FEWEST_ORIENTATIONS)


def _curves(data: xr.DataArray, dim: str, labels: Floats, fewest: int) -> tuple[xr.DataArray, Floats, Floats]:
    """The other dimensions, the distinct labels in order, and the curves over them with peaks of 1."""
    levels, place = np.unique(labels.round(LABEL_DECIMALS), return_inverse=True)
    if levels.size < fewest:
        raise InputError(f"{dim}: needs at least {fewest} different values, but has {levels.size}")
    repeats = place[:, None] == np.arange(levels.size)
    curves = data.transpose(..., dim).values.astype(np.float64) @ (repeats / repeats.sum(axis=0))
    peak = curves.max(axis=-1, keepdims=True)
    return _labels.without(data, (dim,), peak[..., 0]), levels, curves / np.where(peak > 0, peak, np.nan)
