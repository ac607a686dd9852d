"""The rising and falling edges of the response to a flash, timed as in Sit et al. (2009, Fig. 2).

Both functions take baseline-subtracted time courses, such as `imaging.distance_bins`, and return values
along `edge` (rising, falling). The rising edge is the first `split_ms` after onset, and is timed from
onset. The falling edge is the rest, and is timed from the stimulus's offset at `duration_ms`. Each edge is
divided by its own peak. `t10_ms` is when it has gone 10% of its way, and a sample stands at its bin's
centre. `split_ms` is 10 ms after the offset unless given, which is the paper's 210 ms.

An edge that does not stand above the noise is NaN. `standard_error` is that of each sample; without it the
noise is judged from the data.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.optimize import leastsq
from scipy.special import expit

from popsim._core.arguments import require_number
from popsim.analysis import _kinds, _labels
from popsim.analysis._entry import analysis_of
from popsim.analysis._noise import StandardError, crossed_by_noise, noise_ceiling
from popsim.analysis._reasons import HIDDEN_BY_NOISE, IN_NOISE, Reasons, gather, withhold
from popsim.errors import InputError
from popsim.recordings.bins import bin_edges
from popsim.recordings.labels import Floats, without

__all__ = ["edge_crossings", "logistic_edges"]

_FEWEST_SAMPLES = 4


class _Edge(NamedTuple):
    times: Floats
    progress: Floats  # from 0 to 1
    ceiling: Floats  # of the noise, on the same scale
    faults: Reasons


@analysis_of("time courses", evoked=True)
def logistic_edges(
    data: xr.DataArray,
    duration_ms: float = 200.0,
    *,
    split_ms: float | None = None,
    smooth_ms: float = 50.0,
    standard_error: StandardError = None,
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
    require_number("smooth_ms", smooth_ms)
    if smooth_ms < 0:
        raise InputError(f"smooth_ms: must be 0 or more, not {smooth_ms:g}")
    edges, faults = [], []
    for times, progress, _, fault in _edges(data, duration_ms, split_ms, smooth_ms, standard_error):
        faults.append(fault)
        fits = np.full((3, *progress.shape[:-1]), np.nan)
        for place in np.ndindex(progress.shape[:-1]):
            fits[(slice(None), *place)] = _fit_logistic(times, progress[place])
        t50, slope, r2 = fits
        t10 = t50 - np.log(9) / slope
        edges.append(
            {"t10_ms": t10, "t50_ms": t50, "slope_per_ms": slope, "r2": r2, "converged": np.isfinite(r2)}
        )
    timed = _along_edge(data, edges)
    return withhold(timed, _stacked(faults), "no logistic edge fits, or it passes half-way outside the data")


@analysis_of("time courses", evoked=True)
def edge_crossings(
    data: xr.DataArray,
    duration_ms: float = 200.0,
    *,
    split_ms: float | None = None,
    standard_error: StandardError = None,
) -> xr.Dataset:
    """When each edge first passes 10% and 50% of its way: `t10_ms` and `t50_ms`, with no smoothing or fit.

    This suits noise-free model output, whose edges need not be logistic. A falling edge is followed from
    its peak. A level that is never crossed, or that noise could have crossed, gives NaN.

    >>> flash = xr.DataArray([0, 1, 1, 1, 1, 1, 0, 0, 0, 0], {"time": np.arange(0, 500, 50)})
    >>> edge_crossings(flash).t50_ms.values.tolist()
    [50.0, 100.0]
    """
    edges = list(_edges(data, duration_ms, split_ms, 0.0, standard_error))
    crossings = {}
    for name, level in (("t10_ms", 0.1), ("t50_ms", 0.5)):
        found, faults = [], []
        for falling, (times, progress, ceiling, fault) in enumerate(edges):
            begun = np.arange(times.size) >= (progress.argmin(axis=-1)[..., None] if falling else 0)
            first = (begun & (progress >= level)).argmax(axis=-1)
            time_ms = np.where(first > 0, _labels.zero_crossing(times, progress - level, first), np.nan)
            hidden = (first > 0) & crossed_by_noise(progress, level, first, ceiling, falling=bool(falling))
            found.append({name: time_ms})
            faults.append({**fault, HIDDEN_BY_NOISE: hidden})
        crossing = _along_edge(data, found)[name]
        crossings[name] = withhold(crossing, _stacked(faults), "the edge does not cross this level")
    return gather(crossings)


def _edges(
    data: xr.DataArray,
    duration_ms: float,
    split_ms: float | None,
    smooth_ms: float,
    standard_error: StandardError,
) -> Iterator[_Edge]:
    bounds = bin_edges(data)
    require_number("duration_ms", duration_ms, positive=True)
    split_ms = duration_ms + 10 if split_ms is None else split_ms
    require_number("split_ms", split_ms, positive=True)
    centres = (bounds[:-1] + bounds[1:]) / 2
    onset, split = np.searchsorted(centres, [0, split_ms])
    traces = _labels.traces(data, slice(None))
    rest, pooled = without(data, ("time",), traces[..., 0]), smooth_ms / np.diff(bounds).mean()
    ceiling = noise_ceiling(traces, rest, standard_error, n_baseline=onset, evoked=True, pooled=pooled)
    raised = _kinds.unsubtracted(traces[..., :onset], traces.max(axis=-1), ceiling)
    for name, bins in (("rising", slice(onset, split)), ("falling", slice(split, centres.size))):
        if centres[bins].size < _FEWEST_SAMPLES:
            raise InputError(
                f"time: the {name} edge needs {_FEWEST_SAMPLES} samples but has {centres[bins].size}; "
                f"the edges part at {split_ms:g} ms and the data cover {bounds[0]:g} to {bounds[-1]:g} ms"
            )
        values = traces[..., bins]
        if smooth_ms > 0:
            values = _moving_average(bounds[bins.start : bins.stop + 1], values, smooth_ms)
        peak = values.max(axis=-1, keepdims=True)
        # Towards an edge's ends the moving average narrows, and lets more noise through.
        margin = min(int(pooled / 2), values.shape[-1] // 4)
        middle = values[..., margin : values.shape[-1] - margin]
        height = middle.max(axis=-1) - middle.min(axis=-1).clip(min=0)
        faults = {**_kinds.unfit_traces(data, traces, bins), **raised, IN_NOISE: height.clip(min=0) < ceiling}
        peak = np.where(peak > 0, peak, np.nan)
        if name == "rising":
            yield _Edge(centres[bins], values / peak, ceiling / peak[..., 0], faults)
        else:
            yield _Edge(centres[bins] - duration_ms, 1 - values / peak, ceiling / peak[..., 0], faults)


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

    with np.errstate(over="ignore", invalid="ignore"):  # in the covariance of a step, which is not used
        (t50, slope), _, info, _, status = leastsq(
            residual, start, Dfun=jacobian, col_deriv=True, full_output=True
        )
    if status not in (1, 2, 3, 4) or not (slope > 0 and min(times[0], 0) <= t50 <= times[-1]):
        return failed
    return t50, slope, 1 - (info["fvec"] ** 2).mean() / progress.var()


def _stacked(faults: Sequence[Reasons]) -> Reasons:
    return {reason: np.stack([np.asarray(edge[reason]) for edge in faults]) for reason in faults[0]}


def _along_edge(data: xr.DataArray, edges: list[dict[str, NDArray]]) -> xr.Dataset:
    rest = without(data, ("time",), next(iter(edges[0].values())))
    variables = {name: (("edge", *rest.dims), np.stack([edge[name] for edge in edges])) for name in edges[0]}
    return xr.Dataset(variables, rest.coords).assign_coords(edge=["rising", "falling"])
