"""From raw imaging frames to responses, in the four steps of Sit et al. (2009, Experimental Procedures).

Frames have the dimensions `condition`, `trial`, `time`, `y` and `x`, and any others are kept. Single
precision stays single, since movies are large.
"""

import warnings

import numpy as np
import xarray as xr

from popsim._core.arguments import require_number
from popsim.analysis import _kinds, _labels
from popsim.analysis._entry import analysis_of
from popsim.analysis.windows import subtract_baseline
from popsim.errors import InputError
from popsim.recordings.bins import bin_edges
from popsim.recordings.conditions import by_condition, trial_mean
from popsim.recordings.contrasts import blank_response, blanks
from popsim.recordings.labels import require, without
from popsim.recordings.reduction import before_onset
from popsim.recordings.signals import RAW_FRAMES

__all__ = ["aberrant_trials", "detrend", "normalize", "preprocess", "subtract_blank"]


@analysis_of("time courses", prefer=["vsdi_trials"], trials=True)
def preprocess(frames: xr.DataArray, baseline_ms: float = 100.0, threshold: float = 3.0) -> xr.DataArray:
    """Normalize, detrend, reject and subtract the blank. Raw fluorescence becomes dF/F in single trials.

    A rejected trial is NaN, which `mean("trial")` skips, and is marked in the coordinate `rejected`.

    >>> time = np.arange(-100, 100, 10)
    >>> light = 500 - 0.01 * time + np.multiply.outer([0, 1], time >= 0)
    >>> frames = xr.DataArray(light, {"contrast": ("condition", [0, 1]), "time": time}, ("condition", "time"))
    >>> response = preprocess(frames.expand_dims(trial=3, y=1, x=1))
    >>> round(float(response.sel(time=50).isel(condition=1).mean()), 5)
    0.002
    """
    require(frames)
    # In memory, since writing to the values of a Dask array would change only a copy.
    responses = detrend(normalize(by_condition(frames)), baseline_ms).compute()
    rejected = aberrant_trials(responses, threshold)
    responses.transpose(*rejected.dims, ...).values[rejected.values] = np.nan
    return subtract_blank(responses).assign_coords(rejected=rejected.variable)


def as_responses(frames: xr.DataArray, notes: list[str]) -> xr.DataArray:
    """Whichever of the steps these frames allow. They need not be raw, nor have a blank or a baseline."""
    has_blank, before = bool(blanks(frames).any()), before_onset(frames)
    if not str(frames.attrs.get("long_name")).startswith(RAW_FRAMES):
        rest = blank_response(trial_mean(frames)[0]) if has_blank else before
        return frames if rest is None else (frames - rest).assign_attrs(frames.attrs)
    if not has_blank and before is None:
        raise InputError(
            "raw fluorescence needs a blank, or frames from before onset: see the start_ms option"
        )
    frames = frames if "trial" in frames.dims else frames.expand_dims("trial", 1)
    if has_blank and "time" in frames.dims and (bin_edges(frames)[1:] <= 1e-6).sum() >= 2:
        notes.append(
            "frames were normalized and detrended, aberrant trials left out, and the blank subtracted"
        )
        return preprocess(frames, baseline_ms=-bin_edges(frames)[0])
    rest = blank_response(trial_mean(frames)[0]) if before is None else before
    notes.append(f"frames were divided by {'the blank' if before is None else 'their mean before onset'}")
    responses = _labels.ratio(frames, rest.astype(np.result_type(frames.dtype, np.float32))) - 1
    return _labels.described(responses, "response", "change in fluorescence, dF/F")


def response_units(responses: xr.DataArray) -> str:
    """What to write on an axis. As a ratio, dF/F has the `units` 1, which would say nothing."""
    return "dF/F" if "dF/F" in str(responses.attrs.get("long_name")) else responses.attrs.get("units", "")


