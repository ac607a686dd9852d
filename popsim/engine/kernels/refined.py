"""The afferents of a circuit that has a filtered drive, a lagging pool, tuned adaptation or subunits.

They follow the steps of `afferents`. But monocular adaptation is usually slow, so it takes one step for a
whole stride of theirs, during which the conductance that it adds changes along a straight line.
"""

from typing import Any

from popsim.engine.kernels.packets import (
    BLOCK_STEPS,
    ENERGY,
    IMAGINARY,
    N_TARGETS,
    POOL,
    REAL,
    Band,
    Circuit,
    State,
)
from popsim.engine.kernels.simd import (
    LANES,
    Vector,
    compiled,
    load,
    load_at,
    saved_unchanged,
    splat,
    store,
)

Pair = tuple[Vector, Vector]
Stride = tuple[int, int]  # its first step within the block, and the next stride's


@compiled
def step_response(response: Pair, drive: Pair, half_conductance: Vector) -> Pair:
    # 1 / (1 + g + g^2 / 2) stands for exp(-g): second order, and it never rings, however large g is.
    boost = 1.0 + half_conductance
    decay = 0.5 / (0.5 + half_conductance * boost)
    return (response[0] + drive[0] * boost) * decay, (response[1] + drive[1] * boost) * decay


@compiled
def responses_unchanged(saved: Any, left: Pair, right: Pair) -> bool:
    """Store both eyes' responses, and say whether they are as they were."""
    return (
        saved_unchanged(saved.left.real, left[0])
        & saved_unchanged(saved.left.imaginary, left[1])
        & saved_unchanged(saved.right.real, right[0])
        & saved_unchanged(saved.right.imaginary, right[1])
    )


@compiled
def _seen(band: Band, eye: int, step: int, target: int) -> Vector:
    return load_at(band.seen[eye], (step * N_TARGETS + target) * LANES)


@compiled
def _pool_weights(wiring: Any, more: Any) -> tuple[Vector, ...]:
    """Of the own pool and its lagging sum, and of the other eye's. They give half of a conductance."""
    own = 0.5 * load(wiring.own_pool)
    return (
        own * load(more.pool_now),
        own * load(more.pool_lagging),
        0.5 * load(wiring.other_now),
        0.5 * load(wiring.other_lagging),
    )


@compiled
def _step_pools(
    weights: tuple[Vector, ...], decays: Pair, own: Vector, other: Vector, state: tuple[Vector, ...]
) -> tuple[Vector, tuple[Vector, ...]]:
    """`state` holds the two lagging sums, and the stride's totals of the own part and of the whole."""
    own_part = weights[0] * own + weights[1] * state[0]
    whole = own_part + weights[2] * other + weights[3] * state[1]
    return whole, (
        decays[0] * state[0] + own,
        decays[1] * state[1] + other,
        state[2] + own_part,
        state[3] + whole,
    )


@compiled
def _adapt(
    circuit: Circuit,
    state: State,
    band: Band,
    packet: int,
    eye: int,
    stride: Stride,
    pools: tuple[Vector, ...],
) -> tuple[Pair, bool]:
    """Save an eye's slow states.

    Returns half of its conductance without the pools, in the first step, with its change per step; and
    whether the states are as they were.
    """
    unit, more, (first, end) = circuit.afferent[packet], circuit.refinements[packet], stride
    saved = state.afferent[packet].right if eye else state.afferent[packet].left
    size, n_sizes, per_step = splat(0.0), 0, splat(1 / (end - first))
    for step in range(first, end, circuit.size_stride):
        size, n_sizes = size + _seen(band, eye, step, ENERGY), n_sizes + 1
    target = 2.0 * per_step * (pools[3] - load(more.adaptation_tuning) * pools[2])
    target = target + load(more.right_by_drive if eye else more.left_by_drive) * size * (1 / n_sizes)
    before, rate = load(saved.adapted), load(unit.adaptation_rate)
    change = rate * (1.0 - rate * ((end - first - 1) / 2)) * (target - before)
    unchanged = (
        saved_unchanged(state.filtered[packet, eye].pool, pools[0])
        & saved_unchanged(saved.lagging, pools[1])
        & saved_unchanged(saved.adapted, before + change * (end - first))
    )
    strength = load(more.half_adaptation)
    return (load(unit.rest) + strength * (before + 0.5 * change), strength * change), unchanged


