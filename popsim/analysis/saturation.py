"""Supersaturation: a response that falls again at the highest contrast (Mitchell 2024, 3.3.3).

Both functions take responses along a `contrast` dimension, such as `windows.contrast_responses`, or
conditions, of which they use the balanced binocular ones as the thesis does. Contrast 0 must be present.
"""

import numpy as np
import xarray as xr

from popsim.analysis import _labels
from popsim.analysis._entry import analysis_of
from popsim.analysis._noise import StandardError, noise_ceiling
from popsim.analysis._reasons import IN_NOISE, withhold
from popsim.analysis.windows import contrast_responses
from popsim.errors import InputError
from popsim.recordings.conditions import by_condition
from popsim.recordings.contrasts import with_fractions
from popsim.recordings.labels import Floats, numbers, require, without
from popsim.recordings.names import EYES
from popsim.recordings.signals import MEASURED

__all__ = ["split_half_supersaturation", "supersaturation"]


@analysis_of("responses")
def supersaturation(data: xr.DataArray, *, standard_error: StandardError = None) -> xr.DataArray:
    """(largest response - response at the highest contrast) / (largest response - blank response).

    It is 0 for a curve that never falls, and NaN for one that never exceeds the blank by more than noise
    could. `standard_error` is that of each response; without it the noise is judged from the curve. Noise
    biases the index upward, because the largest of several noisy means is too large: see
    `split_half_supersaturation`.

    >>> float(supersaturation(xr.DataArray([5.0, 45.0, 35.0], {"contrast": [0, 0.45, 0.9]})))
    0.25
    """
    curve = _curve(data)
    drop, height = _drop_and_height(choose=curve.values, read=curve.values)
    index = without(curve, ("contrast",), drop / np.where(height > 0, height, np.nan))
    index = _labels.described(index, "supersaturation", "supersaturation index")
    return _above_noise(index, curve.values, standard_error)


@analysis_of("responses", prefer=MEASURED, trials=True)
def split_half_supersaturation(data: xr.DataArray) -> xr.DataArray:
    """The same index, with the best contrast chosen on half of `trial` and the responses read on the rest.

    Odd and even trials take each role in turn, and the two numerators and denominators are summed. Noise
    then gives a flat plateau 0 on average, so a single unit can be negative. A real peak that noise hides
    is underestimated. NaN trials are skipped, and a response that is within the noise gives NaN.

    >>> trials = xr.DataArray([[0, 12, 10], [0, 8, 10]], {"contrast": [0, 0.45, 0.9]}, ("trial", "contrast"))
    >>> round(float(split_half_supersaturation(trials)), 3)
    -0.111
    """
    require(data)
    curve = _curve(by_condition(data))
    require(curve, "trial")
    if curve.sizes["trial"] < 2:
        raise InputError("trial: needs at least two trials to split")
    even, odd = (curve.isel(trial=slice(first, None, 2)).mean("trial") for first in (0, 1))
    drop, height = np.add(
        _drop_and_height(even.values, odd.values), _drop_and_height(odd.values, even.values)
    )
    index = without(even, ("contrast",), drop / np.where(height > 0, height, np.nan))
    index = _labels.described(index, "split_half_supersaturation", "split-half supersaturation index")
    count = curve.count("trial")
    error = _labels.ratio(((curve - curve.mean("trial")) ** 2).sum("trial"), count * (count - 1)) ** 0.5
    return _above_noise(index, curve.mean("trial").values, error)


def _above_noise(index: xr.DataArray, curves: Floats, standard_error: StandardError) -> xr.DataArray:
    height = np.fmax.reduce(curves, axis=-1) - curves[..., 0]
    in_noise = height < np.sqrt(2) * noise_ceiling(curves, index, standard_error)  # the blank is noisy too
    return withhold(index, {IN_NOISE: in_noise}, "the response never exceeds the blank, or the data hold NaN")


def _curve(data: xr.DataArray) -> xr.DataArray:
    """The responses with rising `contrast` as the last axis."""
    require(data)
    if "contrast" not in data.dims:
        data = contrast_responses(data).sel(eye="both", drop=True)
    data = with_fractions(data.drop_vars(EYES, errors="ignore"))
    levels = numbers(data, "contrast")
    if np.unique(levels).size < levels.size:
        raise InputError("contrast: a contrast appears twice along the dimension")
    curve = data.isel(contrast=np.argsort(levels)).dropna("contrast", how="all").transpose(..., "contrast")
    if curve.sizes["contrast"] < 3 or curve["contrast"].values[0] != 0:
        raise InputError("data: needs responses to a blank and to at least two contrasts above 0")
    return curve.astype(np.float64)


def _drop_and_height(choose: Floats, read: Floats) -> tuple[Floats, Floats]:
    best = np.where(np.isnan(choose) | np.isnan(read), -np.inf, choose).argmax(axis=-1)
    largest = _labels.take(read, best)
    return largest - read[..., -1], largest - read[..., 0]
