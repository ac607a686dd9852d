"""One step of recurrent normalization (Heeger & Zemlianova, 2020) for one strip.

The third variable, u, is linear in a smooth pool, so it lives on the grid and units only read it.
The steps are trapezoidal and the modulator runs half a step behind, which makes them second order.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from popsim.engine.kernels.bundles import BundleType
from popsim.engine.kernels.entry import stage
from popsim.engine.kernels.inlining import compiled
from popsim.engine.kernels.nodes import at_units, patch_of, stepped_modulator
from popsim.engine.kernels.packets import (
    BLOCK_STEPS,
    CHANNELS,
    N_LAYERS,
    OF_DRIVE,
    SHARED_LENGTH,
    Circuit,
    Job,
    Treatments,
    coefficient,
)
from popsim.engine.kernels.relays import passed_when_treated, relay, relay_shares
from popsim.engine.kernels.simd import (
    LANES,
    Vector,
    all_below,
    load_at,
    maximum,
    prefetch,
    rectified,
    splat,
    sqrt,
    store_at,
    store_sums,
)
from popsim.engine.kernels.treatments import effect_at

# The modulator grows without bound once u stays above 1; in a stable circuit it is below about 100.
RUNAWAY = 1e6
_AHEAD, _LEAD = 256, 4 * LANES  # slots
_ZERO, _ONE = np.float32(0), np.float32(1)


class _Layer(NamedTuple):
    """What a layer has. Constant values give the usual cases loops of their own, without their branches."""

    alike: bool  # whether its units share their pool weight and time constants
    wide: bool
    surround: bool
    relays: int  # the number of layers that its input comes through
    treatments: bool
    feedback: np.float32
    leak: np.float32


@compiled
def _find_inputs(job: Job, strip: int, step: int, view: int, has: _Layer) -> None:
    """Leave in the band each unit's input (`currents`) and the root of its u, and each cell's y u."""
    circuit, state, band, units = job.circuit, job.state, job.band, job.circuit.cortex
    row, layer, n_recent = strip // N_LAYERS, strip % N_LAYERS, state.fields.shape[1]
    fields, gains = (
        state.fields[view // n_recent, view % n_recent],
        state.gains[view // n_recent, view % n_recent],
    )
    starts = circuit.cell_start[row, layer]
    # Once they have settled, one copy of the afferents' output stays in the cache.
    drives = state.drive[0 if state.settled_strips[row, layer] else step % BLOCK_STEPS]
    # The first layer has none before it, so its surround is the field that it sends on.
    own, before, length = fields[layer, row], fields[layer - (layer > 0), row], fields.shape[2]
    shares, first = relay_shares(circuit, layer), starts[0] * LANES
    pool_weight = coefficient(units.pool_weight, layer, first)
    for column in range(len(starts) - 1):
        slot, end = starts[column] * LANES, starts[column + 1] * LANES
        if slot == end:
            continue
        node, energy = column * CHANNELS, splat(0.0)
        pool = mean = by_cos = by_sin = of_first = of_second = patch_of(own, node, length)
        if has.wide:
            mean = patch_of(before, node + 1, length)
            by_cos, by_sin = patch_of(before, node + 2, length), patch_of(before, node + 3, length)
        if has.relays:
            of_first = patch_of(gains[0, OF_DRIVE, row], node, length)
            of_second = patch_of(gains[1, OF_DRIVE, row], node, length)
        # As a range, this loop would step a dozen pointers, which is more than there are registers for.
        while slot < end:
            x, y, current = load_at(units.x, slot), load_at(units.y, slot), load_at(drives, slot)
            prefetch(drives, slot + _AHEAD)  # it was written long ago
            if has.relays:
                if has.treatments:
                    passed = passed_when_treated(job, gains, (row, layer, column, slot), step, current)
                else:
                    passed = at_units(of_first, x, y) * current
                    if has.relays > 1:
                        passed = at_units(of_second, x, y) * (passed + shares[3] * (current - passed))
                current = relay(state.relayed, slot, shares, current, passed)
            if not has.alike:
                pool_weight = coefficient(units.pool_weight, layer, slot)
            u = load_at(units.floor, slot) + pool_weight * maximum(at_units(pool, x, y), 0.0)
            if has.wide:
                cos, sin = load_at(units.cos, slot), load_at(units.sin, slot)
                tuned = maximum(
                    at_units(mean, x, y) + cos * at_units(by_cos, x, y) + sin * at_units(by_sin, x, y), 0.0
                )
                if has.relays or layer > 0:
                    current = current + load_at(units.feedforward_weight, slot) * tuned
                if has.surround:
                    # The field is mid-step, but u is needed at the step's start. So the weight is halved.
                    half = load_at(units.surround_weight, slot) * tuned * tuned
                    u = u + half + load_at(state.surround, slot)
                    store_at(state.surround, slot, half)
            if has.treatments:
                gain, injected = effect_at(job.treatments, layer, step, x + column, y + row)
                current = gain * current + injected * load_at(job.treatments.input_gain, slot)
            v = load_at(state.potential, slot)
            energy = energy + v * v * u
            store_at(band.currents, slot - first, current)
            store_at(band.roots, slot - first, sqrt(u))
            slot += LANES
        store_at(band.energies, column * LANES, energy)


@compiled
def _step_modulators(job: Job, layer: int, slot: int, first: int, has: _Layer) -> Vector:
    units, modulator, root = job.circuit.cortex, job.state.modulator, load_at(job.band.roots, slot - first)
    a, typical = load_at(modulator, slot), first if has.alike else slot
    if has.feedback:
        a = stepped_modulator(
            a, root, coefficient(units.modulator_steps, layer, typical), splat(has.feedback)
        )
    else:
        a = a + coefficient(units.modulator_rate, layer, typical) * (root - a)
    store_at(modulator, slot, a)
    return a


@compiled
def _step_potentials(job: Job, layer: int, slot: int, first: int, has: _Layer, summed: bool) -> None:
    state, current = job.state, load_at(job.band.currents, slot - first)
    v, a = load_at(state.potential, slot), load_at(state.modulator, slot)
    steps = coefficient(job.circuit.cortex.potential_steps, layer, first if has.alike else slot)
    leak = a + has.leak if has.leak else a
    if has.feedback:
        boost = 1.0 + has.feedback * a
        current, steps = boost * current, boost * steps
    change = (current - leak * v) / (steps + 0.5 * leak)
    store_at(state.potential, slot, rectified(v + change))
    if summed:
        store_at(state.sums, slot, load_at(state.sums, slot) + (v + 0.5 * change))


@compiled
def _step_units(job: Job, layer: int, first: int, end: int, has: _Layer, summed: bool) -> Vector:
    """Potentials trail their modulators, so that neither waits for the other's division.

    Returns the largest modulator in each lane.
    """
    lead, largest = _LEAD if end - first > _LEAD else end - first, splat(0.0)
    for slot in range(first, first + lead, LANES):
        largest = maximum(largest, _step_modulators(job, layer, slot, first, has))
    for slot in range(first, end - lead, LANES):
        largest = maximum(largest, _step_modulators(job, layer, slot + _LEAD, first, has))
        _step_potentials(job, layer, slot, first, has, summed)
    for slot in range(end - lead, end, LANES):
        _step_potentials(job, layer, slot, first, has, summed)
    return largest


@compiled
def _deposit(job: Job, starts: NDArray, sends: bool) -> None:
    """Leave what each cell passes on in `band.deposits`."""
    units, out = job.circuit.cortex, job.band.deposits[job.pools.taps.shape[1] // 2 * CHANNELS :]
    for at in range(0, (len(starts) - 1) * CHANNELS, LANES):
        store_at(out, at, splat(0.0))
    for column in range(len(starts) - 1):
        slot, end = starts[column] * LANES, starts[column + 1] * LANES
        if slot == end:
            continue  # as most cells of a small population are
        total = total_cos = total_sin = splat(0.0)
        while sends and slot < end:
            v = load_at(job.state.potential, slot)
            total = total + v
            total_cos = total_cos + v * load_at(units.cos, slot)
            total_sin = total_sin + v * load_at(units.sin, slot)
            slot += LANES
        store_sums(
            out, column * CHANNELS, load_at(job.band.energies, column * LANES), total, total_cos, total_sin
        )


@compiled
def _finish_step(job: Job, strip: int, has: _Layer) -> bool:
    """What follows `_find_inputs`. Returns False if the layer has run away."""
    layer, starts = strip % N_LAYERS, job.circuit.cell_start[strip // N_LAYERS, strip % N_LAYERS]
    first, end, sums = starts[0] * LANES, starts[-1] * LANES, job.state.sums
    for at in range(0, (end - first) * job.readout.sum_current, LANES):
        own = len(job.state.potential) + first + at
        store_at(sums, own, load_at(sums, own) + load_at(job.band.currents, at))
    largest = _step_units(job, layer, first, end, has, job.readout.sum_potential)
    _deposit(job, starts, job.circuit.feeds_forward and layer < N_LAYERS - 1)
    return all_below(largest, RUNAWAY)


@stage
def _any_cortex(job: Job, strip: int, step: int, view: int) -> int:
    """`step` counts within the call. `view` picks a thread's fields, and one of their recent steps."""
    circuit, layer = job.circuit, strip % N_LAYERS
    wide, treated = circuit.surrounded or (circuit.feeds_forward and layer > 0), len(job.treatments.gain) > 0
    relays = layer if circuit.relayed else 0
    has = _Layer(False, wide, circuit.surrounded, relays, treated, circuit.feedback[layer], circuit.leak)
    _find_inputs(job, strip, step, view, has)
    return _finish_step(job, strip, has)


