"""Parameter sets that fit, and what their spread says about each key.

Each member is a refit to the recording plus one draw of what chance could have added to it: another sample of
cells, and other trials. It is also pulled weakly towards a random point, so that a key which the data leave
open spreads over its whole range. This is known as randomized maximum likelihood.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from popsim.calibration.local import PULL, LocalModel, Refit
from popsim.calibration.weights import Error

CONFIDENCE = 0.9
_PASSES = 4
_NEAR_BOUND = 0.01  # of a range
_UNDETERMINED, _WIDE = 0.5, 0.2  # intervals that cover these shares of a range
_EXPLAINED_BY_OTHERS, _ALIKE = 0.9, 0.6


@dataclass(frozen=True)
class Ensemble:
    """`points` have been simulated, and fit. `proposed` are where the linear model first put them."""

    points: NDArray  # (member, key)
    models: NDArray  # (member, value)
    proposed: NDArray
    misfit: float  # the error over that which chance alone would leave


def chance(error: Error, sheets: NDArray, count: int, rng: np.random.Generator) -> NDArray:
    """(draw, value): differences between a recording and the mean of `sheets`, under the same parameters."""
    n, model = len(sheets), sheets.mean(axis=0)
    # As in Student's t: the sheets' mean and their spread are only estimates.
    factors = rng.standard_normal((count, n)) * np.sqrt((1 + 1 / n) / rng.chisquare(n - 1, (count, 1)))
    return error.scaling.scale(model) * (factors @ (sheets - model)) + error.means.trial_noise(count, rng)


def draw_ensemble(
    model: LocalModel,
    refit: Refit,
    best: NDArray,
    at_best: NDArray,
    sheets: NDArray,
    count: int,
    rng: np.random.Generator,
) -> Ensemble:
    error, means = refit.error, refit.error.means
    residuals, draws = error(at_best), error.weighted(chance(error, sheets, count, rng))

    def left_over(values: NDArray) -> float:
        """The mean square that no change of the keys could remove."""
        rest = values.T - refit.slopes @ np.linalg.lstsq(refit.slopes, values.T, rcond=1e-6)[0]
        return float(np.mean(np.sum(rest**2, axis=0)))

    found, expected = left_over(residuals[None]), left_over(draws)
    if not means.has_trials.all():  # whatever is unexplained is then taken for noise
        white = error.weighted(error.scaling.sd * ~means.has_trials * rng.standard_normal(draws.shape))
        draws = draws + white * np.sqrt(max(found - expected, 0) / max(left_over(white), 1e-300))
        expected = max(found, expected)
    misfit = found / max(expected, 1e-300)
    draws *= np.sqrt(max(misfit, 1))
    anchors = rng.random((count, best.size))
    proposed = np.array(
        [refit(best, residuals + draw, anchor) for draw, anchor in zip(draws, anchors, strict=True)]
    )
    steps = (proposed - best) @ refit.slopes.T
    promised = [refit.cost(*each) for each in zip(proposed, residuals + draws - steps, anchors, strict=True)]
    # A member may miss its promise by twice as much as the typical member differs from the best fit.
    slack = 2 * max(float(np.mean(np.sum(steps**2, axis=1))), best.size)

    points, kept = proposed.copy(), dict[int, NDArray]()
    for attempt in range(_PASSES):
        waiting = [member for member in range(count) if member not in kept]
        for member, own in zip(waiting, model(list(points[waiting])), strict=True):
            misses = None if own is None else error(own) + draws[member]
            if (
                own is not None
                and misses is not None
                and refit.cost(points[member], misses, anchors[member]) <= promised[member] + slack
            ):
                kept[member] = own
            elif misses is not None and attempt % 2 == 0:
                points[member] = refit(points[member], misses, anchors[member])
            else:
                points[member] = (points[member] + best) / 2
    members = sorted(kept)
    models = np.reshape([kept[member] for member in members], (len(members), at_best.size))
    return Ensemble(points[members], models, proposed, misfit)


def interval(samples: NDArray, confidence: float = CONFIDENCE) -> NDArray:
    """(low or high, ...). With these quantiles a further sample lies inside as often as stated."""
    return np.quantile(samples, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0, method="weibull")


def limits(best: NDArray, ensemble: Ensemble) -> NDArray:
    """(low or high, key). A member that had to be drawn in along a curved valley must not narrow them."""
    ends = [interval(each) for each in (ensemble.points, ensemble.proposed) if len(each)]
    is_wide = np.diff(ends[-1], axis=0)[0] > _WIDE
    low, high = np.where(is_wide, [np.min(ends, axis=0)[0], np.max(ends, axis=0)[1]], ends[0])
    return np.stack([np.minimum(low, best), np.maximum(high, best)])


def on_bound(point: NDArray) -> NDArray[np.bool_]:
    return np.abs(point - 0.5) > 0.5 - _NEAR_BOUND


def undetermined(ends: NDArray) -> NDArray[np.bool_]:
    return ends[1] - ends[0] > _UNDETERMINED


def partners(ends: NDArray, refit: Refit) -> list[Sequence[int]]:
    """For each key, the others that can stand in for it. One that is precise anyway, or idle, has none."""
    curvature = refit.slopes.T @ refit.slopes + 1e-3 * np.eye(ends.shape[1])
    covariance = np.linalg.inv(curvature)
    explained = 1 - 1 / (covariance.diagonal() * curvature.diagonal())
    alike = np.abs(covariance) / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    np.fill_diagonal(alike, 0)
    widths = ends[1] - ends[0]
    is_tied = (explained > _EXPLAINED_BY_OTHERS) & (widths > _WIDE) & (curvature.diagonal() > PULL**2)
    alike *= np.where(widths > _WIDE / 2, 1, 0.01)  # a key that hardly moves is the last to be blamed
    return [
        np.flatnonzero(tied & (row >= min(_ALIKE, row.max()))).tolist()
        for tied, row in zip(is_tied, alike, strict=True)
    ]
