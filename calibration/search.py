"""Damped Gauss-Newton descents from several starts, which push every check inside its range.

The margins are smooth where their penalty is not, so it is they that are linearized. SciPy then minimizes the
penalty of that cheap model, at several dampings, and the best true result is kept. A Jacobian is dear, so
each serves several steps. Slopes come from one coarse sheet. To polish, fine sheets correct its margins.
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
_WANTED_MARGIN, _SOFTNESS = 0.3, 0.15
# In shares of each knob's range, on a log scale
_DIFFERENCE, _SCATTER, _KEEP_OFF = 0.015, 0.12, 0.05
_DAMPINGS = (1.5, 4.0, 10.0, 25.0)
_STEPS_PER_JACOBIAN = 3
_PULL_TO_MIDDLE, _PUSH_FROM_BOUNDS = 0.15, 6.0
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
    correction: NDArray | float = 0.0

    def __post_init__(self) -> None:
        self.low, self.high = np.log([(knob.low, knob.high) for knob in self.objective.knobs]).T
        self.span = self.high - self.low

    def _residuals(self, point: NDArray, margins: Margins) -> NDArray:
        short = _SOFTNESS * np.logaddexp(0, (_WANTED_MARGIN - margins.values - self.correction) / _SOFTNESS)
        place = (point - self.low) / self.span - 0.5
        # Far misses hardly pull, so that one finding that cannot be met does not wreck the others.
        return np.concatenate(
            [
                margins.weights * np.sqrt(np.log1p(2 * short**2 / (1 + short / 2))),
                _PULL_TO_MIDDLE * place,
                _PUSH_FROM_BOUNDS * np.maximum(abs(place) - 0.5 + _KEEP_OFF, 0),
            ]
        )

    def tried(self, points: Sequence[NDArray]) -> list[Trial]:
        found = self.pool.map(partial(self.objective.margins, seed=self.seed), points)
        return [
            Trial(
                np.inf if margins is None else float(np.sum(self._residuals(point, margins) ** 2)),
                point,
                margins,
            )
            for point, margins in zip(points, found, strict=True)
        ]

    def starts(self, guess: NDArray, count: int) -> list[Trial]:
        """The guess, and the best of ten times as many points that are scattered about it."""
        scatter = np.random.default_rng(self.seed).normal(0, _SCATTER, (10 * (count - 1), len(guess)))
        first, *others = self.tried([guess, *(guess + scatter * self.span).clip(self.low, self.high)])
        return [first, *sorted(others, key=lambda trial: trial.cost)[: count - 1]]

    def corrected(self, point: NDArray, seeds: Sequence[int]) -> Trial:
        """From now on, margins are moved by the difference that fine sheets make at this point."""
        fine = list(self.pool.map(partial(self.objective.margins, point, coarse=False), seeds))
        (coarse,) = self.tried([point])
        if coarse.margins is None or None in fine:
            return coarse._replace(cost=np.inf)
        self.correction = np.mean([each.values for each in fine if each], axis=0) - coarse.margins.values
        return coarse._replace(cost=float(np.sum(self._residuals(point, coarse.margins) ** 2)))

    def improved(self, best: Trial) -> Trial:
        """After one Jacobian's steps."""
        if best.margins is None:
            raise SystemExit("the circuit runs away, or cannot be measured, at the starting point")
        jacobian = np.transpose(list(self._slopes(best.point, best.margins)))
        for _ in range(_STEPS_PER_JACOBIAN):
            trials = self.tried([self._step(best, jacobian, damping) for damping in _DAMPINGS])
            if (better := min(trials, key=lambda trial: trial.cost)).cost >= best.cost:
                break
            best = better
        return best

    def _slopes(self, point: NDArray, margins: Margins) -> Iterator[NDArray]:
        shifts = _DIFFERENCE * self.span * np.where(point > self.low + self.span / 2, -1, 1)
        for shift, trial in zip(shifts, self.tried(list(point + np.diag(shifts))), strict=True):
            change = (trial.margins or margins).values - margins.values
            yield np.where(abs(change) < _JUMP, change, 0) / shift

    def _step(self, start: Trial, jacobian: NDArray, damping: float) -> NDArray:
        assert start.margins is not None
        values, weights = start.margins

        def model(point: NDArray) -> NDArray:
            predicted = Margins(values + jacobian @ (point - start.point), weights)
            return np.concatenate(
                [self._residuals(point, predicted), damping * (point - start.point) / self.span]
            )

        return least_squares(
            model, start.point, bounds=(self.low, self.high), x_scale=self.span, max_nfev=30
        ).x
