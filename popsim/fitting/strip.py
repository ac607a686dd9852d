"""From imaging frames to the responses along a strip of cortex, as Sit et al. (2009) modelled them."""

import warnings

import numpy as np
import xarray as xr

from popsim.analysis.preprocessing import as_responses, response_units
from popsim.errors import InputError
from popsim.recordings.bins import mean_response
from popsim.recordings.conditions import by_condition, trial_mean
from popsim.recordings.contrasts import blank_response, blanks, contrast_names
from popsim.recordings.frames import binned_pixels, upright_map
from popsim.recordings.labels import numbers
from popsim.recordings.signals import describe_signal

STRIP_WIDTH_MM = 1.0
# Far under the narrowest response, so that merging pixels up to this size widens none by 1%.
_BINNED_PIXEL_MM = 0.25
_FEWEST_PIXELS, _WIDEST_MM = 5, 50
# The centre is found from early frames, since drift grows with time.
_LOCATING_MS, _LOCATING_BLUR_MM = 250, 0.7


def along_strip(frames: xr.DataArray, notes: list[str]) -> xr.DataArray:
    """Responses on `x`, less any blank. From images, the mean over a strip through the response's centre."""
    if frames.sizes.get("x", 0) < _FEWEST_PIXELS:
        raise InputError(f"data: have no pixels; a movie needs an x axis of {_FEWEST_PIXELS} or more")
    is_image = frames.sizes.get("y", 1) > 1
    pixel_mm = max(_pixel_mm(frames, axis) for axis in ("x", "y")[: 1 + is_image])
    if "y" not in frames.dims:
        frames = frames.drop_vars("y", errors="ignore").expand_dims("y")
    frames = by_condition(frames).transpose(..., "time", "y", "x")
    own = {"condition", "trial", "time", "y", "x"}.union(*(frames[c].dims for c in contrast_names(frames)))
    if is_image and (others := [dim for dim in frames.dims if dim not in own and frames.sizes[dim] > 1]):
        raise InputError(f"data: hold a movie for each {others[0]}; select one")
    factor = max(1, min(int(_BINNED_PIXEL_MM / pixel_mm + 1e-6), frames.sizes["x"] // _FEWEST_PIXELS))
    frames = binned_pixels(frames, factor)
    if not np.isfinite(frames).any():
        raise InputError("data: every pixel is missing")
    if "long_name" not in frames.attrs:  # no reader has told raw fluorescence from dF/F yet
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # a missing frame is all NaN
            kind = describe_signal("vsdi", "", False, frames.values, notes)[2]["long_name"]
        frames = frames.assign_attrs(long_name=kind)
    responses = as_responses(frames, notes)
    strip = (
        _through_centre(responses, factor * pixel_mm, notes) if is_image else responses.isel(y=0, drop=True)
    )
    if blanks(strip).any():  # whatever `as_responses` did, so that the blank's noise has one known path
        strip = strip - blank_response(trial_mean(strip)[0])
    return strip.assign_attrs(units=response_units(responses))


def _pixel_mm(frames: xr.DataArray, axis: str) -> float:
    if axis not in frames.coords:
        raise InputError(f"data: the {axis} axis has no labels; give them in mm with the coords option")
    positions = numbers(frames, axis)
    if not 0 < np.ptp(positions) <= _WIDEST_MM or np.array_equal(positions, np.arange(positions.size)):
        raise InputError(
            f"data: {axis} runs from {positions[0]:g} to {positions[-1]:g}, as pixel numbers do; "
            "give it in mm with the coords option"
        )
    return float(np.abs(np.diff(positions)).max())


def _through_centre(responses: xr.DataArray, pixel_mm: float, notes: list[str]) -> xr.DataArray:
    start_ms = max(0.0, float(responses["time"][0]))
    evoked = mean_response(responses, (start_ms, start_ms + _LOCATING_MS), [])
    smooth = upright_map(evoked, _LOCATING_BLUR_MM / pixel_mm)
    y_mm, top = numbers(responses, "y"), (smooth - 0.8 * smooth.max()).clip(0).sum(axis=1)
    centre_mm = float(np.average(y_mm, weights=top) if top.any() else y_mm.mean())
    distance_mm = np.abs(y_mm - centre_mm)
    notes.append(f"fitted a strip along x, {STRIP_WIDTH_MM:g} mm wide, at y = {centre_mm:.2f} mm")
    strip = responses.isel(y=distance_mm <= max(STRIP_WIDTH_MM / 2, distance_mm.min())).mean("y")
    return strip.assign_coords(centre_y_mm=((), centre_mm, {"units": "mm", "long_name": "y of the strip"}))
