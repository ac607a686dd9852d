"""Trial-to-trial noise, added to noise-free results."""

from popsim.noise.formulas import expected_fano_factor, expected_noise_correlation
from popsim.noise.parameters import Noise
from popsim.noise.trials import add_noise

__all__ = ["Noise", "add_noise", "expected_fano_factor", "expected_noise_correlation"]
