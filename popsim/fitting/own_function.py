"""A user's own function as a model. NumPy evaluates it for all searches at once; the kernel steps them."""

import inspect
import math
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from popsim.errors import InputError, suggest
from popsim.fitting import kernels
from popsim.fitting.catalogue import BUILT_IN, Bounds, Design, spread_evenly

Function = Callable[..., Any]
DIFFERENCE_STEP = math.sqrt(np.finfo(float).eps)


class OwnFunction:
    """`function(contrast, ...)` or `function(contrast_left, contrast_right, ...)`, then its parameters."""

    def __init__(self, function: Function, initial: Mapping[str, float] | None = None) -> None:
        self.function = function
        self.name = str(getattr(function, "__name__", type(function).__name__))
        if self.name in BUILT_IN:  # or its fits would pass for the built-in model's
            self.name = f"own {self.name}"
        try:
            arguments = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):
            raise InputError("model: must be a model's name, or a function with named arguments") from None
        self.n_eyes = 2 if [a.name for a in arguments[:2]] == ["contrast_left", "contrast_right"] else 1
        self.design: Design = "any two eyes" if self.n_eyes == 2 else "one eye"
        parameters = arguments[self.n_eyes :]
        if not parameters or any(p.kind not in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY) for p in parameters):
            raise InputError(
                f"model: {self.name} must take contrast (or contrast_left and contrast_right) "
                "and then each parameter by name"
            )
        self.bounds: Mapping[str, Bounds] = {p.name: (-math.inf, math.inf) for p in parameters}
        guesses = {p.name: math.nan if p.default is p.empty else p.default for p in parameters}
        for name, value in (guesses | dict(initial or {})).items():
            if name not in guesses:
                raise InputError(f"initial: {self.name} has no parameter '{name}'; {suggest(name, guesses)}")
            if not isinstance(value, Real) or math.isinf(value):
                raise InputError(f"initial: {name} must start from a finite number, not {value!r}")
            guesses[name] = float(value)
        self.initial = np.array(list(guesses.values()))
        self._call: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None

    def search(
        self,
        contrasts: np.ndarray,
        response: np.ndarray,
        weight: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        starts: int,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        n_units, k = lower.shape
        unit = np.repeat(np.arange(n_units), starts)
        trial, low, high = self._starting_points(lower, upper, starts), lower[unit], upper[unit]
        memory, sums = np.full((unit.size, 4), np.inf), np.zeros((unit.size, k + 1, k + 1))
        work, factor = np.full((unit.size, kernels.WORK_ROWS, k), np.nan), np.zeros((k, k))
        status = np.full(unit.size, kernels.RUNNING)
        for _ in range(kernels.MAX_STEPS):
            running = np.flatnonzero(status == kernels.RUNNING)
            if not running.size:
                break
            of = unit[running]
            prediction, jacobian = self.evaluate(contrasts[of], trial[running], low[running], high[running])
            columns = np.concatenate([jacobian, (response[of] - prediction)[..., None]], axis=2)
            columns = np.where(weight[of, :, None] > 0, columns * np.sqrt(weight[of, :, None]), 0.0)
            trial_sums = columns.mT @ columns
            kernels.advance_searches(
                running, trial, trial_sums, low, high, np.ones(k), memory, sums, work, factor, status
            )
        costs = memory[:, kernels.COST].reshape(n_units, starts)
        best = np.arange(n_units) * starts + costs.argmin(axis=1)
        as_good = costs <= costs.min(axis=1, keepdims=True) * (1 + 1e-8)
        converged = (as_good & (status.reshape(costs.shape) == kernels.CONVERGED)).any(axis=1)
        return work[best, kernels.BEST], costs.min(axis=1), converged

    def evaluate(
        self, contrasts: np.ndarray, values: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        prediction = self.predict(contrasts, values)
        jacobian = np.zeros((*prediction.shape, values.shape[1]))
        for i in np.flatnonzero((lower < upper).any(axis=0)):
            typical = abs(self.initial[i]) if abs(self.initial[i]) > 0 else 1.0
            step = DIFFERENCE_STEP * np.maximum(np.abs(values[:, i]), 0.01 * typical)
            moved = values.copy()
            moved[:, i] += np.where(values[:, i] + step > upper[:, i], -step, step)
            jacobian[..., i] = (self.predict(contrasts, moved) - prediction) / (moved - values)[:, i, None]
        return prediction, jacobian

    def predict(self, contrasts: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The function at `contrasts` (row, eye, point) for each row of `values`."""
        with np.errstate(all="ignore"):
            if self._call is None:
                self._call = self._fastest_call(contrasts[0], values)
            return self._call(contrasts, values)

    def _starting_points(self, lower: np.ndarray, upper: np.ndarray, starts: int) -> np.ndarray:
        """The first guess, then points across finite bounds, or within a factor of 10 of the guess."""
        low, high, spread = lower[:, None], upper[:, None], spread_evenly(starts, lower.shape[1])
        guess = np.where(np.isnan(self.initial), 1.0, self.initial)
        points = np.where(guess == 0, 2 * spread - 1, guess * 10 ** (2 * spread - 1))
        with np.errstate(all="ignore"):
            across = np.where(low > 0, low * (high / low) ** spread, low + (high - low) * spread)
        points = np.where(np.isfinite(high - low), across, points)
        points[:, 0] = np.where(np.isnan(self.initial), points[:, 0], self.initial)
        return np.clip(points, low, high).reshape(-1, lower.shape[1])

    def _fastest_call(self, contrasts: np.ndarray, values: np.ndarray) -> Callable[..., np.ndarray]:
        """All rows in one call if that changes no answer; else a call a row, or a call a point."""
        values = values[np.linspace(0, len(values) - 1, 3).astype(int)] * [[1.0], [0.999], [0.998]]
        # At least two points, since scalar code accepts an array of one.
        sample = (
            np.tile(contrasts, 1 if contrasts.shape[1] > 1 else 2) * np.array([1.0, 0.9, 0.8])[:, None, None]
        )
        for slow in (self._by_row, self._by_point):
            try:
                expected = slow(sample, values, strict=True)
            except Exception as error:
                failure = error
                continue
            try:
                same = np.allclose(
                    self._all_rows(sample, values), expected, rtol=1e-9, atol=0, equal_nan=True
                )
            except Exception:
                same = False
            return self._all_rows if same else slow
        raise InputError(
            f"model: {self.name} raised {type(failure).__name__} at its starting values: {failure}"
        ) from failure

    def _all_rows(self, contrasts: np.ndarray, values: np.ndarray) -> np.ndarray:
        eyes = [contrasts[:, eye].copy() for eye in range(self.n_eyes)]
        result = self.function(*eyes, **dict(zip(self.bounds, values.T[..., None].copy(), strict=True)))
        return np.broadcast_to(np.asarray(result, float), eyes[0].shape)

    def _by_row(self, contrasts: np.ndarray, values: np.ndarray, strict: bool = False) -> np.ndarray:
        result = np.empty(contrasts[:, 0].shape)
        for row, eyes in enumerate(contrasts[:, : self.n_eyes].copy()):
            result[row] = self._guarded(eyes, values[row], strict)
        return result

    def _by_point(self, contrasts: np.ndarray, values: np.ndarray, strict: bool = False) -> np.ndarray:
        result = np.empty(contrasts[:, 0].shape)
        for row, point in np.ndindex(result.shape):
            result[row, point] = self._guarded(contrasts[row, : self.n_eyes, point], values[row], strict)
        return result

    def _guarded(self, eyes: np.ndarray, values: np.ndarray, strict: bool) -> Any:
        """A search may stray where the function is undefined; that only rejects the step."""
        try:
            return np.asarray(self.function(*eyes, **dict(zip(self.bounds, values, strict=True))), float)
        except (ArithmeticError, ValueError):
            if strict:
                raise
            return math.nan