@analysis_of("samples", prefer=["vsdi_trials"], trials=True)
def normalize(frames: xr.DataArray) -> xr.DataArray:
    """Divide each pixel by its mean over all conditions, trials and frames. A dark pixel becomes NaN.

    Frames that rest near 0, as dF/F does, are refused.
    """
    require(frames, "trial", "time")
    _kinds.require_raw_frames(frames)
    dims = [dim for dim in ("condition", "trial", "time") if dim in frames.dims]
    mean = frames.mean(dims, dtype=np.float64).astype(np.result_type(frames.dtype, np.float32))
    return _labels.described(_labels.ratio(frames, mean), "fluorescence", "normalized fluorescence")


@analysis_of("time courses", prefer=["vsdi_trials"], trials=True)
def detrend(frames: xr.DataArray, baseline_ms: float = 100.0) -> xr.DataArray:
    """Subtract from each pixel and trial the straight line through the `baseline_ms` before onset."""
    require_number("baseline_ms", baseline_ms, positive=True)
    edges = bin_edges(frames)
    before = (edges[:-1] >= -baseline_ms - 1e-6) & (edges[1:] <= 1e-6)
    if edges[0] > -baseline_ms + 1e-6 or before.sum() < 2:
        raise InputError(
            f"baseline_ms: needs two or more frames that cover the {baseline_ms:g} ms before onset, but "
            f"frames start at {edges[0]:g} ms and last {edges[1] - edges[0]:g} ms; "
            "record from an earlier start_ms, or change baseline_ms"
        )
    centres = (edges[1:] + edges[:-1]) / 2
    dtype = np.result_type(frames.dtype, np.float32)
    offset = xr.DataArray((centres - centres[before].mean()).astype(dtype), dims="time")
    level = frames.isel(time=before).mean("time", skipna=False, dtype=np.float64).astype(dtype)
    responses = frames - level
    slope = (responses.isel(time=before) * offset[before]).sum("time", skipna=False) / (
        offset[before] ** 2
    ).sum()
    responses -= slope * offset
    if frames.name == "fluorescence":  # only what `normalize` returns becomes dF/F
        return _labels.described(responses, "response", "change in fluorescence, dF/F")
    return _labels.described(responses, "response", "change from the baseline", frames.attrs.get("units"))


def aberrant_trials(responses: xr.DataArray, threshold: float = 3.0) -> xr.DataArray:
    """Which trials lie more than `threshold` times as far from their condition's median as is typical.

    Distance is the root mean square over pixels and frames, and the typical one is the median over trials.
    Sit et al. do not state their rule; this one is popsim's. It needs three trials to reject one.
    """
    require(responses, "trial", "time", "y", "x")
    responses = by_condition(responses)
    require_number("threshold", threshold, positive=True)
    movies = responses.transpose(..., "trial", "time", "y", "x")
    values, rejected = movies.values, np.empty(movies.shape[:-3], bool)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a masked pixel or a missing trial is all NaN
        for index in np.ndindex(rejected.shape[:-1]):
            trials = values[index].reshape(movies.sizes["trial"], -1)
            median = np.nanmedian if np.isnan(trials).any() else np.median
            distance = np.sqrt(np.nanmean((trials - median(trials, axis=0)) ** 2, axis=1))
            # Trials that differ only by the rounding of single precision are not aberrant.
            rejected[index] = distance > threshold * max(np.nanmedian(distance), np.finfo(np.float32).eps)
    return _labels.described(without(movies, ("time", "y", "x"), rejected), "rejected", "aberrant trial")


def subtract_blank(responses: xr.DataArray) -> xr.DataArray:
    """Subtract the mean blank trial, and with it whatever repeats in every trial, such as the heartbeat."""
    require(responses, "trial")
    responses = by_condition(responses)
    mean = responses.mean("trial")
    try:
        blank = mean - subtract_baseline(mean)
    except InputError as error:
        raise InputError(str(error).removesuffix("; give window_ms instead")) from None
    return (responses - blank).rename(responses.name).assign_attrs(responses.attrs)
