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
def _row(inputs: Inputs, entry: int, slot: int, first_signal: int) -> tuple[Vector, int]:
    """Its weights, and where its signal starts."""
    row = inputs.rows[entry]
    at = inputs.planes[row] * inputs.weights.shape[1] + slot
    prefetch(inputs.weights, at + _AHEAD)
    return load_at(inputs.weights, at), first_signal + row * inputs.signals.shape[2]


@compiled
def _add_rows(inputs: Inputs, group: int, slot: int, first_signal: int, sums: NDArray) -> None:
    """Two rows at a time, which is as many as most sums have."""
    first, end, signals = inputs.row_start[group], inputs.row_start[group + 1], inputs.signals
    target = group % N_TARGETS * LANES
    if first == end:
        for step in range(BLOCK_STEPS):
            store_at(sums, step * _STRIDE + target, splat(0.0))
    for entry in range(first, end, 2):
        weight, signal = _row(inputs, entry, slot, first_signal)
        other_weight, other_signal = splat(0.0), signal
        if entry + 1 < end:
            other_weight, other_signal = _row(inputs, entry + 1, slot, first_signal)
        for step in range(BLOCK_STEPS):
            at = step * _STRIDE + target
            both = weight * splat_at(signals, signal + step) + other_weight * splat_at(
                signals, other_signal + step
            )
            store_at(sums, at, both if entry == first else both + load_at(sums, at))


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
