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
    FILTER_STATE,
    FILTERS,
    IMAGINARY,
    N_TARGETS,
    POOL,
    REAL,
    REFINEMENTS,
    SINGLE_ROWS,
    Band,
    Circuit,
    Inputs,
    State,
)
from popsim.engine.kernels.refined import responses_unchanged, step_response, sum_refined_responses
from popsim.engine.kernels.seeing import see
from popsim.engine.kernels.simd import (
    LANES,
    LINE,
    Vector,
    compiled,
    load,
    load_at,
    maximum,
    minimum,
    prefetch,
    saved_unchanged,
    splat,
    splat_at,
    sqrt,
    store,
    store_at,
)

_AHEAD = 2  # packets
_AFFERENT_SIZE, _STATE_SIZE, _FILTERS_SIZE, _FILTER_STATE_SIZE, _REFINEMENTS_SIZE = (
    kind.itemsize // 4 for kind in (AFFERENT, AFFERENT_STATE, FILTERS, FILTER_STATE, REFINEMENTS)
)


class _Eye(NamedTuple):
    """What one eye of one packet sees. One grating is the usual case, and needs no sums in memory."""

    single: bool
    weights: NDArray
    slot: int
    planes: NDArray  # from the eye's first row, if it is single
    signals: NDArray  # the same, and from the block's first step
    row_length: int
    sums: NDArray  # (step, target, lane), otherwise


@compiled
def _eye(inputs: Inputs, band: Band, place: tuple[int, int, int], first_step: int, single: bool) -> _Eye:
    layer, eye, packet = place
    row = SINGLE_ROWS * eye if single else 0
    signals, length = inputs.signals[layer, row, first_step:], inputs.signals.shape[2]
    return _Eye(single, inputs.weights, packet * LANES, inputs.planes[row:], signals, length, band.seen[eye])


@compiled
def _weight(eye: _Eye, row: int) -> Vector:
    if not eye.single:
        return splat(0.0)
    at = eye.planes[row] * eye.weights.shape[1] + eye.slot
    prefetch(eye.weights, at + 2 * _AHEAD * LANES)
    return load_at(eye.weights, at)


@compiled
def _tuning(eye: _Eye) -> tuple[Vector, ...]:
    return _weight(eye, 0), _weight(eye, 1), _weight(eye, 2), _weight(eye, 3)


@compiled
def _sum(eye: _Eye, step: int, target: int) -> Vector:
    return load_at(eye.sums, (step * N_TARGETS + target) * LANES)


@compiled
def _drive(eye: _Eye, tuning: tuple[Vector, ...], step: int) -> tuple[Vector, Vector]:
    if not eye.single:
        return _sum(eye, step, REAL), _sum(eye, step, IMAGINARY)
    along, across = splat_at(eye.signals, step), splat_at(eye.signals, eye.row_length + step)
    return tuning[0] * along + tuning[1] * across, tuning[2] * along + tuning[3] * across


@compiled
def _pool(eye: _Eye, weight: Vector, step: int) -> Vector:
    if not eye.single:
        return _sum(eye, step, POOL)
    return weight * splat_at(eye.signals, 4 * eye.row_length + step)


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
    left_weight, right_weight = _weight(left, 4), _weight(right, 4)
    for step in range(len(stages)):
        left_pool, right_pool = _pool(left, left_weight, step), _pool(right, right_weight, step)
        left_conductance, of_left = _step_conductance(shared, unit.left, left_pool, right_pool, of_left)
        right_conductance, of_right = _step_conductance(shared, unit.right, right_pool, left_pool, of_right)
        store(stages[step].left_conductance, left_conductance)
        store(stages[step].right_conductance, right_conductance)
    unchanged = saved_unchanged(saved.left.lagging, of_left[0]) & saved_unchanged(
        saved.left.adapted, of_left[1]
    )
    return (
        unchanged
        & saved_unchanged(saved.right.lagging, of_right[0])
        & saved_unchanged(saved.right.adapted, of_right[1])
    )


@compiled
def _sum_responses(saved: Any, left: _Eye, right: _Eye, stages: NDArray) -> bool:
    of_left = load(saved.left.real), load(saved.left.imaginary)
    of_right = load(saved.right.real), load(saved.right.imaginary)
    left_tuning, right_tuning = _tuning(left), _tuning(right)
    for step in range(len(stages)):
        now = stages[step]
        of_left = step_response(of_left, _drive(left, left_tuning, step), load(now.left_conductance))
        of_right = step_response(of_right, _drive(right, right_tuning, step), load(now.right_conductance))
        store(now.real, of_left[0] + of_right[0])
        store(now.imaginary, of_left[1] + of_right[1])
    return responses_unchanged(saved, of_left, of_right)


