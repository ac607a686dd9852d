"""What the units share with the grid's nodes: reading a field between them, and the modulator's step."""

from numpy.typing import NDArray

from popsim.engine.kernels.inlining import compiled
from popsim.engine.kernels.packets import CHANNELS
from popsim.engine.kernels.simd import Vector, maximum, splat_at


@compiled
def patch_of(fields: NDArray, at: int, row_length: int) -> tuple[Vector, ...]:
    """The coefficients of 1, x, y and x y that interpolate one channel across a cell."""
    corner, above = splat_at(fields, at), splat_at(fields, at + row_length)
    slope = splat_at(fields, at + CHANNELS) - corner
    return corner, slope, above - corner, splat_at(fields, at + row_length + CHANNELS) - above - slope


@compiled
def at_units(patch: tuple[Vector, ...], x: Vector, y: Vector) -> Vector:
    return patch[0] + x * patch[1] + y * (patch[2] + x * patch[3])


@compiled
def stepped_modulator(a: Vector, root: Vector, steps: Vector, feedback: Vector) -> Vector:
    leak = 1.0 - feedback * root
    # The floor keeps a runaway growing, where the trapezoid would change its sign.
    return a + (root - a * leak) / maximum(steps + 0.5 * leak, 0.05)
