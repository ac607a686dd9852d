"""Noise is not reported as a response, and a response is not taken for noise."""

from functools import partial

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import popsim
from popsim.analysis import (
    binocular,
    dominance,
    dynamics,
    edges,
    gain,
    harmonics,
    imaging,
    saturation,
    tuning,
    windows,
)
from popsim.analysis.csd import current_source_density, first_sink
from popsim.analysis.latency import half_height_latencies
from popsim.analysis.preprocessing import detrend, preprocess
from popsim.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

N_CURVES, N_TRIALS = 100, 10
# The check is built to pass 1% of noise. A true 1% exceeds this share of 100 curves once in 14,000 draws.
FEW = 0.06


def axis(name, values):
    return xr.DataArray(values, {name: values})


T = axis("time", np.arange(0, 500, 5.0))
X, Y = (axis(name, np.arange(-4, 4.1, 0.5)) for name in "xy")
ANGLE, SIZE = axis("orientation_deg", np.arange(0, 180, 10.0)), axis("diameter_deg", np.arange(1, 21) / 4)
PHASE, CONTRAST = axis("phase_deg", np.arange(0, 360, 15.0)), axis("contrast", np.linspace(0, 0.5, 21))
LEFT, RIGHT = (axis(f"contrast_{eye}", [0, 0.5]) for eye in ("left", "right"))
DEPTH = xr.DataArray(np.arange(8) / 10, {"site_depth_mm": ("site", np.arange(8) / 10)}, "site")


def bell(place, centre, sigma):
    return np.exp(-0.5 * ((place - centre) / sigma) ** 2)


FLASH, BUMP = expit(0.2 * (T + 2.5 - 60)) * expit(-0.2 * (T + 2.5 - 280)), bell(T + 2.5, 80, 15)
SINK = -bell(DEPTH, 0.4, 0.1) * (T >= 40)
FACILITATED = LEFT + 0.1 * RIGHT + 4 * LEFT * RIGHT * BUMP
TUNED, RIPPLE = bell(ANGLE, 90, 20), 1 + np.cos(np.radians(PHASE - 60))

# Each analysis, the variable to read, a response of height 1, and the answer in closed form.
MEASURES = {
    "first_sink": (first_sink, "onset_ms", SINK, 40),
    "sink depth": (first_sink, "depth_mm", SINK, 0.4),
    "time_to_peak": (dynamics.time_to_peak, None, BUMP, 80),
    "onset": (partial(half_height_latencies, duration_ms=200), "onset_ms", FLASH, 60),
    "offset": (partial(half_height_latencies, duration_ms=200), "offset_ms", FLASH, 80),
    "logistic_edges": (edges.logistic_edges, "t50_ms", FLASH, [60, 80]),
    "edge_crossings": (edges.edge_crossings, "t50_ms", FLASH, [60, 80]),
    "facilitation": (binocular.facilitation_duration, "peak_ms", FACILITATED, 80),
    "fit_gaussian": (imaging.fit_gaussian, "sigma_major_mm", bell(X, 0, 1.5) * bell(Y, 0, 1), 1.5),
    "fit_profile": (imaging.fit_profile, "sigma_mm", bell(X, 0, 1.5), 1.5),
    "bandwidth": (tuning.orientation_bandwidth, None, TUNED, 20 * np.sqrt(2 * np.log(2))),
    "selectivity": (tuning.orientation_selectivity, None, TUNED, np.exp(-2 * np.radians(20) ** 2)),
    "suppression": (tuning.surround_suppression, None, SIZE * np.exp(1 - SIZE), 1 - 5 * np.exp(-4)),
    "summation_size": (tuning.summation_size, None, (SIZE / 2).clip(max=1), 1.9),
    "supersaturation": (saturation.supersaturation, None, np.sin(5 * CONTRAST), 1 - np.sin(2.5)),
    "gain_slope": (gain.gain_slope, None, (CONTRAST.clip(min=0.025) / 0.025) ** -0.5, -0.5),
    "modulation_ratio": (
        partial(harmonics.modulation_ratio, frequency_hz=4),
        None,
        1 + np.sin(np.pi * T / 125),
        1,
    ),
    "preferred phase": (harmonics.disparity_modulation, "preferred_phase_deg", RIPPLE, 60),
    "decay_constant": (dynamics.decay_constant, "constant", np.exp(-8 * CONTRAST), -4),
    "growth_constant": (dynamics.growth_constant, "constant", expit(8 * (2 * CONTRAST - 0.4)), 8),
}
WITH_ERROR = [name for name in MEASURES if not name.endswith("_constant")]
# For the rest, a constant is a real response, which is untuned.
NEED_A_CHANGE = [
    *("first_sink", "time_to_peak", "onset", "offset", "logistic_edges", "edge_crossings", "facilitation"),
    *("fit_gaussian", "fit_profile", "supersaturation", "preferred phase", "decay_constant"),
]


