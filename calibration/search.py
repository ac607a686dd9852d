"""A bounded, damped Gauss-Newton search that pushes every check inside its range.

The margins are smooth where their penalty is not, so it is they that are linearized, by wide differences.
SciPy then minimizes the penalty of that cheap model, at several dampings, and the best true result is kept.
A Jacobian is dear, so each serves several steps, which also corrects for the curvature that it misses.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

Margins = Callable[[NDArray], NDArray | None]  # None where the circuit runs away

# (margin, weight): a check pulls gently until it is well inside its range, so that it passes on other seeds
# too, and hard when it is near failing.
_HINGES = ((0.6, 0.7), (0.2, 2.5))
_SOFTNESS = 0.07
_DIFFERENCE = 0.05
_DAMPINGS = (0.3, 0.7, 1.6, 4.0)
_STEPS_PER_JACOBIAN = 4
_PRIOR_WEIGHT = 0.04  # a weak pull towards the first guess, for directions that no finding constrains


def _shortfalls(margins: NDArray) -> NDArray:
    hinge = sum(weight * _SOFTNESS * np.logaddexp(0, (at - margins) / _SOFTNESS) for at, weight in _HINGES)
    # Far misses count less than their square, so that one hard row cannot wreck the others.
    return 2 * np.sqrt(1 + hinge) - 2


def _residuals(point: NDArray, margins: NDArray, prior: NDArray) -> NDArray:
    return np.concatenate([_shortfalls(margins), _PRIOR_WEIGHT * (point - prior)])


def _step(
    point: NDArray, margins: NDArray, jacobian: NDArray, prior: NDArray, bounds: tuple, damping: float
) -> NDArray:
    def model(trial: NDArray) -> NDArray:
        predicted = margins + jacobian @ (trial - point)
        return np.concatenate([_residuals(trial, predicted, prior), damping * (trial - point)])

    return least_squares(model, point, bounds=bounds, max_nfev=60).x


def search(
    measure: Margins, rough: Margins, start: NDArray, prior: NDArray, bounds: tuple, pool: Executor
) -> Iterator[tuple[NDArray, float]]:
    """Yield the best point and its cost after each round, until a round brings nothing.

    `rough` is a cheaper `measure`, good enough for slopes.
    """

    def cost(trial: tuple[NDArray, NDArray | None]) -> float:
        return np.inf if trial[1] is None else float(np.sum(_residuals(*trial, prior) ** 2))

    if (margins := measure(start)) is None:
        raise SystemExit("the circuit runs away at the starting point")
    best = start, margins
    while True:
        before = current = best
        jacobian = _jacobian(rough, best[0], len(margins), bounds, pool)
        for _ in range(_STEPS_PER_JACOBIAN):
            trials = [_step(*current, jacobian, prior, bounds, damping) for damping in _DAMPINGS]
            current = min(zip(trials, pool.map(measure, trials), strict=True), key=cost)
            if current[1] is None:
                break
            best = min(best, current, key=cost)
        if best is before:
            return
        yield best[0], cost(best)


def _jacobian(measure: Margins, point: NDArray, n_checks: int, bounds: tuple, pool: Executor) -> NDArray:
    shift = _DIFFERENCE * np.eye(len(point))
    above, below = (point + shift).clip(*bounds), (point - shift).clip(*bounds)
    pairs = zip(pool.map(measure, above), pool.map(measure, below), strict=True)
    changes = [np.zeros(n_checks) if high is None or low is None else high - low for high, low in pairs]
    return np.transpose(changes) / np.diag(above - below)
