"""Estimate a batch of units' parameters, in the stages that their model calls for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from popsim._core.threads import thread_count, worker_pool
from popsim.fitting.catalogue import BuiltIn
from popsim.fitting.dynamic_model import DynamicModel
from popsim.fitting.kernels import BASELINE, EXTRA, R_MAX
from popsim.fitting.own_function import OwnFunction
from popsim.fitting.problem import Batch, Problem, count_contrasts, dominant_first, right_eye_dominates

# About a tenth of a second's work, which is how long a thread goes on after Ctrl-C.
POINTS_PER_CHUNK = 2**14
SIMULATED_POINTS_PER_CHUNK = 2**10
MOST_UNITS_PER_CHUNK = 512


@dataclass(frozen=True)
class Stage:
    """One search: the weights of the points it fits, and the parameters it frees."""

    weight: np.ndarray
    free: np.ndarray


@dataclass(frozen=True)
class Estimate:
    """`values` and `prediction` are NaN for a unit that could not be fitted."""

    values: np.ndarray
    right_dominant: np.ndarray
    converged: np.ndarray
    too_few: np.ndarray
    prediction: np.ndarray
    jacobian: np.ndarray
    stages: list[Stage]


def estimate(problem: Problem, units: Batch, near: np.ndarray | None = None) -> Estimate:
    """Run each stage with the earlier stages' values held. A dynamic model starts from `near`, if given."""
    values, right_dominant = np.where(problem.free, np.nan, units.lower), units.right_dominant
    if problem.baseline_from_blank:
        values[:, BASELINE] = (blank_shares(units) * units.response).sum(axis=1)
    if problem.dominance == "monocular" and not problem.eye_is_known:
        right_dominant = right_eye_dominates(units, problem.n_samples)
    contrasts = dominant_first(units.contrasts, right_dominant)
    stages = _stages(problem, contrasts, units.weight)
    if len(stages) > 1:
        values[:, EXTRA] = np.where(problem.free[EXTRA], 1.0, values[:, EXTRA])

    converged, too_few = np.ones(len(values), bool), np.zeros(len(values), bool)
    if is_dynamic := isinstance(problem.model, DynamicModel):
        too_few = count_contrasts(contrasts, units.weight > 0, problem.n_samples) < 2
    for stage in stages:
        informative = stage.weight > 0
        if isinstance(problem.model, BuiltIn) and not stage.free[BASELINE]:
            informative &= contrasts.any(axis=1)
        lower, upper = np.where(stage.free, units.lower, values), np.where(stage.free, units.upper, values)
        too_few |= (informative.sum(axis=1) < max(1, stage.free.sum())) | np.isnan(lower).any(axis=1)
        rows = np.flatnonzero(~too_few)
        if not rows.size:
            break
        starts: Any = near[rows, None] if is_dynamic and near is not None else problem.starts
        arguments = units.response[rows], stage.weight[rows], lower[rows], upper[rows], starts
        found, cost, settled = problem.model.search(contrasts[rows], *arguments)
        if problem.dominance == "joint" and not problem.eye_is_known:
            mirrored, mirrored_cost, mirrored_settled = problem.model.search(
                contrasts[rows, ::-1].copy(), *arguments
            )
            better = mirrored_cost < cost * (1 - 1e-9)
            found[better], settled[better] = mirrored[better], mirrored_settled[better]
            right_dominant = np.zeros(len(values), bool)
            right_dominant[rows] = better
            contrasts = dominant_first(units.contrasts, right_dominant)
        values[rows] = found
        converged[rows] &= settled
    values[too_few] = np.nan

    prediction, jacobian = (
        np.full(units.response.shape, np.nan),
        np.zeros((*units.response.shape, values.shape[1])),
    )
    if (rows := np.flatnonzero(np.isfinite(values).all(axis=1))).size:
        prediction[rows], jacobian[rows] = problem.model.evaluate(
            contrasts[rows], values[rows], units.lower[rows], units.upper[rows]
        )
    return Estimate(values, right_dominant, converged & ~too_few, too_few, prediction, jacobian, stages)


def blank_shares(units: Batch) -> np.ndarray:
    """Each point's share in the mean blank response; all zero without blanks."""
    weight = units.weight * ~units.contrasts.any(axis=1)
    total = weight.sum(axis=1, keepdims=True)
    return np.asarray(weight / np.where(total > 0, total, 1))


def _stages(problem: Problem, contrasts: np.ndarray, weight: np.ndarray) -> list[Stage]:
    gain = problem.model.design == "gain" and problem.free[R_MAX:BASELINE].any()
    if not gain and not (problem.dominance == "monocular" and problem.free[EXTRA]):
        return [Stage(weight, problem.free)]
    dominant, other = contrasts[:, 0], contrasts[:, 1]
    extra = problem.free & (np.arange(problem.free.size) == EXTRA)
    reference = Stage(weight * (other == 0), problem.free & ~extra)
    if gain:
        return [reference, Stage(weight * (other > 0), extra)]
    return [reference, Stage(weight * ((dominant == 0) & (other > 0)), extra), Stage(weight, reference.free)]


def in_chunks(
    work: Callable[[slice], dict[str, np.ndarray]], problem: Problem, fits_per_unit: int, threads: int | None
) -> dict[str, np.ndarray]:
    """Join the results of `work` on slices of the units. The slices don't depend on `threads`."""
    n_units, n_points = problem.units.response.shape
    is_dynamic = isinstance(problem.model, DynamicModel)
    points_per_chunk = SIMULATED_POINTS_PER_CHUNK if is_dynamic else POINTS_PER_CHUNK
    size = max(1, min(MOST_UNITS_PER_CHUNK, points_per_chunk // n_points) // fits_per_unit)
    chunks = [slice(start, min(start + size, n_units)) for start in range(0, n_units, size)]

    def quietly(chunk: slice) -> dict[str, np.ndarray]:
        with np.errstate(all="ignore"):  # units that cannot be fitted are NaN, and flagged
            return work(chunk)

    # A user's function need not be thread-safe, so it gets threads only when asked.
    alone = isinstance(problem.model, OwnFunction) and (threads is None or thread_count(threads) == 1)
    # One simulated fit can take seconds, and only the main thread hears Ctrl-C meanwhile.
    if alone or (is_dynamic and min(thread_count(threads), len(chunks)) == 1):
        parts = [quietly(chunk) for chunk in chunks]
    else:
        with worker_pool(thread_count(threads)) as pool:
            parts = list(pool.map(quietly, chunks))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
