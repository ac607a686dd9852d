"""What the noise depends on, how it is stored, and what is refused."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import popsim
from popsim.plots import plot_summary, save_figure

NOISY = ["spike_count", "mua_trials", "lfp_trials", "vsdi_trials"]
SPEC = {
    "seed": 3,
    "population": {"preset": "uniform", "n_units": 300, "size_mm": 2, "parameters": {"baseline_hz": 30}},
    "stimulus": {"kind": "grating", "contrast": [0, 0, 0.5], "duration_ms": 60},
    "record": {"signals": [*NOISY, "spike_times", "csd"], "n_trials": 6, "n_probes": 2, "step_ms": 20},
    "noise": {"gain_sd": 0.4, "artefact_probability": 0},
}


def run(**changes):
    return popsim.simulate_spec(popsim.load_spec(SPEC, {k.replace("__", "."): v for k, v in changes.items()}))


@pytest.fixture(scope="module")
def result():
    return run()


def test_a_result_holds_its_truth_and_repeats_from_its_file(result, tmp_path):
    assert {"rate", "mua", "lfp", "vsdi", "spike_times", *NOISY} <= set(result)
    assert result.vsdi_trials.dims == ("condition", "trial", "time", "y", "x")
    assert popsim.Noise(**json.loads(result.spec)["noise"]) == popsim.Noise(**SPEC["noise"])
    path = popsim.save(result, tmp_path / "trials.nc")
    assert xr.load_dataset(path).identical(result)
    assert popsim.simulate_spec(path).identical(result)


def test_threads_and_blocks_change_nothing(result, monkeypatch):
    monkeypatch.setattr("popsim.noise.session._BLOCK_SAMPLES", 1200)
    for threads in (1, 3):
        assert run(engine__threads=threads).identical(result)


def test_recording_less_gives_a_subset(result):
    less = run(record__units=[250, 4, 17], record__n_trials=2, record__n_probes=1, record__end_ms=100)
    for name in NOISY:
        assert less[name].equals(result[name].sel(less[name].indexes))
    times = result.spike_times
    own = times[(times.spike_unit == 17) & (times.spike_trial < 2) & (times < 100)]
    assert own.size and less.spike_times[less.spike_unit == 17].equals(own)


def test_add_noise_draws_the_same_trials_even_from_a_selection(result):
    clean = run(record__signals=["rate", "mua", "lfp", "csd", "vsdi"])
    assert popsim.add_noise(clean, [*NOISY, "spike_times"], 6).equals(result)
    assert "trial" not in clean.dims
    part = {"condition": [2, 0], "unit": [9, 2], "site": [20], "x": [3, 4], "y": slice(2, 9)}
    selected = popsim.add_noise(clean.isel(part).transpose("time", ...), NOISY, 6)
    for name in NOISY:
        assert selected[name].equals(result.isel(part)[name])


def test_add_noise_replaces_earlier_trials_and_keeps_the_spec_true(result):
    again = popsim.add_noise(result, "mua_trials", 9, popsim.Noise(mua_units=3), seed=8)
    assert set(again) == {"rate", "mua", "lfp", "csd", "vsdi", "mua_trials"}
    assert popsim.simulate_spec(again).equals(again)


@pytest.mark.parametrize("change", [{"run": 1}, {"noise__seed": 4}])
def test_another_run_or_noise_seed_changes_only_the_noise(result, change):
    other = run(**change)
    assert other.rate.equals(result.rate)
    assert not any(other[name].equals(result[name]) for name in NOISY)


def test_equal_conditions_trials_and_unit_labels_get_noise_of_their_own(result):
    for name in NOISY:
        trials = result[name].values[:2].reshape(12, -1)
        assert len(np.unique(trials, axis=0)) == 12
    twins = popsim.add_noise(result.isel(unit=[0, 0]), "spike_count", 20).spike_count.values
    assert (twins[:, :, 0] != twins[:, :, 1]).any()


def test_coarser_bins_count_more_spikes(result):
    coarse = result[["rate"]].isel(condition=[0]).coarsen(time=4, coord_func="min").mean()
    counts = popsim.add_noise(coarse, "spike_count", 50, popsim.Noise(gain_sd=0)).spike_count
    assert float(counts.mean()) == pytest.approx(2.4, abs=4.5 * np.sqrt(2.4 / counts.size))


@pytest.mark.parametrize("name", NOISY)
def test_drawing_trials_takes_little_more_memory_than_holding_them(result, name):
    tracemalloc.start()
    trials = popsim.add_noise(result, name, 200)[name]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.1 * trials.nbytes + 500_000


def test_too_many_trials_are_refused_before_simulating(result, monkeypatch):
    monkeypatch.setattr("popsim._core.limits.available_bytes", lambda: 10**9)
    monkeypatch.setattr("popsim.simulation.run.Run", None)
    with pytest.raises(popsim.InputError, match=r"record.n_trials: .* GB"):
        run(record__n_trials=100_000)
    with pytest.raises(popsim.InputError, match=r"n_trials: .* GB"):
        popsim.add_noise(result, "vsdi_trials", 100_000)
    with pytest.raises(popsim.InputError, match=r"spike times .* GB"):
        popsim.add_noise(result.assign(rate=result.rate * 1e4), "spike_times", 6)


@pytest.mark.parametrize(
    ("edit", "arguments", "message"),
    [
        (lambda r: r, ("spike_cuont", 2), "did you mean 'spike_count'"),
        (lambda r: r, ("rate", 2), "no noisy signal"),
        (lambda r: r, ("spike_count", 0), "n_trials"),
        (lambda r: r, ("spike_count", 2, {"gain_sd": -1}), "noise.gain_sd"),
        (lambda r: r, ("spike_count", 2, None, -1), "seed"),
        (lambda r: r.rate, ("spike_count", 2), "must be a Dataset"),
        (lambda r: r.drop_attrs(), ("spike_count", 2), "popsim result"),
        (lambda r: r.drop_vars("mua"), ("mua_trials", 2), "no 'mua'"),
        (lambda r: r.drop_vars("x_mm"), ("spike_count", 2), "'x_mm'"),
        (lambda r: r.isel(condition=0), ("spike_count", 2), "select with a list"),
        (lambda r: r.isel(time=[0, 1, 3]), ("spike_count", 2), "equal steps"),
        (lambda r: r.assign(rate=-r.rate), ("spike_count", 2), "negative"),
        (lambda r: r.assign(rate=r.rate * np.nan), ("spike_count", 2), "finite"),
        (lambda r: r.assign(rate=r.rate * 1e12), ("spike_count", 2), "limit"),
    ],
)
def test_bad_input_is_named(result, edit, arguments, message):
    with pytest.raises(popsim.InputError, match=message):
        popsim.add_noise(edit(result), *arguments)


@pytest.mark.parametrize("signals", [SPEC["record"]["signals"], ["spike_count"], ["lfp_trials"], ["csd"]])
def test_the_summary_draws_every_signal(signals, tmp_path, without_layout):
    figure = plot_summary(run(record__signals=signals))
    assert len(figure.subfigs) == 2 + ("vsdi_trials" in signals)
    assert save_figure(figure, tmp_path / "summary.png").stat().st_size > 10_000


def test_the_manual_gives_every_key_and_default():
    text = (Path(__file__).parents[2] / "docs" / "noise.md").read_text(encoding="utf-8")
    documented = {}
    for keys, defaults, *_ in (line[1:].split("|") for line in text.splitlines() if line.startswith("| `")):
        if defaults.strip()[0].isdigit():
            documented |= {
                k.strip(" `"): float(v) for k, v in zip(keys.split(","), defaults.split(","), strict=True)
            }
    assert documented == popsim.Noise().model_dump(exclude={"seed"})


@pytest.mark.parametrize("place", [1, -1])
def test_bins_with_a_missing_time_have_no_width(result, place):
    time_ms = result.time.values.copy()
    time_ms[place] = np.nan
    with pytest.raises(popsim.InputError, match="time must rise in equal steps"):
        popsim.noise.expected_fano_factor(result.assign_coords(time=time_ms))
