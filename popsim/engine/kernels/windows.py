"""Read the levels of many pictures at once through Gaussian windows that carry a wave.

Blurring a Gabor gives a Gabor, so a narrower one on a level has exactly the response that the true one has on
the picture. Each window is built once, and pictures are the vector axis.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from popsim.engine.kernels.entry import entry
from popsim.engine.kernels.inlining import compiled
from popsim.engine.kernels.pyramid import BLUR
from popsim.engine.kernels.simd import (
    HALF_LOG2_E,
    LANES,
    cos_and_sin,
    exp2,
    flushed,
    four_added,
    four_zeros,
    lane_numbers,
    load_at,
    load_four,
    splat,
    splat_at,
    store_at,
    store_run,
    total,
)

REACH = 3.8  # sigmas
GROUP = 4 * LANES  # pictures

# Waves are in radians per degree along the window's axes. A 2 x 2 `matrix` multiplies the result's two parts.
WINDOW = np.dtype(
    [(name, np.float32) for name in ("x", "y", "cos", "sin", "width", "length", "wave_u", "wave_v")]
    + [("matrix", np.float32, (2, 2)), ("level", np.int32), ("column", np.int32)]
)


class _Points(NamedTuple):
    """One window's points. `real` and `imaginary` hold their exponents and phases until they hold weights."""

    place: NDArray  # within the level
    gaussian: NDArray
    real: NDArray
    imaginary: NDArray


@compiled
def _lay_out(window: Any, level: Any, points: _Points) -> tuple[int, float]:
    """Returns the number of points, and the gain that makes up for the level's blur."""
    step, cos, sin = level.step, float(window.cos), float(window.sin)
    full_u, full_v = (window.width / step) ** 2, (window.length / step) ** 2
    left_u, left_v = full_u - BLUR**2, full_v - BLUR**2
    wave_u, wave_v = window.wave_u * step * full_u / left_u, window.wave_v * step * full_v / left_v
    gain = math.exp(BLUR**2 * step * (wave_u * window.wave_u + wave_v * window.wave_v) / 2)
    # On each line the Gaussian has `variance_y`, and a peak that moves with x by `slant`.
    variance_x = left_u * cos**2 + left_v * sin**2
    variance_y, slant = left_u * left_v / variance_x, (left_u - left_v) * cos * sin / variance_x
    turns_y = (wave_u * sin + wave_v * cos) / math.tau
    turns_x = (wave_u * cos - wave_v * sin) / math.tau + turns_y * slant
    x, y, half = (window.x - level.x) / step, (window.y - level.y) / step, REACH * math.sqrt(variance_x)
    falloff_x, falloff_y = 1 / variance_x, splat(-HALF_LOG2_E / variance_y)
    # Every line writes as much as the longest, and the next overwrites the excess: no branch is mispredicted.
    longest, count = int(2 * REACH * math.sqrt(variance_y)) + 1, 0
    for line in range(math.ceil(x - half), math.floor(x + half) + 1):
        dx = line - x
        used, peak = dx * dx * falloff_x, y + slant * dx
        reach = math.sqrt(max(REACH**2 - used, 0.0) * variance_y)
        first = math.ceil(peak - reach)
        dy, exponent, turns = (
            lane_numbers() + (first - peak),
            splat(-HALF_LOG2_E * used),
            splat(turns_x * dx),
        )
        for at in range(0, longest, LANES):
            store_run(points.place, count + at, line * level.ny + first + at)
            store_at(points.real, count + at, exponent + falloff_y * dy * dy)
            store_at(points.imaginary, count + at, turns + turns_y * dy)
            dy = dy + LANES
        count += math.floor(peak + reach) + 1 - first
    store_at(points.real, count, splat(-1000.0))  # so that the last vector's spare lanes weigh nothing
    store_at(points.imaginary, count, splat(0.0))
    return count, gain


@compiled
def _weigh_plain(points: _Points, count: int) -> float:
    """Returns the Gaussian's sum."""
    area = splat(0.0)
    for at in range(0, count, LANES):
        height = exp2(load_at(points.real, at))
        store_at(points.real, at, height)
        area = area + height
    return total(area)


