import json
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import popsim
from popsim import InputError, analyze
from popsim.overview.findings import interval, median_interval
from tests.reliability.commands import complaint

LEVELS = np.array([0, 0.05, 0.1, 0.2, 0.4, 0.8])
SMALL = {"population.n_units": 2000, "population.size_mm": 3}


def curve(contrast, c50=0.2):
    return 30 * contrast**2 / (contrast**2 + c50**2)


def two_eyes(c50s=(0.1, 0.2, 0.3)):
    """The right eye gives half of the left's response, and together they give 0.8 of the sum."""
    rows = [
        (unit, eye, contrast, 5 + gain * curve(contrast, c50))
        for unit, c50 in enumerate(c50s)
        for eye, gain in (("left", 1), ("right", 0.5), ("both", 1.2))
        for contrast in LEVELS
    ]
    return pd.DataFrame(rows, columns=["unit", "eye", "contrast", "response"])


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href") or name.startswith("on")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def population():
    return popsim.make_population("macaque", n_units=2000, size_mm=3)


@pytest.fixture(scope="module")
def session(population):
    levels = [0, 0.1, 0.3, 0.9]
    signals = ["spike_times", "mua_trials", "lfp_trials", "vsdi_trials"]
    record = popsim.Record(
        signals=signals, max_units=12, n_probes=3, n_trials=6, start_ms=-50, step_ms=10, pixel_mm=0.3
    )
    return popsim.simulate(population, popsim.Grating(contrast_left=levels, contrast_right=levels), record)


def test_known_curves_give_their_parameters_and_indices():
    found = analyze(two_eyes())
    assert_allclose(found.response_c50_left, [0.1, 0.2, 0.3], rtol=1e-4)
    assert_allclose(found.response_r_max_right, 15, rtol=1e-4)
    assert_allclose(found.response_eye_balance, 1 / 3)
    assert_allclose(found.response_additivity, 0.8)
    assert_allclose(found.response_binocular_modulation, 0.2 / 2.2)
    means = np.mean([curve(LEVELS[1:], c50) for c50 in (0.1, 0.2, 0.3)], axis=0)
    assert_allclose(found.response_contrast_response.sel(eyes="left", statistic="value"), means)
    assert "time courses" in found.attrs["skipped"] and "laminar" in found.attrs["skipped"]


def test_a_parameter_on_its_bound_is_not_reported():
    found = analyze(pd.DataFrame({"contrast": LEVELS, "response": 20 * LEVELS}))
    assert found.response_c50.isnull().all() and found.response_r_max.isnull().all()
    assert found.response_half_max_contrast.item() == pytest.approx(0.5, abs=0.1)


