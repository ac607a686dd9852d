"""How the response to both eyes compares with the responses to each (Mitchell 2024).

Each function takes responses with `contrast_left` and `contrast_right` on `condition`, a
`windows.contrast_grid`, or the result of `dominance.sort_by_dominance`. Take the window mean first; if
`time` is still there, the index comes back as a time course. The thesis subtracts the baseline in its
second and third studies, so do that first too. A ratio is NaN where its denominator is not above 0,
or where no response stands above the noise. `standard_error` is that of each response.
"""

import numpy as np
import xarray as xr
from scipy.stats import rankdata

from popsim.analysis import _labels
from popsim.analysis._entry import analysis_of
from popsim.analysis._noise import StandardError, noise_ceiling
from popsim.analysis._reasons import MISSING, gather, withhold
from popsim.analysis._responsive import if_responsive
from popsim.analysis.dominance import sort_by_dominance
from popsim.analysis.windows import _matched_responses
from popsim.errors import InputError
from popsim.recordings.bins import bin_edges, overlap
from popsim.recordings.contrasts import SORTED_EYES, square_grid
from popsim.recordings.labels import LABEL_DECIMALS, Floats, without

__all__ = [
    "additivity",
    "binocular_modulation",
    "facilitation_duration",
    "normalization_strength",
    "response_asymmetry",
    "summation_asymmetry",
    "summation_correlations",
    "summation_index",
]


@analysis_of("responses", eyes=True)
def additivity(data: xr.DataArray, *, standard_error: StandardError = None) -> xr.DataArray:
    """both / (left + right) at each balanced `contrast` (1.3.1, over 0-250 ms). 0.5 is the eyes' average.

    >>> eyes = {"contrast_left": ("condition", [0.5, 0, 0.5]), "contrast_right": ("condition", [0, 0.5, 0.5])}
    >>> additivity(xr.DataArray([30.0, 20.0, 28.0], eyes, "condition")).item()
    0.56
    """
    first, second, both = _matched_responses(data, binocular=True)
    index = _labels.described(_labels.ratio(both, first + second), "additivity", "binocular / (left + right)")
    return if_responsive(index, data, standard_error)


@analysis_of("responses", eyes=True)
def binocular_modulation(
    data: xr.DataArray, *, pooled: bool = False, standard_error: StandardError = None
) -> xr.DataArray:
    """(both - dominant) / (both + dominant) at each balanced `contrast` (1.3.2, Fig. 20C; over 0-250 ms).

    Above 0 is facilitation. With `pooled` the responses are averaged over contrast first.

    >>> eyes = {"contrast_left": ("condition", [0.5, 0, 0.5]), "contrast_right": ("condition", [0, 0.5, 0.5])}
    >>> binocular_modulation(xr.DataArray([10.0, 18.0, 22.0], eyes, "condition")).item()
    0.1
    """
    dominant, _, both = _matched_responses(sort_by_dominance(data), binocular=True)
    change, total = both - dominant, both + dominant
    if pooled:
        change, total = change.mean("contrast"), total.mean("contrast")
    index = _labels.described(_labels.ratio(change, total), "binocular_modulation", "binocular modulation")
    return if_responsive(index, data, standard_error)


