"""Trial-to-trial variability of spike counts.

Sum the counts over the window of interest first. Every other dimension is kept, and a trial that is NaN
is left out. Trials are only compared within a condition. With `pooled`, the conditions then give one value
together; that is the default for a whole recording, and where the conditions are labels on the trials.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from popsim._core.limits import check_memory
from popsim.analysis import _kinds, _labels
from popsim.analysis._entry import analysis_of
from popsim.errors import InputError
from popsim.recordings.conditions import by_condition
from popsim.recordings.labels import numbers, require, without

__all__ = ["correlation_by_distance", "fano_factor", "noise_correlation"]


@analysis_of("counts", prefer=["spike_count"], trials=True, pooled=True)
def fano_factor(counts: xr.DataArray, *, pooled: bool | None = None) -> xr.DataArray:
    """The unbiased variance across trials over the mean: 1 for Poisson counts, and NaN for a silent unit.

    It grows with the scale of its input, so anything but whole numbers of spikes is refused. Pooled, it
    is the mean of the conditions' factors.

    >>> float(fano_factor(xr.DataArray([2, 4, 6], dims="trial")))
    1.0
    """
    counts, pooled = _by_condition(counts, pooled)
    _kinds.require_counts(counts)
    counts = counts.astype(np.float64)
    mean, n_trials = counts.mean("trial"), counts.count("trial")
    variance = _labels.ratio(((counts - mean) ** 2).sum("trial"), n_trials - 1)
    factor = _labels.ratio(variance, mean)
    return _labels.described(factor.mean("condition") if pooled else factor, "fano_factor", "Fano factor")


@analysis_of("counts", prefer=["spike_count"], trials=True, pooled=True)
def noise_correlation(counts: xr.DataArray, dim: str = "unit", *, pooled: bool | None = None) -> xr.DataArray:
    """Pearson's correlation across trials for each pair, along `dim` and `other_<dim>`.

    Conditions are kept apart, so the stimulus adds nothing to it. A pair uses the trials that both have,
    and is NaN if either never varies in them. Pooled, it correlates deviations from the conditions' means.

    >>> counts = xr.DataArray([[1, 2, 3], [3, 1, 2]], dims=("unit", "trial"))
    >>> round(float(noise_correlation(counts)[0, 1]), 6)
    -0.5
    """
    counts, pooled = _by_condition(counts, pooled, dim)
    if pooled:
        deviations = (counts - counts.mean("trial")).where(counts.count("trial") > 1)
        values = deviations.transpose(..., "condition", "trial").values
        rest = without(counts, ("condition", "trial"), values[..., 0, 0])
        counts = xr.DataArray(values.reshape(*rest.shape, -1), rest.coords, (*rest.dims, "trial"))
    n_pairs = counts.size // counts.sizes["trial"] * counts.sizes[dim]
    check_memory("data", "the correlations", 56 * n_pairs, "sum over time first, or select fewer units")
    counts = counts.transpose(..., dim, "trial").astype(np.float64)
    present = counts.notnull().values.astype(np.float64)
    deviation = (counts - counts.mean("trial")).fillna(0).values
    n_shared, sums, squares = (part @ present.mT for part in (present, deviation, deviation**2))
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = squares - sums**2 / n_shared
        spread[spread <= 1e-12 * squares] = np.nan
        values = (deviation @ deviation.mT - sums * sums.mT / n_shared) / np.sqrt(spread * spread.mT)
    rest = counts.isel(trial=0, drop=True)
    pairs = xr.DataArray(values, rest.coords, (*rest.dims, f"other_{dim}"))
    pairs = pairs.assign_coords({f"other_{dim}": counts[dim].values})
    return _labels.described(pairs, "noise_correlation", "noise correlation")


def correlation_by_distance(correlation: xr.DataArray, edges_mm: Sequence[float]) -> xr.DataArray:
    """The mean over pairs of different units, in bins of their distance along the sheet (`x_mm`, `y_mm`).

    `distance_mm` is the middle of a bin, and a bin without pairs is NaN.

    >>> positions = {"x_mm": ("unit", [0, 0.3]), "y_mm": ("unit", [0, 0.4])}
    >>> pairs = xr.DataArray([[1, 0.2], [0.2, 1]], positions, ("unit", "other_unit"))
    >>> correlation_by_distance(pairs, [0, 0.4, 0.8]).values.tolist()
    [nan, 0.2]
    """
    require(correlation, "unit", "other_unit")
    if not np.array_equal(correlation["unit"], correlation["other_unit"]):
        raise InputError("data: must have the same units along 'unit' and 'other_unit'")
    edges = np.asarray(edges_mm, np.float64)
    if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise InputError(f"edges_mm: must be at least two rising distances, not {edges_mm!r}")
    x_mm, y_mm = numbers(correlation, "x_mm"), numbers(correlation, "y_mm")
    if correlation["x_mm"].dims != ("unit",) or correlation["y_mm"].dims != ("unit",):
        raise InputError("data: x_mm and y_mm must be coordinates on 'unit' alone; select one run")
    first, second = np.triu_indices(correlation.sizes["unit"], 1)
    which = np.digitize(np.hypot(x_mm[first] - x_mm[second], y_mm[first] - y_mm[second]), edges)
    correlation = correlation.transpose(..., "unit", "other_unit")
    values = correlation.values[..., first, second]
    rest = without(correlation, ("unit", "other_unit"), correlation.values[..., 0, 0])
    with np.errstate(invalid="ignore"):
        bins = (values[..., which == number] for number in range(1, len(edges)))
        means = np.stack([np.nansum(each, axis=-1) / np.isfinite(each).sum(axis=-1) for each in bins], -1)
    middles = "distance_mm", (edges[1:] + edges[:-1]) / 2, {"units": "mm"}
    result = xr.DataArray(means, rest.coords, (*rest.dims, "distance_mm")).assign_coords(distance_mm=middles)
    return _labels.described(result, "noise_correlation", "noise correlation")


def _by_condition(counts: xr.DataArray, pooled: bool | None, *dims: str) -> tuple[xr.DataArray, bool]:
    require(counts, "trial", *dims)
    grouped = by_condition(counts)
    if grouped.sizes["trial"] < 2:
        raise InputError("data: needs at least two trials of a condition, to tell how much they vary")
    return grouped, "condition" in grouped.dims and (grouped is not counts if pooled is None else pooled)
