"""Each finding is measured as its paper measured it, whether or not it then passes.

Expected values come from `popsim.simulate`, NumPy and SciPy, or from responses built to have them.
"""

import re
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import popsim
from popsim.population import LAYERS, PopulationSpec
from popsim.validation import binocular_findings, cat_findings, laminar_findings
from popsim.validation.catalogue import STUDIES, Laboratory
from popsim.validation.probe_experiment import ProbeExperiment
from popsim.validation.protocol import Subject

CONTRASTS = np.array([0, 0.055, 0.11, 0.225, 0.45, 0.9])
PHASES_MS = [(45, 100), (105, 200)]
TIME_MS = np.arange(0, 250, 5)
# Two ways of measuring one sheet must agree at any density, so these have a tenth of the usual units.
MACAQUE = Subject(PopulationSpec(preset="macaque"), seed=1, sampling=0.1, n_animals=1)


@pytest.fixture(scope="module")
def measured():
    """The numbers that the report prints for a finding."""
    laboratory = Laboratory(MACAQUE)

    def numbers(name, laboratory=laboratory):
        ((_, row),) = laboratory.measure(STUDIES["macaque"], [name])
        return [float(number) for number in re.findall(r"-?[\d.]+", row.value)]

    return numbers


def probe_rates(n_units, contrasts):
    """Rates as (left contrast, right contrast, site, time), and each site's layer."""
    levels = list(contrasts)
    grating = popsim.Grating(contrast_left=levels, contrast_right=levels, diameter_deg=1.0, duration_ms=250)
    record = popsim.Record(signals="mua", n_probes=12, end_ms=250, step_ms=5)
    mua = popsim.simulate(MACAQUE.animal(n_units, 6), grating, record).mua
    ordered = mua.sortby(["contrast_left", "contrast_right"]).transpose("condition", "site", "time")
    return ordered.values.astype(float).reshape(len(levels), len(levels), -1, 50), mua.site_layer.values


@pytest.fixture(scope="module")
def probes():
    rates, layers = probe_rates(60_000, CONTRASTS)
    return rates - rates[0, 0], layers


