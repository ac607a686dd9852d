"""What the units share with the grid's nodes: reading a field between them, and the modulator's step."""

from numpy.typing import NDArray

from popsim.engine.kernels.packets import CHANNELS
from popsim.engine.kernels.simd import Vector, compiled, load_at, maximum, splat_at, store_at


@compiled
def patch_of(fields: NDArray, at: int, row_length: int) -> tuple[Vector, ...]:
    """The coefficients of 1, x, y and x y that interpolate one channel across a cell."""
    corner, above = splat_at(fields, at), splat_at(fields, at + row_length)
    slope = splat_at(fields, at + CHANNELS) - corner
    return corner, slope, above - corner, splat_at(fields, at + row_length + CHANNELS) - above - slope


@compiled
def at_units(patch: tuple[Vector, ...], x: Vector, y: Vector) -> Vector:
    return patch[0] + x * patch[1] + y * patch[2] + x * y * patch[3]


@compiled
def step_modulator(modulator: NDArray, slot: int, root: Vector, steps: Vector, feedback: Vector) -> Vector:
    a, leak = load_at(modulator, slot), 1.0 - feedback * root
    # The floor keeps a runaway growing, where the trapezoid would change its sign.
    a = a + (root - a * leak) / maximum(steps + 0.5 * leak, 0.05)
    store_at(modulator, slot, a)
    return a
