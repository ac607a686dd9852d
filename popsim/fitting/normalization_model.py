"""Heeger & Zemlianova's (2020) dynamic normalization, as a model of one unit's time courses."""

import math

import numpy as np

from popsim.fitting.courses import Courses
from popsim.fitting.dynamic_model import STIMULUS_TIMING, DynamicModel, Parameter
from popsim.fitting.normalization_kernel import binned_rates

PARAMETERS = {
    "r_max": Parameter("response scale", None, (0.0, math.inf)),
    "sigma": Parameter("semi-saturation contrast", "1", (0.01, 2.0), (0.03, 0.6), positive=True),
    "latency_ms": Parameter("latency of the drive", "ms", (0.0, 200.0), (0.0, 120.0)),
    "baseline": Parameter("response at rest", None, (-math.inf, math.inf)),
    "w": Parameter("weight of the non-dominant eye", "1", (0.0, 1.0)),
    "tau_v_ms": Parameter("time constant of the response", "ms", (0.1, 50.0), (0.2, 5.0), positive=True),
    "tau_a_ms": Parameter("time constant of the modulator a", "ms", (0.5, 100.0), (0.5, 30.0), positive=True),
    "tau_u_ms": Parameter("time constant of the modulator u", "ms", (0.5, 100.0), (0.7, 30.0), positive=True),
    # Only b0 / (1 + b0) / tau_v shows clearly in a time course.
    "b0": Parameter("input gain", "1", (0.02, 1.0), held_at=0.2, positive=True),
    **STIMULUS_TIMING,
}
_USUAL_LATENCY_MS = 80  # at most; after a briefer flash, any response follows its end
# The step, as a share of the quickest time constant.
_STEP_SHARE, _LONGEST_STEP_MS = 0.35, 1.0


class SelfNormalizingUnit(DynamicModel):
    """Its drive is the contrast, or with two eyes the dominant eye's plus `w` times the other's."""

    name = "dynamic-normalization"

    def __init__(self, courses: Courses, two_eyes: bool) -> None:
        super().__init__(courses, {key: each for key, each in PARAMETERS.items() if two_eyes or key != "w"})
        self.design = "binocular" if two_eyes else "one eye"

    def misses_offset(self, residuals: np.ndarray, weight: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Whether the data seem to answer the stimulus's end: above the fit, or taken for a late onset."""
        p = dict(zip(self.parameters, values.T[..., None], strict=True))
        time_ms = np.resize(self.courses.centres_ms, weight.shape[1])
        after = time_ms > p["onset_ms"] + p["duration_ms"]
        excess, usual = (
            np.nansum(weight * points * each**2, axis=1) / (weight * points).sum(axis=1)
            for points, each in ((after, residuals.clip(0)), (~after, residuals))
        )
        late = (p["latency_ms"] > np.maximum(p["duration_ms"], _USUAL_LATENCY_MS))[:, 0]
        return np.asarray(late | (excess > np.maximum(2 * usual, (0.02 * p["r_max"][:, 0]) ** 2)))

    def simulate(self, contrasts: np.ndarray, variants: np.ndarray, delays_ms: np.ndarray) -> np.ndarray:
        p = dict(zip(self.parameters, np.moveaxis(variants, 2, 0)[..., None], strict=True))
        beta, w = p["b0"] / (1 + p["b0"]), p.get("w", 0.0)
        rate_v, rate_a, rate_u = (1 / p[f"tau_{name}_ms"] for name in "vau")
        drive = beta * (contrasts[:, [0]] + w * contrasts[:, [1]])
        constants = np.broadcast_arrays(drive, (p["sigma"] * beta) ** 2, rate_v, rate_a, rate_u)
        quickest = np.max([4 * beta * np.maximum(1 + w, p["sigma"]) * rate_v, rate_a, rate_u], axis=0)
        # Few lengths of step, so that the length seldom changes as a search closes in.
        step_ms = 2 ** (np.floor(3 * np.log2(_STEP_SHARE / quickest[:, 0, 0])) / 3)
        means = binned_rates(
            np.ascontiguousarray(np.stack(constants, axis=1)),
            np.minimum(step_ms, _LONGEST_STEP_MS),
            p["duration_ms"][:, 0, 0].copy(),
            np.ascontiguousarray(delays_ms + p["onset_ms"][:, 0]),
            np.ascontiguousarray(self.courses.bins_ms),
        )
        return np.asarray(means.reshape(*means.shape[:3], -1))
