"""One step of recurrent normalization (Heeger & Zemlianova, 2020) for a row of one layer.

The third variable, u, is linear in a smooth pool, so it lives on the grid and units only read it.
The steps are trapezoidal and the modulator runs half a step behind, which makes them second order.
"""

from numpy.typing import NDArray

from popsim.engine.kernels.packets import CHANNELS, Band, Circuit, Cortex, Readout, State
from popsim.engine.kernels.simd import (
    LANES,
    Vector,
    all_below,
    compiled,
    flushed,
    load_at,
    maximum,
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
def _read_pool(units: Cortex, starts: NDArray, field: NDArray, u: NDArray) -> None:
    first = starts[0] * LANES
    for column in range(len(starts) - 1):
        pool = _patch(field, column * CHANNELS, len(field))
        for packet in range(starts[column], starts[column + 1]):
            slot = packet * LANES
            pooled = maximum(_at(pool, load_at(units.x, slot), load_at(units.y, slot)), 0.0)
            store_at(u, slot - first, load_at(units.floor, slot) + load_at(units.pool_weight, slot) * pooled)


@compiled
def _add_feedforward(units: Cortex, starts: NDArray, field: NDArray, currents: NDArray) -> None:
    for column in range(len(starts) - 1):
        node, length = column * CHANNELS, len(field)
        mean = _patch(field, node + 1, length)
        by_cos, by_sin = _patch(field, node + 2, length), _patch(field, node + 3, length)
        for packet in range(starts[column], starts[column + 1]):
            slot = packet * LANES
            x, y = load_at(units.x, slot), load_at(units.y, slot)
            cos, sin = load_at(units.cos, slot), load_at(units.sin, slot)
            tuned = maximum(_at(mean, x, y) + cos * _at(by_cos, x, y) + sin * _at(by_sin, x, y), 0.0)
            store_at(
                currents, slot, load_at(currents, slot) + load_at(units.feedforward_weight, slot) * tuned
            )


@compiled
def _step_modulators(units: Cortex, starts: NDArray, u: NDArray, modulator: NDArray) -> Vector:
    """Returns the largest in each lane."""
    largest, first = splat(0.0), starts[0] * LANES
    for packet in range(starts[0], starts[-1]):
        slot = packet * LANES
        root, rate = sqrt(load_at(u, slot - first)), load_at(units.modulator_rate, slot)
        a, leak = load_at(modulator, slot), rate - rate * root
        # The floor keeps a runaway growing, where the trapezoid would change its sign.
        a = a + (rate * root - a * leak) / maximum(1.0 + 0.5 * leak, 0.1)
        store_at(modulator, slot, a)
        largest = maximum(largest, a)
    return largest


@compiled
def advance_row(
    circuit: Circuit, readout: Readout, state: State, band: Band, row: int, layer: int, step: int, pad: int
) -> bool:
    """Step the units, and leave what each cell passes on in `band.deposits`, after `pad` empty cells.

    `step` counts within the block. Returns False if the layer has run away.
    """
    units, starts, currents = circuit.cortex, circuit.cell_start[row, layer], state.drive[step]
    _read_pool(units, starts, band.fields[layer, row], band.u)
    if layer > 0 and circuit.feeds_forward:
        _add_feedforward(units, starts, band.fields[layer - 1, row], currents)
    largest = _step_modulators(units, starts, band.u, state.modulator)

    sums, n_slots, first = state.sums, len(state.potential), starts[0] * LANES
    for column in range(len(starts) - 1):
        energy = total = total_cos = total_sin = splat(0.0)
        for packet in range(starts[column], starts[column + 1]):
            slot = packet * LANES
            v, a, current = (
                load_at(state.potential, slot),
                load_at(state.modulator, slot),
                load_at(currents, slot),
            )
            rate = load_at(units.potential_rate, slot)
            boost, leak = 1.0 + a, rate * (a + circuit.leak)
            change = (rate * current * boost - leak * v) / (boost + 0.5 * leak)
            stepped = flushed(v + change)
            store_at(state.potential, slot, stepped)

            energy = energy + v * v * load_at(band.u, slot - first)
            total = total + stepped
            total_cos, total_sin = (
                total_cos + stepped * load_at(units.cos, slot),
                total_sin + stepped * load_at(units.sin, slot),
            )
            if readout.sum_potential:
                store_at(sums, slot, load_at(sums, slot) + (v + 0.5 * change))
            if readout.sum_current:
                store_at(sums, n_slots + slot, load_at(sums, n_slots + slot) + current)
        store_sums(band.deposits, (pad + column) * CHANNELS, energy, total, total_cos, total_sin)
    return all_below(largest, RUNAWAY)
