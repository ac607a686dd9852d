"""Contrast response functions of one eye, and the two kinds of gain on them, from Mitchell (2024)."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from popsim.errors import InputError

__all__ = ["ContrastGain", "NakaRushton", "ResponseGain", "Supersaturating"]

Parameter: TypeAlias = float | np.ndarray | xr.DataArray


def _numbers(name: str, value: Any) -> Any:
    try:
        return (
            value.astype(float, keep_attrs=False)
            if isinstance(value, xr.DataArray)
            else np.asarray(value, float)
        )
    except (TypeError, ValueError):
        raise InputError(f"{name}: must be numbers, not {type(value).__name__}") from None


def check_contrast(name: str, value: ArrayLike) -> Any:
    """`value` as floats, with its labels if it has any."""
    contrast = _numbers(name, value)
    values = np.asarray(contrast)
    if (outside := values[(values < 0) | (values > 1)]).size:
        raise InputError(f"{name}: runs from 0 to 1, not {outside[0]:g}; divide a percentage by 100")
    return contrast


def check_parameter(model: object, name: str, *, above: float = -np.inf, least: float = -np.inf) -> None:
    """Refuse a field outside its range. NaN passes, since it marks a unit that could not be fitted."""
    given = getattr(model, name)
    values = np.asarray(_numbers(name, given))
    if given is None or isinstance(given, str) or np.isinf(values).any():
        raise InputError(f"{name}: must be a finite number")
    if (values <= above).any():
        raise InputError(f"{name}: must be above {above:g}, not {np.nanmin(values):g}")
    if (values < least).any():
        raise InputError(f"{name}: must be at least {least:g}, not {np.nanmin(values):g}")
    if isinstance(given, list | tuple):
        object.__setattr__(model, name, values)


@dataclass(frozen=True, kw_only=True)
class SaturatingCurve:
    """The parameters that all of Mitchell's models share.

    The defaults are the means of granular-layer multi-units (section 3.3.2), whose responses were
    baseline-subtracted and scaled to each unit's largest.
    """

    r_max: Parameter = 0.97
    c50: Parameter = 0.25
    n: Parameter = 1.6
    baseline: Parameter = 0.0

    def __post_init__(self) -> None:
        check_parameter(self, "r_max")
        check_parameter(self, "c50", above=0)
        check_parameter(self, "n", above=0)
        check_parameter(self, "baseline")

    def _saturate(self, contrast: Any) -> Any:
        drive = (contrast / self.c50) ** self.n
        return drive / (1 + drive)


@dataclass(frozen=True, kw_only=True)
class NakaRushton(SaturatingCurve):
    """`baseline + r_max c^n / (c^n + c50^n)`: Naka & Rushton (1966), as used by Mitchell (2024), 1.5.10.

    The defaults are Mitchell's granular-layer means (3.3.2). Any parameter may be a DataArray, so a
    population is a parameter with a `unit` dimension.

    >>> float(NakaRushton(r_max=40, c50=0.2, n=2, baseline=3)(0.2))
    23.0
    >>> population = NakaRushton(c50=xr.DataArray([0.1, 0.2, 0.4], dims="unit"))
    >>> population(xr.DataArray([0.0, 0.5], dims="condition")).shape
    (2, 3)
    """

    def __call__(self, contrast: ArrayLike) -> Any:
        """The response to a contrast from 0 to 1."""
        return self._saturate(check_contrast("contrast", contrast)) * self.r_max + self.baseline


@dataclass(frozen=True, kw_only=True)
class Supersaturating(SaturatingCurve):
    """`baseline + r_max c^n / (c^(s n) + c50^(s n))`: Peirce (2007), as used by Mitchell (2024), 3.3.3.

    `s = 1` is the Naka-Rushton equation. Above 1 the response peaks at `c50 (s - 1)^(-1 / (s n))` and then
    falls, and `r_max` and `c50` no longer mean the largest response and the contrast at half of it.

    >>> curve = Supersaturating(r_max=1, c50=0.5, n=1, s=2)
    >>> curve([0.25, 0.5, 1.0]).tolist()
    [0.8, 1.0, 0.8]
    """

    s: Parameter = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_parameter(self, "s", above=0)

    def __call__(self, contrast: ArrayLike) -> Any:
        """The response to a contrast from 0 to 1."""
        c, pool_exponent = check_contrast("contrast", contrast), self.s * self.n
        return c**self.n / (c**pool_exponent + self.c50**pool_exponent) * self.r_max + self.baseline


@dataclass(frozen=True, kw_only=True)
class _GainCurve(SaturatingCurve):
    gain: Parameter = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_parameter(self, "gain", least=0)


@dataclass(frozen=True, kw_only=True)
class ResponseGain(_GainCurve):
    """`baseline + gain r_max f(c)`, with `f` the Naka-Rushton curve: Mitchell (2024), 1.3.5.

    >>> float(ResponseGain(r_max=40, c50=0.2, baseline=3, gain=1.5)(0.2))
    33.0
    """

    def __call__(self, contrast: ArrayLike) -> Any:
        """The response to a contrast from 0 to 1."""
        return self._saturate(check_contrast("contrast", contrast)) * self.gain * self.r_max + self.baseline


@dataclass(frozen=True, kw_only=True)
class ContrastGain(_GainCurve):
    """`baseline + r_max f(gain c)`, with `f` the Naka-Rushton curve: Mitchell (2024), 1.3.5.

    >>> float(ContrastGain(r_max=40, c50=0.2, baseline=3, gain=2)(0.1))
    23.0
    """

    def __call__(self, contrast: ArrayLike) -> Any:
        """The response to a contrast from 0 to 1."""
        return self._saturate(check_contrast("contrast", contrast) * self.gain) * self.r_max + self.baseline
