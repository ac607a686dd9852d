"""The two recurrent circuits' equations and their adaptive integrator, on plain arrays.

They share a file because Numba's cache misses edits to a function imported from another.
"""

import numpy as np

from popsim._core.jit import cached_kernel

DYNAMIC_NORMALIZATION, SUPRALINEAR_NETWORK = 0, 1

_RUNAWAY = 1e12
_RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE = 1e-8, 1e-12

# The Dormand-Prince 5(4) pair. The last row gives the solution, and _ERROR its distance from the other.
_STAGES = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])


@cached_kernel(error_model="numpy")
def _mix(by_source: np.ndarray, sent: np.ndarray, received: np.ndarray) -> None:
    """Weighted sums through a (source, target) matrix. An empty matrix stands for the identity."""
    empty = by_source.size == 0
    for target in range(received.size):
        received[target] = sent[target] if empty else 0.0
    for source in range(by_source.shape[0]):
        row, value = by_source[source], sent[source]
        for target in range(received.size):
            received[target] += row[target] * value


@cached_kernel(error_model="numpy")
def _derivative(
    circuit: int,
    state: np.ndarray,
    drive: np.ndarray,
    constants: np.ndarray,
    weights: np.ndarray,
    recurrent: np.ndarray,
    scratch: np.ndarray,
    slope: np.ndarray,
) -> None:
    n = drive.size
    sent, pooled, fed_back = scratch[0], scratch[1], scratch[2]
    if circuit == SUPRALINEAR_NETWORK:
        _mix(weights, state, pooled)
        for i in range(n):
            tau, k, exponent = constants[0, i], constants[1, i], constants[2, i]
            slope[i] = (k * max(pooled[i] + drive[i], 0.0) ** exponent - state[i]) / tau
        return
    for i in range(n):
        sent[i] = max(state[i], 0.0)
    _mix(recurrent, sent, fed_back)
    for i in range(n):
        sent[i] = sent[i] ** 2 * state[2 * n + i]
    _mix(weights, sent, pooled)
    for i in range(n):
        v, a, u = state[i], state[n + i], state[2 * n + i]
        beta, sigma = constants[0, i], constants[1, i]
        slope[i] = (beta * drive[i] + fed_back[i] / (1 + a) - v) / constants[2, i]
        slope[n + i] = ((1 + a) * np.sqrt(max(u, 0.0)) - a) / constants[3, i]
        slope[2 * n + i] = (pooled[i] + (sigma * beta) ** 2 - u) / constants[4, i]


@cached_kernel(error_model="numpy")
def integrate(
    circuit: int,
    state: np.ndarray,
    constants: np.ndarray,
    weights: np.ndarray,
    recurrent: np.ndarray,
    drives: np.ndarray,
    edges_ms: np.ndarray,
    drive_rows: np.ndarray,
    bins: np.ndarray,
    integrals: np.ndarray,
) -> tuple[int, float]:
    """Advance `state` in place over the spans between `edges_ms`, each with one row of `drives`.

    A span adds the time integral of the state to its row of `integrals`, followed for dynamic normalization
    by that of the rate. Returns the state's index and the time of a runaway, or -1.
    """
    size, n = state.size, drives.shape[1]
    slopes, trials, scratch = np.empty((7, size)), np.empty((7, size)), np.empty((3, n))
    step_ms = 0.01
    for span in range(bins.size):
        drive, total = drives[drive_rows[span]], integrals[bins[span]]
        now_ms, end_ms = edges_ms[span], edges_ms[span + 1]
        while now_ms < end_ms:
            last = step_ms >= end_ms - now_ms
            h = end_ms - now_ms if last else step_ms
            for stage in range(7):
                trial = trials[stage]
                for i in range(size):
                    trial[i] = state[i]
                for earlier in range(stage):
                    for i in range(size):
                        trial[i] += h * _STAGES[stage, earlier] * slopes[earlier, i]
                _derivative(circuit, trial, drive, constants, weights, recurrent, scratch, slopes[stage])
            worst, largest = 1e-10, 0
            for i in range(size):
                error = 0.0
                for stage in range(7):
                    error += h * _ERROR[stage] * slopes[stage, i]
                error = abs(error) / (_ABSOLUTE_TOLERANCE + _RELATIVE_TOLERANCE * abs(state[i]))
                worst = max(worst, error if np.isfinite(error) else 1e10)
                if abs(state[i]) > abs(state[largest]):
                    largest = i
            # A power law reaches infinity in finite time, which shows as steps that shrink without end.
            if abs(state[largest]) > _RUNAWAY or now_ms + step_ms == now_ms or step_ms < 1e-30:
                return largest, now_ms
            if worst <= 1:
                for stage in range(6):
                    share = h * _STAGES[6, stage]
                    for i in range(size):
                        total[i] += share * trials[stage, i]
                    for i in range(total.size - size):
                        total[size + i] += share * max(trials[stage, i], 0.0) ** 2
                for i in range(size):
                    state[i] = trials[6, i]
                now_ms = end_ms if last else now_ms + h
            if worst > 1 or not last:
                step_ms = h * min(5.0, max(0.1, 0.9 * worst**-0.2))
    return -1, 0.0
