"""Monocular gain control and the binocular sum.

Each eye's signal is complex: the real part drives a simple cell, the magnitude a complex one. A packet goes
through a block of steps in three loops, since one long loop would wait on its own chain of results. The
eyes share the loops, so that one is worked on while the other's last step is still under way.
"""

from typing import Any, NamedTuple

from numpy.typing import NDArray

from popsim.engine.kernels.packets import (
    AFFERENT,
    AFFERENT_STATE,
    BLOCK_STEPS,
    WEIGHTS,
    Band,
    Circuit,
    Inputs,
    State,
)
from popsim.engine.kernels.simd import (
    LANES,
    LINE,
    Vector,
    all_equal,
    compiled,
    flushed,
    load,
    maximum,
    prefetch,
    splat,
    splat_at,
    sqrt,
    store,
    store_at,
)

_AHEAD = 2  # packets
_AFFERENT_SIZE, _STATE_SIZE, _WEIGHTS_SIZE = (
    kind.itemsize // 4 for kind in (AFFERENT, AFFERENT_STATE, WEIGHTS)
)


class _Eye(NamedTuple):
    """What one eye of one packet sees. One component is the usual case, so the first is not added up."""

    weight: Any  # of the first component
    signal: NDArray  # (step, 3), of the first component
    others: NDArray  # (step,): the sum of the other components
    has_others: bool


@compiled
def _save(lanes: NDArray, value: Vector) -> bool:
    """Store a state, and say whether it is as it was."""
    before, after = load(lanes), flushed(value)
    store(lanes, after)
    return all_equal(before, after)


@compiled
def _tuning(weight: Any) -> tuple[Vector, ...]:
    return load(weight.cos), load(weight.sin), load(weight.mirrored_cos), load(weight.mirrored_sin)


@compiled
def _drive(tuning: tuple[Vector, ...], signal: NDArray, step: int) -> tuple[Vector, Vector]:
    cos, sin, mirrored_cos, mirrored_sin = tuning
    along, across = splat_at(signal, 3 * step), splat_at(signal, 3 * step + 1)
    return cos * along - sin * across, mirrored_cos * across + mirrored_sin * along


@compiled
def _add_others(
    weights: NDArray, patterns: NDArray, signals: NDArray, first_step: int, packet: int, others: NDArray
) -> None:
    for now in others:
        store(now.real, splat(0.0))
        store(now.imaginary, splat(0.0))
        store(now.pool, splat(0.0))
    for component in range(1, len(patterns)):
        weight, signal = weights[patterns[component], packet], signals[component, first_step:]
        tuning, pool_weight = _tuning(weight), load(weight.pool)
        for step in range(len(others)):
            now, (real, imaginary) = others[step], _drive(tuning, signal, step)
            store(now.real, load(now.real) + real)
            store(now.imaginary, load(now.imaginary) + imaginary)
            store(now.pool, load(now.pool) + pool_weight * splat_at(signal, 3 * step + 2))


@compiled
def _pool(eye: _Eye, step: int) -> Vector:
    pool = load(eye.weight.pool) * splat_at(eye.signal, 3 * step + 2)
    return pool + load(eye.others[step].pool) if eye.has_others else pool


@compiled
def _step_conductance(
    shared: tuple[Vector, ...], wiring: Any, own: Vector, other: Vector, state: tuple[Vector, Vector]
) -> tuple[Vector, tuple[Vector, Vector]]:
    """Half of one eye's conductance, mid-step, and its slow states after the step."""
    (saturation, lag_decay, rest, pool_share, adapted_share, rate), (lagging, adapted) = shared, state
    other = other / (1.0 + saturation * other)
    pool = load(wiring.own_pool) * own + load(wiring.other_lagging) * lagging + load(wiring.other_now) * other
    conductance = rest + adapted_share * adapted + pool_share * pool
    return conductance, (lag_decay * lagging + other, adapted + rate * (pool - adapted))


@compiled
def _find_conductances(unit: Any, saved: Any, left: _Eye, right: _Eye, stages: NDArray) -> bool:
    """Like the two loops that follow, it returns whether its states are as they were."""
    # Loaded once, so that they stay in registers
    shared = (
        load(unit.saturation),
        load(unit.lag_decay),
        load(unit.rest),
        load(unit.pool_share),
        load(unit.adapted_share),
        load(unit.adaptation_rate),
    )
    of_left = load(saved.left.lagging), load(saved.left.adapted)
    of_right = load(saved.right.lagging), load(saved.right.adapted)
    for step in range(len(stages)):
        left_pool, right_pool = _pool(left, step), _pool(right, step)
        left_conductance, of_left = _step_conductance(shared, unit.left, left_pool, right_pool, of_left)
        right_conductance, of_right = _step_conductance(shared, unit.right, right_pool, left_pool, of_right)
        store(stages[step].left_conductance, left_conductance)
        store(stages[step].right_conductance, right_conductance)
    unchanged = _save(saved.left.lagging, of_left[0]) & _save(saved.left.adapted, of_left[1])
    return unchanged & _save(saved.right.lagging, of_right[0]) & _save(saved.right.adapted, of_right[1])


