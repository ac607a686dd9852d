"""Results do not depend on numerical settings, threads, or which eye is called left."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr

import popsim

STIMULUS = popsim.Grating(contrast_left=[0.1, 0.9], contrast_right=0.4, diameter_deg=1.0, duration_ms=120)
RECORD = popsim.Record(signals=["rate", "mua", "vsdi"], end_ms=220, pixel_mm=0.25)


@pytest.fixture(scope="module")
def population():
    return popsim.make_population("macaque", n_units=12_000, size_mm=6, seed=2)


@pytest.fixture(scope="module")
def reference(population):
    return popsim.simulate(population, STIMULUS, RECORD)


def mean_responses(result):
    return [
        result.rate.groupby("layer").mean() - result.baseline_hz.groupby("layer").mean(),
        result.mua.groupby("site_layer").mean(),
        result.vsdi.sel(x=slice(-1, 1), y=slice(-1, 1)).mean(["x", "y"]),
    ]


@pytest.mark.parametrize("setting", ["dt_ms", "grid_mm"])
def test_halving_a_numerical_setting_moves_mean_responses_by_under_two_percent(
    population, reference, setting
):
    halved = getattr(popsim.load_spec(reference).engine, setting) / 2
    finer = popsim.simulate(population, STIMULUS, RECORD, engine=popsim.Engine(**{setting: halved}))
    for coarse, fine in zip(mean_responses(reference), mean_responses(finer), strict=True):
        assert 0 < (abs(coarse - fine).max("time") / fine.max("time")).max() < 0.02


def test_four_times_the_units_differ_only_by_sampling_error(reference):
    dense = popsim.make_population("macaque", n_units=48_000, size_mm=6, seed=2)
    results = reference, popsim.simulate(dense, STIMULUS, popsim.Record(end_ms=220))
    groups = [result.rate.mean("time").groupby("layer") for result in results]
    standard_error = np.sqrt(sum(group.var() / group.count() for group in groups))
    assert (abs(groups[0].mean() - groups[1].mean()) < 3 * standard_error).all()


def test_the_edge_of_the_sheet_does_not_reach_its_middle():
    wide = popsim.make_population("macaque", n_units=30_000, size_mm=12, seed=2)
    inner = wide.isel(unit=(np.maximum(abs(wide.x_mm), abs(wide.y_mm)) < 3).values).assign_attrs(size_mm=6)
    record = popsim.Record(units=inner.unit[np.hypot(inner.x_mm, inner.y_mm) < 1], end_ms=220)
    whole, cut = (popsim.simulate(each, STIMULUS, record).rate.mean("unit") for each in (wide, inner))
    assert (abs(whole - cut).max("time") < 0.02 * whole.max("time")).all()


@pytest.mark.parametrize("contrasts", [[0.5], [0.1, 0.5, 0.9]])
def test_threads_never_change_a_number(population, contrasts):
    stimulus = popsim.Plaid(contrast=contrasts, drift_hz=4, diameter_deg=1.0, duration_ms=60)
    record = popsim.Record(signals=["rate", "potential", "current", "mua", "vsdi"], start_ms=20, end_ms=100)
    one, *more = (
        popsim.simulate(population, stimulus, record, engine=popsim.Engine(threads=n)) for n in (1, 2, 3)
    )
    for other in more:
        xr.testing.assert_identical(one, other)


def test_simulations_can_run_side_by_side(population, reference):
    with ThreadPoolExecutor(3) as pool:
        for result in pool.map(lambda _: popsim.simulate(population, STIMULUS, RECORD), range(3)):
            xr.testing.assert_identical(result, reference)


def test_swapping_the_eyes_in_population_and_stimulus_changes_nothing():
    changes = {"eye_gain_left": 0.6, "dominance_bias": 0.3}
    population = popsim.make_population("macaque", n_units=3000, size_mm=3, parameters=changes)
    shared = {"drift_hz": 3, "diameter_deg": 1, "duration_ms": 120}
    one = popsim.Grating(
        contrast_left=0.7, contrast_right=0.2, phase_left_deg=50, orientation_right_deg=70, **shared
    )
    other = popsim.Grating(
        contrast_right=0.7, contrast_left=0.2, phase_right_deg=50, orientation_left_deg=70, **shared
    )
    original = popsim.simulate(population, one, RECORD)
    mirrored = popsim.simulate(popsim.swap_eyes(population), other, RECORD)
    for name in RECORD.signals:
        np.testing.assert_array_equal(original[name], mirrored[name])
    assert not np.allclose(original.rate, popsim.simulate(population, other, RECORD).rate, rtol=0.05)


def test_what_is_recorded_does_not_change_the_numbers(population, reference):
    few = popsim.simulate(population, STIMULUS, popsim.Record(max_units=50, start_ms=60, end_ms=100))
    np.testing.assert_array_equal(few.rate, reference.rate.sel(unit=few.unit, time=few.time))
    early = popsim.simulate(population, STIMULUS, popsim.Record(max_units=50, start_ms=-15, end_ms=100))
    np.testing.assert_array_equal(few.rate, early.rate.sel(time=few.time))


def test_conditions_in_separate_batches_give_the_same_numbers(population, monkeypatch):
    stimulus = popsim.Gabor(sigma_deg=[0.2, 0.5], orientation_deg=[0, 45], duration_ms=20)
    together = popsim.simulate(population, stimulus, "mua")
    monkeypatch.setattr("popsim.engine.capacity.BANK_BYTES", 1)
    xr.testing.assert_identical(together, popsim.simulate(population, stimulus, "mua"))


@pytest.mark.parametrize("threads", [1, 2])
def test_a_runaway_names_its_layer_and_time(threads):
    population = popsim.make_population(
        "macaque", n_units=12_000, supragranular={"pool_weight": 5000, "modulator_feedback": 1}
    )
    with pytest.raises(popsim.DivergenceError, match=r"the supragranular layer diverged at [\d.]+ ms"):
        popsim.simulate(population, popsim.Grating(contrast=1), "mua", engine=popsim.Engine(threads=threads))


@pytest.mark.parametrize(("bank_bytes", "threads"), [(1, 1), (1, 2), (1_500_000, 1), (1_500_000, 2)])
def test_a_movie_gives_the_same_numbers_if_its_frames_do_not_fit_at_once(monkeypatch, bank_bytes, threads):
    population = popsim.make_population("macaque", n_units=900, size_mm=1.5, seed=2)
    monkeypatch.setattr("popsim.engine.run._SLOTS_PER_THREAD", 1)  # so that threads share a condition
    frames = np.random.default_rng(0).random((20, 3, 3))
    movie = popsim.ContrastEnvelope(
        values=frames, pixel_deg=0.4, frame_ms=13, contrast=[0.2, 0, 0.9], onset_ms=[-50, 0]
    )
    stimuli = [popsim.Grating(contrast=[0, 0.5]), movie, popsim.Gabor(sigma_deg=0.3)]
    together = popsim.simulate(population, stimuli, "mua")
    monkeypatch.setattr("popsim.engine.capacity.BANK_BYTES", bank_bytes)
    in_spans = popsim.simulate(population, stimuli, "mua", engine=popsim.Engine(threads=threads))
    xr.testing.assert_identical(together, in_spans)
