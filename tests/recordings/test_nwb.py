from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pynwb import TimeSeries
from pynwb.ecephys import LFP, ElectricalSeries
from pynwb.ophys import OnePhotonSeries, OpticalChannel

import popsim
from popsim import InputError, read_recording
from popsim.analysis.csd import current_source_density
from popsim.analysis.windows import window_mean
from popsim.fitting import fit
from popsim.io import lazy
from popsim.recordings import bins
from tests.recordings.files import add_probe, intervals, new_nwb, save_nwb

ONSETS = np.array([1.0, 2.0, 3.0, 4.0, 5.0])
TRIALS = pd.DataFrame({"start_time": ONSETS, "stop_time": ONSETS + 0.5, "contrast": [0.0, 50, 50, 0, 50]})
ROWS = [[0, 3], [1, 2, 4]]
TRAINS = [np.sort(np.random.default_rng(unit).uniform(0, 6, 300)) for unit in range(3)]


def counted(edges_ms, onsets=ONSETS):
    return np.array([[np.histogram(own, onset + edges_ms / 1000)[0] for own in TRAINS] for onset in onsets])


def assert_trials(signal, expected, **tolerance):
    for condition, rows in enumerate(ROWS):
        assert_allclose(signal[condition, : len(rows)], expected[rows], **tolerance)
    assert signal[0, 2].isnull().all()


@pytest.mark.parametrize("is_large", [False, True])
def test_spikes_are_cut_into_trials(is_large, monkeypatch):
    if is_large:
        monkeypatch.setattr(lazy, "LARGEST_READ_AT_ONCE", 0)
        monkeypatch.setattr(bins, "_BLOCK_SAMPLES", 7)
    recording = read_recording(save_nwb(new_nwb(TRIALS, TRAINS)), start_ms=-100, step_ms=50)
    assert recording.spike_count.variable._in_memory != is_large
    assert_array_equal(recording.contrast_left, [0, 0.5])
    assert_trials(window_mean(recording, 0, 200), counted(np.array([0, 200]))[..., 0] / 0.2)
    part = recording.spike_count.isel(unit=[2, 0], time=[7, 1])
    assert_trials(part, counted(np.arange(-100, 501, 50))[:, [2, 0]][..., [7, 1]])
    own = (recording.spike_condition == 1) & (recording.spike_trial == 2) & (recording.spike_unit == 1)
    assert_allclose(
        recording.spike_times[own], 1000 * (TRAINS[1][(TRAINS[1] >= 4.9) & (TRAINS[1] < 5.5)] - 5)
    )
    assert recording.sizes["spike"] == recording.spike_count.sum()


def test_a_file_that_has_changed_is_not_read_on(monkeypatch):
    monkeypatch.setattr(lazy, "LARGEST_READ_AT_ONCE", 0)
    recording = read_recording(save_nwb(new_nwb(TRIALS, TRAINS)))
    save_nwb(new_nwb(TRIALS, TRAINS[:1]))
    with pytest.raises(InputError, match="changed or removed after it was opened"):
        recording.load()


def test_counts_are_fitted_as_rates():
    contrast = np.array([0, 0.03, 0.06, 0.12, 0.25, 0.5, 1])
    rates, starts = 5 + 30 * contrast**2 / (contrast**2 + 0.04), 101.0 * np.arange(7)
    train = np.concatenate(
        [start + np.arange(0, 100, 1 / rate) for start, rate in zip(starts, rates, strict=True)]
    )
    trials = pd.DataFrame({"start_time": starts, "stop_time": starts + 100, "contrast": contrast})
    fits = fit(save_nwb(new_nwb(trials, [train])), "naka-rushton").squeeze()
    assert_allclose([fits.r_max, fits.c50, fits.n, fits.baseline], [30, 0.2, 2, 5], rtol=0.005)
    assert fits.r_max.units == "spikes/s"


def test_any_intervals_table_gives_the_trials():
    file = new_nwb(trains=TRAINS)
    file.add_time_intervals(intervals("gratings", TRIALS))
    file.add_time_intervals(
        intervals("flashes", TRIALS[["start_time", "stop_time"]][:2].assign(colour=["white", "black"]))
    )
    with pytest.raises(InputError, match=r"holds flashes \(2 rows\), gratings \(5 rows\);.*trials option"):
        read_recording(save_nwb(file))
    assert_trials(
        read_recording("session.nwb", trials="gratings", step_ms=500).spike_count, counted(np.array([0, 500]))
    )
    assert read_recording("session.nwb", trials="flashes").colour.values.tolist() == ["white", "black"]


