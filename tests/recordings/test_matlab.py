import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from popsim import InputError, read_recording
from popsim.analysis.csd import current_source_density
from popsim.analysis.disparity import disparity_depth
from popsim.analysis.windows import contrast_grid
from popsim.io import lazy
from popsim.recordings.readers import matlab
from tests.recordings.files import cells, save_matlab, struct_array

DATA = Path(os.environ.get("POPSIM_TEST_DATA", Path(__file__).parents[3] / "shared" / "data"))
VALUES = np.random.default_rng(0).normal(size=(3, 4, 5))
each_version = pytest.mark.parametrize("version", ["5", "7.3"])
with_public_data = pytest.mark.skipif(
    not (DATA / "disparity").exists(), reason="POPSIM_TEST_DATA has no recordings"
)


@each_version
def test_a_struct_with_a_matrix_of_settings(version):
    settings = np.array([[1, 0.5], [2, 0.25], [1, 0.5]])
    path = save_matlab(
        "a.mat", {"dat": {"name": "Ann", "stim": settings, "resp": np.array([[1.0], [2], [3]])}}, version
    )
    recording = read_recording(path, columns={"contrast": "stim_2"})
    assert_array_equal(recording.response[..., 0], [[2, np.nan], [1, 3]])
    assert (recording.stim_1.values.tolist(), recording["name"].item()) == ([2, 1], "Ann")


@each_version
def test_a_struct_array_of_cells_with_their_own_trials(version):
    units = [
        {"area": 1.0, "ori": np.array([0.0, 90]), "counts": cells(np.array([1.0, 2, 3]), np.array([4.0]))},
        {"area": 2.0, "ori": np.array([90.0, 0]), "counts": cells(np.array([5.0, 6]), np.array([7.0, 8]))},
    ]
    counts = read_recording(save_matlab("a.mat", {"cells": struct_array(units)}, version)).spike_count
    assert_array_equal(
        counts.transpose("unit", ...), [[[1, 2, 3], [4, np.nan, np.nan]], [[7, 8, np.nan], [5, 6, np.nan]]]
    )
    assert (counts.ori.values.tolist(), counts.area.values.tolist()) == ([0, 90], [1, 2])


@each_version
def test_a_struct_array_of_trials(version):
    trials = [
        {"eye": eye, "contrast": 0.5, "rate": rate}
        for eye, rate in [("left", 30.0), ("right", 10.0), ("left", 20.0)]
    ]
    grid = contrast_grid(save_matlab("a.mat", {"trials": struct_array(trials)}, version))
    assert_array_equal(grid.squeeze("unit"), [[np.nan, 10], [25, np.nan]])


@each_version
def test_a_bare_array_lists_the_file_until_its_axes_are_named(version):
    path = save_matlab("a.mat", {"R": VALUES, "c": np.array([50.0, 0, 25, 100]), "note": "day 2"}, version)
    with pytest.raises(InputError, match=r"holds R \(3 x 4 x 5\), c \(4\), note \(text\); .*dims option"):
        read_recording(path)
    with pytest.raises(InputError, match="give the 4 values of contrast"):
        read_recording(path, dims=("unit", "contrast", "trial"))
    with pytest.raises(InputError, match="give 3 different names"):
        read_recording(path, variable="R", dims=("unit", "contrast"))
    response = read_recording(path, dims=("cells", "contrast", "repeats"), coords={"contrast": "c"}).response
    assert_array_equal(response.transpose("unit", ...), VALUES[:, [1, 2, 0, 3]])


@each_version
def test_vectors_beside_an_array_name_its_axes(version):
    variables = {
        "lfp": VALUES,
        "depth": np.array([100.0, 200, 300]),
        "contrast": np.arange(4) / 4,
        "time": np.arange(5) / 100,
    }
    lfp = read_recording(save_matlab("a.mat", variables, version)).lfp
    assert_array_equal(lfp.transpose("site", ...), VALUES)
    assert (lfp.site_depth_mm[2], lfp.time[1]) == (0.3, 10)


