"""The command, its files, and a search that is killed, spread over a cluster, or runs away."""

import time
import tomllib
from collections import defaultdict
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import popsim
from popsim.calibration import as_preset, band
from popsim.calibration.session import Session
from tests.calibration.sessions import GAIN, LATENCY, QUICK, SHEET, session
from tests.reliability.commands import complaint, start_python

COMMAND = ["calibrate", "session.nc", "--out", "fit.toml", "--members", "20", "--generations", "1"]
COMMAND += ["--free", GAIN, "--free", f"{LATENCY}=10:60"]
FREE = {GAIN: None, LATENCY: (10, 60)}
SPEC = {
    "population": SHEET,
    "stimulus": {"kind": "grating", "contrast_left": 0, "contrast_right": [0.1, 0.5]},
}


@pytest.fixture(scope="module")
def recorded():
    return session(eye_gain_right=0.5, latency_ms=30)


@pytest.fixture(scope="module")
def measure_once():
    """Stands in for `Session.measure`, so that the searches here share the simulations that they repeat."""
    known, measure = {}, Session.measure

    def remembering(self, space, task):
        if (key := (self.description, repr(space), task)) not in known:
            known[key] = measure(self, space, task)
        return known[key].copy()

    return remembering


@pytest.fixture(scope="module")
def found(recorded, measure_once):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Session, "measure", measure_once)
        patch.setenv("POPSIM_THREADS", "1")
        return popsim.calibrate(recorded, free=FREE, **QUICK)


@pytest.fixture
def measured(monkeypatch, measure_once):
    tasks = []
    monkeypatch.setattr(Session, "measure", lambda *given: tasks.append(given[-1]) or measure_once(*given))
    return tasks


@pytest.mark.slow
def test_a_killed_command_resumes_and_gives_the_same_numbers(recorded, found, measured, two_threads):
    popsim.save(recorded, "session.nc")
    journal = Path("fit.search")
    with start_python("-m", "popsim", *COMMAND) as process:
        while process.poll() is None and (not journal.exists() or journal.stat().st_size < 60_000):
            time.sleep(0.02)
        process.kill()
    assert not Path("fit.toml").exists()
    journal.write_bytes(journal.read_bytes()[:-100])  # as if within a record
    assert complaint(*COMMAND) == ""
    xr.testing.assert_identical(popsim.load("fit.nc"), found)
    assert len(measured) <= found.n_simulations - 25
    assert not journal.exists() and Path("fit.png").stat().st_size > 10_000

    preset = tomllib.loads(Path("fit.toml").read_text())["parameters"]
    assert [preset["eye_gain_right"], preset["latency_ms"]] == found.value.values.tolist()
    same = {name: preset[name] for name in ("eye_gain_right", "latency_ms")}
    xr.testing.assert_equal(
        popsim.make_population("fit.toml", n_units=90), popsim.make_population(n_units=90, parameters=same)
    )


@pytest.mark.slow
def test_a_cluster_gives_the_same_numbers(recorded, found, measure_once, monkeypatch):
    """Every task goes to a worker, which simulates the first five of each fidelity afresh."""
    measure, counts = Session.measure, defaultdict(count)

    def some_afresh(self, space, task):
        return (measure if next(counts[task.fidelity]) < 5 else measure_once)(self, space, task)

    monkeypatch.setattr(Session, "measure", some_afresh)
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "processes": False,
        "protocol": "tcp://",
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        xr.testing.assert_identical(popsim.calibrate(recorded, free=FREE, scheduler=cluster, **QUICK), found)
    assert set(counts) == {"coarse", "careful", "sparse", "full"}


def test_a_parameter_set_that_runs_away_costs_one_evaluation(recorded, found, measure_once, monkeypatch):
    def unstable(self, space, task):
        if space.values(np.array(task.point))[0] > 1.2:
            raise popsim.DivergenceError("ran away")
        return measure_once(self, space, task)

    monkeypatch.setattr(Session, "measure", unstable)
    again = popsim.calibrate(recorded, free=FREE, **QUICK)
    assert again.n_diverged > 0
    assert ((found.low < again.value) & (again.value < found.high)).all()


