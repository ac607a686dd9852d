"""Habits of other programs, each of which could turn into a plausible but wrong number."""

import numpy as np
import pandas as pd
import pynapple as nap
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from popsim import InputError, export, read_recording
from popsim.analysis.windows import window_mean
from tests.recordings.files import cells, new_nwb, save_matlab, save_nwb, struct_array

ONSETS = 10 + np.arange(4.0)
TRIALS = pd.DataFrame({"start_time": ONSETS, "stop_time": ONSETS + 0.5})
STEADY = np.arange(0.001, 20, 0.01)  # 100 spikes/s


@pytest.mark.parametrize("header", ["Spikes (Hz)", "count (spikes/s)", "spikes_s"])
def test_spikes_per_second_are_no_counts(header):
    recording = read_recording(pd.DataFrame({"time": [0, 10, 20], header: 40.0}))
    assert window_mean(recording, 0, 30).item() == pytest.approx(40)
    assert recording.rate.units == "spikes/s"


@pytest.mark.parametrize("signal", ["spike_count", "rate"])
def test_pynapples_bins_are_labelled_by_their_middles(signal):
    spikes = nap.Ts(ONSETS + 0.025, time_support=nap.IntervalSet(0, 20))
    recording = read_recording(spikes.count(0.01), trials=TRIALS, signal=signal)
    assert_array_equal(recording.response.idxmax("time"), 20)


def test_a_site_that_seldom_fires_is_not_dead():
    counts = np.random.default_rng(0).poisson(1, (60, 5, 10))
    counts[:, :2] = 0
    counts[31, 0, 4] = 1
    mua = read_recording(counts, dims=("trial", "site", "time"), signal="mua", step_ms=5).mua_trials
    assert mua[0, :, 0].sum() == 1 and mua[0, :, 1].isnull().all()


def test_volts_are_known_though_the_first_trial_was_rejected():
    volts = np.full((6, 2, 3), 5e-5)
    volts[0] = np.nan
    recording = read_recording(volts, dims=("trial", "site", "time"), signal="lfp", step_ms=1)
    assert_allclose(recording.lfp_trials[0, 1:], 50)


def test_a_cell_with_one_trial_keeps_its_axes():
    path = save_matlab("a.mat", {"rate": cells(np.ones((4, 3)), np.arange(4.0)[:, None])}, "5")
    response = read_recording(path, dims=("condition", "time", "trial"), step_ms=5).response
    assert_array_equal(response[1], [[0, 1, 2, 3], [np.nan] * 4, [np.nan] * 4])


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_a_matrix_of_cells_within_a_struct_array_keeps_its_axes(version):
    resp = np.empty((2, 3), object)
    for ori, level in np.ndindex(2, 3):
        resp[ori, level] = np.full(4, 10.0 * ori + level)
    unit = {"ori": np.array([0.0, 90]), "contrast": np.array([0.1, 0.5, 1]), "resp": resp}
    response = read_recording(save_matlab("a.mat", {"cells": struct_array([unit] * 2)}, version)).response
    assert_array_equal(response.mean(["trial", "unit"]), [0, 10, 1, 11, 2, 12])


def test_whole_numbers_that_matlab_stored_in_bytes_do_not_wrap_around():
    variables = {"counts": np.uint8([[3, 3], [5, 5], [9, 9]]), "ori": np.uint8([0, 90, 170])}
    counts = read_recording(save_matlab("a.mat", variables, "5"), dims=("ori", "trial")).spike_count
    assert_array_equal(counts[0] - counts[1], -2)
    assert_array_equal(2 * counts.ori, [0, 180, 340])


def test_times_in_single_precision_stay_round():
    times_s = np.float32(np.arange(-10, 70) / 100)
    recording = read_recording(np.ones(80), dims="time", coords={"time": times_s})
    assert_array_equal(recording.time, np.arange(-100, 700, 10))


@pytest.mark.parametrize("coords", [{"contrast": 0.5}, {"block": ("trial", [1, 1, 2, 2])}], ids=list)
def test_numbered_conditions_stay_apart_beside_labels_that_do_not_describe_them(coords):
    rates = xr.DataArray(np.arange(3.0)[:, None].repeat(4, 1), coords, ("condition", "trial"))
    assert_array_equal(read_recording(rates).response.mean("trial"), [0, 1, 2])


def test_a_datasets_other_variables_label_its_trials_and_units():
    laser = np.arange(8) % 2
    data = {"rate": (("trial", "unit"), np.outer(laser, [1, 2])), "laser": ("trial", laser)}
    recording = read_recording(xr.Dataset(data | {"depth_um": ("unit", [100, 300])}))
    assert_array_equal(recording.response.mean("trial"), [[0, 0], [1, 2]])
    assert_array_equal(recording.depth_mm, [0.1, 0.3])


def test_places_of_the_stimulus_are_no_pixels():
    rates = xr.DataArray([[1.0, 2], [3, 4]], {"x_deg": [-1, 1], "y_deg": [0, 2]})
    recording = read_recording(rates)
    assert_array_equal([recording.response, recording.x_deg], [[1, 2, 3, 4], [-1, -1, 1, 1]])


def test_the_stated_units_of_an_arrays_labels_are_converted():
    coords = {"ori": ("ori", [0, np.pi / 2], {"units": "rad"}), "depth": ("site", [0.1], {"units": "cm"})}
    recording = read_recording(xr.DataArray(np.ones((2, 1)), coords, ("ori", "site")))
    assert (recording.ori.values.tolist(), recording.site_depth_mm.item()) == ([0, 90], 1)


