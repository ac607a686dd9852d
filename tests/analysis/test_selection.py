import numpy as np
import pytest
import xarray as xr
from scipy import stats

from popsim.analysis.selection import adjusted_r2, aicc, akaike_weights, nested_f_test
from popsim.errors import InputError

# Georgeson & Sengpiel (2021), Table 3, nine groups.
SSE = [0.1609, 0.1606, 0.1609, 0.1210, 0.1135, 0.1521]
PARAMETERS = [4, 4, 3, 4, 4, 3]
AICC = [-182.77, -182.85, -185.48, -193.03, -195.33, -187.52]
WEIGHTS = [0.001, 0.001, 0.005, 0.235, 0.742, 0.015]


def test_aicc_and_weights_match_the_published_table():
    np.testing.assert_allclose(aicc(SSE, 36, PARAMETERS), AICC, atol=0.02)
    np.testing.assert_allclose(akaike_weights(AICC), WEIGHTS, atol=0.001)


def test_labels_are_kept_and_units_are_independent():
    sse = xr.DataArray([SSE, SSE[::-1]], coords={"unit": ["a", "b"], "model": range(1, 7)}).T
    weights = akaike_weights(aicc(sse, 36, 4))
    assert weights.dims == ("model", "unit")
    assert weights.idxmax("model").values.tolist() == [5, 2]
    np.testing.assert_allclose(weights.sum("model"), 1)


def test_failed_and_perfect_fits_stop_nothing():
    assert np.isnan(aicc(1.0, [6, 5, 0], 4)).all()
    assert aicc(0.0, 12, 4) == -np.inf
    weights = akaike_weights([[np.nan, 3e4, 3e4], [-np.inf, 0, -np.inf], [np.nan] * 3])
    np.testing.assert_allclose(weights, [[np.nan, 0.5, 0.5], [0.5, 0, 0.5], [np.nan] * 3])


def test_f_test_and_adjusted_r2_match_linear_regression():
    x = np.arange(15.0)
    y = 0.1 * x + np.random.default_rng(0).normal(size=15)
    line = stats.linregress(x, y)
    residual = y - line.intercept - line.slope * x
    test = nested_f_test(15 * y.var(), xr.DataArray([residual @ residual], dims="unit"), 15, 1, 2)
    assert test.f.item() == pytest.approx((line.slope / line.stderr) ** 2)
    assert test.p.item() == pytest.approx(line.pvalue)
    assert (test.p.dims, test.df_numerator, test.df_denominator) == (("unit",), 1, 13)
    assert adjusted_r2(line.rvalue**2, 15, 2) == pytest.approx(1 - residual.var(ddof=2) / y.var(ddof=1))


def test_a_full_model_that_fits_worse_has_no_support():
    assert nested_f_test(1.0, 1.1, 12, 2, 3)[:2] == (0, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: aicc(-1, 12, 3), "sse: must not be negative"),
        (lambda: aicc("small", 12, 3), "sse: must be numbers"),
        (lambda: akaike_weights([]), "one score for each model"),
        (lambda: akaike_weights(xr.DataArray([1.0], dims="fit")), "no dimension 'model'"),
        (lambda: nested_f_test(2, 1, 12, 3, 2), "more than n_parameters_reduced"),
        (lambda: adjusted_r2(90, 12, 3), "at most 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
