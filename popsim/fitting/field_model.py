"""Sit et al.'s (2009) gain-control field, as a model of the responses along a strip of cortex."""

import math

import numpy as np
from scipy.interpolate import CubicSpline

from popsim.fitting.catalogue import Bounds
from popsim.fitting.courses import Courses
from popsim.fitting.dynamic_model import STIMULUS_TIMING, DynamicModel, Parameter
from popsim.models import _gain_field
from popsim.models.population_gain import Field

PARAMETERS = {
    "scale": Parameter("response for a potential of 1 in stage 2", None, (-math.inf, math.inf)),
    "centre_x_mm": Parameter("centre of the response", "mm", (-math.inf, math.inf)),
    "delay_ms": Parameter("delay of the input", "ms", (0.0, 200.0), (0.0, 90.0)),
    "baseline": Parameter("response at rest", None, (-math.inf, math.inf), held_at=0.0),
    "sigma_g_mm": Parameter("stage 1's receptive field", "mm", (0.25, 3.0), (0.4, 1.5), positive=True),
    "sigma_h_mm": Parameter("stage 1's pool", "mm", (0.25, 5.0), (0.7, 2.5), positive=True),
    "c1": Parameter("stage 1's capacitance, in 10 ms", "1", (0.1, 30.0), (1.0, 8.0), positive=True),
    "c2": Parameter("stage 2's capacitance, in 10 ms", "1", (0.1, 30.0), (1.0, 8.0), positive=True),
    "b1": Parameter("strength of stage 1's pool", "1", (1.0, 1e5), (30.0, 5000.0), positive=True),
    "b2": Parameter("strength of stage 2's pool", "1", (0.01, 1000.0), (0.5, 30.0), positive=True),
    "stage2_scale": Parameter("stage 2's widths over stage 1's", "1", (1.0, 4.0), held_at=2.0, positive=True),
    "exponent": Parameter("exponent of each stage's input", "1", (1.0, 4.0), held_at=2.0, positive=True),
    "sigma_mm": Parameter("sigma of the stimulus on the cortex", "mm", (0, math.inf), None, 0.5, True),
    **STIMULUS_TIMING,
}
_TIME_UNIT_MS = 10.0  # of the capacitances, as in `population_gain.Parameters`
_WIDEST_PIXEL_MM, _FINEST_PIXEL_MM = 0.25, 0.02
# Steps start short at the stimulus's onset and offset, where the potentials change fastest.
_STEPS_MS = np.minimum(0.2 * 1.15 ** np.arange(20), 2.5)


class GainControlField(DynamicModel):
    """Stage 2's response to a flashed Gabor, as `popsim.models.population_gain.flash` gives it."""

    name = "population-gain"

    def __init__(self, courses: Courses) -> None:
        super().__init__(courses, PARAMETERS)
        self.x_mm = np.asarray(courses.x_mm)

    def likely_ranges(self, response: np.ndarray, weight: np.ndarray) -> dict[str, Bounds]:
        profile = (response * (weight > 0)).reshape(-1, self.x_mm.size).sum(axis=0)
        top = (np.abs(profile) - np.abs(profile).max() / 2).clip(0)
        centre_mm = np.average(self.x_mm, weights=top) if top.any() else self.x_mm.mean()
        return super().likely_ranges(response, weight) | {"centre_x_mm": (centre_mm - 0.2, centre_mm + 0.2)}

    def simulate(self, contrasts: np.ndarray, variants: np.ndarray, delays_ms: np.ndarray) -> np.ndarray:
        n_points = contrasts.shape[2] * self.courses.n_samples
        shapes = np.full((*variants.shape[:2], delays_ms.shape[1], n_points), np.nan)
        for row, variant in np.ndindex(variants.shape[:2]):
            p = dict(zip(self.parameters, variants[row, variant], strict=True))
            if variant == 0:
                x_mm = _positions_mm(p)
            if x_mm.size:
                shapes[row, variant] = self._flashes(contrasts[row, 0], p, x_mm, delays_ms[row])
        return shapes

    def _flashes(
        self, contrasts: np.ndarray, p: dict[str, float], x_mm: np.ndarray, delays_ms: np.ndarray
    ) -> np.ndarray | float:
        """The field runs on its own clock and grid, so that the result is smooth in delay and centre."""
        bins_ms = self.courses.bins_ms - p["onset_ms"]
        edges_ms = _step_edges_ms(p["duration_ms"], bins_ms.max() - delays_ms.min())
        first, second = (
            _gain_field.Stage(wider * p["sigma_g_mm"], wider * p["sigma_h_mm"], c * _TIME_UNIT_MS, b)
            for wider, c, b in ((1.0, p["c1"], p["b1"]), (p["stage2_scale"], p["c2"], p["b2"]))
        )
        envelope, shown_ms = np.exp(-0.5 * (x_mm / p["sigma_mm"]) ** 2), np.array([0, p["duration_ms"]])
        means = np.zeros((contrasts.size, edges_ms.size, x_mm.size))
        for i in np.flatnonzero(contrasts):
            frames = contrasts[i] * envelope[None]
            means[i, 1:] = _gain_field.integrate(
                frames, shown_ms, [x_mm], (first, second), p["exponent"], p["b1"], edges_ms, edges_ms[-1]
            )[1]
        if not np.isfinite(means).all():
            return math.nan
        to_pixels = CubicSpline(x_mm, np.eye(x_mm.size))((self.x_mm - p["centre_x_mm"]).clip(*x_mm[[0, -1]]))
        areas = np.cumsum(means @ to_pixels.T * np.diff(edges_ms, prepend=0)[:, None], axis=1)
        area_until = CubicSpline(edges_ms, areas, axis=1, bc_type=("clamped", "not-a-knot"))
        before, after = (area_until((edge - delays_ms[:, None]).clip(0)) for edge in bins_ms)
        binned = (after - before) / (bins_ms[1] - bins_ms[0])[:, None]
        return np.asarray(binned.swapaxes(0, 1).reshape(delays_ms.size, -1))


def _positions_mm(p: dict[str, float]) -> np.ndarray:
    """The paper's strip, or a longer one for a large stimulus. Empty if no grid resolves these widths."""
    widths_mm = [p["sigma_mm"] / math.sqrt(p["exponent"]), p["sigma_g_mm"], p["sigma_h_mm"]]
    pixel_mm = np.min([_WIDEST_PIXEL_MM, *widths_mm, *np.multiply(widths_mm[1:], p["stage2_scale"])])
    if not pixel_mm >= _FINEST_PIXEL_MM:
        return np.empty(0)
    return Field(size_mm=np.clip(10 * p["sigma_mm"], Field.size_mm, 60), pixel_mm=pixel_mm).positions_mm


def _step_edges_ms(duration_ms: float, end_ms: float) -> np.ndarray:
    end_ms = max(end_ms, 10.0)
    steps_ms = np.append(_STEPS_MS, np.full(int(end_ms / _STEPS_MS[-1]) + 1, _STEPS_MS[-1]))
    since_ms = np.append(0, steps_ms.cumsum())
    edges_ms = np.append(since_ms[since_ms < duration_ms - _STEPS_MS[0] / 2], duration_ms + since_ms)
    edges_ms = np.union1d(0, edges_ms.round(6))
    return edges_ms[edges_ms <= end_ms + 2 * _STEPS_MS[-1]]
