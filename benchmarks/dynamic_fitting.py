"""Fitting dynamic normalization to time courses, against `solve_ivp` inside `least_squares`.

    python -m benchmarks.dynamic_fitting    # fails under 20 times, or if popsim's errors are larger

Both sides fit the same seven parameters within the same bounds, on a log scale where they are positive, from
the same starts, on one thread. SciPy integrates all contrasts as one system, with its default method, and is
given its starts for nothing. popsim's time is the whole call after compilation, with the choice of starts.
Both sides' squared errors are those of one accurate SciPy solution at the parameters that they found.
"""

import argparse
import sys
import time

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from popsim.fitting import fit, read_responses
from popsim.fitting.problem import pose

MODEL, LEAST_SPEEDUP, MOST_ERROR_RATIO = "dynamic-normalization", 20, 1.001
NAMES = ["r_max", "sigma", "latency_ms", "baseline", "tau_v_ms", "tau_a_ms", "tau_u_ms"]
LOGGED = np.array([name.startswith(("sigma", "tau")) for name in NAMES])
CONTRASTS, EDGES_MS, DURATION_MS = np.array([0, 0.06, 0.12, 0.25, 0.5, 1]), np.arange(-20.0, 301, 5), 200.0
# One that rings and settles, one that oscillates as the published constants do, and a slow one.
UNITS = [[40, 0.15, 35, 4, 1.5, 3, 6], [30, 0.1, 42, 2, 1, 2, 1], [60, 0.3, 28, 8, 3, 6, 12]]
# Tighter than SciPy's default of 1e-3, whose error is too rough for a finite-difference Jacobian.
PEER_TOLERANCE = 1e-5


def reference_courses(
    values: ArrayLike,
    drives: np.ndarray = CONTRASTS,
    edges_ms: np.ndarray = EDGES_MS,
    duration_ms: float = DURATION_MS,
    tolerance: float = 1e-9,
) -> np.ndarray:
    """Bin means (drive, time), from the equations as printed in docs/models/circuits.md."""
    r_max, sigma, latency_ms, baseline, tau_v, tau_a, tau_u = values
    beta, shown = 0.2 / 1.2, drives > 0
    rest = (sigma * beta) ** 2

    def slope(_: float, state: np.ndarray, drive: np.ndarray) -> np.ndarray:
        v, a, u, _ = state.reshape(4, -1)
        positive = np.maximum(v, 0)
        rate = positive * positive
        dv = (drive + positive / (1 + a) - v) / tau_v
        da = ((1 + a) * np.sqrt(np.abs(u)) - a) / tau_a
        return np.concatenate([dv, da, (rate * u + rest - u) / tau_u, rate])

    times = np.maximum(edges_ms - latency_ms, 0)
    state = np.repeat([0, rest**0.5 / (1 - rest**0.5), rest, 0], shown.sum())
    areas = np.zeros((drives.size, times.size))
    for start, stop, drive in ((0, duration_ms, beta * drives[shown]), (duration_ms, times[-1], 0)):
        if (inside := (times > start) & (times <= stop)).any():
            wanted = np.union1d(times[inside], stop)
            options = {"args": (drive,), "rtol": tolerance, "atol": tolerance * 1e-3}
            solution = solve_ivp(slope, (start, stop), state, t_eval=wanted, **options)
            if not solution.success:
                return np.full((drives.size, times.size - 1), np.nan)
            state = solution.y[:, -1]
            areas[np.ix_(shown, inside)] = solution.y[-shown.sum() :, : inside.sum()]
    return baseline + r_max * np.diff(areas) / np.diff(edges_ms)


def scipy_fit(response: np.ndarray, starts: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    def logged(values: np.ndarray) -> np.ndarray:
        return np.log(values, out=values.copy(), where=LOGGED)

    def natural(point: np.ndarray) -> np.ndarray:
        return np.exp(point, out=point.copy(), where=LOGGED)

    def residuals(point: np.ndarray) -> np.ndarray:
        return (reference_courses(natural(point), tolerance=PEER_TOLERANCE) - response).ravel()

    options = {"bounds": (logged(lower), logged(upper)), "x_scale": "jac", "ftol": 1e-6}
    with np.errstate(all="ignore"):
        found = [least_squares(residuals, logged(start), **options) for start in starts]
    return natural(min(found, key=lambda each: each.cost).x)


def main(n_starts: int) -> bool:
    truth = np.array([reference_courses(unit) for unit in UNITS])
    noisy = truth + np.random.default_rng(0).normal(0, 2, truth.shape)
    coords = {"contrast": ("condition", CONTRASTS), "time": EDGES_MS[:-1], "duration_ms": DURATION_MS}
    data = xr.DataArray(noisy, coords, ("unit", "condition", "time"))
    fit(data[:1], MODEL, starts=1)
    begun = time.perf_counter()
    fits = fit(data, MODEL, starts=n_starts, threads=1)
    ours_s = time.perf_counter() - begun

    problem = pose(read_responses(data, keep="time"), MODEL)
    theirs_s, ratios = 0.0, []
    for i, response in enumerate(noisy):
        unit = problem.units.take(i)
        with np.errstate(all="ignore"):
            starts = problem.model.starting_points(
                unit.contrasts, unit.response, unit.weight, unit.lower, unit.upper, n_starts
            )
        begun = time.perf_counter()
        theirs = scipy_fit(response, *(each[..., problem.free] for each in (starts, unit.lower, unit.upper)))
        theirs_s += time.perf_counter() - begun
        ours = [fits[name].values[i] for name in NAMES]
        errors = [((reference_courses(values) - response) ** 2).sum() for values in (ours, theirs)]
        ratios.append(errors[0] / errors[1])

    print(
        f"{len(UNITS)} units x {CONTRASTS.size} contrasts x {EDGES_MS.size - 1} bins, {n_starts} starts each"
    )
    print(f"solve_ivp inside least_squares: {theirs_s:.1f} s")
    print(f"popsim, one thread: {ours_s:.3f} s, {theirs_s / ours_s:.0f} times as fast")
    print(f"Squared error, popsim / SciPy: {', '.join(f'{ratio:.5f}' for ratio in ratios)}")
    return theirs_s / ours_s >= LEAST_SPEEDUP and max(ratios) <= MOST_ERROR_RATIO


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--starts", type=int, default=4)
    sys.exit(not main(parser.parse_args().starts))
