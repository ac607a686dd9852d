"""Dynamic normalization and own functions of time, against SciPy's solution of the printed equations."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cyclopts import App

import popsim
from benchmarks.dynamic_fitting import CONTRASTS, DURATION_MS, EDGES_MS, NAMES, UNITS, reference_courses
from popsim.cli.fit import fit as fit_command
from popsim.errors import InputError
from popsim.fitting import cross_validate, fit, predict, read_responses
from popsim.plots import plot_fits

MODEL, TIME_MS = "dynamic-normalization", EDGES_MS[:-1]
LABELS = {"contrast": ("condition", CONTRASTS), "time": TIME_MS, "duration_ms": DURATION_MS}


@pytest.fixture(scope="module")
def cells():
    courses = [reference_courses(unit, tolerance=1e-7) for unit in UNITS]
    return xr.DataArray(courses, LABELS | {"unit": ["a", "b", "c"]}, ("unit", "condition", "time"))


def with_trials(courses, n_trials, seed=0):
    """Most of a trial's noise is one offset, which all its bins share."""
    rng, trials = np.random.default_rng(seed), courses.expand_dims(trial=n_trials).transpose(..., "time")
    return trials + rng.normal(0, 1, trials.shape) + rng.normal(0, 3, (*trials.shape[:-1], 1))


def ramp(contrast, time, slope=1.0, floor=0.0):
    return floor + slope * contrast * time


def ramps(slope=0.1):
    return xr.DataArray(2 + slope * np.outer(CONTRASTS, TIME_MS + 2.5), LABELS, ("condition", "time"))


def test_planted_parameters_come_back_even_from_a_lasting_oscillation(cells):
    fits = fit(cells, MODEL)
    assert pytest.approx(np.array(UNITS), rel=1e-3) == fits[NAMES].to_dataarray().values.T
    assert fits["flags"].values.tolist() == [""] * 3
    assert (fits.duration_ms[0], fits.b0[0], fits.n_parameters[0]) == (DURATION_MS, 0.2, 7)
    again = predict(fits, cells.contrast, time=cells.time)
    assert abs(again - cells).max() < 1e-3 * cells.max()
    assert fit(cells, MODEL, threads=2).identical(fit(cells, MODEL, threads=1))


def test_noisy_fits_lie_within_their_errors_and_beat_the_truth(cells):
    trials = with_trials(cells, 12)
    fits = fit(trials, MODEL, bootstrap=40)
    assert (fits.sse <= 12 * ((trials.mean("trial") - cells) ** 2).sum(["condition", "time"])).all()
    for name, truth in zip(NAMES, np.transpose(UNITS), strict=True):
        assert (abs(fits[name] - truth) < 4 * fits[f"{name}_se"]).all()
        assert (fits[f"{name}_high"] - fits[f"{name}_low"] > fits[f"{name}_se"]).all()


def test_errors_and_intervals_allow_for_noise_that_a_trials_bins_share():
    # The floor of a flat line is the grand mean, whose variance is known.
    def level(contrast, time, floor=1.0):
        return floor + 0 * time

    trials = with_trials(ramps(0).expand_dims(unit=40), 10)
    fits = fit(trials, level, bootstrap=100, starts=1)
    expected = np.sqrt((3**2 + 1 / TIME_MS.size) / (10 * CONTRASTS.size))
    assert fits.floor_se.mean() == pytest.approx(expected, rel=0.1)
    assert (fits.floor_high - fits.floor_low).mean() == pytest.approx(2 * 1.96 * expected, rel=0.15)
    assert "take the bins' noise to be independent" in fit(trials.mean("trial"), level).notes


@pytest.mark.parametrize("dominance", ["joint", "monocular"])
def test_two_eyes_add_before_they_are_normalized(dominance):
    left, right = np.array([[0, 0.2, 0.8, 0, 0, 0.2, 0.8], [0, 0, 0, 0.2, 0.8, 0.8, 0.8]])
    labels = LABELS | {"contrast_left": ("condition", left), "contrast_right": ("condition", right)}
    courses = reference_courses(UNITS[0], right + 0.4 * left, tolerance=1e-7)
    data = xr.DataArray(courses, labels | {"contrast": 0}, ("condition", "time")).drop_vars("contrast")
    fits = fit(data, MODEL, dominance=dominance)
    assert (fits.dominant_eye, fits.w, fits.sigma) == (
        "right",
        *(pytest.approx(v, 1e-3) for v in (0.4, 0.15)),
    )
    assert predict(fits, left, right, time=TIME_MS).values == pytest.approx(courses, abs=1e-3 * courses.max())
    assert fit(data, MODEL, eye="dominant").sigma == pytest.approx(0.15, rel=1e-3)
    assert len(plot_fits(data, fits).axes[0].lines) == 2 * left.size


