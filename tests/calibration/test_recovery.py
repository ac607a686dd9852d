"""Planted parameters are found again, with honest intervals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binom

import popsim
from tests.calibration.sessions import GAIN, LATENCY, QUICK, SHEET, session

ON_SHEET = {f"population.{key}": value for key, value in SHEET.items()}


def assert_found(found, key, truth, start):
    """Nearer than the start, and within twice the interval, which would be 3.3 SD of a normal error."""
    own = found.sel(key=key)
    assert abs(own["value"] - truth) < abs(start - truth) / 2
    assert abs(own["value"] - truth) < own["high"] - own["low"]


@pytest.mark.slow
def test_intervals_hold_the_truth_about_nine_times_in_ten():
    keys, held, errors = [GAIN, LATENCY, "parameters.transience"], [], []
    for seed in range(8):
        truth = np.random.default_rng(seed).uniform([0.4, 24, 0.3], [0.8, 36, 0.8])
        recorded = session(seed, eye_gain_right=truth[0], latency_ms=truth[1], transience=truth[2])
        found = popsim.calibrate(recorded, free=keys, seed=seed, **QUICK | {"members": 30})
        held += ((found.low <= truth) & (truth <= found.high)).values.tolist()
        errors.append(((found.value - truth) / (found.high - found.low) * 2 * 1.645).values)
        assert found.r2_held_out > found.r2_held_out_start
    assert sum(held) >= binom.ppf(0.005, len(held), 0.9)
    assert 0.5 < np.sqrt(np.mean(np.square(errors))) < 1.6  # in the SDs that the intervals imply


@pytest.mark.slow
def test_two_keys_that_only_act_together_are_flagged():
    """In a steady response to one eye, only its gain over the semi-saturation matters."""
    one_eye = popsim.Grating(
        contrast_left=[0, 0.03, 0.06, 0.1, 0.2, 0.4, 0.6, 0.9], contrast_right=0, duration_ms=150
    )
    pair = ["parameters.eye_gain_left", "parameters.monocular_semisaturation.median"]
    recorded = session(stimulus=one_eye, record={"end_ms": 150}, eye_gain_left=0.5)
    found = popsim.calibrate(recorded, free=[*pair, GAIN], window_ms=(120, 150), **QUICK)
    assert found.acts_with.values.tolist() == [*pair[::-1], ""]
    assert (found.high / found.low > 3).all() and found.undetermined.sel(key=GAIN)
    ratio = found.members.sel(key=pair[0]) / found.members.sel(key=pair[1])
    assert np.log(ratio).std() < np.log(found.members.sel(key=pair[0])).std() / 2
    assert ratio.median() == pytest.approx(0.5 / 0.127, rel=0.3)


@pytest.mark.slow
def test_a_key_that_wants_to_leave_its_range_is_flagged_and_so_is_the_misfit():
    found = popsim.calibrate(session(latency_ms=40), free={LATENCY: (15, 25)}, **QUICK)
    assert found.value.item() == pytest.approx(25) and found["flags"].item() == "at bound"
    assert found.misfit > 2 and "what chance would leave" in found.notes


@pytest.mark.slow
def test_the_scale_and_the_baseline_of_a_recording_do_not_matter():
    mua = session(latency_ms=30).mua_trials
    changes = ON_SHEET | {"stimulus.duration_ms": 80}
    own, scaled = (
        popsim.calibrate(each.rename("mua_trials"), free=LATENCY, changes=changes, **QUICK)
        for each in (mua, 0.01 * mua.astype(float) - 3)
    )
    assert_found(own, LATENCY, 30, 20.2)
    assert_allclose(scaled.value, own.value, rtol=1e-4)
    assert_allclose(scaled.mua_scale, 0.01 * own.mua_scale, rtol=1e-3)
    assert_allclose(scaled.mua_baseline, 0.01 * own.mua_baseline - 3, rtol=1e-4)
    layers = mua.mean("trial").groupby("site_layer").mean().sel(site_layer=own.mua_group)
    assert_allclose(own.mua_data, layers.transpose("condition", ..., "time"), rtol=1e-5)


def test_single_units_without_time_courses_or_trials():
    record = {"signals": "spike_count", "max_units": 60, "select": "driven", "n_trials": 50}
    popsim.export(session(record=record, eye_gain_right=0.3), "means.csv", means=True)
    changes = ON_SHEET | {"stimulus.duration_ms": 80}
    found = popsim.calibrate(
        "means.csv", free=GAIN, changes=changes, conditions=["contrast_left", "contrast_right"], **QUICK
    )
    assert_found(found, GAIN, 0.3, 1)
    assert found.sizes["time"] == 1 and found.misfit.isnull()
    assert popsim.plots.plot_calibration(found).get_axes()


@pytest.mark.slow
def test_raw_imaging_frames():
    gabor = popsim.Gabor(contrast=[0, 0.2, 1], sigma_deg=0.17, duration_ms=80)
    record = {"signals": "vsdi_trials", "start_ms": -100, "n_trials": 60, "pixel_mm": 0.25}
    frames = session(stimulus=gabor, record=record, latency_ms=36).vsdi_trials
    spec = {"population": SHEET, "stimulus": {"kind": "gabor", "sigma_deg": 0.17, "duration_ms": 80}}
    found = popsim.calibrate(frames, free=LATENCY, spec=spec, **QUICK)
    assert_found(found, LATENCY, 36, 20.2)


@pytest.mark.slow
def test_the_findings_are_a_target_too():
    """With 14 ms more latency, spikes begin outside the accepted range."""
    popsim.population.PopulationSpec(preset="macaque", parameters={"latency_ms": 34}).save("late.toml")
    findings = popsim.calibration.Findings(names=["onset"], n_sheets=3)
    found = popsim.calibrate(findings, "late.toml", LATENCY, generations=0, out="mended.toml", progress=False)
    assert found.chance_start.item() < 0.1 and found.chance.item() > 0.9
    assert popsim.make_population("mended.toml", n_units=30).latency_ms[0] == found.value.item()
