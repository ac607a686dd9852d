import math
import threading
import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import curve_fit

from benchmarks.scipy_reference import LEFT, LEVELS, RIGHT, SHAPES, noisy_units, saturating
from popsim.errors import InputError
from popsim.fitting import cross_validate, fit, predict, read_responses
from popsim.fitting.estimation import in_chunks
from popsim.fitting.problem import pose
from popsim.models.contrast_response import NakaRushton

EYES = {"contrast_left": ("condition", LEFT), "contrast_right": ("condition", RIGHT)}
TIGHT = {"ftol": 1e-14, "xtol": 1e-14}


def curve(contrast, r_max=30.0, c50=0.2, n=2.0, baseline=4.0):
    return baseline + r_max * saturating(contrast, c50, n)


def one_eye(response, dims=("unit", "condition"), contrast=LEVELS):
    return xr.DataArray(
        response, dims=dims[-np.ndim(response) :], coords={"contrast": ("condition", contrast)}
    )


def two_eyes(response):
    return xr.DataArray(response, dims=("unit", "condition")[-np.ndim(response) :], coords=EYES)


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


@pytest.mark.parametrize("model", SHAPES)
def test_true_parameters_are_recovered_and_predict_the_data(model):
    data, truth = noisy_units(model, 30, seed=1, noise=(1e-13, 1e-13))
    fits = fit(data, model)
    for name, values in truth.items():
        assert fits[name].values == pytest.approx(values, rel=1e-5)
    assert fits.converged.all()
    eyes = (data.contrast_left, data.contrast_right) if "w" in truth else (data.contrast,)
    xr.testing.assert_allclose(predict(fits, *eyes).transpose(*data.dims), data)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_unit_of_the_response_does_not_matter(scale):
    data = one_eye(curve(LEVELS) + noise(20, 6))
    plain, scaled = fit(data, "naka-rushton"), fit(data * scale, "naka-rushton")
    assert scaled.c50.values == pytest.approx(plain.c50.values, rel=1e-4)
    assert scaled.r_max_se.values / scale == pytest.approx(plain.r_max_se.values, rel=1e-3)


def test_trials_and_their_weighted_means_fit_as_scipy_fits_the_trials():
    contrast = np.repeat(LEVELS, [3, 9, 2, 5, 12, 4])
    trials = pd.DataFrame({"unit": "a", "contrast": contrast, "response": curve(contrast) + noise(35)})
    means = trials.groupby(["unit", "contrast"]).response.agg(response="mean", n_trials="size")
    values, covariance = curve_fit(curve, contrast, trials.response, [30, 0.2, 2, 4], **TIGHT)
    names = ["r_max", "c50", "n", "baseline"]
    from_trials, from_means = (fit(t, "naka-rushton", free="baseline").sel(unit="a") for t in (trials, means))
    for fits in (from_trials, from_means):
        assert [fits[name].item() for name in names] == pytest.approx(values, rel=1e-5)
        sse = (means.n_trials * (means.response - curve(LEVELS, *values)) ** 2).sum()
        assert fits.sse == pytest.approx(sse)
        assert fits.aicc.isnull()  # six means are too few for four parameters
    errors = [from_trials[f"{name}_se"].item() for name in names]
    assert errors == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-3)


@pytest.mark.parametrize("model", [name for name in SHAPES if name != "naka-rushton"])
def test_standard_errors_match_scipy(model):
    extra, name = (1.3, "s") if model == "supersaturating" else (0.5, "w")
    left, right = (np.linspace(0, 1, 36), 0) if name == "s" else (LEFT, RIGHT)

    def equation(_, r_max, c50, n, extra, baseline):
        return baseline + r_max * SHAPES[model](left, right, c50, n, extra)

    response = equation(None, 30, 0.2, 2, extra, 4) + noise(36)
    _, covariance = curve_fit(equation, left, response, [30, 0.2, 2, extra, 4], **TIGHT)
    fits = fit(
        one_eye(response, contrast=left) if name == "s" else two_eyes(response), model, free="baseline"
    )
    errors = [fits[f"{key}_se"].item() for key in ("r_max", "c50", "n", name, "baseline")]
    assert errors == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-3)


