from pathlib import Path

import pytest
import xarray as xr

from popsim.cli import main

SPECS = Path(__file__).parents[2] / "scenarios" / "specs"
MATRIX = str(SPECS / "contrast-matrix.toml")
SMALL = ["--set", "population.n_units=2000"]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_demo_writes_a_result_and_a_figure():
    assert main(["simulate", *SMALL, "--seed", "5"]) == 0
    assert xr.load_dataset("outputs/demo.nc").seed == 5
    assert Path("outputs/demo.png").read_bytes().startswith(b"\x89PNG")


def test_the_contrast_matrix_gives_the_documented_variables():
    assert main(["simulate", MATRIX, "--out", "matrix.nc", *SMALL]) == 0
    result = xr.load_dataset("matrix.nc")
    assert dict(result.rate.sizes) == {"condition": 36, "unit": 600, "time": 60}
    assert dict(result.mua.sizes) == {"condition": 36, "site": 12 * 18, "time": 60}
    names = "contrast_left contrast_right layer x_mm y_mm depth_mm preferred_orientation_deg ocular_dominance"
    assert {*names.split(), "site_layer", "site_probe", "site_depth_mm"} <= set(result.coords)


def test_the_gabor_spec_gives_frames_centred_on_the_stimulus():
    assert main(["simulate", str(SPECS / "gabor-imaging.toml"), "--set", "population.n_units=10000"]) == 0
    vsdi = xr.load_dataset("outputs/gabor-imaging.nc").vsdi
    assert dict(vsdi.sizes) == {"condition": 6, "time": 50, "y": 65, "x": 65}
    assert (vsdi.contrast == vsdi.contrast_right).all() and (vsdi[0] == 0).all()
    image = vsdi[-1].sum("time")
    assert all(abs(vsdi[axis].weighted(image.sum(other)).mean()) < 0.2 for axis, other in ("xy", "yx"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "stimulus.duraton_ms=5"], "stimulus.duraton_ms: unknown key; did you mean 'duration_ms'?"),
        (["--set", "n_units=500"], "n_units: unknown key; did you mean 'population.n_units'?"),
        (["--set", "population.eye_gain_right=0.5"], "unknown key; it goes under 'parameters'"),
        (["--set", "population.seed=2"], "population.seed: unknown key; it goes at the top of the spec"),
        (["--set", "stimulus.size_deg=2"], "stimulus.size_deg: unknown key; did you mean 'diameter_deg'?"),
        (["--set", "recrod.end_ms=5"], "recrod: unknown key; did you mean 'record'?"),
        (["--set", "stimulus.contrast_left=45"], "stimulus.contrast_left: must be from 0 to 1, not 45"),
        (["--set", "stimulus.duration_ms=nan"], "stimulus.duration_ms: must be a finite number"),
        (["--set", "population.granular.tau_pool_ms=-2"], "population.granular.tau_pool_ms: must be from"),
        (["--set", "stimulus.x_deg=10"], "stimulus.x_deg: puts the stimulus off the sheet"),
        (["--set", "record.end_ms=3e6", "--set", "record.step_ms=0.1"], "record: the result would need"),
        (["--set", "engine.grid_mm=5"], "engine.grid_mm: must not exceed"),
        (["--set", "seed.x=1"], "seed.x: cannot be set"),
        (["--set", "seed"], "must look like table.key=value"),
        (["--set", "seed=1", "record.step_ms=10"], "unexpected argument 'record.step_ms=10'; repeat an"),
        (["--out", "result.csv"], "--out: must end in .nc"),
        (["--seed", "x"], "--seed"),
        (
            ["--set", "population.granular={pool_weight=9000, modulator_feedback=1}"],
            "the granular layer diverged at",
        ),
    ],
)
def test_bad_input_gets_one_line_and_no_file(arguments, message, capsys):
    assert main(["simulate", MATRIX, *SMALL, *arguments]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(Path().iterdir())


def test_repeating_a_result_does_not_replace_it(capsys):
    assert main(["simulate", MATRIX, *SMALL, "--out", "outputs/first.nc", "--no-figure"]) == 0
    assert main(["simulate", "outputs/first.nc", "--seed", "2"]) == 1
    assert "is the result being repeated; give --out another name" in capsys.readouterr().err
    assert xr.load_dataset("outputs/first.nc").seed == 1


def test_a_broken_file_names_its_line(capsys):
    Path("spec.toml").write_text("seed = 1\n[stimulus\n")
    assert main(["simulate", "spec.toml"]) == main(["simulate", "absent.toml"]) == 1
    broken, absent = capsys.readouterr().err.splitlines()
    assert "line 2" in broken and "absent.toml: cannot be read" in absent
