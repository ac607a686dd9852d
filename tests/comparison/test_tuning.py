"""Size tuning, orientation tuning and latency against closed forms."""

import numpy as np
import pytest
import xarray as xr
from scipy.special import i0, i1

from popsim import InputError
from popsim.analysis import tuning
from popsim.analysis.latency import half_height_latencies


def von_mises(angles, preferred, half_width):
    angles = xr.DataArray(angles, {"orientation_deg": angles})
    return 2 ** -((np.sin(np.radians(angles - preferred)) / np.sin(np.radians(half_width))) ** 2)


@pytest.mark.parametrize("angles", [np.arange(0, 180, 3.0), np.arange(-180, 180, 3.0)])
def test_orientation_tuning_of_a_von_mises_curve_wherever_it_peaks(angles):
    curves = von_mises(angles, xr.DataArray([0, 91, 178.0], dims="unit"), 25)
    kappa = np.log(2) / 2 / np.sin(np.radians(25)) ** 2
    np.testing.assert_allclose(tuning.orientation_bandwidth(curves), 25, atol=0.1)
    np.testing.assert_allclose(tuning.orientation_selectivity(curves), i1(kappa) / i0(kappa), atol=1e-6)


def test_a_curve_that_never_halves_is_untuned():
    curve = 3 + von_mises(np.arange(0, 180, 15.0), 40, 20)
    assert tuning.orientation_bandwidth(curve) == 90


def test_part_of_the_circle_gives_only_what_was_seen():
    angles = np.arange(60, 121, 2.0)
    assert tuning.orientation_bandwidth(von_mises(angles, 70, 20)) == pytest.approx(20, abs=0.1)
    assert tuning.orientation_bandwidth(von_mises(angles, 90, 50)).isnull()
    assert tuning.orientation_selectivity(von_mises(angles, 90, 20)).isnull()


def test_size_tuning_in_any_order_and_of_a_silent_unit():
    sizes = np.linspace(4, 0.01, 800)
    curves = xr.DataArray(
        [sizes * np.exp(-sizes), 0 * sizes], {"diameter_deg": sizes}, ("unit", "diameter_deg")
    )
    np.testing.assert_allclose(tuning.surround_suppression(curves), [1 - 4 * np.exp(-3), np.nan], atol=1e-5)
    size = tuning.summation_size(curves).values
    assert size[0] < 1 and size[0] * np.exp(1 - size[0]) == pytest.approx(0.95, abs=1e-4)
    assert np.isnan(size[1])


def test_too_few_points_are_refused():
    with pytest.raises(InputError, match="at least 4"):
        tuning.orientation_bandwidth(von_mises(np.array([0, 90, 180, 270.0]), 0, 20))
    with pytest.raises(InputError, match="at least 3"):
        tuning.surround_suppression(xr.DataArray([1, 2], {"diameter_deg": [1, 2]}))


def leaky_response(duration_ms, delay_ms=40, tau_ms=10):
    starts = np.arange(-5, 400, 0.1)
    age = np.maximum(starts + 0.05 - delay_ms, 0)
    rise = 1 - np.exp(-np.minimum(age, duration_ms) / tau_ms)
    return xr.DataArray(rise * np.exp(-np.maximum(age - duration_ms, 0) / tau_ms), {"time": starts})


@pytest.mark.parametrize("duration_ms", [5, 200])
def test_latencies_of_a_leaky_integrator_even_after_the_stimulus_has_gone(duration_ms):
    found = half_height_latencies(leaky_response(duration_ms), duration_ms)
    peak = 1 - np.exp(-duration_ms / 10)
    assert found.onset_ms == pytest.approx(40 - 10 * np.log(1 - peak / 2), abs=0.06)
    assert found.offset_ms == pytest.approx(40 + 10 * np.log(2), abs=0.06)


def test_an_edge_outside_the_data_has_no_latency():
    already_on = leaky_response(200).assign_coords(time=lambda data: data.time - 100).sel(time=slice(130))
    found = half_height_latencies(already_on, 100)
    assert found.onset_ms.isnull() and found.offset_ms.isnull()