@pytest.mark.parametrize(
    ("model", "options", "names"),
    [
        ("binocular-normalization", {}, ["r_max", "c50", "n", "w", "baseline"]),
        ("binocular-normalization", {"dominance": "monocular"}, ["r_max", "c50", "n", "w"]),
        ("response-gain", {}, ["gain", "c50"]),
        ("contrast-gain", {}, ["gain"]),
    ],
)
def test_standard_errors_count_the_noise_of_earlier_stages(model, options, names):
    if "gain" in model:
        clean = curve(np.where(RIGHT > 0, RIGHT, LEFT)) * np.where((LEFT == 0) & (RIGHT > 0), 0.5, 1)
    else:
        clean = 4 + 30 * SHAPES[model](LEFT, RIGHT, 0.2, 2, 0.5)
    fits = fit(two_eyes(clean + 0.2 * noise(1500, 36)), model, starts=2, **options)
    for name in names:
        assert np.sqrt((fits[f"{name}_se"] ** 2).mean()) == pytest.approx(fits[name].std().item(), rel=0.08)


@pytest.mark.parametrize("trials", [1, 5])
def test_bootstrap_intervals_cover_the_truth(trials):
    contrast = np.array([0, 0.03, 0.06, 0.1, 0.15, 0.22, 0.32, 0.45, 0.65, 0.9])
    data = one_eye(curve(contrast) + noise(200, trials, 10), ("unit", "trial", "condition"), contrast)
    fits = fit(data, "naka-rushton", bootstrap=200, confidence=0.9, starts=2)
    for name, truth in {"r_max": 30, "c50": 0.2, "n": 2}.items():
        covered = ((fits[f"{name}_low"] < truth) & (truth < fits[f"{name}_high"])).mean()
        assert 0.83 < covered < 0.97  # three binomial standard deviations


def test_the_interval_of_a_baseline_from_few_blanks_is_students():
    data = one_eye(curve(LEVELS) + noise(40, 5, 6), ("unit", "trial", "condition"))
    fits = fit(data, "naka-rushton", fixed={"c50": 0.2, "n": 2}, bootstrap=400, starts=1)
    error = data.isel(condition=0).std("trial", ddof=1) / np.sqrt(5)
    in_errors = (fits.baseline_high - fits.baseline_low) / 2 / error
    assert in_errors.mean() == pytest.approx(2.776, rel=0.05)  # Student's t for 4 degrees of freedom


def test_results_depend_on_the_seed_but_not_on_threads():
    data = one_eye(curve(LEVELS) + noise(30, 6))
    first, second = (fit(data, "naka-rushton", bootstrap=50, threads=threads) for threads in (1, 3))
    xr.testing.assert_identical(first, second)
    assert (fit(data, "naka-rushton", bootstrap=50, seed=1).c50_low != first.c50_low).all()


def test_an_interruption_cancels_the_remaining_chunks():
    problem, begun = pose(read_responses(one_eye(np.ones((400, 6)))), "naka-rushton"), []

    def work(chunk):
        begun.append(chunk)
        if chunk.start == 0:
            raise KeyboardInterrupt
        time.sleep(0.05)

    before = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        in_chunks(work, problem, fits_per_unit=10_000, threads=2)
    assert len(begun) < 400
    assert threading.active_count() == before


