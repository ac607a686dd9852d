"""One step of recurrent normalization (Heeger & Zemlianova, 2020) for a row of one layer.

The third variable, u, is linear in a smooth pool, so it lives on the grid and units only read it.
The steps are trapezoidal and the modulator runs half a step behind, which makes them second order.
"""

from numpy.typing import NDArray

from popsim.engine.kernels.packets import CHANNELS, Band, Circuit, Readout, State
from popsim.engine.kernels.simd import (
    LANES,
    Vector,
    all_below,
    compiled,
    flushed,
    load,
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
def _interpolate(fields: NDArray, at: int, row_length: int, corners: tuple[Vector, ...]) -> Vector:
    return (
        corners[0] * splat_at(fields, at)
        + corners[1] * splat_at(fields, at + CHANNELS)
        + corners[2] * splat_at(fields, at + row_length)
        + corners[3] * splat_at(fields, at + row_length + CHANNELS)
    )


@compiled
def advance_row(
    circuit: Circuit, readout: Readout, state: State, band: Band, row: int, layer: int, step: int, pad: int
) -> bool:
    """Step the units, and leave what each cell passes on in `band.deposits`, after `pad` empty cells.

    `step` counts within the block. Returns False if the layer has run away.
    """
    starts, drive, sums = circuit.cell_start[row, layer], state.drive[step], state.sums
    own, before = band.fields[layer, row], band.fields[max(layer - 1, 0), row]
    row_length, n_slots = len(own), len(state.potential)
    largest = splat(0.0)
    for column in range(len(starts) - 1):
        node = column * CHANNELS
        energy = total = total_cos = total_sin = splat(0.0)
        for packet in range(starts[column], starts[column + 1]):
            unit, slot = circuit.cortex[packet], packet * LANES
            x, y, cos, sin = load(unit.x), load(unit.y), load(unit.cos), load(unit.sin)
            corners = ((1.0 - x) * (1.0 - y), x * (1.0 - y), (1.0 - x) * y, x * y)

            current = load_at(drive, slot)
            if layer > 0:
                feedforward = (
                    _interpolate(before, node + 1, row_length, corners)
                    + cos * _interpolate(before, node + 2, row_length, corners)
                    + sin * _interpolate(before, node + 3, row_length, corners)
                )
                current = current + load(unit.feedforward_weight) * maximum(feedforward, 0.0)

            pool = maximum(_interpolate(own, node, row_length, corners), 0.0)
            u = load(unit.floor) + load(unit.pool_weight) * pool
            root, rate, a = sqrt(u), load(unit.modulator_rate), load_at(state.modulator, slot)
            # The floor keeps a runaway growing, where the trapezoid would change its sign.
            a = a + rate * (root - a * (1.0 - root)) / maximum(1.0 + 0.5 * rate * (1.0 - root), 0.1)
            store_at(state.modulator, slot, a)
            largest = maximum(largest, a)

            v, rate, leak = load_at(state.potential, slot), load(unit.potential_rate), a + circuit.leak
            change = rate * (current * (1.0 + a) - leak * v) / (1.0 + a + 0.5 * rate * leak)
            stepped = flushed(v + change)
            store_at(state.potential, slot, stepped)

            energy = energy + v * v * u
            total, total_cos, total_sin = (
                total + stepped,
                total_cos + stepped * cos,
                total_sin + stepped * sin,
            )
            if readout.sum_potential:
                store_at(sums, slot, load_at(sums, slot) + (v + 0.5 * change))
            if readout.sum_current:
                store_at(sums, n_slots + slot, load_at(sums, n_slots + slot) + current)
        store_sums(band.deposits, pad * CHANNELS + node, energy, total, total_cos, total_sin)
    return all_below(largest, RUNAWAY)
