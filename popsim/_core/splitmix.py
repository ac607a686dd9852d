"""SplitMix64, for kernels that need more random streams than NumPy could seed in time.

Noise and random dots both draw from it. Their cached machine code would not notice an edit here.
"""

import numpy as np

from popsim._core.jit import cached_kernel

GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # the step from one state to the next


@cached_kernel()
def scramble(bits: np.uint64) -> np.uint64:
    """The 64 random bits that belong to a state."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