def test_fixing_and_bounding():
    data = one_eye(curve(LEVELS) + np.zeros((2, 1))).assign_coords(unit=["a", "b"])
    exponent = xr.DataArray([3.0, 2.0], {"unit": ["b", "a"]})
    fixed = fit(data, "naka-rushton", fixed={"n": exponent})
    assert fixed.n.values.tolist() == [2, 3]
    assert fixed.c50[0] == pytest.approx(0.2)
    assert fixed.n_se.isnull().all()
    assert (fixed.n_parameters == 2).all()

    bounded = fit(data[0], "naka-rushton", bounds={"c50": (0.3, 0.8)})
    expected, _ = curve_fit(lambda c, r_max, n: curve(c, r_max, 0.3, n), LEVELS, data[0], [30, 2], **TIGHT)
    assert (bounded.c50, bounded.flags, bounded.at_bound) == (0.3, "c50 at bound", True)
    assert [bounded.r_max, bounded.n] == pytest.approx(expected, rel=1e-5)

    everything = fit(data[0], "naka-rushton", fixed={"r_max": 30, "c50": 0.2, "n": 2, "baseline": 5})
    assert everything.sse == pytest.approx(6)
    suppressed = fit(one_eye(curve(LEVELS, r_max=-3)), "naka-rushton", bounds={"r_max": (-np.inf, np.inf)})
    assert suppressed.r_max == pytest.approx(-3)


def test_the_baseline_is_the_mean_blank_or_zero_unless_freed():
    data = one_eye(curve(LEVELS) + noise(6))
    assert fit(data, "naka-rushton").baseline == data[0]
    without = fit(data[1:], "naka-rushton")
    assert without.baseline == 0
    assert "no blank" in without.notes
    assert fit(one_eye(curve(LEVELS))[1:], "naka-rushton", free="baseline").baseline == pytest.approx(4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"bootstrap": 20}, {"free": "baseline"}])
def test_bad_units_are_flagged_and_stop_nothing(options):
    good, nan = curve(LEVELS), np.nan
    units = {
        "good": good,
        "flat": np.full(6, 5.0),
        "silent": np.zeros(6),
        "rounding": 5 + 5e-7 * (LEVELS > 0.5),
        "noisy": [5, 9, 2, 11, 3, 8],
        "gap": np.where(LEVELS == 0.45, nan, good),
        "two points": [4, nan, nan, nan, nan, 30],
        "empty": np.full(6, nan),
        "huge": good * 1e200,
    }
    data = one_eye(np.array(list(units.values()))).assign_coords(unit=list(units))
    fits = fit(data, "naka-rushton", **options).to_dataframe()
    assert fits.loc["good", ["flags", "converged"]].tolist() == ["", True]
    assert fits.index[fits["flat"]].tolist() == ["flat", "silent", "rounding"]
    assert fits.index[fits.noisy].tolist() == ["noisy"]
    assert fits.index[fits.incomplete].tolist() == ["gap", "two points", "empty"]
    assert fits.index[fits.converged].tolist() == ["good", "noisy", "gap"]
    assert fits.loc["gap", ["c50", "n_missing"]].tolist() == pytest.approx([0.2, 1])
    assert fits.loc[["flat", "two points", "empty"], "c50"].isna().all()
    assert fits.loc["huge", "flags"] == "not converged"


def test_a_unit_without_a_usual_condition_is_incomplete_but_own_contrasts_are_not():
    def table(contrasts):
        return pd.concat(
            pd.DataFrame({"unit": i, "contrast": c, "response": curve(c)}) for i, c in enumerate(contrasts)
        )

    assert fit(table([LEVELS, LEVELS, LEVELS[:-1]]), "naka-rushton").incomplete.values.tolist() == [0, 0, 1]
    own = fit(table([LEVELS, LEVELS * 0.9, LEVELS * 0.8]), "naka-rushton")
    assert not own.incomplete.any()
    assert own.c50.values == pytest.approx(0.2)


def test_balanced_contrasts_alone_leave_w_undetermined():
    data = two_eyes(4 + 30 * SHAPES["binocular-sum"](LEFT, RIGHT, 0.2, 2, 0.5) + noise(36))[LEFT == RIGHT]
    fits = fit(data, "binocular-sum")
    assert "w undetermined" in fits.flags.item()
    assert fits.w_se.isnull()
    assert fits.c50_se > 0


