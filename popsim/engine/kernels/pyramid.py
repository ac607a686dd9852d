"""Blur a picture onto the grids of a pyramid, and read many pictures' grids through Gaussians with waves.

A level holds the picture blurred by a Gaussian of BLUR grid steps. Blurring a Gabor gives a Gabor, so a
narrower one on the level has exactly the response that the true one has on the picture.
Levels are stored as lines of constant x, one after another. Pictures lie side by side, as the vector axis.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from popsim.engine.kernels.entry import entry
from popsim.engine.kernels.simd import (
    LANES,
    NEGLIGIBLE,
    Vector,
    compiled,
    cos_and_sin,
    exp2,
    flushed,
    lane_numbers,
    load_at,
    splat,
    splat_at,
    store_at,
    total,
)

BLUR = 0.875
REACH = 4.0  # sigmas of a window
PICTURES_AT_ONCE = 4 * LANES
# On a grid finer than this share of a pixel, samples would show as spikes, so pixels are taken as squares.
FINEST_FOR_SAMPLES = 0.5
_BLUR_REACH = 5.0
_HALF_LOG2_E = 0.5 / math.log(2)

LEVEL = np.dtype(
    [
        *((name, np.float64) for name in ("x", "y", "step")),
        *((name, np.int64) for name in ("nx", "ny", "start")),
    ]
)
# Waves are in radians per degree along the window's axes. `real` and `imaginary` multiply the result.
WINDOW = np.dtype(
    [
        (name, np.float32)
        for name in ("x", "y", "cos", "sin", "width", "length", "wave_u", "wave_v", "real", "imaginary")
    ]
    + [("level", np.int32), ("column", np.int32)]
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
def _blur_rows(rows: NDArray, start: float, step: float, sharp: bool, taps: NDArray, out: NDArray) -> None:
    """Row j of `out` is a blur of `rows` about `start + j * step`. It may be longer than they are."""
    length = rows.shape[1]
    in_vectors = length - length % (4 * LANES)
    for row in range(len(out)):
        first, count = _taps(start + row * step, BLUR * step, len(rows), sharp, taps)
        line = out[row]
        for column in range(0, in_vectors, 4 * LANES):
            sums = _zeros()
            for tap in range(count):
                sums = _added(sums, splat_at(taps, tap), _four(rows, (first + tap) * length + column))
            for index in range(4):
                store_at(line, column + index * LANES, flushed(sums[index]))
        for column in range(in_vectors, length):
            value = np.float32(0)
            for tap in range(count):
                value += taps[tap] * rows[first + tap, column]
            line[column] = value if abs(value) > NEGLIGIBLE else 0


@compiled
def _zeros() -> tuple[Vector, ...]:
    return splat(0.0), splat(0.0), splat(0.0), splat(0.0)


@compiled
def _four(array: NDArray, at: int) -> tuple[Vector, ...]:
    return (
        load_at(array, at),
        load_at(array, at + LANES),
        load_at(array, at + 2 * LANES),
        load_at(array, at + 3 * LANES),
    )


@compiled
def _added(sums: tuple[Vector, ...], weight: Vector, values: tuple[Vector, ...]) -> tuple[Vector, ...]:
    return (
        sums[0] + weight * values[0],
        sums[1] + weight * values[1],
        sums[2] + weight * values[2],
        sums[3] + weight * values[3],
    )


@compiled
def _in_whole_vectors(count: int) -> int:
    return -(-count // (4 * LANES)) * 4 * LANES


def _build_levels(
    picture: NDArray, x: float, y: float, pixel: float, sharp: bool, levels: NDArray, out: NDArray
) -> None:
    """(`x`, `y`) is the centre of the picture's first pixel."""
    n_rows, n_columns = picture.shape
    # Padded, so that no column is left over for scalar code
    padded = np.zeros((n_rows, _in_whole_vectors(n_columns)), np.float32)
    for row in range(n_rows):
        for column in range(n_columns):
            padded[row, column] = picture[row, column]
    taps = np.empty(max(n_rows, n_columns), np.float32)
    for level in levels:
        step = level.step / pixel
        as_squares = sharp or step < FINEST_FOR_SAMPLES
        along_y = np.empty((level.ny, padded.shape[1]), np.float32)
        _blur_rows(padded, (level.y - y) / pixel, step, as_squares, taps, along_y)
        turned = np.zeros((n_columns, _in_whole_vectors(level.ny)), np.float32)
        for row in range(level.ny):
            for column in range(n_columns):
                turned[column, row] = along_y[row, column]
        lines = np.empty((level.nx, turned.shape[1]), np.float32)
        _blur_rows(turned, (level.x - x) / pixel, step, as_squares, taps, lines)
        for line in range(level.nx):
            for row in range(level.ny):
                out[level.start + line * level.ny + row] = lines[line, row]


