"""Tuning for size, orientation and direction, read straight off the curve with no model.

Each function takes baseline-subtracted responses and keeps the dimensions that it does not name. A curve
that holds a NaN, or never rises above 0 by more than noise could, gives NaN. `standard_error` is that of
each response. Give it for a recording: without it the noise is judged from the curve, which is short.
"""

import numpy as np
import xarray as xr

from popsim.analysis import _labels
from popsim.analysis._curves import ROUNDING, UNTUNED, Tuning, read_tuning
from popsim.analysis._entry import analysis_of
from popsim.analysis._noise import StandardError
from popsim.analysis._reasons import withhold
from popsim.recordings.labels import Floats

__all__ = [
    "best_direction",
    "direction_index",
    "orientation_bandwidth",
    "orientation_selectivity",
    "summation_size",
    "surround_suppression",
]

FEWEST_SIZES = 3
FEWEST_ORIENTATIONS = 4
_NEARLY_PEAK = 0.95
_PART_OF_CIRCLE = "the orientations span too little of the circle"


@analysis_of("responses", evoked=True)
def surround_suppression(
    data: xr.DataArray, dim: str = "diameter_deg", *, standard_error: StandardError = None
) -> xr.DataArray:
    """(largest response - response to the largest size) / largest response.

    >>> float(surround_suppression(xr.DataArray([20.0, 40.0, 30.0], {"diameter_deg": [0.5, 1, 4]})))
    0.25
    """
    rest, _, curves, faults, _ = _sizes(data, dim, standard_error)
    index = _labels.described(rest.copy(data=1 - curves[..., -1]), "suppression", "surround suppression")
    return withhold(index, faults)


@analysis_of("responses", evoked=True)
def summation_size(
    data: xr.DataArray, dim: str = "diameter_deg", *, standard_error: StandardError = None
) -> xr.DataArray:
    """The least size that gives 95% of the largest response, with straight lines between the sizes shown.

    >>> float(summation_size(xr.DataArray([20.0, 40.0, 30.0], {"diameter_deg": [0.5, 1, 4]})))
    0.95
    """
    rest, sizes, curves, faults, flat = _sizes(data, dim, standard_error)
    first = (curves >= _NEARLY_PEAK).argmax(axis=-1)
    size = np.where(first > 0, _labels.zero_crossing(sizes, curves - _NEARLY_PEAK, first), sizes[0])
    result = _labels.described(rest.copy(data=size), "summation_size_deg", "summation size", "deg")
    return withhold(result, {**faults, UNTUNED: flat})


@analysis_of("responses", evoked=True)
def orientation_bandwidth(
    data: xr.DataArray, dim: str = "orientation_deg", *, standard_error: StandardError = None
) -> xr.DataArray:
    """Half-width at half-height, with straight lines between the orientations shown.

    Opposite directions are averaged. A curve that never falls to half is untuned, which is 90 degrees. If
    the orientations span only part of the circle, the flanks that were seen to cross are used, and a curve
    with no such flank is NaN.

    >>> curve = xr.DataArray([40.0, 0.0, 0.0, 0.0], {"orientation_deg": [0, 45, 90, 135]})
    >>> float(orientation_bandwidth(curve))
    22.5
    """
    rest, angles, curves, faults, flat = _orientations(data, dim, standard_error)
    flanks = _half_widths(angles, curves, 180)
    width = np.where(np.isnan(flanks).any(axis=0), np.fmax(*flanks), np.mean(flanks, axis=0))
    width = np.minimum(width, 90)
    result = _labels.described(rest.copy(data=width), "bandwidth_deg", "half-width at half-height", "deg")
    return withhold(result, {**faults, UNTUNED: flat & (width < 90)}, _PART_OF_CIRCLE)


@analysis_of("responses", evoked=True)
def orientation_selectivity(
    data: xr.DataArray, dim: str = "orientation_deg", *, standard_error: StandardError = None
) -> xr.DataArray:
    """1 - circular variance: 0 for a flat curve, and 1 for a response to one orientation alone.

    Each orientation weighs as much as the arc that it stands for, and negative responses count as 0. It is
    NaN if the orientations span only part of the circle.

    >>> curve = xr.DataArray([30.0, 0.0, 10.0, 0.0], {"orientation_deg": [0, 45, 90, 135]})
    >>> round(float(orientation_selectivity(curve)), 6)
    0.5
    """
    rest, angles, curves, faults, _ = _orientations(data, dim, standard_error)
    gaps = np.diff(angles, append=angles[0] + 180)
    weights = np.maximum(curves, 0) * (gaps + np.roll(gaps, 1))
    index = np.abs(weights @ np.exp(2j * np.radians(angles))) / weights.sum(axis=-1)
    index = np.where(gaps.max() <= _widest_step(angles), index, np.nan)
    result = _labels.described(rest.copy(data=index), "orientation_selectivity", "1 - circular variance")
    return withhold(result, faults, _PART_OF_CIRCLE)