def measure(name, data, **options):
    analysis, variable, *_ = MEASURES[name]
    return analysis(data, **options)[variable] if variable else analysis(data, **options)


def white(name, **sizes):
    like = MEASURES[name][2].expand_dims(**sizes)
    return like.copy(data=np.random.default_rng(0).normal(size=like.shape))


def standard_error(trials):
    return trials.std("trial", ddof=1) / np.sqrt(trials.count("trial"))


def assert_withheld(result):
    assert result.notnull().mean() <= FEW
    assert f" of {result.size}: " in result.attrs["nan_reason"]


@pytest.mark.parametrize("name", MEASURES)
def test_noise_gives_nan_and_a_reason(name):
    result = measure(name, white(name, unit=N_CURVES))
    assert_withheld(result)
    assert "noise" in result.attrs["nan_reason"] or "scatters" in result.attrs["nan_reason"]


@pytest.mark.parametrize("name", NEED_A_CHANGE)
def test_noise_about_a_baseline_gives_nan(name):
    assert_withheld(measure(name, 20 + white(name, unit=N_CURVES)))


@pytest.mark.parametrize("name", WITH_ERROR)
def test_a_standard_error_unmasks_noise_that_looks_like_a_response(name):
    assert measure(name, MEASURES[name][2], standard_error=3).isnull().all()


@pytest.mark.parametrize("name", MEASURES)
@pytest.mark.parametrize(("height", "noise"), [(1e-9, 0), (1, 0.005)])
def test_a_response_that_is_tiny_or_a_little_noisy_is_measured(name, height, noise):
    _, _, response, answer = MEASURES[name]
    result = measure(name, height * response + noise * white(name, unit=5))
    assert_allclose(
        result.transpose("unit", ...), np.broadcast_to(answer, result.transpose("unit", ...).shape), rtol=0.05
    )
    assert "nan_reason" not in result.attrs


@pytest.mark.parametrize("n_angles", [4, 8])
def test_a_short_tuning_curve_is_judged_by_its_trials(n_angles):
    values = np.random.default_rng(0).normal(size=(N_CURVES, N_TRIALS, n_angles))
    angles = {"orientation_deg": np.arange(n_angles) * 180 / n_angles}
    trials = xr.DataArray(values, angles, ("unit", "trial", "orientation_deg"))
    assert_withheld(tuning.orientation_selectivity(trials))
    assert_withheld(
        tuning.orientation_selectivity(trials.mean("trial"), standard_error=standard_error(trials))
    )


def test_the_split_half_index_needs_a_response():
    assert_withheld(
        saturation.split_half_supersaturation(20 + white("supersaturation", unit=N_CURVES, trial=N_TRIALS))
    )


def test_a_few_stray_spikes_are_no_response():
    counts = np.random.default_rng(0).poisson(0.25, (N_CURVES, T.size))
    assert_withheld(measure("onset", xr.DataArray(counts - 0.25, {"time": T}, ("unit", "time"))))


def test_a_noisy_plateau_has_an_onset_but_no_peak():
    traces = FLASH + 0.05 * white("onset", unit=N_CURVES)
    assert_withheld(dynamics.time_to_peak(traces, 0, 250))
    assert_allclose(measure("onset", traces), 60, atol=5)


