"""Each stage, with the others off, against its published equation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import popsim

STAGES = {"monocular", "adaptation", "normalization", "feedforward"}
S, W, M, B = 0.06, 0.141, 0.691, 0.096  # Georgeson & Sengpiel (2021), M5


def sheet(*stages, wiring="M5", n_units=12, layers=None, **parameters):
    """Identical units that prefer the default grating, with only `stages` on."""
    alike = {"preferred_orientation_deg": 90, "ocular_dominance": 0, "preferred_phase_deg": 0}
    return popsim.make_population(
        "uniform",
        n_units=n_units,
        size_mm=1,
        wiring=wiring,
        disable=sorted(STAGES - set(stages)),
        parameters=alike | parameters,
        **(layers or {}),
    )


def settled(population, stimulus, signal="potential", end_ms=1000):
    record = popsim.Record(signals=signal, start_ms=end_ms - 1, end_ms=end_ms, step_ms=1)
    return popsim.simulate(population, stimulus, record)[signal].isel(time=0)


def stage_one(wiring, d, contrast, adapter=(0, 0)):
    """The two eyes' responses; the left eye is dominant."""
    number, weights = int(wiring[1]), (1, d)
    responses = []
    for own, other in ((0, 1), (1, 0)):
        k = weights[own] if number >= 4 else 1
        k_other = {1: weights[other], 2: 1, 0: 0}[number % 3]
        now, before = (k * c[own] + W * k_other * c[other] for c in (contrast, adapter))
        responses.append((1 + S) * weights[own] * contrast[own] / (S + now + M * before))
    return responses


@pytest.mark.parametrize("wiring", [f"M{number}" for number in range(1, 7)])
def test_monocular_gain_control_is_georgeson_and_sengpiel(wiring):
    d = 0.4
    population = sheet(
        "monocular", wiring=wiring, ocular_dominance=(1 - d) / (1 + d), exponent=2.7, gain_hz=36
    )
    stimulus = popsim.Grating(contrast_left=[0, 0.05, 1], contrast_right=[0, 0.3, 1], duration_ms=1000)
    rate = settled(population, stimulus, "rate").mean("unit")
    expected = 36 * sum(stage_one(wiring, d, (rate.contrast_left, rate.contrast_right))) ** 2.7
    assert_allclose(rate, expected, rtol=1e-4)


@pytest.mark.parametrize("wiring", ["M1", "M2", "M3", "M4", "M5", "M6"])
@pytest.mark.parametrize("adapter", [(0.5, 0), (0, 0.5)])
def test_monocular_adaptation_transfers_as_published(wiring, adapter):
    # A test much briefer than adaptation sees the state that the adapter left.
    changes = {"tau_monocular_adaptation_ms": 2000, "tau_monocular_ms": 0.02, "tau_potential_ms": 0.25}
    population = sheet(
        "monocular", "adaptation", wiring=wiring, ocular_dominance=0.25, binocular_adaptation=0, **changes
    )
    stimulus = popsim.AdaptTest(
        adapter=popsim.Grating(contrast_left=adapter[0], contrast_right=adapter[1], duration_ms=16000),
        test=popsim.Grating(contrast_left=1),
    )
    expected = sum(stage_one(wiring, 0.6, (1, 0), adapter))
    assert_allclose(settled(population, stimulus, end_ms=4), expected, rtol=2e-3)


def test_binocular_adaptation_divides_by_the_adapted_sum():
    population = sheet("adaptation", tau_binocular_adaptation_ms=50)
    potential = settled(population, popsim.Grating(contrast_left=0.5, contrast_right=0.3, duration_ms=1000))
    assert_allclose(potential, 0.8 / (1 + B * 0.8), rtol=1e-4)


@pytest.mark.parametrize("contrast", [0.06, 1.0])
def test_monocular_dynamics_are_those_of_sit(contrast):
    """Supplement 6: the rise speeds up with the pool, and the fall never does."""
    population = sheet("monocular", tau_monocular_ms=4)
    record = popsim.Record(signals="current", end_ms=300, step_ms=2)
    result = popsim.simulate(population, popsim.Grating(contrast_left=contrast, duration_ms=150), record)
    t = result.time.values[:, None] + np.linspace(0.01, 1.99, 100)
    top = (1 + S) * contrast / (S + contrast)
    course = (
        top * -np.expm1(-np.minimum(t, 150) * (S + contrast) / 4) * np.exp(-np.maximum(t - 150, 0) * S / 4)
    )
    assert_allclose(result.current[0, 0], course.mean(axis=1), atol=0.003 * top)


def test_a_complex_cell_is_tuned_to_interocular_phase():
    stimulus = popsim.Grating(
        contrast_left=0.5, contrast_right=0.2, phase_right_deg=range(0, 360, 30), duration_ms=1000
    )
    potential = settled(sheet(phase_disparity_deg=60), stimulus).mean("unit")
    assert_allclose(
        potential, abs(0.5 + 0.2 * np.exp(1j * np.radians(potential.phase_right_deg - 60))), rtol=1e-4
    )


