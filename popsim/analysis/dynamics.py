"""The onset transient and what follows it, and how they change with contrast (Mitchell 2024, 3.3.7).

The thesis gives no window for the transient. The default runs from onset to 200 ms, where its sustained
period ends, so that the late peak of a weak response is found too.
"""

from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr
from scipy.optimize import least_squares, minimize_scalar
from scipy.special import expit, exprel

from popsim._core.arguments import require_number
from popsim.analysis import _kinds, _labels
from popsim.analysis._entry import analysis_of
from popsim.analysis._noise import StandardError, noise_ceiling
from popsim.analysis._reasons import withhold
from popsim.errors import InputError
from popsim.recordings.bins import bin_edges, overlap
from popsim.recordings.contrasts import square_grid
from popsim.recordings.labels import LABEL_DECIMALS, Floats, without

__all__ = ["decay_constant", "growth_constant", "sustained_variability", "time_to_peak", "transient_size"]

# Beyond this either curve is a step between the thesis's two lowest contrasts, and the fit says no more.
_LARGEST_CONSTANT = 200.0
_FEWEST_TOTALS = 4


@analysis_of("time courses")
def time_to_peak(
    data: xr.DataArray,
    start_ms: float = 0.0,
    end_ms: float = 200.0,
    *,
    interpolate: bool = True,
    standard_error: StandardError = None,
) -> xr.DataArray:
    """The time of the largest response in a window, in ms.

    It is NaN for a trace with a NaN, and where the first or last sample of the window is the largest: such
    a trace has no peak there. It is NaN too where the peak stands no higher above what precedes or follows
    it than noise could. `standard_error` is that of each sample; without it the data tell the noise.

    A sample stands at its bin's centre. `interpolate` takes the vertex of the parabola through the largest
    sample and its neighbours, which is sound when the peak is smooth over three bins.

    >>> rate = xr.DataArray([0.0, 30.0, 30.0, 0.0], {"time": [0, 50, 100, 150]})
    >>> float(time_to_peak(rate)), float(time_to_peak(rate, interpolate=False))
    (100.0, 75.0)
    """
    edges = bin_edges(data)
    bins, _ = overlap(edges, start_ms, end_ms)
    centres, traces = (edges[:-1] + edges[1:]) / 2, _labels.traces(data, slice(None))
    values = traces[..., bins]
    index, time = _labels.peak(centres[bins], values, interpolate)
    time_ms = _labels.described(without(data, ("time",), time), "time_to_peak", "time to peak", "ms")
    top, place = values.max(axis=-1), np.arange(values.shape[-1]) - index[..., None]
    flanks = [
        (values * side).sum(axis=-1) / np.maximum(side.sum(axis=-1), 1) for side in (place < 0, place > 0)
    ]
    ceiling = noise_ceiling(traces, time_ms, standard_error, n_baseline=int(np.searchsorted(centres, 0)))
    reasons = {
        **_kinds.unfit_traces(data, traces, bins),
        "the window's first or last sample is its largest, so it holds no peak": top
        <= values[..., [0, -1]].max(axis=-1),
        "no peak stands above the noise; average more trials, or use wider bins": top - np.maximum(*flanks)
        < ceiling,
    }
    return withhold(time_ms, reasons)


@analysis_of("time courses")
def transient_size(data: xr.DataArray, start_ms: float = 0.0, end_ms: float = 200.0) -> xr.DataArray:
    """The largest sample in a window. Subtract the baseline first for the size above it. Noise adds to it.

    >>> float(transient_size(xr.DataArray([0.0, 30.0, 12.0, 10.0], {"time": [0, 50, 100, 150]})))
    30.0
    """
    bins, _ = overlap(bin_edges(data), start_ms, end_ms)
    size = without(data, ("time",), _labels.traces(data, bins).max(axis=-1))
    return _labels.described(size, "transient_size", "peak response", data.attrs.get("units"))


@analysis_of("time courses")
def sustained_variability(data: xr.DataArray, start_ms: float = 110.0, end_ms: float = 200.0) -> xr.DataArray:
    """The standard deviation over time in the sustained period, each bin weighted by its time inside it.

    >>> float(sustained_variability(xr.DataArray([8.0, 12.0], {"time": [110, 155]})))
    2.0
    """
    bins, weights = overlap(bin_edges(data), start_ms, end_ms)
    if weights.size < 2:
        raise InputError(f"window: {start_ms:g} to {end_ms:g} ms holds one sample, and a spread needs two")
    values = _labels.traces(data, bins)
    spread = without(data, ("time",), np.sqrt((values - (values @ weights)[..., None]) ** 2 @ weights))
    return _labels.described(spread, "sustained_variability", "SD over time", data.attrs.get("units"))


def decay_constant(measure: xr.DataArray, *, max_total_contrast: float = 1.0) -> xr.Dataset:
    """Fit `a + b exp(k c)` to a measure against total contrast c, as for time to peak and transient size.

    Returns `constant` (k, negative for a measure that levels off), `r2` and `at_bound` (|k| reached 200).
    The thesis's "total contrast energy (up to 100%)" is read as left + right, above 0 and up to
    `max_total_contrast`. A measure with fewer than four totals, or that changes with them no more than it
    scatters, gives NaN.

    >>> contrast = np.array([0.05, 0.1, 0.2, 0.35, 0.5])
    >>> latency = xr.DataArray(50 + 40 * np.exp(-5.8 * 2 * contrast), {"contrast": contrast})
    >>> round(float(decay_constant(latency).constant), 3)
    -5.8
    """
    return _against_total_contrast(measure, max_total_contrast, _fit_exponential)


