"""Comparisons under gratings with a frequency, random dots, white noise and movies."""

import numpy as np
import pytest

import popsim
from popsim.comparison.ablations import sources_present
from popsim.comparison.experiment import set_up
from popsim.comparison.homogenize import typical_cells, typical_preferences
from popsim.plots import plot_comparison, save_report

MACAQUE = {"preset": "macaque", "n_units": 450, "size_mm": 1.5}
LINEAR = MACAQUE | {
    "preset": "uniform",
    "disable": ["monocular", "adaptation", "normalization", "feedforward"],
}
CELL = {
    "preferred_orientation_deg": 90,
    "ocular_dominance": 0,
    "preferred_frequency_cpd": 2,
    "rf_sigma_deg": 0.3,
}
BRIEF = {"duration_ms": 50}
DOTS = {"kind": "random-dots", "diameter_deg": 2} | BRIEF
GRATING = {"kind": "grating", "spatial_frequency_cpd": 2} | BRIEF
NOISE = {"kind": "white-noise", "n_checks": 16} | BRIEF
MOVIE = {
    "kind": "movie",
    "left": np.random.default_rng(0).random((3, 48, 48)),
    "pixel_deg": 0.04,
    "frame_ms": 20,
}


def spec(stimulus, population=MACAQUE):
    return {"population": population, "stimulus": stimulus, "engine": {"dt_ms": 1, "threads": 1}}


def quickly(*tables, ablations=False):
    return popsim.compare(spec(*tables), ablations=ablations, pooling=False)


def experiment_for(stimulus, population=MACAQUE):
    experiment = set_up(popsim.load_spec(spec(stimulus, population)), None, None)
    return experiment, typical_preferences(experiment, np.ones(len(experiment.recorded)))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("shown", [DOTS, GRATING, NOISE, MOVIE], ids=lambda shown: shown["kind"])
@pytest.mark.parametrize("compound", [False, True])
def test_every_picture_can_be_compared_and_repeated(shown, compound):
    stimulus = shown | {"contrast": [0.2, 0.5, 1]}
    if compound:
        test = {"kind": "superposition", "parts": [stimulus, GRATING | {"contrast": 0.05}]}
        stimulus = {"kind": "adapt-test", "adapter": shown, "test": test, "gap_ms": 20}
    c50 = quickly(stimulus, ablations=False if compound else ["all_sources"]).estimate.sel(measure="c50")
    assert c50.sel(level=["unit", "typical", "mua", "imaging"], layer="all").notnull().all()
    power = popsim.estimate_power(spec(stimulus), n_units=2, n_trials=2, n_experiments=2)
    np.testing.assert_allclose(power.truth.sel(measure="c50"), c50.sel(level="unit", layer=power.layer))


def test_frequency_tuning_of_linear_cells_has_its_closed_form_at_every_level(tmp_path, without_layout):
    stimulus = GRATING | {"spatial_frequency_cpd": 2 ** np.arange(-0.5, 2.1, 0.125), "drift_hz": 4}
    population = LINEAR | {"parameters": CELL | {"exponent": 1}}
    found = quickly(stimulus, population)
    estimate = found.estimate.sel(level=["unit", "typical", "mua", "imaging"], layer="all")
    half = np.sqrt(2 * np.log(2)) / (2 * np.pi * 0.3)
    np.testing.assert_allclose(estimate.sel(measure="peak_frequency_cpd"), 2, rtol=0.01)
    np.testing.assert_allclose(
        estimate.sel(measure="bandwidth_octaves"), np.log2((2 + half) / (2 - half)), rtol=0.02
    )
    assert "frequency bandwidth (octaves)" in save_report(found, tmp_path / "report.html").read_text()
    power = popsim.estimate_power(spec(stimulus, population), n_units=3, n_experiments=2)
    assert power.bias.sel(measure="peak_frequency_cpd").notnull().all()