def test_what_was_not_observed_is_nan_and_not_silence():
    file = new_nwb(TRIALS.assign(stop_time=ONSETS + np.array([0.5, 0.5, 0.2, 0.5, 0.5])))
    file.add_unit(spike_times=TRAINS[0], obs_intervals=[[0.0, 6.0]])
    file.add_unit(spike_times=TRAINS[1][TRAINS[1] < 4.6], obs_intervals=[[0.0, 4.6]])
    file.add_invalid_time_interval(1.2, 1.3)
    recording = read_recording(save_nwb(file), step_ms=100)
    assert "left out 1 of 5 trials" in recording.notes and "trials last from 200 to 500 ms" in recording.notes
    expected = counted(np.arange(0, 501, 100))[[1, 2, 4], :2].astype(float)
    expected[1, :, 2:], expected[2, 1] = np.nan, np.nan
    assert_array_equal(recording.spike_count[1], expected)
    assert recording.sizes["spike"] == recording.spike_count.sum()


def test_trials_without_a_contrast_are_kept_and_left_out_of_fits():
    path = save_nwb(new_nwb(TRIALS.assign(contrast=["0.1", "null", "0.5", "blank", "1"]), TRAINS))
    assert_array_equal(read_recording(path).contrast, [0, 0.1, 0.5, 1, np.nan])
    assert "left out 1 of 5 conditions" in fit(path, "naka-rushton").notes


def probes():
    file, rng = new_nwb(TRIALS), np.random.default_rng(0)
    raw = rng.integers(-999, 999, (2, 15_000, 6)).astype(np.int16)
    raw[0, :, 2] = 0
    module = file.create_processing_module("ecephys", "signals")
    potentials = module.add(LFP())
    for name, data in zip("AB", raw, strict=True):
        electrodes = add_probe(file, name, rel_x=[0.0, 30] * 3, rel_y=[100.0, 100, 200, 200, 300, 300])
        scales = {"conversion": 2e-7, "offset": 1e-6, "channel_conversion": np.arange(1.0, 7)}
        potentials.add_electrical_series(
            ElectricalSeries(name=name, data=data, electrodes=electrodes, rate=2500.0, **scales)
        )
    return file, module, electrodes, 0.2 * raw * np.arange(1, 7) + 1


def test_field_potentials_come_in_microvolts_with_depths_and_dead_contacts():
    file, _, _, microvolts = probes()
    recording = read_recording(save_nwb(file), step_ms=2)
    samples = np.concatenate(microvolts, axis=1)
    expected = np.array(
        [samples[round(2500 * onset) :][:1250].reshape(250, 5, 12).mean(axis=1).T for onset in ONSETS]
    )
    expected[:, 2] = np.nan
    assert_trials(recording.lfp_trials, expected, rtol=1e-5, atol=1e-4)
    assert recording.site_probe.values.tolist() == ["A"] * 6 + ["B"] * 6
    top, middle, bottom = np.nanmean(expected[[1, 2, 4], :6].mean(axis=0).reshape(3, 2, -1), axis=1)
    assert_allclose(current_source_density(recording)[1, 3], -0.04 * (top - 2 * middle + bottom), atol=1e-3)


def test_multi_unit_activity_shares_the_sites_and_may_have_gaps():
    file, module, electrodes, _ = probes()
    times_s = np.concatenate([np.arange(0, 2.2, 0.01), np.arange(2.9, 6, 0.01)])
    envelope = np.outer(times_s, np.arange(1, 7))
    module.add(ElectricalSeries(name="MUAe", data=envelope, electrodes=electrodes, timestamps=times_s))
    file.add_acquisition(TimeSeries(name="pupil", data=times_s, unit="mm", timestamps=times_s))
    recording = read_recording(save_nwb(file))
    assert set(recording) == {"lfp_trials", "mua_trials"} and recording.mua_trials[..., :6, :].isnull().all()
    expected = ONSETS[:, None] + np.arange(50) / 100
    expected[1, 20:] = np.nan
    assert_trials(recording.mua_trials.isel(site=7), 2 * expected)
    assert_trials(read_recording("session.nwb", variable="pupil").response.isel(unit=0), expected)


