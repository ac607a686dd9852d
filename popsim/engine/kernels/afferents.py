"""Monocular gain control and the binocular sum, by the released equations.

A packet goes through a block of steps in several loops, since one long loop would wait on its own chain of
results. The eyes share the loops, so that one is worked on while the other's last step is still under way.
"""

from typing import Any

from popsim.engine.kernels.entry import stage
from popsim.engine.kernels.inlining import compiled
from popsim.engine.kernels.packets import (
    BLOCK_STEPS,
    DIRECTED,
    IMAGINARY,
    POOL,
    REAL,
    Job,
    Wiring,
    afferent_coefficient,
)
from popsim.engine.kernels.responses import (
    STATE_SIZE,
    Pair,
    prefetch_drive,
    prefetch_state,
    rectify_and_adapt,
    responses_unchanged,
    step_response,
)
from popsim.engine.kernels.seeing import (
    Eye,
    drive_of_few,
    drive_weights,
    eye_of,
    filter_drive,
    find_drive,
    find_pool,
    seen,
    steady_pool,
)
from popsim.engine.kernels.simd import LANES, Vector, load, saved_unchanged, store


@compiled
def _pool_weights(wiring: Wiring, layer: int, slot: int) -> tuple[Vector, ...]:
    return (
        afferent_coefficient(wiring.own_pool, layer, slot),
        afferent_coefficient(wiring.other_now, layer, slot),
        afferent_coefficient(wiring.other_lagging, layer, slot),
    )


@compiled
def _step_conductance(
    shared: tuple[Vector, ...], weights: tuple[Vector, ...], own: Vector, other: Vector, state: Pair
) -> tuple[Vector, Pair]:
    """Half of one eye's conductance, mid-step, and its slow states after the step."""
    (saturation, lag_decay, rest, pool_share, adapted_share, rate), (lagging, adapted) = shared, state
    other = other / (1.0 + saturation * other)
    pool = weights[0] * own + weights[1] * other + weights[2] * lagging
    conductance = rest + adapted_share * adapted + pool_share * pool
    return conductance, (lag_decay * lagging + other, adapted + rate * (pool - adapted))


@compiled
def _find_conductances(job: Job, eyes: tuple[Eye, Eye], layer: int, packet: int, steady: bool) -> bool:
    """Like the loops that follow, it returns whether its states are as they were.

    If the pools are `steady`, the compiler takes all that depends on them alone out of the loop.
    """
    unit, slot, stages = job.circuit.afferent, packet * LANES, job.band.stages
    saved: Any = job.state.afferent[packet]
    shared = (
        afferent_coefficient(unit.saturation, layer, slot),
        afferent_coefficient(unit.lag_decay, layer, slot),
        afferent_coefficient(unit.rest, layer, slot),
        afferent_coefficient(unit.pool_share, layer, slot),
        afferent_coefficient(unit.adapted_share, layer, slot),
        afferent_coefficient(unit.adaptation_rate, layer, slot),
    )
    left_weights, right_weights = (
        _pool_weights(unit.left, layer, slot),
        _pool_weights(unit.right, layer, slot),
    )
    of_left = load(saved.left.lagging), load(saved.left.adapted)
    of_right = load(saved.right.lagging), load(saved.right.adapted)
    left, right = steady_pool(job.inputs, eyes[0].pool, slot), steady_pool(job.inputs, eyes[1].pool, slot)
    for step in range(BLOCK_STEPS):
        if not steady:
            left, right = seen(job, 0, step, POOL), seen(job, 1, step, POOL)
        left_conductance, of_left = _step_conductance(shared, left_weights, left, right, of_left)
        right_conductance, of_right = _step_conductance(shared, right_weights, right, left, of_right)
        store(stages[step].left_conductance, left_conductance)
        store(stages[step].right_conductance, right_conductance)
        prefetch_state(job.state.afferent, STATE_SIZE, step, packet)
    return (
        saved_unchanged(saved.left.lagging, of_left[0])
        & saved_unchanged(saved.left.adapted, of_left[1])
        & saved_unchanged(saved.right.lagging, of_right[0])
        & saved_unchanged(saved.right.adapted, of_right[1])
    )


@compiled
def _sum_responses(job: Job, eyes: tuple[Eye, Eye], packet: int, few: bool, steady: bool) -> bool:
    inputs, saved, slot = job.inputs, job.state.afferent[packet], packet * LANES
    left = load(saved.left.real), load(saved.left.imaginary)
    right = load(saved.right.real), load(saved.right.imaginary)
    left_weights = drive_weights(inputs, eyes[0].drive, slot)
    right_weights = drive_weights(inputs, eyes[1].drive, slot)
    to_left = drive_of_few(inputs, eyes[0].drive, left_weights, 0)
    to_right = drive_of_few(inputs, eyes[1].drive, right_weights, 0)
    for step in range(BLOCK_STEPS):
        if not few:
            to_left = seen(job, 0, step, REAL), seen(job, 0, step, IMAGINARY)
            to_right = seen(job, 1, step, REAL), seen(job, 1, step, IMAGINARY)
        elif not steady:
            to_left = drive_of_few(inputs, eyes[0].drive, left_weights, step)
            to_right = drive_of_few(inputs, eyes[1].drive, right_weights, step)
        now = job.band.stages[step]
        left = step_response(left, to_left, load(now.left_conductance))
        right = step_response(right, to_right, load(now.right_conductance))
        real, imaginary = left[0] + right[0], left[1] + right[1]
        store(now.real, real)
        store(now.energy, real * real + imaginary * imaginary)
        prefetch_drive(job.state.drive, step, packet)
    return responses_unchanged(saved, left, right)


@stage
def advance_afferents(job: Job, row: int, layer: int, first_step: int) -> int:
    """Fill one strip's `state.drive` for the block that begins at this step of the inputs."""
    inputs, state, starts = job.inputs, job.state, job.circuit.cell_start[row, layer]
    eyes = eye_of(inputs, layer, 0, first_step), eye_of(inputs, layer, 1, first_step)
    few = eyes[0].few and eyes[1].few and inputs.mixing != DIRECTED
    all_settled = steady = inputs.steady[layer, first_step // BLOCK_STEPS]
    for packet in range(starts[0], starts[-1]):
        if steady and state.settled[packet]:
            continue  # the same state and input would give the drive that is there already
        # Constant flags give each case a loop of its own, without its branches.
        if eyes[0].steady_pool and eyes[1].steady_pool:
            unchanged = _find_conductances(job, eyes, layer, packet, True)
        else:
            for number in range(2):
                find_pool(job, eyes[number], number, packet * LANES)
            unchanged = _find_conductances(job, eyes, layer, packet, False)
        if few and steady:
            unchanged &= _sum_responses(job, eyes, packet, True, True)
        elif few:
            unchanged &= _sum_responses(job, eyes, packet, True, False)
        else:
            for number in range(2):
                find_drive(job, eyes[number], number, packet * LANES)
                if inputs.mixing == DIRECTED:
                    unchanged &= filter_drive(job, eyes[number], number, layer, packet, False, 0)
            unchanged &= _sum_responses(job, eyes, packet, False, False)
        unchanged &= rectify_and_adapt(job, layer, packet, False, True)
        state.settled[packet] = steady & unchanged
        all_settled &= unchanged
    state.settled_strips[row, layer] = all_settled
    return 0
