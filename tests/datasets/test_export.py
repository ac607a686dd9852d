import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import popsim
from popsim.cli import main
from popsim.fitting import fit

EVERYTHING = ["spike_times", "mua_trials", "lfp_trials", "csd", "vsdi_trials"]


def simulated(spec, **record):
    tables = {key: table for key, table in spec.items() if key != "sweep"}
    tables["population"] = spec["population"] | {"parameters": {"baseline_hz": 40}}
    return popsim.simulate_spec(
        tables | {"record": spec["record"] | {"n_probes": 2, "pixel_mm": 0.4} | record}
    )


def test_the_table_holds_each_trials_rate_and_fits_as_the_arrays_do(generated):
    assert main(["export", "runs", "--out", "trials.csv", "--window-ms", "20", "80", "--truth"]) == 0
    table, file = pd.read_csv("trials.csv"), popsim.load("runs/run-0003.nc")
    assert len(table) == 4 * 12 * 3 * 6 and table.unit.nunique() == 4 * 12
    cell = file.isel(unit=5, condition=2).sel(time=[20, 40, 60])
    rows = table[(table.unit == f"run3-unit{int(cell.unit)}") & (table.contrast_left == 0.8)]
    np.testing.assert_allclose(rows.response, cell.spike_count.sum("time") / 0.06)
    np.testing.assert_allclose(
        rows[["true_response", "gain_hz"]].iloc[0], [cell.rate.mean(), cell.gain_hz], 1e-5
    )
    assert list(rows.trial) == list(range(6)) and set(rows.stimulus_diameter_deg) == {1.5}

    assert main(["fit", "trials.csv", "--model", "naka-rushton", "--fix", "n=2", "--out", "fits.csv"]) == 0
    direct = fit(
        popsim.open_runs("runs").spike_count * 50, "naka-rushton", fixed={"n": 2}, window_ms=(20, 80)
    )
    np.testing.assert_allclose(pd.read_csv("fits.csv").sse, direct.sse.values.ravel(), rtol=1e-4, atol=1e-6)


def test_an_opened_dataset_gives_the_folders_table_without_its_padding(spec):
    spec["sweep"] = {"record.max_units": [3, 5], "record.n_trials": [2, 4], "record.step_ms": [25]}
    popsim.generate(spec, "runs")
    for means in False, True:
        folder = pd.read_csv(*popsim.export("runs", "folder.csv", means=means))
        opened = pd.read_csv(*popsim.export(popsim.open_runs("runs"), "opened.csv", means=means))
        pd.testing.assert_frame_equal(opened, folder, check_like=True)
        assert (folder.n_trials.sum() if means else len(folder)) == 3 * (3 + 5) * (2 + 4)


@pytest.mark.parametrize("name", ["sites.tsv", "sites.xlsx"])
def test_a_table_of_probe_sites_has_a_unit_for_each(spec, name):
    result = simulated(spec, signals=["mua_trials"], n_probes=1)
    fits = fit(*popsim.export(result, name, means=True), "naka-rushton")
    np.testing.assert_array_equal(fits.site_layer, result.site_layer)


@pytest.mark.parametrize(
    ("out", "options", "message"),
    [
        ("t.mat", {}, "must end in one of"),
        ("t.csv", {"variable": "rates"}, "did you mean 'rate'"),
        ("t.csv", {"window_ms": (300, 400)}, "no sample from 300"),
        ("t.nwb", {"means": True}, "are for tables"),
    ],
)
def test_a_bad_request_writes_nothing(spec, out, options, message):
    with pytest.raises(popsim.InputError, match=message):
        popsim.export(simulated(spec), out, **options)
    assert not list(Path().iterdir())


def read_nwb(path):
    """The file, once the schema and the inspector have passed it."""
    pynwb, inspector = pytest.importorskip("pynwb"), pytest.importorskip("nwbinspector")
    assert pynwb.validate(path=str(path)) == []
    for config in None, inspector.load_config("dandi"):
        found = inspector.inspect_nwbfile(
            path, config=config, importance_threshold="CRITICAL", skip_validate=True
        )
        assert [(each.check_function_name, each.message) for each in found] == []
    return pynwb.NWBHDF5IO(path)


def counts_in(file, edges_ms):
    """(trial row, unit, time) from nothing but the trials and the units tables."""
    spikes_s = [file.units["spike_times"][row] for row in range(len(file.units))]
    onsets_s = file.trials["stimulus_onset_time"][:]
    return np.array([[np.histogram(s, onset + edges_ms / 1000)[0] for s in spikes_s] for onset in onsets_s])


