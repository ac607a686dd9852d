"""The last steps, which make the findings likely to hold on any seed.

Each check's mean and scatter come from several fine sheets, and its slopes from one. A step minimizes the
chance of failing under that linear model.
"""

from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares
from scipy.special import log_ndtr
from scipy.stats import median_abs_deviation

from calibration.objective import Margins, Objective

# In shares of each knob's range, on a log scale
_DIFFERENCE, _KEEP_OFF = 0.03, 0.04
_DAMPING, _PUSH_FROM_BOUNDS = 5.0, 30.0
_LEAST_SCATTER = 0.04  # of a margin, for what the linear model misses
_JUMP = 8.0  # a margin that changes by more in one difference has no slope


def polished(
    objective: Objective, pool: Executor, point: NDArray, seeds: Sequence[int]
) -> tuple[NDArray, str]:
    """The next point, and how many findings are expected to fail before and after the step."""

    def measured(points: Sequence[NDArray], seeds: Sequence[int]) -> list[Margins]:
        found = list(pool.map(partial(objective.margins, coarse=False), points, seeds))
        if any(each is None for each in found):
            raise SystemExit("the circuit runs away, or cannot be measured, on a fine sheet")
        return [each for each in found if each is not None]

    low, high = objective.bounds
    span = high - low
    shifts = _DIFFERENCE * span * np.where(point > low + span / 2, -1, 1)
    sheets = measured([point] * len(seeds), seeds)
    shifted = measured(list(point + np.diag(shifts)), [seeds[0]] * len(point))
    first, values = sheets[0], np.array([each.values for each in sheets])
    changes = np.transpose([each.values - first.values for each in shifted])
    slopes = np.where(abs(changes) < _JUMP, changes, 0) / shifts
    # Medians, since a fit now and then goes astray
    typical, scatter = np.median(values, axis=0), median_abs_deviation(values, axis=0, scale="normal")
    scatter = np.hypot(scatter / np.sqrt(first.n_animals[first.finding]), _LEAST_SCATTER)

    def surprise(place: NDArray) -> NDArray:
        """Minus the log of each finding's chance of passing."""
        return np.bincount(first.finding, -log_ndtr((typical + slopes @ (place - point)) / scatter))

    def residuals(place: NDArray) -> NDArray:
        return np.concatenate(
            [
                np.sqrt(first.weights * np.log1p(surprise(place) + 1e-12)),
                _DAMPING * (place - point) / span,
                _PUSH_FROM_BOUNDS * np.maximum(abs((place - low) / span - 0.5) - 0.5 + _KEEP_OFF, 0),
            ]
        )

    best = least_squares(residuals, point, bounds=(low, high), x_scale=span, max_nfev=200).x
    before, after = (-np.expm1(-surprise(each)).sum() for each in (point, best))
    return best, f"expected failures: {before:.1f}, and {after:.1f} after the step"