def test_the_baseline_tells_noise_that_smoothing_has_hidden():
    time = np.arange(-300, 300, 2.0)
    smooth = np.random.default_rng(0).normal(size=(N_CURVES, time.size)) @ bell(time[:, None], time, 8)
    assert_withheld(measure("onset", xr.DataArray(smooth, {"time": time}, ("unit", "time"))))


def test_the_drift_that_detrending_leaves_is_no_response():
    time = axis("time", np.arange(-200, 400, 10))
    noise = xr.DataArray(np.random.default_rng(0).normal(size=(N_CURVES, time.size)), dims=("unit", "time"))
    assert_withheld(measure("onset", detrend(noise + 0 * time, 200)))
    assert_allclose(measure("onset", detrend(noise + 50 * (time >= 50), 200)), 50, atol=10)


def test_missing_samples_before_the_stimulus_spoil_no_latency():
    late_start = FLASH.reindex(time=np.arange(-50, 500, 5.0))
    assert_allclose(half_height_latencies(late_start, 200).to_array(), [60, 80], atol=0.1)


def test_a_dataset_shows_its_variables_reasons():
    latencies = half_height_latencies(xr.concat([FLASH, expit(0.2 * (T - 60))], "unit"), 200)
    assert "nan_reason" not in latencies.onset_ms.attrs
    assert (
        latencies.attrs["nan_reason"] == "offset_ms: 1 of 2: the response does not cross half of its height"
    )


@pytest.mark.parametrize("error", [-1, "small", [1, 2], xr.DataArray([1, 2, 3], dims="unit")])
def test_a_bad_standard_error_is_named(error):
    with pytest.raises(InputError, match="standard_error"):
        dynamics.time_to_peak(BUMP.expand_dims(unit=2), standard_error=error)


@pytest.fixture(scope="module")
def population():
    return popsim.make_population("macaque", n_units=1500, size_mm=3)


@pytest.fixture(scope="module")
def probes(population):
    record = popsim.Record(signals=["lfp", "mua"], n_probes=4, end_ms=100, step_ms=2)
    return popsim.simulate(population, popsim.Grating(contrast=[0, 0.8]), record)


def test_ten_trials_of_the_circuit_give_the_true_first_sink_or_none(probes):
    true = first_sink(current_source_density(probes.lfp))
    draws = [popsim.add_noise(probes, "lfp_trials", N_TRIALS, seed=seed).lfp_trials for seed in range(12)]
    trials = current_source_density(xr.concat(draws, "session"))
    for found in first_sink(trials.mean("trial")), first_sink(trials):
        right = (found.onset_ms == true.onset_ms) & (found.depth_mm == true.depth_mm)
        assert (right | found.onset_ms.isnull()).mean() >= 1 - FEW
        assert "more trials" in found.attrs["nan_reason"]


def test_a_contact_that_seems_quiet_by_chance_does_not_set_the_first_sink(population):
    record = popsim.Record(signals="lfp_trials", n_trials=N_TRIALS, n_probes=64, end_ms=100, step_ms=2)
    result = popsim.simulate(population, popsim.Grating(contrast=0.8), record)
    found, true = (
        first_sink(current_source_density(each)).onset_ms
        for each in (result.lfp_trials.mean("trial"), result.lfp)
    )
    assert (found < true - 2).sum() <= 2  # at 1 in 100, three or more of 64 come by chance 3% of the time


def test_many_trials_of_the_circuit_give_the_true_first_sink(probes):
    driven = probes.isel(condition=[1])
    true = first_sink(current_source_density(driven.lfp))
    trials = current_source_density(popsim.add_noise(driven, "lfp_trials", 500).lfp_trials)
    for error in None, standard_error(trials):
        found = first_sink(trials.mean("trial"), standard_error=error)
        assert_allclose(found.onset_ms, true.onset_ms, atol=2, equal_nan=False)  # one bin
        assert_allclose(found.depth_mm, true.depth_mm, atol=0.11, equal_nan=False)  # one contact


