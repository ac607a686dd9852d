"""The parameters that calibration may turn, and the ranges that keep them physiological."""

from typing import NamedTuple

from popsim.population import LAYERS


class Knob(NamedTuple):
    key: str  # a dotted key of the preset
    low: float
    high: float


def _shared(name: str, low: float, high: float) -> list[Knob]:
    return [Knob(f"parameters.{name}", low, high)]


def _per_layer(name: str, low: float, high: float, layers: tuple[str, ...] = LAYERS) -> list[Knob]:
    return [Knob(f"{layer}.{name}", low, high) for layer in layers]


_LATER = LAYERS[1:]

KNOBS = {
    "macaque": [
        *_shared("surround_ratio.median", 1.5, 8),
        *_shared("rf_scatter_deg", 0.04, 0.35),
        *_shared("tau_monocular_ms", 0.5, 20),
        *_shared("tau_interocular_ms", 3, 200),
        *_shared("monocular_adaptation", 0.02, 4),
        *_shared("tau_monocular_adaptation_ms", 40, 2000),
        *_shared("binocular_adaptation", 0.02, 3),
        *_shared("tau_binocular_adaptation_ms", 40, 2000),
        *_shared("phase_disparity_deg.sd", 10, 100),
        # A wider pool would feel the edge of a 6 mm sheet.
        *_shared("pool_sigma_mm", 0.75, 0.9),
        *_shared("feedforward_sigma_mm", 0.75, 1.6),
        *_shared("tau_feedforward_ms", 1, 15),
        *_shared("tau_modulator_ms", 1.5, 20),
        *_shared("gain_hz.median", 5, 300),
        *_shared("refractory_ms", 1, 5),
        *_shared("bandwidth_deg.median", 20, 45),
        *_per_layer("monocular_semisaturation.median", 0.02, 1),
        *_per_layer("interocular_weight.median", 0.05, 10),
        *_per_layer("interocular_weight.sigma", 0.2, 0.9),
        *_per_layer("interocular_saturation", 0.1, 60),
        *_per_layer("dominance_scatter", 0.05, 1.5),
        *_per_layer("dominance_strength", 0.03, 1.5),
        *_per_layer("semisaturation.median", 0.1, 2.5),
        *_per_layer("pool_weight", 0.05, 12),
        *_per_layer("tau_potential_ms", 1.5, 15),
        *_per_layer("tau_pool_ms", 2, 60),
        *_per_layer("exponent.mean", 1.2, 4.5),
        # Later layers must owe a real part of their input to the layer before.
        *_per_layer("afferent_weight", 0.1, 0.8, _LATER),
        *_per_layer("feedforward_weight", 0.3, 3, _LATER),
    ],
    "cat": [
        *_shared("dominance_strength", 0.05, 3),
        *_shared("dominance_scatter.median", 0.05, 1.5),
        *_shared("dominance_scatter.sigma", 0.1, 1.5),
        *_shared("gain_hz.median", 5, 300),
        *_shared("monocular_semisaturation.median", 0.01, 0.2),
        *_shared("interocular_weight", 0.01, 1),
        *_shared("monocular_adaptation", 0.1, 5),
        *_shared("tau_monocular_adaptation_ms", 2000, 20000),
        *_shared("binocular_adaptation", 0.01, 1),
        *_shared("pool_weight", 0.05, 3),
        *_shared("exponent.mean", 1.8, 3.5),
        *_shared("tau_pool_ms", 2, 60),
    ],
}