@compiled
def _rectify_and_adapt(
    unit: Any, saved: Any, stages: NDArray, drive: NDArray, slot: int, flags: tuple[bool, bool]
) -> bool:
    """The `flags` are `Circuit.refined` and `Circuit.adapts_binocularly`."""
    refined, adapts = flags
    adapted, output = load(saved.adapted), load(saved.output)
    rate, strength = load(unit.binocular_rate), load(unit.binocular_adaptation)
    complexity, half_weight = load(unit.complexity), load(unit.half_weight)
    for step in range(len(stages)):
        real, imaginary = load(stages[step].real), load(stages[step].imaginary)
        if refined:
            amplitude = sqrt(maximum(load(stages[step].excess) + real * real + imaginary * imaginary, 0.0))
            real = minimum(real, amplitude)
        else:
            amplitude = sqrt(real * real + imaginary * imaginary)
        before, output = output, maximum(real, complexity * amplitude)
        if adapts:
            adapted = adapted + rate * (amplitude - adapted)
            output = output / (1.0 + strength * adapted)
        store_at(drive, step * drive.shape[1] + slot, half_weight * (before + output))
    return saved_unchanged(saved.adapted, adapted) & saved_unchanged(saved.output, output)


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
    flags: tuple[bool, bool],
) -> bool:
    """The `flags` are `Inputs.single` and `Circuit.refined`. Returns whether all have settled."""
    (first_step, n_steps), (single, refined) = block, flags
    stages = band.stages[:n_steps]
    all_settled = steady = inputs.steady[layer, first_step // BLOCK_STEPS]
    for packet in range(circuit.cell_start[row, layer, 0], circuit.cell_start[row, layer, -1]):
        if steady and state.settled[packet]:
            continue  # the same state and input would give the drive that is there already
        _prefetch_packet(circuit.afferent, _AFFERENT_SIZE, packet + _AHEAD)
        _prefetch_packet(state.afferent, _STATE_SIZE, packet + _AHEAD)
        unchanged = True
        if not single:
            if refined:
                _prefetch_packet(circuit.filters, _FILTERS_SIZE, packet + _AHEAD)
                _prefetch_packet(circuit.refinements, _REFINEMENTS_SIZE, packet + _AHEAD)
                _prefetch_packet(state.filtered, 2 * _FILTER_STATE_SIZE, packet + _AHEAD)
            for eye in range(2):
                filtered, place = state.filtered[packet, eye], (layer, eye, packet)
                unchanged &= see(circuit, inputs, filtered, place, block, band.seen[eye])

        unit, saved, slot = circuit.afferent[packet], state.afferent[packet], packet * LANES
        if refined:
            _prefetch_drive(state.drive, packet + 2 * _AHEAD)
            unchanged &= sum_refined_responses(circuit, state, band, packet)
        else:
            left = _eye(inputs, band, (layer, 0, packet), first_step, single)
            right = _eye(inputs, band, (layer, 1, packet), first_step, single)
            unchanged &= _find_conductances(unit, saved, left, right, stages)
            _prefetch_drive(state.drive, packet + 2 * _AHEAD)
            unchanged &= _sum_responses(saved, left, right, stages)
        if refined and not circuit.adapts_binocularly:
            unchanged &= _rectify_and_adapt(unit, saved, stages, state.drive, slot, (True, False))
        else:
            unchanged &= _rectify_and_adapt(unit, saved, stages, state.drive, slot, (refined, True))
        state.settled[packet] = steady & unchanged
        all_settled &= unchanged
    return all_settled


@compiled
def advance_afferents(
    circuit: Circuit, inputs: Inputs, state: State, band: Band, row: int, layer: int, block: tuple[int, int]
) -> None:
    """Fill one strip's `state.drive`. `block` is the first step, counted within `inputs`, and how many."""
    # A constant flag gives each case loops of its own, without its branches.
    if inputs.single and not circuit.refined:
        settled = _advance_packets(circuit, inputs, state, band, row, layer, block, (True, False))
    else:
        settled = _advance_packets(circuit, inputs, state, band, row, layer, block, (False, circuit.refined))
    state.settled_strips[row, layer] = settled
