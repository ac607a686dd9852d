"""Trial-to-trial variability of spike counts.

Sum the counts over the window of interest first. Every other dimension is kept, and a trial that is NaN
is left out.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from popsim._core.limits import check_memory
from popsim.analysis import _kinds, _labels
from popsim.errors import InputError

__all__ = ["correlation_by_distance", "fano_factor", "noise_correlation"]


def fano_factor(counts: xr.DataArray) -> xr.DataArray:
    """The unbiased variance across trials over the mean: 1 for Poisson counts, and NaN for a silent unit.

    It grows with the scale of its input, so anything but whole numbers of spikes is refused.

    >>> float(fano_factor(xr.DataArray([2, 4, 6], dims="trial")))
    1.0
    """
    _require_trials(counts)
    _kinds.require_counts(counts)
    counts = counts.astype(np.float64)
    mean, n_trials = counts.mean("trial"), counts.count("trial")
    variance = _labels.ratio(((counts - mean) ** 2).sum("trial"), n_trials - 1)
    return _labels.described(_labels.ratio(variance, mean), "fano_factor", "Fano factor")


def noise_correlation(counts: xr.DataArray, dim: str = "unit") -> xr.DataArray:
    """Pearson's correlation across trials for each pair, along `dim` and `other_<dim>`.

    Conditions are kept apart, so the stimulus adds nothing to it. A pair uses the trials that both have,
    and is NaN if either never varies in them.

    >>> counts = xr.DataArray([[1, 2, 3], [3, 1, 2]], dims=("unit", "trial"))
    >>> round(float(noise_correlation(counts)[0, 1]), 6)
    -0.5
    """
    _require_trials(counts, dim)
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
    _labels.require(correlation, "unit", "other_unit")
    if not np.array_equal(correlation["unit"], correlation["other_unit"]):
        raise InputError("data: must have the same units along 'unit' and 'other_unit'")
    edges = np.asarray(edges_mm, np.float64)
    if edges.ndim != 1 or len(edges) < 2 or not (np.diff(edges) > 0).all():
        raise InputError(f"edges_mm: must be at least two rising distances, not {edges_mm!r}")
    x_mm, y_mm = _labels.labels(correlation, "x_mm"), _labels.labels(correlation, "y_mm")
    if correlation["x_mm"].dims != ("unit",) or correlation["y_mm"].dims != ("unit",):
        raise InputError("data: x_mm and y_mm must be coordinates on 'unit' alone; select one run")
    first, second = np.triu_indices(correlation.sizes["unit"], 1)
    which = np.digitize(np.hypot(x_mm[first] - x_mm[second], y_mm[first] - y_mm[second]), edges)
    correlation = correlation.transpose(..., "unit", "other_unit")
    values = correlation.values[..., first, second]
    rest = _labels.without(correlation, ("unit", "other_unit"), correlation.values[..., 0, 0])
    with np.errstate(invalid="ignore"):
        bins = (values[..., which == number] for number in range(1, len(edges)))
        means = np.stack([np.nansum(each, axis=-1) / np.isfinite(each).sum(axis=-1) for each in bins], -1)
    middles = "distance_mm", (edges[1:] + edges[:-1]) / 2, {"units": "mm"}
    result = xr.DataArray(means, rest.coords, (*rest.dims, "distance_mm")).assign_coords(distance_mm=middles)
    return _labels.described(result, "noise_correlation", "noise correlation")


def _require_trials(counts: xr.DataArray, *dims: str) -> None:
    _labels.require(counts, "trial", *dims)
    if counts.sizes["trial"] < 2:
        raise InputError("data: needs at least two trials, to tell how much they vary")
