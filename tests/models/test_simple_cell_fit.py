import numpy as np
import pytest
import xarray as xr
from scipy.optimize import least_squares

from popsim.errors import InputError
from popsim.fitting.simple_cell import VARIANTS, fit_simple_cell
from popsim.models.simple_cell import SimpleCell

LEVELS = np.array([0.025, 0.05, 0.1, 0.25, 0.5])
CONTRAST = xr.DataArray(np.repeat(LEVELS, 8), dims="condition")
PHASE = xr.DataArray(np.tile(np.arange(0, 360, 45), 5), dims="condition")
CELL = {
    "gain_fixed": 12,
    "lag_varied_deg": 50,
    "lag_fixed_deg": -120,
    "monocular_slope": -0.7,
    "binocular_slope": -0.1,
}


def record(contrast=CONTRAST, phase=PHASE, **changes):
    f1 = SimpleCell(**CELL | changes).f1(contrast, 0.5, phase)
    return f1.assign_coords(contrast_left=contrast, contrast_right=0.5 + 0 * contrast, phase_left_deg=phase)


def noisy(f1, sd=1.0, **sizes):
    f1 = f1.expand_dims(sizes)
    rng = np.random.default_rng(0)
    return f1 + sd * (rng.normal(size=f1.shape) + 1j * rng.normal(size=f1.shape))


@pytest.mark.parametrize(
    ("variant", "changes", "n_parameters"),
    [
        ("standard", {"lag_binocular_deg": -40 * CONTRAST}, 20),
        ("free-exponent", {"exponent": 2.8}, 17),
        ("free-offset", {"threshold": 1.5}, 17),
        ("monocular-only", {"binocular_slope": 0}, 12),
        ("binocular-only", {"monocular_slope": 0, "binocular_slope": -0.4}, 12),
        ("exponent", {"binocular_slope": 0, "exponent": 2.6 - CONTRAST}, 17),
        ("offset", {"binocular_slope": 0, "threshold": 4 * CONTRAST - 0.5}, 17),
        ("parametric-variance", {}, 20),
    ],
)
def test_each_variant_of_table_1_recovers_its_own_cell(variant, changes, n_parameters):
    truth = SimpleCell(**CELL | changes)
    fit = fit_simple_cell(record(**changes).expand_dims(trial=2), variant)
    assert fit.converged and fit.residual_percent < 1e-9 and fit.n_parameters == n_parameters
    assert fit.monocular_slope == pytest.approx(truth.monocular_slope, abs=1e-5)
    assert fit.binocular_slope == pytest.approx(truth.binocular_slope, abs=1e-5)
    for name in ("threshold", "exponent"):
        np.testing.assert_allclose(
            fit[f"output_{name}"], (getattr(truth, name) + 0 * CONTRAST)[::8], atol=1e-4
        )
    top = fit.sel(contrast=0.5)
    assert (top.net_varied_gain, top.net_fixed_gain) == pytest.approx((16, 12), rel=1e-4)
    assert top.net_varied_lag_deg - top.net_fixed_lag_deg == pytest.approx(170)


def test_interocular_reading_moves_the_binocular_slope():
    fit = fit_simple_cell(record(), VARIANTS[-1])
    assert (fit.monocular_slope, fit.interocular_slope) == pytest.approx((-0.8, -0.1))


def test_the_minimum_is_that_of_an_independent_fit():
    f1 = noisy(record(), 3.0)

    def residuals(x):
        varied, fixed = (np.repeat(gain * np.exp(1j * lag), 8) for gain, lag in x.reshape(2, 2, 5))
        signal = varied * np.exp(1j * np.radians(PHASE.values)) + fixed
        return (4 / (3 * np.pi) * abs(signal) * signal - f1.values).view(float)

    oracle = least_squares(residuals, np.repeat([4.0, 1, 6, -2], 5))
    fit = fit_simple_cell(f1)
    assert fit.sse == pytest.approx(2 * oracle.cost, rel=1e-6)
    assert fit.residual_percent == pytest.approx(200 * oracle.cost / np.sum(abs(f1.values) ** 2), rel=1e-6)
    np.testing.assert_allclose(fit.net_fixed_gain * 0.5, oracle.x[10:15], rtol=1e-3)


def test_standard_errors_match_the_scatter_between_repeats():
    fit = fit_simple_cell(noisy(record(), unit=300)).isel(contrast=0)
    for name in ("monocular_slope", "binocular_slope", "monocular_gain", "binocular_gain"):
        assert fit[f"{name}_se"].mean() == pytest.approx(fit[name].std().item(), rel=0.15)