def test_options_and_gaps(cells):
    spoiled = cells.where(cells.time < 150, 999.0).where(cells.time != 60).drop_vars("duration_ms")
    spoiled.loc["c", 2] = np.nan
    options = {"fixed": {"duration_ms": 200, "tau_a_ms": cells.unit.copy(data=[3, 2, 6])}}
    fits = fit(spoiled, MODEL, window_ms=(0, 150), bounds={"sigma": (0.12, 1)}, **options)
    assert fits.sigma.values == pytest.approx([0.15, 0.12, 0.3], rel=1e-3)
    assert fits["flags"].values.tolist() == ["", "sigma at bound", "incomplete"]
    assert fits.n_points.values.tolist() == [6 * 29, 6 * 29, 5 * 29]


def test_a_later_onset_is_not_latency_and_durations_may_be_split(cells):
    short = cells[0].copy(data=reference_courses(UNITS[0], duration_ms=80, tolerance=1e-7))
    both = xr.concat([cells[0], short.assign_coords(duration_ms=80)], "condition", coords=["duration_ms"])
    both = both.assign_coords(time=TIME_MS + 30, onset_ms=30)
    with pytest.raises(InputError, match="duration_ms differs between conditions"):
        fit(both, MODEL)
    assert fit(both, MODEL, by="duration_ms").latency_ms.values == pytest.approx([35, 35], rel=1e-3)


def test_units_that_support_no_answer_are_flagged(cells):
    data = xr.concat([cells[0] * 0 + 5, cells[0] * np.nan, cells[0].where(cells.contrast > 0.6)], "unit")
    fits = fit(data, MODEL)
    assert fits["flags"].values.tolist() == ["flat", "incomplete", "incomplete"]
    assert fits.sigma.isnull().all()
    np.testing.assert_array_equal(predict(fits, 0.5, time=100), [5, np.nan, np.nan])
    late = fit(with_trials(cells[0], 5), MODEL, window_ms=(150, 200), starts=2)
    assert "latency_ms undetermined" in late["flags"].item()


def test_a_response_to_the_offset_alone_is_not_passed_off_as_latency(cells):
    assert "stimulus's end" in fit(cells[0].assign_coords(time=TIME_MS + 100, duration_ms=100), MODEL).notes


def test_a_circuit_that_runs_away_is_rejected(cells):
    wild = {"tau_v_ms": 1, "tau_a_ms": 2, "tau_u_ms": 1, "b0": 50, "sigma": 0.5}  # holds u above 1
    failed = fit(cells[0], MODEL, fixed=wild)
    assert not failed.converged
    assert failed.r_max.isnull()
    assert fit(cells[0], MODEL, free="b0", bounds={"b0": (0.1, 5)}).r2 > 0.9999


def test_cross_validation_holds_out_whole_conditions(cells):
    def level(contrast, time, floor=1.0):
        return floor + 0 * time

    scores = cross_validate(cells[0], [level, MODEL])
    means = cells[0].mean("time").values
    expected = sum(((cells[0, i] - np.delete(means, i).mean()) ** 2).sum() for i in range(1, 6))
    assert scores.cv_sse.sel(model="level") == pytest.approx(float(expected))
    assert scores.best_model == MODEL
    with pytest.raises(InputError, match="same kind of data"):
        cross_validate(cells, [MODEL, "naka-rushton"])


def test_an_own_function_gets_the_centre_of_each_bin():
    def scalar_ramp(contrast, slope=1.0, floor=0.0, time=0.0):
        return floor + slope * float(contrast) * float(time)

    for function in (ramp, scalar_ramp):
        fits = fit(ramps(), function, starts=1)
        assert (fits.parameters, fits.slope, fits.floor) == (
            "slope floor",
            pytest.approx(0.1),
            pytest.approx(2),
        )
        assert predict(fits, CONTRASTS, time=TIME_MS, model=function).values == pytest.approx(ramps().values)
    assert len(plot_fits(ramps(), fits, model=ramp).axes) == 1


