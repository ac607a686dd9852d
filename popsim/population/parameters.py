"""Every parameter of a population: its unit, meaning, valid range and default.

The defaults give a homogeneous population with the constants of Georgeson & Sengpiel (2021) and
Heeger & Zemlianova (2020). Presets change them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from popsim._core.schema import FieldError

LAYERS = ("granular", "supragranular", "infragranular")  # in the order that signals reach them
LAYERS_BY_DEPTH = ("supragranular", "granular", "infragranular")
STAGES = ("monocular", "adaptation", "normalization", "feedforward")
WIRINGS = ("M1", "M2", "M3", "M4", "M5", "M6")


@dataclass(frozen=True)
class Parameter:
    default: Any  # None: made from the maps, or else `neutral`
    low: float
    high: float
    units: str
    long_name: str
    neutral: float | None = None  # of one that old populations lack: the value that they behave as having

    @property
    def attrs(self) -> dict[str, str]:
        return {"units": self.units, "long_name": self.long_name}

    def check(self, field: str, values: ArrayLike) -> None:
        array = np.asarray(values)
        if array.dtype.kind not in "fiub":
            raise FieldError(field, "must hold numbers")
        # Compared in the precision that is stored, so that a value at its limit stays valid.
        with np.errstate(over="ignore"):
            stored = array.astype(np.float32, copy=False)
        low, high = np.float32(self.low), np.float32(self.high)
        if stored.size and not low <= stored.min() <= stored.max() <= high:
            units = "" if self.units == "1" else f" {self.units}"
            wrong = array[~((stored >= low) & (stored <= high))].flat[0]
            raise FieldError(field, f"must be from {self.low:g} to {self.high:g}{units}, not {wrong:g}")


_ANY_PHASE = {"distribution": "uniform", "low": -180, "high": 180}
_EITHER_WAY = {"distribution": "choice", "values": [-1, 1]}

UNIT_PARAMETERS = {
    "ocular_dominance": Parameter(None, -1, 1, "1", "(left - right) / (left + right) of the eye weights"),
    "eye_gain_left": Parameter(1, 0, 10, "1", "factor on the left eye's contrast"),
    "eye_gain_right": Parameter(1, 0, 10, "1", "factor on the right eye's contrast"),
    "preferred_orientation_deg": Parameter(None, -360, 360, "deg", "preferred orientation"),
    "bandwidth_deg": Parameter(30, 1, 90, "deg", "half-width at half-height of the input's tuning"),
    "preferred_direction": Parameter(_EITHER_WAY, -1, 1, "1", "drift to orientation + 90 (1) or - 90 (-1)"),
    "direction_selectivity": Parameter(0, 0, 1, "1", "share of the input lost in the null direction"),
    "tau_direction_ms": Parameter(None, 1, 1e4, "ms", "time constant of direction selectivity", 40),
    "preferred_frequency_cpd": Parameter(None, 0, 100, "cycles/deg", "preferred spatial frequency", 0),
    "rf_sigma_deg": Parameter(0.3, 0.001, 50, "deg", "sigma of the receptive field"),
    "rf_offset_x_deg": Parameter(None, -100, 100, "deg", "receptive-field scatter along x"),
    "rf_offset_y_deg": Parameter(None, -100, 100, "deg", "receptive-field scatter along y"),
    "surround_ratio": Parameter(2, 0.1, 50, "1", "sigma of the monocular pool / sigma of the field"),
    "preferred_phase_deg": Parameter(_ANY_PHASE, -720, 720, "deg", "preferred spatial phase"),
    "phase_disparity_deg": Parameter(0, -720, 720, "deg", "preferred phase, right eye minus left"),
    "position_disparity_x_deg": Parameter(None, -20, 20, "deg", "x of the field, right eye minus left", 0),
    "position_disparity_y_deg": Parameter(None, -20, 20, "deg", "y of the field, right eye minus left", 0),
    "complexity": Parameter(1, 0, 1, "1", "0 for a simple cell, 1 for a complex cell"),
    "subunit_coherence": Parameter(None, 0, 1, "1", "how far its subunits agree on a phase disparity", 1),
    "tau_rise_ms": Parameter(None, 0, 1e4, "ms", "time constant with which the drive rises", 0),
    "transience": Parameter(None, 0, 1, "1", "share of a steady drive that fades after onset", 0),
    "tau_transient_ms": Parameter(None, 1, 1e4, "ms", "time constant of that fading", 20),
    "monocular_semisaturation": Parameter(0.06, 0.001, 100, "1", "monocular semi-saturation"),
    "tau_monocular_ms": Parameter(2, 0.01, 1e4, "ms", "monocular time constant at unit conductance"),
    "tau_monocular_pool_ms": Parameter(None, 0, 1e4, "ms", "time constant with which its pool lags", 0),
    "interocular_weight": Parameter(0.141, 0, 100, "1", "weight of interocular suppression"),
    "interocular_saturation": Parameter(0, 0, 1000, "1", "1 / the contrast that half-saturates it"),
    "tau_interocular_ms": Parameter(0, 0, 1e4, "ms", "time constant of interocular suppression"),
    "monocular_adaptation": Parameter(0.691, 0, 100, "1", "strength of monocular adaptation"),
    "adaptation_tuning": Parameter(None, 0, 1, "1", "share of it that the unit's own field drives", 0),
    "tau_monocular_adaptation_ms": Parameter(5000, 5, 1e5, "ms", "time constant of monocular adaptation"),
    "binocular_adaptation": Parameter(0.096, 0, 100, "1", "strength of binocular adaptation"),
    "tau_binocular_adaptation_ms": Parameter(5000, 5, 1e5, "ms", "time constant of binocular adaptation"),
    "afferent_weight": Parameter(1, 0, 100, "1", "weight of the unit's own binocular input"),
    "feedforward_weight": Parameter(0, 0, 100, "1", "weight of the input from the layer before"),
    "semisaturation": Parameter(0.1, 0.001, 5, "1", "semi-saturation of recurrent normalization"),
    "pool_weight": Parameter(1, 0, 1e4, "1", "weight of the normalization pool"),
    "surround_weight": Parameter(None, 0, 1e4, "1", "weight of the orientation-tuned surround", 0),
    "tau_potential_ms": Parameter(1, 0.05, 1e4, "ms", "time constant of the potential"),
    "tau_modulator_ms": Parameter(2, 0.05, 1e4, "ms", "time constant of the modulator"),
    "exponent": Parameter(2, 0.25, 10, "1", "exponent from potential to rate"),
    "gain_hz": Parameter(30, 0, 1e20, "spikes/s", "evoked rate at a potential of 1"),
    "baseline_hz": Parameter(0, 0, 1000, "spikes/s", "spontaneous rate"),
    "ongoing_activity": Parameter(None, 0, 10, "1", "its shared fluctuation / that of the trials' gain", 0),
    "refractory_ms": Parameter(0, 0, 1e9, "ms", "1 / the ceiling on the evoked rate"),
}

# These shape the draw of other parameters, and are not stored with the units.
MAP_PARAMETERS = {
    "dominance_strength": Parameter(0.5, 0, 100, "1", "how closely dominance follows the eye stripes"),
    "dominance_bias": Parameter(0, -100, 100, "1", "shift of dominance towards the left eye"),
    "dominance_scatter": Parameter(0, 0, 100, "1", "SD of dominance about the stripes, before the tanh"),
    "orientation_scatter_deg": Parameter(0, 0, 1000, "deg", "SD of preferred orientation about the map"),
    "rf_scatter_deg": Parameter(0, 0, 10, "deg", "SD of receptive-field position about retinotopy"),
    "cycles_per_sigma": Parameter(None, 0, 5, "1", "preferred frequency times rf_sigma_deg", 0),
}

# These describe what a layer's units share, so each is one number per layer.
LAYER_PARAMETERS = {
    "thickness_mm": Parameter(0.6, 0.1, 5, "mm", "thickness of the layer"),
    "latency_ms": Parameter(0, 0, 1000, "ms", "delay from the screen to the layer's afferents"),
    "direct_share": Parameter(None, 0, 1, "1", "share of a unit's own input that skips earlier layers", 1),
    "tau_relay_ms": Parameter(None, 0.05, 1e4, "ms", "time constant of the rest, which is relayed", 10),
    "pool_sigma_mm": Parameter(1, 0.05, 100, "mm", "sigma of the normalization pool"),
    "tau_pool_ms": Parameter(10, 0.05, 1e4, "ms", "time constant of the normalization pool"),
    "modulator_feedback": Parameter(None, 0, 1, "1", "self-excitation of the modulator", 1),
    "feedforward_sigma_mm": Parameter(0.6, 0.05, 100, "mm", "spread of the input from the layer before"),
    "feedforward_tuning": Parameter(0.7, 0, 1, "1", "like-to-like orientation bias of that input"),
    "tau_feedforward_ms": Parameter(3, 0.05, 1e4, "ms", "synaptic time constant of that input"),
    "beyond_edge": Parameter(None, 0, 1, "1", "weight in the pools of cortex beyond the sheet's edge", 0),
    "cells_per_contact": Parameter(None, 0, 200, "1", "cells that a contact hears; 0 for all in reach", 0),
}

POSITIONS = {
    "x_mm": Parameter(None, -50, 50, "mm", "position along the major axis, from the sheet's centre"),
    "y_mm": Parameter(None, -50, 50, "mm", "position along the minor axis, from the sheet's centre"),
    "depth_mm": Parameter(None, 0, 15, "mm", "depth below the surface"),
}

PARAMETERS = UNIT_PARAMETERS | MAP_PARAMETERS | LAYER_PARAMETERS