def test_a_spec_runs_over_the_ensemble(found):
    spec = SPEC | {"record": {"signals": ["rate", "mua"], "max_units": 4, "select": "driven", "end_ms": 60}}
    results = popsim.simulate_ensemble(spec, found)
    gain, latency_ms = found.members[7].values
    own = popsim.simulate_spec(
        popsim.load_spec(spec, {f"population.{GAIN}": gain, f"population.{LATENCY}": latency_ms})
    )
    for name in "rate", "mua":
        assert_array_equal(results[name][7], own[name])
    mean = results.mua.mean(["site", "time"])
    ends = np.sort(mean.values, axis=0)
    assert_allclose(band(mean).low, 0.95 * ends[0] + 0.05 * ends[1], rtol=1e-6)  # rank 1.05 of 20
    assert as_preset(found, 7).parameters["eye_gain_right"] == gain
    with pytest.warns(UserWarning, match="does not vary over the ensemble"):
        popsim.simulate_ensemble(spec, found, members=2, changes={f"population.{GAIN}": 1})


def test_the_command_draws_a_prediction_with_its_band(found):
    popsim.save(found, "fit.nc")
    Path("spec.toml").write_text(
        '[population]\nn_units = 300\n[stimulus]\nkind = "grating"\ncontrast = [0.1, 1]'
    )
    assert complaint("simulate", "spec.toml", "--ensemble", "fit.toml", "--out", "out.nc") == ""
    assert popsim.load("out.nc").rate.sizes["member"] == 20 and Path("out.png").exists()


def table(response, **labels):
    pd.DataFrame({"response": response, **labels}).to_csv("table.csv", index=False)
    return "table.csv"


CONTRASTS = np.tile([0, 0.05, 0.1, 0.2, 0.4, 0.8], 10)
NOISE = np.random.default_rng(0).normal(5, 1, CONTRASTS.size)


@pytest.mark.parametrize(
    ("source", "flags", "message"),
    [
        (
            "session.nc",
            ["--free", "eye_gain_right"],
            "--free: unknown key 'eye_gain_right'; did you mean 'parameters.eye",
        ),
        ("session.nc", ["--free", "parameters.exponent"], "every layer has its own"),
        (
            "session.nc",
            ["--free", "parameters.transience=0:2"],
            "range of parameters.transience goes too far",
        ),
        ("session.nc", ["--free", f"{GAIN}=2:1"], "must be a lowest and a highest number"),
        ("session.nc", ["--start", "makak"], "--start: "),
        ("session.nc", ["--out", "session.toml"], "--out: would replace the recording"),
        ("session.nc", ["--variable", "nothing"], "--variable: "),
        (lambda: table(NOISE, contrast=CONTRASTS), [], "has no response"),
        (lambda: table(NOISE[:6], contrast=CONTRASTS[:6]), [], "has no response"),
        (lambda: table(0 * NOISE, contrast=CONTRASTS), [], "has no response"),
        (lambda: table(NOISE, picture=list("abcdef") * 10), [], "does not say what was shown"),
        (
            lambda: table(NOISE + 30 * CONTRASTS, contrast=CONTRASTS),
            ["--free", f"{GAIN},{LATENCY}"],
            "2 keys are more than the data can bear",
        ),
    ],
)
def test_what_cannot_be_calibrated_gets_one_line_before_the_search(
    recorded, measured, source, flags, message
):
    popsim.save(recorded, "session.nc")
    out = [] if "--out" in flags else ["--out", "fit.toml"]
    assert message in complaint("calibrate", source() if callable(source) else source, *out, *flags)
    assert len(measured) <= 1 and not list(Path().glob("fit.*"))


def test_another_file_is_not_taken_for_the_journal(recorded):
    Path("fit.search").write_text("my notes")
    with pytest.raises(popsim.InputError, match="in the way"):
        popsim.calibrate(recorded, out="fit.toml")
    assert Path("fit.search").read_text() == "my notes"


def test_a_fit_can_be_set_beside_the_recording(recorded, found):
    beside = popsim.analyze(recorded, against=as_preset(found))
    ours, theirs = (
        beside[f"{whose}mua_onset_ms_median"].sel(layer_group="all")[0] for whose in ("", "model_")
    )
    assert abs(theirs - ours) < (30 - 20.2) / 2  # nearer than the starting preset's latency
