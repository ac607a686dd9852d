import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import popsim
from popsim.cli import main
from popsim.datasets import runner
from popsim.population import spec as population_spec

SHIPPED = Path(__file__).parents[2] / "scenarios" / "specs" / "synthetic-dataset.toml"


def stamps(folder):
    return {path.name: path.stat().st_mtime_ns for path in Path(folder).glob("*.nc")}


def test_each_run_is_what_simulate_gives_for_its_point_of_the_sweep(spec):
    table = popsim.generate(spec, "runs")
    assert sorted(stamps("runs")) == list(table.file.values) == [f"run-000{run}.nc" for run in range(4)]
    del spec["sweep"]
    for run, (seed, diameter) in enumerate([(1, 0.5), (1, 1.5), (2, 0.5), (2, 1.5)]):
        changes = {"seed": seed, "stimulus.diameter_deg": diameter, "run": run}
        written = xr.load_dataset(f"runs/run-000{run}.nc")
        assert (written.run, written.seed, written.stimulus_diameter_deg) == (run, seed, diameter)
        assert (table.seed[run], table.stimulus_diameter_deg[run]) == (seed, diameter)
        expected = popsim.simulate_spec(popsim.load_spec(spec, changes))
        xr.testing.assert_equal(written.drop_vars(["run", "seed", "stimulus_diameter_deg"]), expected)
    xr.testing.assert_equal(popsim.simulate_spec("runs/run-0003.nc"), expected)


def test_a_repeated_seed_gives_the_same_units_and_fresh_noise(spec):
    popsim.generate(spec | {"sweep": {"seed": [3, 3]}}, "runs")
    runs = popsim.open_runs("runs")
    assert np.array_equal(*runs.rate.values) and not np.array_equal(*runs.spike_count.values)


def test_the_shipped_spec_runs_from_the_command_line(capsys):
    small = ["--set", "population.n_units=400", "--set", "record.n_trials=2"]
    assert main(["generate", str(SHIPPED), *small, "--set", "sweep.seed=[7,8]"]) == 0
    assert "4 written now, 0 already there" in capsys.readouterr().out
    runs = popsim.open_runs("outputs/synthetic-dataset")
    assert dict(runs.spike_count.sizes) == {"run": 4, "condition": 9, "trial": 2, "unit": 200, "time": 6}
    assert main(["generate", str(SHIPPED), *small, "--seed", "9", "--out", "one"]) == 0
    assert list(popsim.open_runs("one").seed) == [9, 9]


def test_simulate_points_a_sweep_to_generate(capsys):
    assert main(["simulate", str(SHIPPED)]) == 1
    assert "popsim generate" in capsys.readouterr().err


def test_settings_objects_and_unquoted_keys_can_be_swept(spec):
    sweep = tomllib.loads("stimulus.x_deg = [0, 0.1]") | {
        "stimulus.contrast": np.array([[0.1, 0.2]]),
        "population.parameters.gain_hz": [popsim.Uniform(low=3, high=4), 9],
    }
    popsim.generate(spec | {"stimulus": popsim.Grating(), "sweep": sweep}, "runs")
    runs = popsim.open_runs("runs")
    assert list(runs.stimulus_x_deg) == [0, 0, 0.1, 0.1] and list(runs.contrast) == [0.1, 0.2]
    assert (abs(runs.gain_hz[::2] - 3.5) <= 0.5).all() and (runs.gain_hz[1::2] == 9).all()
    assert json.loads(runs.population_parameters_gain_hz[0].item())["high"] == 4


def test_swept_envelope_files_lie_beside_the_spec_and_count_as_part_of_it(spec):
    Path("specs").mkdir()
    np.save("specs/dim.npy", np.full((4, 4), 0.1))
    np.save("specs/bright.npy", np.ones((4, 4)))
    spec["stimulus"] = {"kind": "envelope", "pixel_deg": 0.2}
    spec["sweep"] = {"stimulus.values": ["dim.npy", "bright.npy"]}
    Path("specs/spec.json").write_text(json.dumps(spec))
    assert list(popsim.generate("specs/spec.json", "runs").stimulus_values) == ["dim.npy", "bright.npy"]
    np.save("specs/bright.npy", np.full((4, 4), 0.9))
    with pytest.raises(popsim.InputError, match="different spec"):
        popsim.generate("specs/spec.json", "runs")


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ({"stimulus.diametr_deg": [1]}, "did you mean 'diameter_deg'"),
        ({"stimulus.contrast": [0.5, 45]}, r"must be from 0 to 1.*in run 1 \(stimulus.contrast=45.0\)"),
        ({"stimulus.diameter_deg": [1], "stimulus.x_deg": [0, 30]}, "off the sheet.*in run 1"),
        ({"population.parameters.gain_hz": [1, [1, 2]]}, "needs 300 values.*in run 1"),
        ({"seed": []}, "sweep.seed: must be a list"),
        ({"seed": 4}, "sweep.seed: must be a list"),
        ({"seed.low": [1]}, "seed: must be a valid integer"),
        ({"run": [1, 2]}, "run: is numbered by generate"),
        ({"stimulus.x_deg": [0], "stimulus": {"x_deg": [0]}}, "given twice"),
        ({"seed": range(1000), "noise.seed": range(1000)}, "1,000,000 runs"),
        ([1, 2], "sweep: must be a table"),
    ],
)
def test_a_bad_run_is_refused_before_anything_is_written(spec, sweep, message):
    with pytest.raises(popsim.InputError, match=message):
        popsim.generate(spec | {"sweep": sweep}, "runs")
    assert not Path("runs").exists()