def test_weighting_helps_when_variance_grows_with_the_response():
    clean = record()
    f1 = noisy(clean, 2 * np.sqrt(abs(clean.values)), unit=150, trial=6)
    plain, weighted = (fit_simple_cell(f1, variant) for variant in ("standard", "parametric-variance"))
    assert weighted.monocular_slope.std() < plain.monocular_slope.std()
    assert (weighted.sse >= plain.sse).all()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("shifted", ["left", "right"])
def test_either_eye_may_be_varied_or_shifted_in_either_sense(sign, shifted):
    contrast = xr.concat([CONTRAST, xr.DataArray([0.0] * 8, dims="condition")], "condition")
    phase = xr.concat([PHASE, PHASE[:8]], "condition")
    moved = {"lag_varied_deg": 50 + sign * phase} if shifted == "right" else {"lag_fixed_deg": sign * phase}
    f1 = SimpleCell(**CELL | moved).f1(contrast, 0.5)
    labels = {"contrast_right": contrast.astype("f4"), "contrast_left": 0.5, f"phase_{shifted}_deg": phase}
    fit = fit_simple_cell(f1.assign_coords(labels)[np.random.default_rng(0).permutation(48)])
    assert (fit.monocular_slope, fit.binocular_slope) == pytest.approx((-0.7, -0.1))
    assert (fit.phase_sign, fit.varied_eye, fit.n_points) == (sign, "right", 80)
    assert fit.monocular_gain.sel(contrast=0.05) == pytest.approx(10**0.7)
    assert fit.blank_gain == pytest.approx(20**0.1)
    assert fit.net_varied_lag_deg.values == pytest.approx(50)


def test_bad_cells_are_flagged_and_stop_nothing():
    good = record()
    cells = [good.where(PHASE != 90), 0 * good, good * np.nan, good.where(PHASE < 90), record(gain_fixed=0)]
    f1 = xr.concat(cells, "unit").assign_coords(unit=list("abcde"), layer=("unit", ["granular"] * 5))
    fit = fit_simple_cell(f1.T.assign_coords(exponent=("unit", [3] * 5), sse=("unit", [-1] * 5)))
    assert (fit.exponent == 3).all() and (fit.output_exponent[0] == 2).all() and fit.sse[0] >= 0
    assert fit.converged.values[:4].tolist() == [True, False, False, False]
    np.testing.assert_allclose(fit.monocular_slope, [-0.7] + [np.nan] * 4)
    assert "layer" in fit.coords and fit.n_points[0] == 70
    assert fit_simple_cell(f1[:0]).sizes["unit"] == 0


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_the_unit_of_the_response_does_not_matter(scale):
    f1 = noisy(record())
    assert fit_simple_cell(f1 * scale).monocular_slope == pytest.approx(
        fit_simple_cell(f1).monocular_slope.item(), abs=1e-5
    )


GOOD = record()
TWO_FIXED = xr.concat([GOOD, GOOD.assign_coords(contrast_right=GOOD.contrast_right / 5)], "condition")


def test_one_block_is_picked_from_several():
    assert fit_simple_cell(TWO_FIXED, fixed_contrast=0.1).net_fixed_gain[-1] == pytest.approx(60)


@pytest.mark.parametrize(
    ("f1", "arguments", "message"),
    [
        (abs(GOOD), {}, "must be complex"),
        (GOOD.to_dataset(), {}, "pick one variable"),
        (GOOD, {"variant": "standart"}, "did you mean 'standard'"),
        (GOOD, {"variant": "parametric-variance"}, "'trial' dimension"),
        (GOOD, {"varied_eye": "both"}, "no eye 'both'"),
        (GOOD, {"fixed_contrast": 0.3}, "has 0.5, not 0.3"),
        (GOOD.drop_vars("phase_left_deg"), {}, "no phase that varies"),
        (GOOD.drop_vars("contrast_left"), {}, "no coordinate 'contrast_left'"),
        (GOOD.assign_coords(contrast_left=100 * CONTRAST), {}, "from 0 to 1"),
        (GOOD[::4], {}, "three different phases"),
        (GOOD[:8], {"varied_eye": "left"}, "two contrasts"),
        (TWO_FIXED, {}, "the right eye has 0.1, 0.5"),
        (
            xr.concat([GOOD.assign_coords(drift_hz=hz + 0 * PHASE) for hz in (2, 4)], "condition"),
            {},
            "differ in 'drift_hz'",
        ),
    ],
)
def test_bad_input(f1, arguments, message):
    with pytest.raises(InputError, match=message):
        fit_simple_cell(f1, **arguments)
