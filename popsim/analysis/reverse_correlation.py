"""Map receptive fields from the responses to white noise."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import make_interp_spline

from popsim.analysis._entry import analysis_of
from popsim.errors import InputError
from popsim.recordings.bins import bin_edges

_ROUNDING = 1e-10  # of a pixel's sum of squares


@analysis_of("time courses")
def reverse_correlation(response: xr.DataArray, frames: xr.DataArray, lags_ms: ArrayLike) -> xr.DataArray:
    """The slope of the response on each pixel's contrast, a given time earlier.

    For noise whose pixels and frames are independent, this is the linear receptive field, and is in
    proportion to the spike-triggered average. A complex cell has none, and gives only noise.

    Parameters
    ----------
    response
        Rates or counts in bins along `time`. Its other dimensions are kept. A frame that is answered in a
        missing (NaN) bin is left out, for that unit and delay alone.
    frames
        The stimulus's contrast, as `WhiteNoise.frames` gives it: `time` is when each frame comes on, and
        the last lasts as long as the one before. Its other dimensions are kept.
    lags_ms
        One delay or several. Frames whose response was not recorded at every delay are left out.

    Returns
    -------
    The response per unit of contrast, along `lag_ms`. NaN for a pixel that never changed in the
    frames that are left.

    Examples
    --------
    >>> frames = xr.DataArray([[1, 1], [-1, 1], [1, -1], [-1, -1]], {"time": [0, 10, 20, 30]}, ("time", "x"))
    >>> rate = xr.DataArray([5, 8, 2, 8, 2], {"time": [0, 10, 20, 30, 40]})  # 5 + 3 x the first, 10 ms later
    >>> reverse_correlation(rate, frames, 10).values.round(9).tolist()
    [[3.0, 0.0]]
    """
    edges_ms, frame_edges_ms = bin_edges(response), bin_edges(frames)
    if shared := set(response.dims) & set(frames.dims) - {"time"}:
        raise InputError(f"frames: shares the dimension '{shared.pop()}' with the response; select one of it")
    lags = np.atleast_1d(np.asarray(lags_ms))
    if lags.ndim != 1 or not lags.size or lags.dtype.kind not in "iuf" or not np.isfinite(lags).all():
        raise InputError(f"lags_ms: must be one or more finite numbers, not {lags_ms!r:.40}")
    slack = 1e-6 * np.diff(edges_ms).min()
    recorded = (frame_edges_ms + lags.min() >= edges_ms[0] - slack) & (
        frame_edges_ms + lags.max() <= edges_ms[-1] + slack
    )
    if (used := recorded[:-1] & recorded[1:]).sum() < 2:
        raise InputError("response: does not cover two frames at every lag; record for longer")

    response, frames = response.transpose("time", ..., transpose_coords=False), frames.transpose("time", ...)
    values = response.values.reshape(response.sizes["time"], -1).astype(float)
    missing = ~np.isfinite(values)
    values[missing] = 0
    has_gaps = missing.any(axis=0)
    area_at, lost_at = _integral(edges_ms, values), _integral(edges_ms, missing[:, has_gaps])
    pixels = frames.values[used].reshape(used.sum(), -1).astype(float)
    pixels -= pixels.mean(axis=0)
    slopes = np.empty((values.shape[1], len(lags), pixels.shape[1]))
    for index, lag_ms in enumerate(lags):
        means = (np.diff(area_at(frame_edges_ms + lag_ms), axis=0) / np.diff(frame_edges_ms)[:, None])[used]
        slopes[:, index] = _slopes(means, pixels, np.ones((len(pixels), 1)))
        if has_gaps.any():
            seen = np.diff(lost_at(frame_edges_ms + lag_ms), axis=0)[used] <= slack
            slopes[has_gaps, index] = _slopes(means[:, has_gaps], pixels, seen.astype(float))

    own, shown = (each.isel(time=0, drop=True) for each in (response, frames))
    coords = {**own.coords, **shown.coords, "lag_ms": ("lag_ms", lags, {"units": "ms", "long_name": "delay"})}
    attrs = {"long_name": "response per unit contrast", "units": response.attrs.get("units", "1")}
    shape = (*own.shape, len(lags), *shown.shape)
    return xr.DataArray(slopes.reshape(shape), coords, (*own.dims, "lag_ms", *shown.dims), "field", attrs)


def _integral(edges_ms: NDArray, values: NDArray) -> Callable[[NDArray], NDArray]:
    """The area under each column of `values` (bin, series), up to any time."""
    area = np.vstack([0 * values[:1], np.cumsum(values * np.diff(edges_ms)[:, None], axis=0)])
    return make_interp_spline(edges_ms, area, k=1, check_finite=False)


def _slopes(means: NDArray, pixels: NDArray, seen: NDArray) -> NDArray:
    """Of `means` (frame, series) on `pixels` (frame, pixel), over the frames at which `seen` is 1."""
    means, totals, squares = means * seen, seen.T @ pixels, seen.T @ pixels**2
    centres = totals / np.maximum(seen.sum(axis=0), 1)[:, None]
    spread = squares - totals * centres
    products = means.T @ pixels - means.sum(axis=0)[:, None] * centres
    return products / np.where(spread > _ROUNDING * squares, spread, np.nan)
