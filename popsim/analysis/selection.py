"""Choosing among least-squares fits: AICc, Akaike weights, nested F tests and adjusted R2.

Every function takes numbers, NumPy arrays or DataArrays and broadcasts them. `n_parameters` always counts the
model's fitted parameters alone. A fit that failed (NaN) or has too few points gives NaN and stops nothing.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import fdtrc

from popsim.errors import InputError

__all__ = ["FTest", "adjusted_r2", "aicc", "akaike_weights", "nested_f_test"]


class FTest(NamedTuple):
    """An F ratio, its degrees of freedom, and the chance of one as large if the reduced model is true."""

    f: Any
    p: Any
    df_numerator: Any
    df_denominator: Any


def aicc(sse: ArrayLike, n_points: ArrayLike, n_parameters: ArrayLike) -> Any:
    """Akaike's information criterion, corrected for small samples. Lower is better.

    `n ln(sse / n) + 2K + 2K(K + 1) / (n - K - 1)`, where `K = n_parameters + 1` counts the noise variance
    too, as in Georgeson & Sengpiel (2021), Table 3. NaN unless `n > K + 1`; `-inf` for a perfect fit.

    >>> round(float(aicc(0.0058, n_points=12, n_parameters=4)), 1)
    -71.6
    """
    error, n = _not_negative("sse", sse), _not_negative("n_points", n_points)
    k = _not_negative("n_parameters", n_parameters) + 1
    with np.errstate(divide="ignore", invalid="ignore"):
        return n * np.log(error / n) + 2 * k + 2 * k * (k + 1) / _positive_or_nan(n - k - 1)


def akaike_weights(scores: ArrayLike, dim: str = "model") -> Any:
    """The probability that each model is the best of those compared, from their AICc scores.

    Models lie along `dim` of a DataArray, or along the last axis of anything else. A model whose score is NaN
    gets NaN and the others share the whole weight; perfect fits (`-inf`) share it equally.

    >>> akaike_weights([10.0, 12.0]).round(3).tolist()
    [0.731, 0.269]
    """
    if isinstance(scores, xr.DataArray):
        if dim not in scores.dims:
            raise InputError(f"scores: no dimension '{dim}'; it has {', '.join(map(str, scores.dims))}")
        scores = scores.compute()
        weights = xr.apply_ufunc(akaike_weights, scores, input_core_dims=[[dim]], output_core_dims=[[dim]])
        return weights.transpose(*scores.dims).rename("akaike_weight")
    values = np.asarray(scores, dtype=float)
    if values.ndim == 0 or values.shape[-1] == 0:
        raise InputError("scores: give one score for each model")
    best = np.fmin.reduce(values, axis=-1, keepdims=True)
    with np.errstate(invalid="ignore"):
        likelihood = np.exp(-0.5 * np.where(values == best, 0.0, values - best))
        return likelihood / np.nansum(likelihood, axis=-1, keepdims=True)


def nested_f_test(
    sse_reduced: ArrayLike,
    sse_full: ArrayLike,
    n_points: ArrayLike,
    n_parameters_reduced: ArrayLike,
    n_parameters_full: ArrayLike,
) -> FTest:
    """Whether a model fits better than a special case of itself by more than its extra parameters explain.

    F is 0 where the full model fits worse, which only an imperfect search can cause.

    >>> test = nested_f_test(3.0, 1.0, n_points=12, n_parameters_reduced=2, n_parameters_full=3)
    >>> float(test.f), round(float(test.p), 4)
    (18.0, 0.0022)
    """
    reduced, full = _not_negative("sse_reduced", sse_reduced), _not_negative("sse_full", sse_full)
    parameters = _not_negative("n_parameters_full", n_parameters_full)
    extra = parameters - _not_negative("n_parameters_reduced", n_parameters_reduced)
    if np.any(extra <= 0):
        raise InputError("n_parameters_full: must be more than n_parameters_reduced")
    remaining = _positive_or_nan(_not_negative("n_points", n_points) - parameters)
    with np.errstate(divide="ignore", invalid="ignore"):
        f = np.maximum(reduced - full, 0.0) / extra / (full / remaining)
    return FTest(f, fdtrc(extra, remaining, f), extra, remaining)


def adjusted_r2(r2: ArrayLike, n_points: ArrayLike, n_parameters: ArrayLike) -> Any:
    """R2 less what the parameters would explain by chance: `1 - (1 - r2)(n - 1) / (n - n_parameters)`.

    An intercept or baseline, if fitted, counts as a parameter. NaN unless `n > n_parameters`.

    >>> round(float(adjusted_r2(0.9, n_points=11, n_parameters=3)), 3)
    0.875
    """
    explained, n = _numbers("r2", r2), _not_negative("n_points", n_points)
    if np.any(explained > 1):
        raise InputError("r2: must be at most 1")
    return 1 - (1 - explained) * (n - 1) / _positive_or_nan(n - _not_negative("n_parameters", n_parameters))


def _numbers(name: str, value: ArrayLike) -> Any:
    try:
        if isinstance(value, xr.DataArray):
            return value.astype(float, keep_attrs=False)
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name}: must be numbers") from None


def _not_negative(name: str, value: ArrayLike) -> Any:
    numbers = _numbers(name, value)
    if np.any(numbers < 0):
        raise InputError(f"{name}: must not be negative")
    return numbers


def _positive_or_nan(value: Any) -> Any:
    return (
        value.where(value > 0) if isinstance(value, xr.DataArray) else np.where(value > 0, value, np.nan)[()]
    )
