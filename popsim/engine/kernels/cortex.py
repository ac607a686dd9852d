"""One step of recurrent normalization (Heeger & Zemlianova, 2020) for one strip.

The third variable, u, is linear in a smooth pool, so it lives on the grid and units only read it.
The steps are trapezoidal and the modulator runs half a step behind, which makes them second order.
"""

from numpy.typing import NDArray

from popsim.engine.kernels.packets import CHANNELS, N_LAYERS, Band, Circuit, Cortex, Readout, State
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
    splat_at,
    sqrt,
    store_at,
    store_sums,
)

# The modulator grows without bound once u stays above 1; in a stable circuit it is below about 100.
RUNAWAY = 1e6


@compiled
def _patch(fields: NDArray, at: int, row_length: int) -> tuple[Vector, ...]:
    """The coefficients of 1, x, y and x y that interpolate one channel across a cell."""
    corner, above = splat_at(fields, at), splat_at(fields, at + row_length)
    slope = splat_at(fields, at + CHANNELS) - corner
    return corner, slope, above - corner, splat_at(fields, at + row_length + CHANNELS) - above - slope


@compiled
def _at(patch: tuple[Vector, ...], x: Vector, y: Vector) -> Vector:
    return (patch[0] + x * patch[1]) + y * (patch[2] + x * patch[3])


@compiled
def _step_modulators(
    circuit: Circuit, starts: NDArray, field: NDArray, u: NDArray, modulator: NDArray, drive: NDArray
) -> Vector:
    """Read the pool into `u` and step the modulators. Returns the largest in each lane."""
    units, largest, first = circuit.cortex, splat(0.0), starts[0] * LANES
    pool_weight, modulator_steps = units.pool_weight[first:], units.modulator_steps[first:]
    for column in range(len(starts) - 1):
        pool = _patch(field, column * CHANNELS, len(field))
        for packet in range(starts[column], starts[column + 1]):
            slot = packet * LANES
            alike = (slot - first) & circuit.slot_mask
            pooled = maximum(_at(pool, load_at(units.x, slot), load_at(units.y, slot)), 0.0)
            own_u = load_at(units.floor, slot) + load_at(pool_weight, alike) * pooled
            store_at(u, slot - first, own_u)
            a, root = load_at(modulator, slot), sqrt(own_u)
            leak = 1.0 - root
            # The floor keeps a runaway growing, where the trapezoid would change its sign.
            a = a + (root - a * leak) / maximum(load_at(modulator_steps, alike) + 0.5 * leak, 0.05)
            store_at(modulator, slot, a)
            largest = maximum(largest, a)
            prefetch(drive, slot)  # for the next loop: it was written long ago
    return largest


@compiled
def _add_feedforward(
    units: Cortex, starts: NDArray, field: NDArray, drive: NDArray, currents: NDArray
) -> None:
    first = starts[0] * LANES
    for column in range(len(starts) - 1):
        node, length = column * CHANNELS, len(field)
        mean = _patch(field, node + 1, length)
        by_cos, by_sin = _patch(field, node + 2, length), _patch(field, node + 3, length)
        for packet in range(starts[column], starts[column + 1]):
            slot = packet * LANES
            x, y = load_at(units.x, slot), load_at(units.y, slot)
            cos, sin = load_at(units.cos, slot), load_at(units.sin, slot)
            tuned = maximum(_at(mean, x, y) + cos * _at(by_cos, x, y) + sin * _at(by_sin, x, y), 0.0)
            current = load_at(drive, slot - first) + load_at(units.feedforward_weight, slot) * tuned
            store_at(currents, slot - first, current)


@compiled
def _step_potentials(
    circuit: Circuit,
    state: State,
    starts: NDArray,
    u: NDArray,
    currents: NDArray,
    deposits: NDArray,
    feeds_forward: bool,
    sum_potential: bool,
) -> None:
    units, first = circuit.cortex, starts[0] * LANES
    potential_steps = units.potential_steps[first:]
    for column in range(len(starts) - 1):
        energy = total = total_cos = total_sin = splat(0.0)
        for packet in range(starts[column], starts[column + 1]):
            slot = packet * LANES
            v, a = load_at(state.potential, slot), load_at(state.modulator, slot)
            boost, leak = 1.0 + a, a + circuit.leak
            slowness = boost * load_at(potential_steps, (slot - first) & circuit.slot_mask) + 0.5 * leak
            change = (boost * load_at(currents, slot - first) - leak * v) / slowness
            stepped = rectified(v + change)
            store_at(state.potential, slot, stepped)

            energy = energy + v * v * load_at(u, slot - first)
            if feeds_forward:
                total = total + stepped
                total_cos = total_cos + stepped * load_at(units.cos, slot)
                total_sin = total_sin + stepped * load_at(units.sin, slot)
            if sum_potential:
                store_at(state.sums, slot, load_at(state.sums, slot) + (v + 0.5 * change))
        store_sums(deposits, column * CHANNELS, energy, total, total_cos, total_sin)


@compiled
def advance_cortex(
    circuit: Circuit,
    readout: Readout,
    state: State,
    band: Band,
    owner: int,
    row: int,
    layer: int,
    step: int,
    pad: int,
) -> bool:
    """Step the units, and leave what each cell passes on in `band.deposits`, after `pad` empty cells.

    `owner` is the thread whose band holds the row, and `step` counts within the block.
    Returns False if the layer has run away.
    """
    starts, fields = circuit.cell_start[row, layer], state.fields[owner]
    drive = state.drive[0 if state.settled_strips[row, layer] else step]  # one copy stays in the cache
    largest = _step_modulators(circuit, starts, fields[layer, row], band.u, state.modulator, drive)

    first, end = starts[0] * LANES, starts[-1] * LANES
    currents = drive[first:]
    if circuit.feeds_forward and layer > 0:
        _add_feedforward(circuit.cortex, starts, fields[layer - 1, row], currents, band.currents)
        currents = band.currents
    if readout.sum_current:
        sums = state.sums[len(state.potential) + first :]
        for at in range(0, end - first, LANES):
            store_at(sums, at, load_at(sums, at) + load_at(currents, at))

    deposits, feeds_forward = band.deposits[pad * CHANNELS :], circuit.feeds_forward and layer < N_LAYERS - 1
    # Constant flags give each case a loop of its own, without their branches.
    if readout.sum_potential:
        _step_potentials(circuit, state, starts, band.u, currents, deposits, feeds_forward, True)
    elif feeds_forward:
        _step_potentials(circuit, state, starts, band.u, currents, deposits, True, False)
    else:
        _step_potentials(circuit, state, starts, band.u, currents, deposits, False, False)
    return all_below(largest, RUNAWAY)