@stage
def _released_cortex(job: Job, strip: int, step: int, view: int) -> int:
    narrow = _Layer(True, False, False, 0, False, _ONE, _ZERO)
    if job.circuit.feeds_forward and strip % N_LAYERS:
        _find_inputs(job, strip, step, view, _Layer(True, True, False, 0, False, _ONE, _ZERO))
    else:
        _find_inputs(job, strip, step, view, narrow)
    return _finish_step(job, strip, narrow)


@stage
def _relayed_cortex(job: Job, strip: int, step: int, view: int) -> int:
    first = _Layer(True, True, True, 0, False, _ZERO, _ZERO)
    if strip % N_LAYERS == 0:
        _find_inputs(job, strip, step, view, first)
    elif strip % N_LAYERS == 1:
        _find_inputs(job, strip, step, view, _Layer(True, True, True, 1, False, _ZERO, _ZERO))
    else:
        _find_inputs(job, strip, step, view, _Layer(True, True, True, 2, False, _ZERO, _ZERO))
    return _finish_step(job, strip, first)


def stage_for(circuit: Circuit, treatments: Treatments) -> Callable[[BundleType], int]:
    units = circuit.cortex
    shared = units.pool_weight, units.potential_steps, units.modulator_steps, units.modulator_rate
    if not len(treatments.gain) and not circuit.leak and all(len(each) == SHARED_LENGTH for each in shared):
        if circuit.relayed and circuit.surrounded and not circuit.feedback.any():
            return _relayed_cortex
        if not circuit.relayed and not circuit.surrounded and (circuit.feedback == 1).all():
            return _released_cortex
    return _any_cortex
