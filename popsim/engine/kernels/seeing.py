"""Add up what one eye of a packet sees during a block of steps, and turn the sums into a drive and a pool."""

from typing import Any

from numpy.typing import NDArray

from popsim.engine.kernels.packets import (
    BLOCK_STEPS,
    DIRECTED,
    ENERGY,
    IMAGINARY,
    N_TARGETS,
    POOL,
    REAL,
    RESCALED,
    Circuit,
    Inputs,
)
from popsim.engine.kernels.simd import (
    LANES,
    Vector,
    all_equal,
    compiled,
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

_AHEAD = 4 * LANES
_STRIDE = N_TARGETS * LANES  # from one step's sums to the next's


@compiled
def _row(inputs: Inputs, entry: int, end: int, slot: int, first_signal: int) -> tuple[Vector, int]:
    """Its weights, and where its signal starts. Past the `end` come weights of 0."""
    if entry >= end:
        return splat(0.0), first_signal
    row = inputs.rows[entry]
    at = inputs.planes[row] * inputs.weights.shape[1] + slot
    prefetch(inputs.weights, at + _AHEAD)
    return load_at(inputs.weights, at), first_signal + row * inputs.signals.shape[2]


@compiled
def _term(row: tuple[Vector, int], signals: NDArray, step: int) -> Vector:
    return row[0] * splat_at(signals, row[1] + step)


@compiled
def _add_rows(inputs: Inputs, group: int, slot: int, first_signal: int, sums: NDArray) -> None:
    """One grating or two frames make up to two rows, and a plaid four. Those take one pass."""
    first, end, signals = inputs.row_start[group], inputs.row_start[group + 1], inputs.signals
    target = group % N_TARGETS * LANES
    a, b = _row(inputs, first, end, slot, first_signal), _row(inputs, first + 1, end, slot, first_signal)
    if end - first <= 2:
        for step in range(BLOCK_STEPS):
            store_at(sums, step * _STRIDE + target, _term(a, signals, step) + _term(b, signals, step))
        return
    c, d = _row(inputs, first + 2, end, slot, first_signal), _row(inputs, first + 3, end, slot, first_signal)
    for step in range(BLOCK_STEPS):
        both = _term(a, signals, step) + _term(b, signals, step)
        store_at(sums, step * _STRIDE + target, both + _term(c, signals, step) + _term(d, signals, step))
    for entry in range(first + 4, end, 2):
        a, b = _row(inputs, entry, end, slot, first_signal), _row(inputs, entry + 1, end, slot, first_signal)
        for step in range(BLOCK_STEPS):
            at = step * _STRIDE + target
            store_at(sums, at, load_at(sums, at) + _term(a, signals, step) + _term(b, signals, step))


@compiled
def _rescale(sums: NDArray, n_steps: int) -> None:
    for at in range(0, n_steps * _STRIDE, _STRIDE):
        real, imaginary = load_at(sums, at + REAL * LANES), load_at(sums, at + IMAGINARY * LANES)
        energy = maximum(load_at(sums, at + ENERGY * LANES), 0.0)
        # The small share of the energy keeps a mean that is only rounding error from being blown up.
        gain = sqrt(energy / (real * real + imaginary * imaginary + 1e-10 * energy + 1e-30))
        store_at(sums, at + REAL * LANES, gain * real)
        store_at(sums, at + IMAGINARY * LANES, gain * imaginary)
        _take_root(sums, at)


@compiled
def _take_root(sums: NDArray, at: int) -> None:
    store_at(sums, at + POOL * LANES, sqrt(maximum(load_at(sums, at + POOL * LANES), 0.0)))


@compiled
def _filter_step(
    weights: tuple[Vector, ...], sums: tuple[Vector, ...], real: Vector, imaginary: Vector
) -> tuple[Vector, Vector, tuple[Vector, ...]]:
    """Take away the drive's fading part, then turn the phase of its slow part."""
    fading_decay, fading_share, direction_decay, cos, sin = weights
    along, across = real - fading_share * sums[0], imaginary - fading_share * sums[1]
    stepped = (
        fading_decay * sums[0] + real,
        fading_decay * sums[1] + imaginary,
        direction_decay * sums[2] + along,
        direction_decay * sums[3] + across,
    )
    return along + cos * sums[2] - sin * sums[3], across + sin * sums[2] + cos * sums[3], stepped


@compiled
def _filter(
    inputs: Inputs,
    unit: Any,
    saved: Any,
    rows: tuple[int, int, int],
    sums: NDArray,
    steps: tuple[int, int],
    flags: tuple[bool, bool],
) -> bool:
    """Filter the drive in time, and leave its former size in ENERGY. Returns whether `saved` is as it was.

    `steps` are their number and `Circuit.size_stride`.
    The `flags` are `Circuit.refined`, and whether each part is still to be summed, from two rows.
    """
    (group, slot, first_signal), (n_steps, size_stride), (refined, few) = rows, steps, flags
    signals, start = inputs.signals, inputs.row_start
    # Fields without a frequency have their preferred direction in their weights.
    turning = splat(inputs.mixing == DIRECTED)
    weights = (
        load(unit.fading_decay),
        load(unit.fading_share),
        load(unit.direction_decay),
        turning * load(unit.cos),
        turning * load(unit.sin),
    )
    state = (
        load(saved.fading_real),
        load(saved.fading_imaginary),
        load(saved.slow_real),
        load(saved.slow_imaginary),
    )
    rising_decay, rising_share = load(unit.rising_decay), load(unit.rising_share)
    risen_real, risen_imaginary = load(saved.rising_real), load(saved.rising_imaginary)
    if few:
        first, middle, end = start[group + REAL], start[group + IMAGINARY], start[group + POOL]
        a, b = (
            _row(inputs, first, middle, slot, first_signal),
            _row(inputs, first + 1, middle, slot, first_signal),
        )
        c, d = (
            _row(inputs, middle, end, slot, first_signal),
            _row(inputs, middle + 1, end, slot, first_signal),
        )
    for step in range(n_steps):
        at = step * _STRIDE
        if few:
            real = _term(a, signals, step) + _term(b, signals, step)
            imaginary = _term(c, signals, step) + _term(d, signals, step)
        else:
            real, imaginary = load_at(sums, at + REAL * LANES), load_at(sums, at + IMAGINARY * LANES)
        if refined:
            if not step & (size_stride - 1):
                store_at(sums, at + ENERGY * LANES, sqrt(real * real + imaginary * imaginary))
            real, risen_real = real + rising_share * risen_real, real + rising_decay * risen_real
            imaginary, risen_imaginary = (
                imaginary + rising_share * risen_imaginary,
                imaginary + rising_decay * risen_imaginary,
            )
        real, imaginary, state = _filter_step(weights, state, real, imaginary)
        store_at(sums, at + REAL * LANES, real)
        store_at(sums, at + IMAGINARY * LANES, imaginary)
    fading = saved_unchanged(saved.fading_real, state[0]) & saved_unchanged(saved.fading_imaginary, state[1])
    rising = saved_unchanged(saved.rising_real, risen_real) & saved_unchanged(
        saved.rising_imaginary, risen_imaginary
    )
    return (
        rising
        & fading
        & saved_unchanged(saved.slow_real, state[2])
        & saved_unchanged(saved.slow_imaginary, state[3])
    )


@compiled
def _find_pool(inputs: Inputs, group: int, slot: int, first_signal: int, sums: NDArray, n_steps: int) -> None:
    """One grating's contrast is often steady, and then one root serves the whole block."""
    first, end = inputs.row_start[group], inputs.row_start[group + 1]
    if end - first <= 1:
        row = _row(inputs, first, end, slot, first_signal)
        if first == end or _is_constant(inputs.signals, row[1]):
            root = sqrt(maximum(_term(row, inputs.signals, 0), 0.0))
            for step in range(BLOCK_STEPS):
                store_at(sums, step * _STRIDE + POOL * LANES, root)
            return
    _add_rows(inputs, group, slot, first_signal, sums)
    for step in range(n_steps):
        _take_root(sums, step * _STRIDE)


@compiled
def _is_constant(signals: NDArray, at: int) -> bool:
    first, constant = splat_at(signals, at), True
    for step in range(0, BLOCK_STEPS, LANES):
        constant &= all_equal(load_at(signals, at + step), first)
    return constant


@compiled
def see(
    circuit: Circuit,
    inputs: Inputs,
    saved: Any,
    place: tuple[int, int, int],
    block: tuple[int, int],
    sums: NDArray,
) -> bool:
    """Fill `sums` (step, target, lane) for a layer, eye and packet. Returns whether `saved` has settled."""
    (layer, eye, packet), (first_step, n_steps) = place, block
    first_signal = layer * inputs.signals.shape[1] * inputs.signals.shape[2] + first_step
    group = ((layer * inputs.steady.shape[1] + first_step // BLOCK_STEPS) * 2 + eye) * N_TARGETS
    slot, start, unit = packet * LANES, inputs.row_start, circuit.filters[packet]
    rows, n_summed = (group, slot, first_signal), N_TARGETS if inputs.mixing == RESCALED else ENERGY
    steps = n_steps, circuit.size_stride
    if inputs.mixing == DIRECTED:
        _find_pool(inputs, group + POOL, slot, first_signal, sums, n_steps)
        n_rows = max(
            start[group + IMAGINARY] - start[group + REAL], start[group + POOL] - start[group + IMAGINARY]
        )
        if circuit.refined and n_rows <= 2:
            return _filter(inputs, unit, saved, rows, sums, steps, (True, True))
        n_summed = POOL
    for target in range(n_summed):
        _add_rows(inputs, group + target, slot, first_signal, sums)
    if inputs.mixing == RESCALED:
        _rescale(sums, n_steps)
    if inputs.mixing == DIRECTED or circuit.refined:
        return _filter(inputs, unit, saved, rows, sums, steps, (circuit.refined, False))
    return True