@pytest.mark.parametrize("model", [name for name in SHAPES if name.startswith("binocular")])
def test_monocular_w_ignores_the_binocular_conditions(model):
    clean = 4 + 30 * SHAPES[model](RIGHT, LEFT, 0.2, 2, 0.4)
    data = two_eyes(clean + 15 * LEFT * (RIGHT > 0))
    monocular, joint = fit(data, model, dominance="monocular"), fit(data, model)
    assert (monocular.w, monocular.dominant_eye) == (pytest.approx(0.4), "right")
    assert joint.sse < monocular.sse
    assert monocular.sse == pytest.approx(fit(data, model, fixed={"w": 0.4, "dominant_eye": "right"}).sse)
    without = fit(data, model, dominance="none")
    assert (without.w, without.n_parameters, monocular.n_parameters) == (1, 3, 4)


@pytest.mark.parametrize(
    ("model", "both"), [("response-gain", curve(LEFT, r_max=39)), ("contrast-gain", curve(1.3 * LEFT))]
)
def test_a_gain_is_fitted_on_the_dominant_eyes_curve(model, both):
    response = np.select(
        [LEFT == RIGHT, LEFT == 0, RIGHT == 0], [both, curve(RIGHT), curve(LEFT, r_max=9)], 99
    )
    fits = fit(two_eyes(response), model)
    assert [fits.gain, fits.r_max, fits.c50, fits.r2] == pytest.approx([1.3, 30, 0.2, 1])
    assert (fits.dominant_eye, fits.n_points, fits.n_parameters) == ("right", 6, 1)
    reference = {name: fits[name] for name in ("r_max", "c50", "n")}
    assert fit(one_eye(both[LEFT == RIGHT]), model, fixed=reference).gain == pytest.approx(1.3)


@pytest.mark.parametrize(
    ("eye", "r_max"), [("left", 12), ("right", 30), ("both", 42), ("dominant", 30), ("non-dominant", 12)]
)
def test_one_series_of_two_eye_data(eye, r_max):
    data = two_eyes(4 + 30 * SHAPES["binocular-sum"](RIGHT, LEFT, 0.2, 2, 0.4))
    assert fit(data, "naka-rushton", eye=eye).r_max == pytest.approx(r_max)


def branching(contrast, r_max=10.0, c50=0.5, n=1.0, baseline=0.0):
    return baseline if contrast == 0 else baseline + r_max / (1 + math.pow(c50 / contrast, n))


def scaled_to_highest(contrast, r_max=10.0, c50=0.5, n=1.0, baseline=0.0):
    return curve(0.9 * contrast / contrast.max(), r_max, c50, n, baseline)


@pytest.mark.parametrize("function", [curve, branching, scaled_to_highest])
def test_own_functions_fit_as_scipy_does(function):
    data = one_eye(curve(LEVELS) + 0.5 * noise(3, 6))
    fits = fit(data, function, bounds={"c50": (0.01, 1), "n": (0.5, 7)})
    for unit in range(3):
        values, covariance = curve_fit(curve, LEVELS, data[unit], [30, 0.2, 2, 4], **TIGHT)
        assert [fits.r_max[unit], fits.c50[unit], fits.n[unit]] == pytest.approx(values[:3], rel=1e-4)
        assert fits.c50_se[unit] == pytest.approx(np.sqrt(covariance[1, 1]), rel=1e-3)
    assert fits.converged.all()
    residuals = predict(fits, data.contrast, model=function) - data
    assert (residuals**2).sum("condition").values == pytest.approx(fits.sse.values)


def test_an_own_function_of_two_eyes():
    def plane(contrast_left, contrast_right, a, b, offset):
        return a * contrast_left + b * contrast_right + offset

    response = 3 * LEFT - 5 * RIGHT + noise(36)
    expected = np.linalg.lstsq(np.c_[LEFT, RIGHT], response - 2)[0]
    fits = fit(two_eyes(response), plane, fixed={"offset": 2}, bootstrap=50)
    assert [fits.a, fits.b] == pytest.approx(expected, rel=1e-5)
    assert fits.b_low < fits.b < fits.b_high