def test_time_that_is_held_stays_a_parameter():
    means = ramps().sel(time=0, drop=True)
    fits = fit(means, ramp, fixed={"time": 2.5})
    assert (fits.time, fits.slope) == (2.5, pytest.approx(0.1))
    assert predict(fits, CONTRASTS, model=ramp).values == pytest.approx(means.values)
    assert len(plot_fits(means, fits, model=ramp).axes) == 1


@pytest.mark.parametrize(
    ("change", "model", "options", "message"),
    [
        (lambda data: data.mean("time"), MODEL, {}, "no time axis"),
        (lambda data: data.mean("time"), ramp, {}, "no time axis"),
        (lambda data: data.drop_vars("time"), MODEL, {}, "no labels"),
        (lambda data: data[[0, 5]], MODEL, {}, "two or more contrasts"),
        (lambda data: data.drop_vars("duration_ms"), MODEL, {}, "duration_ms=250"),
        (read_responses, MODEL, {}, "keep='time'"),
        (lambda data: read_responses(data, keep="time"), "naka-rushton", {}, "without keep"),
        (lambda data: data, MODEL, {"window_ms": (-20, 10)}, "bins after"),
        (lambda data: data, MODEL, {"window_ms": (900, 950)}, "the data cover"),
        (lambda data: data, MODEL, {"by": "time"}, "fitted along time"),
        (lambda data: data, MODEL, {"bootstrap": 50}, "no repeats"),
        (lambda data: data, MODEL, {"free": "duration_ms"}, "describes the stimulus"),
        (lambda data: data, MODEL, {"fixed": {"tau_v_ms": 0}}, "must be at least"),
        (lambda data: data, "population-gain", {}, "no pixels"),
    ],
)
def test_bad_input_is_named(change, model, options, message):
    with pytest.raises(InputError, match=message):
        fit(change(ramps()), model, **options)


def test_the_command_fits_a_table_of_means(cells, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = cells.to_dataframe("response").reset_index().drop(columns="condition")
    table.assign(n_trials=10).sample(frac=1, random_state=0).to_csv("cells.csv", index=False)
    line = f"cells.csv --model {MODEL} --out fits.csv --plot fits.png"
    command, arguments, _ = App(default_command=fit_command).parse_args(line.split())
    command(*arguments.args, **arguments.kwargs)
    fits = pd.read_csv("fits.csv").sort_values("unit")
    assert fits[NAMES].to_numpy() == pytest.approx(np.array(UNITS), rel=1e-3)
    assert "3 converged" in capsys.readouterr().out


def test_spike_times_are_fitted_in_spikes_per_second(cells):
    rng, onsets = np.random.default_rng(0), np.arange(600.0)
    counts = rng.poisson(np.tile(cells[2].values, (100, 1)) * 0.005)
    spikes = (onsets[:, None] + (TIME_MS + 2.5) / 1000).ravel().repeat(counts.ravel())
    trials = pd.DataFrame({"onset": onsets, "stop": onsets + 0.2, "contrast": np.tile(CONTRASTS, 100)})
    fits = fit({"cell": spikes}, MODEL, trials=trials, start_ms=-20, end_ms=200)
    assert "as long as the trials" in fits.notes
    for name in ("r_max", "sigma", "baseline"):
        assert abs(fits[name] - UNITS[2][NAMES.index(name)]) < 4 * fits[f"{name}_se"]


def test_the_macaque_circuit_is_described_until_its_offset_response():
    population = popsim.make_population("macaque", n_units=3000)
    stimulus = popsim.Grating(contrast=CONTRASTS.tolist(), diameter_deg=2, duration_ms=200)
    result = popsim.simulate(population, stimulus, popsim.Record(signals=["mua"], n_probes=1), progress=False)
    result = result.isel(site=slice(None, None, 3))
    fits = fit(result, MODEL, window_ms=(0, 200))
    assert (fits.duration_ms == 200).all()
    # It must explain more than any model that has no dynamics, and respond before the circuit peaks.
    shown = result.mua.sel(time=slice(0, 195))
    assert (fits.sse < ((shown - shown.mean("time")) ** 2).sum(["condition", "time"])).all()
    assert ((fits.latency_ms > 0) & (fits.latency_ms < shown[-1].idxmax("time"))).all()
    assert "stimulus's end" not in fits.notes
    assert "stimulus's end" in fit(result, MODEL).notes
