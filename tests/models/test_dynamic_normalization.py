import numpy as np
import pytest
import xarray as xr
from scipy import sparse
from scipy.integrate import solve_ivp

from popsim.errors import DivergenceError, InputError
from popsim.models.dynamic_normalization import DynamicNormalization


def test_time_course_matches_scipy_with_any_weights_and_a_changing_two_eye_drive():
    rng = np.random.default_rng(0)
    pool, recurrent = rng.uniform(0, 0.6, (3, 3)), 0.9 * np.eye(3) + rng.uniform(-0.04, 0.04, (3, 3))
    sigma, left, right = np.array([0.1, 0.15, 0.2]), np.array([1, 0.5, 0]), np.array([0, 0.5, 1])
    beta = 0.3 / 1.3

    def slope(_, state, z):
        v, a, u, _ = state.reshape(4, 3)
        y = np.maximum(v, 0) ** 2
        dv = (-v + beta * z + recurrent @ np.sqrt(y) / (1 + a)) / 1.5
        return np.concatenate(
            [dv, (-a + np.sqrt(u) + a * np.sqrt(u)) / 2, (-u + pool @ (y * u) + (sigma * beta) ** 2) / 3, y]
        )

    state = np.concatenate([np.zeros(3), sigma * beta / (1 - sigma * beta), (sigma * beta) ** 2, np.zeros(3)])
    integrals = [state[9:]]
    for start in np.arange(0, 100, 2.5):
        z = left * (0.7 if 12.5 <= start < 60 else 0) + right * 0.3
        state = solve_ivp(slope, (0, 2.5), state, "DOP853", args=(z,), rtol=1e-11, atol=1e-13).y[:, -1]
        integrals.append(state[9:])
    circuit = DynamicNormalization(pool, recurrent, left, right, 0.3, sigma, tau_v_ms=1.5, tau_u_ms=3)
    result = circuit.simulate(xr.DataArray([0.7, 0], {"time": [12.5, 60]}), 0.3, duration_ms=100, step_ms=5)
    np.testing.assert_allclose(result.rate, np.diff(integrals[::2], axis=0).T / 5, atol=1e-6)
    np.testing.assert_allclose(result.time, np.arange(0, 100, 5))


def test_monocular_units_that_share_a_pool_give_binocular_normalization():
    circuit = DynamicNormalization(np.ones((2, 2)), weight_left=[1, 0], weight_right=[0, 1], tau_u_ms=10)
    left, right = xr.DataArray([0.1, 0.5], dims="left"), xr.DataArray([0, 0.2, 0.7], dims="right")
    expected = (left**2 + right**2) / (0.01 + left**2 + right**2)
    settled = circuit.simulate(left, right, duration_ms=3000, step_ms=100).rate.isel(time=-1)
    np.testing.assert_allclose(settled.sum("unit"), expected, rtol=1e-5)
    np.testing.assert_allclose(circuit.steady_state(left, right).sum("unit"), expected)


def test_rows_receive_in_every_kind_of_matrix():
    pool = np.array([[1.0, 3.0], [0.0, 1.0]])
    labelled = xr.DataArray(pool, {"unit": ["a", "b"]}, ("unit", "source")).T
    for weights in (pool, sparse.csr_array(pool), labelled):
        np.testing.assert_allclose(DynamicNormalization(weights).steady_state(0.1), [0.2, 0.5])


def test_rest_is_still_and_negative_drive_is_silent():
    rest = DynamicNormalization().simulate(duration_ms=20)
    assert rest.rate.dims == ("time",)
    np.testing.assert_allclose(rest.u, (0.1 / 6) ** 2)
    np.testing.assert_allclose(rest.a, 1 / 59)
    assert DynamicNormalization().simulate(-0.5).rate.max() == 0 == DynamicNormalization().steady_state(-0.5)


def test_a_parameter_can_be_swept_and_slow_modulators_stop_the_oscillation():
    circuit = DynamicNormalization(tau_u_ms=xr.DataArray([1, 10], {"tau": [1, 10]}))
    late = circuit.simulate(0.8, duration_ms=2000).rate.sel(time=slice(1800, None))
    assert late.sel(tau=1).std() > 0.1
    np.testing.assert_allclose(late.sel(tau=10), 0.64 / 0.65, rtol=1e-4)


@pytest.mark.parametrize("drive", [6.01, 20, 1e6])
def test_runaway_names_the_unit_and_the_run(drive):
    drives = xr.DataArray([[0.2, 0.2], [0.2, drive]], {"condition": ["weak", "strong"], "unit": ["a", "b"]})
    with pytest.raises(DivergenceError, match=r"unit b \(condition strong\) .* at .* ms"):
        DynamicNormalization().simulate(drives)
    with pytest.raises(DivergenceError, match="no steady state"):
        DynamicNormalization().steady_state(drives)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DynamicNormalization([[1, -1], [0, 1]]), "weights: must be finite and at least 0"),
        (lambda: DynamicNormalization(np.ones((2, 3))), "square"),
        (lambda: DynamicNormalization(tau_a_ms=-1), "tau_a_ms"),
        (lambda: DynamicNormalization(sigma=7).simulate(), "no resting state"),
        (lambda: DynamicNormalization(np.eye(2)).simulate([1, 1, 1]), "equal sizes"),
        (lambda: DynamicNormalization(np.eye(2), np.eye(3)).simulate(1), "equal sizes"),
        (lambda: DynamicNormalization().simulate(np.nan), "drive_left: must be finite"),
        (lambda: DynamicNormalization().simulate(np.ones((2, 2))), "DataArray"),
        (lambda: DynamicNormalization().simulate([]), "length 0"),
        (lambda: DynamicNormalization().simulate(1, duration_ms=10, step_ms=3), "whole number of steps"),
        (lambda: DynamicNormalization().simulate(xr.DataArray([1, 0], dims="time")), "needs labels"),
        (lambda: DynamicNormalization().simulate(xr.DataArray([1, 0], {"time": [5, 0]})), "must rise"),
        (
            lambda: DynamicNormalization().steady_state(xr.DataArray([1], {"time": [0]})),
            "can't vary with time",
        ),
        (lambda: DynamicNormalization(recurrent_weights=[[0.5]]).steady_state(1), "only for the identity"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
