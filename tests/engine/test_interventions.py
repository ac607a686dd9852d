"""Interventions, against closed forms and against the same change made to the population."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import popsim
from popsim import Grating, Intervention, Record
from popsim.population.parameters import LAYERS, STAGES

GRATING = Grating(contrast=0.5, diameter_deg=1.5, duration_ms=150)


@pytest.fixture(scope="module")
def macaque():
    return popsim.make_population("macaque", n_units=3000, size_mm=3, seed=2)


def evoked_by_layer(result):
    means = (result.rate - result.baseline_hz).mean("time").groupby("layer").mean()
    return means.sel(layer=list(LAYERS)).transpose("condition", "layer").values


def test_a_pulse_of_current_charges_the_units_in_its_patch_as_a_leaky_integrator():
    cells = popsim.make_population(
        "uniform", n_units=600, disable=STAGES, parameters={"tau_potential_ms": 10}
    )
    pulse = Intervention(
        layer="supragranular", current=0.4, x_mm=1, radius_mm=1.5, onset_ms=-20.2, duration_ms=50
    )
    record = Record(signals="potential", start_ms=0, end_ms=80, step_ms=1)
    found = popsim.simulate(cells, Grating(contrast=0), record, interventions=[pulse]).potential[0]
    time = found.time.values + 0.5
    course = (
        0.4 * (1 - np.exp(-(np.minimum(time, 29.8) + 20.2) / 10)) * np.exp(-np.maximum(time - 29.8, 0) / 10)
    )
    inside = (cells.layer == "supragranular") & (np.hypot(cells.x_mm - 1, cells.y_mm) < 1.5)
    assert 20 < inside.sum() < 100
    assert_allclose(found, np.outer(inside, course), atol=0.002)


def test_a_current_without_an_onset_has_settled_when_the_recording_begins():
    cells = popsim.make_population("uniform", n_units=300, disable="feedforward")
    record = Record(signals="potential", start_ms=-30, end_ms=0)
    found = popsim.simulate(cells, Grating(contrast=0), record, interventions=Intervention(current=0.2))
    assert_allclose(found.potential, 0.2 / np.hypot(0.1, 0.2), rtol=2e-3)


@pytest.mark.parametrize("preset", ["macaque", "macaque-1"])
@pytest.mark.parametrize("layer", LAYERS)
def test_a_gain_on_a_whole_layer_is_a_change_of_its_weights(preset, layer):
    cells = popsim.make_population(preset, n_units=900, size_mm=3)
    factor = np.where(cells.layer == layer, 0.4, 1)
    scaled = cells.assign({name: cells[name] * factor for name in ("afferent_weight", "feedforward_weight")})
    expected = popsim.simulate(scaled, GRATING).rate
    found = popsim.simulate(cells, GRATING, interventions=[Intervention(layer=layer, gain=0.4)]).rate
    assert_allclose(found, expected, atol=1e-4 * float(expected.max()))


@pytest.mark.parametrize("how", [{"gain": [1, 0]}, {"current": [0, -100]}])
def test_silencing_travels_to_later_layers_only(macaque, how):
    result = popsim.simulate(macaque, GRATING, interventions=[Intervention(layer=LAYERS, **how)])
    intact, silenced = evoked_by_layer(result).reshape(3, 2, 3).swapaxes(0, 1)
    kept = silenced / intact  # (silenced, recorded)
    assert_allclose(np.diag(kept), 0, atol=1e-6)
    assert kept[0, 1] < 0.25
    # Only its direct input is left, as if the earlier layers had none.
    cut = macaque.assign(afferent_weight=macaque.afferent_weight * (macaque.layer != "granular"))
    assert 0.1 < kept[0, 2] < 0.6
    assert_allclose(silenced[0, 2], evoked_by_layer(popsim.simulate(cut, GRATING)).ravel()[2], rtol=1e-3)
    assert_allclose(kept[np.tril_indices(3, -1)], 1, rtol=1e-4)


def test_a_current_in_the_granular_layer_drives_the_others_without_a_stimulus(macaque):
    light = Intervention(layer="granular", current=2, radius_mm=0.5, onset_ms=50, duration_ms=100)
    result = popsim.simulate(macaque, Grating(contrast=0), "potential", interventions=[light]).potential[0]
    above = result.isel(unit=(result.layer == "supragranular").values)
    distance_mm, during = np.hypot(above.x_mm, above.y_mm), above.sel(time=140)
    assert above.sel(time=slice(0, 45)).max() == 0
    assert during[distance_mm < 0.5].min() > 5 * during[distance_mm > 1].max() > 0


def test_lists_are_crossed_labelled_stored_and_repeated(tmp_path):
    spec = {
        "population": {"n_units": 300},
        "stimulus": {"kind": "grating", "contrast": [0.2, 0.8], "duration_ms": 50},
        "intervention": [
            {"layer": ["granular", "All"], "gain": 0.5},
            {"current": [0, 0.1], "duration_ms": 120},
        ],
    }
    result = popsim.simulate_spec(spec)
    assert result.contrast.values.tolist() == [0.2] * 4 + [0.8] * 4
    assert result.intervention_layer.values.tolist() == ["granular", "granular", "all", "all"] * 2
    assert result.intervention2_current.values.tolist() == [0, 0.1] * 4
    assert result.time[-1] == 215  # 100 ms after the later of stimulus and intervention
    one = [{"layer": "all", "gain": 0.5}, {"current": 0.1, "duration_ms": 120}]
    assert_array_equal(popsim.simulate_spec(spec | {"intervention": one}).rate, result.rate[3::4])
    popsim.save(result, tmp_path / "result.nc")
    assert popsim.load(tmp_path / "result.nc").identical(result)
    assert_array_equal(popsim.simulate_spec(tmp_path / "result.nc").rate, result.rate)


@pytest.mark.parametrize("gain", [0, [0, 1]])
def test_the_summary_figure_names_the_layers(gain):
    cells, silence = popsim.make_population(n_units=300), Intervention(layer=LAYERS, gain=gain)
    figure = popsim.plots.plot_summary(popsim.simulate(cells, GRATING, interventions=[silence]))
    assert figure.axes[1].get_xticklabels()[-1].get_text().count("infragranular") == 1


def test_threads_do_not_change_the_numbers():
    cells, patch = (
        popsim.make_population("macaque", n_units=12_000),
        Intervention(gain=2, radius_mm=1, onset_ms=60),
    )
    one, two = (
        popsim.simulate(cells, GRATING, interventions=[patch], engine=popsim.Engine(threads=n)).rate
        for n in (1, 2)
    )
    assert_array_equal(one, two)


def test_the_macaque_bears_what_would_make_the_published_equations_run_away(macaque):
    strong = [Intervention(gain=5, current=10)]
    with pytest.raises(popsim.DivergenceError, match="or an intervention's gain or current"):
        popsim.simulate(macaque.assign(modulator_feedback=1), GRATING, interventions=strong)
    result = popsim.simulate(macaque, GRATING, interventions=strong)
    assert result.rate.max() < 1000 / macaque.refractory_ms.max() + macaque.baseline_hz.max()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"layer": "granulr"}, "intervention.layer: .*did you mean 'granular'"),
        ({"gain": -1}, "intervention.gain: must be greater than or equal to 0"),
        ({"gain": []}, "intervention.gain: is an empty list"),
        ({"x_mm": 1}, "intervention.radius_mm: is needed"),
        ({"diameter_mm": 1}, "did you mean 'radius_mm'"),
        ({"x_mm": 9, "radius_mm": 1}, "no unit lies within radius_mm = 1 of"),
        ("granular", "must be an Intervention"),
    ],
)
def test_a_bad_intervention_is_named(macaque, settings, message):
    with pytest.raises(popsim.InputError, match=message):
        popsim.simulate(macaque, GRATING, interventions=[settings])


def test_one_that_begins_after_the_recording_is_warned_of(macaque):
    with pytest.warns(UserWarning, match="onset_ms: 900 is after the recording"):
        popsim.simulate(macaque, GRATING, interventions=[Intervention(gain=0, onset_ms=900)])


def test_a_comparison_refuses_them():
    with pytest.raises(popsim.InputError, match=r"intervention: .*simulate"):
        popsim.compare({"stimulus": {"kind": "grating"}, "intervention": {"gain": 0.5}})
