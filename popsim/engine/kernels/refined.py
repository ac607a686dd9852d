"""The afferents of a circuit that has a filtered drive, a lagging pool, tuned adaptation or subunits.

They follow the steps of `afferents`. But monocular adaptation is usually slow, so it takes one step for a
whole stride of theirs, during which the conductance that it adds changes along a straight line.
"""

from typing import Any

from popsim.engine.kernels.entry import stage
from popsim.engine.kernels.inlining import compiled
from popsim.engine.kernels.packets import (
    BLOCK_STEPS,
    ENERGY,
    IMAGINARY,
    LONGEST_SIZE_STRIDE,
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
    eye_of,
    filter_drive,
    find_drive,
    find_pool,
    seen,
    steady_pool,
)
from popsim.engine.kernels.simd import LANES, Vector, load, maximum, saved_unchanged, splat, store

Stride = tuple[int, int]  # its first step within the block, and the next stride's

_LONGEST_STRIDES = BLOCK_STEPS, LONGEST_SIZE_STRIDE


@compiled
def _pool_weights(job: Job, wiring: Wiring, layer: int, slot: int) -> tuple[Vector, ...]:
    """Of the own pool and its lagging sum, and of the other eye's. They give half of a conductance."""
    own, more = 0.5 * afferent_coefficient(wiring.own_pool, layer, slot), job.circuit.refinements
    return (
        own * afferent_coefficient(more.pool_now, layer, slot),
        own * afferent_coefficient(more.pool_lagging, layer, slot),
        0.5 * afferent_coefficient(wiring.other_now, layer, slot),
        0.5 * afferent_coefficient(wiring.other_lagging, layer, slot),
    )


@compiled
def _saturated(job: Job, pool: Vector, saturation: Vector) -> Vector:
    return pool / (1.0 + saturation * pool) if job.circuit.saturates else pool


@compiled
def _step_pools(
    weights: tuple[Vector, ...], decays: Pair, own: Vector, other: Vector, state: tuple[Vector, ...]
) -> tuple[Vector, tuple[Vector, ...]]:
    """`state` holds the two lagging sums, and the stride's totals of the own part and of the other eye's."""
    own_part = weights[0] * own + weights[1] * state[0]
    other_part = weights[2] * other + weights[3] * state[1]
    return own_part + other_part, (
        decays[0] * state[0] + own,
        decays[1] * state[1] + other,
        state[2] + own_part,
        state[3] + other_part,
    )


@compiled
def _adapt(
    job: Job, layer: int, packet: int, eye: int, stride: Stride, size_stride: int, pools: tuple[Vector, ...]
) -> tuple[Pair, bool]:
    """Save an eye's slow states.

    Returns half of its conductance without the pools, in the first step, with its change per step; and
    whether the states are as they were.
    """
    unit, more, slot, (first, end) = job.circuit.afferent, job.circuit.refinements, packet * LANES, stride
    saved = job.state.afferent[packet].right if eye else job.state.afferent[packet].left
    size, step = splat(0.0), first
    while step < end:
        size, step = size + seen(job, eye, step, ENERGY), step + size_stride
    size = size * afferent_coefficient((unit.right if eye else unit.left).by_drive, layer, slot)
    untuned = 1.0 - afferent_coefficient(more.adaptation_tuning, layer, slot)
    target = (2.0 * (pools[3] + untuned * pools[2]) + size * size_stride) * (1 / (end - first))
    before, rate = load(saved.adapted), afferent_coefficient(unit.adaptation_rate, layer, slot)
    change = rate * (1.0 - rate * ((end - first - 1) / 2)) * (target - before)
    unchanged = (
        saved_unchanged(job.state.filtered[packet, eye].pool, pools[0])
        & saved_unchanged(saved.lagging, pools[1])
        & saved_unchanged(saved.adapted, before + change * (end - first))
    )
    rest = afferent_coefficient(unit.rest, layer, slot)
    strength = afferent_coefficient(more.half_adaptation, layer, slot)
    return (rest + strength * (before + 0.5 * change), strength * change), unchanged


