import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from popsim.analysis.saturation import split_half_supersaturation, supersaturation
from popsim.errors import InputError

LEVELS = [0, 0.11, 0.225, 0.45, 0.9]


def curves(values, dims=("unit",)):
    return xr.DataArray(values, {"contrast": LEVELS}, (*dims, "contrast"))


def test_index_of_falling_rising_flat_and_incomplete_curves():
    data = curves(
        [[2, 6, 12, 11, 9], [0, 1, 2, 3, 4], [3] * 5, [2, np.nan, 12, 11, 9], [2, 6, 12, 11, np.nan]]
    )
    assert_allclose(supersaturation(data[:, ::-1]), [0.3, 0, np.nan, 0.3, np.nan])


def test_conditions_give_the_index_of_the_balanced_curve():
    eyes = {
        "contrast_left": ("condition", [0, 0.4, 0.9, 0.9]),
        "contrast_right": ("condition", [0, 0.4, 0.9, 0]),
    }
    assert_allclose(supersaturation(xr.DataArray([0, 10, 8, 50], eyes, "condition")), 0.2)


def test_splitting_removes_the_bias_that_noise_gives_a_plateau():
    noise = np.random.default_rng(0).normal(0, 0.2, (4000, 16, 5))
    trials = curves(np.array([0, 1, 1, 1, 1]) + noise, ("unit", "trial"))
    # The largest of four standard normal values is 1.029 on average, and a mean's SD is 0.05.
    bias = 1.029 * 0.05
    assert_allclose(supersaturation(trials.mean("trial")).mean(), bias / (1 + bias), atol=0.004)
    assert_allclose(split_half_supersaturation(trials).mean(), 0, atol=0.004)


def test_splitting_keeps_a_clear_peak_and_skips_missing_trials():
    values = np.tile([2.0, 6, 12, 11, 9], (5, 1))
    values[0, 2] = np.nan
    assert_allclose(split_half_supersaturation(curves(values, ("trial",))), 0.3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: supersaturation(curves(np.ones((1, 5)))[:, 1:]), "blank"),
        (lambda: supersaturation(curves(np.ones((1, 5)))[:, [0, 1, 1]]), "twice"),
        (lambda: split_half_supersaturation(curves(np.ones((1, 5)))), "'trial' dimension"),
        (lambda: split_half_supersaturation(curves(np.ones((1, 5)), ("trial",))), "two trials"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
