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
    Band,
    Circuit,
    Cortex,
    Readout,
    State,
    Treatments,
)
from popsim.engine.kernels.relays import relay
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
from popsim.engine.kernels.treatments import treat

# The modulator grows without bound once u stays above 1; in a stable circuit it is below about 100.
RUNAWAY = 1e6
_LEAD = 4  # packets


@compiled
def _read_pool(
    circuit: Circuit,
    state: State,
    band: Band,
    starts: NDArray,
    field: NDArray,
    drive: NDArray,
    flags: tuple[bool, bool],
) -> None:
    """Leave the root of each unit's u in `band.roots`, and each cell's y u in `band.energies`."""
    units, first, (alike, surrounded) = circuit.cortex, starts[0] * LANES, flags
    for column in range(len(starts) - 1):
        if starts[column] == starts[column + 1]:
            continue
        pool, energy = patch_of(field, column * CHANNELS, len(field)), splat(0.0)
        for packet in range(starts[column], starts[column + 1]):
            slot = packet * LANES
            pooled = maximum(at_units(pool, load_at(units.x, slot), load_at(units.y, slot)), 0.0)
            u = load_at(units.floor, slot) + load_at(units.pool_weight, first if alike else slot) * pooled
            if surrounded:
                u = u + load_at(band.roots, slot - first)
            v = load_at(state.potential, slot)
            energy = energy + v * v * u
            store_at(band.roots, slot - first, sqrt(u))
            if not surrounded:
                prefetch(drive, slot)  # for a later loop: it was written long ago
        store_at(band.energies, column * LANES, energy)


@compiled
def _add_feedforward(
    units: Cortex, state: State, band: Band, starts: NDArray, field: NDArray, drive: NDArray, surrounded: bool
) -> None:
    """Leave each unit's input in `band.currents`, and its surround's part of u in `band.roots`."""
    first = starts[0] * LANES
    for column in range(len(starts) - 1):
        node, length = column * CHANNELS, len(field)
        mean = patch_of(field, node + 1, length)
        by_cos, by_sin = patch_of(field, node + 2, length), patch_of(field, node + 3, length)
        for packet in range(starts[column], starts[column + 1]):
            slot = packet * LANES
            x, y = load_at(units.x, slot), load_at(units.y, slot)
            cos, sin = load_at(units.cos, slot), load_at(units.sin, slot)
            tuned = maximum(
                at_units(mean, x, y) + cos * at_units(by_cos, x, y) + sin * at_units(by_sin, x, y), 0.0
            )
            current = load_at(drive, slot - first) + load_at(units.feedforward_weight, slot) * tuned
            store_at(band.currents, slot - first, current)
            if surrounded:
                # The field is mid-step, and u is needed at the step's start. The weight is halved for that.
                half = load_at(units.surround_weight, slot) * tuned * tuned
                store_at(band.roots, slot - first, half + load_at(state.surround, slot))
                store_at(state.surround, slot, half)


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
    owner, row, layer = strip
    units, starts, fields = circuit.cortex, circuit.cell_start[row, layer], state.fields[owner]
    # Once they have settled, one copy of the afferents' output stays in the cache.
    drive = state.drive[0 if state.settled_strips[row, layer] else step % BLOCK_STEPS]
    first, end, pool = starts[0] * LANES, starts[-1] * LANES, fields[layer, row]
    # Constant flags give the usual cases loops of their own, without their branches.
    if not circuit.surrounded:
        if circuit.alike:
            _read_pool(circuit, state, band, starts, pool, drive, (True, False))
        else:
            _read_pool(circuit, state, band, starts, pool, drive, (False, False))

    currents = drive[first:]
    if circuit.relayed and layer > 0:
        relay(circuit, treatments, state, band, strip, currents, step)
        currents = band.currents
    # The first layer has none before it, so its surround is the field that it sends on.
    before = fields[max(layer - 1, 0), row]
    if circuit.surrounded:
        _add_feedforward(units, state, band, starts, before, currents, True)
        _read_pool(circuit, state, band, starts, pool, drive, (False, True))
        currents = band.currents
    elif circuit.feeds_forward and layer > 0:
        _add_feedforward(units, state, band, starts, before, currents, False)
        currents = band.currents
    if len(treatments.gain):
        treat(circuit, treatments, (row, layer), step, currents, band.currents)
        currents = band.currents
    if readout.sum_current:
        sums = state.sums[len(state.potential) + first :]
        for at in range(0, end - first, LANES):
            store_at(sums, at, load_at(sums, at) + load_at(currents, at))

    feedback = splat(circuit.feedback[layer])
    if not circuit.alike:
        largest = _step_units(
            circuit, state, starts, band.roots, currents, feedback, False, readout.sum_potential
        )
    elif readout.sum_potential:
        largest = _step_units(circuit, state, starts, band.roots, currents, feedback, True, True)
    else:
        largest = _step_units(circuit, state, starts, band.roots, currents, feedback, True, False)
    feeds_forward = circuit.feeds_forward and layer < N_LAYERS - 1
    _deposit(units, state.potential, starts, band.energies, feeds_forward, band.deposits[pad * CHANNELS :])
    return all_below(largest, RUNAWAY)
