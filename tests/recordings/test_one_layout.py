"""What one analysis accepts, all do, and read alike."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import popsim
from popsim.analysis import binocular, dominance, frequency, preprocessing, saturation, tuning, windows
from popsim.analysis.csd import current_source_density
from popsim.analysis.variability import fano_factor, noise_correlation
from popsim.fitting import fit, read_responses
from popsim.models.contrast_response import ContrastGain, Supersaturating

TABLE = pd.DataFrame({"contrast_left": [50, 0, 50], "contrast_right": [0, 50, 50], "response": [30, 10, 32]})
BY_EYE = xr.DataArray([[30], [10], [32]], {"eye": ["left", "right", "both"], "contrast": [0.5]})


@pytest.mark.parametrize(
    "source",
    [
        TABLE,
        read_responses(TABLE),
        TABLE.to_xarray().set_coords(["contrast_left", "contrast_right"]).response,
        BY_EYE,
    ],
)
def test_whatever_fit_reads_gives_the_indices(source):
    assert (dominance.mitchell_index(source).item(), binocular.additivity(source).item()) == (0.5, 0.8)


def test_trials_are_compared_only_within_their_condition():
    contrast = np.tile([0, 0.05, 0.1, 0.2, 0.4, 0.8], 100)
    counts = np.random.default_rng(0).poisson(2 + 50 * contrast**2 / (contrast**2 + 0.04), (2, contrast.size))
    data = xr.DataArray(
        counts, {"contrast": ("trial", contrast), "onset": ("trial", np.arange(600.0))}, ("unit", "trial")
    )
    grouped = counts.reshape(2, 100, 6)
    each = grouped.var(axis=1, ddof=1) / grouped.mean(axis=1)
    assert_allclose(fano_factor(data), each.mean(axis=1))
    assert_allclose(fano_factor(data, pooled=False).T, each)
    assert_allclose(
        noise_correlation(data), np.corrcoef((grouped - grouped.mean(axis=1, keepdims=True)).reshape(2, -1))
    )
    crossed = xr.DataArray(grouped, {"contrast": contrast[:6]}, ("unit", "trial", "contrast"))
    assert_allclose(
        saturation.split_half_supersaturation(data), saturation.split_half_supersaturation(crossed)
    )


def test_a_strong_stimulus_is_no_aberrant_trial():
    time, contrast = np.arange(-100, 100, 20), np.array([0, 0, 0, 0, 0, 1, 1])
    light = 1 + 0.01 * np.multiply.outer(contrast, time >= 0)[..., None, None]
    frames = xr.DataArray(light, {"contrast": ("trial", contrast), "time": time}, ("trial", "time", "y", "x"))
    response = preprocessing.preprocess(frames).isel(condition=1, time=-1).mean()
    assert response == pytest.approx(0.01 / light.mean())


def test_tuning_analyses_take_popsims_own_results():
    sheet, record = (
        popsim.make_population("macaque", n_units=900, size_mm=3),
        popsim.Record(max_units=6, select="driven"),
    )
    sizes, turns, cycles = [0.3, 0.6, 1.2, 4], list(range(0, 360, 30)), [0.25, 0.5, 1, 2, 4, 8, 16]
    for key, levels, analysis in [
        ("diameter_deg", sizes, tuning.surround_suppression),
        ("orientation_deg", turns, tuning.orientation_selectivity),
        ("spatial_frequency_cpd", cycles, frequency.peak_frequency),
    ]:
        stimuli = [
            popsim.Grating(**{key: levels}, contrast=[0.2, 0.8], drift_hz=4),
            popsim.Grating(contrast=0),
        ]
        result = popsim.simulate(sheet, stimuli, record)
        means = result.rate.values.mean(axis=-1, dtype=float)
        curves = xr.DataArray(
            (means[:-1] - means[-1]).reshape(2, -1, 6), {key: levels}, ("contrast", key, "unit")
        )
        expected = analysis(curves, standard_error=0)
        assert expected.notnull().any()
        assert_allclose(analysis(result, standard_error=0), expected, rtol=1e-5)
        assert_allclose(
            analysis(windows.subtract_baseline(result.rate).mean("time"), standard_error=0),
            expected,
            rtol=1e-4,
        )


def test_bars_move_at_right_angles_to_their_orientation():
    rate = xr.DataArray([30.0, 10, 0, 10], {"orientation_deg": ("condition", [0, 90, 180, 270])}, "condition")
    assert tuning.best_direction(rate) == 90


def test_one_blank_serves_every_orientation():
    labels = {"contrast": [0, 0.5, 0.5], "orientation_deg": [np.nan, 0, 90]}
    rate = xr.DataArray(
        [1.0, 5, 9], {name: ("condition", each) for name, each in labels.items()}, "condition"
    )
    assert_array_equal(windows.contrast_responses(rate).sel(eye="both"), [[1, 1], [5, 9]])


def test_a_mask_alone_is_no_blank():
    labels = {"contrast": [0, 0, 0.5], "mask_contrast": [0, 0.5, 0.5]}
    rate = xr.DataArray(
        [1.0, 5, 9], {name: ("condition", each) for name, each in labels.items()}, "condition"
    )
    assert_array_equal(windows.subtract_baseline(rate), [0, 4, 8])


def test_seconds_are_converted_and_a_partial_bin_counts_in_part():
    labels = {"contrast": [0, 1], "time": ("time", [0, 0.1, 0.2], {"units": "s"})}
    rate = xr.DataArray([[0.0, 0, 0], [10, 20, 60]], labels, ("contrast", "time"))
    assert_allclose(windows.window_mean(rate, 50, 200), [0, 50 / 3])
    assert_allclose(read_responses(rate, window_ms=(50, 200)).mean, [[0, 50 / 3]])
    assert "do not cover all of the window" in read_responses(rate, window_ms=(50, 400)).notes[0]


@pytest.mark.parametrize(("units", "scale"), [("volts", 1e-6), ("microvolts", 1), ("mV", 1e-3)])
def test_real_probes_have_other_units_two_columns_and_dead_contacts(units, scale):
    depth_um = np.array([100, 100, 200, 200, 300, 400, 500, 600])
    potential = np.outer(1000 * (depth_um / 1000) ** 2, np.arange(1, 7)) * scale
    potential[4], potential[5] = np.nan, 0
    labels = {"depth": ("site", depth_um, {"units": "micrometres"}), "time": np.arange(6)}
    csd = current_source_density(xr.DataArray(potential, labels, ("site", "time"), attrs={"units": units}))
    assert_allclose(csd[:, 0], np.array([np.nan, np.nan, 1, 1, np.nan, np.nan, 1, np.nan]) * -0.8)


SPEC = {
    "population": {"n_units": 300, "size_mm": 2},
    "stimulus": {"kind": "grating", "contrast": [0, 0.1, 0.3, 0.9]},
    "record": {"signals": ["mua"], "n_probes": 1},
}


def test_runs_with_different_bins_each_use_their_own():
    popsim.generate(SPEC | {"sweep": {"record.step_ms": [5, 20, 15]}}, "runs")
    runs = popsim.open_runs("runs")
    for run in range(3):
        own = popsim.load(f"runs/run-000{run}.nc").mua
        expected = own.sel(time=slice(60, 179)).mean("time")
        assert_allclose(windows.window_mean(runs.mua, 60, 180)[run], expected, rtol=1e-5)
        assert_allclose(windows.window_mean(runs.mua[run], 60, 180), expected, rtol=1e-5)
        assert_allclose(read_responses("runs").mean.reshape(3, -1, 4)[run], own.mean("time").T, rtol=1e-5)


def test_a_run_that_ends_within_the_window_is_flagged():
    popsim.generate(SPEC | {"sweep": {"stimulus.duration_ms": [100, 400]}}, "runs")
    fits = fit("runs", "naka-rushton", window_ms=(50, 400))
    assert fits.incomplete[0].all() and fits.r_max[0].isnull().all() and fits.r_max[1].notnull().all()
    assert "reaches outside the data" in windows.window_mean(popsim.open_runs("runs").mua, 50, 400).nan_reason


@pytest.mark.parametrize(
    ("name", "model", "options"),
    [
        ("naka-rushton", Supersaturating(c50=0.3, n=1.5), {}),
        ("supersaturating", Supersaturating(c50=0.4, n=2, s=2), {}),
        ("supersaturating", Supersaturating(c50=0.5, n=1, s=1.2), {}),
        (
            "contrast-gain",
            ContrastGain(r_max=1, c50=0.3, n=2, gain=2),
            {"fixed": {"r_max": 1, "c50": 0.3, "n": 2}},
        ),
    ],
)
def test_fits_give_the_contrasts_of_the_peak_and_of_half_of_it(name, model, options):
    shown, fine = np.linspace(0, 1, 12), np.linspace(0, 1, 100_001)
    fits, curve = fit(xr.DataArray(model(shown), {"contrast": shown}), name, **options), model(fine)
    expected = fine[curve.argmax()], fine[(curve >= curve.max() / 2).argmax()]
    assert_allclose([fits.peak_contrast, fits.half_max_contrast], expected, atol=2e-5)
