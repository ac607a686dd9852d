from dataclasses import FrozenInstanceError

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.ndimage import gaussian_filter

from popsim.analysis.imaging import fit_profile
from popsim.errors import InputError
from popsim.models import population_gain as model
from popsim.models.population_gain import Field, Parameters


def runge_kutta(envelope, course, pixel_mm, end_ms, step_ms, sigmas, taus_ms, strengths):
    """The paper's equations, written apart from the model: stage 2's mean in each bin, before the delay."""

    def summed(image, sigma_mm):
        return gaussian_filter(image, sigma_mm / pixel_mm, mode="constant", truncate=12)

    drive, pool = (summed(envelope**2, sigma) for sigma in sigmas)

    def slope(time, state):
        first, second, _ = state.reshape(3, *envelope.shape)
        power, spikes = course(time) ** 2, (strengths[0] * first) ** 2
        conductance = 1 + strengths[1] * summed(spikes, 2 * sigmas[1])
        return np.ravel(
            [
                (power * drive - (1 + strengths[0] * power * pool) * first) / taus_ms[0],
                (summed(spikes, 2 * sigmas[0]) - conductance * second) / taus_ms[1],
                second,
            ]
        )

    edges = np.arange(0, end_ms + step_ms / 2, step_ms)
    states = solve_ivp(slope, (0, end_ms), np.zeros(3 * envelope.size), t_eval=edges, rtol=1e-7, atol=1e-14).y
    return np.diff(states.T.reshape(-1, 3, *envelope.shape)[:, 2], axis=0) / step_ms


@pytest.mark.parametrize(("ndim", "contrast"), [(1, 0.06), (1, 1.0), (2, 0.3)])
def test_flash_matches_an_independent_integration(ndim, contrast):
    field = Field(size_mm=14, pixel_mm=0.5, ndim=ndim)
    squared = sum(axis**2 for axis in np.meshgrid(*[field.positions_mm] * ndim))
    envelope = contrast * np.exp(-0.5 * squared / 0.5**2)
    expected = runge_kutta(envelope, lambda t: t < 30.1, 0.5, 60, 2, (0.983, 1.386), (31.9, 23), (1521, 2))
    dye = model.flash(contrast, duration_ms=30.1, end_ms=80, step_ms=2, field=field).stage2
    assert_allclose(dye[:10], 0)
    assert_allclose(dye[10:], expected, atol=0.002 * expected.max())


def test_counterphase_matches_an_independent_integration():
    field = Field(size_mm=16, pixel_mm=0.25)
    bar = 1.0 * (abs(field.positions_mm) < 0.8)
    cycle = runge_kutta(
        bar, lambda t: np.sin(np.pi * t / 100), 0.25, 400, 1, (0.5, 0.9), (24.6, 15.3), (121, 20)
    )[-100:]
    harmonic = np.fft.rfft(cycle, axis=0)[1] / 50
    wave = model.counterphase(width_mm=1.75, field=field)
    assert_allclose(wave.stage2, np.roll(cycle, 20, axis=0), atol=0.002 * cycle.max())
    assert_allclose(wave.amplitude, abs(harmonic), rtol=0.005)
    assert_allclose(wave.delay_ms, np.angle(harmonic[32] / harmonic) * 100 / (2 * np.pi), atol=0.02)


def test_the_default_bar_gives_the_published_response_width():
    assert_allclose(fit_profile(model.counterphase().amplitude).sigma_mm, 2.2, atol=0.01)


@pytest.mark.parametrize("ndim", [1, 2])
def test_stage_1_is_the_exact_step_response_even_with_long_steps(ndim):
    p = Parameters(delay_ms=13.3, exponent=1.5)
    field = Field(size_mm=8, pixel_mm=0.25, ndim=ndim)
    first = model.flash(0.1, p, duration_ms=41.7, end_ms=100, step_ms=10, dt_ms=10, field=field).stage1
    instants = (np.arange(10000) + 0.5) / 100
    exact = model.step_response(0.1, field.positions_mm, instants, p, duration_ms=41.7, ndim=ndim)
    means = exact.transpose("time", "x").values.reshape(10, 1000, -1).mean(axis=1)
    assert_allclose(first.sel(y=0) if ndim == 2 else first, means, rtol=1e-5)


@pytest.mark.parametrize("ndim", [1, 2])
def test_without_pools_the_steady_state_is_a_cascade_of_gaussians(ndim):
    settled = model.steady_state(0.5, Parameters(b1=0, b2=0, stage1_gain=1), field=Field(ndim=ndim)).stage2
    first = 0.5**2 / 2 + 0.983**2
    second = first / 2 + 1.966**2
    peak = 0.5**4 * (0.125 / first) ** ndim * (first / 2 / second) ** (ndim / 2)
    profile = settled.sel(y=0) if ndim == 2 else settled
    assert_allclose(profile, peak * np.exp(-0.5 * profile.x**2 / second), rtol=1e-6)


