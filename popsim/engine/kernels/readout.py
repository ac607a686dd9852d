"""Turn potentials into rates where they are recorded, and sums over a bin into outputs."""

from numpy.typing import NDArray

from popsim.engine.kernels.packets import N_LAYERS, Band, Circuit, Readout, State
from popsim.engine.kernels.simd import LANES, compiled, exp2, gather, load, load_at, log2, splat, store_at


@compiled
def sum_rates(readout: Readout, state: State, band: Band, strip: int) -> None:
    """Add this step's mean evoked rate to the sums. Few units are tapped, so most never pay for a power."""
    first, end, powers = readout.tap_start[strip], readout.tap_start[strip + 1], band.powers
    # Three short loops keep the processor busier than one long chain of results.
    for packet in range(first, end):
        tap = readout.taps[packet]
        store_at(
            powers, (packet - first) * LANES, load(tap.exponent) * log2(gather(state.potential, tap.slot))
        )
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
def write_bin(readout: Readout, sums: NDArray, band: Band, out: NDArray) -> None:
    for output in range(band.first_output, band.end_output):
        total = 0.0
        for entry in range(readout.row_start[output], readout.row_start[output + 1]):
            total += readout.weight[entry] * sums[readout.column[entry]]
        out[output] = total / readout.steps_per_bin


@compiled
def _clear(sums: NDArray, offset: int, first_packet: int, end_packet: int) -> None:
    for packet in range(first_packet, end_packet):
        store_at(sums, offset + packet * LANES, splat(0.0))


@compiled
def clear_sums(circuit: Circuit, readout: Readout, state: State, band: Band) -> None:
    n_slots = len(state.potential)
    first, end = circuit.cell_start[band.first_row, 0, 0], circuit.cell_start[band.end_row - 1, -1, -1]
    if readout.sum_potential:
        _clear(state.sums, 0, first, end)
    if readout.sum_current:
        _clear(state.sums, n_slots, first, end)
    first, end = readout.tap_start[N_LAYERS * band.first_row], readout.tap_start[N_LAYERS * band.end_row]
    _clear(state.sums, 2 * n_slots, first, end)