@compiled
def _weigh_wave(points: _Points, count: int, balanced: bool) -> float:
    area = real_sum = imaginary_sum = splat(0.0)
    for at in range(0, count, LANES):
        height = exp2(load_at(points.real, at))
        store_at(points.gaussian, at, height)
        area = area + height
    for at in range(0, count, LANES):
        height, (cos, sin) = load_at(points.gaussian, at), cos_and_sin(load_at(points.imaginary, at))
        store_at(points.real, at, height * cos)
        store_at(points.imaginary, at, height * sin)
        real_sum, imaginary_sum = real_sum + height * cos, imaginary_sum + height * sin
    if balanced:
        real_mean, imaginary_mean = total(real_sum) / total(area), total(imaginary_sum) / total(area)
        for at in range(0, count, LANES):
            height = load_at(points.gaussian, at)
            store_at(points.real, at, load_at(points.real, at) - real_mean * height)
            store_at(points.imaginary, at, load_at(points.imaginary, at) - imaginary_mean * height)
    return total(area)


@compiled
def _sum_group(level: NDArray, points: _Points, count: int, waves: bool, sums: NDArray, first: int) -> None:
    real, imaginary = four_zeros(), four_zeros()
    for point in range(count):
        values = load_four(level, points.place[point] * GROUP)
        real = four_added(real, splat_at(points.real, point), values)
        if waves:
            imaginary = four_added(imaginary, splat_at(points.imaginary, point), values)
    for index in range(4):
        store_at(sums[0], first + index * LANES, real[index])
        store_at(sums[1], first + index * LANES, imaginary[index])


@compiled
def _sum_vector(level: NDArray, points: _Points, count: int, sums: NDArray) -> None:
    real = imaginary = splat(0.0)
    for point in range(count):
        values = load_at(level, points.place[point] * LANES)
        real = real + splat_at(points.real, point) * values
        imaginary = imaginary + splat_at(points.imaginary, point) * values
    store_at(sums[0], 0, real)
    store_at(sums[1], 0, imaginary)


@compiled
def _read_window(
    window: Any, level: Any, grids: NDArray, points: _Points, waves: bool, balanced: bool, sums: NDArray
) -> None:
    count, gain = _lay_out(window, level, points)
    area = _weigh_wave(points, count, balanced) if waves else _weigh_plain(points, count)
    for group in range(len(grids)):
        own = grids[group, level.start :]
        if grids.shape[2] == LANES:
            _sum_vector(own, points, count, sums)
        elif waves:
            _sum_group(own, points, count, True, sums, group * GROUP)
        else:
            _sum_group(own, points, count, False, sums, group * GROUP)
    matrix, scale = window.matrix, splat(gain / area)
    for at in range(0, sums.shape[1], LANES):
        real, imaginary = scale * load_at(sums[0], at), scale * load_at(sums[1], at)
        for part in range(2):
            store_at(sums[part], at, flushed(matrix[part, 0] * real + matrix[part, 1] * imaginary))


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

    `rows` has two parts, real and imaginary, or one if the windows have no waves. `grids` is (group, point,
    picture); a group has GROUP pictures, or if it is the only one it may have LANES. No window spans more
    than `widest` points. A `balanced` wave has its mean taken away.
    """
    room = widest * (widest + 1) + 2 * LANES
    weights, sums = np.zeros((3, room), np.float32), np.zeros((2, len(grids) * grids.shape[2]), np.float32)
    points = _Points(np.zeros(room, np.int32), weights[0], weights[1], weights[2])
    starts, flat = (rows * out.shape[1]).astype(np.uint64), out.reshape(-1)
    for window in windows:
        _read_window(window, levels[window.level], grids, points, len(rows) == 2, balanced, sums)
        column = np.uint64(window.column)
        for part in range(len(rows)):
            for picture in range(rows.shape[1]):
                flat[starts[part, picture] + column] = sums[part, picture]


read_levels = entry(_read_levels)