def test_an_own_function_that_is_never_finite_is_flagged():
    fits = fit(one_eye(curve(LEVELS)), lambda contrast, a=1.0: a * np.log(contrast - 2))
    assert (fits.flags, bool(fits.a.isnull())) == ("not converged", True)


def test_leave_one_out_error_matches_a_scipy_loop():
    contrast = np.linspace(0, 0.9, 10)
    response, expected = curve(contrast) + 0.5 * noise(10), 0.0

    def equation(c, r_max, c50, n):
        return curve(c, r_max, c50, n, response[0])

    for i in range(1, 10):
        values, _ = curve_fit(equation, np.delete(contrast, i), np.delete(response, i), [30, 0.2, 2], **TIGHT)
        expected += (equation(contrast[i], *values) - response[i]) ** 2
    scores = cross_validate(one_eye(response, contrast=contrast), ["naka-rushton"])
    assert scores.cv_sse.item() == pytest.approx(expected, rel=1e-4)


def test_cross_validation_finds_the_true_rule():
    data = two_eyes(4 + 30 * SHAPES["binocular-normalization"](LEFT, RIGHT, 0.2, 2, 0.5) + noise(12, 36))
    data[-1] = np.nan
    models = {
        "binocular-sum": {},
        "no w": {"model": "binocular-normalization", "dominance": "none"},
        "true": "binocular-normalization",
    }
    assert cross_validate(data, models, folds=5).best_model.values.tolist() == ["true"] * 11 + [""]


def test_a_simulator_result_is_averaged_over_a_window_and_keeps_its_labels():
    time_ms = np.arange(-20.0, 40, 10)
    rate = curve(LEVELS)[:, None, None] * np.array([1, 2])[:, None] * [0, 0, 1, 3, 5, 7]
    coords = {
        "contrast_left": ("condition", LEVELS),
        "contrast_right": ("condition", LEVELS),
        "time": time_ms,
    }
    coords |= {"layer": ("unit", ["granular", "infragranular"]), "c50": ("unit", [0.3, 0.4])}
    result = xr.Dataset({"rate": (("condition", "unit", "time"), rate, {"units": "spikes/s"})}, coords)
    fits = fit(result, "naka-rushton", window_ms=(0, 20))
    assert fits.r_max.values == pytest.approx([60, 120])
    assert (fits.layer[0], fits.input_c50[1], fits.r_max.units) == ("granular", 0.4, "spikes/s")
    assert fit(result, "naka-rushton").r_max.values == pytest.approx([120, 240])
    assert fit(result.rate, "naka-rushton").r_max.sel(time=10).values == pytest.approx([90, 180])
    assert fit(result, "naka-rushton", by="time").r_max.dims == ("unit", "time")


def test_contrasts_may_be_dimensions():
    grid = (4 + 30 * SHAPES["binocular-sum"](LEFT, RIGHT, 0.2, 2, 0.4)).reshape(6, 6)
    data = xr.DataArray(grid, {"contrast_left": LEVELS * 100, "contrast_right": LEVELS * 100})
    fits = fit(data, "binocular-sum")
    assert [fits.w, fits.c50] == pytest.approx([0.4, 0.2])
    assert "percent" in fits.notes


