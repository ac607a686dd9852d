"""A window's statistics are those of noise in continuous time, however the window is cut into bins.

Statistical bounds are 4.5 standard errors.
"""

import numpy as np
import pytest

import popsim
from popsim.noise import expected_fano_factor

QUIET_CAMERA = dict.fromkeys(
    ["staining_sd", "shot_sd", "background_sd", "heartbeat_amplitude", "bleaching_per_trial"], 0
) | {"bleaching_per_s": 0, "artefact_probability": 0}


def assert_mean(values, expected):
    """`values` holds one independent estimate per trial."""
    values = np.asarray(values, float)
    assert values.mean() == pytest.approx(expected, abs=4.5 * values.std() / np.sqrt(len(values)))


def blank(signals, window_ms, step_ms, n_trials, **noise):
    population = popsim.make_population("uniform", n_units=30, size_mm=1, parameters={"baseline_hz": 20})
    record = popsim.Record(
        signals=signals,
        end_ms=window_ms,
        step_ms=step_ms,
        n_trials=n_trials,
        n_probes=1,
        max_units=6,
        pixel_mm=0.5,
    )
    return popsim.simulate(population, popsim.Grating(contrast=0), record, noise=popsim.Noise(**noise))


@pytest.mark.parametrize("step_ms", [20, 400, 2000])
@pytest.mark.parametrize(("gain_sd", "tau_ms"), [(0.3, 500), (1, 100)])
def test_counts_vary_alike_in_any_bins(step_ms, gain_sd, tau_ms, between_bins):
    result = blank(["spike_count", "mua_trials"], 2000, step_ms, 2000, gain_sd=gain_sd, gain_tau_ms=tau_ms)
    gain = between_bins(lambda lag: (1 + gain_sd**2) ** np.exp(-lag / tau_ms) - 1, 0, 2000)
    np.testing.assert_allclose(expected_fano_factor(result), 1 + 40 * gain, rtol=1e-6)
    for counts, mean in (result.spike_count.sum("time"), 40), (result.mua_trials.mean("time") * 20, 400):
        assert_mean(counts[0].values.mean(axis=1), mean)
        assert_mean(((counts[0].values - mean) ** 2).mean(axis=1), mean + mean**2 * gain)


def test_the_whole_circuit_keeps_its_variability_in_a_bin_that_outlasts_the_stimulus():
    population = popsim.make_population(
        "macaque", n_units=1500, size_mm=3, parameters={"ongoing_activity": 0}
    )
    stimulus, noise = popsim.Grating(contrast=0.8), popsim.Noise(gain_sd=0.5, gain_shared=1)

    def record(step_ms, signals):
        settings = popsim.Record(
            signals=signals, end_ms=2000, step_ms=step_ms, n_trials=4000, max_units=8, select="driven"
        )
        return popsim.simulate(population, stimulus, settings, noise=noise)

    fine, wide = record(5, "rate"), record(2000, "spike_count")
    np.testing.assert_allclose(wide.rate[0, :, 0], fine.rate[0].mean("time"), rtol=1e-4)
    means, time = fine.rate.values[0] * 0.005, fine.time.values
    gains = 1.25 ** np.exp(-abs(time - time[:, None]) / 500) - 1
    variance = means.sum(axis=1) + np.einsum("it,tu,iu->i", means, gains, means)
    errors = wide.spike_count.values[0, :, :, 0] - means.sum(axis=1)
    assert_mean((errors**2 / variance).mean(axis=1), 1)
    assert set(wide.dims) == {"condition", "trial", "unit", "time"}
    with pytest.warns(UserWarning, match="taken as steady within bins of 2000 ms"):
        expected_fano_factor(wide)


@pytest.mark.filterwarnings("error")
def test_spikes_added_to_wide_bins_repeat_from_the_spec_and_follow_the_formula(between_bins):
    population = popsim.make_population("macaque", n_units=300, size_mm=2, parameters={"ongoing_activity": 0})
    record = popsim.Record(end_ms=1000, step_ms=1000, max_units=8, select="driven")
    added = popsim.add_noise(popsim.simulate(population, popsim.Grating(), record), "spike_count", 50, seed=1)
    assert popsim.simulate_spec(added).equals(added)
    gain = between_bins(lambda lag: 1.09 ** np.exp(-lag / 500) - 1, 0, 1000)
    np.testing.assert_allclose(expected_fano_factor(added), 1 + gain * added.rate[..., 0], rtol=1e-6)


@pytest.mark.parametrize("step_ms", [2, 40, 200])
@pytest.mark.parametrize("tau_ms", [1, 30, 1e9])
def test_the_field_potential_varies_alike_in_any_bins(step_ms, tau_ms, between_bins):
    result = blank("lfp_trials", 200, step_ms, 2000, lfp_background_tau_ms=tau_ms)
    variance = 30**2 * between_bins(lambda lag: np.exp(-lag / tau_ms), 0, 200) + 3**2 / 200
    assert_mean((result.lfp_trials[0].mean("time") ** 2).mean("site"), variance)


@pytest.mark.parametrize("step_ms", [10, 200, 1000])
def test_the_imaging_background_varies_alike_in_any_frames(step_ms, between_bins):
    frames = blank("vsdi_trials", 1000, step_ms, 2000, **QUIET_CAMERA | {"background_sd": 0.01}).vsdi_trials
    variance = 0.01**2 * between_bins(lambda lag: np.exp(-lag / 200), 0, 1000)
    assert_mean(((frames[0].astype(float).mean("time") - 1) ** 2).mean(["y", "x"]), variance)


@pytest.mark.parametrize(
    "part", [{"bleaching_per_s": 0.5}, {"artefact_probability": 1}, {"heartbeat_amplitude": 0.01}]
)
def test_a_long_frame_is_the_mean_of_the_short_ones(part):
    short, long = (blank("vsdi_trials", 900, ms, 20, **QUIET_CAMERA | part).vsdi_trials for ms in (10, 900))
    assert abs(short - 1).max() > 0.005
    np.testing.assert_allclose(long.squeeze("time"), short.astype(float).mean("time"), atol=1e-6)
