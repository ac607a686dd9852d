import dataclasses

import numpy as np
import pytest
import xarray as xr

from benchmarks.scipy_reference import LEFT, LEVELS, RIGHT, SHAPES
from popsim.errors import InputError
from popsim.models.binocular_rules import (
    BinocularAverage,
    BinocularNormalization,
    BinocularQuadratic,
    BinocularSum,
)
from popsim.models.contrast_response import ContrastGain, NakaRushton, ResponseGain, Supersaturating

CURVE = {"r_max": 40.0, "c50": 0.2, "n": 2.5, "baseline": 3.0}
RULES = {
    "binocular-average": BinocularAverage,
    "binocular-sum": BinocularSum,
    "binocular-quadratic": BinocularQuadratic,
    "binocular-normalization": BinocularNormalization,
}


def test_naka_rushton_passes_through_its_landmarks():
    assert NakaRushton(r_max=40, c50=0.2, n=2, baseline=3)([0, 0.2, 0.6]) == pytest.approx([3, 23, 39])


def test_supersaturation_peaks_where_its_derivative_vanishes():
    contrast = np.linspace(0, 1, 10_001)
    peak = contrast[Supersaturating(**CURVE, s=1.3)(contrast).argmax()]
    assert peak == pytest.approx(0.2 * 0.3 ** (-1 / (1.3 * 2.5)), abs=1e-4)
    assert Supersaturating(**CURVE)(contrast) == pytest.approx(NakaRushton(**CURVE)(contrast))


def test_the_gains_scale_r_max_or_c50():
    assert ResponseGain(**CURVE, gain=2)(LEVELS) == pytest.approx(
        NakaRushton(**CURVE | {"r_max": 80})(LEVELS)
    )
    assert ContrastGain(**CURVE, gain=2)(LEVELS) == pytest.approx(NakaRushton(**CURVE | {"c50": 0.1})(LEVELS))


@pytest.mark.parametrize("name", RULES)
def test_a_rule_follows_its_equation_with_either_eye_dominant(name):
    expected = 3 + 40 * SHAPES[name](LEFT, RIGHT, 0.2, 2.5, 0.4)
    assert RULES[name](**CURVE, w=0.4)(LEFT, RIGHT) == pytest.approx(expected)
    assert RULES[name](**CURVE, w=0.4, dominant_eye="right")(RIGHT, LEFT) == pytest.approx(expected)


@pytest.mark.parametrize("rule", RULES.values())
def test_without_the_weight_a_rule_is_symmetric(rule):
    assert rule()(LEFT, RIGHT) == pytest.approx(rule()(RIGHT, LEFT))


def test_a_population_is_a_parameter_with_a_unit_dimension():
    units = {"unit": ["a", "b"]}
    rule = BinocularNormalization(
        r_max=1,
        n=1,
        c50=xr.DataArray([0.1, 0.5], units),
        w=0.5,
        dominant_eye=xr.DataArray(["left", "right"], units),
    )
    response = rule(xr.DataArray([0.0, 0.5], dims="condition"), 0.0)
    assert response.sel(unit="a").values == pytest.approx([0, 0.5 / 0.6])
    assert response.sel(unit="b").values == pytest.approx([0, 0.25])


def test_parameters_are_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        NakaRushton().n = 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: NakaRushton(c50=0), "c50: must be above 0"),
        (lambda: NakaRushton(n="two"), "n: must be numbers"),
        (lambda: NakaRushton()(50), "divide a percentage by 100"),
        (lambda: BinocularSum(w=-1), "w: must be at least 0"),
        (lambda: BinocularSum(dominant_eye="L"), "'left' or 'right'"),
        (lambda: BinocularSum()(0.5, -0.1), "contrast_right"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
