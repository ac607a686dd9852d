"""What each unit sees of a stimulus: weights computed once per pattern, and signals in time."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from popsim.engine.coefficients import eye_weight
from popsim.engine.kernels.packets import BLOCK_STEPS, WEIGHTS, Inputs, aligned_zeros
from popsim.engine.kernels.simd import NEGLIGIBLE
from popsim.engine.layout import Layout
from popsim.engine.options import Clock
from popsim.engine.schedule import View
from popsim.population.dataset import Units
from popsim.stimuli.components import EYES, Component
from popsim.stimuli.envelopes import Envelope


def orientation_tuning(units: Units, orientation_deg: float) -> NDArray:
    """A von Mises curve that is 1 at the preferred orientation and 1/2 at `bandwidth_deg` from it."""
    off_preferred = np.sin(np.radians(orientation_deg - units["preferred_orientation_deg"]))
    return np.exp2(-((off_preferred / np.sin(np.radians(units["bandwidth_deg"]))) ** 2))


class WeightBank:
    """The weights of the views in use. Contrast and phase are not in them, so conditions share them."""

    def __init__(self, units: Units, layout: Layout, clock: Clock) -> None:
        self.units, self.layout, self.clock = units, layout, clock
        self.index: dict[View, int] = {}
        self.weights = aligned_zeros((1, layout.n_packets), WEIGHTS)

    def hold(self, views: set[View], spread: Callable = map) -> None:
        """Compute the views that are missing, in the places of those that are no longer needed."""
        if len(views) > len(self.weights):
            self.index, self.weights = {}, aligned_zeros((len(views), self.layout.n_packets), WEIGHTS)
        self.index = {view: place for view, place in self.index.items() if view in views}
        free = set(range(len(self.weights))).difference(self.index.values())
        by_envelope: dict[Envelope, list[View]] = {}
        for view in views.difference(self.index):
            self.index[view] = free.pop()
            by_envelope.setdefault(view[0].envelope, []).append(view)
        for envelope, own_views in by_envelope.items():
            self._fill(envelope, own_views, spread)

    def _fill(self, envelope: Envelope, views: list[View], spread: Callable) -> None:
        units, position = self.units, self.units.visual_position_deg()
        sigmas = [units["rf_sigma_deg"]]
        if "monocular" not in units.sheet.disable:
            sigmas.append(units["rf_sigma_deg"] * units["surround_ratio"])
        field, *wide = spread(lambda sigma: envelope.seen_by(*position, sigma).astype(np.float32), sigmas)
        pool = wide[0] if wide else np.zeros_like(field)
        list(spread(lambda view: self._fill_view(view, field, pool), views))

    def _fill_view(self, view: View, field: NDArray, pool: NDArray) -> None:
        (pattern, eye), units = view, self.units
        # A grating turned by more than 90 degrees from a unit's orientation runs the other way for it.
        turn = np.radians(pattern.orientation_deg - units["preferred_orientation_deg"])
        sense = np.where(np.cos(turn) < 0, np.float32(-1), np.float32(1))
        drive = field * orientation_tuning(units, pattern.orientation_deg) * eye_weight(units, eye)
        if pattern.drifts:
            drive *= 1 - units["direction_selectivity"] * (1 - sense * units["preferred_direction"]) / 2
        if "monocular" not in units.sheet.disable:
            drive *= 1 + units["monocular_semisaturation"]
        drive *= units[f"eye_gain_{eye}"] * self.clock.dt_ms / units["tau_monocular_ms"]
        phase = np.radians(
            units["preferred_phase_deg"] + units["phase_disparity_deg"] * (0.5 if eye == "right" else -0.5)
        )
        cos, sin = drive * np.cos(phase), -drive * np.sin(phase)
        weights = {
            "cos": cos,
            "sin": sense * sin,
            "mirrored_cos": sense * cos,
            "mirrored_sin": sin,
            "pool": pool * units[f"eye_gain_{eye}"],
        }
        for name, values in weights.items():
            values[np.abs(values) < NEGLIGIBLE] = 0
            self.weights[self.index[view]][name] = self.layout.packed(values)

    def inputs(self, components: Sequence[Component], first_step: int, n_steps: int) -> Inputs:
        """Components during a run of steps, as each layer sees them after its latency."""
        steps = np.arange(first_step - 1, first_step + n_steps + 1)  # one early, to see what changes
        edges_ms = self.clock.time_ms(steps) - self.units.shared["latency_ms"][:, None]
        left, right = ([part for part in components if part.eye == eye] for eye in EYES)
        left_signal, right_signal = _signals(left, edges_ms), _signals(right, edges_ms)
        same = _unchanged(left_signal) & _unchanged(right_signal)
        return Inputs(
            weights=self.weights,
            left=np.array([self.index[part.pattern, "left"] for part in left] or [0], np.int64),
            right=np.array([self.index[part.pattern, "right"] for part in right] or [0], np.int64),
            left_signal=left_signal[:, :, 1:].copy(),
            right_signal=right_signal[:, :, 1:].copy(),
            steady=np.logical_and.reduceat(same, np.arange(0, n_steps, BLOCK_STEPS), axis=1).copy(),
        )


def _signals(components: Sequence[Component], edges_ms: NDArray) -> NDArray[np.float32]:
    """As (layer, component, step, 3). An eye that is shown nothing gets one silent component."""
    signals = np.zeros((len(edges_ms), max(len(components), 1), edges_ms.shape[1] - 1, 3), np.float32)
    for index, component in enumerate(components):
        signal, own = component.signal(edges_ms), signals[:, index]
        own[..., 0], own[..., 1], own[..., 2] = signal.real, signal.imag, np.abs(signal)
    signals[np.abs(signals) < NEGLIGIBLE] = 0
    return signals


def _unchanged(signals: NDArray) -> NDArray[np.bool_]:
    return (signals[:, :, 1:] == signals[:, :, :-1]).all(axis=(1, 3))
