"""The fields' stage in NumPy and in JAX: every unit's Gabor and local contrast, for every frame of one eye.

Both use popsim's own method, since without a pyramid they would be a hundred times slower: each window reads
the coarsest blurred copy of the picture that it can. Each gives the drive and the squared pool, as
(frame, unit). Like popsim, they build the windows for each block of frames, and keep none. Neighbouring
windows share one patch of their level, so that a lot of them is one dense matrix product.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from popsim.engine.kernels.pyramid import BLUR
from popsim.engine.kernels.windows import REACH
from popsim.engine.sight.gabor_fields import windows_and_carrier
from popsim.engine.sight.pyramid import grid_steps_deg
from popsim.engine.sight.windows import Windows
from popsim.population.fields import Gabors

Reader = Callable[[NDArray], NDArray]  # from pictures (picture, y, x) to integrals (picture, window)
_SIDE_STEP = 4
_TILES, _LOTS = (2, 4, 8, 16), (4, 16, 64)
_WINDOWS_PER_PATCH = 4  # that cost as much as fetching it
_WEIGHTS_AT_ONCE = 100_000  # so that NumPy's temporaries stay in the cache


class Group(NamedTuple):
    """Lots of windows of one level, whose patches have one size. Lots are filled up with repeats."""

    members: NDArray  # (lot, window)
    side: int
    corner: NDArray  # (lot, y or x)
    shape: NDArray  # (lot, window, 9): see `weights`


class Level(NamedTuple):
    blur_y: NDArray  # (point, pixel)
    blur_x: NDArray
    groups: list[Group]


def weights(xp: ModuleType, shape: NDArray, side: int, waves: bool) -> NDArray:
    """As (window, part, point), with `xp` NumPy or JAX's."""
    x, y, xx, xy, yy, wave_x, wave_y, gain, mean = (shape[:, index, None, None] for index in range(9))
    steps = xp.arange(side, dtype=xp.float32)
    dx, dy = steps - x, steps[:, None] - y
    gaussian = xp.exp(xp.maximum((xy * dy + xx * dx) * dx + yy * dy * dy, -40))
    gaussian = gaussian * (1 / gaussian.sum(axis=(1, 2), keepdims=True))
    if not waves:
        return gaussian.reshape(len(shape), 1, -1)
    # The wave is separable, which spares most of the sines. Its mean has a closed form.
    cos_x, sin_x = gain * xp.cos(wave_x * dx), gain * xp.sin(wave_x * dx)
    cos_y, sin_y = xp.cos(wave_y * dy), xp.sin(wave_y * dy)
    parts = [gaussian * (cos_x * cos_y - sin_x * sin_y - mean), gaussian * (sin_x * cos_y + cos_x * sin_y)]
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
        first, end = corner.min(axis=0), (corner + sides[:, None]).max(axis=0) + max(_TILES)
        form = [-(cos**2 / u + sin**2 / v) / 2, cos * sin * (1 / v - 1 / u), -(sin**2 / u + cos**2 / v) / 2]
        shape = np.stack(
            [
                *(centre - first).T[::-1],
                *form,
                wave * cos,
                wave * sin,
                gain,
                gain * np.exp(-(wave**2) * u / 2),
            ],
            axis=1,
        )
        groups = [
            _group(members[own], int(side), (corner - first)[own], shape[own])
            for side in np.unique(sides)
            for own in [sides == side]
        ]
        blurs = (_blur(np.arange(*ends) * step, pixels, BLUR * step) for ends in zip(first, end, strict=True))
        levels.append(Level(*blurs, groups))
    return levels