@compiled
def _lay_out(
    window: Any, level: Any, weights: NDArray, lines: NDArray, waves: bool
) -> tuple[int, int, float]:
    """Write the Gaussian, and its products with the wave's cosine and sine, into the rows of `weights`.

    Returns the numbers of lines and of weights, and the gain that makes up for the level's blur.
    """
    step, cos, sin = level.step, float(window.cos), float(window.sin)
    full_u, full_v = (window.width / step) ** 2, (window.length / step) ** 2
    left_u, left_v = full_u - BLUR**2, full_v - BLUR**2
    wave_u, wave_v = window.wave_u * step * full_u / left_u, window.wave_v * step * full_v / left_v
    gain = math.exp(BLUR**2 * step * (wave_u * window.wave_u + wave_v * window.wave_v) / 2)
    turns_x, turns_y = (wave_u * cos - wave_v * sin) / math.tau, (wave_u * sin + wave_v * cos) / math.tau
    # On each line the Gaussian has this variance, and a peak that moves with x by `slant`.
    variance_x = left_u * cos**2 + left_v * sin**2
    variance_y, slant = left_u * left_v / variance_x, (left_u - left_v) * cos * sin / variance_x
    x, y, half = (window.x - level.x) / step, (window.y - level.y) / step, REACH * math.sqrt(variance_x)
    falloff = splat(-_HALF_LOG2_E / variance_y)
    n_lines = count = 0
    for line in range(math.ceil(x - half), math.floor(x + half) + 1):
        dx = line - x
        used = dx * dx / variance_x
        peak, reach = y + slant * dx, math.sqrt(max(REACH**2 - used, 0.0) * variance_y)
        first = math.ceil(peak - reach)
        length = math.floor(peak + reach) + 1 - first
        for at in range(0, length, LANES):
            dy = lane_numbers() + (first + at - peak)
            height = exp2(falloff * dy * dy - _HALF_LOG2_E * used)
            store_at(weights[0], count + at, height)
            if waves:
                wave_cos, wave_sin = cos_and_sin(turns_y * dy + (turns_x + turns_y * slant) * dx)
                store_at(weights[1], count + at, height * wave_cos)
                store_at(weights[2], count + at, height * wave_sin)
        lines[n_lines, 0], lines[n_lines, 1] = level.start + line * level.ny + first, length
        n_lines, count = n_lines + 1, count + length
    for row in range(3):
        store_at(weights[row], count, splat(0.0))
    return n_lines, count, gain


@compiled
def _sum(values: NDArray, count: int) -> float:
    sums = splat(0.0)
    for at in range(0, count, LANES):
        sums = sums + load_at(values, at)
    return total(sums)


@compiled
def _weigh_many(
    grids: NDArray, lines: NDArray, real: NDArray, imaginary: NDArray, waves: bool, sums: NDArray
) -> None:
    reals, imaginaries, tap = _zeros(), _zeros(), 0
    for line in range(len(lines)):
        for point in range(lines[line, 0], lines[line, 0] + lines[line, 1]):
            values = _four(grids, point * PICTURES_AT_ONCE)
            reals = _added(reals, splat_at(real, tap), values)
            if waves:
                imaginaries = _added(imaginaries, splat_at(imaginary, tap), values)
            tap += 1
    for index in range(4):
        store_at(sums[0], index * LANES, reals[index])
        store_at(sums[1], index * LANES, imaginaries[index])


@compiled
def _weigh_few(grids: NDArray, lines: NDArray, real: NDArray, imaginary: NDArray, sums: NDArray) -> None:
    reals, imaginaries, tap = splat(0.0), splat(0.0), 0
    for line in range(len(lines)):
        for point in range(lines[line, 0], lines[line, 0] + lines[line, 1]):
            values = load_at(grids, point * LANES)
            reals, imaginaries = (
                reals + splat_at(real, tap) * values,
                imaginaries + splat_at(imaginary, tap) * values,
            )
            tap += 1
    store_at(sums[0], 0, reals)
    store_at(sums[1], 0, imaginaries)


def _read_levels(
    windows: NDArray,
    levels: NDArray,
    grids: NDArray,
    widest: int,
    balanced: bool,
    rows: NDArray,
    out: NDArray,
) -> None:
    """Put each window's integral with each picture in `out[rows[part, picture], window.column]`.

    `rows` has two parts, real and imaginary, or one if the windows have no waves. `grids` is (point,
    picture), with room for LANES or PICTURES_AT_ONCE pictures. No window spans more than `widest` points.
    A `balanced` wave has its mean taken away.
    """
    weights = np.zeros((3, widest * widest + 2 * LANES), np.float32)
    lines, sums = np.empty((widest, 2), np.int64), np.zeros((2, PICTURES_AT_ONCE), np.float32)
    waves = len(rows) == 2
    gaussian, real, imaginary = weights[0], weights[1 if waves else 0], weights[2]
    for window in windows:
        n_lines, count, gain = _lay_out(window, levels[window.level], weights, lines, waves)
        area = _sum(gaussian, count)
        if balanced:
            mean_real, mean_imaginary = _sum(real, count) / area, _sum(imaginary, count) / area
            for at in range(0, count, LANES):
                store_at(real, at, load_at(real, at) - mean_real * load_at(gaussian, at))
                store_at(imaginary, at, load_at(imaginary, at) - mean_imaginary * load_at(gaussian, at))
        if grids.shape[1] == LANES:
            _weigh_few(grids, lines[:n_lines], real, imaginary, sums)
        elif waves:
            _weigh_many(grids, lines[:n_lines], real, imaginary, True, sums)
        else:
            _weigh_many(grids, lines[:n_lines], real, imaginary, False, sums)
        cos, sin = window.real * gain / area, window.imaginary * gain / area
        for at in range(0, rows.shape[1], LANES):
            along, across = load_at(sums[0], at), load_at(sums[1], at)
            store_at(sums[0], at, flushed(cos * along - sin * across))
            store_at(sums[1], at, flushed(sin * along + cos * across))
        for part in range(len(rows)):
            for picture in range(rows.shape[1]):
                out[rows[part, picture], window.column] = sums[part, picture]


build_levels, read_levels = entry(_build_levels), entry(_read_levels)
