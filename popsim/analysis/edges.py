"""The rising and falling edges of the response to a flash, timed as in Sit et al. (2009, Fig. 2).

Both functions take baseline-subtracted time courses, such as `imaging.distance_bins`, and return values
along `edge` (rising, falling). The rising edge is the first `split_ms` after onset, and is timed from
onset. The falling edge is the rest, and is timed from the stimulus's offset at `duration_ms`. Each edge is
divided by its own peak. `t10_ms` is when it has gone 10% of its way, and a sample stands at its bin's
centre. `split_ms` is 10 ms after the offset unless given, which is the paper's 210 ms.
"""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.optimize import leastsq
from scipy.special import expit

from popsim.analysis import _labels
from popsim.analysis._labels import Floats
from popsim.errors import InputError

__all__ = ["edge_crossings", "logistic_edges"]

_FEWEST_SAMPLES = 4


def logistic_edges(
    data: xr.DataArray, duration_ms: float = 200.0, *, split_ms: float | None = None, smooth_ms: float = 50.0
) -> xr.Dataset:
    """Smooth each edge, normalize it and fit `1 / (1 + exp(-slope (t - t50)))`, as the paper does.

    Returns `t10_ms`, `t50_ms`, `slope_per_ms` (positive for both edges), `r2` and `converged`; an edge
    that is flat, goes the wrong way or is under half-way at its end is NaN. The paper's moving average is
    five frames of 10 ms. Here it spans `smooth_ms` at any frame rate and narrows towards an edge's ends;
    it makes a fast edge shallower and its t10 earlier, and `smooth_ms=0` turns it off.

    >>> t = np.arange(5, 600, 10)
    >>> flash = expit(0.1 * (t - 80)) * expit(-0.05 * (t - 400))
    >>> fit = logistic_edges(xr.DataArray(flash, {"time": t - 5}), smooth_ms=0)
    >>> fit.t50_ms.values.round().tolist(), fit.slope_per_ms.values.round(3).tolist()
    ([80.0, 200.0], [0.1, 0.05])
    """
    _labels.require_number("smooth_ms", smooth_ms)
    if smooth_ms < 0:
        raise InputError(f"smooth_ms: must be 0 or more, not {smooth_ms:g}")
    edges = []
    for times, progress in _edges(data, duration_ms, split_ms, smooth_ms):
        fits = np.full((3, *progress.shape[:-1]), np.nan)
        for place in np.ndindex(progress.shape[:-1]):
            fits[(slice(None), *place)] = _fit_logistic(times, progress[place])
        t50, slope, r2 = fits
        t10 = t50 - np.log(9) / slope
        edges.append(
            {"t10_ms": t10, "t50_ms": t50, "slope_per_ms": slope, "r2": r2, "converged": np.isfinite(r2)}
        )
    return _along_edge(data, edges)


def edge_crossings(
    data: xr.DataArray, duration_ms: float = 200.0, *, split_ms: float | None = None
) -> xr.Dataset:
    """When each edge first passes 10% and 50% of its way: `t10_ms` and `t50_ms`, with no smoothing or fit.

    This suits noise-free model output, whose edges need not be logistic. A falling edge is followed from
    its peak. A level that is never crossed gives NaN.

    >>> flash = xr.DataArray([0, 1, 1, 1, 1, 1, 0, 0, 0, 0], {"time": np.arange(0, 500, 50)})
    >>> edge_crossings(flash).t50_ms.values.tolist()
    [50.0, 100.0]
    """
    edges = []
    for falling, (times, progress) in enumerate(_edges(data, duration_ms, split_ms, 0.0)):
        begun = np.arange(times.size) >= (progress.argmin(axis=-1)[..., None] if falling else 0)
        crossings = {}
        for name, level in (("t10_ms", 0.1), ("t50_ms", 0.5)):
            first = (begun & (progress >= level)).argmax(axis=-1)
            crossings[name] = np.where(
                first > 0, _labels.zero_crossing(times, progress - level, first), np.nan
            )
        edges.append(crossings)
    return _along_edge(data, edges)


