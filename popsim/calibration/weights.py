"""The error between a recording's means and a sheet's, weighted by how each can differ by chance.

Two things make them differ even under the true parameters. Trials are noisy. And the electrodes hear only a
few cells, whose sample shifts all conditions together, as when most probes lie in one eye's stripes. Such
shifts are learnt from other simulated sheets, and count for little.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import orth
from scipy.optimize import nnls

from popsim.calibration.observed import Observed

_LEAST_SD = 0.005  # of a group's range of responses, for what the approximations miss
_UNKNOWN_SD = 0.05  # the same for data without trials, until a fit tells better


class Means:
    """All signals' means in one vector, with their noise, and which scale and baseline each one has."""

    def __init__(self, signals: Sequence[Observed]) -> None:
        self.signals = signals
        self.known = self.joined([each.known for each in signals])
        self.values = np.nan_to_num(self.joined([each.mean for each in signals]))
        places = [np.indices(each.mean.shape) for each in signals]
        self.condition = self.joined([each[0] for each in places])
        # Imaging has one sensitivity, of either sign. An electrode's gain may differ between layers.
        self.is_signed = self.joined(
            [np.full(each.mean.shape, each.groups.signal == "vsdi") for each in signals]
        )
        group, window = (self.joined([each[axis] for each in places]) for axis in (1, 2))
        number = self.joined([np.full(each.mean.shape, i) for i, each in enumerate(signals)])
        has_course = np.array([each.has_baseline_course for each in signals])[number]
        self.group = _numbered(number, group)
        self.scale = _numbered(number, group * ~self.is_signed)
        self.baseline = _numbered(number, group, window * has_course)
        self.has_trials = self.joined(
            [np.full(each.mean.shape, each.deviations is not None) for each in signals]
        )
        self.noise_sd = self.joined([_noise_sd(each) for each in signals])

    @staticmethod
    def joined(parts: Sequence[NDArray]) -> NDArray:
        """From arrays that end in (condition, group, window)."""
        return np.concatenate([each.reshape(*each.shape[:-3], -1) for each in parts], axis=-1)

    def parts(self, values: NDArray) -> list[NDArray]:
        ends = np.cumsum([each.mean.size for each in self.signals])[:-1]
        pairs = zip(np.split(values, ends, axis=-1), self.signals, strict=True)
        return [part.reshape(*values.shape[:-1], *each.mean.shape) for part, each in pairs]

    @property
    def n_nuisances(self) -> int:
        return int(self.scale.max() + self.baseline.max() + 2)

    @cached_property
    def ranges(self) -> NDArray:
        """How far the responses of each value's group spread."""
        spans = [
            np.ptp(self.values[self.known & (self.group == each)]) for each in range(self.group.max() + 1)
        ]
        return np.maximum(spans, 1e-3 * max(spans))[self.group]

    def trial_noise(self, count: int, rng: np.random.Generator) -> NDArray:
        """(draw, value). A condition of one trial gets the noise that others suggest; means get none."""
        draws = []
        for each, sd in zip(self.signals, self.parts(self.noise_sd), strict=True):
            noise = np.zeros((count, *sd.shape))
            if each.deviations is not None:
                factors = rng.standard_normal((count, *each.deviations.shape[:2]))
                noise = np.einsum("dct,ctgw->dcgw", factors, each.deviations)
                lone = each.n_trials < 2
                noise[:, lone] = sd[lone] * rng.standard_normal(noise[:, lone].shape)
            draws.append(noise)
        return self.joined(draws)


def _numbered(*labels: NDArray) -> NDArray:
    return np.unique(np.stack(labels), axis=1, return_inverse=True)[1].ravel()


def _noise_sd(observed: Observed) -> NDArray:
    """A smooth function of the response and the time, since a mean's own variance is noisy and follows it."""
    per_trial = 1 / observed.n_trials[:, None, None]
    mean = np.nan_to_num(observed.mean)
    if observed.deviations is None:
        spans = np.nanmax(
            observed.mean - np.nanmin(observed.mean, (0, 2), keepdims=True), (0, 2), keepdims=True
        )
        return np.broadcast_to(_UNKNOWN_SD * spans * np.sqrt(per_trial / per_trial.mean()), mean.shape)
    variance = (observed.deviations**2).sum(axis=1) / per_trial
    repeated, smooth = observed.known & (observed.n_trials > 1)[:, None, None], np.zeros(mean.shape)
    for group in range(mean.shape[1]):
        own, level = repeated[:, group], mean[:, group] - np.nanmin(observed.mean[:, group])
        if own.any() and (typical := variance[:, group][own].mean()) > 0:
            powers = (level / (level.max() or 1))[..., None] ** np.arange(3)
            smooth[:, group] = powers @ nnls(powers[own], variance[:, group][own] / typical)[0] * typical
            smooth[:, group] = smooth[:, group].clip(min=0.05 * typical)
    ratios = np.where(repeated, variance / np.where(smooth > 0, smooth, 1), 0)
    by_window = (ratios.sum(axis=(0, 1)) + 1) / (repeated.sum(axis=(0, 1)) + 1)
    return np.sqrt(smooth * by_window * per_trial)


