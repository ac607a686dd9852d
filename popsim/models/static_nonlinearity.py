"""A linear filter followed by a fixed saturation: the first rival of Sit et al. (2009, supplement 1).

The paper rejects it, because its profile widens and its fall starts later as contrast rises, and the dye
signal does neither. Arguments and parameters broadcast; a plain list becomes a dimension.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import expit

from popsim._core.arguments import aligned
from popsim.errors import InputError
from popsim.models._field_inputs import Value, Values, check_fields, labelled

__all__ = ["Parameters", "falling_edge", "falling_latency", "profile"]


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """The measured width (Fig. 1) and falling edge (Fig. 4), and a Naka-Rushton function.

    The paper does not print the `c50` and `n` of its Fig. 1F. These come from a fit to the centre of its
    gain-control model at 3, 6, 12, 25, 50 and 100% contrast, which follows those data with R2 = 0.98.
    """

    c50: Value = 0.063
    n: Value = 2.6
    sigma_mm: Value = 2.1
    fall_t10_ms: Value = 65.0
    fall_slope_per_ms: Value = 0.026

    def __post_init__(self) -> None:
        check_fields(self, "above 0", "c50", "n", "sigma_mm", "fall_slope_per_ms")
        check_fields(self, "finite", "fall_t10_ms")


_PUBLISHED = Parameters()


def profile(contrast: Values, x_mm: Values, parameters: Parameters = _PUBLISHED) -> xr.DataArray:
    """The peak response over cortex: a Gaussian, scaled by contrast and then saturated.

    >>> float(profile(0.063, 0.0))
    0.5
    """
    contrast, x = _arguments(parameters, contrast, labelled("x_mm", x_mm, "finite", "x"))
    return _saturate(contrast * np.exp(-0.5 * (x / parameters.sigma_mm) ** 2), parameters)


def falling_edge(contrast: Values, time_ms: Values, parameters: Parameters = _PUBLISHED) -> xr.DataArray:
    """The centre's response at instants after stimulus offset: a logistic fall, scaled and then saturated.

    >>> falling_edge([0.06, 1.0], 200).values.round(3).tolist()
    [0.015, 0.959]
    """
    contrast, time = _arguments(parameters, contrast, labelled("time_ms", time_ms, "finite", "time"))
    linear = expit(np.log(9) - parameters.fall_slope_per_ms * (time - parameters.fall_t10_ms))
    return _saturate(contrast * linear, parameters)


def falling_latency(contrast: Values, parameters: Parameters = _PUBLISHED) -> xr.DataArray:
    """The exact time after offset, in ms, at which `falling_edge` has lost 10% of its plateau.

    >>> falling_latency([0.06, 1.0]).values.round().tolist()
    [50.0, 217.0]
    """
    (contrast,) = _arguments(parameters, contrast)
    p = parameters
    # plateau / linear signal - 1 at the moment when the saturated output is at 90%.
    shortfall = np.expm1(np.log1p((1 + (contrast.where(contrast > 0) / p.c50) ** p.n) / 9) / p.n)
    latency = p.fall_t10_ms + np.log(9 * shortfall) / p.fall_slope_per_ms
    return xr.DataArray(latency, name="falling_latency", attrs={"units": "ms"})


def _arguments(parameters: Parameters, contrast: Values, *others: xr.DataArray) -> tuple[xr.DataArray, ...]:
    if not isinstance(parameters, Parameters):
        raise InputError("parameters: must be static_nonlinearity.Parameters")
    given = (labelled("contrast", contrast, "from 0 to 1"), *others)
    return aligned(*given, *map(xr.DataArray, vars(parameters).values()))[: len(given)]


def _saturate(drive: xr.DataArray, parameters: Parameters) -> xr.DataArray:
    power = drive**parameters.n
    return (power / (power + parameters.c50**parameters.n)).rename("response").drop_attrs(deep=False)
