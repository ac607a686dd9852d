import numpy as np
import pytest
from scipy import stats

from popsim.stimuli.disc import share_in_disc


@pytest.mark.parametrize("radius", [1e-4, 0.03, 0.5, 1, 2.7, 6, 11.99, 12, 30, 49.9])
def test_the_share_is_a_noncentral_chi_square_probability(radius):
    distance = np.linspace(0, radius + 15, 500)
    share = share_in_disc(distance, np.full_like(distance, radius))
    assert share == pytest.approx(stats.ncx2.cdf(radius**2, 2, distance**2), abs=1e-12, rel=0)


@pytest.mark.parametrize("radius", [50, 200])
def test_the_edge_of_a_large_disc_is_nearly_straight(radius):
    distance = np.linspace(radius - 15, radius + 15, 500)
    share = share_in_disc(distance, np.full_like(distance, radius))
    assert share == pytest.approx(stats.ncx2.cdf(radius**2, 2, distance**2), abs=1e-4, rel=0)
