"""Many Levenberg-Marquardt searches side by side, for models that are evaluated outside the kernels."""

from collections.abc import Callable

import numpy as np

from popsim.fitting import kernels

# Takes the running searches' units and points, and returns their prediction and Jacobian.
Linearization = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def descend(
    linearize: Linearization,
    starts: np.ndarray,
    response: np.ndarray,
    weight: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    *,
    damped: np.ndarray,
    tolerance: float = 0.0,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each unit's best point from `starts` (unit, start, parameter), its error, and whether it converged.

    `linearize` may set the parameters that are not `damped` to their exact optimum, in place. A search also
    ends once its next step promises less than `tolerance` of the error.
    """
    n_units, n_starts, k = starts.shape
    unit = np.repeat(np.arange(n_units), n_starts)
    trial, low, high = starts.reshape(-1, k).copy(), lower[unit], upper[unit]
    memory, sums = np.full((unit.size, 4), np.inf), np.zeros((unit.size, k + 1, k + 1))
    work, factor = np.full((unit.size, kernels.WORK_ROWS, k), np.nan), np.zeros((k, k))
    status = np.full(unit.size, kernels.RUNNING)
    for _ in range(kernels.MAX_STEPS):
        running = np.flatnonzero(status == kernels.RUNNING)
        if not running.size:
            break
        of, points = unit[running], trial[running]
        prediction, jacobian = linearize(of, points)
        trial[running] = points
        columns = np.concatenate([jacobian, (response[of] - prediction)[..., None]], axis=2)
        columns = np.where(weight[of, :, None] > 0, columns * np.sqrt(weight[of, :, None]), 0.0)
        kernels.advance_searches(
            running, trial, columns.mT @ columns, low, high, damped, memory, sums, work, factor, status
        )
        if tolerance:
            status[memory[:, kernels.EXPECTED_GAIN] < tolerance * memory[:, kernels.COST]] = kernels.CONVERGED
    costs = memory[:, kernels.COST].reshape(n_units, n_starts)
    best = np.arange(n_units) * n_starts + costs.argmin(axis=1)
    as_good = costs <= costs.min(axis=1, keepdims=True) * (1 + 1e-8)
    converged = (as_good & (status.reshape(costs.shape) == kernels.CONVERGED)).any(axis=1)
    return work[best, kernels.BEST], costs.min(axis=1), converged
