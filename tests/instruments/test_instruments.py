import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import popsim
from popsim import InputError, Record

GRATING = popsim.Grating(contrast=0.8, orientation_deg=40, diameter_deg=1.0, x_deg=0.2, duration_ms=60)


@pytest.fixture(scope="module")
def population():
    return popsim.make_population("macaque-1", n_units=20_000, size_mm=5, seed=1)


@pytest.fixture(scope="module")
def result(population):
    record = Record(
        signals=["rate", "potential", "mua", "vsdi"], n_probes=6, pixel_mm=0.05, end_ms=100, step_ms=20
    )
    return popsim.simulate(population, GRATING, record).isel(condition=0)


def test_a_contact_averages_the_rates_around_it(result):
    sites = result.mua.isel(site=slice(None, None, 7))
    distance = sum((result[name] - sites[f"site_{name}"]) ** 2 for name in ("x_mm", "y_mm", "depth_mm"))
    weight = np.exp(-distance / (2 * 0.08**2))
    expected = xr.dot(weight, result.rate, dim="unit") / weight.sum("unit")
    assert_allclose(sites, expected, atol=0.02 * float(expected.max()))


def test_pixels_without_a_unit_are_warned_of():
    sparse = popsim.make_population("macaque", n_units=60, size_mm=3)
    with pytest.warns(UserWarning, match="pixels have no unit in reach") as caught:
        result = popsim.simulate(sparse, GRATING, Record(signals="vsdi", blur_mm=0))
    assert caught[0].filename == __file__
    assert 0 < result.vsdi.any(["condition", "time"]).sum() <= 60


def test_contacts_span_the_layers_every_tenth_of_a_millimetre(result):
    probe = result.mua.isel(site=result.site_probe == 3)
    assert_allclose(probe.site_depth_mm, np.arange(0.05, 1.8, 0.1))
    assert (
        probe.site_layer.values.tolist() == ["supragranular"] * 7 + ["granular"] * 5 + ["infragranular"] * 6
    )


def test_probes_sit_apart_in_covered_columns_of_the_right_orientation(result):
    places = np.unique(result.site_x_mm + 1j * result.site_y_mm)
    assert len(places) == 6 and np.sort(abs(places[:, None] - places))[:, 1].min() > 0.3
    for place in places:
        assert abs(complex(place.real / 3.25 - 0.2, place.imag / 2.75)) < 0.5
        near = abs(result.x_mm + 1j * result.y_mm - place) < 0.1
        mean = np.exp(2j * np.radians(result.preferred_orientation_deg[near] - 40)).mean()
        assert abs(np.degrees(np.angle(mean))) / 2 < 15


def test_a_pixel_averages_potentials_by_depth_and_distance(result):
    pixels = result.vsdi.sel(x=[-2, 0, 1.5], y=[-1, 0])
    distance = (result.x_mm - 0.2 * 3.25 - pixels.x) ** 2 + (result.y_mm - pixels.y) ** 2
    weight = np.exp(-distance / (2 * 0.2**2) - result.depth_mm / 0.4)
    expected = xr.dot(weight, result.potential, dim="unit") / weight.sum("unit")
    assert_allclose(pixels, expected.transpose(*pixels.dims), atol=0.01 * float(expected.max()))


def test_a_sample_is_the_mean_over_the_bin_that_starts_at_its_label(population, result):
    fine = popsim.simulate(population, GRATING, Record(max_units=40, end_ms=100, step_ms=2)).rate[0]
    assert result.time.values.tolist() == [0, 20, 40, 60, 80]
    assert_allclose(result.rate.sel(unit=fine.unit), fine.coarsen(time=10).mean(), rtol=1e-5)


def test_recorded_units_carry_their_true_parameters(population):
    rate = popsim.simulate(population, GRATING, Record(units=[19_000, 5])).rate
    chosen = population.sel(unit=[19_000, 5])
    for name, variable in chosen.sel(lamina=chosen.layer).items():
        np.testing.assert_array_equal(rate[name], variable)


def test_driven_units_match_the_stimulus(population):
    rate = popsim.simulate(population, GRATING, Record(select="driven", max_units=60)).rate
    assert rate.sizes["unit"] == 60
    assert (np.cos(2 * np.radians(rate.preferred_orientation_deg - 40)) > 0).all()


def test_instruments_work_on_three_units():
    result = popsim.simulate(popsim.make_population(n_units=3), popsim.Grating(), ["mua", "vsdi"])
    assert result.mua.min() > 0 and np.isfinite(result.vsdi).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"signals": ["vsd"]}, "signals: .* did you mean 'vsdi'"),
        ({"units": [10**6]}, "record.units: the population has no unit 1000000"),
        ({"start_ms": 50, "end_ms": 10}, "end_ms: must be after start_ms"),
        (
            {"signals": "mua", "probe_positions_mm": [[9, 0]]},
            "record.probe_positions_mm: must lie on the sheet",
        ),
        ({"end_ms": 3e6, "step_ms": 0.1}, "record: the result would need .* GB of memory"),
    ],
)
def test_bad_recordings_are_named(population, settings, message):
    with pytest.raises(InputError, match=message):
        popsim.simulate(population, GRATING, Record(**settings))
