import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

from popsim.errors import InputError
from popsim.models import population_gain
from popsim.models.static_nonlinearity import Parameters, falling_edge, falling_latency, profile


def test_the_profile_is_half_saturated_where_its_input_is_c50():
    assert_allclose(profile(0.8, 2.1 * np.sqrt(2 * np.log(0.8 / 0.2)), Parameters(c50=0.2)), 0.5)


def test_the_latency_is_where_the_edge_has_lost_a_tenth():
    p = Parameters(n=xr.DataArray([1.0, 2.6], dims="unit"))
    contrast = [0.06, 0.3, 1.0]
    assert_allclose(falling_edge(contrast, falling_latency(contrast, p), p), 0.9 * profile(contrast, 0, p))


def test_far_below_saturation_the_measured_latency_returns():
    assert_allclose(falling_latency([0, 1e-9], Parameters(n=1)), [np.nan, 65])


def test_the_default_saturation_is_that_of_the_gain_control_model():
    contrast = np.array([0.03, 0.06, 0.12, 0.25, 0.5, 1])
    centre = population_gain.steady_state(contrast).stage2.sel(x=0)
    fit, _ = curve_fit(lambda c, top, c50, n: top / (1 + (c50 / c) ** n), contrast, centre, [0.4, 0.1, 2])
    assert_allclose([Parameters().c50, Parameters().n], fit[1:], rtol=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: profile(6, 0), "from 0 to 1"),
        (lambda: falling_edge(1, "late"), "time_ms"),
        (lambda: profile(1, 0, population_gain.Parameters()), "static_nonlinearity.Parameters"),
        (lambda: Parameters(c50=0), "c50"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
