"""Turn the units' parameters into the kernels' per-step coefficients. Stages are switched off here."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from popsim.engine.kernels.packets import (
    BLOCK_STEPS,
    LONGEST_SIZE_STRIDE,
    Afferent,
    Circuit,
    Cortex,
    Filters,
    Refinements,
    Wiring,
)
from popsim.engine.layout import Layout
from popsim.engine.relays import make_relays
from popsim.population.dataset import Units
from popsim.stimuli.components import EYES

_B0 = 0.2  # Heeger & Zemlianova (2020)
_MOST_ADAPTATION_PER_STRIDE = 0.01  # of the way to its target
_BY_SLOT = ("x", "y", "cos", "sin", "floor", "surround_weight")

Coefficients = dict[str, NDArray | float]


class _Filter(NamedTuple):
    """Its output is `direct` (input + `of_sum` sum), where the sum of earlier inputs shrinks by `decay`.

    The kernels leave out `direct`, which the fields' weights hold.
    """

    direct: NDArray
    decay: NDArray
    of_sum: NDArray


class _Lag(NamedTuple):
    """The share of a lagging pool's distance from its target that is left."""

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
    return units[f"eye_gain_{eye}"] * _weighted_rate(units, eye, dt_ms)


def _weighted_rate(units: Units, eye: str, dt_ms: float) -> NDArray:
    gain = eye_weight(units, eye) * dt_ms / units["tau_monocular_ms"]
    if units["tau_rise_ms"].any():
        gain = gain * _rising(units, dt_ms).direct
    if _transience(units).any():
        gain = gain * _fading(units, dt_ms).direct
    return gain if "monocular" in units.sheet.disable else gain * (1 + units["monocular_semisaturation"])


def direction_filter(units: Units, dt_ms: float) -> _Filter:
    """It turns the slow part's phase so far that the null direction loses `direction_selectivity`."""
    kept = 1 - units["direction_selectivity"]
    turn = (np.pi / 2 - 2 * np.arctan(kept)) * units["preferred_direction"]
    return _filter(units["tau_direction_ms"], np.cos(turn) - 1 + 1j * np.sin(turn), dt_ms)


def _filter(tau_ms: NDArray, factor: NDArray, dt_ms: float) -> _Filter:
    """The one that adds `factor` times the input's running mean, in the middle of a step."""
    decay = np.exp(-dt_ms / tau_ms)
    rate = 1 - decay  # as rounded, so that a steady input's mean is that input
    direct = 1 + factor * rate / 2
    return _Filter(direct, decay, factor * rate * (1 - rate / 2) / direct)


def _rising(units: Units, dt_ms: float) -> _Filter:
    lag = _lag(units["tau_rise_ms"].astype(float) * ("monocular" not in units.sheet.disable), dt_ms)
    direct, decay = (1 - lag.mean).astype(np.float32), lag.decay.astype(np.float32)
    return _Filter(direct, decay, (1 - direct) * (1 - decay) / direct)


def _fading(units: Units, dt_ms: float) -> _Filter:
    return _filter(units["tau_transient_ms"], -_transience(units), dt_ms)


def _transience(units: Units) -> NDArray:
    return units["transience"] * ("adaptation" not in units.sheet.disable)


def afferent_weight(units: Units) -> NDArray:
    return np.ones(1, np.float32) if "feedforward" in units.sheet.disable else units["afferent_weight"]


def make_circuit(units: Units, layout: Layout, dt_ms: float) -> Circuit:
    units = units.abridged()
    parts = (
        _transience(units),
        units["tau_rise_ms"],
        units["tau_monocular_pool_ms"],
        units["adaptation_tuning"],
        units["subunit_coherence"] < 1,
    )

    def laid_out(coefficients: Coefficients) -> dict[str, NDArray]:
        return {name: layout.coefficient(values) for name, values in coefficients.items()}

    lag = _lag(units["tau_interocular_ms"], dt_ms)
    left, right = (Wiring(**laid_out(_eye(units, *pair, dt_ms, lag))) for pair in (EYES, EYES[::-1]))
    # A spare lane's modulator follows a real unit's, so it cannot run away alone. It gets no input.
    per_unit, weight = _cortex(units, layout, dt_ms), units["feedforward_weight"] * input_gain(units)
    cortex = Cortex(
        **{
            name: (layout.filled if name in _BY_SLOT else layout.coefficient)(values)
            for name, values in per_unit.items()
        },
        feedforward_weight=layout.packed(weight * ("feedforward" not in units.sheet.disable)),
    )
    relays = make_relays(
        units, layout, per_unit | {"afferent_weight": afferent_weight(units)}, dt_ms, input_gain(units)
    )
    stride = _adaptation_stride(units, dt_ms)
    return Circuit(
        layout.cell_start,
        Filters(**laid_out(_filters(units, dt_ms))),
        Afferent(left, right, **laid_out(_afferent(units, dt_ms, lag))),
        Refinements(**laid_out(_refinements(units, dt_ms))),
        cortex,
        relays,
        refined=any(each.any() for each in parts),
        saturates=bool(units["interocular_saturation"].any()),
        adaptation_stride=stride,
        size_stride=min(stride, LONGEST_SIZE_STRIDE if dt_ms <= 1 else 1),
        adapts_binocularly=bool(units["binocular_adaptation"].any()),
        relayed=bool(relays.direct.min() < 1),
        surrounded=bool(per_unit["surround_weight"].any()),
        feedback=units.shared["modulator_feedback"].astype(np.float32),
        leak=np.float32("normalization" in units.sheet.disable),
        feeds_forward="feedforward" not in units.sheet.disable,
        layers_per_pass=layout.layers_per_pass,
    )