@compiled
def _find_conductances(
    circuit: Circuit, state: State, band: Band, packet: int, stride: Stride, saturates: bool
) -> tuple[Pair, Pair, bool]:
    """Leave the pools' parts in `band.stages`, and return what `_adapt` does."""
    unit, more, saved = circuit.afferent[packet], circuit.refinements[packet], state.afferent[packet]
    left_weights, right_weights = _pool_weights(unit.left, more), _pool_weights(unit.right, more)
    decays, saturation = (load(more.pool_decay), load(unit.lag_decay)), load(unit.saturation)
    of_left = (load(state.filtered[packet, 0].pool), load(saved.left.lagging), splat(0.0), splat(0.0))
    of_right = (load(state.filtered[packet, 1].pool), load(saved.right.lagging), splat(0.0), splat(0.0))
    for step in range(stride[0], stride[1]):
        left = from_left = _seen(band, 0, step, POOL)
        right = from_right = _seen(band, 1, step, POOL)
        if saturates:
            from_left, from_right = left / (1.0 + saturation * left), right / (1.0 + saturation * right)
        conductance, of_left = _step_pools(left_weights, decays, left, from_right, of_left)
        store(band.stages[step].left_conductance, conductance)
        conductance, of_right = _step_pools(right_weights, decays, right, from_left, of_right)
        store(band.stages[step].right_conductance, conductance)
    left_line, left_unchanged = _adapt(circuit, state, band, packet, 0, stride, of_left)
    right_line, right_unchanged = _adapt(circuit, state, band, packet, 1, stride, of_right)
    return left_line, right_line, left_unchanged & right_unchanged


@compiled
def _sum_responses(
    more: Any, saved: Any, band: Band, stride: Stride, left_line: Pair, right_line: Pair
) -> bool:
    left = load(saved.left.real), load(saved.left.imaginary)
    right = load(saved.right.real), load(saved.right.imaginary)
    left_base, right_base, incoherent = left_line[0], right_line[0], load(more.incoherent)
    for step in range(stride[0], stride[1]):
        now = band.stages[step]
        drive = _seen(band, 0, step, REAL), _seen(band, 0, step, IMAGINARY)
        left = step_response(left, drive, left_base + load(now.left_conductance))
        drive = _seen(band, 1, step, REAL), _seen(band, 1, step, IMAGINARY)
        right = step_response(right, drive, right_base + load(now.right_conductance))
        left_base, right_base = left_base + left_line[1], right_base + right_line[1]
        store(now.real, left[0] + right[0])
        store(now.imaginary, left[1] + right[1])
        store(now.excess, incoherent * (left[0] * right[0] + left[1] * right[1]))
    return responses_unchanged(saved, left, right)


@compiled
def sum_refined_responses(circuit: Circuit, state: State, band: Band, packet: int) -> bool:
    """From `band.seen` to the binocular sum in `band.stages`. Returns whether the states are as they were."""
    more, saved, unchanged = circuit.refinements[packet], state.afferent[packet], True
    for first in range(0, BLOCK_STEPS, circuit.adaptation_stride):
        stride = first, first + circuit.adaptation_stride
        if circuit.saturates:
            left, right, same = _find_conductances(circuit, state, band, packet, stride, True)
        else:
            left, right, same = _find_conductances(circuit, state, band, packet, stride, False)
        unchanged &= same & _sum_responses(more, saved, band, stride, left, right)
    return unchanged
