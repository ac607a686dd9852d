"""Add up what one eye of a packet sees during a block of steps, and turn the sums into a drive and a pool."""

from typing import Any, NamedTuple

from numpy.typing import NDArray

from popsim.engine.kernels.inlining import compiled
from popsim.engine.kernels.packets import (
    BLOCK_STEPS,
    COEFFICIENTS_AHEAD,
    DIRECTED,
    ENERGY,
    FILTER_STATE,
    IMAGINARY,
    N_TARGETS,
    POOL,
    REAL,
    RESCALED,
    Inputs,
    Job,
    afferent_coefficient,
)
from popsim.engine.kernels.responses import prefetch_state
from popsim.engine.kernels.simd import (
    LANES,
    Vector,
    all_equal,
    load,
    load_at,
    maximum,
    prefetch,
    saved_unchanged,
    splat,
    splat_at,
    sqrt,
    store_at,
)

_STRIDE = N_TARGETS * LANES  # from one step's sums to the next's
_FILTERED_SIZE = 2 * FILTER_STATE.itemsize // 4

Row = tuple[int, int]  # where its plane of weights starts, and where its signal does in this block


class Eye(NamedTuple):
    """What one eye of a layer sees in a block. A grating or two frames are `few`: they need no other rows."""

    group: int  # the first of its groups of rows
    first_signal: int
    drive: tuple[Row, Row, Row, Row]  # two for the real part, and two for the imaginary
    pool: Row
    few: bool
    steady_pool: bool  # whether it has one row, whose signal is constant


@compiled
def _row(inputs: Inputs, group: int, number: int, first_signal: int) -> Row:
    """Past the group's end comes the silent row."""
    entry = inputs.row_start[group] + number
    row = inputs.rows[entry] if entry < inputs.row_start[group + 1] else len(inputs.planes) - 1
    return inputs.planes[row] * inputs.weights.shape[1], first_signal + row * inputs.signals.shape[2]


@compiled
def _count_rows(inputs: Inputs, group: int) -> int:
    return inputs.row_start[group + 1] - inputs.row_start[group]


