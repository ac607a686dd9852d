"""Bounded Levenberg-Marquardt for a slightly rough objective that is costly to evaluate.

SciPy's own solvers take one trial point at a time and give up at the first kink. Here the differences are
wide, and several dampings are tried side by side.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import lsq_linear

Residuals = Callable[[NDArray], NDArray | None]

_DIFFERENCE = 0.04
_DAMPINGS = (0.05, 0.12, 0.3, 0.7, 1.5, 4.0)
_PRIOR_WEIGHT = 0.04  # a weak pull towards the first guess, for directions that no finding constrains


def search(
    residuals: Residuals, start: NDArray, prior: NDArray, bounds: tuple[NDArray, NDArray], pool: Executor
) -> Iterator[tuple[NDArray, float]]:
    """Yield each improved point and its cost, until two rounds in a row fail."""

    def cost(point: NDArray, values: NDArray | None) -> float:
        return (
            np.inf
            if values is None
            else float(values @ values + (_PRIOR_WEIGHT**2 * (point - prior) ** 2).sum())
        )

    point, identity, sign, failures = start, np.eye(len(start)), 1, 0
    if (values := residuals(point)) is None:
        raise SystemExit("the circuit runs away at the starting point")
    while failures < 2:
        # Differences alternate sides, so that a kink cannot mislead twice.
        sign = -sign
        steps = np.full(len(point), sign * _DIFFERENCE)
        steps[(point + steps < bounds[0]) | (point + steps > bounds[1])] *= -1
        shifted = pool.map(residuals, point + np.diag(steps))
        jacobian = np.array([0 * values if each is None else each - values for each in shifted]).T / steps

        target = np.concatenate([-values, _PRIOR_WEIGHT * (prior - point), 0 * point])
        room = (bounds[0] - point, bounds[1] - point)
        trials = [
            point
            + lsq_linear(np.vstack([jacobian, _PRIOR_WEIGHT * identity, damping * identity]), target, room).x
            for damping in _DAMPINGS
        ]
        best = min(zip(trials, pool.map(residuals, trials), strict=True), key=lambda trial: cost(*trial))
        if best[1] is not None and cost(*best) < cost(point, values):
            point, values, failures = best[0], best[1], 0
            yield point, cost(point, values)
        else:
            failures += 1
