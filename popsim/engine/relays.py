"""Each layer's mean unit at the grid's nodes, which relays the input of the units in later layers."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from popsim.engine.kernels.packets import (
    CHANNELS,
    GAIN_PLANES,
    MODULATOR,
    N_LAYERS,
    OF_CURRENT,
    OF_DRIVE,
    Circuit,
    Relays,
    aligned_zeros,
)
from popsim.engine.layout import Layout
from popsim.engine.pools import field_shape, local_means
from popsim.errors import warn
from popsim.population.dataset import Units
from popsim.population.parameters import LAYERS

# Where no mean unit is, these keep the arithmetic finite and give a gain of 1.
_IDLE = {"pool_weight": 0.0, "surround_weight": 0.0, "modulator_steps": 1.0, "afferent_weight": 1.0}


def make_relays(
    units: Units, layout: Layout, per_unit: Mapping[str, NDArray], dt_ms: float, input_gain: float
) -> Relays:
    """`per_unit` holds the units' own coefficients."""
    direct = units.shared["direct_share"].astype(np.float32)
    direct[: N_LAYERS if "feedforward" in units.sheet.disable else 1] = 1
    relayed, shape = direct.min() < 1, field_shape(layout)
    idle = _IDLE | {"floor": 0.0 if "normalization" in units.sheet.disable else input_gain**2}
    means = {name: aligned_zeros((N_LAYERS - 1, *shape[1:]) if relayed else (0, 0, 0)) for name in idle}
    for layer in range(N_LAYERS - 1) if relayed else ():
        for name, values in means.items():
            values[layer] = idle[name]
        if (units.layer == layer).any():
            found = local_means(units, layout, layer, [per_unit[name] for name in means])
            for values, mean in zip(means.values(), found, strict=True):
                values[layer, :, : len(mean) * CHANNELS : CHANNELS] = mean
        elif (direct[units.layer[units.layer > layer]] < 1).any():
            warn(f"population: has no {LAYERS[layer]} units, so the relays to later layers have a gain of 1")
    means["surround_weight"] *= 2  # the units' is halved
    rate = -np.expm1(-dt_ms / units.shared["tau_relay_ms"]).astype(np.float32)
    return Relays(**means, direct=direct, rate=rate, input_gain=np.float32(input_gain))


def resting_gains(circuit: Circuit) -> NDArray[np.float32]:
    """(layer, GAIN_PLANES, node row, node * channel)"""
    mean = circuit.relays
    gains = np.zeros((len(mean.floor), GAIN_PLANES, *mean.floor.shape[1:]), np.float32)
    root, feedback = np.sqrt(mean.floor), circuit.feedback[: len(mean.floor), None, None]
    gains[:, MODULATOR] = modulator = root / (1 - feedback * root)
    gains[:, OF_CURRENT] = gain = mean.input_gain * (1 + feedback * modulator) / (modulator + circuit.leak)
    gains[:, OF_DRIVE] = gain * mean.afferent_weight
    return gains
