"""The noise of time courses, taken from whole trials, since the samples of one trial vary together."""

import numpy as np

from popsim.fitting.responses import Responses


def has_repeats(data: Responses, unit: int, used: np.ndarray) -> bool:
    """Whether every condition that has a `used` point has two trials or more."""
    if data.courses is None or data.courses.trials is None or not used.any():
        return False
    return bool((data.courses.trials.count[unit, data.conditions_with(used)] > 1).all())


def variance_from_trials(data: Responses, unit: int, used: np.ndarray, influence: np.ndarray) -> np.ndarray:
    """The variance of estimates that are the sums `influence` (parameter, point) of a unit's means."""
    by_condition = influence.reshape(len(influence), -1, data.n_samples).swapaxes(0, 1)
    variance = np.zeros(len(influence))
    for condition, deviation, weight, is_reference in _deviations(data, unit, used):
        own = -by_condition.sum(axis=0) if is_reference else by_condition[condition]
        effects = (deviation * weight / _positive(weight.sum(axis=0))) @ own.T
        variance += (effects**2).sum(axis=0)
    return variance


def resampled_means(
    data: Responses, unit: int, used: np.ndarray, resamples: int, rng: np.random.Generator
) -> np.ndarray:
    """New means (resample, point), from trials drawn whole within each condition."""
    if not has_repeats(data, unit, used):
        return np.full((resamples, used.size), np.nan)
    noise, freedom = np.zeros((resamples, used.size // data.n_samples, data.n_samples)), 0
    for condition, deviation, weight, is_reference in _deviations(data, unit, used):
        count = len(weight)
        drawn = rng.multinomial(count, np.full(count, 1 / count), resamples)
        shift = drawn @ (deviation * weight) / _positive(drawn @ weight)
        if is_reference:
            noise -= shift[:, None]
        else:
            noise[:, condition] += shift
        freedom += count - 1
    # The noise level is itself uncertain. Drawing it too widens the intervals as Student's t does.
    spread = np.sqrt(freedom / rng.chisquare(freedom, (resamples, 1)))
    return np.asarray(data.mean[unit] + noise.reshape(resamples, -1) * spread)


def _deviations(
    data: Responses, unit: int, used: np.ndarray
) -> list[tuple[int, np.ndarray, np.ndarray, bool]]:
    """Each condition's number, its trials less their mean, their weights, and whether it is the reference.

    A movie's reference is its blank, whose mean was subtracted from every condition, noise and all.
    """
    assert data.courses is not None
    trials, means = data.courses.trials, data.mean[unit].reshape(-1, data.n_samples)
    assert trials is not None
    is_reference = ~data.conditions_with(data.contrasts[unit].any(axis=0)) & (data.courses.keep == "movie")
    found = []
    for condition in np.flatnonzero((data.conditions_with(used) | is_reference) & (trials.count[unit] > 1)):
        first, count = trials.first[unit, condition], trials.count[unit, condition]
        rows = slice(first, first + count)
        deviation = (trials.response[rows] - means[condition]) * np.sqrt(count / (count - 1))
        found.append((int(condition), deviation, trials.weight[rows], bool(is_reference[condition])))
    return found


def _positive(total: np.ndarray) -> np.ndarray:
    return np.where(total > 0, total, 1.0)