@compiled
def eye_of(inputs: Inputs, layer: int, eye: int, first_step: int) -> Eye:
    first = layer * inputs.signals.shape[1] * inputs.signals.shape[2] + first_step
    group = ((layer * inputs.steady.shape[1] + first_step // BLOCK_STEPS) * 2 + eye) * N_TARGETS
    drive = (
        _row(inputs, group + REAL, 0, first),
        _row(inputs, group + REAL, 1, first),
        _row(inputs, group + IMAGINARY, 0, first),
        _row(inputs, group + IMAGINARY, 1, first),
    )
    pool, rescaled = _row(inputs, group + POOL, 0, first), inputs.mixing == RESCALED
    few = max(_count_rows(inputs, group + REAL), _count_rows(inputs, group + IMAGINARY)) <= 2 and not rescaled
    steady_pool = _count_rows(inputs, group + POOL) <= 1 and not rescaled
    for step in range(0, BLOCK_STEPS, LANES):
        steady_pool &= all_equal(load_at(inputs.signals, pool[1] + step), splat_at(inputs.signals, pool[1]))
    return Eye(group, first, drive, pool, few, steady_pool)


@compiled
def _weights(inputs: Inputs, row: Row, slot: int) -> Vector:
    prefetch(inputs.weights, row[0] + slot + COEFFICIENTS_AHEAD)
    return load_at(inputs.weights, row[0] + slot)


@compiled
def drive_weights(inputs: Inputs, rows: tuple[Row, ...], slot: int) -> tuple[Vector, ...]:
    return (
        _weights(inputs, rows[0], slot),
        _weights(inputs, rows[1], slot),
        _weights(inputs, rows[2], slot),
        _weights(inputs, rows[3], slot),
    )


@compiled
def drive_of_few(
    inputs: Inputs, rows: tuple[Row, ...], weights: tuple[Vector, ...], step: int
) -> tuple[Vector, Vector]:
    signals = inputs.signals
    return (
        weights[0] * splat_at(signals, rows[0][1] + step) + weights[1] * splat_at(signals, rows[1][1] + step),
        weights[2] * splat_at(signals, rows[2][1] + step) + weights[3] * splat_at(signals, rows[3][1] + step),
    )


@compiled
def steady_pool(inputs: Inputs, row: Row, slot: int) -> Vector:
    pool = _weights(inputs, row, slot) * splat_at(inputs.signals, row[1])
    return sqrt(maximum(pool, 0.0)) if inputs.mixing == DIRECTED else pool


@compiled
def seen(job: Job, eye: int, step: int, target: int) -> Vector:
    return load_at(job.band.seen, (eye * BLOCK_STEPS + step) * _STRIDE + target * LANES)


@compiled
def _add_rows(inputs: Inputs, group: int, slot: int, first_signal: int, sums: NDArray) -> None:
    """Four at a time, which is a plaid's number."""
    target = group % N_TARGETS * LANES
    for first in range(0, max(_count_rows(inputs, group), 1), 4):
        rows = (
            _row(inputs, group, first, first_signal),
            _row(inputs, group, first + 1, first_signal),
            _row(inputs, group, first + 2, first_signal),
            _row(inputs, group, first + 3, first_signal),
        )
        weights = drive_weights(inputs, rows, slot)
        for step in range(BLOCK_STEPS):
            at, halves = step * _STRIDE + target, drive_of_few(inputs, rows, weights, step)
            total = halves[0] + halves[1]
            store_at(sums, at, load_at(sums, at) + total if first else total)


@compiled
def _rescale(sums: NDArray) -> None:
    for at in range(0, BLOCK_STEPS * _STRIDE, _STRIDE):
        real, imaginary = load_at(sums, at + REAL * LANES), load_at(sums, at + IMAGINARY * LANES)
        energy = maximum(load_at(sums, at + ENERGY * LANES), 0.0)
        # The small share of the energy keeps a mean that is only rounding error from being blown up.
        gain = sqrt(energy / (real * real + imaginary * imaginary + 1e-10 * energy + 1e-30))
        store_at(sums, at + REAL * LANES, gain * real)
        store_at(sums, at + IMAGINARY * LANES, gain * imaginary)


@compiled
def find_pool(job: Job, eye: Eye, number: int, slot: int) -> None:
    """Fill the POOL of `band.seen` for the eye of this `number`."""
    inputs, sums = job.inputs, job.band.seen[number]
    if eye.steady_pool:
        pool = steady_pool(inputs, eye.pool, slot)
        for step in range(BLOCK_STEPS):
            store_at(sums, step * _STRIDE + POOL * LANES, pool)
        return
    _add_rows(inputs, eye.group + POOL, slot, eye.first_signal, sums)
    if inputs.mixing in (DIRECTED, RESCALED):
        for at in range(POOL * LANES, BLOCK_STEPS * _STRIDE, _STRIDE):
            store_at(sums, at, sqrt(maximum(load_at(sums, at), 0.0)))


@compiled
def find_drive(job: Job, eye: Eye, number: int, slot: int) -> None:
    """The same for REAL and IMAGINARY, before they are filtered."""
    inputs, sums = job.inputs, job.band.seen[number]
    for target in range(N_TARGETS if inputs.mixing == RESCALED else POOL):
        if target != POOL:
            _add_rows(inputs, eye.group + target, slot, eye.first_signal, sums)
    if inputs.mixing == RESCALED:
        _rescale(sums)


@compiled
def filter_drive(
    job: Job, eye: Eye, number: int, layer: int, packet: int, few: bool, size_stride: int
) -> bool:
    """Filter the drive in time, and leave its former size in ENERGY, once in each `size_stride`.

    It is taken from the eye's `few` rows, or else from `band.seen`. With a stride of 0 it is only turned, as
    the released equations have it. Returns whether the filters have settled.
    """
    unit, inputs, sums, slot = job.circuit.filters, job.inputs, job.band.seen[number], packet * LANES
    saved: Any = job.state.filtered[packet, number]
    # Fields without a frequency have their preferred direction in their weights.
    turning = splat(inputs.mixing == DIRECTED)
    cos = turning * afferent_coefficient(unit.cos, layer, slot)
    sin = turning * afferent_coefficient(unit.sin, layer, slot)
    rising_decay = afferent_coefficient(unit.rising_decay, layer, slot)
    rising_share = afferent_coefficient(unit.rising_share, layer, slot)
    fading_decay = afferent_coefficient(unit.fading_decay, layer, slot)
    fading_share = afferent_coefficient(unit.fading_share, layer, slot)
    slow_decay = afferent_coefficient(unit.direction_decay, layer, slot)
    rising = load(saved.rising_real), load(saved.rising_imaginary)
    fading = load(saved.fading_real), load(saved.fading_imaginary)
    slow = load(saved.slow_real), load(saved.slow_imaginary)
    weights = drive_weights(inputs, eye.drive, slot)
    for step in range(BLOCK_STEPS):
        at = step * _STRIDE
        if few:
            drive = drive_of_few(inputs, eye.drive, weights, step)
        else:
            drive = load_at(sums, at + REAL * LANES), load_at(sums, at + IMAGINARY * LANES)
        if size_stride:
            if not step & (size_stride - 1):
                store_at(sums, at + ENERGY * LANES, sqrt(drive[0] * drive[0] + drive[1] * drive[1]))
            drive, rising = _plus(drive, rising_share, rising), _plus(drive, rising_decay, rising)
            drive, fading = _plus(drive, fading_share, fading), _plus(drive, fading_decay, fading)
        store_at(sums, at + REAL * LANES, drive[0] + cos * slow[0] - sin * slow[1])
        store_at(sums, at + IMAGINARY * LANES, drive[1] + sin * slow[0] + cos * slow[1])
        slow = _plus(drive, slow_decay, slow)
        prefetch_state(job.state.filtered, _FILTERED_SIZE, (number * BLOCK_STEPS + step) // 2, packet)
    return (
        saved_unchanged(saved.rising_real, rising[0])
        & saved_unchanged(saved.rising_imaginary, rising[1])
        & saved_unchanged(saved.fading_real, fading[0])
        & saved_unchanged(saved.fading_imaginary, fading[1])
        & saved_unchanged(saved.slow_real, slow[0])
        & saved_unchanged(saved.slow_imaginary, slow[1])
    )


@compiled
def _plus(pair: tuple[Vector, Vector], factor: Vector, other: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
    return pair[0] + factor * other[0], pair[1] + factor * other[1]
