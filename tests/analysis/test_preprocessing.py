import numpy as np
import pytest
import xarray as xr

from popsim.analysis.preprocessing import aberrant_trials, detrend, normalize, preprocess
from popsim.errors import InputError


@pytest.fixture
def camera():
    """Whole-number frames in a lab's own order, with a 1% response, a dead pixel and one bad trial."""
    time = np.arange(-150, 100, 10)
    light = np.full((2, 3, len(time), 8, 2), 40_000.0) - time[:, None, None]
    light[:, :, time >= 0, :, 1] += 400
    light[:, :, 18:, 5, 0] += 1000
    light += np.random.default_rng(0).normal(0, 5, light.shape)
    light[0, 0] = 0
    labels = {"time": time, "contrast": ("condition", [0, 0.5])}
    return xr.DataArray(light.astype(np.uint16), labels, ("y", "x", "time", "trial", "condition"))


def test_detrending_subtracts_the_least_squares_line_of_the_baseline(camera):
    trace = camera[1, 1, :, 0, 1]
    line = np.polyfit(trace.time[5:15], trace[5:15], 1)
    np.testing.assert_allclose(detrend(trace), trace - np.polyval(line, trace.time), atol=0.02)


def test_normalizing_gives_each_pixel_a_mean_of_one(camera):
    means = normalize(camera).astype(float).mean(["condition", "trial", "time"]).values.ravel()
    np.testing.assert_allclose(means, [np.nan, 1, 1, 1, 1, 1], rtol=1e-6)


def test_the_four_steps_recover_the_response(camera):
    original = camera.copy()
    responses = preprocess(camera)
    assert camera.identical(original) and responses.dims == camera.dims
    assert np.argwhere(responses.rejected.values).tolist() == [[0, 5]]
    assert responses.isel(condition=0, trial=5).isnull().all()
    assert float(responses.isel(condition=1).sel(time=slice(0, None)).mean()) == pytest.approx(0.01, rel=0.02)


def test_identical_trials_are_all_kept(camera):
    assert not aberrant_trials(normalize(camera.isel(trial=[0, 0, 0]))).any()


def test_bad_input_is_named(camera):
    with pytest.raises(InputError, match="earlier start_ms"):
        preprocess(camera.sel(time=slice(-50, None)))
    with pytest.raises(InputError, match=r"no blank condition \(.*\)$"):
        preprocess(camera.isel(condition=[1]))
    with pytest.raises(InputError, match="'trial' dimension"):
        preprocess(camera.mean("trial"))
