"""A unit's own input, on its way through the layers before it.

A sheet is too sparse to hold the cells that would relay it. So each layer's mean unit stands in for them,
at the grid's nodes: it feels the pools there, and its gain scales the input.
"""

from numpy.typing import NDArray

from popsim.engine.kernels.nodes import at_units, patch_of, step_modulator
from popsim.engine.kernels.packets import (
    CHANNELS,
    MODULATOR,
    N_LAYERS,
    OF_CURRENT,
    OF_DRIVE,
    Band,
    Circuit,
    Treatments,
)
from popsim.engine.kernels.simd import (
    LANES,
    Vector,
    compiled,
    load_at,
    maximum,
    minimum,
    rectified,
    splat,
    sqrt,
    store_at,
)
from popsim.engine.kernels.treatments import effect_at

# The units report a runaway. Until they do, their stand-in must stay finite.
_LARGEST_FEEDBACK = 0.999


@compiled
def advance_gains(circuit: Circuit, fields: NDArray, gains: NDArray, band: Band) -> None:
    """Step the mean units' modulators at the band's nodes. Lanes of other channels idle."""
    mean = circuit.relays
    for layer in range(N_LAYERS - 1):
        pool, before, own, feedback = fields[layer], fields[0], gains[layer], splat(circuit.feedback[layer])
        largest_root = _LARGEST_FEEDBACK / feedback
        for at in range(band.first_row * pool.shape[1], (band.end_row + 1) * pool.shape[1], LANES):
            surround = load_at(before, at + 1)
            u = (
                load_at(mean.floor[layer], at)
                + load_at(mean.surround_weight[layer], at) * surround * surround
            )
            u = u + load_at(mean.pool_weight[layer], at) * maximum(load_at(pool, at), 0.0)
            root = minimum(sqrt(u), largest_root)
            a = step_modulator(own[MODULATOR], at, root, load_at(mean.modulator_steps[layer], at), feedback)
            gain = mean.input_gain * (1.0 + feedback * a) / (a + circuit.leak)
            store_at(own[OF_CURRENT], at, gain)
            store_at(own[OF_DRIVE], at, gain * load_at(mean.afferent_weight[layer], at))


@compiled
def passed_when_treated(
    circuit: Circuit,
    treatments: Treatments,
    gains: NDArray,
    place: tuple[int, int, int, int],
    step: int,
    drive: Vector,
) -> Vector:
    """What the layer before passes on, where interventions reach the relays in a unit's own column."""
    row, layer, column, slot = place
    x, y, passed = load_at(circuit.cortex.x, slot), load_at(circuit.cortex.y, slot), drive
    for earlier in range(layer):
        of_drive = at_units(patch_of(gains[earlier, OF_DRIVE, row], column * CHANNELS, gains.shape[3]), x, y)
        of_current = at_units(
            patch_of(gains[earlier, OF_CURRENT, row], column * CHANNELS, gains.shape[3]), x, y
        )
        gain, current = effect_at(treatments, earlier, step, x + column, y + row)
        own = passed + circuit.relays.direct[earlier] * (drive - passed)
        passed = maximum(
            gain * of_drive * own + of_current * current * load_at(treatments.relay_gain, slot), 0.0
        )
    return passed


@compiled
def relay_shares(circuit: Circuit, layer: int) -> tuple[Vector, ...]:
    """The relay's rate, the direct share, half of the rest, and the middle layer's direct share."""
    direct = circuit.relays.direct
    return (
        splat(circuit.relays.rate[layer]),
        splat(direct[layer]),
        splat(0.5 - 0.5 * direct[layer]),
        splat(direct[1]),
    )


@compiled
def relay(relayed: NDArray, slot: int, shares: tuple[Vector, ...], drive: Vector, passed: Vector) -> Vector:
    """The direct share of the `drive`, and the rest from what the earlier layers have `passed` on."""
    before = load_at(relayed, slot)
    after = rectified(before + shares[0] * (passed - before))
    store_at(relayed, slot, after)
    return shares[1] * drive + shares[2] * (before + after)
