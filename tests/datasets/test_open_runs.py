import shutil
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import popsim
from popsim.datasets import opening, stacked
from popsim.fitting import fit
from tests.datasets.specs import small_spec


@pytest.fixture(params=["dask", "plain"])
def with_dask(request, monkeypatch):
    if request.param == "plain":
        monkeypatch.setattr(opening, "find_spec", lambda name: None)
    elif find_spec("dask") is None:
        pytest.skip("needs Dask")
    return request.param == "dask"


def test_runs_with_different_units_are_stacked_without_gaps_and_read_on_demand(
    generated, with_dask, monkeypatch
):
    reads, raw_file = [], stacked.raw_file
    monkeypatch.setattr(stacked, "raw_file", lambda path: reads.append(path.name) or raw_file(path))
    runs = popsim.open_runs("runs")
    assert (runs.rate.chunks is not None) == with_dask and not reads
    runs.spike_count.sel(run=2).load()
    assert reads == ["run-0002.nc"]

    files = [xr.load_dataset(path) for path in sorted(Path("runs").glob("*.nc"))]
    assert not files[0].unit.equals(files[2].unit)
    for ours, theirs in {"spike_count": "spike_count", "unit_number": "unit", "layer": "layer"}.items():
        np.testing.assert_array_equal(runs[ours], np.stack([file[theirs] for file in files]), strict=True)
    assert runs.contrast_left.dims == ("condition",) and runs.gain_hz.dims == ("run", "unit")
    assert runs.rate.units == "spikes/s" and runs.time.units == "ms"
    assert fit(runs, "naka-rushton").c50.dims == ("run", "unit")
    xr.testing.assert_identical(popsim.load(popsim.save(runs, "all.nc")), runs.load())


@pytest.fixture(scope="module")
def of_every_shape(tmp_path_factory):
    spec, folder = small_spec(), tmp_path_factory.mktemp("shapes") / "runs"
    probes = {"signals": ["spike_times", "mua", "vsdi_trials"], "n_probes": 1, "pixel_mm": 0.5}
    spec["sweep"] = {
        "record": [
            spec["record"],
            probes | {"max_units": 5, "n_trials": 2, "start_ms": -30, "end_ms": 90, "step_ms": 30},
            probes | {"max_units": 7, "n_trials": 3, "end_ms": 40, "step_ms": 10, "pixel_mm": 0.4},
        ],
        "stimulus": [spec["stimulus"], {"kind": "gabor", "sigma_deg": [0.2, 0.4]}],
    }
    popsim.generate(spec, folder)
    return folder


def test_runs_of_every_shape_are_all_there_and_the_rest_is_nan(of_every_shape, with_dask):
    runs = popsim.open_runs(of_every_shape)
    assert list(runs.time) == [-30, 0, 10, 20, 30, 40, 60, 80] and list(runs.step_ms[::2]) == [20, 30, 10]
    for run in range(6):
        file = xr.load_dataset(of_every_shape / f"run-000{run}.nc")
        part = runs.sel(run=run).rename(spike_unit_number="spike_unit")
        measured = {dim: file[dim].values for dim in ("time", "x", "y") if dim in file.dims}
        own = part.sel(measured).isel({dim: slice(n) for dim, n in file.sizes.items() if dim not in measured})
        for name, variable in file.variables.items():
            np.testing.assert_array_equal(
                own["unit_number" if name == "unit" else name], variable, err_msg=name
            )
        for name in runs.data_vars:
            assert part[name].count() == (file[name].size if name in file else 0)
    picks = {"run": [4, 0, 4], "unit": [6, 1], "time": slice(None, None, -2), "trial": 1}
    xr.testing.assert_identical(
        popsim.open_runs(of_every_shape).spike_count.isel(picks), runs.spike_count.load()[picks]
    )


def test_runs_without_a_single_spike_open(spec, with_dask):
    spec["record"]["signals"] = "spike_times"
    spec["population"]["parameters"] = {"gain_hz": 0, "baseline_hz": 0}
    popsim.generate(spec | {"sweep": {"seed": [1, 2]}}, "runs")
    assert popsim.open_runs("runs").load().spike_times.shape == (2, 0)


def test_what_is_not_one_dataset_is_refused(spec):
    with pytest.raises(popsim.InputError, match="holds no runs"):
        popsim.open_runs(".")
    with pytest.raises(popsim.InputError, match="No such file"):
        popsim.open_runs("missing")
    for seed in (1, 2):
        popsim.generate(spec | {"sweep": {"seed": [seed, 0]}}, f"runs{seed}")
    runs = popsim.open_runs("runs1")
    shutil.copy("runs2/run-0001.nc", "runs1")
    with pytest.raises(popsim.InputError, match="was replaced"):
        runs.load()
    with pytest.raises(popsim.InputError, match="not run 1 of the same dataset"):
        popsim.open_runs("runs1")
