"""The gain-control field, against SciPy's solution of the equations in docs/models/population-gain.md."""

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import popsim
from popsim.errors import InputError
from popsim.fitting import fit, predict
from popsim.plots import plot_fits

MODEL, CONTRASTS, TIME_MS = "population-gain", [0, 0.05, 0.2, 1.0], np.arange(-50.0, 200, 10)
TRUTH = {"scale": 0.004, "centre_x_mm": 0.7, "delay_ms": 27, "sigma_g_mm": 0.8, "sigma_h_mm": 1.3}
TRUTH |= {"c1": 4.0, "c2": 1.8, "b1": 600, "b2": 3}


def flash(contrast, x):
    """Stage 2's bin means. Stage 1 is in closed form, since its input is a step."""

    def weights(sigma):
        return np.exp(-0.5 * ((x[:, None] - x) / sigma) ** 2) * (x[1] - x[0]) / (sigma * np.sqrt(2 * np.pi))

    g1, h1, g2, h2 = (weights(k * TRUTH[name]) for k in (1, 2) for name in ("sigma_g_mm", "sigma_h_mm"))
    b1, b2, tau1, tau2 = TRUTH["b1"], TRUTH["b2"], 10 * TRUTH["c1"], 10 * TRUTH["c2"]
    squared = (contrast * np.exp(-0.5 * (x / 0.5) ** 2)) ** 2
    drive, conductance = g1 @ squared, 1 + b1 * h1 @ squared

    def slope(t, state):
        v1 = (
            drive
            / conductance
            * -np.expm1(-min(t, 100) * conductance / tau1)
            * np.exp(-max(t - 100, 0) / tau1)
        )
        spikes, v2 = (b1 * v1) ** 2, state[: x.size]
        return np.concatenate([(g2 @ spikes - (1 + b2 * h2 @ spikes) * v2) / tau2, v2])

    edges = np.maximum(np.append(TIME_MS, 200) - TRUTH["delay_ms"], 0)
    solution = solve_ivp(slope, (0, edges[-1]), np.zeros(2 * x.size), rtol=1e-7, atol=1e-9, dense_output=True)
    return np.diff(solution.sol(edges)[x.size :]).T / 10


@pytest.fixture(scope="module")
def strip():
    x = np.linspace(-10, 10, 101)
    labels = {"contrast": ("condition", CONTRASTS), "time": TIME_MS, "x": x + 0.7, "duration_ms": 100}
    movie = xr.DataArray([flash(c, x) for c in CONTRASTS], labels, ("condition", "time", "x"))
    return TRUTH["scale"] * movie.sel(x=slice(-4, 4))


def test_planted_parameters_come_back(strip):
    fits = fit(strip, MODEL, starts=2)
    assert {name: fits[name].item() for name in TRUTH} == pytest.approx(TRUTH, rel=0.01)
    assert fits["flags"] == ""
    assert fits.c1_se.isnull()
    assert abs(predict(fits, strip.contrast, time=strip.time, x=strip.x) - strip).max() < 0.002 * strip.max()
    assert len(plot_fits(strip, fits).axes) == 2


def test_raw_noisy_frames_of_a_dye_that_darkens(strip):
    y = xr.DataArray(np.arange(-3, 3, 0.2), {"y": np.arange(-3, 3, 0.2)})
    response = (strip * np.exp(-0.5 * ((y + 1) / 1.8) ** 2)).expand_dims(trial=8, axis=1)
    frames = 900 * (1 - response + np.random.default_rng(0).normal(0, 1e-4, response.shape))
    frames[..., 3, 10] = np.nan
    fits = fit(frames, MODEL, starts=2)
    assert fits.centre_y_mm == pytest.approx(-1, abs=0.2)
    assert (fits.scale < 0, fits.scale.units) == (True, "dF/F")
    for name in TRUTH.keys() - {"scale"}:
        assert abs(fits[name] - TRUTH[name]) < 4 * fits[f"{name}_se"]


def test_the_blanks_noise_reaches_errors_and_intervals(strip):
    # With only the scale free, the fit is a regression whose variance is known.
    offsets = np.random.default_rng(0).normal(0, 1e-4, (4, 200, 1, 1))
    small = strip[..., ::4]
    held = {name: value for name, value in TRUTH.items() if name != "scale"}
    fits = fit(small.expand_dims(trial=200, axis=1) + offsets, MODEL, fixed=held, starts=1, bootstrap=100)
    shape = small / TRUTH["scale"]
    shares = (shape.sum(["time", "x"]) / (shape**2).sum()).values
    expected = 1e-4 * np.sqrt(((shares**2).sum() + shares.sum() ** 2) / 200)
    assert fits.scale_se == pytest.approx(expected, rel=0.15)
    assert fits.scale_high - fits.scale_low == pytest.approx(2 * 1.96 * expected, rel=0.3)


def test_the_macaque_circuits_movie_takes_its_stimulus_from_the_spec():
    population = popsim.make_population("macaque", n_units=3000)
    stimulus = popsim.Gabor(contrast=CONTRASTS, sigma_deg=0.2, duration_ms=100)
    record = popsim.Record(signals=["vsdi"], step_ms=10, end_ms=200)
    fits = fit(popsim.simulate(population, stimulus, record, progress=False), MODEL, starts=1)
    assert fits.sigma_mm == pytest.approx(0.2 * population.magnification_x_mm_per_deg)
    assert (fits.duration_ms, fits.noisy) == (100, False)
    assert abs(fits.centre_x_mm) < fits.sigma_mm


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda movie: movie.drop_vars("x"), "x axis has no labels"),
        (lambda movie: movie.assign_coords(x=np.arange(movie.x.size)), "as pixel numbers do"),
        (lambda movie: movie.mean("time"), "no time axis"),
        (lambda movie: movie[-1:], "two or more contrasts"),
        (lambda movie: movie * np.nan, "every pixel is missing"),
        (lambda movie: movie.expand_dims(run=2, y=[0.0, 0.2]), "a movie for each run"),
    ],
)
def test_bad_movies_are_named(strip, change, message):
    with pytest.raises(InputError, match=message):
        fit(change(strip), MODEL)