def _filters(units: Units, dt_ms: float) -> Coefficients:
    rising, fading, turning = _rising(units, dt_ms), _fading(units, dt_ms), direction_filter(units, dt_ms)
    return {
        "rising_decay": rising.decay,
        "rising_share": rising.of_sum,
        "fading_decay": fading.decay,
        "fading_share": fading.of_sum,
        "direction_decay": turning.decay,
        "cos": turning.of_sum.real,
        "sin": turning.of_sum.imag,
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


def _lag(tau_ms: NDArray, dt_ms: float) -> _Lag:
    steps = np.maximum(tau_ms / dt_ms, 1e-9)
    closed = -np.expm1(-1 / steps)
    return _Lag(decay=1 - closed, mean=steps * closed)


def _eye(units: Units, eye: str, other: str, dt_ms: float, lag: _Lag) -> Coefficients:
    """The weights of the pool's three parts. `lagging` is a decaying sum, not yet scaled to a mean."""
    own_pool, other_pool = (each * dt_ms / units["tau_monocular_ms"] for each in _wiring(units, eye, other))
    return {
        "own_pool": own_pool,
        "other_now": other_pool * (1 - lag.mean),
        "other_lagging": other_pool * lag.mean * (1 - lag.decay),
        "by_drive": _by_drive(units, eye, other, dt_ms) if units["adaptation_tuning"].any() else 0.0,
    }


def _adaptation_rate(units: Units, dt_ms: float) -> NDArray:
    rate = -np.expm1(-dt_ms / units["tau_monocular_adaptation_ms"])
    return rate * (units["monocular_adaptation"] > 0) * ("adaptation" not in units.sheet.disable)


def _adaptation_stride(units: Units, dt_ms: float) -> int:
    fastest, stride = _adaptation_rate(units, dt_ms).max(), BLOCK_STEPS
    while stride > 1 and stride * fastest > _MOST_ADAPTATION_PER_STRIDE:
        stride //= 2
    return stride


def _by_drive(units: Units, eye: str, other: str, dt_ms: float) -> NDArray:
    """The weight of the drive's size in adaptation's target. The drive has been weighted already."""
    moved = units["adaptation_tuning"] * _wiring(units, eye, other)[0] * dt_ms / units["tau_monocular_ms"]
    return moved / np.maximum(_weighted_rate(units, eye, dt_ms), 1e-20)


def _refinements(units: Units, dt_ms: float) -> Coefficients:
    lag = _lag(units["tau_monocular_pool_ms"], dt_ms)
    return {
        "pool_decay": lag.decay,
        "pool_now": 1 - lag.mean,
        "pool_lagging": lag.mean * (1 - lag.decay),
        # Subunits lose a share of the energy's term 2 Re(left conj(right)).
        "incoherent": 2 * units["complexity"] * (units["subunit_coherence"] - 1),
        "half_adaptation": units["monocular_adaptation"] / 2,
        "adaptation_tuning": units["adaptation_tuning"],
    }


def _afferent(units: Units, dt_ms: float, lag: _Lag) -> Coefficients:
    disabled = units.sheet.disable
    adapts = "adaptation" not in disabled
    rest = 1.0 if "monocular" in disabled else units["monocular_semisaturation"]
    rate = _adaptation_rate(units, dt_ms)
    fresh = units["monocular_adaptation"] * rate / 2  # what this step's pool has added by mid-step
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
        "half_weight": afferent_weight(units) * input_gain(units) / 2,
    }


def _cortex(units: Units, layout: Layout, dt_ms: float) -> dict[str, NDArray]:
    normalizes = "normalization" not in units.sheet.disable
    surrounds = normalizes and "feedforward" not in units.sheet.disable
    angle = 2 * np.radians(units["preferred_orientation_deg"])
    return {
        "x": layout.within_cell[0],
        "y": layout.within_cell[1],
        "cos": np.cos(angle),
        "sin": np.sin(angle),
        "pool_weight": units["pool_weight"] * normalizes,
        # Halved, since it multiplies the sum of two steps' surrounds.
        "surround_weight": units["surround_weight"] * input_gain(units) ** 2 / 2 * surrounds,
        "floor": (units["semisaturation"] * input_gain(units)) ** 2 * normalizes,
        "potential_steps": units["tau_potential_ms"] / dt_ms,
        "modulator_steps": units["tau_modulator_ms"] / dt_ms,
        "modulator_rate": 1 / (units["tau_modulator_ms"] / dt_ms + 0.5),
    }
