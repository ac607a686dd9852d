"""Tuning for the disparity of random dots, read straight off the curve with no model.

Each function takes baseline-subtracted responses along `dim`, and keeps the other dimensions. A curve that
holds a NaN, or never rises above 0 by more than noise could, gives NaN. `standard_error` is that of each
response. Give it if you can: without it the noise is judged from the curve, whose side lobes look like noise.
"""

import numpy as np
import xarray as xr

from popsim._core.arguments import require_aligned, require_labelled
from popsim.analysis import _labels
from popsim.analysis._curves import AT_END, along, read_tuning
from popsim.analysis._entry import analysis_of
from popsim.analysis._noise import StandardError
from popsim.analysis._reasons import withhold
from popsim.errors import InputError

__all__ = ["anticorrelation", "best_disparity", "disparity_depth"]

FEWEST_DISPARITIES = 4


@analysis_of("responses", evoked=True)
def best_disparity(
    data: xr.DataArray, dim: str = "disparity_deg", *, standard_error: StandardError = None
) -> xr.DataArray:
    """The peak of a parabola through the largest response and its two neighbours.

    It is NaN if the curve could be flat, or is highest at an end of the range.

    >>> curve = xr.DataArray([10.0, 30.0, 30.0, 10.0], {"disparity_deg": [-0.5, 0, 0.5, 1]})
    >>> float(best_disparity(curve))
    0.25
    """
    tuning = read_tuning(data, dim, standard_error, FEWEST_DISPARITIES)
    best = tuning.rest.copy(data=_labels.peak(tuning.levels, tuning.curves, interpolate=True)[1])
    return withhold(
        _labels.described(best, "best_disparity_deg", "best disparity", "deg"), tuning.without_peak()
    )


@analysis_of("responses", evoked=True)
def disparity_depth(
    data: xr.DataArray, dim: str = "disparity_deg", *, standard_error: StandardError = None
) -> xr.DataArray:
    """(largest - least) / (largest + least): 0 for a flat curve, and 1 if some disparity evokes nothing.

    Negative responses count as 0. Noise biases it upward.

    >>> curve = xr.DataArray([10.0, 30.0, 30.0, 10.0], {"disparity_deg": [-0.5, 0, 0.5, 1]})
    >>> round(float(disparity_depth(curve)), 6)
    0.5
    """
    rest, _, curves, faults, _ = read_tuning(data, dim, standard_error, FEWEST_DISPARITIES)
    least = np.maximum(curves.min(axis=-1), 0)
    depth = rest.copy(data=(1 - least) / (1 + least))
    return withhold(_labels.described(depth, "disparity_depth", "depth of disparity tuning"), faults)


def anticorrelation(
    correlated: xr.DataArray,
    anticorrelated: xr.DataArray,
    dim: str = "disparity_deg",
    *,
    standard_error: StandardError = None,
) -> xr.Dataset:
    """How the tuning to anticorrelated dots compares with that to correlated dots at the same disparities.

    `anticorrelated_slope` is that of the least-squares line through one response against the other, and
    `amplitude_ratio` is the ratio of their standard deviations over disparity. An exactly inverted curve
    gives -1 and 1. Both are NaN if the correlated curve, whose error is `standard_error`, could be flat.
    Noise biases the slope towards 0 and the ratio towards 1.

    >>> curve = xr.DataArray([10.0, 30.0, 30.0, 10.0], {"disparity_deg": [-0.5, 0, 0.5, 1]})
    >>> found = anticorrelation(curve, 30 - curve / 2)
    >>> float(found.anticorrelated_slope), float(found.amplitude_ratio)
    (-0.5, 0.5)
    """
    curves = {"correlated": correlated, "anticorrelated": anticorrelated}
    for name, each in curves.items():
        require_labelled(name, each, real=True)
    tuning = read_tuning(correlated, dim, standard_error, FEWEST_DISPARITIES)
    if set(anticorrelated.dims) != set(correlated.dims):
        raise InputError(
            f"anticorrelated: must have the dimensions {correlated.dims}, not {anticorrelated.dims}"
        )
    curves = {name: along(each, dim, FEWEST_DISPARITIES) for name, each in curves.items()}
    require_aligned(curves)
    first, second = (each.transpose(*tuning.rest.dims, dim).values.astype(float) for each in curves.values())
    first, second = (each - each.mean(axis=-1, keepdims=True) for each in (first, second))
    with np.errstate(divide="ignore", invalid="ignore"):
        slope, power = ((second * each).sum(axis=-1) / (first**2).sum(axis=-1) for each in (first, second))
    about = {
        "anticorrelated_slope": (slope, "slope of anticorrelated on correlated responses"),
        "amplitude_ratio": (np.sqrt(power), "amplitude of anticorrelated / correlated tuning"),
    }
    found = {
        name: _labels.described(tuning.rest.copy(data=v), name, text) for name, (v, text) in about.items()
    }
    reasons = {reason: mask for reason, mask in tuning.without_peak().items() if reason != AT_END}
    return withhold(xr.Dataset(found), reasons)
