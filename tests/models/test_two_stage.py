import dataclasses

import numpy as np
import pytest
import xarray as xr

from popsim.errors import InputError
from popsim.models.two_stage import TABLE_2, TwoStage

# The denominators of the paper's eq. 1.1-1.6 less s, for an eye with (c, a, d) and the other with (C, A, D).
DENOMINATORS = {
    1: lambda c, a, d, C, A, D, m, w: c + w * C * D + m * (a + w * A * D),
    2: lambda c, a, d, C, A, D, m, w: c + w * C + m * (a + w * A),
    3: lambda c, a, d, C, A, D, m, w: c + m * a,
    4: lambda c, a, d, C, A, D, m, w: c * d + w * C * D + m * (a * d + w * A * D),
    5: lambda c, a, d, C, A, D, m, w: c * d + w * C + m * (a * d + w * A),
    6: lambda c, a, d, C, A, D, m, w: c * d + m * a * d,
}


@pytest.mark.parametrize("variant", range(1, 13))
def test_every_variant_matches_the_appendix(variant):
    cl, cr, al, ar, dl, dr = np.random.default_rng(variant).uniform(0.05, 1, (6, 20))
    m, s, z, p = 0.7, 0.08, 0.3, 2.2
    b, w = (0.2 if variant <= 6 else 0), (0 if variant in (3, 6, 9, 12) else 0.3)
    below = DENOMINATORS[variant if variant <= 6 else variant - 6]

    def stage_1(cl, cr, al, ar):
        left = (1 + s) / (s + below(cl, al, dl, cr, ar, dr, m, w))
        right = (1 + s) / (s + below(cr, ar, dr, cl, al, dl, m, w))
        return left, right, left * dl * cl + right * dr * cr

    left, right, summed = stage_1(cl, cr, al, ar)
    binocular = (1 + z) / (1 + z * summed + b * stage_1(al, ar, 0, 0)[2])
    cell = TwoStage(variant, m, b, w, s, z, p, r_max=50, d_left=dl, d_right=dr)
    np.testing.assert_allclose(
        cell.gains(cl, cr, adapter_left=al, adapter_right=ar), [left, right, binocular]
    )
    np.testing.assert_allclose(
        cell.response(cl, cr, adapter_left=al, adapter_right=ar), 50 * (summed * binocular) ** p
    )


def test_defaults_follow_the_variant():
    assert [(c.m, c.b, c.w) for c in map(TwoStage, (5, 3, 11))] == [
        (0.691, 0.096, 0.141),
        (0.475, 0.182, 0),
        (0.691, 0, 0.141),
    ]
    with pytest.raises(dataclasses.FrozenInstanceError):
        TwoStage().m = 1
    with pytest.raises(ValueError, match="read-only"):
        TABLE_2.adapted_gain.values[0] = 0


@pytest.mark.parametrize("variant", [2, 5])
@pytest.mark.parametrize("z", [0, 0.8])
def test_dominance_gives_back_the_response_ratio(variant, z):
    ratio = np.array([0, 0.095, 0.5, 1])
    d = TwoStage(variant, z=z).dominance_from_ratio(ratio, contrast=0.4)
    cell = TwoStage(variant, z=z, d_right=d)
    np.testing.assert_allclose(cell.response(0, 0.4) / cell.response(0.4, 0), ratio)


def test_tuning_is_eq_14_at_any_contrast_and_adaptation():
    theta = np.array([0, 45, 90, 180, -45, 405])
    lobes = np.array([1, 0.14749, 0.00071, 0.501, 0.14749, 0.14749])
    cell = TwoStage(z=0.5, preferred_direction_deg=30)
    np.testing.assert_allclose(cell.response(1, direction_deg=theta + 30), 31.53 * (0.145 + lobes), rtol=1e-3)
    adapted = cell.response(0.1, adapter_right=0.5, direction_deg=theta + 30)
    np.testing.assert_allclose(adapted / adapted[0], (0.145 + lobes) / 1.145, rtol=1e-3)


def test_worked_example_of_section_3_10():
    gains = TwoStage(3).gains(1, adapter_left=0.5)
    assert (gains.left, gains.binocular) == pytest.approx((0.82, 0.85), abs=0.005)
    both_dominant = TwoStage(3).adapted_gain([0.1, 0.9]).sel(adapted_eye="dominant", test_eye="dominant")
    np.testing.assert_allclose(both_dominant, 0.38, atol=0.005)


def test_no_transfer_without_suppression_or_binocular_adaptation():
    gain = TwoStage(12).adapted_gain(0.4)
    assert gain.sel(adapted_eye="non-dominant", test_eye="dominant") == pytest.approx(1)
    assert gain.sel(adapted_eye="dominant", test_eye="non-dominant") == pytest.approx(0.4)


def test_balanced_eyes_in_antiphase_cancel():
    assert TwoStage().response(0.5, 0.5, interocular_phase_deg=180) == pytest.approx(0)


def test_a_population_is_a_parameter_with_a_unit_dimension():
    d = xr.DataArray([0.2, 1.0], {"unit": ["a", "b"], "layer": ("unit", ["granular"] * 2)}, "unit")
    contrast = xr.DataArray([0.1, 0.2, 1.0], dims="condition")
    response = TwoStage(d_right=d).response(0, contrast)
    assert response.dims == ("condition", "unit") and "layer" in response.coords
    np.testing.assert_allclose(response, 36.1 * (1.06 * contrast * d / (0.06 + contrast * d)) ** 2.7)


UNITS = xr.DataArray([0.2, 1.0], {"unit": [1, 2]})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TwoStage(13), "variant: .* 1 to 12"),
        (lambda: TwoStage(6, w=0.1), "w: must be 0 in variant 6"),
        (lambda: TwoStage(s=0), "s: must be finite and above 0"),
        (lambda: TwoStage(m="high"), "m: must be real numbers"),
        (lambda: TwoStage().response(45), "contrast_left: must be from 0 to 1, not 45"),
        (lambda: TwoStage().response(1, adapter_right=np.nan), "adapter_right"),
        (lambda: TwoStage().response([0, 1], [0, 0.5, 1]), "don't broadcast"),
        (lambda: TwoStage(d_right=UNITS).response([0, 1]), "contrast_left: must be a number or a DataArray"),
        (
            lambda: TwoStage(d_right=UNITS, m=UNITS.assign_coords(unit=[2, 3])).response(1),
            "equal sizes and labels",
        ),
        (lambda: TwoStage().dominance_from_ratio(1.2), "response_ratio"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