def growth_constant(measure: xr.DataArray, *, max_total_contrast: float = 1.0) -> xr.Dataset:
    """Fit `a / (1 + exp(-k (c - c0)))` to a measure against total contrast c, as for sustained variability.

    Returns what `decay_constant` does. The thesis names a "logistic growth function" without printing it;
    this is the usual one, with `c0` kept within one span of the totals on either side.

    >>> contrast = np.array([0.05, 0.1, 0.2, 0.35, 0.5])
    >>> spread = xr.DataArray(3 / (1 + np.exp(-5.2 * (2 * contrast - 0.4))), {"contrast": contrast})
    >>> round(float(growth_constant(spread).constant), 3)
    5.2
    """
    return _against_total_contrast(measure, max_total_contrast, _fit_logistic)


def _against_total_contrast(
    measure: xr.DataArray, max_total: float, fit: Callable[[Floats, Floats], tuple[float, float]]
) -> xr.Dataset:
    require_number("max_total_contrast", max_total, positive=True)
    grid, dims = square_grid(measure)
    if "time" in grid.dims:
        raise InputError("measure: still has a 'time' dimension; pass a measure such as time_to_peak(data)")
    levels = grid[dims[0]].values
    total = np.add.outer(levels, levels).ravel().round(LABEL_DECIMALS)
    in_range = (total > 0) & (total <= max_total)
    if np.unique(total[in_range]).size < _FEWEST_TOTALS:
        raise InputError(f"measure: needs at least {_FEWEST_TOTALS} total contrasts up to {max_total:g}")
    constant, r2 = np.full(grid.shape[2:], np.nan), np.full(grid.shape[2:], np.nan)
    change = np.full(grid.shape[2:], np.nan)
    for place in np.ndindex(grid.shape[2:]):
        values = grid.values[(..., *place)].ravel().astype(np.float64)
        used = in_range & np.isfinite(values)
        if np.unique(total[used]).size >= _FEWEST_TOTALS and np.ptp(values[used]) > 0:
            scaled = values[used] / values[used].std()
            constant[place], squared_error = fit(total[used], scaled)
            r2[place] = 1 - squared_error / scaled.size
            change[place] = values[used].std() * np.sqrt(max(scaled.size - squared_error, 0))
    result = {"constant": constant, "r2": r2, "at_bound": np.abs(constant) > 0.999 * _LARGEST_CONSTANT}
    fits = _labels.as_dataset({name: without(grid, dims, values) for name, values in result.items()})
    ceiling = np.minimum(*(noise_ceiling(path, fits["r2"], None) for path in _smooth_paths(grid, total)))
    reasons = {"the measure changes with contrast no more than it scatters": change < ceiling}
    return withhold(fits, reasons, "the measure is flat, or known at fewer than four total contrasts")


def _smooth_paths(grid: xr.DataArray, total: Floats) -> Iterator[Floats]:
    """The values in two orders, in either of which a noise-free measure may be smooth and noise is not.

    One is by total contrast. The other winds up one row of the grid and down the next.
    """
    values = grid.values.reshape(total.size, *grid.shape[2:]).astype(np.float64)
    shown = np.isfinite(values).reshape(total.size, -1).sum(axis=1) > 0
    winding = np.arange(total.size).reshape(grid.shape[:2])
    winding[1::2] = winding[1::2, ::-1]
    for order in np.argsort(total, kind="stable"), winding.ravel():
        yield np.moveaxis(values[order[shown[order]]], 0, -1)


def _unexplained(basis: Floats, values: Floats) -> Floats:
    """What is left of `values` after the best multiple of each basis vector (the last axis)."""
    size = np.maximum((basis**2).sum(axis=-1, keepdims=True), 1e-300)
    return values - basis * (basis * values).sum(axis=-1, keepdims=True) / size


def _fit_exponential(total: Floats, values: Floats) -> tuple[float, float]:
    span = total - total.min()

    def squared_error(constant: Floats) -> Floats:
        # (exp(k c) - 1) / k spans the same curves, and passes through the straight line at k = 0.
        basis = span * exprel(np.multiply.outer(constant, span).clip(max=300))
        basis = basis - basis.mean(axis=-1, keepdims=True)
        return (_unexplained(basis, values - values.mean()) ** 2).sum(axis=-1)

    trials = np.sinh(np.linspace(-1, 1, 81) * np.arcsinh(_LARGEST_CONSTANT))
    best = int(squared_error(trials).argmin())
    bounds = trials[max(best - 1, 0)], trials[min(best + 1, trials.size - 1)]
    fit = minimize_scalar(squared_error, bounds=bounds, options={"xatol": 1e-8})
    return float(fit.x), float(fit.fun)


def _fit_logistic(total: Floats, values: Floats) -> tuple[float, float]:
    def residual(shape: Floats) -> Floats:
        return _unexplained(expit(shape[..., :1] * (total - shape[..., 1:])), values)

    low, high = total.min() - np.ptp(total), total.max() + np.ptp(total)
    constants = np.sinh(np.linspace(-0.99, 0.99, 40) * np.arcsinh(_LARGEST_CONSTANT))
    trials = np.stack(np.meshgrid(constants, np.linspace(low, high, 92)[1:-1]), axis=-1).reshape(-1, 2)
    start = trials[(residual(trials) ** 2).sum(axis=-1).argmin()]
    bounds = ([-_LARGEST_CONSTANT, low], [_LARGEST_CONSTANT, high])
    fit = least_squares(residual, start, bounds=bounds, x_scale=[10.0, 0.1])
    return float(fit.x[0]), 2 * float(fit.cost)
