"""Files that could be misread into plausible numbers."""

import numpy as np
import pandas as pd
import pynapple as nap
import pynwb
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from pynwb.ecephys import ElectricalSeries

from popsim import InputError, read_recording
from tests.recordings.files import add_probe, new_nwb, save_matlab, save_nwb, struct_array

LEVELS = np.array([0, 0.1, 0.5, 1])
ONSETS, CONTRASTS = 10 + 2 * np.arange(20.0), np.tile(LEVELS, 5)
TRIALS = pd.DataFrame({"start_time": ONSETS, "stop_time": ONSETS + 0.5, "contrast": CONTRASTS})
COUNTS = [2, 5, 9]
TRAINS = [(ONSETS[:, None] + np.linspace(0.012, 0.4, count)).ravel() for count in COUNTS]
TIMES, OWNERS = np.concatenate(TRAINS), np.repeat([0, 1, 2], [len(each) for each in TRAINS])


def counts(recording):
    return recording.spike_count.sum("time").mean(["condition", "trial"]).values.tolist()


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (pd.DataFrame({"channel": 1 + OWNERS // 2, "unit": 1 + OWNERS % 2, "time": TIMES}), {}),
        ({"spikes": {"times": TIMES, "clusters": OWNERS}}, {"variable": "times"}),
        ({"spike_times": TIMES[:, None], "spike_clusters": OWNERS[:, None]}, {}),
        ({"spike_times": (TIMES * 3e4).round(), "spike_clusters": OWNERS}, {"time_unit": "30kHz"}),
        ({"spike_times": pd.DataFrame(map(pd.Series, TRAINS)).to_numpy()}, {}),
        ({"spike_times": TRAINS, "cluster": [1, 2, 1]}, {}),
    ],
    ids=["by channel", "struct", "thin", "samples", "padded", "repeated name"],
)
def test_units_are_neither_merged_nor_lost(source, options):
    assert counts(read_recording(source, trials=TRIALS, **options)) == COUNTS


def test_cells_that_are_numbered_within_each_animal_stay_apart():
    table = pd.DataFrame(
        {"animal": list("AABB"), "cell": [1, 2] * 2, "contrast": 1, "response": [1, 2, 3, 4]}
    )
    assert read_recording(table).response.sel(unit="B/1").item() == 3


def test_trials_may_be_pairs_or_another_file():
    np.save("trials.npy", np.c_[ONSETS, ONSETS + 0.5])
    save_matlab("trials.mat", {"onset": ONSETS, "stim": {"contrast": CONTRASTS}}, "5")
    frame = nap.TsdFrame(ONSETS, CONTRASTS[:, None], columns=["contrast"])
    for trials, n_conditions in (np.load("trials.npy"), 1), ("trials.npy", 1), ("trials.mat", 4), (frame, 4):
        recording = read_recording(TRAINS, trials=trials, end_ms=500)
        assert (counts(recording), recording.sizes["condition"]) == (COUNTS, n_conditions)


@pytest.mark.parametrize(
    "column", [{"stimulus_on_time": ONSETS}, {"stim_onset_ms": 1000 * ONSETS}, {"stim_onset": 1.0}], ids=list
)
def test_an_onset_may_have_its_own_unit_or_count_from_the_trials_start(column):
    recording = read_recording(save_nwb(new_nwb(TRIALS.assign(start_time=ONSETS - 1, **column), TRAINS)))
    assert_allclose(recording.spike_times.min(), 12)
    assert f"time counts from {next(iter(column))}" in recording.notes


def test_another_time_that_could_be_the_onset_is_named_and_a_wrong_one_refused():
    trials = TRIALS.assign(start_time=ONSETS - 1, gabor_time=ONSETS)
    assert "not from gabor_time" in read_recording(TRAINS, trials=trials).notes
    with pytest.raises(InputError, match="stim_onset does not lie between"):
        read_recording(TRAINS, trials=trials.assign(stim_onset=ONSETS + 500))


def test_bins_in_which_a_unit_was_not_observed_are_nan():
    steady, file = np.arange(0.001, 60, 0.01), new_nwb(TRIALS)
    file.add_unit(spike_times=steady, obs_intervals=np.c_[ONSETS, ONSETS + 0.5])
    file.add_unit(spike_times=steady[steady < 10.3], obs_intervals=[[0.0, 10.1], [10.1, 10.3]])
    recording = read_recording(save_nwb(file), start_ms=-200, step_ms=100)
    assert_array_equal(recording.spike_count[0, 0], [[np.nan] * 2 + [10] * 5, [10] * 5 + [np.nan] * 2])
    assert recording.sizes["spike"] == recording.spike_count.sum()
    assert_allclose(recording.spike_times[[0, 50]], [1, -199])
    group = nap.TsGroup({0: nap.Ts(steady)}).restrict(nap.IntervalSet(0, 40))
    assert_array_equal(
        read_recording(group, trials=TRIALS, step_ms=500).spike_count[0].squeeze()[-2:], [50, np.nan]
    )


def test_every_label_of_a_matrixs_trials_is_kept():
    variables = {"resp": np.ones((20, 3)), "Contrast": CONTRASTS, "laser": np.arange(20) // 10}
    recording = read_recording(variables | {"mask": scipy.sparse.eye(5).tocsc()}, dims=("trial", "unit"))
    assert_array_equal([recording.contrast, recording.laser], [LEVELS.repeat(2), [0, 1] * 4])


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_a_matrix_of_cells_keeps_its_axes_or_is_refused_if_square(version):
    cells = np.empty((4, 4), object)
    for unit, level in np.ndindex(4, 4):
        cells[unit, level] = np.full(5, 10.0 * unit + level)
    recording = read_recording(save_matlab("a.mat", {"resp": cells[:3], "contrast": LEVELS}, version))
    assert_array_equal(recording.response.mean("trial").T, 10 * np.arange(3)[:, None] + np.arange(4))
    with pytest.raises(InputError, match="contrast fits both axes of resp"):
        read_recording(save_matlab("a.mat", {"resp": cells, "contrast": LEVELS}, version))


def test_the_elements_of_a_struct_array_are_units_or_trials():
    units = [{"size": 2.0, "contrast": LEVELS, "resp": LEVELS + unit} for unit in range(3)]
    assert read_recording(save_matlab("a.mat", {"s": struct_array(units)}, "5")).sizes["unit"] == 3
    trials = [{"onset": onset, "spike_times": onset + np.array([0.1, 0.2, 0.3])} for onset in ONSETS]
    assert counts(read_recording(save_matlab("a.mat", {"s": struct_array(trials)}, "5"), end_ms=500)) == [3]


def wide(*headers):
    return pd.DataFrame([["a", *range(len(headers))]], columns=["cell", *headers])


def test_a_wide_tables_headers_may_repeat_or_mix_their_units():
    assert read_recording(wide("0%", "0%", "50%", "50%")).response[..., 0].values.tolist() == [[0, 1], [2, 3]]
    assert read_recording(wide("0 ms", "500 ms", "1 s")).time.values.tolist() == [0, 500, 1000]
    assert read_recording(pd.DataFrame({"contrast": [0, 1], "dFF": 1, "dFF_sem": 2})).sizes["unit"] == 1


@pytest.mark.parametrize("headers", [("1Hz", "2Hz", "4Hz", "8Hz"), ("L_10%", "L_50%", "R_10%", "R_50%")])
def test_headers_that_say_more_than_contrast_are_refused(headers):
    with pytest.raises(InputError, match=headers[2]):
        read_recording(wide(*headers))


def test_a_site_that_is_silent_only_in_blanks_is_not_dead_and_a_signal_may_cover_few_trials():
    mua = np.random.default_rng(0).random((1300, 4))
    mua[:, 0] = np.arange(1300) // 200 % 4 == 2
    file = new_nwb(TRIALS)
    electrodes = add_probe(file, "p", rel_y=100 * np.arange(4))
    file.add_acquisition(
        ElectricalSeries(name="MUA", data=mua, electrodes=electrodes, rate=100.0, starting_time=10.0)
    )
    assert_array_equal(read_recording(save_nwb(file)).mua_trials[:, 0, 0, 0], [0, 0, 1, 0])


def test_slow_frames_of_whole_numbers_are_read_and_a_camera_on_the_animal_is_not():
    frames, file = np.full((300, 4, 4), 900, np.uint16), new_nwb(TRIALS)
    for name in "widefield", "left_camera":
        file.add_acquisition(pynwb.image.ImageSeries(name=name, data=frames, rate=4.0, unit="n.a."))
    assert read_recording(save_nwb(file)).time.values.tolist() == [0, 250]
    assert read_recording(frames, dims=("time", "y", "x"), step_ms=250).vsdi.long_name == "raw fluorescence"


def test_binned_counts_from_pynapple_become_rates():
    binned = nap.TsGroup({0: nap.Ts(TRAINS[1])}, time_support=nap.IntervalSet(0, 60)).count(0.01)
    rate = read_recording(binned, trials=TRIALS, signal="spike_count", step_ms=50).response
    assert (rate.mean().item(), rate.units) == (pytest.approx(COUNTS[1] / 0.5), "spikes/s")