def _edges(
    data: xr.DataArray, duration_ms: float, split_ms: float | None, smooth_ms: float
) -> Iterator[tuple[Floats, Floats]]:
    """Each edge's times, and its progress from 0 to 1."""
    bounds = _labels.bin_edges(data)
    _labels.require_number("duration_ms", duration_ms, positive=True)
    split_ms = duration_ms + 10 if split_ms is None else split_ms
    _labels.require_number("split_ms", split_ms, positive=True)
    centres = (bounds[:-1] + bounds[1:]) / 2
    onset, split = np.searchsorted(centres, [0, split_ms])
    for name, bins in (("rising", slice(onset, split)), ("falling", slice(split, centres.size))):
        if centres[bins].size < _FEWEST_SAMPLES:
            raise InputError(
                f"time: the {name} edge needs {_FEWEST_SAMPLES} samples but has {centres[bins].size}; "
                f"the edges part at {split_ms:g} ms and the data cover {bounds[0]:g} to {bounds[-1]:g} ms"
            )
        values = _labels.traces(data, bins)
        if smooth_ms > 0:
            values = _moving_average(bounds[bins.start : bins.stop + 1], values, smooth_ms)
        peak = values.max(axis=-1, keepdims=True)
        level = values / np.where(peak > 0, peak, np.nan)
        yield (centres[bins], level) if name == "rising" else (centres[bins] - duration_ms, 1 - level)


def _moving_average(bounds: Floats, values: Floats, width_ms: float) -> Floats:
    """The mean over a window about each bin's centre, narrowed where needed to stay centred."""
    centres = (bounds[:-1] + bounds[1:]) / 2
    reach = np.minimum(width_ms / 2, np.minimum(centres - bounds[0], bounds[-1] - centres))
    area = np.cumsum(values * np.diff(bounds), axis=-1)

    def area_until(time: Floats) -> Floats:
        inside = np.clip(np.searchsorted(bounds, time) - 1, 0, centres.size - 1)
        return area[..., inside] - values[..., inside] * (bounds[inside + 1] - time)

    return (area_until(centres + reach) - area_until(centres - reach)) / (2 * reach)


def _fit_logistic(times: Floats, progress: Floats) -> tuple[float, float, float]:
    failed = (np.nan, np.nan, np.nan)
    if not np.isfinite(progress).all() or np.ptp(progress) < 1e-9:
        return failed
    # The start comes from areas, which noise hardly moves: a logistic's f (1 - f) integrates to 1 / slope.
    clipped = progress.clip(0, 1)
    width = max(np.trapezoid(clipped * (1 - clipped), times), np.diff(times).min() / 4)
    start = [times[-1] - np.trapezoid(clipped, times), 1 / width]

    def residual(guess: Floats) -> Floats:
        return expit(guess[1] * (times - guess[0])) - progress

    def jacobian(guess: Floats) -> Floats:
        curve = expit(guess[1] * (times - guess[0]))
        return curve * (1 - curve) * np.array([np.full(times.size, -guess[1]), times - guess[0]])

    (t50, slope), _, info, _, status = leastsq(
        residual, start, Dfun=jacobian, col_deriv=True, full_output=True
    )
    if status not in (1, 2, 3, 4) or not (slope > 0 and min(times[0], 0) <= t50 <= times[-1]):
        return failed
    return t50, slope, 1 - (info["fvec"] ** 2).mean() / progress.var()


def _along_edge(data: xr.DataArray, edges: list[dict[str, NDArray]]) -> xr.Dataset:
    rest = _labels.without(data, ("time",), edges[0]["t50_ms"])
    variables = {name: (("edge", *rest.dims), np.stack([edge[name] for edge in edges])) for name in edges[0]}
    return xr.Dataset(variables, rest.coords).assign_coords(edge=["rising", "falling"])
