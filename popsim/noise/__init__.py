"""Trial-to-trial noise, added to noise-free results."""

from popsim.noise.parameters import Noise
from popsim.noise.trials import add_noise

__all__ = ["Noise", "add_noise"]