def window(traces, start_ms, end_ms):
    return traces[..., start_ms // 5 : end_ms // 5]


def layer_means(values, layers):
    """`values` has sites on its last axis."""
    return np.array([np.mean(values[..., layers == layer]) for layer in LAYERS])


def test_the_facilitated_share_is_taken_in_a_sparse_and_in_a_dense_sheet(measured):
    expected = []
    for n_units in (20_000, 240_000):
        means = probe_rates(n_units, [0, 0.225, 0.45, 0.9])[0].mean(axis=-1)
        left, right, both = means[1:, 0], means[0, 1:], means[[1, 2, 3], [1, 2, 3]]
        dominant = np.where(left.sum(axis=0) >= right.sum(axis=0), left, right)
        expected.append(np.mean(((both - dominant) / (both + dominant)).mean(axis=0) > 0))
    assert_allclose(measured("facilitated-share"), expected, atol=0.0005)


def test_exponent_and_c50_are_means_of_fits_to_the_two_phases(measured, probes):
    evoked, layers = probes

    def curve(contrast, r_max, c50, n):
        return r_max * contrast**n / (contrast**n + c50**n)

    def fitted(responses):
        bounds = ([0, 0.01, 0.5], [np.inf, 1, 7])
        return curve_fit(curve, CONTRASTS, responses / responses.max(), [1, 0.3, 2], bounds=bounds)[0]

    balanced = evoked[range(6), range(6)]
    fits = [[fitted(site) for site in window(balanced, *phase).mean(axis=-1).T] for phase in PHASES_MS]
    _, c50, n = np.moveaxis(fits, -1, 0)
    # The tolerances are one step of the last digit that is printed.
    assert_allclose(measured("layer-exponent"), layer_means(n, layers), atol=0.01)
    assert_allclose(measured("layer-c50"), layer_means(c50, layers), atol=0.001)


def test_summation_by_layer_is_the_mean_of_the_two_phases(measured, probes):
    evoked, layers = probes
    means = np.array([window(evoked, *phase).mean(axis=-1) for phase in PHASES_MS])
    summation = np.array([means[:, c, c] / (means[:, c, 0] + means[:, 0, c]) for c in range(1, 6)])
    assert_allclose(measured("layer-summation"), layer_means(summation, layers), atol=0.001)


def test_reverberation_reports_how_much_of_it_is_a_straight_line(measured, probes):
    evoked, layers = probes
    scaled = evoked / window(evoked, 50, 200).mean(axis=-1).max(axis=(0, 1))[:, None]
    late = window(scaled[np.add.outer(CONTRASTS, CONTRASTS) <= 1], 110, 200)
    time = np.arange(late.shape[-1])
    slope = np.polyfit(time, late.reshape(-1, time.size).T, 1)[0].reshape(*late.shape[:-1], 1)
    share = layer_means((slope * time).var(axis=-1), layers) / layer_means(late.var(axis=-1), layers)
    assert_allclose(measured("layer-reverberation")[3:], 100 * share, atol=1)


def test_size_tuning_is_of_the_peaks_after_a_flash_of_100_ms(measured):
    dense = Laboratory(replace(MACAQUE, sampling=1))  # a sparse sheet has no cell at the Gabors' centre
    cells = dense.subject.animal(100_000, 14)
    x_deg = cells.x_mm / cells.magnification_x_mm_per_deg + cells.rf_offset_x_deg
    y_deg = cells.y_mm / cells.magnification_y_mm_per_deg + cells.rf_offset_y_deg
    centred = cells.unit[(np.hypot(x_deg, y_deg) < 0.1) & (abs(cells.preferred_orientation_deg - 90) < 20)]
    gabors = popsim.Gabor(contrast=1, sigma_deg=[0.05, 0.1, 0.167, 0.3, 0.5, 1], duration_ms=100)
    # Twice as long as the validation records, so that a peak that it cut off would show.
    record = popsim.Record(signals=["vsdi", "rate"], units=centred, pixel_mm=0.25, step_ms=10, end_ms=400)
    result = popsim.simulate(cells, gabors, record)

    dye = result.vsdi.where(np.hypot(result.x, result.y) < 0.5).mean(["x", "y"]).max("time").values
    assert_allclose(measured("vsdi-size", dense), dye[-1] / dye[2], atol=0.001)

    rates = (result.rate - result.baseline_hz).max("time").transpose("condition", "unit").values
    rates = rates[:, rates.max(axis=0) > 5]
    lost = [np.mean(1 - rates[-1] / rates.max(axis=0)), 1 - dye[-1] / dye.max()]
    assert_allclose(measured("size-cell-population", dense), lost, atol=0.001)


def test_gain_slopes_run_from_a_contrast_of_5_percent():
    cat = cat_findings.CatExperiment(Subject(PopulationSpec(preset="cat"), seed=1, sampling=0.1, rough=True))
    contrasts = [0.05, 0.11, 0.23, 0.5]
    assert cat.simple_cells.sizes["unit"]
    for site in ("monocular", "binocular"):
        gains = cat.simple_cells[f"{site}_gain"].sel(contrast=contrasts).transpose("contrast", "unit")
        slopes = np.polyfit(np.log(contrasts), np.log(gains.values), 1)[0]
        assert_allclose(cat.simple_cells[f"{site}_slope"], slopes, atol=1e-9)


def made_up_experiment(trace):
    """30 sites whose rates are `trace(left contrast, right contrast, site)`."""
    left, right = (grid.ravel() for grid in np.meshgrid(CONTRASTS, CONTRASTS))
    coords = {
        "contrast_left": ("condition", left),
        "contrast_right": ("condition", right),
        "site_layer": ("site", np.repeat(LAYERS, 10)),
        "time": TIME_MS,
    }
    rates = [[trace(*eyes, site) for site in range(30)] for eyes in zip(left, right, strict=True)]
    experiment = ProbeExperiment(MACAQUE)
    experiment.mua = xr.DataArray(rates, coords, ("condition", "site", "time"))
    return experiment


@pytest.mark.parametrize(("n_unended", "passes"), [(0, True), (15, True), (16, False)])
def test_facilitation_must_end_within_the_window_at_half_of_the_sites(n_unended, passes):
    def trace(left, right, site):
        """Each site has the published durations, but at some the window's end is what makes it 115 ms."""
        peak_ms, duration_ms = (135, 1000) if site < n_unended else (60, 115)
        if left > 0.3:
            peak_ms, duration_ms = 60, 80
        facilitation = 1 - abs(TIME_MS + 2.5 - peak_ms) / duration_ms
        return 20 * max(left, right) + facilitation * (left == right > 0)

    row = binocular_findings.STUDY.measures["facilitation-duration"](made_up_experiment(trace))
    assert row.value.startswith("115, 80 ms")
    assert row.passed == passes


@pytest.mark.parametrize(("slowest_ms", "passes"), [(180, True), (220, False)])
def test_one_response_that_is_still_rising_fails_the_time_to_peak(slowest_ms, passes):
    def trace(left, right, site):
        contrast = max(left, right)
        peak_ms = slowest_ms if site == 0 and contrast < 0.1 else 120 - 60 * contrast
        return contrast * np.exp(-0.5 * ((TIME_MS + 2.5 - peak_ms) / 30) ** 2)

    assert laminar_findings.STUDY.measures["peak-time"](made_up_experiment(trace)).passed == passes
