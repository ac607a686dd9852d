"""The integral over a disc of a Gaussian times a plane wave.

In units of the Gaussian's sigmas, and with z = position - i * wave, the integrand is the divergence of
z (exp(-wave^2 / 2) - exp(-position^2 / 2 + i wave . position)) / (2 pi z . z). So the integral is that
field's flux through the circle. It is smooth and periodic there, and equal steps converge very fast.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from popsim.engine.kernels.entry import entry
from popsim.engine.kernels.inlining import compiled
from popsim.engine.kernels.packets import aligned_zeros
from popsim.engine.kernels.simd import (
    HALF_LOG2_E,
    LANES,
    Vector,
    cos_and_sin,
    exp2,
    lane_numbers,
    load_four,
    splat,
    store_at,
    total,
)

_BLUR = 5.0  # sigmas from the edge, beyond which the disc holds all of the Gaussian or none
_BLEND = 1e-4
_SPARE_STEPS = 8
_POINT = 8  # vectors kept for each group of points; the last is spare


@compiled
def _outflow(
    point: tuple[Vector, ...], wave_u: Vector, wave_v: Vector, whole: Vector
) -> tuple[Vector, Vector]:
    """At points of the circle, in the Gaussian's sigmas. `whole` is exp(-wave^2 / 2)."""
    u, v, normal_u, normal_v, squared, height, outward, _ = point
    phase = wave_u * u + wave_v * v
    wave_cos, wave_sin = cos_and_sin(phase * (0.5 / math.pi))
    top_real, top_imaginary = whole - height * wave_cos, 0.0 - height * wave_sin
    zz_real, zz_imaginary = squared - (wave_u * wave_u + wave_v * wave_v), -2.0 * phase
    # Where z . z vanishes, so does the numerator; the ratio's Taylor series takes over there.
    scale = 1.0 / (zz_real * zz_real + zz_imaginary * zz_imaginary + _BLEND)
    series_real, series_imaginary = whole * (0.5 - 0.125 * zz_real), -0.125 * whole * zz_imaginary
    real = (top_real * zz_real + top_imaginary * zz_imaginary + _BLEND * series_real) * scale
    imaginary = (top_imaginary * zz_real - top_real * zz_imaginary + _BLEND * series_imaginary) * scale
    turning = wave_u * normal_u + wave_v * normal_v
    return outward * real + turning * imaginary, outward * imaginary - turning * real


@compiled
def _find_points(centre: Any, radius: Any, n_steps: int, points: NDArray) -> None:
    """What all waves share. The arguments are pairs, across and along the Gaussian's axes, in its sigmas."""
    for first in range(0, n_steps, LANES):
        cos, sin = cos_and_sin((lane_numbers() + first) * (1 / n_steps))
        u, v = centre[0] + radius[0] * cos, centre[1] + radius[1] * sin
        normal_u, normal_v, squared = radius[1] * cos, radius[0] * sin, u * u + v * v
        point = u, v, normal_u, normal_v, squared, exp2(-HALF_LOG2_E * squared), u * normal_u + v * normal_v
        for part in range(len(point)):
            store_at(points, first * _POINT + part * LANES, point[part])


def _sum_outflows(windows: NDArray, radius: float, waves: NDArray, points: NDArray, out: NDArray) -> None:
    """`windows` has the rows u, v, width, length and the number of steps; `waves` has u, v and `whole`."""
    for index in range(windows.shape[1]):
        n_steps = int(windows[4, index])
        if not n_steps:
            continue
        u, v, width, length = windows[0, index], windows[1, index], windows[2, index], windows[3, index]
        _find_points((u / width, v / length), (radius / width, radius / length), n_steps, points)
        for wave in range(len(out)):
            across, along = splat(waves[0, wave, index] * width), splat(waves[1, wave, index] * length)
            real = imaginary = splat(0.0)
            for at in range(0, n_steps * _POINT, LANES * _POINT):
                point = load_four(points, at) + load_four(points, at + 4 * LANES)
                flow = _outflow(point, across, along, splat(waves[2, wave, index]))
                real, imaginary = real + flow[0], imaginary + flow[1]
            out[wave, index] = complex(total(real), total(imaginary)) * (1 / n_steps)


_outflows = entry(_sum_outflows, _nrt=False)


def disc_integrals(
    centre: tuple[NDArray, NDArray],
    radius: float,
    sigmas: tuple[NDArray, NDArray],
    wave: tuple[NDArray, NDArray],
    whole: NDArray,
) -> NDArray[np.complex64]:
    """For each wave and unit-area Gaussian. The disc's centre counts from the Gaussian's, along its axes."""
    waves = np.array(np.atleast_2d(*wave, whole), np.float32)
    outside = (np.sqrt(centre[0] ** 2 + centre[1] ** 2) - radius) / np.maximum(*sigmas)
    # The fastest that the integrand can vary, in cycles around the circle
    cycles = radius * (4.5 / np.minimum(*sigmas) + np.sqrt((waves[0] ** 2 + waves[1] ** 2).max(axis=0)))
    n_steps = np.where(np.abs(outside) < _BLUR, LANES * np.ceil((cycles + _SPARE_STEPS) / LANES), 0)
    out = (waves[2] * (outside < 0)).astype(np.complex64)
    points = aligned_zeros(int(n_steps.max()) * _POINT)
    _outflows(np.array([*centre, *sigmas, n_steps], np.float32), float(radius), waves, points, out)
    return out.reshape(whole.shape)
