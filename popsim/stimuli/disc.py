"""The mass of a two-dimensional unit Gaussian that lies inside a disc."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import special

from popsim._core.jit import cached_kernel

_BLUR = 9.0  # farther than this from the edge, the share is 0 or 1 to rounding error
_SERIES_RADIUS = 12.0
_STRAIGHT_RADIUS = 50.0


def share_in_disc(distance: NDArray[np.float64], radius: NDArray[np.float64]) -> NDArray[np.float64]:
    """`distance` lies between the centres. The share is a noncentral chi-square probability."""
    share = (distance < radius).astype(float)
    near_edge = np.abs(distance - radius) < _BLUR
    # SciPy's general routine is several times slower than the series, and would be half of a run's set-up.
    small = near_edge & (radius < _SERIES_RADIUS)
    share[small] = _series(distance[small], radius[small], share[small])
    straight = near_edge & (radius >= _STRAIGHT_RADIUS)
    share[straight] = special.ndtr(radius[straight] - distance[straight] - 0.5 / radius[straight])
    curved = near_edge & ~small & ~straight
    share[curved] = special.chndtr(radius[curved] ** 2, 2, distance[curved] ** 2)
    return share


@cached_kernel(error_model="numpy")
def _series(distance: NDArray, radius: NDArray, share: NDArray) -> NDArray:
    """Fill in the chance that a Poisson count of mean radius^2 / 2 exceeds one of mean distance^2 / 2."""
    for index in range(len(share)):
        mean, rival_mean = radius[index] ** 2 / 2, distance[index] ** 2 / 2
        chance, rival_chance, rival_below, total = 1.0, 1.0, 0.0, 0.0
        # The counts left out have a chance below 1e-14.
        for count in range(1, int(mean + 5.5 * radius[index]) + 12):
            rival_below += rival_chance
            inverse = 1 / count
            chance *= mean * inverse
            rival_chance *= rival_mean * inverse
            total += chance * rival_below
        share[index] = min(total * math.exp(-mean - rival_mean), 1.0)
    return share
