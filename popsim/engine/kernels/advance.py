"""The loop over time."""

from numpy.typing import NDArray

from popsim.engine.kernels.afferents import advance_afferents
from popsim.engine.kernels.barrier import meet
from popsim.engine.kernels.cortex import advance_cortex
from popsim.engine.kernels.entry import entry
from popsim.engine.kernels.packets import (
    BLOCK_STEPS,
    CHANNELS,
    N_LAYERS,
    Band,
    Circuit,
    Inputs,
    Pools,
    Readout,
    State,
    Treatments,
)
from popsim.engine.kernels.pools import advance_fields, continue_along_x, filter_along_x
from popsim.engine.kernels.readout import clear_sums, sum_rates, write_bin
from popsim.engine.kernels.relays import advance_gains
from popsim.engine.kernels.strips import NONE_LEFT, offer_strips, take_strip

FINE = -1


def _advance(
    circuit: Circuit,
    pools: Pools,
    readout: Readout,
    inputs: Inputs,
    treatments: Treatments,
    state: State,
    band: Band,
    first_step: int,
    n_steps: int,
    stop: NDArray,
) -> tuple[int, int]:
    """Advance one band. Returns the step reached, and FINE or the layer that ran away in that step."""
    pad, n_threads = pools.taps.shape[1] // 2, len(state.turns)
    for done in range(n_steps):
        step, in_block = first_step + done, done % BLOCK_STEPS
        if step == 0:  # the first that is recorded
            clear_sums(circuit, readout, state, band)
        # Two buffers take turns, so one meeting per step is enough.
        blurred = state.blurred[step % 2]
        runaway = N_LAYERS
        offer_strips(state, band.thread)
        for neighbour in range(n_threads):
            owner = (band.thread + neighbour) % n_threads
            while True:
                strip = take_strip(state, owner, step)
                if strip == NONE_LEFT:
                    break
                row, layer = divmod(strip, N_LAYERS)
                if in_block == 0:
                    advance_afferents(circuit, inputs, state, band, row, layer, (done, BLOCK_STEPS))
                if not advance_cortex(
                    circuit, readout, treatments, state, band, (owner, row, layer), done, pad
                ):
                    runaway = min(runaway, layer)
                filter_along_x(pools, layer, band.deposits, pad, blurred[layer, row])
                if pools.continued:
                    continue_along_x(
                        pools, layer, band.deposits[pad * CHANNELS :], band.edge, blurred[layer, row]
                    )
                if step >= -1:
                    sum_rates(readout, state, band, strip)
        if runaway < N_LAYERS:
            return step, runaway
        if not meet(state.arrivals, band.thread, stop):
            return step, FINE
        for layer in range(N_LAYERS):
            advance_fields(pools, layer, blurred[layer], state.fields[band.thread, layer], band)
        if circuit.relayed:
            advance_gains(circuit, state.fields[band.thread], state.gains[band.thread], band)

        n_bins, into_bin = divmod(step + 1, readout.steps_per_bin)
        if n_bins > 0 and into_bin == 0:
            write_bin(readout, state.sums, band, state.out[n_bins - 1])
            if not meet(state.arrivals, band.thread, stop):
                return step, FINE
            clear_sums(circuit, readout, state, band)
    return first_step + n_steps, FINE


advance = entry(_advance, _nrt=False)
