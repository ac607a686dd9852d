"""The loop over time.

No layer feeds back to an earlier one. So where the whole sheet would not fit in the cache, each layer goes
through a block of steps by itself, in a pass of its own, and leaves the fields of those steps for the next.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from popsim.engine.kernels import afferents, cortex, refined
from popsim.engine.kernels.barrier import meet
from popsim.engine.kernels.bundles import Bundle
from popsim.engine.kernels.entry import call_stage, callable_at, stage
from popsim.engine.kernels.inlining import compiled
from popsim.engine.kernels.packets import (
    BLOCK_STEPS,
    CHANNELS,
    N_LAYERS,
    Circuit,
    Inputs,
    Job,
    Treatments,
)
from popsim.engine.kernels.pools import advance_fields, continue_along_x, filter_along_x
from popsim.engine.kernels.readout import add_to_bin, clear_sums, sum_rates
from popsim.engine.kernels.relays import advance_gains
from popsim.engine.kernels.strips import NONE_LEFT, offer_strips, take_strip

FINE = N_LAYERS
_STOPPED = -1
_AFFERENTS, _CORTEX = range(2)


@compiled
def _step_strips(job: Job, first_layer: int, step: int, done: int, recent: int) -> int:
    """Returns FINE, or the first layer that has run away."""
    pools, state, band, n_threads = job.pools, job.state, job.band, len(job.state.turns)
    pad, runaway = pools.taps.shape[1] // 2, FINE
    offer_strips(state, band.thread)
    for neighbour in range(n_threads):
        owner = (band.thread + neighbour) % n_threads
        while True:
            strip = take_strip(state, owner, first_layer, job.circuit.layers_per_pass, step)
            if strip == NONE_LEFT:
                break
            row, layer = divmod(strip, N_LAYERS)
            if done % BLOCK_STEPS == 0:
                call_stage(job.stages[_AFFERENTS], job, row, layer, done)
            if not call_stage(job.stages[_CORTEX], job, strip, done, owner * state.fields.shape[1] + recent):
                runaway = min(runaway, layer)
            # Two buffers take turns, so one meeting per step is enough.
            blurred = state.blurred[step % 2, layer, row]
            filter_along_x(pools, layer, band.deposits, pad, blurred)
            if pools.continued:
                continue_along_x(pools, layer, band.deposits[pad * CHANNELS :], band.edge, blurred)
            if step >= -1:
                sum_rates(job.readout, state, band, strip)
    return runaway


@compiled
def _step(job: Job, first_layer: int, step: int, done: int) -> int:
    """One step of one pass. Returns FINE, _STOPPED or the layer that has run away."""
    circuit, readout, state, band = job.circuit, job.readout, job.state, job.band
    before, after = step % state.fields.shape[1], (step + 1) % state.fields.shape[1]
    if step >= 0 and step % readout.steps_per_bin == 0:
        clear_sums(circuit, readout, state, band, first_layer)
    runaway = _step_strips(job, first_layer, step, done, before)
    if runaway != FINE:
        return runaway
    if not meet(state.arrivals, band.thread, job.stop):
        return _STOPPED
    for layer in range(first_layer, first_layer + circuit.layers_per_pass):
        advance_fields(job.pools, state, band, layer, state.blurred[step % 2, layer], before, after)
        if circuit.relayed and layer < N_LAYERS - 1:
            advance_gains(circuit, state, band, layer, before, after)
    n_bins, into_bin = divmod(step + 1, readout.steps_per_bin)
    if n_bins > 0 and into_bin == 0:
        add_to_bin(readout, state.sums, band, first_layer, state.out[n_bins - 1])
        if not meet(state.arrivals, band.thread, job.stop):
            return _STOPPED
    return FINE


@stage
def _advance(job: Job, first_step: int, n_steps: int, _: int) -> int:
    """Returns the number of steps done times FINE + 1, plus FINE or the layer that ran away in the next."""
    for block in range(0, n_steps, BLOCK_STEPS):
        for first_layer in range(0, N_LAYERS, job.circuit.layers_per_pass):
            for done in range(block, min(block + BLOCK_STEPS, n_steps)):
                outcome = _step(job, first_layer, first_step + done, done)
                if outcome != FINE:
                    return done * (FINE + 1) + (FINE if outcome == _STOPPED else outcome)
    return n_steps * (FINE + 1) + FINE


class Stepper(NamedTuple):
    """What stays the same while one thread steps its band of one condition."""

    circuit: Circuit
    bundles: list[Bundle]  # of a `Job`'s first five parts
    stop: NDArray


def advance(
    stepper: Stepper, inputs: Inputs, treatments: Treatments, first_step: int, n_steps: int
) -> tuple[int, int]:
    """Returns the step reached, and FINE or the layer that ran away in that step."""
    stages = np.zeros(2, np.int64)
    job = Bundle(Job._make([*stepper.bundles, inputs, treatments, stepper.stop, stages]))
    loop = callable_at(_advance(job.kind))
    stages[_AFFERENTS] = (refined if stepper.circuit.refined else afferents).advance_afferents(job.kind)
    stages[_CORTEX] = cortex.stage_for(stepper.circuit, treatments)(job.kind)
    done, layer = divmod(loop(job.address, first_step, n_steps, 0), FINE + 1)
    return first_step + done, layer
