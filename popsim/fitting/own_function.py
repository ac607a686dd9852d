"""A user's own function as a model. NumPy evaluates it for all searches at once; the kernel steps them."""

import inspect
import math
from collections.abc import Callable, Container, Mapping
from numbers import Real
from typing import Any

import numpy as np

from popsim.errors import InputError, suggest
from popsim.fitting.catalogue import MODEL_NAMES, Bounds, Design, spread_evenly
from popsim.fitting.stepping import descend

Function = Callable[..., Any]
DIFFERENCE_STEP = math.sqrt(np.finfo(float).eps)


class OwnFunction:
    """`function(contrast, ...)` or `function(contrast_left, contrast_right, ...)`, then its parameters.

    An argument called `time` is none of them, unless it is among `known_parameters`. It gets `centres_ms`,
    which whoever knows the bins must set.
    """

    def __init__(
        self,
        function: Function,
        initial: Mapping[str, float] | None = None,
        known_parameters: Container[str] = (),
    ) -> None:
        self.function = function
        self.name = str(getattr(function, "__name__", type(function).__name__))
        if self.name in MODEL_NAMES:  # or its fits would pass for the built-in model's
            self.name = f"own {self.name}"
        try:
            arguments = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):
            raise InputError("model: must be a model's name, or a function with named arguments") from None
        self.n_eyes = 2 if [a.name for a in arguments[:2]] == ["contrast_left", "contrast_right"] else 1
        self.design: Design = "any two eyes" if self.n_eyes == 2 else "one eye"
        parameters = arguments[self.n_eyes :]
        self.takes_time = "time" not in known_parameters and any(p.name == "time" for p in parameters)
        self.centres_ms = np.empty(0)
        parameters = [p for p in parameters if not (self.takes_time and p.name == "time")]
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
        def linearize(of: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return self.evaluate(contrasts[of], points, lower[of], upper[of])

        first = self._starting_points(lower, upper, starts)
        return descend(linearize, first, response, weight, lower, upper, damped=np.ones(lower.shape[1]))

    def evaluate(
        self, contrasts: np.ndarray, values: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        inputs = self.inputs(contrasts)
        prediction = self.predict(inputs, values)
        jacobian = np.zeros((*prediction.shape, values.shape[1]))
        for i in np.flatnonzero((lower < upper).any(axis=0)):
            typical = abs(self.initial[i]) if abs(self.initial[i]) > 0 else 1.0
            step = DIFFERENCE_STEP * np.maximum(np.abs(values[:, i]), 0.01 * typical)
            moved = values.copy()
            moved[:, i] += np.where(values[:, i] + step > upper[:, i], -step, step)
            jacobian[..., i] = (self.predict(inputs, moved) - prediction) / (moved - values)[:, i, None]
        return prediction, jacobian

    def inputs(self, contrasts: np.ndarray) -> np.ndarray:
        """(row, input, point): the contrasts that the function takes, then the time if it takes that."""
        eyes = contrasts[:, : self.n_eyes]
        if not self.takes_time:
            return eyes
        time_ms = np.tile(self.centres_ms, (len(eyes), 1, eyes.shape[2] // self.centres_ms.size))
        return np.concatenate([eyes, time_ms], axis=1)

    def predict(self, inputs: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The function at `inputs` for each row of `values`."""
        with np.errstate(all="ignore"):
            if self._call is None:
                self._call = self._fastest_call(inputs[0], values)
            return self._call(inputs, values)

    def _starting_points(self, lower: np.ndarray, upper: np.ndarray, starts: int) -> np.ndarray:
        """The first guess, then points across finite bounds, or within a factor of 10 of the guess."""
        low, high, spread = lower[:, None], upper[:, None], spread_evenly(starts, lower.shape[1])
        guess = np.where(np.isnan(self.initial), 1.0, self.initial)
        points = np.where(guess == 0, 2 * spread - 1, guess * 10 ** (2 * spread - 1))
        with np.errstate(all="ignore"):
            across = np.where(low > 0, low * (high / low) ** spread, low + (high - low) * spread)
        points = np.where(np.isfinite(high - low), across, points)
        points[:, 0] = np.where(np.isnan(self.initial), points[:, 0], self.initial)
        return np.clip(points, low, high)

    def _fastest_call(self, inputs: np.ndarray, values: np.ndarray) -> Callable[..., np.ndarray]:
        """All rows in one call if that changes no answer; else a call a row, or a call a point."""
        values = values[np.linspace(0, len(values) - 1, 3).astype(int)] * [[1.0], [0.999], [0.998]]
        # At least two points, since scalar code accepts an array of one.
        sample = np.tile(inputs, 1 if inputs.shape[1] > 1 else 2) * np.array([1.0, 0.9, 0.8])[:, None, None]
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

    def _all_rows(self, inputs: np.ndarray, values: np.ndarray) -> np.ndarray:
        result = self._apply(inputs.swapaxes(0, 1).copy(), values.T[..., None].copy())
        return np.broadcast_to(result, inputs[:, 0].shape)

    def _by_row(self, inputs: np.ndarray, values: np.ndarray, strict: bool = False) -> np.ndarray:
        result = np.empty(inputs[:, 0].shape)
        for row, own in enumerate(inputs.copy()):
            result[row] = self._guarded(own, values[row], strict)
        return result

    def _by_point(self, inputs: np.ndarray, values: np.ndarray, strict: bool = False) -> np.ndarray:
        result = np.empty(inputs[:, 0].shape)
        for row, point in np.ndindex(result.shape):
            result[row, point] = self._guarded(inputs[row, :, point], values[row], strict)
        return result

    def _apply(self, inputs: np.ndarray, values: np.ndarray) -> np.ndarray:
        named = dict(zip(self.bounds, values, strict=True)) | (
            {"time": inputs[-1]} if self.takes_time else {}
        )
        return np.asarray(self.function(*inputs[: self.n_eyes], **named), float)

    def _guarded(self, inputs: np.ndarray, values: np.ndarray, strict: bool) -> Any:
        """A search may stray where the function is undefined; that only rejects the step."""
        try:
            return self._apply(inputs, values)
        except (ArithmeticError, ValueError):
            if strict:
                raise
            return math.nan
