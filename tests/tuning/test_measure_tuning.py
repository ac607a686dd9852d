"""`measure_tuning` recovers the parameters of units from their rates, with the whole circuit on.

Tolerances follow from the method: half of the 15 deg between directions; the quarter octave between
frequencies; a tenth of a cycle in position, where the search stops; and one step between disparities.
"""

import numpy as np
import pytest
import xarray as xr

import popsim
from popsim.plots import plot_tuning
from popsim.tuning.indices import with_indices

ONE_THREAD = popsim.Engine(threads=1)
FEW_FREQUENCIES = 2 ** np.arange(-1, 3.1, 0.5)
KNOWN_FIELDS = {"preferred_frequency_cpd": 2, "rf_sigma_deg": 0.2}


def small(preset="macaque", **parameters):
    return popsim.make_population(preset, n_units=300, size_mm=2, parameters=parameters)


def measure(population, units, series=(), **options):
    return popsim.measure_tuning(population, units, series=series, engine=ONE_THREAD, **options)


def apart(first, second, period):
    return abs((first - second + period / 2) % period - period / 2)


@pytest.fixture(scope="module", params=["macaque", "cat"])
def granular(request):
    """The first simple and complex cells of the layer whose input is all its own."""
    population = small(request.param)
    own = population.unit[population.layer == "granular"]
    units = [unit for kind in (0, 1) for unit in own[population.complexity.sel(unit=own) == kind].values[:3]]
    # At 2 Hz the membrane smooths little of a simple cell's modulation away.
    return measure(population, units, ["position"], drift_hz=2), population.sel(unit=units)


@pytest.mark.slow
def test_orientation_direction_and_frequency(granular):
    found, true = granular
    assert (apart(found.best_orientation_deg, true.preferred_orientation_deg, 180) < 7.5).all()
    direction = true.preferred_orientation_deg + 90 * true.preferred_direction
    selective = true.direction_selectivity > 0.1
    assert selective.any() and (apart(found.best_direction_deg, direction, 360) < 7.5)[selective].all()
    assert (abs(np.log2(found.peak_frequency_cpd / true.preferred_frequency_cpd)) < 0.25).all()


@pytest.mark.slow
def test_the_fields_place_and_position_disparity(granular):
    found, true = granular
    stronger = xr.where(true.ocular_dominance > 0, "left", "right")
    binocular = abs(true.ocular_dominance) < 0.8
    assert binocular.any()
    for axis in "xy":
        magnification = true.attrs[f"magnification_{axis}_mm_per_deg"]
        disparity, place = true[f"position_disparity_{axis}_deg"], found[f"field_{axis}_deg"]
        centre = true[f"{axis}_mm"] / magnification + true[f"rf_offset_{axis}_deg"]
        error = place.sel(eye=stronger) - (centre - np.sign(true.ocular_dominance) * disparity / 2)
        assert (abs(error) * true.preferred_frequency_cpd < 0.1).all()
        error = place.sel(eye="right") - place.sel(eye="left") - disparity
        assert (abs(error) * true.preferred_frequency_cpd < 0.2)[binocular].all()


@pytest.mark.slow
def test_dominance_and_simple_or_complex(granular):
    found, true = granular
    biased = abs(true.ocular_dominance) > 0.1
    assert biased.any() and (found.eye_balance * true.ocular_dominance > 0)[biased].all()
    np.testing.assert_array_equal(found.modulation_ratio > 1, true.complexity == 0)


def test_indices_of_a_linear_cell_equal_their_closed_forms():
    fields = {"preferred_frequency_cpd": 2, "rf_sigma_deg": 0.3, "preferred_orientation_deg": 30}
    cell = fields | {"exponent": 1, "ocular_dominance": 0.4, "bandwidth_deg": 25, "phase_disparity_deg": 70}
    cell |= {"preferred_direction": [1, -1, 1], "direction_selectivity": 0.5, "complexity": [1, 1, 0]}
    stages = ["monocular", "adaptation", "normalization", "feedforward"]
    population = popsim.make_population("uniform", n_units=3, parameters=cell, disable=stages)
    found = measure(population, [0, 1, 2], ["phase", "size"], frequencies_cpd=2 ** np.arange(-1, 3, 0.125))
    half_width_cpd = np.sqrt(2 * np.log(2)) / (2 * np.pi * 0.3)
    np.testing.assert_allclose(
        found.bandwidth_octaves, np.log2((2 + half_width_cpd) / (2 - half_width_cpd)), rtol=0.02
    )
    np.testing.assert_allclose(found.bandwidth_deg, 25, atol=1)
    np.testing.assert_allclose(found.eye_balance, 0.4, atol=0.01)
    np.testing.assert_allclose(found.best_phase_deg, 70, atol=1)  # whichever way the grating drifts
    np.testing.assert_allclose(found.modulation_ratio, [0, 0, np.pi / 2], atol=0.03)
    np.testing.assert_allclose(found.suppression, 0, atol=0.01)


@pytest.mark.parametrize(("preset", "scale"), [("macaque", 1), ("cat", 4)])
def test_dots_find_the_position_disparity_and_invert_when_anticorrelated(preset, scale):
    cell = {
        "preferred_frequency_cpd": 2 / scale,
        "rf_sigma_deg": 0.2 * scale,
        "preferred_orientation_deg": 90,
    }
    cell |= {"complexity": 1, "ocular_dominance": 0, "phase_disparity_deg": 0, "position_disparity_y_deg": 0}
    cell["subunit_coherence"] = 1
    population = small(preset)
    for name, value in cell.items():
        population[name][:2] = value
    population["position_disparity_x_deg"][:2] = true = scale * np.array([-0.23, 0.14])
    ranges = {
        "disparities_deg": scale * np.linspace(-0.4, 0.4, 9),
        "frequencies_cpd": FEW_FREQUENCIES / scale,
    }
    found = measure(population, [0, 1], "disparity", **ranges)
    np.testing.assert_allclose(found.best_disparity_deg, true, atol=0.1 * scale)
    assert (found.anticorrelated_slope < 0).all()


