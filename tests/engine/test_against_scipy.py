"""The whole circuit against an independent, accurate integration of its equations."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import popsim
from tests.engine.oracle import gabor_patch, integrate, movie

STEP_MS, END_MS, FINE = 2, 200, 8


def worst_errors(population, drift_hz, grid_mm, interventions=()):
    eyes = {"contrast": (0.8, 0.3), "orientation_deg": (80, 100), "phase_deg": (20, -45)}
    shared = {"sigma_deg": 0.4, "drift_hz": drift_hz, "duration_ms": 110}
    per_eye = {
        key.replace("_deg", f"_{eye}_deg").replace("contrast", f"contrast_{eye}"): value
        for key, pair in eyes.items()
        for eye, value in zip(("left", "right"), pair, strict=True)
    }
    stimulus, seen = popsim.Gabor(**per_eye, **shared), gabor_patch(population, **eyes, **shared)
    return errors_against(seen, population, stimulus, grid_mm, interventions)


def errors_against(seen, population, stimulus, grid_mm, interventions=()):
    record = popsim.Record(signals=["potential", "rate"], end_ms=END_MS, step_ms=STEP_MS)
    result = popsim.simulate(
        population, stimulus, record, interventions=interventions, engine=popsim.Engine(grid_mm=grid_mm)
    )

    times_ms = (np.arange(END_MS // STEP_MS * FINE) + 0.5) * STEP_MS / FINE
    errors = []
    for name, fine in zip(record.signals, integrate(population, seen, times_ms, interventions), strict=True):
        expected = fine.reshape(len(fine), -1, FINE).mean(axis=-1)
        assert np.ptp(expected, axis=1).max() > 0.3
        errors.append(np.abs(result[name].values[0] - expected).max() / expected.max())
    return errors


@pytest.mark.parametrize(
    ("preset", "wiring", "drift_hz"),
    [("macaque-1", f"M{number}", 8 * (number % 2)) for number in range(1, 7)] + [("cat-1", "M5", 4)],
)
def test_every_unit_is_within_one_percent_of_the_peak(preset, wiring, drift_hz):
    changes = {"eye_gain_right": 0.8, "tau_interocular_ms": popsim.Uniform(low=5, high=60)}
    population = popsim.make_population(
        preset, n_units=150, size_mm=3, wiring=wiring, parameters=changes, seed=3
    )
    # So few units fall anywhere in a cell, and only a fine grid gives each its own weight.
    assert max(worst_errors(population, drift_hz, grid_mm=0.05)) < 0.01


@pytest.mark.parametrize(
    ("name", "low", "high"), [("pool_weight", 0, 1), ("tau_potential_ms", 1, 10), ("tau_modulator_ms", 1, 20)]
)
def test_a_parameter_that_the_presets_hold_constant_may_vary(name, low, high):
    changes = {name: popsim.Uniform(low=low, high=high)}
    population = popsim.make_population("macaque-1", n_units=150, size_mm=3, parameters=changes, seed=3)
    assert max(worst_errors(population, drift_hz=0, grid_mm=0.05)) < 0.01


def with_every_mechanism(preset, **settings):
    """Adaptation is quick enough to matter, and what is one number in the presets varies."""
    changes = {
        "cycles_per_sigma": 0,
        "beyond_edge": 0,
        "modulator_feedback": 0.2,
        "tau_monocular_adaptation_ms": 60,
        "tau_binocular_adaptation_ms": 80,
        "tau_interocular_ms": popsim.Uniform(low=5, high=60),
        "tau_monocular_pool_ms": popsim.Uniform(low=3, high=40),
        "tau_rise_ms": popsim.Uniform(low=2, high=15),
        "tau_transient_ms": popsim.Uniform(low=10, high=60),
        "pool_weight": popsim.Uniform(low=0.5, high=1.5),
    } | dict.fromkeys(
        ["complexity", "transience", "adaptation_tuning", "subunit_coherence"],
        popsim.Uniform(low=0, high=1),
    )
    changes |= settings.pop("parameters", {})
    return popsim.make_population(preset, n_units=150, size_mm=3, parameters=changes, seed=3, **settings)


@pytest.mark.parametrize(
    ("preset", "wiring", "drift_hz", "saturation"),
    [("macaque", "M2", 0, 0), ("macaque", "M4", 8, 5), ("cat", "M5", 4, 0)],
)
def test_transients_subunits_relays_and_surrounds_are_as_close(preset, wiring, drift_hz, saturation):
    population = with_every_mechanism(
        preset, wiring=wiring, parameters={"interocular_saturation": saturation}
    )
    assert max(worst_errors(population, drift_hz, grid_mm=0.05)) < 0.01


def test_interventions_that_overlap_in_place_and_time_travel_through_the_layers():
    keys = "layer", "gain", "current", "x_mm", "y_mm", "radius_mm", "onset_ms", "duration_ms"
    rows = [
        ("granular", 0.3, 0.0, 0.4, -0.2, 0.9, 50.3, 40),
        ("granular", 1.2, 0.5, -0.3, 0.0, 0.8, 10, 150),
        ("supragranular", 1.0, -0.4, 0.0, 0.5, 1.0, 70, 50.2),
        ("infragranular", 0.5, 0.3, 0.0, 0.0, 9.0, 100, 70),
    ]
    interventions = [dict(zip(keys, row, strict=True)) for row in rows]
    assert max(worst_errors(with_every_mechanism("macaque"), 4, 0.05, interventions)) < 0.01


def test_the_default_grid_is_enough_for_a_dense_sheet():
    population = popsim.make_population("macaque-1", n_units=750, size_mm=1.5, seed=3)
    assert max(worst_errors(population, drift_hz=0, grid_mm=None)) < 0.01


@pytest.mark.parametrize(("preset", "pixel_deg"), [("macaque", 0.02), ("cat", 0.06)])
def test_a_stereo_movie_gives_what_dot_products_with_its_pixels_do(preset, pixel_deg):
    changes = {"eye_gain_right": 0.8, "tau_interocular_ms": 30, "beyond_edge": 0}
    population = popsim.make_population(preset, n_units=150, size_mm=3, parameters=changes, seed=3)
    noise = gaussian_filter(np.random.default_rng(0).standard_normal((2, 7, 120, 160)), (0, 0, 4, 4))
    luminance = np.exp(0.6 * noise / noise.std())
    stimulus = popsim.Movie(left=luminance[0], right=luminance[1], pixel_deg=pixel_deg, frame_ms=1000 / 60)
    seen = movie(population, luminance / luminance.mean() - 1, pixel_deg, 1000 / 60)
    assert max(errors_against(seen, population, stimulus, grid_mm=0.05)) < 0.01


@pytest.mark.parametrize(("tau_ms", "strength"), [(1000, 5), (300, 2), (5, 0)])
def test_adaptation_that_takes_many_steps_as_one_is_as_close(tau_ms, strength):
    changes = {"tau_monocular_adaptation_ms": tau_ms, "monocular_adaptation": strength}
    assert max(worst_errors(with_every_mechanism("macaque", parameters=changes), 8, grid_mm=0.05)) < 0.01
