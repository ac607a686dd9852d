import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import expit
from scipy.stats import norm

from popsim.errors import InputError
from popsim.models.lateral_propagation import Parameters, fit_speed, latency, response


@pytest.mark.parametrize(("x", "time", "speed"), [(0.25, 60, 0.4), (-2.75, 90, 0.1), (2.75, 200, 0.01)])
def test_response_matches_adaptive_quadrature(x, time, speed):
    width = np.sqrt((2.1**2 - 0.5**2) / 2)

    def driven(place, at):
        return np.exp(-0.5 * place**2 / (0.5**2 + width**2)) * expit(0.05 * (at - 80))

    def arriving(source):
        return norm.pdf(x, source, width) * driven(source, time - abs(x - source) / speed)

    expected = driven(x, time) + 0.7 * quad(arriving, -15, 15, points=[x])[0]
    p = Parameters(weight=0.7, rf_to_lateral=1, speed_mm_per_ms=speed)
    assert_allclose(response(x, time, p), expected, rtol=1e-6)


def test_the_lateral_signal_settles_at_the_measured_width():
    x = np.linspace(-6, 6, 9)
    lateral = response(x, 1e4) - response(x, 1e4, Parameters(weight=0))
    assert_allclose(lateral / lateral.max(), np.exp(-0.5 * (x / 2.1) ** 2))


def test_without_lateral_input_every_place_has_the_logistic_latency():
    assert_allclose(latency([0, 3], Parameters(weight=0)), 80 - np.log(9) / 0.05)


def test_latency_is_where_the_response_reaches_its_level():
    assert_allclose(response(2.0, float(latency(2.0, level=0.3))), 0.3 * response(2.0, 1e4))


def test_a_point_source_needs_the_papers_speed_of_distance_over_lag():
    point = Parameters(rf_to_lateral=0, stimulus_sigma_mm=0.01)
    assert_allclose(fit_speed(6.2, point), 2.5 / 6.2, rtol=1e-3)


def test_the_fitted_speed_gives_the_lag_or_is_nan():
    speed = fit_speed(6.2, Parameters(weight=xr.DataArray([1, 0.001], dims="unit")))
    assert np.isnan(speed[1])
    assert_allclose(latency([0.25, 2.75], Parameters(speed_mm_per_ms=speed[0]), level=0.5).diff("x"), 6.2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Parameters(sigma_mm=0.4), "must exceed"),
        (lambda: Parameters(speed_mm_per_ms=0), "above 0"),
        (lambda: latency(0, level=50), "between 0 and 1"),
        (lambda: fit_speed(-1), "t50_lag_ms"),
        (lambda: fit_speed(near_mm=3), "beyond near_mm"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
