import numpy as np
import pytest
import xarray as xr

from popsim.analysis.harmonics import cycle_histogram, disparity_modulation, f0, f1, modulation_ratio
from popsim.errors import InputError


def binned(hz, step_ms, start_ms=-100, end_ms=1700, second=0.0):
    """Exact bin means of 10 + 6 cos(wt - 1) + second cos(2wt)."""
    edges, w = np.arange(start_ms, end_ms + step_ms / 2, step_ms), 2 * np.pi * hz / 1000
    integral = 10 * edges + 6 * np.sin(w * edges - 1) / w + second * np.sin(2 * w * edges) / (2 * w)
    return xr.DataArray(np.diff(integral) / step_ms, {"time": edges[:-1]}, attrs={"units": "spikes/s"})


@pytest.mark.parametrize(("hz", "step_ms", "second"), [(2, 1, 4), (2, 100, 4), (3, 20, 0), (7.3, 5, 0)])
@pytest.mark.parametrize("start_ms", [0, 230])
def test_amplitude_and_lag_do_not_depend_on_bins_or_window(hz, step_ms, second, start_ms):
    rate = binned(hz, step_ms, second=second)
    assert f1(rate, hz, start_ms=start_ms).item() == pytest.approx(6 * np.exp(1j))
    assert f0(rate, hz, start_ms=start_ms).item() == pytest.approx(10)
    assert modulation_ratio(rate, hz, spontaneous=6).item() == pytest.approx(1.5)


def test_only_whole_cycles_in_the_window_count():
    rate = binned(2, 10)
    spoiled = rate.where((rate.time >= 0) & (rate.time < 1000))
    assert f1(spoiled, 2, end_ms=1400).item() == pytest.approx(6 * np.exp(1j))
    assert cycle_histogram(spoiled, 2, end_ms=1400).notnull().all()
    assert np.isnan(f1(spoiled, 2))
    assert np.isnan(modulation_ratio(rate, 2, spontaneous=11))


def test_counts_match_the_fft_and_keep_their_labels():
    counts = np.random.default_rng(0).poisson(3, (2, 100, 3))
    data = xr.DataArray(
        counts, {"time": np.arange(100) * 10, "layer": ("unit", list("abc"))}, ("trial", "time", "unit")
    )
    expected = np.fft.fft(counts, axis=1)[:, 4].conj() / 50 * np.exp(1j * np.pi * 0.04) / np.sinc(0.04)
    result = f1(data, 4)
    np.testing.assert_allclose(result, expected)
    assert result.dims == ("trial", "unit") and "layer" in result.coords


def test_frequency_may_differ_between_conditions():
    rate = xr.concat([binned(2, 10), binned(5, 10)], "condition").assign_coords(
        drift_hz=("condition", [2, 5])
    )
    result = f1(rate.expand_dims(unit=3), rate.drift_hz)
    np.testing.assert_allclose(result, np.full((3, 2), 6 * np.exp(1j)))
    assert result.units == "spikes/s"


def test_cycle_histogram_is_locked_to_onset():
    rate = binned(2, 10, second=3)
    xr.testing.assert_allclose(cycle_histogram(rate, 2, start_ms=130), binned(2, 10, 0, 500, 3))
    xr.testing.assert_allclose(cycle_histogram(rate, 2, n_bins=10), binned(2, 50, 0, 500, 3))
    np.testing.assert_allclose(
        cycle_histogram(binned(3, 1), 3, n_bins=8), binned(3, 125 / 3, 0, 1000 / 3), atol=2e-3
    )


def test_disparity_modulation_keeps_other_conditions_apart():
    phase, contrast = np.tile([0, 30, 100, 200, 310], 2), np.repeat([0.5, 0.1], 5)
    rate = 20 * (1 + contrast * np.cos(np.radians(phase - 70)))
    labels = {"phase_right_deg": phase, "contrast_left": contrast, "name": list("abcdefghij")}
    data = xr.DataArray(
        np.array([rate] * 3), {k: ("condition", v) for k, v in labels.items()}, ("unit", "condition")
    )
    data[1, 0], data[2, :3] = np.nan, np.nan
    result = disparity_modulation(data * np.exp(2j))
    np.testing.assert_allclose(result.modulation, [[0.5, 0.1], [0.5, 0.1], [np.nan, 0.1]])
    np.testing.assert_allclose(result.preferred_phase_deg[:2], 70)
    assert result.contrast_left.values.tolist() == [0.5, 0.1]


RATE = binned(2, 10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: f1(RATE.values, 2), "must be a DataArray"),
        (lambda: f1(RATE.rename(time="times"), 2), "no coordinate 'time'"),
        (lambda: f1(RATE, 0), "frequency_hz"),
        (lambda: f1(RATE, [2, 3]), "frequency_hz: must be a number, or"),
        (lambda: f1(RATE, 50), "under three bins"),
        (lambda: f1(RATE, 2, end_ms=400), "no whole cycle"),
        (lambda: f1(RATE, 2, start_ms=9000), "no whole cycle"),
        (lambda: f0(RATE.drop_isel(time=5), 2), "equal steps"),
        (lambda: cycle_histogram(RATE, 2, n_bins=0), "n_bins"),
        (lambda: disparity_modulation(RATE), "no phase that varies"),
        (
            lambda: disparity_modulation(xr.DataArray([1, 2, 1], {"phase_deg": [0, 180, 360]})),
            "three different",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
