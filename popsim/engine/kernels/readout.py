"""Turn potentials into rates where they are recorded, and sums over a bin into outputs."""

import numpy as np
from numpy.typing import NDArray

from popsim.engine.kernels.inlining import compiled
from popsim.engine.kernels.packets import N_LAYERS, Band, Circuit, Readout, State
from popsim.engine.kernels.simd import LANES, exp2, load, load_at, log2, splat, store_at


@compiled
def sum_rates(readout: Readout, state: State, band: Band, strip: int) -> None:
    """Add this step's mean evoked rate to the sums. Few units are tapped, so most never pay for a power."""
    first, end, powers = readout.tap_start[strip], readout.tap_start[strip + 1], band.powers
    # Short loops keep the processor busier than one long chain of results.
    for at, slot in enumerate(readout.tapped[first * LANES : end * LANES]):
        powers[np.uint64(at)] = state.potential[slot]
    for packet in range(first, end):
        at = (packet - first) * LANES
        store_at(powers, at, load(readout.taps[packet].exponent) * log2(load_at(powers, at)))
    for at in range(0, (end - first) * LANES, LANES):
        store_at(powers, at, exp2(load_at(powers, at)))
    first_sum = 2 * len(state.potential)
    for packet in range(first, end):
        tap, slot = readout.taps[packet], packet * LANES
        free = load(tap.gain) * load_at(powers, (packet - first) * LANES)
        rate = free / (1.0 + load(tap.refractory) * free)
        mean = 0.5 * (rate + load_at(state.tap_rate, slot))
        store_at(state.tap_rate, slot, rate)
        store_at(state.sums, first_sum + slot, load_at(state.sums, first_sum + slot) + mean)


@compiled
def add_to_bin(readout: Readout, sums: NDArray, band: Band, which_pass: int, out: NDArray) -> None:
    starts = readout.row_start[which_pass * len(out) :]
    for output in range(band.first_output, band.end_output):
        total = 0.0
        for entry in range(starts[output], starts[output + 1]):
            total += readout.weight[entry] * sums[readout.column[entry]]
        out[output] += total / readout.steps_per_bin


@compiled
def _clear(sums: NDArray, offset: int, first_packet: int, end_packet: int) -> None:
    for packet in range(first_packet, end_packet):
        store_at(sums, offset + packet * LANES, splat(0.0))


@compiled
def clear_sums(circuit: Circuit, readout: Readout, state: State, band: Band, first_layer: int) -> None:
    """Those of the band's units in one pass."""
    n_slots, end_layer = len(state.potential), first_layer + circuit.layers_per_pass
    for row in range(band.first_row, band.end_row):
        first, end = circuit.cell_start[row, first_layer, 0], circuit.cell_start[row, end_layer - 1, -1]
        if readout.sum_potential:
            _clear(state.sums, 0, first, end)
        if readout.sum_current:
            _clear(state.sums, n_slots, first, end)
        first, end = (
            readout.tap_start[N_LAYERS * row + first_layer],
            readout.tap_start[N_LAYERS * row + end_layer],
        )
        _clear(state.sums, 2 * n_slots, first, end)
