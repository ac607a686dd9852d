"""One step of recurrent normalization (Heeger & Zemlianova, 2020) for one strip.

The third variable, u, is linear in a smooth pool, so it lives on the grid and units only read it.
The steps are trapezoidal and the modulator runs half a step behind, which makes them second order.
"""

from numpy.typing import NDArray

from popsim.engine.kernels.nodes import at_units, patch_of, step_modulator
from popsim.engine.kernels.packets import (
    BLOCK_STEPS,
    CHANNELS,
    N_LAYERS,
    OF_DRIVE,
    Band,
    Circuit,
    Cortex,
    Readout,
    State,
    Treatments,
)
from popsim.engine.kernels.relays import passed_when_treated, relay, relay_shares
from popsim.engine.kernels.simd import (
    LANES,
    Vector,
    all_below,
    compiled,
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
_LEAD = 4  # packets
_AHEAD = 32 * LANES


@compiled
def _find_inputs(
    circuit: Circuit,
    treatments: Treatments,
    state: State,
    band: Band,
    strip: tuple[int, int, int],
    step: int,
    flags: tuple[bool, bool, bool, bool, bool],
) -> None:
    """Leave in `band` each unit's input (`currents`) and the root of its u, and each cell's y u.

    The `flags` are `Circuit.alike`, whether the layer has a wide field, a surround and relays, and whether
    there are interventions.
    """
    (owner, row, layer), (alike, wide, surrounded, relayed, treated) = strip, flags
    units, starts, fields = circuit.cortex, circuit.cell_start[row, layer], state.fields[owner]
    first, length, gains = starts[0] * LANES, fields.shape[2], state.gains[owner]
    # Once they have settled, one copy of the afferents' output stays in the cache.
    drives = state.drive[0 if state.settled_strips[row, layer] else step % BLOCK_STEPS]
    # The first layer has none before it, so its surround is the field that it sends on.
    own, before = fields[layer, row], fields[max(layer - 1, 0), row]
    shares = relay_shares(circuit, layer)
    for column in range(len(starts) - 1):
        if starts[column] == starts[column + 1]:
            continue
        node, energy = column * CHANNELS, splat(0.0)
        pool = mean = by_cos = by_sin = of_first = of_second = patch_of(own, node, length)
        if wide:
            mean = patch_of(before, node + 1, length)
            by_cos, by_sin = patch_of(before, node + 2, length), patch_of(before, node + 3, length)
        if relayed:
            of_first = patch_of(gains[0, OF_DRIVE, row], node, length)
            of_second = patch_of(gains[layer - 1, OF_DRIVE, row], node, length)
        # As a range, this loop would step a dozen pointers, which is more than there are registers for.
        slot, end = starts[column] * LANES, starts[column + 1] * LANES
        while slot < end:
            typical = first if alike else slot
            x, y, current = load_at(units.x, slot), load_at(units.y, slot), load_at(drives, slot)
            prefetch(drives, slot + _AHEAD)  # it was written long ago
            if relayed:
                if treated:
                    place = row, layer, column, slot
                    passed = passed_when_treated(circuit, treatments, gains, place, step, current)
                else:
                    passed = at_units(of_first, x, y) * current
                    if layer > 1:
                        passed = at_units(of_second, x, y) * (passed + shares[3] * (current - passed))
                current = relay(state.relayed, slot, shares, current, passed)
            pooled = maximum(at_units(pool, x, y), 0.0)
            u = load_at(units.floor, slot) + load_at(units.pool_weight, typical) * pooled
            if wide:
                cos, sin = load_at(units.cos, slot), load_at(units.sin, slot)
                tuned = maximum(
                    at_units(mean, x, y) + cos * at_units(by_cos, x, y) + sin * at_units(by_sin, x, y), 0.0
                )
                current = current + load_at(units.feedforward_weight, slot) * tuned
                if surrounded:
                    # The field is mid-step, but u is needed at the step's start. So the weight is halved.
                    half = load_at(units.surround_weight, slot) * tuned * tuned
                    u = u + half + load_at(state.surround, slot)
                    store_at(state.surround, slot, half)
            if treated:
                gain, injected = effect_at(treatments, layer, step, x + column, y + row)
                current = gain * current + injected * load_at(treatments.input_gain, slot)
            v = load_at(state.potential, slot)
            energy = energy + v * v * u
            store_at(band.currents, slot - first, current)
            store_at(band.roots, slot - first, sqrt(u))
            slot += LANES
        store_at(band.energies, column * LANES, energy)


@compiled
def _step_without_feedback(
    circuit: Circuit, state: State, band: Band, starts: NDArray, sum_potential: bool
) -> Vector:
    """`_step_units` for units that are alike. The modulator then needs no division."""
    units, first, largest = circuit.cortex, starts[0] * LANES, splat(0.0)
    rate, steps = 1.0 / (load_at(units.modulator_steps, first) + 0.5), load_at(units.potential_steps, first)
    for packet in range(starts[0], starts[-1]):
        slot = packet * LANES
        v, a = load_at(state.potential, slot), load_at(state.modulator, slot)
        a = a + rate * (load_at(band.roots, slot - first) - a)
        store_at(state.modulator, slot, a)
        change = (load_at(band.currents, slot - first) - a * v) / (steps + 0.5 * a)
        store_at(state.potential, slot, rectified(v + change))
        if sum_potential:
            store_at(state.sums, slot, load_at(state.sums, slot) + (v + 0.5 * change))
        largest = maximum(largest, a)
    return largest


@compiled
def _step_potential(
    circuit: Circuit,
    state: State,
    slot: int,
    current: Vector,
    steps: Vector,
    feedback: Vector,
    sum_potential: bool,
) -> None:
    v, a = load_at(state.potential, slot), load_at(state.modulator, slot)
    boost, leak = 1.0 + feedback * a, a + circuit.leak
    change = (boost * current - leak * v) / (boost * steps + 0.5 * leak)
    store_at(state.potential, slot, rectified(v + change))
    if sum_potential:
        store_at(state.sums, slot, load_at(state.sums, slot) + (v + 0.5 * change))


@compiled
def _step_units(
    circuit: Circuit,
    state: State,
    starts: NDArray,
    roots: NDArray,
    currents: NDArray,
    feedback: Vector,
    alike: bool,
    sum_potential: bool,
) -> Vector:
    """Potentials trail their modulators, so that neither waits for the other's division.

    Returns the largest modulator in each lane.
    """
    units, first, end, largest = circuit.cortex, starts[0] * LANES, starts[-1] * LANES, splat(0.0)
    lead = min(_LEAD * LANES, end - first)
    for slot in range(first, first + lead, LANES):
        steps = load_at(units.modulator_steps, first if alike else slot)
        largest = maximum(
            largest, step_modulator(state.modulator, slot, load_at(roots, slot - first), steps, feedback)
        )
    for packet in range(starts[0] + _LEAD, starts[-1]):
        slot = packet * LANES
        steps = load_at(units.modulator_steps, first if alike else slot)
        largest = maximum(
            largest, step_modulator(state.modulator, slot, load_at(roots, slot - first), steps, feedback)
        )
        slot -= _LEAD * LANES
        steps = load_at(units.potential_steps, first if alike else slot)
        _step_potential(circuit, state, slot, load_at(currents, slot - first), steps, feedback, sum_potential)
    for slot in range(end - lead, end, LANES):
        steps = load_at(units.potential_steps, first if alike else slot)
        _step_potential(circuit, state, slot, load_at(currents, slot - first), steps, feedback, sum_potential)
    return largest


@compiled
def _deposit(
    units: Cortex, potential: NDArray, starts: NDArray, energies: NDArray, feeds_forward: bool, out: NDArray
) -> None:
    for at in range(0, (len(starts) - 1) * CHANNELS, LANES):
        store_at(out, at, splat(0.0))
    for column in range(len(starts) - 1):
        if starts[column] == starts[column + 1]:
            continue  # as most cells of a small population are
        total = total_cos = total_sin = splat(0.0)
        if feeds_forward:
            for packet in range(starts[column], starts[column + 1]):
                slot = packet * LANES
                v = load_at(potential, slot)
                total = total + v
                total_cos = total_cos + v * load_at(units.cos, slot)
                total_sin = total_sin + v * load_at(units.sin, slot)
        store_sums(out, column * CHANNELS, load_at(energies, column * LANES), total, total_cos, total_sin)


@compiled
def advance_cortex(
    circuit: Circuit,
    readout: Readout,
    treatments: Treatments,
    state: State,
    band: Band,
    strip: tuple[int, int, int],
    step: int,
    pad: int,
) -> bool:
    """Step the units, and leave what each cell passes on in `band.deposits`, after `pad` empty cells.

    `strip` is the thread whose band holds the row, the row and the layer. `step` counts within the call.
    Returns False if the layer has run away.
    """
    _, row, layer = strip
    units, starts, currents = circuit.cortex, circuit.cell_start[row, layer], band.currents
    first, end = starts[0] * LANES, starts[-1] * LANES
    wide = circuit.surrounded or (circuit.feeds_forward and layer > 0)
    relayed, treated = circuit.relayed and layer > 0, len(treatments.gain) > 0
    # Constant flags give the usual cases loops of their own, without their branches.
    if treated or not circuit.alike or circuit.relayed != circuit.surrounded:
        flags = circuit.alike, wide, circuit.surrounded, relayed, treated
        _find_inputs(circuit, treatments, state, band, strip, step, flags)
    elif relayed:
        _find_inputs(circuit, treatments, state, band, strip, step, (True, True, True, True, False))
    elif circuit.surrounded:
        _find_inputs(circuit, treatments, state, band, strip, step, (True, True, True, False, False))
    else:
        _find_inputs(circuit, treatments, state, band, strip, step, (True, wide, False, False, False))
    if readout.sum_current:
        sums = state.sums[len(state.potential) + first :]
        for at in range(0, end - first, LANES):
            store_at(sums, at, load_at(sums, at) + load_at(currents, at))

    feedback = splat(circuit.feedback[layer])
    if not circuit.alike:
        largest = _step_units(
            circuit, state, starts, band.roots, currents, feedback, False, readout.sum_potential
        )
    elif circuit.feedback[layer] == 0 and circuit.leak == 0:
        largest = _step_without_feedback(circuit, state, band, starts, readout.sum_potential)
    elif readout.sum_potential:
        largest = _step_units(circuit, state, starts, band.roots, currents, feedback, True, True)
    else:
        largest = _step_units(circuit, state, starts, band.roots, currents, feedback, True, False)
    feeds_forward = circuit.feeds_forward and layer < N_LAYERS - 1
    _deposit(units, state.potential, starts, band.energies, feeds_forward, band.deposits[pad * CHANNELS :])
    return all_below(largest, RUNAWAY)