def test_a_long_flash_reaches_the_steady_state():
    last = model.flash([0.06, 1], duration_ms=600, end_ms=600, step_ms=10, dt_ms=2).isel(time=-1, drop=True)
    xr.testing.assert_allclose(last, model.steady_state([0.06, 1]), rtol=1e-5)


def test_the_result_does_not_depend_on_the_grid_or_the_step():
    usual = model.flash(end_ms=60).stage2
    fine = model.flash(end_ms=60, dt_ms=0.05, field=Field(size_mm=30, pixel_mm=0.0625)).stage2
    assert_allclose(usual, fine.sel(x=usual.x), atol=0.002 * float(usual.max()))


def test_a_movie_of_a_flash_gives_the_flash():
    flashed = model.flash([0.1, 1.0], end_ms=300, step_ms=10)
    movie = np.exp(-2 * flashed.x**2) * (flashed.time < 200) * flashed.contrast
    xr.testing.assert_allclose(model.response(movie), flashed)


def test_a_movie_keeps_its_axes_apart():
    x, y = (
        xr.DataArray(v, {axis: v})
        for axis, v in (("x", np.arange(-9, 9.1, 0.5)), ("y", np.arange(-6, 6.1, 0.4)))
    )
    movie = np.exp(-((x - 2) ** 2) - y**2) * xr.DataArray([1, 1], {"time": [0, 30]})
    turned = (
        model.response(movie.rename(x="y", y="x")).stage2.rename(x="y", y="x").transpose("time", "y", "x")
    )
    assert_allclose(model.response(movie).stage2, turned)
    assert turned[-1].sel(y=0, method="nearest").idxmax("x") == 2


def test_a_population_is_a_parameter_with_a_unit_dimension():
    b1 = xr.DataArray([500.0, 1521.0], {"unit": ["a", "b"]})
    both = model.flash([0.1, 1], Parameters(b1=b1), end_ms=50).stage2
    assert both.dims == ("contrast", "unit", "time", "x")
    assert_allclose(both.sel(unit="a", contrast=1), model.flash(1, Parameters(b1=500), end_ms=50).stage2)
    assert model.counterphase(width_mm=[1, 2]).delay_ms.dims == ("width_mm", "x")
    with pytest.raises(FrozenInstanceError):
        Parameters().b1 = 1


def test_pool_size_inverts_the_time_constants_of_a_known_pool():
    pool = np.exp(-0.5 * np.array([0, 2.75]) ** 2 / (2.772**2 + (0.125 + 0.983**2) / 2))
    for strength in (0.5, 20):
        assert_allclose(model.pool_size(*23 / (1 + strength * pool), 23, 2.75), 2.772)
    assert model.pool_size(8, [7, 8, 23, 30, 22.9999], 23, 2.75).isnull().all()


MOVIE = xr.DataArray(np.ones((2, 3)), {"time": [0, 10], "x": [0, 0.5, 1]})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model.flash(50), "contrast: must be from 0 to 1, not 50"),
        (lambda: model.flash(np.nan), "contrast: must be finite"),
        (lambda: model.flash([]), "one or more numbers"),
        (lambda: model.flash(np.ones((2, 2))), "must be a DataArray"),
        (lambda: model.flash(sigma_mm=0.05), "too coarse for a stimulus"),
        (lambda: model.flash(step_ms=0), "step_ms"),
        (lambda: model.flash(end_ms=[1, 2]), "single number"),
        (lambda: model.flash(1, {"b1": 2}), "parameters"),
        (lambda: model.flash(MOVIE.sel(x=0, drop=True)), "varies along 'time'"),
        (
            lambda: model.flash(xr.DataArray([1, 1], dims="u"), Parameters(b2=xr.DataArray([1], dims="u"))),
            "same",
        ),
        (lambda: model.counterphase(field=Field(ndim=2)), "ndim=1"),
        (lambda: model.response(MOVIE.assign_coords(x=[0, 0.2, 1])), "even steps"),
        (lambda: model.response(MOVIE.assign_coords(x=[0, 2, 4])), "too coarse for a receptive"),
        (lambda: model.response(MOVIE[0]), "'time' dimension"),
        (lambda: model.response(-MOVIE), "from 0 to 1"),
        (lambda: Parameters(c1=-1), "c1: must be above 0"),
        (lambda: Parameters(b2=[1, 2]), "DataArray"),
        (lambda: Parameters(b1=0), "stage1_gain"),
        (lambda: Field(ndim=3), "1 or 2"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