def test_two_signals_of_one_kind_on_the_same_contacts_need_a_choice():
    file, module, electrodes, _ = probes()
    module.add(
        ElectricalSeries(
            name="LFP_clean",
            data=np.random.default_rng(0).random((600, 6)),
            electrodes=electrodes,
            rate=100.0,
        )
    )
    with pytest.raises(
        InputError, match=r"holds ecephys/LFP/A, ecephys/LFP/B, ecephys/LFP_clean; .*variable option"
    ):
        read_recording(save_nwb(file))
    assert read_recording("session.nwb", variable="LFP_clean").sizes["site"] == 6


def test_imaging_takes_its_pixels_from_the_plane():
    file, frames = (
        new_nwb(TRIALS),
        np.random.default_rng(0).integers(900, 1100, (600, 4, 3)).astype(np.uint16),
    )
    channel, device = (
        OpticalChannel(name="red", description="dye", emission_lambda=665.0),
        file.create_device(name="camera"),
    )
    about = {"excitation_lambda": 630.0, "indicator": "RH1691", "location": "V1", "description": "V1"}
    plane = file.create_imaging_plane(
        name="plane",
        optical_channel=channel,
        device=device,
        grid_spacing=[50.0, 100.0],
        grid_spacing_unit="micrometers",
        **about,
    )
    file.add_acquisition(
        OnePhotonSeries(name="dye", imaging_plane=plane, data=frames, unit="n.a.", rate=100.0)
    )
    movie = read_recording(save_nwb(file)).vsdi_trials
    assert_trials(movie, np.array([frames[round(100 * onset) :][:50].swapaxes(1, 2) for onset in ONSETS]))
    assert (movie.x.values.tolist(), movie.y.values.tolist()) == (
        [-0.075, -0.025, 0.025, 0.075],
        [-0.1, 0, 0.1],
    )


@pytest.fixture(scope="module")
def sheet():
    return popsim.make_population("macaque", n_units=600, size_mm=2)


@pytest.mark.parametrize(
    "signals",
    [
        ["spike_times", "mua_trials", "lfp_trials", "csd", "vsdi_trials", "potential"],
        ["spike_count", "vsdi"],
        ["rate", "lfp"],
    ],
)
def test_popsims_own_export_reads_back_equal(sheet, signals):
    record = popsim.Record(
        signals=signals, n_trials=3, n_probes=2, max_units=9, start_ms=-30, step_ms=7.5, pixel_mm=0.4
    )
    stimulus = [
        popsim.Grating(contrast=[0.2, 0.9], duration_ms=60),
        popsim.Gabor(sigma_deg=0.3, contrast_left=1, duration_ms=50),
    ]
    light = popsim.Intervention(layer=["granular", "all"], gain=0.9)
    result = popsim.simulate(sheet, stimulus, record, interventions=light).assign_coords(animal="B")
    xr.testing.assert_identical(read_recording(*popsim.export(result, "result.nwb")), result)


def test_an_export_of_the_first_release_reads_back_too():
    kept = Path(__file__).parents[1] / "reliability" / "format-1"
    result = popsim.load(kept / "result.nc")
    xr.testing.assert_allclose(read_recording(kept / "result.nwb"), result, rtol=0, atol=1e-9)


def test_spikes_on_another_clock_are_refused():
    with pytest.raises(InputError, match=r"spikes run from 10.* s, and trials from 1 to 5 s"):
        read_recording([1000 + each for each in TRAINS], trials=TRIALS)
    with pytest.raises(InputError, match=r"lie 30000 apart.*time_unit option"):
        read_recording([30_000 * each for each in TRAINS], trials=30_000 * ONSETS, end_ms=500)
    counts = read_recording(
        [30_000 * each for each in TRAINS], trials=30_000 * ONSETS, end_ms=500, time_unit="30kHz"
    ).spike_count
    assert_array_equal(counts[0], counted(np.arange(0, 501, 5)))
