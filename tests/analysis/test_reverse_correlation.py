import numpy as np
import pytest
import xarray as xr

import popsim
from popsim.analysis.reverse_correlation import reverse_correlation


@pytest.fixture(scope="module")
def frames():
    return popsim.WhiteNoise(n_checks=3, frame_ms=10, duration_ms=20_000, contrast_left=0.5).frames()


def test_a_linear_response_gives_its_weights_at_its_delay_alone(frames):
    weights = xr.DataArray(np.arange(9.0).reshape(3, 3), dims=("y_deg", "x_deg"))
    drive = 20 + xr.dot(frames.sel(eye="left", drop=True), weights)
    rate = xr.DataArray(np.repeat(drive.values, 5), {"time": 30 + 2.0 * np.arange(5 * drive.size)})
    maps = reverse_correlation(rate, frames, [30, 35, 60])
    error = 4 * float(drive.std()) / 0.5 / np.sqrt(drive.size)
    for lag_ms, share in [(30, 1), (35, 0.5), (60, 0)]:
        np.testing.assert_allclose(maps.sel(lag_ms=lag_ms, eye="left"), share * weights, atol=error)
    assert maps.sel(eye="right").isnull().all()


def test_missing_bins_cost_only_their_own_frames_unit_and_delay():
    rng = np.random.default_rng(0)
    pixels, rates = rng.normal(size=(40, 2)), rng.normal(20, 3, (82, 4))
    rates[31, 1] = rates[50:, 2] = rates[:, 3] = np.nan
    shown = xr.DataArray(pixels, {"time": 10 * np.arange(40)}, ("time", "x"))
    rate = xr.DataArray(rates, {"time": 5 * np.arange(82)}, ("time", "unit"))
    maps = reverse_correlation(rate, shown, [0, 5]).values
    for unit, bins_late, x in np.ndindex(3, 2, 2):
        means = rates[bins_late : bins_late + 80, unit].reshape(40, 2).mean(axis=1)
        seen = ~np.isnan(means)
        assert maps[unit, bins_late, x] == pytest.approx(np.polyfit(pixels[seen, x], means[seen], 1)[0])
    assert np.isnan(maps[3]).all()


def test_a_pixel_has_no_slope_unless_it_changes_while_the_response_is_recorded():
    time = {"time": 10 * np.arange(200)}
    pixels = np.full((200, 2), 0.1)  # their mean is not exactly 0.1
    pixels[0, 1] = 1
    rates = np.random.default_rng(0).normal(20, 3, (200, 2))
    rates[0, 1] = np.nan
    rate, shown = xr.DataArray(rates, time, ("time", "unit")), xr.DataArray(pixels, time, ("time", "x"))
    assert reverse_correlation(rate, shown, 0)[:, 0].isnull().values.tolist() == [[True, False], [True, True]]


def test_a_simple_cells_field_is_recovered_with_the_whole_circuit_on():
    population = popsim.make_population(n_units=60, size_mm=1, parameters={"rf_sigma_deg": 0.2})
    cells = population.isel(unit=((population.layer == "granular") & (population.complexity == 0)).values)
    noise = popsim.WhiteNoise(contrast_left=1, check_deg=0.1, n_checks=14, frame_ms=20, duration_ms=120_000)
    record = popsim.Record(units=cells.unit, step_ms=10)
    sheet = population.assign(ocular_dominance=abs(population.ocular_dominance))
    rate = popsim.simulate(sheet, noise, record, engine=popsim.Engine(dt_ms=2)).rate[0]
    maps = reverse_correlation(rate, noise.frames().sel(eye="left"), 40).isel(lag_ms=0)
    truth = popsim.receptive_fields(cells, maps.x_deg, maps.y_deg).sel(eye="left").real
    assert len(maps) > 3 and xr.corr(maps, truth, ["y_deg", "x_deg"]).median() > 0.9


@pytest.mark.parametrize(
    ("times", "lags", "message"),
    [([0, 5], 30, "response: does not cover two frames"), ([0, 500], [], "lags_ms: must be one or more")],
)
def test_bad_input_is_named(frames, times, lags, message):
    with pytest.raises(popsim.InputError, match=message):
        reverse_correlation(xr.DataArray([1.0, 2.0], {"time": times}), frames, lags)