def test_the_interval_of_a_mean_is_students_and_a_probe_counts_once():
    values = np.random.default_rng(0).normal(size=12)
    sites = xr.DataArray(values, dims="site")
    probes = sites.assign_coords(site_probe=("site", np.arange(12) // 3))
    for data, samples in (sites, values), (probes, values.reshape(4, 3).mean(axis=1)):
        ends = scipy.stats.ttest_1samp(samples, 0).confidence_interval()
        assert_allclose(interval(data), [samples.mean(), *ends, 12])


@pytest.mark.parametrize("n", [0, 5, 6, 9, 40])
def test_the_interval_of_a_median_is_the_sign_tests(n):
    values = np.random.default_rng(0).lognormal(size=n)
    found = median_interval(xr.DataArray(np.append(values, [np.nan] * 3), dims="unit"))
    ends = scipy.stats.quantile_test(values).confidence_interval() if n else [np.nan] * 2
    assert_allclose(found, [np.median(values) if n else np.nan, *ends, n])


def test_a_larger_response_to_the_offset_does_not_set_the_latency():
    time = np.arange(-50, 400, 10)
    rate = xr.DataArray(
        10.0 * ((time >= 40) & (time < 240)) + 50 * (time == 250), {"time": time}, name="rate"
    )
    assert analyze(rate.assign_coords(duration_ms=200)).spikes_onset_ms.item() == pytest.approx(40)
    assert analyze(rate, window_ms=(0, 200)).spikes_onset_ms.item() == pytest.approx(40)


def test_a_gaussian_on_the_cortex_is_measured():
    axis = np.linspace(-3, 3, 31)
    image = np.exp(-(axis[None] ** 2) / (2 * 1.2**2) - axis[:, None] ** 2 / (2 * 0.7**2))
    labels = {"contrast": LEVELS, "y": axis, "x": axis}
    found = analyze(xr.DataArray(1e-4 * curve(LEVELS)[:, None, None] * image, labels))
    assert_allclose(found.vsdi_sigma_major_mm[1:], 1.2, rtol=1e-3)
    assert_allclose(found.vsdi_sigma_minor_mm[1:], 0.7, rtol=1e-3)
    assert found.vsdi_c50.item() == pytest.approx(0.2, rel=1e-3)


def test_every_signal_of_the_whole_circuit_is_analysed_as_numpy_would(session):
    found = analyze(session, window_ms=(50, 250))
    assert found.attrs["signals"] == "spikes mua lfp vsdi"
    assert_array_equal(found.contrast_left, session.contrast_left)
    window = session.sel(time=slice(50, 245))
    means = window.mua_trials.values.mean(axis=(1, 3), dtype=float).reshape(4, 4, -1)
    evoked = means - means[0, 0]
    assert_allclose(found.mua_contrast_grid.sel(statistic="value")[1:], evoked.mean(axis=-1)[1:], rtol=1e-5)
    counts = window.spike_count.values.sum(axis=-1)
    with np.errstate(invalid="ignore"):
        fano = np.nanmean(counts.var(axis=1, ddof=1) / counts.mean(axis=1), axis=0)
    assert_allclose(found.spikes_fano_factor, fano)
    lfp = session.lfp_trials.isel(condition=found.attrs["lfp_condition"]).astype(float).mean("trial")
    lfp = (lfp - lfp.sel(time=slice(-50, -1)).mean("time")).values.reshape(3, -1, lfp.sizes["time"])
    assert_allclose(found.lfp_csd[1:-1], -0.4e-3 * np.diff(lfp.mean(axis=0), 2, axis=0) / 0.1**2, atol=1e-5)


@pytest.mark.parametrize(
    ("stimulus", "measure"),
    [
        (
            popsim.Grating(orientation_deg=range(0, 180, 30), diameter_deg=[0.3, 0.6, 1, 2]),
            "orientation_tuning",
        ),
        (popsim.Plaid(contrast=[0, 0.1, 0.3, 0.5], mask_contrast=[0, 0.5]), "c50_both"),
        (popsim.Grating(phase_right_deg=range(0, 360, 90)), "phase_tuning"),
        (popsim.Grating(), "course"),
    ],
    ids=["crossed", "mask", "phase", "one"],
)
def test_other_designs_get_their_report(population, stimulus, measure):
    record = popsim.Record(signals="spike_count", max_units=10, select="driven", end_ms=150, step_ms=25)
    popsim.save(popsim.simulate(population, stimulus, record), "result.nc")
    assert complaint("analyze", "result.nc", "--out", "out") == ""
    assert popsim.load("out/analysis.nc")[f"spikes_{measure}"].notnull().any()


def test_the_sheet_gets_the_recordings_conditions_bins_and_trials():
    trials = pd.DataFrame({"onset": np.arange(12.0), "contrast": [0] * 2 + [25] * 4 + [100] * 6})
    spikes = np.random.default_rng(0).uniform(0, 12, (40, 200))
    reading = {"trials": trials, "start_ms": -20, "end_ms": 100, "step_ms": 20}
    found = analyze(list(spikes), against="macaque", changes=SMALL | {"stimulus.diameter_deg": 2}, **reading)
    spec = json.loads(found.attrs["spec"])
    assert [(each["contrast_left"], each["diameter_deg"]) for each in spec["stimulus"]] == [
        (0, 2),
        (0.25, 2),
        (1, 2),
    ]
    assert found.attrs["model_contents"] == found.attrs["contents"]
    # The same spec, run by hand, with only as many trials as each condition had.
    counts = popsim.simulate_spec(spec).spike_count.values
    rates = np.array([50 * counts[row, :n].mean(axis=(0, 1)) for row, n in enumerate([2, 4, 6])])
    course = found.model_spikes_course.sel(statistic="value").transpose("condition", ...)
    assert_allclose(course, rates - rates[0, 1:].mean(), atol=1e-9)
    assert "spikes_model_scale" not in found.attrs


def test_a_signal_of_unknown_scale_is_matched_at_its_peak():
    found = analyze(two_eyes(), against="cat", changes=SMALL)
    ours, theirs = (
        found[f"{whose}response_contrast_response"].sel(statistic="value") for whose in ("", "model_")
    )
    assert found.attrs["response_model_scale"] * theirs.max() == pytest.approx(ours.max())


@pytest.mark.slow
def test_the_command_draws_every_signal_beside_the_sheet(session):
    popsim.export(session, "session.nwb")
    assert complaint("analyze", "session.nwb", "--out", "out", "--against", "cat") == ""
    page, found = Page("out/report.html"), popsim.load("out/analysis.nc")
    for heading in "Time courses", "Laminar profile", "Current source density", "Response maps", "By layer":
        assert heading in page.text
    assert len(page.sources) >= 15 and all(each.startswith("data:image/png") for each in page.sources)
    # A cat's cortex answers later than a macaque's.
    onsets = [found[f"{whose}mua_onset_ms_median"].sel(layer_group="all")[0] for whose in ("", "model_")]
    assert onsets[1] > onsets[0]


def test_text_from_a_file_stays_text():
    markup, mathematics = "<script>alert(1)</script>", "$\\nonsense{$"
    table = two_eyes().rename(columns={"response": f"response ({markup}{mathematics})"})
    table["layer"] = np.where(table["unit"] > 0, "<img src=x onerror=alert(1)>", mathematics)
    table.to_csv("a&b.csv", index=False)
    assert complaint("analyze", "a&b.csv", "--out", "out") == ""
    page = Page("out/report.html")
    assert "script" not in page.tags and all(each.startswith("data:") for each in page.sources)
    assert all(text in page.text for text in (markup, mathematics, "<img src=x onerror=alert(1)>", "a&b.csv"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--against", "makak"], "--against: "),
        (["--window-ms", "0", "100"], "--window-ms: the data have no labelled time"),
        (["--set", "stimulus.diameter_deg=2"], "--against: name a preset"),
        (["--columns", "unit=Cell"], "no column 'Cell'"),
    ],
)
def test_errors_name_the_flag_and_write_nothing(flags, message):
    two_eyes().to_csv("table.csv", index=False)
    assert message in complaint("analyze", "table.csv", "--out", "out", *flags)
    assert not list(Path().glob("out/*"))


def test_a_recording_that_does_not_say_what_was_shown_is_not_matched():
    table = pd.DataFrame({"picture": ["a", "b"] * 4, "response": np.arange(8.0)})
    with pytest.raises(InputError, match="does not say what was shown"):
        analyze(table, against="macaque")


@pytest.mark.parametrize("added", ["mask_contrast", "adapter_contrast", "intervention_current"])
def test_a_curve_is_taken_without_what_is_added_and_above_its_own_blank(added):
    table = pd.DataFrame({"contrast": np.tile(LEVELS, 2), added: np.repeat([0, 0.5], LEVELS.size)})
    found = analyze(table.assign(response=5 + curve(table["contrast"]) + 40 * table[added]))
    assert_allclose([found.response_c50.item(), found.response_r_max.item()], [0.2, 30], rtol=1e-4)


def test_units_with_their_own_orientations_are_not_pooled_over_them():
    rows = [
        (unit, unit + turn, c, curve(c) * (turn == 0))
        for unit in range(9)
        for turn in (0, 90)
        for c in LEVELS
    ]
    with pytest.raises(InputError, match="differ in more than contrast"):
        analyze(pd.DataFrame(rows, columns=["unit", "orientation", "contrast", "response"]))


def test_redundant_angles_do_not_spoil_a_curve():
    direction = np.arange(0, 361, 45)
    rows = [
        (best, each, (each + 90) % 180, 20 * (each % 360 == best) + 10 * (each % 180 == best % 180))
        for best in (45, 270)
        for each in direction
    ]
    found = analyze(pd.DataFrame(rows, columns=["unit", "direction", "orientation", "response"]))
    assert found.response_direction_tuning.sel(statistic="value").values.tolist() == [
        10,
        0,
        0,
        0,
        30,
        0,
        0,
        0,
    ]


def test_a_late_stimulus_is_timed():
    time = np.arange(0, 400, 10)
    rate = xr.DataArray(
        10.0 * (time >= 240), {"time": time, "onset_ms": 200, "duration_ms": 100}, "time", "rate"
    )
    assert analyze(rate).spikes_onset_ms.item() == pytest.approx(240)


@pytest.mark.parametrize("dim", ["condition", "unit", "site"])
def test_one_condition_unit_or_site_is_analysed_as_a_list_of_one(session, dim):
    some = session[["spike_count", "mua_trials", "lfp_trials"]].isel(condition=[0, 3, 12, 15])
    one, listed = (analyze(some.isel({dim: pick})) for pick in (3, [3]))
    for name in "spikes_course", "mua_course":
        assert_allclose(one[name], listed[name])


def test_the_same_sheet_gives_a_selection_of_its_result_again(population):
    result = popsim.simulate(population, popsim.Grating(contrast=[0, 0.2, 0.8], duration_ms=100), "mua")
    part = result.sel(time=slice(50, 75), site=result.site_layer == "granular")
    found = analyze(part, against="macaque")
    assert_allclose(found.model_mua_contrast_response, found.mua_contrast_response, rtol=1e-6)


def test_a_monocular_recording_gets_a_monocular_sheet():
    table = two_eyes().query("eye == 'right'")
    found = analyze(
        table.assign(eye=table["eye"].where(table["contrast"] > 0, "none")), against="cat", changes=SMALL
    )
    last = json.loads(found.attrs["spec"])["stimulus"][-1]
    assert (last["contrast_left"], last["contrast_right"]) == (0, 0.8)