@pytest.mark.parametrize("group", ["probe", "shank", "tetrode", "channel"])
def test_units_that_are_numbered_anew_on_each_probe_stay_apart(group):
    table = pd.DataFrame({group: [1, 1, 2], "cluster": [1, 2, 1]})
    spikes = read_recording(table.assign(time=10.1), trials=TRIALS)
    assert spikes.spike_count.sum(["condition", "trial", "time"]).values.tolist() == [1, 1, 1]
    rates = read_recording(table.assign(contrast=1, rate=[3, 4, 5]))
    assert rates.rate.sel(unit=["1/1", "1/2", "2/1"]).values.tolist() == [[3, 4, 5]]


def test_nwb_trials_with_several_numbers_in_a_column_stay_apart():
    file = new_nwb(TRIALS, [STEADY])
    file.add_trial_column("position", "x and y", data=np.array([[0.0, 1], [0, 2]] * 2))
    file.add_trial_column("ori", "a list of one", data=[[0.0], [0.0], [90.0], [90.0]], index=True)
    file.add_trial_column("licks", "any number", data=[[0.1], [], [0.1, 0.2], []], index=True)
    recording = read_recording(save_nwb(file))
    assert_array_equal([recording.ori, recording.position_2], [[0, 0, 90, 90], [1, 2, 1, 2]])
    assert "licks" in recording.notes


def test_an_export_does_not_turn_what_was_not_recorded_into_silence():
    file = new_nwb(TRIALS.assign(stop_time=ONSETS + np.array([0.5, 0.2, 0.5, 0.5])))
    file.add_unit(spike_times=STEADY, obs_intervals=[[0.0, 20.0]])
    file.add_unit(spike_times=STEADY[STEADY < 13.3], obs_intervals=[[0.0, 13.3]])
    (path,) = export(save_nwb(file), "out.nwb", step_ms=100)
    expected = np.full((4, 2, 5), 10.0)
    expected[1, :, 2:] = expected[3, 1, 3:] = np.nan
    assert_array_equal(read_recording(path, step_ms=100).spike_count[0], expected)


@pytest.mark.parametrize("start_ms", [50, 200])
def test_an_export_does_not_lend_a_trial_its_neighbours_spikes(start_ms):
    (path,) = export([ONSETS + 0.48], "out.nwb", trials=TRIALS, start_ms=start_ms)
    recording = read_recording(path)
    assert_allclose(recording.spike_times, [480] * 4)
    assert_array_equal(recording.time, np.arange(start_ms, 500, 5))
    for option in {"start_ms": -100}, {"end_ms": 600}:
        with pytest.raises(InputError, match=f"holds only {start_ms} to 500 ms"):
            read_recording(path, **option)


def test_a_short_trial_is_kept_where_units_were_observed_only_within_trials():
    trials = TRIALS.assign(stop_time=ONSETS + np.array([0.5, 0.2, 0.5, 0.5]))
    file = new_nwb(trials)
    file.add_unit(spike_times=STEADY, obs_intervals=trials.to_numpy())
    counts = read_recording(save_nwb(file), step_ms=100).spike_count
    assert_array_equal(counts[0, 1, 0], [10, 10, np.nan, np.nan, np.nan])


def test_units_on_each_channel_stay_apart_whichever_fires_first():
    rows = {"channel": [1, 1, 1, 2], "unit": [3, 2, 1, 1], "time": [10.1, 10.2, 10.3, 10.4]}
    pd.DataFrame(rows).to_csv("spikes.csv", index=False)
    assert sorted(read_recording("spikes.csv", trials=TRIALS).unit.values) == ["1/1", "1/2", "1/3", "2/1"]


def test_units_in_the_names_of_variables_count():
    variables = {"lfp_mV": np.full((2, 3), 0.01), "z_um": np.array([5.0, 10]), "lag_s": np.arange(3.0)}
    lfp = read_recording(variables, dims=("site", "time"), coords={"depth": "z_um", "time": "lag_s"}).lfp
    assert (lfp.max(), lfp.site_depth_mm[1], lfp.time[1]) == (10, 0.01, 1000)
    rates = xr.DataArray(np.ones(3), {"lag_s": [0, 1, 2]}, name="spikes_hz")
    assert read_recording(rates, columns={"time": "lag_s"}).rate.time[1] == 1000


def test_angles_in_a_table_become_degrees():
    long = pd.DataFrame({"dx (arcmin)": [-30, 120], "rate": 1})
    assert_array_equal(read_recording(long, columns={"disparity_deg": "dx"}).disparity_deg, [-0.5, 2])
    wide = pd.DataFrame({"cell": ["a"], "disparity -30 arcmin": 1, "disparity 120 arcmin": 2})
    assert_array_equal(read_recording(wide).disparity, [-0.5, 2])


@pytest.mark.parametrize("headers", [("ori-0", "ori-45", "ori-90"), ("ori-90", "ori-45", "ori0")])
def test_a_hyphen_in_every_header_is_no_minus_sign(headers):
    recording = read_recording(pd.DataFrame([["a", 1, 2, 3]], columns=["cell", *headers]))
    assert_array_equal(recording.response.squeeze(), [1, 2, 3])
    assert_array_equal(recording.ori, [0, 45, 90] if headers[0] == "ori-0" else [-90, -45, 0])


def test_pixels_are_no_millimetres():
    frames = xr.DataArray(np.ones((2, 2)), {axis: (axis, [0, 1], {"units": "px"}) for axis in "yx"})
    assert "x" not in read_recording(frames).coords


def test_masked_responses_are_missing():
    variables = {"contrast": np.array([0, 0.5, 1]), "resp": np.ma.masked_equal([1, -999, 3], -999)}
    assert_array_equal(read_recording(variables).response.squeeze(), [1, np.nan, 3])
