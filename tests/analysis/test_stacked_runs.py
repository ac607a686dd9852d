"""What `open_runs` returns: Dask arrays, and coordinates that differ between runs."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from popsim.analysis import gain, harmonics, preprocessing, selection, variability, windows
from popsim.errors import InputError


def chunked(data):
    pytest.importorskip("dask")
    return data.chunk()


def test_an_aberrant_trial_of_a_dask_array_is_left_out():
    time = np.arange(-100, 100, 20)
    light = np.ones((2, 5, time.size, 1, 1))
    light[1, 3, time >= 40] += 0.1
    labels = {"contrast": ("condition", [0, 1]), "time": time}
    frames = xr.DataArray(light, labels, ("condition", "trial", "time", "y", "x"))
    response = preprocessing.preprocess(chunked(frames))
    assert response[1, 3].isnull().all()
    assert_allclose(response.mean("trial"), 0, atol=1e-12)


def test_harmonics_of_a_dask_array():
    rate = chunked(xr.DataArray([9.0, 5.0, 1.0, 5.0], {"time": [0, 125, 250, 375]}))
    assert_allclose(harmonics.f0(rate, 2), 5)
    assert_allclose(harmonics.cycle_histogram(rate, 2), [9, 5, 1, 5])
    by_phase = chunked(xr.DataArray([20.0, 30.0, 20.0, 10.0], {"phase_deg": [0, 90, 180, 270]}))
    assert_allclose(harmonics.disparity_modulation(by_phase).modulation, 0.5)


def test_gains_and_weights_of_a_dask_array():
    net = chunked(xr.DataArray([10.0, 1.0], {"contrast": [0.005, 0.5]}))
    assert_allclose(gain.gain_slope(net), -0.5)
    assert_allclose(gain.split_gains(net, net).binocular_gain, [10, 1])
    assert_allclose(gain.response_gain(0.4 * net, net, "contrast").gain, 0.4)
    assert_allclose(selection.akaike_weights(0 * net, "contrast"), 0.5)


def test_runs_with_their_own_contrasts_keep_their_own_baseline():
    dims = ("run", "condition")
    rate = xr.DataArray([[1.0, 11.0], [25.0, 5.0]], {"contrast": (dims, [[0, 0.5], [0.9, 0]])}, dims)
    assert_allclose(windows.subtract_baseline(rate), [[0, 10], [20, 0]])


def test_distances_need_the_positions_of_one_run():
    positions = dict.fromkeys(["x_mm", "y_mm"], (("run", "unit"), np.eye(2)))
    pairs = xr.DataArray(np.ones((2, 2, 2)), positions, ("run", "unit", "other_unit"))
    with pytest.raises(InputError, match="select one run"):
        variability.correlation_by_distance(pairs, [0, 1, 2])