def test_a_rerun_makes_only_what_is_missing_or_cut_short(spec, generated):
    whole, before = popsim.open_runs("runs").load(), stamps("runs")
    Path("runs/run-0001.nc").unlink()
    Path("runs/run-0002.nc").write_bytes(Path("runs/run-0002.nc").read_bytes()[:-500])
    Path("runs/.run-0001.nc.0a1b2c3d.partial").touch()
    Path("runs/.notes.txt.0a1b2c3d.partial").touch()
    table = popsim.generate(spec | {"engine": {"threads": 1}}, "runs")
    assert list(table.status) == ["kept", "written", "written", "kept"]
    assert all(stamps("runs")[name] == before[name] for name in ("run-0000.nc", "run-0003.nc"))
    assert [path.name for path in Path("runs").glob(".*.partial")] == [".notes.txt.0a1b2c3d.partial"]
    xr.testing.assert_identical(popsim.open_runs("runs").load(), whole)


def test_a_folder_is_refused_to_any_other_spec(spec, generated, monkeypatch):
    Path("runs/run-0000.nc").unlink()
    before = stamps("runs")

    def refused(message, changes=None):
        with pytest.raises(popsim.InputError, match=message):
            popsim.generate(spec, "runs", changes=changes)
        assert stamps("runs") == before

    refused("record.n_trials was 6, not 7", {"record.n_trials": 7})
    refused(r"sweep.seed was \[1, 2\], not \[1, 2, 3\]", {"sweep.seed": [1, 2, 3]})
    with monkeypatch.context() as patch:
        recalibrated = population_spec._preset("macaque").changed(parameters={"baseline_hz": 77})
        patch.setattr(population_spec, "_preset", lambda name: recalibrated)
        refused("different spec .*baseline_hz")
    with monkeypatch.context() as patch:
        patch.setattr(runner, "__version__", "99.0")
        refused("was begun by popsim")
    Path("runs/popsim-dataset.json").unlink()
    refused("different spec", {"noise.gain_sd": 0})
    assert list(popsim.generate(spec, "runs").status) == ["written", "kept", "kept", "kept"]


@pytest.mark.parametrize("name", ["mine.nc", "run-0001.nc", "run-0009.nc"])
def test_files_that_are_not_its_runs_are_neither_overwritten_nor_adopted(spec, name):
    popsim.generate(spec | {"sweep": {"seed": [1, 2]}}, "runs")
    shutil.copy("runs/run-0000.nc", Path("runs", name))
    before = stamps("runs")
    with pytest.raises(popsim.InputError, match=name):
        popsim.generate(spec | {"sweep": {"seed": [1, 2]}}, "runs")
    assert stamps("runs") == before


def test_a_run_that_diverges_is_reported_and_loses_no_other(spec, capsys, caplog):
    spec["population"]["preset"] = "uniform"
    spec["sweep"] = {"population.parameters.pool_weight": [1, 1e4, 2]}
    Path("spec.json").write_text(json.dumps(spec))
    assert main(["generate", "spec.json", "--out", "runs"]) == 1
    assert "error: 1 of 3 runs failed and 2 are written" in capsys.readouterr().err
    assert "run 1 (population.parameters.pool_weight=10000.0) failed" in caplog.text
    with pytest.warns(UserWarning, match=r"lacks 1 of its 3 runs \(1\)"):
        assert list(popsim.open_runs("runs").run) == [0, 2]


def test_swept_preset_files_lie_beside_their_spec_and_are_told_apart():
    for name, baseline_hz in (("young", 3), ("old", 7)):
        Path("specs", name).mkdir(parents=True)
        preset = {"preset": "uniform", "parameters": {"baseline_hz": baseline_hz}}
        Path("specs", name, "cells.json").write_text(json.dumps(preset))
    files = ["young/cells.json", "old/cells.json"]
    spec = {"population": {"n_units": 30}, "stimulus": {"kind": "grating"}, "record": {"end_ms": 20}}
    Path("specs/spec.json").write_text(json.dumps(spec | {"sweep": {"population.preset": files}}))
    popsim.generate("specs/spec.json", "runs")
    runs = popsim.open_runs("runs")
    assert runs.population_preset.values.tolist() == files
    assert runs.baseline_hz.mean("unit").values.tolist() == [3, 7]
