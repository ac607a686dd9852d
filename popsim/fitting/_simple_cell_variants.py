"""The variants of Truchard et al. (2000, Table 1), and the fit of one to a cell, on plain arrays."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.optimize import leastsq

from popsim.models.simple_cell import _first_harmonic

HALF_SQUARE_F1 = 4 / (3 * np.pi)
_Sharing = Literal["held", "shared", "free"]


class Filters(NamedTuple):
    """What a variant's parameters stand for, at each contrast. The signals are net gain times contrast."""

    varied: np.ndarray
    fixed: np.ndarray
    threshold: np.ndarray | float
    exponent: np.ndarray | float


class CellFit(NamedTuple):
    filters: Filters
    deviations: Filters  # the filters a small step along each independent direction of error
    fitted: np.ndarray
    converged: bool


@dataclass(frozen=True)
class Variant:
    """Which parts of the model may change with contrast ("free"), are fitted once ("shared"), or are held."""

    fixed_gain: _Sharing = "free"
    fixed_lag: _Sharing = "free"
    eye_ratio: _Sharing = "free"
    threshold: _Sharing = "held"
    exponent: _Sharing = "held"
    weighted: bool = False

    def sizes(self, n_contrasts: int) -> list[int]:
        """How many parameters each block has: the varied eye's two, the fixed eye's two, T and n."""
        count = {"held": 0, "shared": 1, "free": n_contrasts}
        blocks = (
            self.eye_ratio,
            self.eye_ratio,
            self.fixed_gain,
            self.fixed_lag,
            self.threshold,
            self.exponent,
        )
        return [count[sharing] for sharing in blocks]

    def unpack(self, x: np.ndarray, contrasts: np.ndarray) -> Filters:
        """Parameters along the last axis, as filters along the last axis."""
        blocks, start = [], 0
        for size in self.sizes(contrasts.size):
            blocks.append(x[..., start : start + size])
            start += size
        real, imaginary, gain, lag, threshold, log_exponent = blocks
        ones = np.ones(contrasts.size)
        # A lag that is shared while the gain is free needs polar form; elsewhere Cartesian form is smoother.
        fixed = (gain + 1j * lag if self.fixed_gain == self.fixed_lag else gain * np.exp(1j * lag)) * ones
        varied = real + 1j * imaginary
        return Filters(
            varied if self.eye_ratio == "free" else varied * fixed * contrasts,
            fixed,
            0.0 if self.threshold == "held" else threshold * ones,
            2.0 if self.exponent == "held" else np.exp(np.clip(log_exponent, -3, 3)) * ones,
        )

    def start(self, varied: np.ndarray, fixed: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
        """The parameters nearest to the signals that the inverse transform gave, with T = 0 and n = 2."""
        mean = fixed.mean(keepdims=True)
        if self.eye_ratio == "shared":
            basis = fixed * contrasts
            varied = np.atleast_1d(np.vdot(basis, varied) / (np.vdot(basis, basis).real or 1))
        if self.fixed_gain != self.fixed_lag:
            second = [np.abs(fixed), np.angle(mean)]
        else:
            fixed = fixed if self.fixed_gain == "free" else mean
            second = [fixed.real, fixed.imag]
        *_, n_thresholds, n_exponents = self.sizes(contrasts.size)
        output = [np.zeros(n_thresholds), np.full(n_exponents, np.log(2))]
        return np.concatenate([varied.real, varied.imag, *second, *output])


VARIANTS = {
    "standard": Variant(),
    "free-exponent": Variant(fixed_lag="shared", exponent="shared"),
    "free-offset": Variant(fixed_lag="shared", threshold="shared"),
    "monocular-only": Variant(fixed_gain="shared", fixed_lag="shared"),
    "binocular-only": Variant(eye_ratio="shared"),
    "exponent": Variant(fixed_gain="shared", fixed_lag="shared", exponent="free"),
    "offset": Variant(fixed_gain="shared", fixed_lag="shared", threshold="free"),
    "parametric-variance": Variant(weighted=True),
    "interocular-suppression": Variant(),
}

# Errors are carried into derived numbers linearly, by stepping this fraction of a standard error.
DEVIATION_STEP = 1e-4


def undo_half_squaring(f1: np.ndarray) -> np.ndarray:
    amplitude = np.abs(f1)
    return f1 / np.sqrt(HALF_SQUARE_F1 * np.where(amplitude > 0, amplitude, 1))


def fit_cell(
    variant: Variant,
    f1: np.ndarray,
    weights: np.ndarray,
    level: np.ndarray,
    rotation: np.ndarray,
    contrasts: np.ndarray,
    start: np.ndarray,
) -> CellFit:
    """Levenberg-Marquardt on the real and imaginary parts. A point's contrast is `contrasts[level]`."""
    n = start.size

    def predict(x: np.ndarray) -> np.ndarray:
        varied, fixed, threshold, exponent = (
            part[..., level] if isinstance(part, np.ndarray) else part
            for part in variant.unpack(x, contrasts)
        )
        return _first_harmonic(varied * rotation + fixed, threshold, exponent)

    def residuals(x: np.ndarray) -> np.ndarray:
        error = (predict(x) - f1) * weights
        return np.concatenate([error.real, error.imag], axis=-1)

    # One array operation for all the finite differences is several times quicker than a call for each.
    steps = 1e-7 * np.maximum(np.abs(start), min(1.0, np.abs(start).max()))
    nudges = np.vstack([np.diag(steps), np.zeros(n)])

    def jacobian(x: np.ndarray) -> np.ndarray:
        nudged = residuals(x + nudges)
        return (nudged[:-1] - nudged[-1]) / steps[:, None]

    x, covariance, details, _, status = leastsq(
        residuals, start, Dfun=jacobian, col_deriv=True, full_output=True, maxfev=300
    )
    spread = np.full((n, n), np.nan)
    if covariance is not None and np.isfinite(covariance).all():
        variances, directions = np.linalg.eigh(covariance * np.sum(details["fvec"] ** 2) / (2 * f1.size - n))
        spread = (directions * np.sqrt(np.maximum(variances, 0))).T
    deviations = variant.unpack(x + DEVIATION_STEP * spread, contrasts)
    return CellFit(variant.unpack(x, contrasts), deviations, predict(x), status in (1, 2, 3, 4))
