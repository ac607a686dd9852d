"""Shared fluctuations of the spontaneous rate."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import popsim
from popsim import Grating, Noise, Record
from popsim.noise import expected_fano_factor, expected_noise_correlation


def counts_of(population, noise, contrast=0.0, n_trials=20_000):
    record = Record(signals="spike_count", n_trials=n_trials, end_ms=400, step_ms=50)
    return popsim.simulate(population, Grating(contrast=contrast, duration_ms=400), record, noise=noise)


def test_slow_fluctuations_give_the_moments_of_a_lognormal_rate():
    cells = popsim.make_population(
        "uniform", n_units=3, parameters={"baseline_hz": 20, "ongoing_activity": 2}
    )
    noise = Noise(gain_sd=0.3, gain_shared=0.5, gain_tuning=0, gain_tau_ms=1e9, gain_length_mm=1e6)
    result, mean, log_variance = counts_of(cells, noise), 8, np.log(1.09)
    ongoing = 2**2 * 0.5 * log_variance
    variance = mean + mean**2 * np.expm1(log_variance + ongoing)
    covariance = mean**2 * np.expm1(0.5 * log_variance + ongoing)
    counts = result.spike_count.sum("time").values[0]
    assert_allclose(counts.mean(), mean, rtol=0.015)
    assert_allclose(np.cov(counts.T), covariance + np.eye(3) * (variance - covariance), rtol=0.06)
    assert_allclose(expected_fano_factor(result), variance / mean, rtol=1e-5)
    assert_allclose(expected_noise_correlation(result)[0, 0, 1:], covariance / variance, rtol=1e-5)


@pytest.fixture(scope="module")
def macaque():
    return popsim.make_population("macaque", n_units=12, size_mm=1.5)


def test_the_formulas_hold_under_a_stimulus_with_the_whole_circuit_on(macaque):
    result = counts_of(macaque, Noise(), contrast=0.3)
    counts = result.spike_count.sum("time").values[0]
    assert_allclose(
        counts.var(axis=0, ddof=1) / counts.mean(axis=0), expected_fano_factor(result)[0], rtol=0.06
    )
    assert_allclose(np.corrcoef(counts.T), expected_noise_correlation(result)[0], atol=0.03)


@pytest.mark.parametrize("noise", [Noise(gain_sd=0), Noise(gain_shared=0)])
def test_without_a_shared_gain_nothing_is_shared(macaque, noise):
    counts = counts_of(macaque, noise).spike_count.sum("time").values[0]
    assert_allclose(np.corrcoef(counts.T), np.eye(12), atol=0.03)