QUICK = {
    "frequencies_cpd": FEW_FREQUENCIES,
    "diameters_deg": [0.1, 0.3, 0.6, 1, 2, 4],
    "disparities_deg": [-0.2, -0.1, 0, 0.1],
    "dots_ms": 500,
}


@pytest.fixture(scope="module")
def everything():
    """A good unit, a silent one, and one that prefers a frequency beyond the range."""
    population = small(**KNOWN_FIELDS)
    population["gain_hz"][1], population["preferred_frequency_cpd"][2] = 0, 9
    return measure(population, [2, 0, 1], None, **QUICK), population


def test_a_unit_does_not_depend_on_the_others(everything):
    found, population = everything
    xr.testing.assert_allclose(measure(population, 0, None, **QUICK), found.sel(unit=[0]), rtol=1e-6)


def test_what_cannot_be_measured_is_nan_with_the_reason(everything):
    found = everything[0]
    of_gratings = ["peak_frequency_cpd", "best_direction_deg", "eye_balance", "modulation_ratio", "c50"]
    of_gratings += ["field_x_deg", "suppression", "summation_size_deg", "phase_modulation"]
    assert all(found[name].sel(unit=0).notnull().any() for name in of_gratings)
    assert all(found[name].sel(unit=[1, 2]).isnull().all() for name in of_gratings)
    assert (
        found.drop_vars(["spontaneous_hz", "disparity_error"]).sel(unit=1).count().to_dataarray().sum() == 0
    )
    reason = found.peak_frequency_cpd.nan_reason
    assert "1 of 3: the unit does not respond" in reason and "1 of 3: the peak lies at an end" in reason
    assert all("nan_reason" in each.attrs for each in found.values() if each.isnull().any())
    assert "hold NaN" not in found.nan_reason


def test_a_silent_unit_alone_gives_nan_too():
    found = measure(small(gain_hz=0), 0, ["contrast", "drift", "phase"], frequencies_cpd=[1, 2, 3, 4])
    assert found.drop_vars("spontaneous_hz").count().to_dataarray().sum() == 0


def test_a_bound_of_the_fit_is_not_given_as_c50_or_exponent():
    contrast = np.array([0, 0.015, 0.03, 0.06, 0.12, 0.25, 0.5, 0.75, 1])
    c50, n = np.array([[0.2, 0.006, 0.2, 0.2], [2, 2, 12, 0.3]])[..., None]
    rates = 30 * contrast**n / (contrast**n + c50**n)
    curves = {"contrast_response": (("unit", "contrast"), rates), "spontaneous_hz": ("unit", np.zeros(4))}
    found = with_indices(xr.Dataset(curves, {"contrast": contrast}), 1)
    np.testing.assert_allclose(found.c50, [0.2, np.nan, np.nan, np.nan], rtol=1e-6)
    np.testing.assert_allclose(found.contrast_exponent, [2, np.nan, np.nan, np.nan], rtol=1e-6)
    assert "3 of 4: the curve needs" in found.c50.nan_reason


def test_a_size_beyond_the_range_is_nan():
    found = measure(small(**KNOWN_FIELDS), 0, "size", **QUICK | {"diameters_deg": [0.02, 0.04, 0.08, 0.16]})
    assert found.size_tuning.notnull().all()
    assert found[["summation_size_deg", "suppression"]].to_dataarray().isnull().all()


def test_the_result_is_labelled_saved_and_drawn(everything, tmp_path):
    found = everything[0]
    assert list(found.unit) == [2, 0, 1]
    assert all("long_name" in each.attrs for each in found.variables.values())
    assert all("units" in each.attrs for each in found.values())
    loaded = popsim.load(popsim.save(found, tmp_path / "tuning.nc"))
    xr.testing.assert_identical(loaded, found)
    plot_tuning(loaded).savefig(tmp_path / "tuning.png", dpi=40)
    assert len(plot_tuning(loaded.sel(unit=0)).axes) == 7
    with pytest.raises(popsim.InputError, match="units: the result has no unit 5"):
        plot_tuning(loaded, 5)


def test_by_default_each_layer_gives_four_units_and_a_released_preset_warns():
    with pytest.warns(UserWarning, match="no spatial frequency") as caught:
        found = measure(small("macaque-1"), None, frequencies_cpd=[0.25, 0.5, 1, 2, 4])
    assert len(caught) == 1
    assert list(found.layer.to_series().value_counts()) == [4, 4, 4]
    assert found.best_orientation_deg.notnull().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"units": 300}, "units: the population has no unit 300"),
        ({"units": [1, 1]}, "units: names a unit twice"),
        ({"units": []}, "units"),
        ({"units": 1.5}, "units"),
        ({"series": "sise"}, "did you mean 'size'"),
        ({"contrast": 0}, "contrast"),
        ({"drift_hz": 0}, "drift_hz"),
        ({"frequencies_cpd": [1, 2]}, "frequencies_cpd: needs at least 4"),
        ({"diameters_deg": [0, 1, 2, 3]}, "diameters_deg"),
        ({"disparities_deg": [0, 1, 2, np.nan]}, "disparities_deg"),
        ({"dots_ms": 10}, "dots_ms"),
        ({"engine": 2}, "engine"),
    ],
)
def test_bad_input_is_refused_in_one_line(options, message):
    with pytest.raises(popsim.InputError, match=message) as caught:
        popsim.measure_tuning(small(), **options)
    assert "\n" not in str(caught.value)
