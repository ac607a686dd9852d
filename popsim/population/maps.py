"""Eye stripes and the orientation map, as sums of plane waves.

They depend on the seed alone, so a larger or denser sheet samples the same cortex.
"""

import numpy as np
from numpy.typing import NDArray

from popsim._core.seeds import stream

_N_WAVES = 24
_STRIPE_WAVINESS_RAD = 0.3


def _waves(
    x_mm: NDArray, y_mm: NDArray, period_mm: float, directions: NDArray, rng: np.random.Generator
) -> NDArray[np.complex64]:
    wavenumbers = 2 * np.pi / period_mm * rng.normal(1, 0.06, _N_WAVES)
    phases = rng.uniform(0, 2 * np.pi, _N_WAVES)
    waves = np.stack([wavenumbers * np.cos(directions), wavenumbers * np.sin(directions), phases], axis=1)
    field = np.zeros(np.shape(x_mm), np.complex64)
    for along_x, along_y, phase in waves.astype(np.float32):
        angle = along_x * x_mm + along_y * y_mm + phase
        field.real += np.cos(angle)
        field.imag += np.sin(angle)
    return field


def eye_stripes(x_mm: NDArray, y_mm: NDArray, width_mm: float, seed: int) -> NDArray:
    """From 1 in the middle of a left-eye stripe to -1 in a right-eye one. Stripes run along x."""
    rng = stream(seed, "eye stripes")
    directions = np.pi / 2 + rng.normal(0, _STRIPE_WAVINESS_RAD, _N_WAVES)
    return np.cos(np.angle(_waves(x_mm, y_mm, 2 * width_mm, directions, rng)))


def orientation_map(x_mm: NDArray, y_mm: NDArray, period_mm: float, seed: int) -> NDArray:
    """Preferred orientation in degrees. Pinwheels lie where the waves cancel, about pi per period squared."""
    rng = stream(seed, "orientation map")
    # One wave per axis, running either way: opposite waves would favour some orientations.
    directions = np.pi * (np.arange(_N_WAVES) / _N_WAVES + rng.integers(0, 2, _N_WAVES) + rng.random())
    return np.degrees(np.angle(_waves(x_mm, y_mm, period_mm, directions, rng))) / 2 % 180
