from itertools import combinations, product

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.stats import spearmanr

from popsim.analysis import binocular
from popsim.errors import InputError

LEVELS = [0, 0.055, 0.11, 0.225, 0.45, 0.9]
PAIRS = list(product(LEVELS, LEVELS))
EYES = {
    "contrast_left": ("condition", [left for left, _ in PAIRS]),
    "contrast_right": ("condition", [right for _, right in PAIRS]),
}
LEFT, RIGHT = (xr.DataArray(values, EYES, "condition") for _, values in EYES.values())


def normalization(dominant, other):
    return (dominant**2 + 0.6 * other**2) / (dominant**2 + other**2 + 0.04)


def summation(dominant, other):
    return normalization(dominant, other) / (normalization(dominant, 0) + normalization(0, other))


# One cell and its mirror image, with the conditions shuffled.
MIRRORED = xr.concat([normalization(LEFT, RIGHT), normalization(RIGHT, LEFT)], "unit").isel(
    condition=np.random.default_rng(0).permutation(36)
)


def test_additivity_and_modulation_of_a_normalizing_cell():
    c = np.array(LEVELS[1:])[:, None].repeat(2, axis=1)
    assert_allclose(binocular.additivity(MIRRORED), (c**2 + 0.04) / (2 * c**2 + 0.04))
    both, alone = normalization(c, c), normalization(c, 0)
    assert_allclose(binocular.binocular_modulation(MIRRORED), (both - alone) / (both + alone))
    pooled = (both - alone).sum() / (both + alone).sum()
    assert_allclose(binocular.binocular_modulation(MIRRORED, pooled=True), [pooled] * 2)


def test_a_linear_cell_sums_to_one_and_has_no_summation_asymmetry():
    index = binocular.summation_index(3 * LEFT + RIGHT)
    assert_allclose(index, np.ones((5, 5)))
    assert_allclose(index.balanced, np.eye(5))
    assert_allclose(binocular.summation_asymmetry(3 * LEFT + RIGHT), 0, atol=1e-12)
    assert binocular.summation_correlations(3 * LEFT + RIGHT).to_array().isnull().all()


@pytest.mark.parametrize(
    ("analysis", "value"),
    [(binocular.response_asymmetry, normalization), (binocular.summation_asymmetry, summation)],
)
def test_asymmetry_is_the_mean_over_the_ten_swapped_pairs(analysis, value):
    expected = np.mean([value(high, low) - value(low, high) for low, high in combinations(LEVELS[1:], 2)])
    assert expected > 0
    assert_allclose(analysis(MIRRORED), [expected] * 2)


def test_summation_correlations_match_scipy_with_a_missing_condition():
    values = np.random.default_rng(1).uniform(1, 2, (36, 2))
    values[20, 1] = np.nan
    result = binocular.summation_correlations(xr.DataArray(values, EYES, ("condition", "unit")))
    left, right = np.array([pair for pair in PAIRS if min(pair) > 0]).T
    orders = {
        "rising_sum": left + right,
        "falling_difference": -abs(left - right),
        "falling_ratio": -abs(np.log(left / right)),
    }
    for unit, (name, order) in product(range(2), orders.items()):
        response = dict(zip(PAIRS, values[:, unit], strict=True))
        index = [response[a, b] / (response[a, 0] + response[0, b]) for a, b in zip(left, right, strict=True)]
        assert_allclose(result[name][unit], spearmanr(index, order.round(9), nan_policy="omit").statistic)


def test_a_unit_without_a_response_is_nan_and_spares_the_rest():
    units = xr.concat([LEFT + RIGHT, 0 * LEFT, -LEFT - RIGHT, np.nan * LEFT], "unit")
    assert_allclose(binocular.additivity(units)[0], [1, np.nan, np.nan, np.nan])
    assert_allclose(binocular.binocular_modulation(units)[0], [1 / 3, np.nan, np.nan, np.nan])


def with_facilitation(delta):
    return 20 * (LEFT > 0) + 5 * ((RIGHT > 0) & (LEFT == 0)) + delta * ((LEFT > 0) & (RIGHT > 0))


def centres(step):
    starts = np.arange(0, 300, step)
    return xr.DataArray(starts + step / 2, {"time": starts})


@pytest.mark.parametrize("step", [1, 5, 10])
def test_facilitation_lasts_a_quarter_period_of_a_cosine(step):
    data = with_facilitation(5 * np.cos(2 * np.pi * (centres(step) - 62.3) / 349.2))
    result = binocular.facilitation_duration(data)
    assert_allclose(result.duration_ms, 349.2 / 4, atol=0.02)
    assert_allclose(result.peak_ms, 62.3, atol=0.02)
    assert_allclose(result.magnitude, 5 / 25, rtol=0.005)
    assert not result.censored.any()
    whole = binocular.facilitation_duration(data, interpolate=False).duration_ms
    assert_allclose(whole % step, 0)
    assert_allclose(whole, 349.2 / 4, atol=1.5 * step)


def test_facilitation_that_never_starts_or_never_ends():
    bump = np.exp(-(((centres(5) - 72.5) / 100) ** 2))
    result = binocular.facilitation_duration(with_facilitation(xr.concat([-bump, bump], "unit")))
    assert_allclose(result.duration_ms[0], [np.nan, 250 - 72.5])
    assert result.censored[0].values.tolist() == [False, True]


def test_normalization_strength():
    strength = binocular.normalization_strength(xr.DataArray([0.9, 0.5, -0.6], dims="unit"), 0.5)
    assert_allclose(strength, [0.4 / 1.4, 0, np.nan])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: binocular.additivity(LEFT[LEFT != RIGHT]), "both together"),
        (lambda: binocular.summation_index(LEFT[LEFT * RIGHT > 0]), "that eye alone"),
        (lambda: binocular.response_asymmetry(LEFT[(LEFT == RIGHT) | (LEFT * RIGHT == 0)]), "swapped"),
        (lambda: binocular.facilitation_duration(MIRRORED), "'time' dimension"),
        (lambda: binocular.normalization_strength(84, 71), "cannot exceed 1"),
        (lambda: binocular.normalization_strength(xr.Dataset(), 0.7), "not Dataset"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
