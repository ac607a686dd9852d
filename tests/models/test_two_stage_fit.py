import numpy as np
import pytest
import xarray as xr
from scipy.optimize import curve_fit

from popsim.errors import InputError
from popsim.fitting.two_stage import fit_two_stage
from popsim.models.two_stage import TABLE_2, TwoStage

GAIN, RATIO = TABLE_2.adapted_gain, TABLE_2.response_ratio


def test_table_3_is_reproduced():
    fit = fit_two_stage(GAIN, RATIO, free="p")
    np.testing.assert_allclose(fit.akaike_weight, [0.001, 0.002, 0.017, 0.122, 0.811, 0.048], atol=0.005)
    np.testing.assert_allclose(fit.r2, [0.9756, 0.9785, 0.9756, 0.9896, 0.9924, 0.9795], atol=0.003)
    assert (fit.n_parameters + 1).values.tolist() == [5, 5, 4, 5, 5, 4]
    np.testing.assert_allclose(((fit.fitted - GAIN) ** 2).sum(GAIN.dims), fit.sse)


def test_early_gain_control_silences_suppression_as_in_table_4():
    fit = fit_two_stage(GAIN, RATIO, 1).squeeze()
    assert fit.w < 1e-6 and fit.at_bound and np.isnan(fit.w_se)
    assert (fit.m, fit.b) == pytest.approx((0.475, 0.182), abs=0.01)


def test_known_parameters_come_back_from_single_cells_with_gaps():
    ratio = xr.DataArray(np.linspace(0.05, 1, 9), dims="unit")
    contrasts = {"test_contrast": 0.5, "adapter_contrast": 0.25}
    gain = TwoStage(4, m=0.4, b=0.25, w=0.3, p=3.5).adapted_gain(ratio, **contrasts).transpose("unit", ...)
    gain[2, 0, 1], ratio[5] = np.nan, np.nan
    fit = fit_two_stage(gain, ratio, [4], free=["p"], **contrasts).squeeze()
    assert [fit[name] for name in "mbwp"] == pytest.approx([0.4, 0.25, 0.3, 3.5], rel=1e-4)
    assert fit.n_points == 31 and fit.converged


def test_standard_errors_match_curve_fit():
    def model(_, m, b, w):
        return TwoStage(5, m, b, w).adapted_gain(RATIO).values.ravel()

    _, covariance = curve_fit(model, None, GAIN.values.ravel(), [0.6, 0.1, 0.1])
    fit = fit_two_stage(GAIN, RATIO, 5).squeeze()
    assert [fit.m_se, fit.b_se, fit.w_se] == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-3)


def test_fixing_and_bounding():
    held = fit_two_stage(GAIN, RATIO, [5, 11], fixed={"b": 0})
    assert held.sse[0] == pytest.approx(held.sse[1].item()) and (held.n_parameters == 2).all()
    bounded = fit_two_stage(GAIN, RATIO, 5, bounds={"m": (0, 0.5)}).squeeze()
    assert bounded.m == pytest.approx(0.5) and bounded.at_bound


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"free": ["q"]}, "free: no parameter 'q'"),
        ({"free": ["p"], "fixed": {"p": 2}}, "both free and fixed"),
        ({"bounds": {"m": (1, 0)}}, "a low and a higher"),
        ({"bounds": {"p": (1, 3)}}, "not being fitted"),
        ({"variants": []}, "at least one"),
        ({"variants": "M5"}, "variant: must be a whole number"),
        ({"adapted_gain": GAIN.values}, "must be a DataArray"),
        ({"adapted_gain": GAIN.assign_coords(test_eye=["left", "right"])}, "coordinate 'test_eye'"),
        ({"adapted_gain": GAIN.where(GAIN > 0.8)}, "too few"),
        ({"response_ratio": RATIO * 100}, "from 0 to 1"),
        ({"response_ratio": RATIO[:2]}, "equal sizes"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        fit_two_stage(**{"adapted_gain": GAIN, "response_ratio": RATIO} | arguments)


def test_a_parameter_that_the_gains_leave_open_is_flagged_and_spares_the_others_errors():
    # With one eye adapted and tested, w has no effect and M7's gain is ((s + 1) / (s + 1 + m / 2)) ** p.
    same_eye = (TABLE_2.adapted_eye == "dominant") & (TABLE_2.test_eye == "dominant")
    fit = fit_two_stage(TABLE_2.adapted_gain.where(same_eye), TABLE_2.response_ratio, [7, 9])
    gains = np.array([0.374, 0.336, 0.376])
    m = 2 * 1.06 * (gains.mean() ** (-1 / 2.7) - 1)
    slope = 2.7 * gains.mean() / (2 * 1.06 + m)
    np.testing.assert_allclose(fit.m_se, gains.std(ddof=1) / np.sqrt(3) / slope, rtol=1e-4)
    assert fit.undetermined.values.tolist() == [True, False] and fit.w_se.isnull().all()