@pytest.mark.parametrize("as_table", [False, True])
def test_other_labels_are_pooled_with_a_note_or_fitted_apart(as_table):
    data = one_eye(np.r_[curve(LEVELS), curve(LEVELS, r_max=10)][None], contrast=np.tile(LEVELS, 2))
    data = data.assign_coords(state=("condition", np.repeat(["awake", "asleep"], 6)))
    if as_table:
        data = data.to_dataframe("response").reset_index().drop(columns="condition")
    pooled = fit(data, "naka-rushton")
    assert pooled.r_max.item() == pytest.approx(20)
    assert "pooled over state" in pooled.notes
    assert fit(data, "naka-rushton", by="state").r_max.sel(state="asleep").item() == pytest.approx(10)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("naka-rushten", {}, "did you mean 'naka-rushton'"),
        ("naka-rushton", {}, "the eyes' contrasts differ"),
        ("binocular-sum", {"fixed": {"rmax": 1}}, "did you mean 'r_max'"),
        ("binocular-sum", {"fixed": {"c50": 0}}, "c50 must be at least"),
        ("binocular-sum", {"fixed": {"n": "two"}}, "n must be a finite number"),
        ("binocular-sum", {"fixed": {"n": [1, 2]}}, "has shape"),
        ("binocular-sum", {"fixed": {"n": 2}, "free": "n"}, "also fixed"),
        ("binocular-sum", {"bounds": {"n": (3, 1)}}, "lowest n must be under"),
        ("binocular-sum", {"bounds": {"n": 3}}, "two numbers"),
        ("binocular-sum", {"dominance": "mono"}, "did you mean 'monocular'"),
        ("binocular-sum", {"eye": "left"}, "models of one contrast"),
        ("binocular-sum", {"starts": 0}, "starts"),
        ("binocular-sum", {"bootstrap": 5}, "at least 20"),
        ("binocular-sum", {"confidence": 95}, "between 0 and 1"),
        ("binocular-sum", {"window_ms": (0, 10)}, "no labelled time"),
        (lambda contrast, *p: p[0], {}, "each parameter by name"),
        (lambda contrast, a: contrast.nothing, {"eye": "both"}, "raised AttributeError"),
    ],
)
def test_bad_options_are_named(model, options, message):
    with pytest.raises(InputError, match=message):
        fit(two_eyes(LEFT + RIGHT), model, **options)


def test_a_models_class_stands_for_its_name():
    assert fit(one_eye(curve(LEVELS)), NakaRushton).c50 == pytest.approx(0.2)
    with pytest.raises(InputError, match="give the name 'naka-rushton'"):
        fit(one_eye(curve(LEVELS)), NakaRushton(n=2))


def test_a_binocular_model_needs_two_eyes():
    with pytest.raises(InputError, match="needs contrast_left and contrast_right"):
        fit(one_eye(curve(LEVELS)), "binocular-sum")


def table_of(r_max=30.0, **labels):
    return pd.DataFrame({"unit": "a", "contrast": LEVELS, "response": curve(LEVELS, r_max), **labels})


def test_a_label_called_condition_is_not_paired_with_the_predicted_contrasts():
    table = pd.concat([table_of(10, condition="control"), table_of(20, condition="drug")])
    fits, contrast = fit(table, "naka-rushton", by="condition"), np.array([0.2, 1])
    predicted = predict(fits, contrast).sel(unit="a").transpose("input_condition", "condition")
    np.testing.assert_allclose(predicted, [curve(contrast, 10), curve(contrast, 20)], rtol=1e-5)
    one = fits.sel(unit="a", condition="drug")
    np.testing.assert_allclose(predict(one, contrast), curve(contrast, 20), rtol=1e-5)


def test_a_renamed_label_does_not_displace_another():
    fits = fit(table_of(c50=1, input_c50=2), "naka-rushton")
    assert (fits.input_input_c50.item(), fits.input_c50.item()) == (1, 2)


def test_fits_are_never_predicted_with_another_model():
    def supersaturating(contrast, r_max=10.0, c50=0.2, n=2.0, baseline=0.0, s=1.0):
        return curve(contrast, r_max, c50, n, baseline) - s * contrast

    with pytest.raises(InputError, match="pass the function"):
        predict(fit(table_of(), supersaturating), 0.5)
    with pytest.raises(InputError, match="these fits are of naka-rushton"):
        predict(fit(table_of(), "naka-rushton"), 0.5, model="supersaturating")


def test_a_file_of_a_newer_format_is_not_fitted(tmp_path):
    one_eye(curve(LEVELS)).to_dataset(name="rate").assign_attrs(format_version=99).to_netcdf(
        tmp_path / "a.nc"
    )
    with pytest.raises(InputError, match="newer popsim"):
        read_responses(tmp_path / "a.nc")