@analysis_of("responses", evoked=True)
def best_direction(
    data: xr.DataArray, dim: str = "direction_deg", *, standard_error: StandardError = None
) -> xr.DataArray:
    """The middle of the highest peak, from 0 to 360 degrees, taken halfway up from the least response.

    The flanks place a broad peak better than its flat top does. It is NaN if one of them was not shown.

    >>> curve = xr.DataArray([30.0, 0.0, 0.0, 30.0], {"direction_deg": [0, 90, 180, 270]})
    >>> float(best_direction(curve))
    315.0
    """
    rest, angles, curves, faults, flat = read_tuning(
        data, dim, standard_error, FEWEST_ORIENTATIONS, period=360
    )
    least = curves.min(axis=-1, keepdims=True)
    untuned = flat | (least[..., 0] > 1 - ROUNDING)
    above, below = _half_widths(
        angles, (curves - least) / np.where(untuned[..., None], np.nan, 1 - least), 360
    )
    best = (angles[np.nan_to_num(curves).argmax(axis=-1)] + (above - below) / 2) % 360
    result = _labels.described(rest.copy(data=best), "best_direction_deg", "best direction", "deg")
    return withhold(result, {**faults, UNTUNED: untuned}, _PART_OF_CIRCLE)


@analysis_of("responses", evoked=True)
def direction_index(
    data: xr.DataArray, dim: str = "direction_deg", *, standard_error: StandardError = None
) -> xr.DataArray:
    """1 - response to the opposite direction / largest response.

    It is 0 if both ways work alike, 1 if the opposite does nothing, and above 1 if that suppresses.

    >>> float(direction_index(xr.DataArray([40.0, 10.0], {"direction_deg": [90, 270]})))
    0.75
    """
    rest, angles, curves, faults, _ = read_tuning(data, dim, standard_error, 2, period=360)
    opposite = np.abs((angles - angles[:, None]) % 360 - 180) < 1e-3
    best = np.nan_to_num(curves).argmax(axis=-1)
    index = np.where(
        opposite[best].any(axis=-1), 1 - _labels.take(curves, opposite.argmax(axis=1)[best]), np.nan
    )
    result = _labels.described(rest.copy(data=index), "direction_index", "direction index")
    return withhold(result, faults, "the opposite of the best direction was not shown")


def _half_widths(angles: Floats, curves: Floats, period: float) -> list[Floats]:
    """How far above and below its largest sample a curve falls to 0.5; NaN if that was not shown."""
    peak, steps = np.nan_to_num(curves).argmax(axis=-1)[..., None], np.arange(angles.size + 1)
    widest_step = _widest_step(angles)
    flanks = []
    for way in (1, -1):
        index = (peak + way * steps) % angles.size
        gaps = (way * np.diff(angles[index])) % period
        level = np.take_along_axis(curves, index, axis=-1) - 0.5
        unbroken = np.logical_and.accumulate(gaps <= widest_step, axis=-1)
        crossed = unbroken & (level[..., 1:] <= 0)
        step = crossed.argmax(axis=-1)
        above, below = _labels.take(level, step), _labels.take(level, step + 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            overshoot = _labels.take(gaps, step) * below / (below - above)
        distance = _labels.take(gaps.cumsum(axis=-1), step) - overshoot
        flanks.append(np.select([crossed.any(axis=-1), unbroken[..., -1]], [distance, period / 2], np.nan))
    return flanks


def _widest_step(angles: Floats) -> float:
    """A gap beyond this is a part of the circle that was left out, not a step."""
    return max(45.0, 2 * float(np.median(np.diff(angles))))


def _sizes(data: xr.DataArray, dim: str, standard_error: StandardError) -> Tuning:
    return read_tuning(data, dim, standard_error, FEWEST_SIZES)


def _orientations(data: xr.DataArray, dim: str, standard_error: StandardError) -> Tuning:
    return read_tuning(data, dim, standard_error, FEWEST_ORIENTATIONS, period=180)
