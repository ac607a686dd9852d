"""Turn the units' parameters into the kernels' per-step coefficients. Stages are switched off here."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from popsim.engine.kernels.packets import AFFERENT, DIRECTION, N_LAYERS, Circuit, Cortex, aligned_zeros
from popsim.engine.layout import Layout
from popsim.population.dataset import Units
from popsim.stimuli.components import EYES

_B0 = 0.2  # Heeger & Zemlianova (2020)
_USUALLY_ALIKE = ("pool_weight", "potential_steps", "modulator_steps")


class _Lag(NamedTuple):
    """The share of interocular suppression's distance from its target that is left."""

    decay: NDArray  # after a step
    mean: NDArray  # on average during it


def input_gain(units: Units) -> float:
    """Beta, the factor on a unit's input current."""
    return 1.0 if "normalization" in units.sheet.disable else _B0 / (1 + _B0)


def eye_weight(units: Units, eye: str) -> NDArray:
    """The weight d of an eye: 1 for the dominant one."""
    dominance = units["ocular_dominance"] * (1 if eye == "left" else -1)
    return (1 + dominance) / (1 + np.abs(dominance))


def drive_gain(units: Units, eye: str, dt_ms: float) -> NDArray:
    """From what a field sees to one step's input of the monocular stage."""
    gain = eye_weight(units, eye) * units[f"eye_gain_{eye}"] * dt_ms / units["tau_monocular_ms"]
    return gain if "monocular" in units.sheet.disable else gain * (1 + units["monocular_semisaturation"])


def make_circuit(units: Units, layout: Layout, dt_ms: float, directed: bool) -> Circuit:
    """`directed` says whether any condition is seen through Gabor fields."""
    direction = aligned_zeros(layout.n_packets, DIRECTION)
    for name, values in _direction(units, dt_ms).items() if directed else ():
        direction[name] = layout.packed(values)
    afferent = aligned_zeros(layout.n_packets, AFFERENT)
    lag = _lag(units, dt_ms)
    for name, values in _afferent(units, dt_ms, lag).items():
        afferent[name] = layout.packed(values)
    for eye, other in (EYES, EYES[::-1]):
        for name, values in _eye(units, eye, other, dt_ms, lag).items():
            afferent[eye][name] = layout.packed(values)
    # A spare lane's modulator follows a real unit's, so it cannot run away alone. It gets no input.
    per_unit = _cortex(units, layout, dt_ms)
    cortex = Cortex(
        **{name: layout.filled(values).ravel() for name, values in per_unit.items()},
        feedforward_weight=layout.packed(units["feedforward_weight"] * input_gain(units)).ravel(),
    )
    return Circuit(
        layout.cell_start,
        direction,
        afferent,
        cortex,
        alike=all(_same_within_layers(per_unit[name], units) for name in _USUALLY_ALIKE),
        leak=np.float32("normalization" in units.sheet.disable),
        feeds_forward="feedforward" not in units.sheet.disable,
    )


def _same_within_layers(values: NDArray, units: Units) -> bool:
    one_per_layer = np.zeros(N_LAYERS, values.dtype)
    one_per_layer[units.layer] = values
    return np.array_equal(values, one_per_layer.take(units.layer))


def _direction(units: Units, dt_ms: float) -> dict[str, NDArray | float]:
    """The turn of phase at which the null direction loses `direction_selectivity`, at the best speed."""
    kept = 1 - units["direction_selectivity"]
    turn = (np.pi / 2 - 2 * np.arctan(kept)) * units["preferred_direction"]
    # Halved, since they multiply the sum of the slow part before and after a step.
    return {
        "rate": -np.expm1(-dt_ms / units["tau_direction_ms"]),
        "cos": (np.cos(turn) - 1) / 2,
        "sin": np.sin(turn) / 2,
    }


def _wiring(units: Units, eye: str, other: str) -> tuple[NDArray | float, NDArray | float]:
    """Georgeson & Sengpiel's k and w k'. Late pools come after the eye weight, and early ones before it."""
    wiring = units.sheet.wiring
    if "monocular" in units.sheet.disable:
        return 0.0, 0.0
    own = eye_weight(units, eye) if wiring in ("M4", "M5", "M6") else 1.0
    if wiring in ("M3", "M6"):
        return own, 0.0
    return own, units["interocular_weight"] * (eye_weight(units, other) if wiring in ("M1", "M4") else 1.0)


def _lag(units: Units, dt_ms: float) -> _Lag:
    steps = np.maximum(units["tau_interocular_ms"] / dt_ms, 1e-9)
    closed = -np.expm1(-1 / steps)
    return _Lag(decay=1 - closed, mean=steps * closed)


def _eye(units: Units, eye: str, other: str, dt_ms: float, lag: _Lag) -> dict[str, NDArray | float]:
    """The weights of the pool's three parts. `lagging` is a decaying sum, not yet scaled to a mean."""
    own_pool, other_pool = (each * dt_ms / units["tau_monocular_ms"] for each in _wiring(units, eye, other))
    return {
        "own_pool": own_pool,
        "other_now": other_pool * (1 - lag.mean),
        "other_lagging": other_pool * lag.mean * (1 - lag.decay),
    }


def _afferent(units: Units, dt_ms: float, lag: _Lag) -> dict[str, NDArray | float]:
    disabled = units.sheet.disable
    adapts = "adaptation" not in disabled
    rest = 1.0 if "monocular" in disabled else units["monocular_semisaturation"]
    weight = 1.0 if "feedforward" in disabled else units["afferent_weight"]
    rate = -np.expm1(-dt_ms / units["tau_monocular_adaptation_ms"]) * adapts
    # Mid-step, adaptation has already moved half a step towards the pool.
    fresh = units["monocular_adaptation"] * rate / 2
    return {
        # These three are halved, since the step needs half of the conductance.
        "rest": rest * dt_ms / units["tau_monocular_ms"] / 2,
        "pool_share": (1 + fresh) / 2,
        "adapted_share": (units["monocular_adaptation"] - fresh) / 2,
        "adaptation_rate": rate,
        "saturation": units["interocular_saturation"],
        "lag_decay": lag.decay,
        "complexity": units["complexity"],
        "binocular_adaptation": units["binocular_adaptation"],
        "binocular_rate": -np.expm1(-dt_ms / units["tau_binocular_adaptation_ms"]) * adapts,
        "half_weight": weight * input_gain(units) / 2,
    }


def _cortex(units: Units, layout: Layout, dt_ms: float) -> dict[str, NDArray]:
    normalizes = "normalization" not in units.sheet.disable
    angle = 2 * np.radians(units["preferred_orientation_deg"])
    return {
        "x": layout.within_cell[0],
        "y": layout.within_cell[1],
        "cos": np.cos(angle),
        "sin": np.sin(angle),
        "pool_weight": units["pool_weight"] * normalizes,
        "floor": (units["semisaturation"] * input_gain(units)) ** 2 * normalizes,
        "potential_steps": units["tau_potential_ms"] / dt_ms,
        "modulator_steps": units["tau_modulator_ms"] / dt_ms,
    }
