"""A condition's interventions, as the kernel takes them."""

import math
from collections.abc import Sequence

import numpy as np

from popsim.engine.coefficients import afferent_weight, input_gain
from popsim.engine.kernels.packets import N_LAYERS, Treatments
from popsim.engine.layout import Layout
from popsim.engine.options import Clock
from popsim.population.dataset import Units
from popsim.population.parameters import LAYERS
from popsim.stimuli.components import Condition, Treatment

SETTLING_MS = 500.0  # for which a current without an onset has been on, before anything else happens
_EVERYWHERE = 1e6  # cells


def start_ms(condition: Condition, recording_ms: float) -> float:
    """Until then the circuit is at rest. A gain does nothing to a unit that has no input."""
    first_ms = min(condition.start_ms, recording_ms)
    onsets = (each.onset_ms for each in condition.treatments if each.current > 0)
    return min(
        [
            condition.start_ms,
            *(first_ms - SETTLING_MS if math.isinf(onset_ms) else onset_ms for onset_ms in onsets),
        ]
    )


class Treating:
    def __init__(self, units: Units, layout: Layout, clock: Clock) -> None:
        self._units, self._layout, self._clock = units, layout, clock
        none, lanes = np.zeros(0, np.float32), np.zeros((0, 0), np.float32)
        self._nothing = Treatments(
            np.zeros((0, N_LAYERS), bool), none, none, none, none, none, lanes, none, none
        )
        self._gains: list[np.ndarray] = []

    def during(self, treatments: Sequence[Treatment], first_step: int, n_steps: int) -> Treatments:
        """Those that do something in these steps."""
        if not treatments:
            return self._nothing
        edges_ms, layout = self._clock.time_ms(first_step + np.arange(n_steps + 1)), self._layout
        on = [
            each
            for each in treatments
            if (each.gain, each.current) != (1, 0)
            and each.onset_ms < edges_ms[-1]
            and each.end_ms > edges_ms[0]
        ]
        if not on:
            return self._nothing
        if not self._gains:
            weights = 1.0, afferent_weight(self._units)
            self._gains = [layout.packed(input_gain(self._units) * each) for each in weights]
        gain, current, x, y, radius, onset_ms, end_ms = np.transpose(
            [(t.gain, t.current, t.x_mm, t.y_mm, t.radius_mm, t.onset_ms, t.end_ms) for t in on]
        )
        shares = np.diff(np.clip(edges_ms, onset_ms[:, None], end_ms[:, None])) / np.diff(edges_ms)
        x, y = (each / layout.spacing_mm + layout.n_cells // 2 for each in (x, y))
        arrays = gain, current, x, y, np.minimum(radius / layout.spacing_mm, _EVERYWHERE), shares
        layers = np.array([[layer in each.layers for layer in LAYERS] for each in on])
        return Treatments(layers, *(np.ascontiguousarray(each, np.float32) for each in arrays), *self._gains)
