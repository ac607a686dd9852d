"""A unit's own input, on its way through the layers before it.

A sheet is too sparse to hold the cells that would relay it. So each layer's mean unit stands in for them,
at the grid's nodes: it feels the pools there, and its gain scales the input.
"""

from numpy.typing import NDArray

from popsim.engine.kernels.inlining import compiled
from popsim.engine.kernels.nodes import at_units, patch_of, stepped_modulator
from popsim.engine.kernels.packets import (
    CHANNELS,
    MODULATOR,
    OF_CURRENT,
    OF_DRIVE,
    Band,
    Circuit,
    Job,
    State,
)
from popsim.engine.kernels.simd import (
    LANES,
    Vector,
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
def advance_gains(circuit: Circuit, state: State, band: Band, layer: int, before: int, after: int) -> None:
    """Step a layer's mean units at the band's nodes, after its fields. Lanes of other channels idle."""
    mean, fields, feedback = circuit.relays, state.fields[band.thread, after], splat(circuit.feedback[layer])
    old, new = state.gains[band.thread, before, layer], state.gains[band.thread, after, layer]
    largest_root, length = _LARGEST_FEEDBACK / feedback, fields.shape[2]
    plane = fields.shape[1] * length
    for at in range(band.first_row * length, (band.end_row + 1) * length, LANES):
        surround, own = load_at(fields, at + 1), layer * plane + at
        u = load_at(mean.floor, own) + load_at(mean.surround_weight, own) * surround * surround
        u = u + load_at(mean.pool_weight, own) * maximum(load_at(fields, own), 0.0)
        a, root = load_at(old, MODULATOR * plane + at), minimum(sqrt(u), largest_root)
        a = stepped_modulator(a, root, load_at(mean.modulator_steps, own), feedback)
        gain = mean.input_gain * (1.0 + feedback * a) / (a + circuit.leak)
        store_at(new, MODULATOR * plane + at, a)
        store_at(new, OF_CURRENT * plane + at, gain)
        store_at(new, OF_DRIVE * plane + at, gain * load_at(mean.afferent_weight, own))


@compiled
def passed_when_treated(
    job: Job,
    gains: NDArray,
    place: tuple[int, int, int, int],
    step: int,
    drive: Vector,
) -> Vector:
    """What the layer before passes on, where interventions reach the relays in a unit's own column."""
    circuit, treatments, (row, layer, column, slot) = job.circuit, job.treatments, place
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