def _group(members: NDArray, side: int, corner: NDArray, shape: NDArray) -> Group:
    """With the size of tile and of lot that makes the least work."""

    def work(tile: int, lot: int) -> float:
        counts = np.unique(corner // tile @ [2**20, 1], return_counts=True)[1]
        return np.ceil(counts / lot).sum() * (lot + _WINDOWS_PER_PATCH) * (side + tile - 1) ** 2

    tile, lot = min(product(_TILES, _LOTS), key=lambda pair: work(*pair))
    key = corner // tile @ [2**20, 1]
    order = np.argsort(key, kind="stable")
    tiles = np.split(order, np.flatnonzero(np.diff(key[order])) + 1)
    lots = np.concatenate([np.resize(each, (-(-len(each) // lot), lot)) for each in tiles])
    corner, shape = corner[lots[:, 0]] // tile * tile, shape[lots]
    shape[..., :2] -= corner[:, None, ::-1]
    return Group(members[lots], side + tile - 1, corner.astype(np.int32), shape.astype(np.float32))


def _blur(points: NDArray, pixels: NDArray, sigma: float) -> NDArray:
    distance = np.minimum(np.abs(points[:, None] - pixels) / sigma, 10)
    return (np.exp(-(distance**2) / 2) * (pixels[1] - pixels[0]) / (sigma * np.sqrt(2 * np.pi))).astype(
        np.float32
    )


def _reader(levels: list[Level], blur: Callable, jobs: Callable, threads: int) -> Reader:
    """`jobs(grid, group)` yields calls that each return members, and their sums (member, part, picture)."""
    n_windows = 1 + max(group.members.max() for level in levels for group in level.groups)

    def read(pictures: NDArray) -> NDArray:
        with ThreadPoolExecutor(threads) as pool:
            grids = pool.map(blur(pictures), *zip(*(level[:2] for level in levels), strict=True))
            pairs = zip(grids, levels, strict=True)
            started = [
                pool.submit(job) for grid, level in pairs for each in level.groups for job in jobs(grid, each)
            ]
            out = None
            for members, sums in (job.result() for job in started):
                out = np.empty((n_windows, *sums.shape[1:]), np.float32) if out is None else out
                out[members.ravel()] = sums
        return out.transpose(1, 2, 0)

    return read


def numpy_reader(levels: list[Level], waves: bool, threads: int) -> Reader:
    """With the BLAS that NumPy and SciPy ship. It is several times as fast as `scipy.sparse`."""

    def read_lots(grid: NDArray, group: Group, lots: slice) -> tuple[NDArray, NDArray]:
        corner, side = group.corner[lots], group.side
        values = weights(np, group.shape[lots].reshape(-1, 9), side, waves)
        patches = np.stack([grid[y : y + side, x : x + side] for y, x in corner])
        sums = values.reshape(len(corner), -1, side**2) @ patches.reshape(len(corner), side**2, -1)
        return group.members[lots], sums.reshape(*values.shape[:2], -1)

    def jobs(grid: NDArray, group: Group) -> list[Callable]:
        count = max(_WEIGHTS_AT_ONCE // (group.members.shape[1] * group.side**2), 1)
        return [
            partial(read_lots, grid, group, slice(at, at + count))
            for at in range(0, len(group.corner), count)
        ]

    def blur(pictures: NDArray) -> Callable:
        return lambda blur_y, blur_x: (blur_y @ pictures @ blur_x.T).transpose(1, 2, 0).copy()

    read = _reader(levels, blur, jobs, threads)
    return threadpool_limits.wrap(limits=1)(read)  # the threads are at the level above


@jax.jit
def _jax_grid(pictures: NDArray, blur_y: NDArray, blur_x: NDArray) -> jax.Array:
    return jnp.einsum("pyx,iy,jx->ijp", pictures, blur_y, blur_x)


@partial(jax.jit, static_argnames=("side", "waves"))
def _jax_group(grid: jax.Array, corner: NDArray, shape: NDArray, side: int, waves: bool) -> jax.Array:
    def read_lot(lot: tuple[jax.Array, jax.Array]) -> jax.Array:
        patch = jax.lax.dynamic_slice(grid, (*lot[0], 0), (side, side, grid.shape[2]))
        return weights(jnp, lot[1], side, waves).reshape(-1, side**2) @ patch.reshape(side**2, -1)

    return jax.lax.map(read_lot, (corner, shape)).reshape(-1, 1 + waves, grid.shape[2])


def jax_reader(levels: list[Level], waves: bool, threads: int) -> Reader:
    def read_group(grid: jax.Array, group: Group) -> tuple[NDArray, NDArray]:
        return group.members, np.asarray(_jax_group(grid, group.corner, group.shape, group.side, waves))

    def blur(pictures: NDArray) -> Callable:
        return partial(_jax_grid, jnp.asarray(pictures))

    return _reader(levels, blur, lambda *job: [partial(read_group, *job)], threads)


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
