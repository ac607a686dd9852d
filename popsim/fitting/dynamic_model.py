"""What the published dynamic models share: a baseline plus a scaled simulation, and how that is searched."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from popsim.fitting import kernels
from popsim.fitting.catalogue import Bounds, Design, spread_evenly
from popsim.fitting.courses import Courses
from popsim.fitting.kernels import BASELINE, R_MAX
from popsim.fitting.stepping import descend

DELAY = 2
DIFFERENCE_STEP = 1e-7
_CANDIDATES_PER_START, _DELAYS_TRIED = 16, 31
# The integrators are not exact, so smaller gains than this share of the error would be their own.
_TOLERANCE = 1e-8


class Parameter(NamedTuple):
    about: str
    units: str | None  # None for those of the response
    bounds: Bounds
    likely: Bounds | None = None  # where searches start, if not anywhere within the bounds
    held_at: float | None = None  # unless the user frees it
    positive: bool = False  # then searched on a log scale


STIMULUS_TIMING = {
    "onset_ms": Parameter("onset of the stimulus", "ms", (-np.inf, np.inf), held_at=0.0),
    "duration_ms": Parameter("duration of the stimulus", "ms", (0.0, np.inf), positive=True),
}


class DynamicModel(ABC):
    """The scale, the delay and the baseline are the parameters numbered `R_MAX`, `DELAY` and `BASELINE`."""

    name: ClassVar[str]
    design: Design = "one eye"

    def __init__(self, courses: Courses, parameters: Mapping[str, Parameter]) -> None:
        self.courses, self.parameters = courses, parameters
        self.bounds: Mapping[str, Bounds] = {name: each.bounds for name, each in parameters.items()}
        self.positive = np.array([each.positive for each in parameters.values()])

    @abstractmethod
    def simulate(self, contrasts: np.ndarray, variants: np.ndarray, delays_ms: np.ndarray) -> np.ndarray:
        """The unscaled response (row, variant, delay, point), which is NaN where the model runs away.

        `contrasts` is (row, eye, condition), and `delays_ms` (row, delay). `variants` is (row, variant,
        parameter); a row's variants differ so little that they can share their time steps.
        """

    def predict(self, contrasts: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The response (row, point) to `contrasts` (row, eye, point)."""
        shape = self.simulate(self._conditions(contrasts), values[:, None], values[:, [DELAY]])[:, 0, 0]
        return np.asarray(values[:, [BASELINE]] + values[:, [R_MAX]] * shape)

    def evaluate(
        self, contrasts: np.ndarray, values: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        prediction, jacobian = _scaled(*self._slopes(contrasts, values, lower < upper), values)
        return prediction, jacobian / np.where(self.positive, values, 1.0)[:, None]

    def search(
        self,
        contrasts: np.ndarray,
        response: np.ndarray,
        weight: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        starts: int | np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`starts` is their number, or else the points (unit, start, parameter)."""
        if not isinstance(starts, np.ndarray):
            units = zip(contrasts, response, weight, lower, upper, strict=True)
            starts = np.stack([self.starting_points(*unit, starts) for unit in units])
        low, high, free = self._to_search(lower), self._to_search(upper), lower < upper

        def linearize(of: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            shape, slopes = self._slopes(contrasts[of], self._from_search(points), free)
            kernels.scale_shapes(shape, of, response, weight, low, high, points)
            return _scaled(shape, slopes, points)

        first = np.clip(self._to_search(starts), low[:, None], high[:, None])
        damped = np.isin(np.arange(free.shape[1]), [R_MAX, BASELINE], invert=True).astype(float)
        found, cost, converged = descend(
            linearize, first, response, weight, low, high, damped=damped, tolerance=_TOLERANCE
        )
        # exp(log(bound)) is not exactly the bound.
        values = np.where(found == low, lower, np.where(found == high, upper, self._from_search(found)))
        return values, cost, converged

    def starting_points(
        self,
        contrasts: np.ndarray,
        response: np.ndarray,
        weight: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        starts: int,
    ) -> np.ndarray:
        """One unit's (start, parameter): each the best of its own candidates, at its best delay and scale."""
        likely = np.array(list(self.likely_ranges(response, weight).values())).T
        low, high = np.clip(likely, lower, upper)
        # Bounds that exclude the likely range are searched whole, as far as they are finite.
        whole = (low == high) & np.isfinite(upper - lower)
        low, high = self._to_search(np.where(whole, [lower, upper], [low, high]))
        low[[R_MAX, BASELINE]] = high[[R_MAX, BASELINE]] = 0
        delays_ms = np.unique(np.linspace(low[DELAY], high[DELAY], _DELAYS_TRIED))
        spread = (low < high) & (np.arange(low.size) != DELAY)
        candidates = np.tile(low, (starts * _CANDIDATES_PER_START, 1))
        candidates[:, spread] += (high - low)[spread] * spread_evenly(len(candidates), spread.sum())
        conditions, points = self._conditions(contrasts[None]), []
        for group in np.split(self._from_search(candidates), starts):
            shapes = self.simulate(
                conditions.repeat(len(group), axis=0), group[:, None], np.tile(delays_ms, (len(group), 1))
            ).reshape(-1, response.size)
            tried = group.repeat(delays_ms.size, axis=0)
            tried[:, DELAY] = np.tile(delays_ms, len(group))
            unit = response[None], weight[None], lower[None], upper[None]
            costs = kernels.scale_shapes(shapes, np.zeros(len(tried), np.intp), *unit, tried)
            points.append(tried[np.where(np.isfinite(costs), costs, np.inf).argmin()])
        return np.array(points)

    def too_vague(self, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Estimates (unit, parameter) that have a best value, but one that noise alone could have set."""
        p = dict(zip(self.parameters, values.T, strict=True))
        arrival_ms, bins_ms = p["onset_ms"] + values[:, DELAY], self.courses.bins_ms
        vague = self.positive & (errors > values)
        # The bins show neither the response's start nor its end.
        vague[:, DELAY] = (arrival_ms < bins_ms.min()) & (arrival_ms + p["duration_ms"] >= bins_ms.max())
        return np.asarray(vague)

    def likely_ranges(self, response: np.ndarray, weight: np.ndarray) -> dict[str, Bounds]:
        return {name: each.likely or each.bounds for name, each in self.parameters.items()}

    def _slopes(
        self, contrasts: np.ndarray, values: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The unscaled response, and its slopes in the free parameters or, if positive, in their logs."""
        moved = [i for i in np.flatnonzero(free.any(axis=0)) if i not in (R_MAX, DELAY, BASELINE)]
        variants = values[:, None].repeat(1 + len(moved), axis=1)
        for variant, i in enumerate(moved, 1):
            variants[:, variant, i] += DIFFERENCE_STEP * (values[:, i] if self.positive[i] else 1)
        later_ms = 100 * DIFFERENCE_STEP
        shapes = self.simulate(self._conditions(contrasts), variants, values[:, [DELAY]] + [0, later_ms])
        shape = shapes[:, 0, 0].copy()
        slopes = np.zeros((*values.shape, shape.shape[1]))
        slopes[:, moved] = (shapes[:, 1:, 0] - shape[:, None]) / DIFFERENCE_STEP
        slopes[:, DELAY] = (shapes[:, 0, 1] - shape) / later_ms
        return shape, slopes

    def _conditions(self, contrasts: np.ndarray) -> np.ndarray:
        return contrasts[..., :: self.courses.n_samples]

    def _to_search(self, values: np.ndarray) -> np.ndarray:
        return np.log(values, out=values.astype(float), where=self.positive)

    def _from_search(self, points: np.ndarray) -> np.ndarray:
        return np.exp(points, out=points.copy(), where=self.positive)


def _scaled(shape: np.ndarray, slopes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    slopes *= values[:, R_MAX, None, None]
    slopes[:, R_MAX], slopes[:, BASELINE] = shape, 1.0
    return values[:, [BASELINE]] + values[:, [R_MAX]] * shape, slopes.mT