def test_a_simple_cell_half_squares_the_sum_of_two_sinusoids():
    """Truchard et al. (2000): F1 is 4 / (3 pi) times the squared amplitude."""
    population = sheet(complexity=0, gain_hz=1, tau_monocular_ms=0.1)
    stimulus = popsim.Grating(
        contrast_left=0.5, contrast_right=0.2, phase_right_deg=[0, 90, 180], drift_hz=2, duration_ms=600
    )
    rate = popsim.simulate(population, stimulus, popsim.Record(start_ms=100, end_ms=600, step_ms=1)).rate[
        :, 0
    ]
    f1 = 2 * abs((rate * np.exp(-2j * np.pi * rate.time / 500)).mean("time"))
    amplitude = abs(0.5 + 0.2 * np.exp(1j * np.radians(rate.phase_right_deg)))
    assert_allclose(f1, 4 / (3 * np.pi) * amplitude**2, rtol=1e-3)


def test_normalization_settles_at_the_normalization_equation():
    dominance = np.tile([-0.5, 0, 0.5], 20)
    population = sheet(
        "normalization", n_units=60, ocular_dominance=dominance, pool_sigma_mm=100, pool_weight=1.5
    )
    potential = settled(population, popsim.Grating(contrast_left=[0.02, 0.2, 1], duration_ms=1000))
    z = potential.contrast_left * np.minimum(
        (1 + potential.ocular_dominance) / (1 - potential.ocular_dominance), 1
    )
    pool = (z**2).groupby("layer").mean().sel(layer=z.layer).values
    assert_allclose(potential**2, z**2 / (0.1**2 + 1.5 * pool), rtol=1e-3)


@pytest.mark.parametrize(("z", "peak", "peak_ms"), [(0.2, 0.825, 50.3), (0.4, 1.257, 23.8)])
def test_normalization_overshoots_as_heeger_and_zemlianova(z, peak, peak_ms):
    """The expected peaks come from SciPy, for one unit with the published constants."""
    population = sheet("normalization", tau_pool_ms=1, tau_monocular_ms=0.01, gain_hz=1)
    record = popsim.Record(end_ms=80, step_ms=0.1)
    rate = popsim.simulate(population, popsim.Grating(contrast_left=z), record).rate[0, 0]
    assert float(rate.max()) == pytest.approx(peak, rel=0.003)
    assert float(rate.idxmax()) == pytest.approx(peak_ms, abs=0.3)


def test_layers_feed_forward_and_mix_the_eyes():
    layers = {
        "granular": {"ocular_dominance": [1, -1] * 2},
        "supragranular": {"afferent_weight": 0, "feedforward_weight": 2},
        "infragranular": {"afferent_weight": 0.1, "feedforward_weight": 0.5},
    }
    population = sheet("feedforward", layers=layers, feedforward_sigma_mm=100, feedforward_tuning=0.25)
    potential = settled(population, popsim.Grating(contrast_left=0.6, duration_ms=1000))[0]
    supragranular = 2 * 1.5 * 0.3  # weight, like-to-like bias, and the mean over both eyes' units
    assert_allclose(
        potential, [0.6, 0] * 2 + [supragranular] * 4 + [0.06 + 0.5 * 1.5 * supragranular] * 4, rtol=1e-4
    )


def test_tuning_halves_at_the_bandwidth_and_in_the_null_direction():
    population = sheet(
        bandwidth_deg=25, direction_selectivity=0.5, preferred_direction=1, tau_monocular_ms=0.1
    )
    stimulus = popsim.Grating(
        contrast_left=1, orientation_deg=[90, 115, 65, 270, 295], drift_hz=1, duration_ms=1000
    )
    assert_allclose(settled(population, stimulus).mean("unit"), [1, 0.5, 0.5, 0.5, 0.25], rtol=1e-3)


def test_the_rate_is_a_power_of_the_potential_under_a_ceiling():
    exponents = np.geomspace(0.25, 10, 12)
    population = sheet(exponent=exponents, gain_hz=80, baseline_hz=2, refractory_ms=4)
    rate = settled(population, popsim.Grating(contrast=[0, 1e-3, 0.2, 0.5, 1], duration_ms=1000), "rate")
    free = 80 * (2 * rate.contrast.values[:, None]) ** exponents
    assert_allclose(rate, 2 + free / (1 + 0.004 * free), rtol=2e-5)


def test_interocular_suppression_lags_and_saturates():
    changes = {"interocular_weight": 3, "interocular_saturation": 8, "tau_interocular_ms": 60}
    # With no weight for the right eye, it can only suppress.
    population = sheet("monocular", wiring="M2", ocular_dominance=1, tau_monocular_ms=0.02, **changes)
    stimulus = popsim.Grating(contrast_left=0.3, contrast_right=0.5)
    current = popsim.simulate(
        population, stimulus, popsim.Record(signals="current", start_ms=5, end_ms=250)
    ).current
    suppression = (
        3
        * 0.5
        / (1 + 8 * 0.5)
        * -np.expm1(-(current.time.values[:, None] + np.linspace(0.05, 4.95, 50)) / 60)
    )
    assert_allclose(current[0, 0], ((1 + S) * 0.3 / (S + 0.3 + suppression)).mean(axis=1), rtol=0.003)
