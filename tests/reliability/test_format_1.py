"""Files of format version 1, which every later popsim must open and use. Never write them again."""

import hashlib
import json
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import popsim
from popsim.fitting import fit

KEPT = Path(__file__).with_name("format-1")
RESULT, POPULATION, RUNS = KEPT / "result.nc", KEPT / "population.nc", KEPT / "runs"
CONTRASTS = [0, 0.05, 0.1, 0.2, 0.4, 0.8]
UNITS, SITES, FRAMES = ("unit", "time"), ("site", "time"), ("time", "y", "x")
DIMS = {
    **dict.fromkeys(["rate", "potential", "current"], ("condition", *UNITS)),
    **dict.fromkeys(["mua", "lfp", "csd"], ("condition", *SITES)),
    **dict.fromkeys(["mua_trials", "lfp_trials"], ("condition", "trial", *SITES)),
    "vsdi": ("condition", *FRAMES),
    "spike_count": ("condition", "trial", *UNITS),
    "spike_times": ("spike",),
    "vsdi_trials": ("condition", "trial", *FRAMES),
    "vsdi_artefact": ("condition", "trial"),
}


def stored(path):
    """The values and attributes, as the NetCDF library itself reads them."""
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        return {name: variable[...] for name, variable in file.variables.items()}, vars(file)


def test_the_files_are_those_that_were_first_written():
    files = [RESULT, POPULATION, RUNS / "run-0000.nc", RUNS / "run-0001.nc"]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
    assert digest[:16] == "a53c2909826a6262"


@pytest.mark.parametrize("path", [RESULT, POPULATION, RUNS / "run-0001.nc"], ids=lambda path: path.name)
def test_a_file_opens_whole_and_can_be_saved_again(path):
    dataset, (values, attrs) = popsim.load(path), stored(path)
    assert attrs["format_version"] == 1
    for name, expected in values.items():
        np.testing.assert_array_equal(dataset[name], expected, err_msg=name)
    assert all(dataset.attrs[key] == attrs[key] for key in ("content", "spec", "seed", "popsim_version"))
    xr.testing.assert_identical(popsim.load(popsim.save(dataset, "again.nc")), dataset)


def test_the_result_has_every_signal_with_its_labels():
    result = popsim.load(RESULT)
    assert {name: result[name].dims for name in DIMS} == DIMS
    assert result.contrast_left.values.tolist() == CONTRASTS and result.time.values.tolist() == [-50, 0, 50]
    assert result.rate.units == "spikes/s" and (result.rate.sel(time=-50) == result.baseline_hz).all()
    assert result.spike_count.sum() == result.sizes["spike"] and result.vsdi_artefact.dtype == bool


def test_the_result_can_be_fitted_exported_drawn_and_given_new_trials():
    result = popsim.load(RESULT)
    fits = fit(RESULT, "naka-rushton")
    assert fits.converged.all() and np.allclose(fits.baseline, 4)
    table = pd.read_csv(popsim.export(RESULT, "trials.csv")[0])
    assert len(table) == 6 * 3 * 4
    assert table.response.sum() == pytest.approx(int(result.spike_count.sel(time=[0, 50]).sum()) / 0.1)
    assert popsim.plots.plot_summary(result, popsim.load(POPULATION)).axes
    trials = popsim.add_noise(result, ["spike_count", "lfp_trials", "vsdi_trials"], n_trials=500)
    assert float(trials.spike_count.mean()) / 0.05 == pytest.approx(float(result.rate.mean()), rel=0.05)


def test_the_spec_and_the_population_still_give_the_noise_free_signals():
    result = popsim.load(RESULT)
    for again in popsim.simulate_spec(RESULT), popsim.simulate_spec(RESULT, popsim.load(POPULATION)):
        for name in ("rate", "potential", "current", "mua", "lfp", "csd", "vsdi"):
            np.testing.assert_allclose(again[name], result[name], atol=1e-4 * float(abs(result[name]).max()))
    for path in RUNS.glob("*.nc"):
        np.testing.assert_allclose(popsim.simulate_spec(path).rate, popsim.load(path).rate, rtol=1e-4)


def test_a_whole_folder_is_kept_and_an_unfinished_one_gets_no_runs_with_other_noise():
    manifest = json.loads((shutil.copytree(RUNS, Path("runs")) / "popsim-dataset.json").read_text())
    spec = manifest["first_spec"] | {"sweep": manifest["sweep"]}
    assert popsim.generate(spec, "runs").status.values.tolist() == ["kept", "kept"]
    Path("runs/run-0001.nc").unlink()
    with pytest.raises(popsim.InputError, match=r"was begun by popsim 0\.1\.0"):
        popsim.generate(spec, "runs")


def test_the_folder_of_runs_opens_and_exports():
    runs = popsim.open_runs(RUNS).load()
    assert (
        runs.seed.values.tolist() == json.loads((RUNS / "popsim-dataset.json").read_text())["sweep"]["seed"]
    )
    for run in (0, 1):
        values, _ = stored(RUNS / f"run-000{run}.nc")
        np.testing.assert_array_equal(runs.spike_count[run], values["spike_count"])
        np.testing.assert_array_equal(runs.unit_number[run], values["unit"])
    assert fit(runs.rate, "naka-rushton", window_ms=(0, 100)).converged.all()
    assert len(pd.read_csv(popsim.export(RUNS, "means.csv", means=True)[0])) == 2 * 6 * 4


def test_an_old_population_has_no_spatial_frequency_and_keeps_its_checksum():
    population = popsim.load(POPULATION)
    result = popsim.simulate(population, popsim.Grating())
    assert result.spec_is_complete and not result.preferred_frequency_cpd.any()
    assert "position_disparity_x_deg" not in popsim.swap_eyes(population)


# Mean evoked rates that popsim 0.1.0 gave, for the stimuli below
RELEASED = {
    "macaque-1": [8.0964, 2.9841, 6.8707],
    "cat-1": [5.0082, 2.009, 5.0882],
}


@pytest.mark.parametrize("preset", RELEASED)
def test_the_released_presets_and_their_saved_recipes_repeat_their_numbers(preset):
    stimuli = [
        popsim.Grating(diameter_deg=1, drift_hz=4, orientation_deg=200),
        popsim.Gabor(sigma_deg=0.2, counterphase_hz=5),
        popsim.Plaid(contrast=0.3, mask_contrast=0.4, drift_hz=3),
    ]
    population = popsim.make_population(preset, n_units=600, size_mm=3, seed=1)
    # As 0.1.0 saved it, under the name that a newer preset has now
    recipe = json.loads(population.spec)["population"] | {"preset": preset.removesuffix("-1")}
    Path("saved.json").write_text(json.dumps(recipe))
    for each in (population, popsim.make_population("saved.json", seed=1)):
        rate = popsim.simulate(each, stimuli).rate
        np.testing.assert_allclose(
            (rate - rate.baseline_hz).mean(["unit", "time"]), RELEASED[preset], atol=1e-4
        )
