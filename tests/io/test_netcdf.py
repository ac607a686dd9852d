import signal
import subprocess
import sys

import pytest
import xarray as xr

import popsim

SPEC = {
    "seed": 7,
    "population": {"n_units": 500, "granular": {"gain_hz": {"distribution": "normal", "mean": 30, "sd": 5}}},
    "stimulus": {"kind": "gabor", "sigma_deg": [0.2, 0.4], "contrast_left": 0.3, "duration_ms": 40},
    "record": {"signals": ["rate", "potential", "current", "mua", "vsdi"], "max_units": 20, "pixel_mm": 0.5},
}


@pytest.fixture(scope="module")
def result():
    return popsim.simulate_spec(SPEC)


def test_a_result_loads_back_identical(result, tmp_path):
    path = popsim.save(result, tmp_path / "new folder" / "résultat.nc")
    xr.testing.assert_identical(popsim.load(path), result)
    with xr.open_dataset(path) as plain:
        xr.testing.assert_identical(plain, result)
    assert (result.seed, result.format_version, result.popsim_version) == (7, 1, popsim.__version__)
    assert all("long_name" in variable.attrs for variable in result.variables.values())
    assert all(
        "units" in variable.attrs for variable in result.variables.values() if variable.dtype.kind == "f"
    )


def test_the_stored_spec_repeats_the_result(result, tmp_path):
    xr.testing.assert_identical(popsim.simulate_spec(result), result)
    xr.testing.assert_identical(popsim.simulate_spec(popsim.save(result, tmp_path / "result.nc")), result)


@pytest.mark.parametrize(("edits", "seed"), [({"exponent": 3.0}, None), ({}, 5)])
def test_a_result_that_cannot_rebuild_its_population_repeats_only_with_it(edits, seed, tmp_path):
    population = popsim.make_population(n_units=30).assign(edits)
    result = popsim.simulate(population, popsim.Grating(), "spike_count", seed=seed)
    kept = popsim.load(popsim.save(population, tmp_path / "population.nc"))
    for source in result, popsim.save(result, tmp_path / "result.nc"):
        with pytest.raises(popsim.InputError, match=r"edited.*simulate_spec\(result, population\)"):
            popsim.simulate_spec(source)
        xr.testing.assert_identical(popsim.simulate_spec(source, kept), result)


def test_such_a_result_can_be_compared_with_its_population():
    population = popsim.make_population("uniform", n_units=300, size_mm=1).assign(exponent=3.0)
    result = popsim.simulate(population, popsim.Grating(contrast=[0.1, 0.2, 0.4, 0.8], duration_ms=50))
    assert not popsim.compare(result, population=population, ablations=False, pooling=False).spec_is_complete


def test_a_file_with_groups_is_not_read_in_part(result, tmp_path):
    result.to_netcdf(tmp_path / "nested.nc", group="monkey")
    with pytest.raises(popsim.InputError, match=r"holds groups \(monkey\)"):
        popsim.load(tmp_path / "nested.nc")
    pytest.importorskip("pynwb")
    (session,) = popsim.export(result, tmp_path / "session.nwb")
    with pytest.raises(popsim.InputError, match=r"is an NWB file; open it with popsim\.read_recording"):
        popsim.load(session)


@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_an_interrupted_write_leaves_the_earlier_file_whole(result, tmp_path, name):
    path = popsim.save(result, tmp_path / "result.nc")
    script = f"""
import os, signal, sys, xarray, popsim
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
def half_written(dataset, path, **options):
    path.write_bytes(b"half")
    os.kill(os.getpid(), signal.{name})
xarray.Dataset.to_netcdf = half_written
popsim.save(xarray.Dataset(), sys.argv[1])
"""
    process = subprocess.run([sys.executable, "-c", script, path], capture_output=True)
    assert process.returncode == -getattr(signal, name)
    xr.testing.assert_identical(popsim.load(path), result)
    assert list(tmp_path.glob("*.nc")) == [path]


def test_unreadable_files_get_clear_errors(result, tmp_path):
    (tmp_path / "text.nc").write_text("not NetCDF")
    popsim.save(result.assign_attrs(format_version=99), tmp_path / "future.nc")
    for name, message in (
        ("text", "cannot be read"),
        ("absent", "cannot be read"),
        ("future", "newer popsim"),
    ):
        with pytest.raises(popsim.InputError, match=f"{name}.nc: .*{message}"):
            popsim.load(tmp_path / f"{name}.nc")


def test_saving_what_is_not_a_dataset_says_so(tmp_path):
    with pytest.raises(popsim.InputError, match="not DataArray; select with a list"):
        popsim.save(xr.DataArray([1.0]), tmp_path / "one.nc")
    with pytest.raises(popsim.InputError, match="must be an xarray Dataset, not str"):
        popsim.save("swapped.nc", xr.Dataset())
    assert not list(tmp_path.iterdir())