@compiled
def _find_pools(
    job: Job, eyes: tuple[Eye, Eye], layer: int, packet: int, stride: Stride, steady: bool
) -> tuple[tuple[Vector, ...], tuple[Vector, ...]]:
    """Leave their part of the conductances in `band.stages`, and return each eye's state of `_step_pools`."""
    unit, slot, filtered = job.circuit.afferent, packet * LANES, job.state.filtered
    saved: Any = job.state.afferent[packet]
    left_weights = _pool_weights(job, unit.left, layer, slot)
    right_weights = _pool_weights(job, unit.right, layer, slot)
    decays = (
        afferent_coefficient(job.circuit.refinements.pool_decay, layer, slot),
        afferent_coefficient(unit.lag_decay, layer, slot),
    )
    saturation = afferent_coefficient(unit.saturation, layer, slot)
    of_left = (load(filtered[packet, 0].pool), load(saved.left.lagging), splat(0.0), splat(0.0))
    of_right = (load(filtered[packet, 1].pool), load(saved.right.lagging), splat(0.0), splat(0.0))
    left, right = steady_pool(job.inputs, eyes[0].pool, slot), steady_pool(job.inputs, eyes[1].pool, slot)
    from_left, from_right = _saturated(job, left, saturation), _saturated(job, right, saturation)
    for step in range(stride[0], stride[1]):
        if not steady:
            left, right = seen(job, 0, step, POOL), seen(job, 1, step, POOL)
            from_left, from_right = _saturated(job, left, saturation), _saturated(job, right, saturation)
        conductance, of_left = _step_pools(left_weights, decays, left, from_right, of_left)
        store(job.band.stages[step].left_conductance, conductance)
        conductance, of_right = _step_pools(right_weights, decays, right, from_left, of_right)
        store(job.band.stages[step].right_conductance, conductance)
        prefetch_state(job.state.afferent, STATE_SIZE, step, packet)
    return of_left, of_right


@compiled
def _sum_responses(
    job: Job, layer: int, packet: int, stride: Stride, left_line: Pair, right_line: Pair
) -> bool:
    saved = job.state.afferent[packet]
    left = load(saved.left.real), load(saved.left.imaginary)
    right = load(saved.right.real), load(saved.right.imaginary)
    left_base, right_base = left_line[0], right_line[0]
    incoherent = afferent_coefficient(job.circuit.refinements.incoherent, layer, packet * LANES)
    for step in range(stride[0], stride[1]):
        now = job.band.stages[step]
        drive = seen(job, 0, step, REAL), seen(job, 0, step, IMAGINARY)
        left = step_response(left, drive, left_base + load(now.left_conductance))
        drive = seen(job, 1, step, REAL), seen(job, 1, step, IMAGINARY)
        right = step_response(right, drive, right_base + load(now.right_conductance))
        left_base, right_base = left_base + left_line[1], right_base + right_line[1]
        real, imaginary = left[0] + right[0], left[1] + right[1]
        excess = incoherent * (left[0] * right[0] + left[1] * right[1])
        store(now.real, real)
        store(now.energy, maximum(excess + real * real + imaginary * imaginary, 0.0))
        prefetch_drive(job.state.drive, step, packet)
    return responses_unchanged(saved, left, right)


@compiled
def _advance_packets(
    job: Job, row: int, layer: int, eyes: tuple[Eye, Eye], steady: bool, strides: tuple[int, int], usual: bool
) -> bool:
    """Returns whether all have settled. The `strides` are those of adaptation and of the drive's size."""
    state, starts, all_settled = job.state, job.circuit.cell_start[row, layer], steady
    steady_pools = usual or (eyes[0].steady_pool and eyes[1].steady_pool)
    for packet in range(starts[0], starts[-1]):
        if steady and state.settled[packet]:
            continue  # the same state and input would give the drive that is there already
        unchanged = True
        for number in range(2):
            eye = eyes[1] if number else eyes[0]
            if not steady_pools:
                find_pool(job, eye, number, packet * LANES)
            if usual or eye.few:
                unchanged &= filter_drive(job, eye, number, layer, packet, True, strides[1])
            else:
                find_drive(job, eye, number, packet * LANES)
                unchanged &= filter_drive(job, eye, number, layer, packet, False, strides[1])
        for first in range(0, BLOCK_STEPS, strides[0]):
            stride = first, first + strides[0]
            of_left, of_right = _find_pools(job, eyes, layer, packet, stride, steady_pools)
            left_line, left_unchanged = _adapt(job, layer, packet, 0, stride, strides[1], of_left)
            right_line, right_unchanged = _adapt(job, layer, packet, 1, stride, strides[1], of_right)
            unchanged &= left_unchanged & right_unchanged
            unchanged &= _sum_responses(job, layer, packet, stride, left_line, right_line)
        unchanged &= rectify_and_adapt(job, layer, packet, True, job.circuit.adapts_binocularly)
        state.settled[packet] = steady & unchanged
        all_settled &= unchanged
    return all_settled


@stage
def advance_afferents(job: Job, row: int, layer: int, first_step: int) -> int:
    """Fill one strip's `state.drive` for the block that begins at this step of the inputs."""
    inputs, strides = job.inputs, (job.circuit.adaptation_stride, job.circuit.size_stride)
    eyes = left, right = eye_of(inputs, layer, 0, first_step), eye_of(inputs, layer, 1, first_step)
    steady = inputs.steady[layer, first_step // BLOCK_STEPS]
    # Constant arguments give the usual case, a grating of steady contrast, loops without any branches.
    if left.few & right.few & left.steady_pool & right.steady_pool and strides == _LONGEST_STRIDES:
        settled = _advance_packets(job, row, layer, eyes, steady, _LONGEST_STRIDES, True)
    else:
        settled = _advance_packets(job, row, layer, eyes, steady, strides, False)
    job.state.settled_strips[row, layer] = settled
    return 0
