import numpy as np
import pytest
import xarray as xr
from scipy import stats

from popsim.analysis.gain import gain_slope, response_gain, split_gains
from popsim.errors import InputError

CONTRAST = xr.DataArray([0.2, 0.05, 0.48, 0.1], {"contrast": [0.2, 0.05, 0.48, 0.1]})
DIRECTIONS = np.arange(-180, 180, 45)


def test_slopes_skip_what_has_no_logarithm():
    gain = xr.DataArray(
        [[9, 4, 2, 1], [9, 0, 3, 1], [1, np.nan, -1, 1]],
        {"contrast": [0, 0.1, 0.2, 0.4]},
        ("unit", "contrast"),
    )
    np.testing.assert_allclose(gain_slope(gain), [-1, -np.log2(3), np.nan])


@pytest.mark.parametrize("reference", [0.48, 0.5, 0.15, 0.01])
def test_split_is_relative_to_a_tested_or_untested_contrast(reference):
    binocular, monocular = CONTRAST ** (-0.1 + 0.05j), CONTRAST ** (-0.6 - 0.2j)
    parts = split_gains(-7 * monocular * binocular, 3j * binocular, reference_contrast=reference)
    level = CONTRAST / reference
    np.testing.assert_allclose(parts.monocular_gain, level**-0.6)
    np.testing.assert_allclose(parts.binocular_gain, level**-0.1)
    np.testing.assert_allclose(parts.monocular_lag_deg, np.degrees(-0.2 * np.log(level)), atol=1e-9)
    assert (parts.monocular_slope, parts.binocular_slope) == pytest.approx((-0.6, -0.1))


def test_the_paper_s_two_readings():
    nets = CONTRAST**-0.65, CONTRAST**-0.07
    standard, suppression = split_gains(*nets), split_gains(*nets, reading="interocular-suppression")
    assert (standard.monocular_slope, standard.binocular_slope) == pytest.approx((-0.58, -0.07))
    assert (suppression.monocular_slope, suppression.interocular_slope) == pytest.approx((-0.65, -0.07))


def tuning(peak, alpha, beta, sigma):
    lobes = np.exp(-0.5 * ((DIRECTIONS[:, None] - [0, 180, -180]) / sigma) ** 2) @ [1, beta, beta]
    return xr.DataArray(peak * (alpha + lobes) / (1 + alpha), {"direction_deg": DIRECTIONS})


CONTROL = tuning(36.1, 0.145, 0.501, 23.0)


def test_the_published_tuning_curves_give_the_published_gain():
    # Georgeson & Sengpiel (2021): the two eyes' curves are under eq. 14, and the gain is in Table 1.
    other_eye = tuning(14.9, 0.181, 0.512, 24.6)
    assert response_gain(other_eye, CONTROL, "direction_deg").gain == pytest.approx(0.430, abs=0.002)


def test_regression_matches_scipy():
    y = 0.4 * CONTROL + np.random.default_rng(0).normal(2, 1, 8)
    line = stats.linregress(CONTROL, y)
    fit = response_gain(y, CONTROL, "direction_deg", intercept=True)
    assert [fit.gain, fit.intercept, fit.gain_se, fit.r2] == pytest.approx(
        [line.slope, line.intercept, line.stderr, line.rvalue**2]
    )


def conditions(gains, adapter):
    """Two units' curves for each test eye, as one shuffled list of conditions."""
    values = np.outer([1, 3], np.outer(gains, CONTROL))
    labels = {
        "direction_deg": np.tile(DIRECTIONS, 2),
        "eye": np.repeat(["left", "right"], 8),
        "adapter": [adapter] * 16,
    }
    data = xr.DataArray(values, {k: ("condition", v) for k, v in labels.items()}, ("unit", "condition"))
    return data.isel(condition=[0, *np.random.default_rng(round(10 * adapter)).permutation(np.arange(1, 16))])


def test_conditions_are_matched_by_their_labels():
    adapted, control = conditions([0.4, 0.2], 0.5), conditions([1, 0.5], 0)
    one_reference = response_gain(adapted[:, :-1], control[:, control.eye.values == "left"], "direction_deg")
    np.testing.assert_allclose(one_reference.gain, [[0.4, 0.2]] * 2)
    np.testing.assert_allclose(one_reference.r2, 1)
    assert one_reference.eye.values.tolist() == ["left", "right"]
    assert (one_reference.adapter == 0.5).all()
    np.testing.assert_allclose(response_gain(adapted, control, "direction_deg").gain, 0.4)
    with pytest.raises(InputError, match="don't pair up"):
        response_gain(adapted, control.sortby("eye", ascending=False), "direction_deg")


def test_a_label_named_like_a_result_gives_way():
    response = (0.5 * CONTROL).assign_coords(gain=7)
    assert response_gain(response, CONTROL, "direction_deg").gain == pytest.approx(0.5)


def test_a_silent_reference_gives_nan():
    assert np.isnan(response_gain(CONTROL, 0 * CONTROL, "direction_deg").gain)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gain_slope(CONTRAST[:1]), "at least two values"),
        (lambda: gain_slope(CONTRAST.assign_coords(contrast=[5, 10, 20, 50])), "percentages"),
        (lambda: split_gains(CONTRAST, CONTRAST[:3]), "equal sizes"),
        (lambda: split_gains(CONTRAST, CONTRAST, reading="interocular"), "interocular-suppression"),
        (lambda: response_gain(CONTROL, CONTROL, "direction"), "did you mean 'direction_deg'"),
        (lambda: response_gain(CONTROL, CONTROL[1:], "direction_deg"), "equal sizes"),
        (lambda: response_gain(1j * CONTROL, CONTROL, "direction_deg"), "must be real"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