def _decorrelators(observed: Observed, sd: NDArray) -> list[NDArray]:
    """Matrices that undo the noise's correlation between groups, and between windows."""
    sizes = observed.mean.shape[1:]
    if observed.deviations is None:
        return [np.eye(size) for size in sizes]
    standard, n_trials = observed.deviations / sd[:, None], (observed.n_trials - 1).sum()
    matrices = []
    for axis, size in zip((2, 3), sizes, strict=True):
        samples = np.moveaxis(standard, axis, -1).reshape(-1, size)
        # The fewer the trials, the nearer to no correlation. What the noise leaves of `sd` has none.
        trust = n_trials / (n_trials + 2 * size)
        covariance = trust * samples.T @ samples / (len(standard) * standard.shape[5 - axis])
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal() / max(trust, 1e-9), 1))
        spread, axes = np.linalg.eigh(covariance)
        matrices.append(axes / np.sqrt(spread) @ axes.T)
    return matrices


class Scaling:
    """Brings a sheet's means to the recording's scale and baseline, by weighted least squares."""

    def __init__(self, means: Means, sd: NDArray, used: NDArray[np.bool_]) -> None:
        self.means, self.sd, self.used, self.weight = means, sd, used, used / sd**2

    def level(self, values: NDArray) -> NDArray:
        """The best baseline for these values."""
        return self._ratio(self.means.baseline, self.weight * values, self.weight)

    def scale(self, model: NDArray) -> NDArray:
        shape = model - self.level(model)
        scale = self._ratio(self.means.scale, self.weight * shape * self.means.values, self.weight * shape**2)
        return np.where(self.means.is_signed, scale, scale.clip(min=0))

    def __call__(self, model: NDArray) -> NDArray:
        scaled = self.scale(model) * model
        return scaled + self.level(self.means.values - scaled)

    @staticmethod
    def _ratio(labels: NDArray, above: NDArray, below: NDArray) -> NDArray:
        total = np.bincount(labels, below)
        return (np.bincount(labels, above) / np.where(total > 0, total, np.inf))[labels]


def plain_scaling(means: Means, least_sd: float = _LEAST_SD) -> Scaling:
    return Scaling(means, np.hypot(means.noise_sd, least_sd * means.ranges), means.known)


class Error:
    """Residuals that are about independent and of size 1, for models that are `like` this one.

    `sheets` (sheet, value) differ only in their seed. Only the values that are `used` count.
    """

    def __init__(
        self,
        means: Means,
        sheets: NDArray,
        used: NDArray[np.bool_] | None = None,
        like: NDArray | None = None,
    ) -> None:
        self.means, centre = means, sheets.mean(axis=0)
        model = centre if like is None else like
        plain = plain_scaling(means)
        # Without trials, the misfit itself is the only sign of the noise.
        misses = plain.used * (means.values - plain(model)) / plain.sd
        size = np.sqrt(np.bincount(means.group, misses**2) / np.bincount(means.group, plain.used).clip(min=1))
        sd = np.where(
            means.has_trials, plain.sd, np.hypot(size[means.group] * plain.sd, _LEAST_SD * means.ranges)
        )
        self.scaling = Scaling(means, sd, means.known if used is None else means.known & used)
        self._matrices = [_decorrelators(*pair) for pair in zip(means.signals, means.parts(sd), strict=True)]
        shifts = self._whitened(self.scaling.scale(centre) * (sheets - centre)) / np.sqrt(len(sheets) - 1)
        _, spread, self._shifts = np.linalg.svd(shifts, full_matrices=False)
        self._forgiven = 1 - 1 / np.sqrt(1 + spread**2)
        self._nuisances = np.zeros((model.size, 0))
        scales, baselines = (np.eye(labels.max() + 1)[:, labels] for labels in (means.scale, means.baseline))
        columns = self.weighted(np.concatenate([scales * model, baselines])).T
        self._nuisances = orth(columns / np.linalg.norm(columns, axis=0).clip(min=1e-300))

    def _whitened(self, values: NDArray) -> NDArray:
        parts = self.means.parts(values * self.scaling.used / self.scaling.sd)
        pairs = zip(parts, self._matrices, strict=True)
        return self.means.joined([groups @ part @ windows for part, (groups, windows) in pairs])

    def weighted(self, differences: NDArray) -> NDArray:
        """Of differences (..., value) on the recording's scale, less what a scale or a baseline could do."""
        white = self._whitened(differences)
        white = white - (white @ self._shifts.T * self._forgiven) @ self._shifts
        return white - (white @ self._nuisances) @ self._nuisances.T

    def __call__(self, model: NDArray) -> NDArray:
        return self.weighted(self.means.values - self.scaling(model))