def test_a_large_array_stays_in_its_file_until_it_is_used(monkeypatch):
    for module in lazy, matlab:
        monkeypatch.setattr(module, "LARGEST_READ_AT_ONCE", 100)
    path = save_matlab("a.mat", {"data": {"mua": VALUES, "contrast": np.array([1.0, 0, 1])}}, "7.3")
    mua = read_recording(path, dims=("trial", "site", "time"), step_ms=5).mua_trials
    assert not mua.variable._in_memory
    assert_array_equal(mua[1, :, [3, 1], 2:], VALUES[[0, 2]][:, [3, 1], 2:])


def test_a_small_field_may_have_the_name_of_a_large_one(monkeypatch):
    for module in lazy, matlab:
        monkeypatch.setattr(module, "LARGEST_READ_AT_ONCE", 100)
    path = save_matlab("a.mat", {"mua": {"data": VALUES}, "stim": {"data": np.array([1.0, 0, 1])}}, "7.3")
    options = {"dims": ("trial", "site", "time"), "coords": {"contrast": "stim.data"}, "step_ms": 5}
    mua = read_recording(path, variable="mua.data", signal="mua", **options).mua_trials
    assert_array_equal(mua[1], VALUES[[0, 2]])


@with_public_data
def test_eeg_of_a_hundred_people():
    path, percent = DATA / "ssvep-all-electrodes.mat", [0, 2, 4, 8, 16, 32, 64]
    eeg = read_recording(
        path, dims=("person", "site", "contrast"), coords={"contrast": percent, "site": "labels"}
    )
    file = scipy.io.loadmat(path, simplify_cells=True)
    expected = abs(file["alltarget"][:, list(file["montage"]["labels"]).index("OZ")]).mean(axis=0)
    assert_allclose(np.diag(contrast_grid(abs(eeg.response).sel(site="OZ").mean("person"))), expected)


@with_public_data
def test_disparity_tuning_of_cells_with_their_own_disparities():
    path = DATA / "disparity" / "AllDTData.mat"
    recording = read_recording(path, variable="counts", columns={"disparity_deg": "dx"})
    units = scipy.io.loadmat(path, simplify_cells=True)["DTdata"]
    assert recording.spike_count.sum() == sum(
        np.sum(each, dtype=int) for unit in units for each in unit["counts"]
    )
    expected = []
    for unit in units[::25]:
        shown = np.unique(unit["dx"][abs(unit["dx"]) < 100])  # the others are codes
        means = [np.hstack(list(unit["counts"][unit["dx"] == each])).mean() for each in shown]
        expected.append(np.ptp(means) / (max(means) + min(means)))
    assert_allclose(disparity_depth(recording.isel(unit=slice(None, None, 25)), standard_error=0), expected)


@with_public_data
def test_laminar_potentials_without_labels():
    path, depths = DATA / "laminar-lfp" / "test_data.mat", {"depth_um": 100 * np.arange(1, 24)}
    recording = read_recording(path, variable="pot1", dims=("site", "time"), coords=depths, signal="lfp")
    expected = -0.4e-3 * np.diff(scipy.io.loadmat(path)["pot1"], 2, axis=0) / 0.1**2
    assert_allclose(current_source_density(recording)[0, 1:-1], expected, atol=1e-9)


@with_public_data
def test_dichoptic_matches():
    path, eyes = DATA / "dichoptic" / "CSCM_4.mat", {"contrast_left": "stim_4", "contrast_right": "stim_5"}
    grid = contrast_grid(read_recording(path, columns=eyes, conditions=list(eyes)))
    file = scipy.io.loadmat(path, simplify_cells=True)["dat"]
    expected = file["resp"][(file["stim"][:, 3] == 0.5) & (file["stim"][:, 4] == 0.75)].mean()
    assert grid.sel(contrast_left=0.5, contrast_right=0.75).item() == pytest.approx(expected)