def test_multi_unit_activity_under_a_blank_has_no_latency(probes):
    blank = probes.isel(condition=[0])
    draws = [popsim.add_noise(blank, "mua_trials", N_TRIALS, seed=seed).mua_trials for seed in range(3)]
    evoked = xr.concat(draws, "session").mean("trial") - blank.mua
    assert_withheld(half_height_latencies(evoked, 50).onset_ms)
    assert_withheld(dynamics.time_to_peak(evoked, 0, 100))


def test_the_check_leaves_the_noise_free_circuit_alone(probes):
    evoked = windows.subtract_baseline(probes.mua)[1]
    for analysis in (
        partial(half_height_latencies, duration_ms=50),
        partial(dynamics.time_to_peak, end_ms=100),
    ):
        xr.testing.assert_equal(analysis(evoked), analysis(evoked, standard_error=0))
    assert_array_equal(half_height_latencies(evoked, 50).onset_ms > 0, True)


def test_images_of_a_blank_hold_no_gaussian():
    population = popsim.make_population("macaque", n_units=1500, size_mm=8)
    record = popsim.Record(signals="vsdi_trials", start_ms=-100, end_ms=200, step_ms=20, pixel_mm=0.4)
    movie = popsim.simulate(population, popsim.Grating(contrast=[0] * 40), record)
    images = windows.window_mean(preprocess(movie.vsdi_trials), 100, 200)
    assert_withheld(
        imaging.fit_gaussian(images.mean("trial"), standard_error=standard_error(images)).amplitude
    )


@pytest.mark.parametrize(("flicker_hz", "step_ms"), [(4, 50), (8, 25), (16, 10)])
def test_a_noise_free_response_to_flicker_is_not_taken_for_noise(flicker_hz, step_ms):
    population = popsim.make_population("macaque", n_units=600, size_mm=2)
    stimulus = popsim.Grating(contrast=0.9, counterphase_hz=flicker_hz, duration_ms=500)
    result = popsim.simulate(population, stimulus, popsim.Record(start_ms=-150, step_ms=step_ms))
    evoked = (result.rate - result.baseline_hz).squeeze("condition")
    evoked = evoked.isel(unit=(evoked.max("time") > 10).values)
    rises = evoked.sel(time=slice(0, 199)).argmax("time")
    inside = (rises > 0) & (rises < 200 // step_ms - 1)
    assert inside.sum() > 20
    peak_ms = dynamics.time_to_peak(evoked, interpolate=False)
    np.testing.assert_array_equal(peak_ms[inside], (rises[inside] + 0.5) * step_ms)


EYE_LEVELS = [0, 0.05, 0.1, 0.2, 0.4, 0.8]
EYE_GRID = axis("contrast_left", EYE_LEVELS) + 0.5 * axis("contrast_right", EYE_LEVELS)
# Each index, and its value for a unit that sums the eyes and whose right eye is half as strong.
INDICES = {
    "mitchell": (dominance.mitchell_index, 1 / 3),
    "georgeson": (dominance.georgeson_sengpiel_index, 0.5),
    "truchard": (dominance.truchard_index, 2 / 3),
    "additivity": (binocular.additivity, 1),
    "modulation": (binocular.binocular_modulation, 0.2),
    "summation": (binocular.summation_index, 1),
    "asymmetry": (binocular.summation_asymmetry, 0),
}


@pytest.mark.parametrize("given", [{}, {"standard_error": 1}])
@pytest.mark.parametrize("name", INDICES)
def test_an_index_of_the_eyes_needs_a_response(name, given):
    function, expected = INDICES[name]
    noise = xr.DataArray(
        np.random.default_rng(0).normal(size=(N_CURVES, 6, 6)), dims=("unit", *EYE_GRID.dims)
    )
    silent = function(noise + 0 * EYE_GRID, **given)
    assert (
        silent.notnull()
        .values.any(axis=tuple(set(range(silent.ndim)) - {silent.get_axis_num("unit")}))
        .mean()
        <= FEW
    )
    assert "no response stands above the noise" in silent.nan_reason
    driven = function(noise + 1000 * EYE_GRID, **given)
    assert driven.notnull().all() and float(driven.mean()) == pytest.approx(expected, abs=0.01)
