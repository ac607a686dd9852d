"""Blur pictures onto the grids of a pyramid.

A level holds the picture blurred by a Gaussian of BLUR grid steps, as lines of constant x, one after another.
"""

import math

import numpy as np
from numpy.typing import NDArray

from popsim.engine.kernels.entry import entry
from popsim.engine.kernels.inlining import compiled
from popsim.engine.kernels.simd import (
    LANES,
    flushed,
    four_added,
    four_zeros,
    load_four,
    splat_at,
    store_at,
)

BLUR = 0.875
# On a grid finer than this share of a pixel, samples would show as spikes, so pixels are taken as squares.
FINEST_FOR_SAMPLES = 0.5
SLACK = 4 * LANES
_BLUR_REACH = 5.0

LEVEL = np.dtype(
    [
        *((name, np.float64) for name in ("x", "y", "step")),
        *((name, np.int64) for name in ("nx", "ny", "start")),
    ]
)


@compiled
def _taps(centre: float, sigma: float, n_pixels: int, sharp: bool, taps: NDArray) -> tuple[int, int]:
    """Weigh the pixels about `centre`, all counted in pixels. Returns the first of them, and their number."""
    lowest, end = (
        math.ceil(centre - _BLUR_REACH * sigma - 0.5),
        math.floor(centre + _BLUR_REACH * sigma + 1.5),
    )
    first, count = max(lowest, 0), min(end, n_pixels) - max(lowest, 0)
    if count <= 0:
        return 0, 0
    if sharp:
        below = math.erf((first - 0.5 - centre) / (sigma * math.sqrt(2)))
        for tap in range(count):
            above = math.erf((first + tap + 0.5 - centre) / (sigma * math.sqrt(2)))
            taps[tap], below = (above - below) / 2, above
        return first, count
    # The sum of an endless row of samples, so that a uniform picture stays uniform
    area = sigma * math.sqrt(2 * math.pi)
    area *= 1 + 2 * math.exp(-2 * (math.pi * sigma) ** 2) * math.cos(2 * math.pi * centre)
    weight = math.exp(-((first - centre) ** 2) / (2 * sigma**2)) / area
    ratio, change = math.exp(-(first - centre + 0.5) / sigma**2), math.exp(-1 / sigma**2)
    for tap in range(count):
        taps[tap] = weight
        weight, ratio = weight * ratio, ratio * change
    return first, count


@compiled
def _blur_rows(
    rows: NDArray, offset: int, start: float, step: float, sharp: bool, taps: NDArray, out: NDArray
) -> None:
    """Row j of `out` is a blur of `rows` about `start + j * step`, from the column `offset` on."""
    length = out.shape[1]
    for row in range(len(out)):
        first, count = _taps(start + row * step, BLUR * step, len(rows), sharp, taps)
        for column in range(0, length, 4 * LANES):
            sums = four_zeros()
            for tap in range(count):
                sums = four_added(
                    sums,
                    splat_at(taps, tap),
                    load_four(rows, (first + tap) * rows.shape[1] + offset + column),
                )
            for index in range(4):
                store_at(out, row * length + column + index * LANES, flushed(sums[index]))


@compiled
def _in_whole_vectors(count: int) -> int:
    return -(-count // (4 * LANES)) * 4 * LANES


def _build_levels(
    picture: NDArray, x: float, y: float, pixel: float, sharp: bool, levels: NDArray, out: NDArray
) -> None:
    """(`x`, `y`) is the centre of the picture's first pixel. It is read up to SLACK values past its end."""
    taps = np.empty(max(picture.shape), np.float32)
    for level in levels:
        step = level.step / pixel
        as_squares, start = sharp or step < FINEST_FOR_SAMPLES, (level.x - x) / pixel
        # Only the columns that this level covers
        first = min(max(math.floor(start - _BLUR_REACH * step) - 1, 0), picture.shape[1])
        end = min(max(math.ceil(start + (level.nx + _BLUR_REACH) * step) + 2, first), picture.shape[1])
        along_y = np.empty((level.ny, _in_whole_vectors(end - first)), np.float32)
        _blur_rows(picture, first, (level.y - y) / pixel, step, as_squares, taps, along_y)
        turned = np.zeros((end - first, _in_whole_vectors(level.ny)), np.float32)
        for column in range(end - first):
            for row in range(level.ny):
                turned[column, row] = along_y[row, column]
        lines = np.empty((level.nx, turned.shape[1]), np.float32)
        _blur_rows(turned, 0, start - first, step, as_squares, taps, lines)
        for line in range(level.nx):
            own, target = lines[line], out[level.start + line * level.ny :]
            for row in range(level.ny):
                target[row] = own[row]


def _interleave(pictures: NDArray, first: int, out: NDArray) -> None:
    """From (picture, point) to the columns of (point, picture) from `first` on."""
    for point in range(len(out)):
        own = out[point, first:]
        for picture in range(len(pictures)):
            own[picture] = pictures[picture, point]


build_levels, interleave = entry(_build_levels), entry(_interleave)
