"""Four rules for combining the two eyes' contrasts, from Mitchell (2024), sections 2.3.5 and 3.5.9.

`D` and `N` are the contrasts in the dominant and the non-dominant eye, and `f(c) = c^n / (c^n + c50^n)`. Each
rule is scaled by `r_max` over `baseline`. The thesis prints `c50` without the exponent in these equations;
here it keeps it, so that `c50` is a contrast.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from popsim.errors import InputError
from popsim.models.contrast_response import Parameter, SaturatingCurve, check_contrast, check_parameter

__all__ = ["BinocularAverage", "BinocularNormalization", "BinocularQuadratic", "BinocularSum"]


@dataclass(frozen=True, kw_only=True)
class BinocularRule(SaturatingCurve, ABC):
    """`w` weighs the non-dominant eye; 1 is the rule without dominance. `dominant_eye` is left or right."""

    w: Parameter = 1.0
    dominant_eye: str | np.ndarray | xr.DataArray = "left"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_parameter(self, "w", least=0)
        if unknown := set(np.asarray(self.dominant_eye).ravel().tolist()) - {"left", "right"}:
            raise InputError(f"dominant_eye: must be 'left' or 'right', not {unknown.pop()!r}")
        if isinstance(self.dominant_eye, list | tuple):
            object.__setattr__(self, "dominant_eye", np.asarray(self.dominant_eye))

    def __call__(self, contrast_left: ArrayLike, contrast_right: ArrayLike) -> Any:
        """The response to a contrast from 0 to 1 in each eye."""
        left = check_contrast("contrast_left", contrast_left)
        right = check_contrast("contrast_right", contrast_right)
        is_left, is_right = self.dominant_eye == "left", self.dominant_eye == "right"
        dominant, other = left * is_left + right * is_right, left * is_right + right * is_left
        return self._combine(dominant, other) * self.r_max + self.baseline

    @abstractmethod
    def _combine(self, dominant: Any, other: Any) -> Any: ...


@dataclass(frozen=True, kw_only=True)
class BinocularAverage(BinocularRule):
    """`(f(D) + w f(N)) / 2`: Mitchell (2024), 2.3.5. The curve's defaults are the granular means of 3.3.2.

    >>> float(BinocularAverage(r_max=1, c50=0.2, w=0.5)(0.2, 0.2))
    0.375
    """

    def _combine(self, dominant: Any, other: Any) -> Any:
        return (self._saturate(dominant) + self._saturate(other) * self.w) / 2


@dataclass(frozen=True, kw_only=True)
class BinocularSum(BinocularRule):
    """`f(D) + w f(N)`: Mitchell (2024), 2.3.5. The curve's defaults are the granular means of 3.3.2.

    >>> float(BinocularSum(r_max=1, c50=0.2, w=0.5, dominant_eye="right")(0.2, 0.0))
    0.25
    """

    def _combine(self, dominant: Any, other: Any) -> Any:
        return self._saturate(dominant) + self._saturate(other) * self.w


@dataclass(frozen=True, kw_only=True)
class BinocularQuadratic(BinocularRule):
    """`sqrt(f(D)^2 + (w f(N))^2)`: Legge (1984), as given by Mitchell (2024), 2.3.5.

    The curve's defaults are the granular means of 3.3.2.

    >>> float(BinocularQuadratic(r_max=1, c50=0.2, w=0.75)(0.2, 0.2))
    0.625
    """

    def _combine(self, dominant: Any, other: Any) -> Any:
        return np.hypot(self._saturate(dominant), self._saturate(other) * self.w)


@dataclass(frozen=True, kw_only=True)
class BinocularNormalization(BinocularRule):
    """`(D^n + w N^n) / (D^n + N^n + c50^n)`: Moradi & Heeger (2009), as given by Mitchell (2024), 3.5.9.

    The weight is in the numerator alone, so a weak eye still suppresses the other in full. The curve's
    defaults are the granular means of 3.3.2.

    >>> float(BinocularNormalization(r_max=1, c50=0.2, w=0.5)(0.2, 0.2))
    0.5
    """

    def _combine(self, dominant: Any, other: Any) -> Any:
        drive, other_drive = (dominant / self.c50) ** self.n, (other / self.c50) ** self.n
        return (drive + other_drive * self.w) / (1 + drive + other_drive)
