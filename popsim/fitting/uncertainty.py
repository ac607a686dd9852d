"""Standard errors and bootstrap intervals."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from popsim.fitting.estimation import Estimate, blank_shares, estimate
from popsim.fitting.kernels import BASELINE, EXTRA
from popsim.fitting.problem import Batch, Problem
from popsim.fitting.responses import Responses
from popsim.fitting.trial_noise import resampled_means

# A parameter is undetermined when the others can stand in for all but this share of its effect.
LEAST_OWN_EFFECT = 1e-10
_POINTS_PER_BLOCK = 2**16


class Propagation(NamedTuple):
    """What noise of variance 1 in each trial does to a fit."""

    variance: np.ndarray  # (unit, parameter); NaN where held or undetermined
    undetermined: np.ndarray
    expected_sse: np.ndarray  # (unit,)
    influence: np.ndarray  # (unit, parameter, point): the weights of the responses in each estimate


def invert_curvature(curvature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of each `J' W J`, and the parameters that it leaves undetermined."""
    size = np.sqrt(np.diagonal(curvature, axis1=-2, axis2=-1))
    size = np.where(size > 1e-150, size, 1.0)
    scale = size[..., :, None] * size[..., None, :]
    inverse = np.linalg.inv(np.nan_to_num(curvature / scale) + 1e-13 * np.eye(size.shape[-1]))
    return inverse / scale, ~(np.abs(np.diagonal(inverse, axis1=-2, axis2=-1)) < 1 / LEAST_OWN_EFFECT)


def propagate_noise(problem: Problem, units: Batch, fitted: Estimate) -> Propagation:
    """Carry the responses' noise through every stage of the fit.

    To first order every estimate is a weighted sum of the responses. Following those weights
    counts the noise that a baseline from the blanks, or `w` from monocular data, passes on. With one stage
    the results are the usual `(J' W J)^-1`, and points minus parameters.
    """
    jacobian = np.where((units.weight > 0)[..., None] & np.isfinite(fitted.jacobian), fitted.jacobian, 0.0)
    influence = np.zeros(jacobian.mT.shape)
    undetermined = np.zeros(fitted.values.shape, bool)
    if problem.baseline_from_blank:
        influence[:, BASELINE] = blank_shares(units)
    for stage in fitted.stages:
        free = jacobian[..., stage.free]
        weighted = (free * stage.weight[..., None]).mT
        inverse, undetermined[:, stage.free] = invert_curvature(weighted @ free)
        direct = inverse @ weighted
        influence[:, stage.free] = direct - (direct @ jacobian[..., ~stage.free]) @ influence[:, ~stage.free]
    covariance = (influence / np.where(units.weight > 0, units.weight, np.inf)[:, None]) @ influence.mT
    variance = np.diagonal(covariance, axis1=1, axis2=2)
    absorbed = (influence * jacobian.mT).sum(axis=(1, 2))
    passed_on = (covariance * ((jacobian * units.weight[..., None]).mT @ jacobian)).sum(axis=(1, 2))
    expected_sse = (units.weight > 0).sum(axis=1) - 2 * absorbed + passed_on
    variance = np.where(undetermined | (variance == 0), np.nan, variance)
    return Propagation(variance, undetermined, expected_sse, influence)


def bootstrap_intervals(
    problem: Problem,
    data: Responses,
    chunk: slice,
    fitted: Estimate,
    expected_sse: np.ndarray,
    resamples: int,
    confidence: float,
    seed: int,
) -> np.ndarray:
    """Percentile intervals (limit, unit, parameter). Each unit has its own random stream."""
    numbers = np.arange(chunk.start, chunk.stop)
    responses = [
        _resample(problem, data, unit, prediction, sse, resamples, np.random.default_rng([seed, unit]))
        for unit, prediction, sse in zip(numbers, fitted.prediction, expected_sse, strict=True)
    ]
    units = replace(problem.units.take(np.repeat(numbers, resamples)), response=np.concatenate(responses))
    usable = np.isfinite(units.response).all(axis=1, keepdims=True)
    units = replace(units, response=np.nan_to_num(units.response), weight=units.weight * usable)
    # Time courses go a block at a time, since their Jacobians are large.
    near = fitted.values.repeat(resamples, axis=0)
    size = len(near) if data.courses is None else max(1, _POINTS_PER_BLOCK // units.response.shape[1])
    values, right_dominant = np.empty_like(near), np.empty(len(near), bool)
    for block in (slice(first, first + size) for first in range(0, len(near), size)):
        again = estimate(problem, units.take(block), near[block])
        values[block], right_dominant[block] = again.values, again.right_dominant
    values = values.reshape(numbers.size, resamples, -1)
    if problem.model.design == "binocular" and problem.free[EXTRA]:
        # A resample in which the other eye dominates has, as seen from this one, w at its upper bound.
        switched = right_dominant.reshape(numbers.size, resamples) != fitted.right_dominant[:, None]
        highest = np.where(np.isfinite(units.upper[0, EXTRA]), units.upper[0, EXTRA], values[..., EXTRA])
        values[..., EXTRA] = np.where(switched & np.isfinite(values[..., EXTRA]), highest, values[..., EXTRA])
    limits = np.full((2, *fitted.values.shape), np.nan)
    for row, sample in enumerate(values):
        if len(kept := sample[np.isfinite(sample).all(axis=1)]) > resamples // 2:
            limits[:, row] = np.quantile(kept, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
    return np.where(problem.estimated, limits, np.nan)


def _resample(
    problem: Problem,
    data: Responses,
    unit: int,
    prediction: np.ndarray,
    expected_sse: float,
    resamples: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """New means (resample, point): from the trials if every condition has several, else from residuals."""
    used = problem.units.weight[unit] > 0
    if data.courses is not None:
        return resampled_means(data, unit, used, resamples, rng)
    mean, weight, count = data.mean[unit, used], data.weight[unit, used], data.count[unit, used]
    is_baseline = np.zeros(mean.size, bool)
    if data.trials is not None and used.any() and count.min() > 1:
        is_baseline = (
            blank_shares(problem.units.take(slice(unit, unit + 1)))[0, used] > 0
        ) & problem.baseline_from_blank
        freedom = int((count - 1).sum())
        point = np.repeat(np.arange(count.size), count)
        drawn = data.trials.first[unit, used][point] + rng.integers(
            count[point], size=(resamples, point.size)
        )
        weights, edges = data.trials.weight[drawn], count.cumsum() - count
        totals = np.add.reduceat(weights * data.trials.response[drawn], edges, axis=1)
        centre = mean
        noise = (totals / np.add.reduceat(weights, edges, axis=1) - mean) * np.sqrt(count / (count - 1))
    else:
        freedom = int(used.sum() - problem.estimated.sum())
        if freedom < 1:
            return np.full((resamples, used.size), np.nan)
        centre = prediction[used]
        residuals = (mean - centre) * np.sqrt(weight * mean.size / expected_sse)
        signs = rng.choice([-1.0, 1.0], (resamples, mean.size))
        noise = rng.choice(residuals, signs.shape) * signs / np.sqrt(weight)
    # The noise level is itself uncertain. Drawing it too widens the intervals as Student's t does.
    variance = np.tile(freedom / rng.chisquare(freedom, (resamples, 1)), mean.size)
    if is_baseline.any():  # which rests on the blanks alone, so only their trials tell its noise
        freedom = int((count - 1)[is_baseline].sum())
        variance[:, is_baseline] = freedom / rng.chisquare(freedom, (resamples, 1))
    responses = np.zeros((resamples, used.size))
    responses[:, used] = centre + noise * np.sqrt(variance)
    return responses
