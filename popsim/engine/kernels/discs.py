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
from popsim.engine.kernels.simd import LANES, compiled, cos_and_sin, exp2, lane_numbers, splat, total

_BLUR = 5.0  # sigmas from the edge, beyond which the disc holds all of the Gaussian or none
_HALF_LOG2_E = 0.5 / math.log(2)
_BLEND = 1e-4


@compiled
def _flux(centre: Any, radius: Any, wave: Any, n_steps: int) -> complex:
    """Each argument is a pair, across and along the Gaussian's axes, in its sigmas."""
    whole = math.exp(-(wave[0] ** 2 + wave[1] ** 2) / 2)
    wave_u, wave_v = splat(wave[0]), splat(wave[1])
    real = imaginary = splat(0.0)
    for first in range(0, n_steps, LANES):
        cos, sin = cos_and_sin((lane_numbers() + first) * (1 / n_steps))
        u, v = centre[0] + radius[0] * cos, centre[1] + radius[1] * sin
        squared, phase = u * u + v * v, wave_u * u + wave_v * v
        height = exp2(-_HALF_LOG2_E * squared)
        wave_cos, wave_sin = cos_and_sin(phase * (0.5 / math.pi))
        top_real, top_imaginary = whole - height * wave_cos, 0.0 - height * wave_sin
        zz_real, zz_imaginary = squared - (wave_u * wave_u + wave_v * wave_v), -2.0 * phase
        # Where z . z vanishes, so does the numerator; the ratio's Taylor series takes over there.
        scale = 1.0 / (zz_real * zz_real + zz_imaginary * zz_imaginary + _BLEND)
        series_real, series_imaginary = whole * (0.5 - 0.125 * zz_real), -0.125 * whole * zz_imaginary
        ratio_real = (top_real * zz_real + top_imaginary * zz_imaginary + _BLEND * series_real) * scale
        ratio_imaginary = (
            top_imaginary * zz_real - top_real * zz_imaginary + _BLEND * series_imaginary
        ) * scale
        normal_u, normal_v = radius[1] * cos, radius[0] * sin
        out_real, out_imaginary = u * normal_u + v * normal_v, 0.0 - (wave_u * normal_u + wave_v * normal_v)
        real = real + out_real * ratio_real - out_imaginary * ratio_imaginary
        imaginary = imaginary + out_real * ratio_imaginary + out_imaginary * ratio_real
    return complex(total(real), total(imaginary)) / n_steps


def _disc_integrals(
    centre_u: NDArray,
    centre_v: NDArray,
    radius: float,
    sigma_u: NDArray,
    sigma_v: NDArray,
    wave_u: NDArray,
    wave_v: NDArray,
) -> NDArray[np.complex64]:
    """For each unit-area Gaussian. The disc's centre counts from the Gaussian's, along its axes."""
    out = np.zeros(len(centre_u), np.complex64)
    for index in range(len(out)):
        u, v, width, length = centre_u[index], centre_v[index], sigma_u[index], sigma_v[index]
        wave = wave_u[index] * width, wave_v[index] * length
        outside = (math.sqrt(u * u + v * v) - radius) / max(width, length)
        if outside < -_BLUR:
            out[index] = math.exp(-(wave[0] ** 2 + wave[1] ** 2) / 2)
        elif outside < _BLUR:
            # The fastest that the integrand can vary, in cycles around the circle
            cycles = radius * (4.5 / min(width, length) + math.sqrt(wave_u[index] ** 2 + wave_v[index] ** 2))
            n_steps = LANES * (int(cycles / LANES) + 2)
            out[index] = _flux((u / width, v / length), (radius / width, radius / length), wave, n_steps)
    return out


disc_integrals = entry(_disc_integrals)
