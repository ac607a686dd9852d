"""Dynamic normalization of units that normalize themselves, many at once, under a step of drive.

With the leak `g = a / (1 + a)`, and a drive that keeps `v` from going negative, the equations of
`popsim.models.dynamic_normalization` need no division:

    tau_v dv/dt = beta z - g v      tau_a dg/dt = (1 - g) (sqrt(u) - g)      tau_u du/dt = (v^2 - 1) u + rest

The steps are of fixed length, so that the result is smooth in the parameters, as a search needs.
"""

import math

import numpy as np

from popsim._core.jit import cached_kernel

# Each lane's constants: beta z, the resting u, and the reciprocals of the time constants.
DRIVE, REST, RATE_V, RATE_A, RATE_U = range(5)
_RUNAWAY_LEAK = 0.99
_MOST_STEPS = 200_000
_LANES = 8

inlined = cached_kernel(error_model="numpy", inline="always")
Triple = tuple[float, float, float]


@inlined
def _change(v: float, g: float, u: float, drive: float, rest: float, rates: Triple) -> Triple:
    return (
        rates[0] * (drive - g * v),
        rates[1] * (1 - g) * (math.sqrt(abs(u)) - g),
        rates[2] * ((v * v - 1) * u + rest),
    )


@cached_kernel(error_model="numpy", fastmath={"contract"})
def _run(constants: np.ndarray, n_on: int, step_ms: float, rates: np.ndarray, areas: np.ndarray) -> None:
    """Fill (step, lane) with the rate and its integral, by Runge-Kutta steps of which `n_on` are driven."""
    n = rates.shape[1]
    # Arrays that are allocated here cannot overlap, which lets the compiler advance the lanes as vectors.
    own, state = np.empty((5, n)), np.zeros((4, n))  # v, g, u and the rate's integral
    for i in range(n):
        for constant in range(5):
            own[constant, i] = constants[constant, i]
        state[1, i], state[2, i] = math.sqrt(own[REST, i]), own[REST, i]
        rates[0, i] = areas[0, i] = 0.0
    for step in range(1, len(rates)):
        on = 1.0 if step <= n_on else 0.0
        for i in range(n):
            v, g, u = state[0, i], state[1, i], state[2, i]
            drive, rest = on * own[DRIVE, i], own[REST, i]
            scaled = step_ms * own[RATE_V, i], step_ms * own[RATE_A, i], step_ms * own[RATE_U, i]
            v1, g1, u1 = _change(v, g, u, drive, rest, scaled)
            v2, g2, u2 = _change(v + v1 / 2, g + g1 / 2, u + u1 / 2, drive, rest, scaled)
            v3, g3, u3 = _change(v + v2 / 2, g + g2 / 2, u + u2 / 2, drive, rest, scaled)
            v4, g4, u4 = _change(v + v3, g + g3, u + u3, drive, rest, scaled)
            squares = v * v + 2 * ((v + v1 / 2) ** 2 + (v + v2 / 2) ** 2) + (v + v3) ** 2
            v += (v1 + 2 * (v2 + v3) + v4) * (1 / 6)
            # Subnormal numbers are slow, and a long blank would end in them.
            state[0, i] = (0.0 if abs(v) < 1e-100 else v) if g < _RUNAWAY_LEAK else math.nan
            state[1, i] = g + (g1 + 2 * (g2 + g3) + g4) * (1 / 6)
            state[2, i] = u + (u1 + 2 * (u2 + u3) + u4) * (1 / 6)
            state[3, i] += squares * (step_ms / 6)
        for i in range(n):
            rates[step, i] = state[0, i] * state[0, i]
        for i in range(n):
            areas[step, i] = state[3, i]


@inlined
def _area_until(
    time_ms: float, step_ms: float, rates: np.ndarray, areas: np.ndarray, out: np.ndarray
) -> None:
    """Between steps, the cubic that has the integral's values and slopes at both."""
    place = max(time_ms, 0.0) / step_ms
    k = min(int(place), len(rates) - 2)
    s = place - k
    rise, early, late = s * s * (3 - 2 * s), step_ms * s * (1 - s) ** 2, step_ms * s * s * (s - 1)
    for i in range(out.size):
        change = rise * (areas[k + 1, i] - areas[k, i]) + early * rates[k, i] + late * rates[k + 1, i]
        out[i] = areas[k, i] + change


@cached_kernel(error_model="numpy")
def binned_rates(
    constants: np.ndarray,
    longest_steps_ms: np.ndarray,
    durations_ms: np.ndarray,
    arrivals_ms: np.ndarray,
    bins_ms: np.ndarray,
) -> np.ndarray:
    """Mean rates (row, variant, arrival, condition, bin), from rest, of a drive that starts at each arrival.

    `constants` is (row, constant, variant, condition). A run that runs away is NaN from there on.
    """
    n_rows, _, n_variants, n_conditions = constants.shape
    n_lanes, n_bins = n_variants * n_conditions, bins_ms.shape[1]
    means = np.full((n_rows, n_variants, arrivals_ms.shape[1], n_conditions, n_bins), np.nan)
    lanes = np.zeros((5, -(-n_lanes // _LANES) * _LANES))
    before, after = np.empty(n_lanes), np.empty(n_lanes)
    for row in range(n_rows):
        span_ms = max(bins_ms[1].max() - arrivals_ms[row].min(), 1.0)
        driven_ms = min(durations_ms[row], 1e6)
        n_on = np.ceil(driven_ms / longest_steps_ms[row])
        step_ms = driven_ms / n_on
        if not (0 < span_ms / step_ms < _MOST_STEPS and math.isfinite(arrivals_ms[row].sum())):
            continue
        for constant in range(5):
            for i in range(n_lanes):
                lanes[constant, i] = constants[row, constant, i // n_conditions, i % n_conditions]
        shape = int(span_ms / step_ms) + 2, lanes.shape[1]
        rates, areas = np.empty(shape), np.empty(shape)
        _run(lanes, int(n_on), step_ms, rates, areas)
        for arrival in range(arrivals_ms.shape[1]):
            for b in range(n_bins):
                start_ms, stop_ms = bins_ms[0, b], bins_ms[1, b]
                _area_until(start_ms - arrivals_ms[row, arrival], step_ms, rates, areas, before)
                _area_until(stop_ms - arrivals_ms[row, arrival], step_ms, rates, areas, after)
                per_ms = 1 / (stop_ms - start_ms)
                for variant in range(n_variants):
                    for condition in range(n_conditions):
                        i = variant * n_conditions + condition
                        means[row, variant, arrival, condition, b] = (after[i] - before[i]) * per_ms
    return means