def test_mixed_frequencies_are_why_pools_are_broadly_tuned():
    mixed = {"cycles_per_sigma": 0.6, "rf_sigma_deg": popsim.Choice(values=[0.2, 0.3]), "exponent": 1}
    cells = {"preferred_orientation_deg": 90, "ocular_dominance": 0, "preferred_phase_deg": 0} | mixed
    stimulus = GRATING | {"spatial_frequency_cpd": 2 ** np.arange(0, 2.6, 0.25), "drift_hz": 4}
    found = quickly(stimulus, LINEAR | {"parameters": cells}, ablations=True)
    assert found.cause.sel(measure="bandwidth_octaves", level="imaging", layer="all") == "frequency_mixing"


def test_correlated_and_anticorrelated_dots_make_separate_curves():
    disparities = np.linspace(-0.2, 0.4, 7)
    stimulus = DOTS | {"disparity_deg": disparities, "correlation": [-1, 1], "duration_ms": 600}
    cells = CELL | {"rf_sigma_deg": 0.2, "position_disparity_x_deg": 0.1}
    found = quickly(stimulus, LINEAR | {"parameters": cells})
    estimate = found.estimate.sel(level=["unit", "mua", "imaging"], layer="all")
    np.testing.assert_allclose(estimate.sel(measure="best_disparity_deg"), 0.1, atol=0.05)  # half a step
    assert (estimate.sel(measure="anticorrelated_slope") < 0).all()
    assert "Disparity tuning is measured at correlation = 1." in found.notes
    assert len(plot_comparison(found, "curves").axes) == 3


def test_the_correlated_curve_is_taken_even_where_it_is_the_weaker():
    stimulus = DOTS | {"disparity_deg": [-0.03, -0.01, 0.01, 0.03], "correlation": [-1, 1]}
    found = quickly(stimulus, LINEAR | {"parameters": CELL | {"phase_disparity_deg": 180}})
    assert found.disparity_tuning.mean() < found.anticorrelated_tuning.mean()


def test_units_are_chosen_by_what_the_stimulus_has():
    def chosen(stimulus, name):
        experiment, _ = experiment_for(stimulus, MACAQUE | {"n_units": 3000, "size_mm": 4})
        return experiment.units[name][experiment.recorded]

    assert np.histogram(chosen(DOTS, "preferred_orientation_deg"), 4, (0, 180))[0].min() > 0
    assert abs(np.log2(chosen(GRATING, "preferred_frequency_cpd") / 2)).max() <= 0.5
    series = chosen(GRATING | {"spatial_frequency_cpd": [1, 2, 4, 8]}, "preferred_frequency_cpd")
    assert series.min() < 1.5 and series.max() > 4


def test_edited_fields_keep_a_coherent_size_and_frequency():
    experiment, preferences = experiment_for(GRATING)
    units = experiment.units
    cycles = units["rf_sigma_deg"] * units["preferred_frequency_cpd"]
    typical, stand_ins = typical_cells(experiment, preferences)
    means = np.bincount(units.layer, cycles) / np.bincount(units.layer)
    np.testing.assert_allclose(
        typical.rf_sigma_deg * typical.preferred_frequency_cpd, means[units.layer], rtol=1e-5
    )
    assert abs(np.log2(typical.preferred_frequency_cpd[stand_ins] / 2)).max() < 0.5
    others = np.setdiff1d(typical.unit, stand_ins)
    np.testing.assert_array_equal(
        typical.position_disparity_x_deg[others], units["position_disparity_x_deg"][others]
    )
    edits = sources_present(experiment, preferences)["frequency_mixing"]
    np.testing.assert_allclose(edits["rf_sigma_deg"] * edits["preferred_frequency_cpd"], cycles, rtol=1e-5)


def test_without_phase_mixing_a_still_grating_suits_simple_cells_wherever_they_lie():
    cells = LINEAR | {"parameters": CELL | {"complexity": 0, "exponent": 1}}
    experiment, preferences = experiment_for(GRATING, cells)
    edits = sources_present(experiment, preferences | {"preferred_phase_deg": 0})["phase_mixing"]
    population = experiment.population.assign(preferred_phase_deg=("unit", edits["preferred_phase_deg"]))
    rate = popsim.simulate(population, popsim.Grating(spatial_frequency_cpd=2)).rate.sel(time=200)
    assert rate.min() > 0.99 * rate.max() > 0
