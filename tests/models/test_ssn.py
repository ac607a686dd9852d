import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from popsim.errors import DivergenceError, InputError
from popsim.models.ssn import Ring, SupralinearNetwork

PAIR = np.array([[1.25, -0.65], [1.2, -0.5]])


@pytest.mark.parametrize("strength", [2, 60, 2000])
def test_time_course_matches_scipy_even_when_stiff(strength):
    tau, h = np.array([20.0, 3.0]), strength * (np.array([1, 0.8]) + 0.5 * np.array([0.2, 0.6]))

    def slope(_, state):
        return np.concatenate(
            [(0.04 * np.maximum(PAIR @ state[:2] + h, 0) ** 2 - state[:2]) / tau, state[:2]]
        )

    oracle = solve_ivp(slope, (0, 100), np.zeros(4), "LSODA", np.arange(0, 101, 2), rtol=1e-11, atol=1e-12)
    expected = np.diff(oracle.y[2:]) / 2
    network = SupralinearNetwork(PAIR, tau, weight_left=[1, 0.8], weight_right=[0.2, 0.6])
    rate = network.simulate(strength, strength / 2, duration_ms=100, step_ms=2).rate
    np.testing.assert_allclose(rate, expected, atol=1e-6 * expected.max())


def test_a_linear_network_follows_the_matrix_exponential():
    weights = np.array([[0.2, 0.3], [0.6, -0.1]])
    a, settled = (weights - np.eye(2)) / 20, np.linalg.solve(np.eye(2) - weights, [1, 2])
    mean = settled - np.linalg.solve(a, (expm(50 * a) - np.eye(2)) @ settled) / 50
    network = SupralinearNetwork(weights, k=1, n=1)
    np.testing.assert_allclose(
        network.simulate([1, 2], duration_ms=50, step_ms=50).rate[:, 0], mean, rtol=1e-7
    )
    np.testing.assert_allclose(network.steady_state([1, 2]), settled, rtol=1e-6)


def test_one_excitatory_unit_settles_at_the_lower_root_or_runs_away():
    network = SupralinearNetwork([[1.0]])
    assert network.steady_state(4).item() == pytest.approx(1)  # r = 0.04 (r + 4)^2 has roots 1 and 16
    # With h = 12.5, 20 dr/dt = 0.04 (r^2 + 12.5^2), which reaches infinity at 20 pi ms.
    with pytest.raises(DivergenceError, match=r"unit 0 ran away at 62\.83 ms"):
        network.simulate(12.5)


def test_a_lasting_oscillation_is_not_called_a_steady_state():
    network = SupralinearNetwork([[2.4, -2], [2, 0]], tau_ms=[10, 10], k=1, n=1)
    assert network.simulate([1, 0], duration_ms=2000).rate[0, 1500:].std() > 0.05
    with pytest.raises(DivergenceError, match="not settled"):
        network.steady_state([1, 0])


def test_the_ring_is_wired_as_published():
    weights = Ring().network().weights
    assert [weights[0, 0], weights[180, 0], weights[0, 180], weights[180, 180]] == [
        0.044,
        0.042,
        -0.023,
        -0.018,
    ]
    assert weights[0, 32] == pytest.approx(0.044 * np.exp(-0.5)) == weights[0, 148]
    assert Ring().grating(170, 10)[[20, 200]].values == pytest.approx(10 * np.exp(-0.5))


def test_the_ring_s_steady_state_solves_its_equation_at_any_size():
    peaks = []
    for ring in (Ring(36), Ring(60)):
        network, drive = ring.network(), ring.grating(45, 40)
        rate = network.steady_state(drive)
        np.testing.assert_allclose(
            rate, 0.04 * np.maximum(network.weights @ rate.values + drive, 0) ** 2, atol=1e-5
        )
        peak = rate.isel(unit=rate.where(rate.cell_type == "excitatory").argmax("unit"))
        assert peak.preferred_orientation_deg == 45
        peaks.append(peak.item())
    assert peaks[0] == pytest.approx(peaks[1], rel=1e-3)


def test_summation_weights_of_unconnected_units():
    network = SupralinearNetwork(np.zeros((2, 2)), weight_left=[1, 0], weight_right=[0, 1])
    weights = network.summation_weights(xr.DataArray([1, 5], dims="strength"), 3)
    np.testing.assert_allclose([weights.left, weights.right], 1, rtol=1e-6)
    assert np.isnan(SupralinearNetwork(np.zeros((2, 2))).summation_weights(1, 2).left)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SupralinearNetwork(None), "square matrix"),
        (lambda: SupralinearNetwork([[np.inf]]), "weights: must be finite"),
        (lambda: SupralinearNetwork(PAIR, tau_ms=[20, 10, 5]).simulate(1), "equal sizes"),
        (lambda: SupralinearNetwork(PAIR).simulate(1, step_ms=0), "step_ms"),
        (lambda: Ring(0), "n_pairs"),
        (lambda: Ring(j_ei=-0.02), "j_ei"),
        (lambda: Ring().grating(0, -1), "strength"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
