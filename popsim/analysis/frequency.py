"""Tuning for spatial or temporal frequency, read straight off the curve on an axis of octaves.

Each function takes baseline-subtracted responses along `dim`, and keeps the other dimensions. Frequencies
are in cycles/deg, or in Hz if `dim` ends in `_hz`. A curve gives NaN if it holds one, could be noise, or is
highest at an end of the range. `standard_error` is that of each response. Give it for a recording: without
it the noise is judged from the curve, which is short.
"""

import numpy as np
import xarray as xr

from popsim.analysis import _labels
from popsim.analysis._curves import Tuning, read_tuning
from popsim.analysis._entry import analysis_of
from popsim.analysis._noise import StandardError
from popsim.analysis._reasons import withhold
from popsim.errors import InputError

__all__ = ["frequency_bandwidth", "peak_frequency"]

FEWEST_FREQUENCIES = 4


@analysis_of("responses", evoked=True)
def peak_frequency(
    data: xr.DataArray, dim: str = "spatial_frequency_cpd", *, standard_error: StandardError = None
) -> xr.DataArray:
    """The peak of a parabola through the largest response and its two neighbours.

    >>> curve = xr.DataArray([0.0, 30.0, 30.0, 0.0], {"spatial_frequency_cpd": [0.25, 1, 4, 16]})
    >>> float(peak_frequency(curve))
    2.0
    """
    tuning = _in_octaves(data, dim, standard_error)
    peak = tuning.rest.copy(data=2 ** _labels.peak(tuning.levels, tuning.curves, interpolate=True)[1])
    if dim.endswith("_hz"):
        result = _labels.described(peak, "peak_frequency_hz", "peak temporal frequency", "Hz")
    else:
        result = _labels.described(peak, "peak_frequency_cpd", "peak spatial frequency", "cycles/deg")
    return withhold(result, tuning.without_peak())


@analysis_of("responses", evoked=True)
def frequency_bandwidth(
    data: xr.DataArray, dim: str = "spatial_frequency_cpd", *, standard_error: StandardError = None
) -> xr.DataArray:
    """Full width at half height in octaves, with straight lines between the frequencies shown.

    It is NaN unless the curve falls to half on both sides of its peak.

    >>> curve = xr.DataArray([0.0, 30.0, 30.0, 0.0], {"spatial_frequency_cpd": [0.25, 1, 4, 16]})
    >>> float(frequency_bandwidth(curve))
    4.0
    """
    tuning = _in_octaves(data, dim, standard_error)
    flanks = []
    for way in (1, -1):
        octaves, level = tuning.levels[::way], tuning.curves[..., ::way] - 0.5
        peak = np.nan_to_num(tuning.curves).argmax(axis=-1)[..., None]
        crossed = (level <= 0) & (way * octaves > way * tuning.levels[peak])
        crossing = _labels.zero_crossing(octaves, level, crossed.argmax(axis=-1))
        flanks.append(np.where(crossed.any(axis=-1), crossing, np.nan))
    width = tuning.rest.copy(data=flanks[0] - flanks[1])
    result = _labels.described(width, "bandwidth_octaves", "full width at half height", "octaves")
    return withhold(
        result, tuning.without_peak(), "a flank does not fall to half in the range that was shown"
    )


def _in_octaves(data: xr.DataArray, dim: str, standard_error: StandardError) -> Tuning:
    tuning = read_tuning(data, dim, standard_error, FEWEST_FREQUENCIES)
    if tuning.levels[0] <= 0:
        raise InputError(f"{dim}: must be above 0, but holds {tuning.levels[0]:g}; leave that condition out")
    return tuning._replace(levels=np.log2(tuning.levels))