@analysis_of("time courses", eyes=True)
def facilitation_duration(
    data: xr.DataArray,
    start_ms: float = 0.0,
    end_ms: float = 250.0,
    *,
    interpolate: bool = True,
    standard_error: StandardError = None,
) -> xr.Dataset:
    """The time from the peak of (both - dominant) until it first reaches 0, at each `contrast` (1.5.8).

    Returns `duration_ms`, `peak_ms`, `magnitude` (the peak over the unit's largest binocular response,
    1.3.3) and `censored`. A unit that is never facilitated is NaN, as the thesis leaves it out. So is one
    whose facilitation could be noise, judged from `standard_error` (of each sample) or else from the data.
    The thesis is silent on facilitation that outlasts the window: here it ends at `end_ms` and is marked
    `censored`.

    A sample stands at its bin's centre. `interpolate` places the peak on a parabola and the crossing on a
    line between samples; without it both are whole samples, as in the thesis.

    >>> eyes = {"contrast_left": ("condition", [0.5, 0, 0.5]), "contrast_right": ("condition", [0, 0.5, 0.5])}
    >>> rate = [[9, 9, 9, 9, 9], [1, 1, 1, 1, 1], [11, 15, 11, 7, 7]]
    >>> rate = xr.DataArray(rate, {**eyes, "time": [0, 50, 100, 150, 200]}, ("condition", "time"))
    >>> facilitation_duration(rate).duration_ms.item()
    75.0
    """
    edges = bin_edges(data)
    bins, _ = overlap(edges, start_ms, end_ms)
    centres = ((edges[:-1] + edges[1:]) / 2)[bins]
    dominant, _, both = _matched_responses(sort_by_dominance(data.isel(time=bins)), binocular=True)
    binocular = _labels.traces(both, slice(None))
    delta = binocular - _labels.traces(dominant, slice(None))

    top, peak_ms = _labels.peak(centres, delta, interpolate)
    ended = (delta <= 0) & (np.arange(centres.size) > top[..., None])
    first = ended.argmax(axis=-1)
    offset_ms = _labels.zero_crossing(centres, delta, first) if interpolate else centres[first]
    censored = ~ended.any(axis=-1)
    peak_ms = np.clip(peak_ms, start_ms, end_ms)
    duration_ms = np.where(censored, end_ms, np.clip(offset_ms, peak_ms, end_ms)) - peak_ms
    height = _labels.take(delta, top)
    largest = np.fmax.reduce(binocular.max(axis=-1), axis=0)  # over contrast, the first axis
    magnitude = height / np.where(largest > 0, largest, np.nan)

    def labelled(values: Floats, units: str) -> xr.DataArray:
        return without(both, ("time",), values).assign_attrs(units=units)

    timing = _labels.as_dataset(
        {
            "duration_ms": labelled(duration_ms, "ms"),
            "peak_ms": labelled(peak_ms, "ms"),
            "magnitude": labelled(magnitude, "1"),
            "censored": without(both, ("time",), np.asarray(censored)),
        }
    )
    ceiling = noise_ceiling(delta, timing["peak_ms"], standard_error)
    if standard_error is not None:
        ceiling = np.sqrt(2) * ceiling  # two noisy responses make up the difference
    reasons = {
        MISSING: np.isnan(height),
        "both eyes never give more than the dominant one": height <= 0,
        "the facilitation is no larger than noise could make it; average more trials": height < ceiling,
    }
    return withhold(timing, reasons, "the response to both eyes never rises above 0")


@analysis_of("responses", eyes=True)
def summation_index(data: xr.DataArray, *, standard_error: StandardError = None) -> xr.DataArray:
    """R(left, right) / (R(left, 0) + R(0, right)) for every pairing of contrasts above 0 (2.3.2, 3.3.4).

    1 is linear summation. The coordinate `balanced` marks equal contrasts. Section 3.3.4 words the ratio
    upside down; this is the one whose values it reports.

    >>> eyes = {"contrast_left": ("condition", [0.5, 0, 0.5]), "contrast_right": ("condition", [0, 0.1, 0.1])}
    >>> summation = summation_index(xr.DataArray([30.0, 10.0, 32.0], eyes, "condition"))
    >>> float(summation.sel(contrast_left=0.5, contrast_right=0.1))
    0.8
    """
    grid, dims = square_grid(data)
    levels, values = grid[dims[0]].values, grid.values
    linear = values[1:, :1] + values[:1, 1:]
    if levels[0] != 0 or np.isnan(linear + values[1:, 1:]).all():
        raise InputError("data: needs a binocular condition and each of its two contrasts in that eye alone")
    index = grid[1:, 1:].copy(data=values[1:, 1:] / np.where(linear > 0, linear, np.nan))
    index = index.assign_coords(balanced=(dims, np.eye(levels.size - 1, dtype=bool)))
    index = _labels.described(index, "summation_index", "binocular / (left + right)")
    return if_responsive(index, data, standard_error)


@analysis_of("responses", eyes=True)
def response_asymmetry(data: xr.DataArray) -> xr.DataArray:
    """Mean of R(higher contrast in the dominant eye) - R(the two swapped), over binocular pairs (2.3.2).

    It has the responses' units. The thesis uses 50-200 ms and first divides each unit by its largest
    response (2.5.7); do the same before comparing units.

    >>> levels = [0, 0.1, 0.5]
    >>> grid = [[0, 1, 5], [2, 3, 6], [10, 11, 12]]
    >>> float(response_asymmetry(xr.DataArray(grid, {"contrast_left": levels, "contrast_right": levels})))
    5.0
    """
    change = _swap_change(_paired_grid(data))
    return _labels.described(change, "response_asymmetry", "response asymmetry", data.attrs.get("units"))