def test_nwb_holds_every_signal_and_says_that_it_is_simulated(spec):
    pytest.importorskip("pynwb")
    result = simulated(spec, signals=EVERYTHING, start_ms=-20)
    with read_nwb(*popsim.export(result, "session.nwb")) as io:
        file = io.read()
        assert "SIMULATED" in file.session_description and "simulated" in file.subject.subject_id
        assert json.loads(file.notes) == json.loads(result.spec)
        trials = file.trials.to_dataframe()
        rows = trials.condition.to_numpy(), trials.trial.to_numpy()
        assert len(set(zip(*rows, strict=True))) == 18
        np.testing.assert_array_equal(trials.contrast_left, result.contrast_left.values[rows[0]])
        np.testing.assert_array_equal(
            counts_in(file, np.arange(-20, 101, 20)), result.spike_count.values[rows]
        )
        np.testing.assert_array_equal(file.units.id[:], result.unit)
        np.testing.assert_array_equal(file.units["gain_hz"][:], result.gain_hz)
        assert file.units["electrodes"][3].depth_mm.item() == result.depth_mm[3]
        assert 0 < file.units.resolution <= np.diff(file.units["spike_times"][3]).min()
        places = file.electrodes.to_dataframe()[["rel_x", "rel_y", "rel_z"]].to_numpy() / 1000
        np.testing.assert_allclose(places[:36], np.outer(result.site_depth_mm, [0, 0, 1]))
        np.testing.assert_allclose(places[36:].T, [result.x_mm, result.y_mm, result.depth_mm], rtol=1e-6)

        probe = result.isel(site=result.site_probe.values == 1)
        lfp = file.processing["ecephys"]["LFP"]["lfp_probe1"]
        first = round(trials.start_time[7] * lfp.rate)
        trial, samples = (rows[0][7], rows[1][7]), slice(first, first + 6)
        np.testing.assert_allclose(lfp.get_data_in_units()[samples].T, 1e-6 * probe.lfp_trials[trial], 1e-6)
        np.testing.assert_array_equal(lfp.electrodes[:].depth_mm, probe.site_depth_mm)
        np.testing.assert_array_equal(
            file.processing["ecephys"]["mua_probe1"].data[samples].T, probe.mua_trials[trial]
        )
        frames = result.vsdi_trials[trial].transpose("time", "x", "y")
        np.testing.assert_array_equal(file.acquisition["vsdi"].data[samples], frames)
        for name in ("rate", "mua", "lfp", "csd", "vsdi"):
            np.testing.assert_array_equal(
                file.processing["ground_truth"]["conditions"][name][:], result[name]
            )


def test_counts_get_the_spike_times_that_recording_them_would_have_given(spec):
    pytest.importorskip("pynwb")
    popsim.generate(spec | {"sweep": {"record.signals": ["spike_count"], "seed": [4, 5]}}, "counts")
    assert main(["export", "counts", "--out", "counts.nwb"]) == 0
    assert sorted(map(str, Path().glob("*.nwb"))) == ["counts-run-0000.nwb", "counts-run-0001.nwb"]
    timed = popsim.simulate_spec(popsim.load_spec("counts/run-0001.nc", {"record.signals": "spike_times"}))
    with read_nwb("counts-run-0001.nwb") as ours, read_nwb(*popsim.export(timed, "times.nwb")) as theirs:
        spikes = [io.read().units.spike_times.data[:] for io in (ours, theirs)]
    assert spikes[0].size == timed.spike_count.sum() > 0
    np.testing.assert_array_equal(*spikes)


@pytest.mark.parametrize("signal", ["spike_count", "spike_times"])
def test_a_selection_exports_only_its_own_spikes(spec, signal):
    pytest.importorskip("pynwb")
    part = simulated(spec, signals=signal).isel(condition=[2, 1], trial=[1, 4], unit=[7, 2], time=slice(1, 4))
    with read_nwb(*popsim.export(part, "part.nwb")) as io:
        counts = counts_in(io.read(), np.arange(20, 81, 20))
    np.testing.assert_array_equal(counts, part.spike_count.values.swapaxes(0, 1).reshape(4, 2, 3))


def test_a_noise_free_result_is_one_trial_of_each_condition(spec):
    pytest.importorskip("pynwb")
    result = simulated(spec, signals=["rate", "lfp"], step_ms=5)
    with read_nwb(*popsim.export(result, "clean.nwb")) as io:
        file = io.read()
        assert len(file.trials) == 3 and file.units is None
        np.testing.assert_array_equal(
            file.processing["ground_truth"]["true_units"]["gain_hz"][:], result.gain_hz
        )


def test_counts_whose_bins_were_merged_or_skipped_give_no_rate(spec):
    popsim.generate(spec | {"sweep": {}}, "runs")
    for data in (popsim.load("runs/run-0000.nc"), popsim.open_runs("runs")):
        for edited in (
            data.isel(time=slice(None, None, 2)),
            data.coarsen(time=2, boundary="trim").sum(),
            data.sum("time", keep_attrs=True),
        ):
            with pytest.raises(popsim.InputError, match="recorded time bins"):
                popsim.export(edited, "trials.csv")


def test_counts_that_were_drawn_in_coarser_bins_give_their_rate(spec):
    coarse = simulated(spec, signals=["rate"], end_ms=80).coarsen(time=2, coord_func="min").mean()
    trials = popsim.add_noise(coarse, "spike_count", 3)
    table = pd.read_csv(*popsim.export(trials, "trials.csv"))
    assert table.response.mean() == pytest.approx(float(trials.spike_count.sum("time").mean()) / 0.08)


@pytest.mark.parametrize(("preset", "species"), [("macaque", "Macaca mulatta"), ("cat", "Felis catus")])
def test_an_nwb_file_names_the_species_that_its_preset_models(preset, species, tmp_path):
    pytest.importorskip("pynwb")
    result = popsim.simulate(popsim.make_population(preset, n_units=30), popsim.Grating(), "spike_count")
    with read_nwb(*popsim.export(result, tmp_path / "session.nwb")) as io:
        assert io.read().subject.species == species
