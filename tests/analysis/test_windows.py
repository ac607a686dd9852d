import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from popsim.analysis.windows import (
    contrast_grid,
    contrast_responses,
    sliding_windows,
    subtract_baseline,
    window_mean,
)
from popsim.errors import InputError


def conditions(values, left, right, **keys):
    keys = {"contrast_left": left, "contrast_right": right, **keys}
    return xr.DataArray(values, {name: ("condition", key) for name, key in keys.items()}, "condition")


@pytest.fixture
def recording():
    left, right = np.array([[0.5, 0, 0.5, 0], [0.5, 0.5, 0, 0]])
    coords = {
        "contrast_left": ("condition", left),
        "contrast_right": ("condition", right),
        "layer": ("unit", ["granular", "infragranular"]),
        "time": np.arange(-50, 300, 5),
    }
    values = np.random.default_rng(0).poisson(20, (4, 2, 70))
    return xr.DataArray(values, coords, ("condition", "unit", "time"), "rate", {"units": "spikes/s"})


@pytest.mark.parametrize(("start", "end"), [(0, 250), (47, 101), (-50, 300), (11, 13)])
def test_window_mean_is_the_mean_of_the_millisecond_staircase(recording, start, end):
    staircase = recording.values.repeat(5, axis=-1)
    mean = window_mean(recording.transpose("time", ...), start, end)
    assert_allclose(mean, staircase[..., start + 50 : end + 50].mean(axis=-1))
    assert (mean.name, mean.units, mean.layer.size) == ("rate", "spikes/s", 2)


def test_a_gap_spoils_only_the_windows_that_hold_it():
    trace = xr.DataArray([1.0, np.nan, 3.0, 5.0], {"time": np.arange(4) * 0.1})
    assert float(window_mean(trace, 0.2, 0.4)) == pytest.approx(4)
    assert np.isnan(window_mean(trace, 0, 0.2))


def test_sliding_contrast_responses(recording):
    curves = contrast_responses(sliding_windows(recording))
    assert_allclose(curves.window_start_ms, np.arange(0, 151, 10))
    late = curves.sel(eye="right", contrast=0.5, window_start_ms=150)
    assert late.window_end_ms == 250
    assert_allclose(late, recording.values[1, :, 40:60].mean(axis=-1))


def test_baselines(recording):
    values = recording.values
    assert_allclose(subtract_baseline(recording), values - values[3])
    assert_allclose(subtract_baseline(recording, (-50, 0)), values - values[..., :10].mean(-1, keepdims=True))
    assert_allclose(subtract_baseline(contrast_grid(recording))[1, 0], values[2] - values[3])


def test_unsigned_counts_may_fall_below_baseline():
    assert_allclose(subtract_baseline(conditions(np.uint8([5, 2]), [0, 1], [0, 1])), [0, -3])


def test_grid_averages_repeats_and_leaves_gaps():
    data = conditions([1, 3, np.nan, 7], [0.3, 0.1 + 0.2, 0.3, 0], [0, 0, 0, 0.9])
    assert_allclose(contrast_grid(data), [[np.nan, 7], [2, np.nan]])


def test_single_precision_contrasts_can_be_selected():
    grid = contrast_grid(conditions([1, 2], np.float32([0, 0.11]), np.float32([0.11, 0])))
    assert grid.contrast_left.values.tolist() == [0, 0.11]


def test_a_crossed_key_becomes_a_dimension():
    data = conditions([1, 2, 3, 4], [1, 1, 0, 0], [0, 0, 1, 1], size_deg=[2, 1, 2, 1], label=list("abcd"))
    assert_allclose(contrast_grid(data).sel(contrast_left=0, contrast_right=1, size_deg=[1, 2]), [4, 3])


def test_a_grid_in_any_order_gives_the_same_curves(recording):
    grid = contrast_grid(recording).isel(contrast_left=[1, 0]).transpose("unit", "contrast_right", ...)
    xr.testing.assert_equal(contrast_responses(grid), contrast_responses(recording))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: window_mean(r, 0, 301), "cover -50 to 300"),
        (lambda r: window_mean(r, 100, 100), "after start_ms"),
        (lambda r: window_mean(r, np.nan, 100), "finite"),
        (lambda r: window_mean(xr.Dataset({"a": r, "b": r}), 0, 100), r"say which to use.*a, b"),
        (lambda r: window_mean(r.values, 0, 100), "DataArray"),
        (lambda r: window_mean(r.drop_vars("time"), 0, 10), "'time' coordinate"),
        (lambda r: window_mean(r[..., ::-1], 0, 10), "must increase"),
        (lambda r: window_mean(r[..., :1], 0, 10), "two samples"),
        (lambda r: sliding_windows(r, 300), "does not fit"),
        (lambda r: sliding_windows(r, 100, 0), "step_ms"),
        (lambda r: subtract_baseline(r[:3]), "no blank"),
        (lambda r: subtract_baseline(r, 50), r"\(start, end\)"),
        (lambda r: contrast_grid(r.drop_vars("contrast_left")), "needs the coordinates"),
        (lambda r: contrast_grid(r.assign_coords(contrast_left=r.contrast_left * 100)), "percent"),
        (lambda r: contrast_grid(r[:0]), "empty"),
        (lambda r: contrast_grid(conditions([1, 2, 3], [1, 1, 0], [0, 0, 1], run=[1, 2, 1])), "run: differs"),
    ],
)
def test_bad_input_is_named(recording, call, message):
    with pytest.raises(InputError, match=message):
        call(recording)
