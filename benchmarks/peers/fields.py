"""The fields' stage in SciPy and in JAX: every unit's Gabor and local contrast, for every frame of one eye.

Both use popsim's own method, since without a pyramid they would be a hundred times slower: each window reads
the coarsest blurred copy of the picture that it can. Each gives the drive and the squared pool, as
(frame, unit). Like popsim, they build the windows for each block of frames, and keep none.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from popsim.engine.kernels.pyramid import BLUR
from popsim.engine.kernels.windows import REACH
from popsim.engine.sight.gabor_fields import windows_and_carrier
from popsim.engine.sight.pyramid import grid_steps_deg
from popsim.engine.sight.windows import Windows
from popsim.population.fields import Gabors

Reader = Callable[[NDArray], NDArray]  # from pictures (picture, y, x) to integrals (picture, window)
_SIDE_STEP = 4
_WINDOWS_AT_ONCE = 256


class Group(NamedTuple):
    """Windows of one level that need the same square of points."""

    members: NDArray
    side: int
    corner: NDArray  # (member, y or x)
    shape: NDArray  # (member, 8): see `weights`


class Level(NamedTuple):
    blur_y: NDArray  # (point, pixel)
    blur_x: NDArray
    groups: list[Group]


def weights(xp: ModuleType, shape: NDArray, side: int, waves: bool) -> NDArray:
    """As (window, part, point), with `xp` NumPy or JAX's."""
    x, y, xx, xy, yy, wave_x, wave_y, gain = (shape[:, index, None, None] for index in range(8))
    steps = xp.arange(side, dtype=xp.float32)
    dx, dy = steps - x, steps[:, None] - y
    gaussian = xp.exp(xp.maximum(xx * dx * dx + (xy * dx + yy * dy) * dy, -40))
    gaussian = gaussian / gaussian.sum(axis=(1, 2), keepdims=True)
    if not waves:
        return gaussian.reshape(len(shape), 1, -1)
    # The wave is separable, which spares most of the sines.
    cos_x, sin_x, cos_y, sin_y = (
        each(turn) for turn in (wave_x * dx, wave_y * dy) for each in (xp.cos, xp.sin)
    )
    parts = [cos_x * cos_y - sin_x * sin_y, sin_x * cos_y + cos_x * sin_y]
    parts = [gain * gaussian * (part - (gaussian * part).sum(axis=(1, 2), keepdims=True)) for part in parts]
    return xp.stack(parts, axis=1).reshape(len(shape), 2, -1)


def make_levels(windows: Windows, carrier: NDArray, n_pixels: int, pixel_deg: float) -> list[Level]:
    steps, levels = grid_steps_deg(windows, (carrier, 0 * carrier)), []
    pixels = (np.arange(n_pixels) - (n_pixels - 1) / 2) * pixel_deg
    for step in np.unique(steps):
        members = np.flatnonzero(steps == step)
        x, y, cos, sin, width, length = (each[members].astype(float) for each in windows)
        u, v = (width / step) ** 2 - BLUR**2, (length / step) ** 2 - BLUR**2
        wave = carrier[members] * step * (u + BLUR**2) / u
        gain = np.exp(BLUR**2 * wave * carrier[members] * step / 2)
        widest = np.sqrt(np.maximum(u * cos**2 + v * sin**2, u * sin**2 + v * cos**2))
        sides = np.ceil(2 * REACH * widest / _SIDE_STEP).astype(int) * _SIDE_STEP
        centre = np.stack([y, x], axis=1) / step
        corner = np.round(centre - (sides[:, None] - 1) / 2).astype(int)
        first, end = corner.min(axis=0), (corner + sides[:, None]).max(axis=0)
        form = [-(cos**2 / u + sin**2 / v) / 2, cos * sin * (1 / v - 1 / u), -(sin**2 / u + cos**2 / v) / 2]
        shape = np.stack([*(centre - corner).T[::-1], *form, wave * cos, wave * sin, gain], axis=1).astype(
            np.float32
        )
        groups = [
            Group(members[own], int(side), (corner - first)[own].astype(np.int32), shape[own])
            for side in np.unique(sides)
            for own in [sides == side]
        ]
        levels.append(
            Level(
                *(
                    _blur(np.arange(*ends) * step, pixels, BLUR * step)
                    for ends in zip(first, end, strict=True)
                ),
                groups,
            )
        )
    return levels


def _blur(points: NDArray, pixels: NDArray, sigma: float) -> NDArray:
    distance = np.minimum(np.abs(points[:, None] - pixels) / sigma, 10)
    return (np.exp(-(distance**2) / 2) * (pixels[1] - pixels[0]) / (sigma * np.sqrt(2 * np.pi))).astype(
        np.float32
    )


def _assemble(pieces: list[tuple[NDArray, NDArray]], n_windows: int) -> NDArray:
    """From (members, sums as (member, part, picture)) to (part, picture, window)."""
    out = np.empty((n_windows, *pieces[0][1].shape[1:]), np.float32)
    for members, sums in pieces:
        out[members] = np.asarray(sums)[: len(members)]
    return out.transpose(1, 2, 0)