@analysis_of("responses", eyes=True)
def summation_asymmetry(data: xr.DataArray, *, standard_error: StandardError = None) -> xr.DataArray:
    """As `response_asymmetry`, but of the `summation_index` (2.3.2). Above 0 favours the dominant eye.

    >>> levels = [0, 0.1, 0.5]
    >>> grid = [[0, 1, 6], [2, 3, 6], [10, 11, 12]]
    >>> float(summation_asymmetry(xr.DataArray(grid, {"contrast_left": levels, "contrast_right": levels})))
    0.25
    """
    change = _swap_change(summation_index(_paired_grid(data), standard_error=0))
    index = _labels.described(change, "summation_asymmetry", "summation asymmetry")
    return if_responsive(index, data, standard_error)


@analysis_of("responses", eyes=True)
def summation_correlations(data: xr.DataArray, *, standard_error: StandardError = None) -> xr.Dataset:
    """Spearman's correlation of the `summation_index` with three orders of the binocular conditions (3.3.5).

    `rising_sum` orders them by left + right, `falling_difference` by -|left - right|, and `falling_ratio`
    by lower / higher contrast: the thesis says "difference" in its figures and both words in its text.
    Tied conditions share their mean rank. Fewer than three conditions, or no variation, give NaN.

    >>> levels = np.array([0, 0.1, 0.3, 0.9])
    >>> grid = np.sqrt(levels[:, None] ** 2 + levels**2)
    >>> grid = xr.DataArray(grid, {"contrast_left": levels, "contrast_right": levels})
    >>> bool(summation_correlations(grid).falling_difference < -0.9)
    True
    """
    index = summation_index(data, standard_error=0)
    dims = tuple(map(str, index.dims[:2]))
    first, second = np.meshgrid(index[dims[0]].values, index[dims[1]].values, indexing="ij")
    # Rounding keeps indices that are equal in exact arithmetic tied.
    values = np.moveaxis(index.values.reshape(first.size, *index.shape[2:]), 0, -1).round(12)
    missing = np.isnan(values)
    count = (~missing).sum(axis=-1, keepdims=True)

    def centred_ranks(scores: Floats) -> Floats:
        ranks = rankdata(np.where(missing, np.inf, scores), axis=-1)
        return np.where(missing, 0.0, ranks - (count + 1) / 2)

    orders = {
        "rising_sum": first + second,
        "falling_difference": -np.abs(first - second),
        "falling_ratio": np.minimum(first, second) / np.maximum(first, second),
    }
    ranks, result = centred_ranks(values), {}
    for name, order in orders.items():
        places = centred_ranks(order.ravel().round(LABEL_DECIMALS))
        spread = np.sqrt((ranks**2).sum(axis=-1) * (places**2).sum(axis=-1))
        spread = np.where((spread > 0) & (count[..., 0] >= 3), spread, np.nan)
        result[name] = without(index, dims, (ranks * places).sum(axis=-1) / spread)
    return gather({name: if_responsive(rho, data, standard_error) for name, rho in result.items()})


def normalization_strength(
    normalization_r2: xr.DataArray | float, summation_r2: xr.DataArray | float
) -> xr.DataArray:
    """(a - b) / (a + b) of the adjusted R2 of the binocular normalization and linear sum fits (3.3.6).

    >>> round(float(normalization_strength(0.84, 0.71)), 3)
    0.084
    """
    fits = []
    for name, r2 in (("normalization_r2", normalization_r2), ("summation_r2", summation_r2)):
        if not isinstance(r2, xr.DataArray | float | int | np.number):
            raise InputError(f"{name}: must be a number or a DataArray, not {type(r2).__name__}")
        fits.append(xr.DataArray(r2))
        if (fits[-1] > 1 + 1e-9).any():
            raise InputError(f"{name}: an R2 cannot exceed 1, but it reaches {float(fits[-1].max()):g}")
    return _labels.described(_labels.michelson(*fits), "normalization_strength", "normalization strength")


def _paired_grid(data: xr.DataArray) -> xr.DataArray:
    """The grid by dominant eye, checked to hold at least one swapped pair."""
    grid = sort_by_dominance(data)
    if _swap_change(grid).isnull().all():
        raise InputError("data: needs a pair of binocular conditions with unequal contrasts swapped")
    return grid


def _swap_change(grid: xr.DataArray) -> xr.DataArray:
    """The mean, over binocular pairs, of the value with more contrast in the dominant eye less its mirror."""
    shown = grid[SORTED_EYES[0]].values > 0
    values = grid.values[shown][:, shown]
    higher, lower = np.tril_indices(shown.sum(), -1)
    change = values[higher, lower] - values[lower, higher]
    with np.errstate(invalid="ignore"):
        mean = np.nansum(change, axis=0) / (~np.isnan(change)).sum(axis=0)
    return without(grid, SORTED_EYES, mean)
