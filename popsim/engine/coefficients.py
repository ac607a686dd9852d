"""Turn the units' parameters into the kernels' per-step coefficients. Stages are switched off here."""

import numpy as np
from numpy.typing import NDArray

from popsim.engine.kernels.packets import AFFERENT, Circuit, Cortex, aligned_zeros
from popsim.engine.layout import Layout
from popsim.population.dataset import Units
from popsim.stimuli.components import EYES

_B0 = 0.2  # Heeger & Zemlianova (2020)


def input_gain(units: Units) -> float:
    """Beta, the factor on a unit's input current."""
    return 1.0 if "normalization" in units.sheet.disable else _B0 / (1 + _B0)


def eye_weight(units: Units, eye: str) -> NDArray:
    """The weight d of an eye: 1 for the dominant one."""
    dominance = units["ocular_dominance"] * (1 if eye == "left" else -1)
    return (1 + dominance) / (1 + np.abs(dominance))


def make_circuit(units: Units, layout: Layout, dt_ms: float) -> Circuit:
    afferent = aligned_zeros(layout.n_packets, AFFERENT)
    for name, values in _afferent(units, dt_ms).items():
        afferent[name] = layout.packed(values)
    for eye, other in (EYES, EYES[::-1]):
        own_pool, other_pool = _wiring(units, eye, other)
        afferent[eye]["own_pool"] = layout.packed(own_pool * dt_ms / units["tau_monocular_ms"])
        afferent[eye]["other_pool"] = layout.packed(other_pool * dt_ms / units["tau_monocular_ms"])
    cortex = Cortex(
        **{name: layout.packed(each).ravel() for name, each in _cortex(units, layout, dt_ms).items()}
    )
    leak = np.float32("normalization" in units.sheet.disable)
    return Circuit(layout.cell_start, afferent, cortex, leak, "feedforward" not in units.sheet.disable)


def _wiring(units: Units, eye: str, other: str) -> tuple[NDArray | float, NDArray | float]:
    """Georgeson & Sengpiel's k and w k'. Late pools come after the eye weight, and early ones before it."""
    wiring = units.sheet.wiring
    if "monocular" in units.sheet.disable:
        return 0.0, 0.0
    own = eye_weight(units, eye) if wiring in ("M4", "M5", "M6") else 1.0
    if wiring in ("M3", "M6"):
        return own, 0.0
    return own, units["interocular_weight"] * (eye_weight(units, other) if wiring in ("M1", "M4") else 1.0)


def _afferent(units: Units, dt_ms: float) -> dict[str, NDArray | float]:
    disabled = units.sheet.disable
    adapts = "adaptation" not in disabled
    rest = 1.0 if "monocular" in disabled else units["monocular_semisaturation"]
    weight = 1.0 if "feedforward" in disabled else units["afferent_weight"]
    lag_steps = np.maximum(units["tau_interocular_ms"] / dt_ms, 1e-9)
    return {
        "rest": rest * dt_ms / units["tau_monocular_ms"],
        "saturation": units["interocular_saturation"],
        "lag_decay": np.where(lag_steps > 0.05, np.exp(-1 / lag_steps), 0),
        "lag_mean": -lag_steps * np.expm1(-1 / lag_steps),
        "adaptation": units["monocular_adaptation"],
        "adaptation_rate": -np.expm1(-dt_ms / units["tau_monocular_adaptation_ms"]) * adapts,
        "complexity": units["complexity"],
        "binocular_adaptation": units["binocular_adaptation"],
        "binocular_rate": -np.expm1(-dt_ms / units["tau_binocular_adaptation_ms"]) * adapts,
        "half_weight": weight * input_gain(units) / 2,
    }


def _cortex(units: Units, layout: Layout, dt_ms: float) -> dict[str, NDArray | float]:
    normalizes = "normalization" not in units.sheet.disable
    angle = 2 * np.radians(units["preferred_orientation_deg"])
    return {
        "x": layout.within_cell[0],
        "y": layout.within_cell[1],
        "cos": np.cos(angle),
        "sin": np.sin(angle),
        "feedforward_weight": units["feedforward_weight"] * input_gain(units),
        "pool_weight": units["pool_weight"] * normalizes,
        "floor": (units["semisaturation"] * input_gain(units)) ** 2 * normalizes,
        "potential_rate": dt_ms / units["tau_potential_ms"],
        "modulator_rate": dt_ms / units["tau_modulator_ms"],
    }
