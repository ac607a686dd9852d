"""The models that `fit` knows by name: their parameters, bounds and starting points."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, Protocol

import numpy as np

from popsim.errors import InputError, suggest
from popsim.fitting import kernels
from popsim.fitting.courses import Keep
from popsim.models import binocular_rules, contrast_response

Bounds = tuple[float, float]
Design = Literal["one eye", "binocular", "gain", "any two eyes"]

# Mitchell (2024), sections 2.5.8 and 3.3.3, but r_max is not capped at the unit's largest response.
CURVE_BOUNDS = {
    "r_max": (0.0, math.inf),
    "c50": (0.01, 1.0),
    "n": (0.5, 7.0),
    "baseline": (-math.inf, math.inf),
}
CANDIDATES_PER_START = 24


class Model(Protocol):
    """What the estimator needs of a model. Arrays have a row for each unit."""

    @property
    def name(self) -> str: ...
    @property
    def design(self) -> Design: ...
    @property
    def bounds(self) -> Mapping[str, Bounds]: ...

    def search(
        self,
        contrasts: np.ndarray,
        response: np.ndarray,
        weight: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        starts: int,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The best values, their squared error, and whether the search converged. Equal bounds fix."""

    def evaluate(
        self, contrasts: np.ndarray, values: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The prediction (unit, point) and its Jacobian (unit, point, parameter)."""


@dataclass(frozen=True)
class BuiltIn:
    """A model that the kernels compute. `equation` is its public class."""

    name: str
    kind: int
    design: Design
    equation: type
    extra: str | None = None
    extra_bounds: Bounds = (1.0, 1.0)

    @property
    def bounds(self) -> Mapping[str, Bounds]:
        return CURVE_BOUNDS | ({self.extra: self.extra_bounds} if self.extra else {})

    def search(
        self,
        contrasts: np.ndarray,
        response: np.ndarray,
        weight: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        starts: int,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        low, high = _to_slots(lower), _to_slots(upper)
        slots, cost, converged = (
            np.full_like(low, np.nan),
            np.full(len(low), np.inf),
            np.zeros(len(low), bool),
        )
        only_gain = self.design == "gain" and bool((low == high)[:, kernels.LOG_C50].all())
        candidates = _candidates(starts, self.extra, only_gain)
        kernels.fit_units(
            self.kind, contrasts, response, weight, low, high, candidates, slots, cost, converged
        )
        k = lower.shape[1]
        values = slots[:, :k].copy()
        values[:, kernels.LOG_C50] = np.exp(values[:, kernels.LOG_C50])
        # exp(log(bound)) is not exactly the bound.
        return (
            np.where((slots == low)[:, :k], lower, np.where((slots == high)[:, :k], upper, values)),
            cost,
            converged,
        )

    def evaluate(
        self, contrasts: np.ndarray, values: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        shapes = np.empty((len(values), contrasts.shape[2], 4))
        kernels.shapes_of_units(self.kind, contrasts, _to_slots(values), shapes)
        r_max, c50, _, baseline = values.T[:4, :, None]
        curve, by_log_c50, by_n, by_extra = np.moveaxis(shapes, 2, 0)
        slopes = [curve, r_max / c50 * by_log_c50, r_max * by_n, np.ones_like(curve), r_max * by_extra]
        return baseline + r_max * curve, np.stack(slopes[: values.shape[1]], axis=2)


def _to_slots(values: np.ndarray) -> np.ndarray:
    slots = np.ones((len(values), kernels.SLOTS))
    slots[:, : values.shape[1]] = values
    slots[:, kernels.LOG_C50] = np.log(slots[:, kernels.LOG_C50])
    return slots


def spread_evenly(count: int, dimensions: int) -> np.ndarray:
    """Points that fill the unit cube evenly with no randomness: multiples of a generalized golden ratio."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    return (0.5 + np.arange(count)[:, None] / ratio ** np.arange(1, dimensions + 1)) % 1


@lru_cache(maxsize=64)
def _candidates(starts: int, extra: str | None, only_gain: bool) -> np.ndarray:
    """Each start has its own band of c50, since local minima lie between neighbouring contrasts."""
    count = starts * CANDIDATES_PER_START
    band, spread = np.linspace(0, 1, count), spread_evenly(count, 2)
    points = np.zeros((count, kernels.SLOTS))
    points[:, kernels.LOG_C50] = math.log(0.01) * (1 - band)
    # A noisy unit's optimum is often on a bound, so a good share of the candidates are too.
    points[:, kernels.N] = np.minimum(0.5 * 30 ** spread[:, 0], 7.0)
    if extra == "gain":
        points[:, kernels.EXTRA] = 100 ** (2 * band - 1) if only_gain else 1.0
    else:
        share = np.clip(1.4 * spread[:, 1] - 0.2, 0, 1)
        # Not w = 0, where the quadratic rule has no slope.
        points[:, kernels.EXTRA] = 1 + share / 2 if extra == "s" else 0.02 + 0.98 * share
    if extra == "s":  # one band of c50 can hold a minimum at each end of s, so each half gets its own starts
        points = np.concatenate([points, points + 0.5 * (np.arange(kernels.SLOTS) == kernels.EXTRA)])
    return points.reshape(-1, CANDIDATES_PER_START, kernels.SLOTS)


def _rule(name: str, kind: int, equation: type) -> BuiltIn:
    return BuiltIn(f"binocular-{name}", kind, "binocular", equation, "w", (0.0, 1.0))


BUILT_IN = {
    model.name: model
    for model in (
        BuiltIn("naka-rushton", kernels.NAKA_RUSHTON, "one eye", contrast_response.NakaRushton),
        BuiltIn(
            "supersaturating",
            kernels.SUPERSATURATING,
            "one eye",
            contrast_response.Supersaturating,
            "s",
            (1.0, 2.0),
        ),
        _rule("average", kernels.AVERAGE, binocular_rules.BinocularAverage),
        _rule("sum", kernels.SUM, binocular_rules.BinocularSum),
        _rule("quadratic", kernels.QUADRATIC, binocular_rules.BinocularQuadratic),
        _rule("normalization", kernels.NORMALIZATION, binocular_rules.BinocularNormalization),
        BuiltIn(
            "response-gain",
            kernels.RESPONSE_GAIN,
            "gain",
            contrast_response.ResponseGain,
            "gain",
            (0.0, math.inf),
        ),
        BuiltIn(
            "contrast-gain",
            kernels.CONTRAST_GAIN,
            "gain",
            contrast_response.ContrastGain,
            "gain",
            (0.01, 100.0),
        ),
    )
}
# The models that take time, and what each needs kept of the data.
DYNAMIC: dict[str, Keep] = {"dynamic-normalization": "time", "population-gain": "movie"}
MODEL_NAMES = (*BUILT_IN, *DYNAMIC)


def model_name(name: str) -> str:
    key = "-".join(str(name).lower().replace("_", " ").split())
    if key not in MODEL_NAMES:
        raise InputError(f"model: no model is called '{name}'; {suggest(key, MODEL_NAMES)}")
    return key
