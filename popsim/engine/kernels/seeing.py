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
    Inputs,
)
from popsim.engine.kernels.simd import (
    LANES,
    Vector,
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
def _favour_direction(unit: Any, slow: Any, sums: NDArray, n_steps: int) -> bool:
    """Turn the phase of the drive's slow part. Returns whether that part is as it was."""
    rate, cos, sin = load(unit.rate), load(unit.cos), load(unit.sin)
    slow_real, slow_imaginary = load(slow.real), load(slow.imaginary)
    for at in range(0, n_steps * _STRIDE, _STRIDE):
        real, imaginary = load_at(sums, at + REAL * LANES), load_at(sums, at + IMAGINARY * LANES)
        real_before, slow_real = slow_real, slow_real + rate * (real - slow_real)
        imaginary_before, slow_imaginary = (
            slow_imaginary,
            slow_imaginary + rate * (imaginary - slow_imaginary),
        )
        along, across = real_before + slow_real, imaginary_before + slow_imaginary
        store_at(sums, at + REAL * LANES, real + cos * along - sin * across)
        store_at(sums, at + IMAGINARY * LANES, imaginary + sin * along + cos * across)
        _take_root(sums, at)
    return saved_unchanged(slow.real, slow_real) & saved_unchanged(slow.imaginary, slow_imaginary)


@compiled
def see(
    inputs: Inputs, unit: Any, slow: Any, place: tuple[int, int, int], block: tuple[int, int], sums: NDArray
) -> bool:
    """Fill `sums` (step, target, lane) for a layer, eye and packet. Returns whether `slow` has settled."""
    (layer, eye, packet), (first_step, n_steps) = place, block
    first_signal = layer * inputs.signals.shape[1] * inputs.signals.shape[2] + first_step
    first_group = ((layer * inputs.steady.shape[1] + first_step // BLOCK_STEPS) * 2 + eye) * N_TARGETS
    for target in range(N_TARGETS if inputs.mixing == RESCALED else ENERGY):
        _add_rows(inputs, first_group + target, packet * LANES, first_signal, sums)
    if inputs.mixing == RESCALED:
        _rescale(sums, n_steps)
    return inputs.mixing != DIRECTED or _favour_direction(unit, slow, sums, n_steps)