@compiled
def _step_response(
    eye: _Eye, tuning: tuple[Vector, ...], step: int, half_conductance: Vector, state: tuple[Vector, Vector]
) -> tuple[Vector, Vector]:
    real, imaginary = _drive(tuning, eye.signal, step)
    if eye.has_others:
        real, imaginary = real + load(eye.others[step].real), imaginary + load(eye.others[step].imaginary)
    # 1 / (1 + g + g^2 / 2) stands for exp(-g): second order, and it never rings, however large g is.
    boost = 1.0 + half_conductance
    decay = 0.5 / (0.5 + half_conductance * boost)
    return (state[0] + real * boost) * decay, (state[1] + imaginary * boost) * decay


@compiled
def _sum_responses(saved: Any, left: _Eye, right: _Eye, stages: NDArray) -> bool:
    of_left = load(saved.left.real), load(saved.left.imaginary)
    of_right = load(saved.right.real), load(saved.right.imaginary)
    left_tuning, right_tuning = _tuning(left.weight), _tuning(right.weight)
    for step in range(len(stages)):
        now = stages[step]
        of_left = _step_response(left, left_tuning, step, load(now.left_conductance), of_left)
        of_right = _step_response(right, right_tuning, step, load(now.right_conductance), of_right)
        store(now.real, of_left[0] + of_right[0])
        store(now.imaginary, of_left[1] + of_right[1])
    unchanged = _save(saved.left.real, of_left[0]) & _save(saved.left.imaginary, of_left[1])
    return unchanged & _save(saved.right.real, of_right[0]) & _save(saved.right.imaginary, of_right[1])


@compiled
def _rectify_and_adapt(unit: Any, saved: Any, stages: NDArray, drive: NDArray, slot: int) -> bool:
    adapted, output = load(saved.adapted), load(saved.output)
    rate, strength = load(unit.binocular_rate), load(unit.binocular_adaptation)
    complexity, half_weight = load(unit.complexity), load(unit.half_weight)
    for step in range(len(stages)):
        real, imaginary = load(stages[step].real), load(stages[step].imaginary)
        amplitude = sqrt(real * real + imaginary * imaginary)
        adapted = adapted + rate * (amplitude - adapted)
        before, output = output, maximum(real, complexity * amplitude) / (1.0 + strength * adapted)
        store_at(drive, step * drive.shape[1] + slot, half_weight * (before + output))
    return _save(saved.adapted, adapted) & _save(saved.output, output)


@compiled
def _prefetch_packet(packets: NDArray, size: int, packet: int) -> None:
    for at in range(0, size, LINE):
        prefetch(packets, packet * size + at)


@compiled
def _prefetch_drive(drive: NDArray, packet: int) -> None:
    """Two packets share a cache line in each step, so each asks for half of the steps."""
    half = BLOCK_STEPS // 2
    for step in range(half):
        prefetch(drive, (packet % 2 * half + step) * drive.shape[1] + packet * LANES)


@compiled
def _advance_packets(
    circuit: Circuit,
    inputs: Inputs,
    state: State,
    band: Band,
    row: int,
    layer: int,
    block: tuple[int, int],
    has_others: bool,
) -> bool:
    """Returns whether all have settled."""
    first_step, n_steps = block
    weights, stages = inputs.weights, band.stages[:n_steps]
    left_weights, right_weights = weights[inputs.left[0]], weights[inputs.right[0]]
    left_others, right_others = band.others[0, :n_steps], band.others[1, :n_steps]
    left_signals, right_signals = inputs.left_signal[layer], inputs.right_signal[layer]
    left_signal, right_signal = left_signals[0, first_step:], right_signals[0, first_step:]
    all_settled = steady = inputs.steady[layer, first_step // BLOCK_STEPS]
    for packet in range(circuit.cell_start[row, layer, 0], circuit.cell_start[row, layer, -1]):
        if steady and state.settled[packet]:
            continue  # the same state and input would give the drive that is there already
        _prefetch_packet(circuit.afferent, _AFFERENT_SIZE, packet + _AHEAD)
        _prefetch_packet(state.afferent, _STATE_SIZE, packet + _AHEAD)
        _prefetch_packet(left_weights, _WEIGHTS_SIZE, packet + _AHEAD)
        _prefetch_packet(right_weights, _WEIGHTS_SIZE, packet + _AHEAD)
        if has_others:
            _add_others(weights, inputs.left, left_signals, first_step, packet, left_others)
            _add_others(weights, inputs.right, right_signals, first_step, packet, right_others)

        unit, saved = circuit.afferent[packet], state.afferent[packet]
        left = _Eye(left_weights[packet], left_signal, left_others, has_others)
        right = _Eye(right_weights[packet], right_signal, right_others, has_others)
        unchanged = _find_conductances(unit, saved, left, right, stages)
        _prefetch_drive(state.drive, packet + 2 * _AHEAD)
        unchanged &= _sum_responses(saved, left, right, stages)
        unchanged &= _rectify_and_adapt(unit, saved, stages, state.drive, packet * LANES)
        state.settled[packet] = steady & unchanged
        all_settled &= unchanged
    return all_settled


@compiled
def advance_afferents(
    circuit: Circuit, inputs: Inputs, state: State, band: Band, row: int, layer: int, block: tuple[int, int]
) -> None:
    """Fill one strip's `state.drive`. `block` is the first step, counted within `inputs`, and how many."""
    # A constant flag gives each case loops of its own, without its branches.
    if len(inputs.left) + len(inputs.right) > 2:
        settled = _advance_packets(circuit, inputs, state, band, row, layer, block, True)
    else:
        settled = _advance_packets(circuit, inputs, state, band, row, layer, block, False)
    state.settled_strips[row, layer] = settled
