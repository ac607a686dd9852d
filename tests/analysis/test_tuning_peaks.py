"""Direction, frequency and disparity tuning against closed forms."""

import numpy as np
import pytest
import xarray as xr

from popsim import InputError
from popsim.analysis.disparity import anticorrelation, best_disparity, disparity_depth
from popsim.analysis.frequency import frequency_bandwidth, peak_frequency
from popsim.analysis.tuning import best_direction, direction_index


def axis(name, values):
    return xr.DataArray(values, {name: values})


def per_unit(*values):
    return xr.DataArray(list(values), dims="unit")


DIRECTION = axis("direction_deg", np.arange(-180, 180, 5.0))
FREQUENCY = axis("spatial_frequency_cpd", 2 ** np.arange(-3, 5.01, 0.125))
DISPARITY = axis("disparity_deg", np.linspace(-1, 1, 101))


def log_gaussian(peak, sigma=0.6):
    return np.exp(-((np.log2(FREQUENCY / peak) / sigma) ** 2) / 2)


def gabor(centre):
    return np.exp(-(((DISPARITY - centre) / 0.2) ** 2) / 2) * np.cos(2 * np.pi * 1.5 * (DISPARITY - centre))


def test_direction_wherever_it_peaks():
    best = per_unit(1.0, 181, 358)
    cosine = np.cos(np.radians(DIRECTION - best))
    curves = np.exp(20 * (cosine - 1)) + 0.3 * np.exp(20 * (-cosine - 1))
    np.testing.assert_allclose(best_direction(curves), best, atol=0.1)
    np.testing.assert_allclose(direction_index(curves), 0.7, atol=1e-6)


def test_half_a_circle_gives_only_a_peak_inside_it():
    curves = np.exp(np.cos(np.radians(DIRECTION - per_unit(60.0, 200)))).sel(direction_deg=slice(0, 120))
    np.testing.assert_allclose(best_direction(curves), [60, np.nan])
    assert "opposite" in direction_index(curves).nan_reason and direction_index(curves).isnull().all()


def test_peak_and_bandwidth_of_a_log_gaussian_in_any_order():
    peak = per_unit(0.7, 2, 5.3)
    curves = log_gaussian(peak).isel(spatial_frequency_cpd=slice(None, None, -1))
    np.testing.assert_allclose(peak_frequency(curves), peak, rtol=1e-3)
    np.testing.assert_allclose(frequency_bandwidth(curves), 0.6 * np.sqrt(8 * np.log(2)), rtol=0.005)
    assert peak_frequency(curves.rename(spatial_frequency_cpd="drift_hz"), "drift_hz").units == "Hz"


def test_a_peak_or_a_flank_beyond_the_range_is_nan():
    curves = log_gaussian(per_unit(0.1, 25, 40))
    assert list(peak_frequency(curves).isnull()) == [True, False, True]
    assert "2 of 3: the peak lies at an end" in peak_frequency(curves).nan_reason
    assert "1 of 3: a flank" in frequency_bandwidth(curves).nan_reason
    assert "end of the range" in best_disparity(2 + gabor(1.05)).nan_reason


def test_disparity_tuning_of_a_gabor():
    centre = per_unit(-0.33, 0.005, 0.4)
    curves = 20 + 10 * gabor(centre)
    np.testing.assert_allclose(best_disparity(curves), centre, atol=0.001)
    found = anticorrelation(curves, (25 - 4 * gabor(centre)).T)
    np.testing.assert_allclose(found.to_dataarray(), [[-0.4] * 3, [0.4] * 3])
    np.testing.assert_allclose(
        disparity_depth(20 + per_unit(0, 5, 30) * np.cos(np.pi * DISPARITY)), [0, 0.25, 1]
    )


def test_flat_curves_have_no_peak_with_or_without_noise():
    rng = np.random.default_rng(0)
    for along, analysis in (
        (DIRECTION, best_direction),
        (FREQUENCY, peak_frequency),
        (DISPARITY, best_disparity),
    ):
        flat = 10 + 0 * along * per_unit(*range(300))
        assert analysis(flat).isnull().all()
        # One in a hundred is expected.
        assert analysis(flat + rng.normal(size=flat.shape), standard_error=1).notnull().mean() < 0.04
    assert anticorrelation(flat, flat + gabor(0)).to_dataarray().isnull().all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: peak_frequency(axis("spatial_frequency_cpd", [0, 1, 2, 4])), "must be above 0"),
        (lambda: peak_frequency(FREQUENCY[:3]), "at least 4"),
        (lambda: best_disparity(FREQUENCY), "needs a 'disparity_deg' dimension"),
        (lambda: anticorrelation(DISPARITY, DISPARITY[1:]), "equal sizes and labels"),
        (lambda: anticorrelation(DISPARITY, FREQUENCY), "anticorrelated: must have the dimensions"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
