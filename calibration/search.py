"""Damped Gauss-Newton descents from several starts, which push every check inside its range.

The margins are smooth where their penalty is not, so it is they that are linearized. SciPy then minimizes the
penalty of that cheap model, at several dampings, and the best true result is kept. A Jacobian is dear, so
every trial updates it (Broyden's method), and it serves many steps. Slopes come from one coarse sheet, whose
margins fine sheets correct.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from calibration.objective import Margins, Objective

# A check pulls until it is this far inside its range, so that it passes on other seeds too.
_WANTED_MARGIN, _SOFTNESS = 0.3, 0.1
# In shares of each knob's range, on a log scale
_DIFFERENCE, _SCATTER, _KEEP_OFF = 0.015, 0.12, 0.05
_DAMPING, _MOST_DAMPING = 12.0, 120.0
_STEPS_PER_JACOBIAN = 8
_PULL_TO_MIDDLE, _PUSH_FROM_BOUNDS = 0.2, 12.0
_JUMP = 5.0  # a margin that changes by more in one difference has become unmeasurable, and has no slope


class Trial(NamedTuple):
    cost: float
    point: NDArray  # the logs of the knobs
    margins: Margins | None


@dataclass
class Search:
    objective: Objective
    pool: Executor
    seed: int
    clear_miss: float  # the shortfall beyond which a finding pulls less and less
    correction: NDArray | float = 0.0

    def __post_init__(self) -> None:
        self.low, self.high = self.objective.bounds
        self.span = self.high - self.low

    def _residuals(self, point: NDArray, margins: Margins) -> NDArray:
        short = _SOFTNESS * np.logaddexp(0, (_WANTED_MARGIN - margins.values - self.correction) / _SOFTNESS)
        place = (point - self.low) / self.span - 0.5
        # The cost nearly counts the findings that fail, so that one that cannot be met does not wreck others.
        squares = np.bincount(margins.finding, (short / self.clear_miss) ** 2) + 1e-12
        counted = np.sqrt(margins.weights * np.log1p(np.log1p(squares)) / squares)
        return np.concatenate(
            [
                counted[margins.finding] * short / self.clear_miss,
                _PULL_TO_MIDDLE * place,
                _PUSH_FROM_BOUNDS * np.maximum(abs(place) - 0.5 + _KEEP_OFF, 0),
            ]
        )

    def tried(self, points: Sequence[NDArray]) -> list[Trial]:
        found = self.pool.map(partial(self.objective.margins, seed=self.seed), points)
        return list(map(self._trial, points, found))

    def _trial(self, point: NDArray, margins: Margins | None) -> Trial:
        cost = np.inf if margins is None else float(np.sum(self._residuals(point, margins) ** 2))
        return Trial(cost, point, margins)

    def starts(self, guess: NDArray, count: int) -> list[Trial]:
        """The guess, and the best of ten times as many points that are scattered about it."""
        scatter = np.random.default_rng(self.seed).normal(0, _SCATTER, (10 * (count - 1), len(guess)))
        first, *others = self.tried([guess, *(guess + scatter * self.span).clip(self.low, self.high)])
        return [first, *sorted(others, key=lambda trial: trial.cost)[: count - 1]]

    def correct(self, point: NDArray, seeds: Sequence[int]) -> None:
        """From now on, margins are moved by the difference that fine sheets make at this point."""
        fine = list(self.pool.map(partial(self.objective.margins, point, coarse=False), seeds))
        (coarse,) = self.tried([point])
        if coarse.margins is None or None in fine:
            raise SystemExit("the circuit runs away, or cannot be measured, at the starting point")
        self.correction = np.mean([each.values for each in fine if each], axis=0) - coarse.margins.values

    def improved(self, best: Trial) -> Trial:
        """After one Jacobian's steps."""
        if best.margins is None:
            return best
        jacobian = np.transpose(list(self._slopes(best.point, best.margins)))
        best = self._trial(best.point, best.margins)  # by the cost that holds now
        damping = _DAMPING
        for _ in range(_STEPS_PER_JACOBIAN):
            trials = self.tried([self._step(best, jacobian, damping * factor) for factor in (0.6, 1.6)])
            for trial in trials:
                jacobian += self._surprise(jacobian, best, trial)
            better = min(trials, key=lambda trial: trial.cost)
            best, damping = (better, damping / 1.4) if better.cost < best.cost else (best, damping * 1.5)
            if damping > _MOST_DAMPING:
                break
        return best

    def _surprise(self, jacobian: NDArray, start: Trial, end: Trial) -> NDArray | float:
        """Broyden's update, weakened for a step so short that the measures' graininess would rule it."""
        if start.margins is None or end.margins is None:
            return 0.0
        step = (end.point - start.point) / self.span
        missed = end.margins.values - start.margins.values - jacobian @ (end.point - start.point)
        return np.outer(np.where(abs(missed) < _JUMP, missed, 0), step / self.span) / (
            step @ step + _DIFFERENCE**2
        )

    def _slopes(self, point: NDArray, margins: Margins) -> Iterator[NDArray]:
        shifts = _DIFFERENCE * self.span * np.where(point > self.low + self.span / 2, -1, 1)
        for shift, trial in zip(shifts, self.tried(list(point + np.diag(shifts))), strict=True):
            change = (trial.margins or margins).values - margins.values
            yield np.where(abs(change) < _JUMP, change, 0) / shift

    def _step(self, start: Trial, jacobian: NDArray, damping: float) -> NDArray:
        margins = start.margins
        assert margins is not None

        def model(point: NDArray) -> NDArray:
            predicted = margins._replace(values=margins.values + jacobian @ (point - start.point))
            return np.concatenate(
                [self._residuals(point, predicted), damping * (point - start.point) / self.span]
            )

        return least_squares(
            model, start.point, bounds=(self.low, self.high), x_scale=self.span, max_nfev=30
        ).x
