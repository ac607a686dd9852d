"""The search: CMA-ES over the whole of the ranges, then Gauss-Newton steps from the best point that it met.

Both work on one coarse sheet, which is quick and, having a fixed seed, smooth. Finer sheets correct it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

Measure = Callable[[Sequence[NDArray]], list[NDArray | None]]
Residuals = Callable[[NDArray, NDArray], NDArray]  # of a point and its measurement

GENERATION_SIZE = 12
_DIFFERENCE = 0.02  # of a range
_REACHES = (10.0, 2.0, 0.5, 0.15)  # steps of this length would cost as much as the whole error
_LEAST_GAIN = 0.002


class Trial(NamedTuple):
    cost: float
    point: NDArray
    measured: NDArray | None


def tried(measure: Measure, residuals: Residuals, points: Sequence[NDArray]) -> list[Trial]:
    return [
        Trial(np.inf if found is None else float(np.sum(residuals(point, found) ** 2)), point, found)
        for point, found in zip(points, measure(points), strict=True)
    ]


def _best(trials: Sequence[Trial]) -> Trial:
    return min(trials, key=lambda trial: trial.cost)


def explore(
    measure: Measure, residuals: Residuals, start: NDArray, spread: float, generations: int, seed: int
) -> NDArray:
    """The best point met. `spread` is the first generation's SD about the start."""
    from cmaes import CMA

    padded = np.append(start, [0.5] * (start.size == 1))  # the library wants two dimensions
    strategy = CMA(
        padded, spread, np.tile([0.0, 1.0], (padded.size, 1)), seed=seed, population_size=GENERATION_SIZE
    )
    (best,) = tried(measure, residuals, [start])
    for _ in range(generations):
        asked = [strategy.ask() for _ in range(GENERATION_SIZE)]
        trials = tried(measure, residuals, [each[: start.size] for each in asked])
        strategy.tell([(each, trial.cost) for each, trial in zip(asked, trials, strict=True)])
        best = _best([best, *trials])
    return best.point


def slopes(measure: Measure, point: NDArray, jump: float = np.inf) -> NDArray:
    """(value, key). A value that changes by more than `jump`, or a key that cannot be moved, has none."""
    shifts = _DIFFERENCE * np.where(point > 0.5, -1, 1)
    here, *moved = measure([point, *(point + np.diag(shifts))])
    assert here is not None
    changes = np.transpose([0 * here if each is None else each - here for each in moved])
    return np.where(np.abs(changes) < jump, changes, 0) / shifts


def descend(
    measure: Measure, residuals: Residuals, point: NDArray, rounds: int, jump: float = np.inf
) -> NDArray:
    """The measurements are smoother than their cost, so it is they that are taken to be linear."""
    (best,) = tried(measure, residuals, [point])
    for _ in range(rounds):
        jacobian = slopes(measure, best.point, jump)
        better = _best(
            tried(measure, residuals, [_step(residuals, best, jacobian, reach) for reach in _REACHES])
        )
        has_settled, best = not better.cost < best.cost * (1 - _LEAST_GAIN), _best([best, better])
        if has_settled:
            break
    return best.point


def _step(residuals: Residuals, start: Trial, jacobian: NDArray, reach: float) -> NDArray:
    def damped(point: NDArray) -> NDArray:
        step = point - start.point
        return np.append(
            residuals(point, start.measured + jacobian @ step), np.sqrt(start.cost) / reach * step
        )

    return least_squares(damped, start.point, bounds=(0, 1), ftol=1e-5, max_nfev=30).x