def scipy_reader(levels: list[Level], waves: bool, threads: int) -> Reader:
    """Each lot of windows is a sparse matrix, which multiplies all frames at once."""

    def read_lot(grid: NDArray, group: Group, lot: slice) -> tuple[NDArray, NDArray]:
        values, steps = (
            weights(np, group.shape[lot], group.side, waves),
            np.arange(group.side, dtype=np.int32),
        )
        corner = group.corner[lot] @ np.int32([grid.shape[1], 1])
        points = corner[:, None, None] + (steps[:, None] * np.int32(grid.shape[1]) + steps).ravel()
        starts = np.arange(0, values.size + 1, group.side**2, dtype=np.int32)
        flat = grid.reshape(-1, grid.shape[2])
        parts = (values.ravel(), np.broadcast_to(points, values.shape).ravel(), starts)
        matrix = sparse.csr_array(parts, (len(starts) - 1, len(flat)))
        return group.members[lot], (matrix @ flat).reshape(*values.shape[:2], -1)

    def read(pictures: NDArray) -> NDArray:
        with ThreadPoolExecutor(threads) as pool:
            jobs = []
            for level in levels:
                grid = (level.blur_y @ pictures @ level.blur_x.T).transpose(1, 2, 0).copy()
                for group in level.groups:
                    starts = range(0, len(group.members), _WINDOWS_AT_ONCE)
                    jobs += [
                        pool.submit(read_lot, grid, group, slice(at, at + _WINDOWS_AT_ONCE)) for at in starts
                    ]
            pieces = [job.result() for job in jobs]
        return _assemble(pieces, sum(len(members) for members, _ in pieces))

    return read


@jax.jit
def _jax_grid(pictures: NDArray, blur_y: NDArray, blur_x: NDArray) -> jax.Array:
    return jnp.einsum("pyx,iy,jx->ijp", pictures, blur_y, blur_x)


@partial(jax.jit, static_argnames=("side", "waves"))
def _jax_group(grid: jax.Array, corner: NDArray, shape: NDArray, side: int, waves: bool) -> jax.Array:
    def read_lot(lot: tuple[jax.Array, jax.Array]) -> jax.Array:
        patches = jax.vmap(lambda at: jax.lax.dynamic_slice(grid, (*at, 0), (side, side, grid.shape[2])))(
            lot[0]
        )
        return weights(jnp, lot[1], side, waves) @ patches.reshape(len(patches), side * side, -1)

    sums = jax.lax.map(read_lot, (corner, shape))
    return sums.reshape(-1, *sums.shape[2:])


def jax_reader(levels: list[Level], waves: bool, threads: int, lot: int = 16) -> Reader:
    """Lots of windows small enough that their patches stay in the cache, each as one batched product."""

    def in_lots(values: NDArray) -> jax.Array:
        padded = np.pad(values, ((0, -len(values) % lot), (0, 0)), mode="edge")
        return jnp.asarray(padded.reshape(-1, lot, values.shape[1]))

    prepared = [[(in_lots(group.corner), in_lots(group.shape)) for group in level.groups] for level in levels]

    def read_group(grid: jax.Array, group: Group, lots: tuple) -> tuple[NDArray, NDArray]:
        return group.members, np.asarray(_jax_group(grid, *lots, group.side, waves))

    def read(pictures: NDArray) -> NDArray:
        on_device, jobs = jnp.asarray(pictures), []
        with ThreadPoolExecutor(threads) as pool:
            for level, own in zip(levels, prepared, strict=True):
                grid = _jax_grid(on_device, level.blur_y, level.blur_x)
                jobs += [pool.submit(read_group, grid, *each) for each in zip(level.groups, own, strict=True)]
            pieces = [job.result() for job in jobs]
        return _assemble(pieces, sum(len(members) for members, _ in pieces))

    return read


def prepare(
    reader: Callable[..., Reader],
    fields: Gabors,
    pools: Windows,
    frames: NDArray,
    pixel_deg: float,
    threads: int,
) -> Callable[[], tuple[NDArray, NDArray]]:
    """`frames` hold contrast, with rows along y from its lowest value."""
    windows, (carrier, _) = windows_and_carrier(fields)
    geometry = frames.shape[1], pixel_deg
    read_fields = reader(make_levels(windows, carrier, *geometry), True, threads)
    read_pools = reader(make_levels(pools, 0 * carrier, *geometry), False, threads)
    turn, (even, odd) = 2 * np.exp(-1j * fields.phase), fields.gains

    def run() -> tuple[NDArray, NDArray]:
        real, imaginary = read_fields(frames)
        mean, mean_square = np.split(read_pools(np.concatenate([frames, frames**2]))[0], 2)
        return real * (turn * even) + imaginary * (1j * turn * odd), 2 * (mean_square - mean**2)

    return run
