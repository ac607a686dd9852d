"""Fitting 10,000 units x 36 conditions, against a `scipy.optimize.least_squares` loop.

    python -m benchmarks.fitting              # speed; fails under 50 times, or if the errors disagree
    python -m benchmarks.fitting --accuracy   # every model against SciPy's best of 20 starts

Both sides fit binocular normalization with the same bounds and the same number of starts for each choice of
dominant eye. SciPy gets an analytic Jacobian and its default tolerances, and is timed on a subsample.
popsim's time is the whole call after compilation, standard errors and flags included.
"""

import argparse
import sys
import time
from collections.abc import Callable

import numpy as np

from benchmarks.scipy_reference import LEFT, LEVELS, RIGHT, SHAPES, best_sse, noisy_units
from popsim._core.threads import thread_count
from popsim.fitting import fit

MODEL, STARTS = "binocular-normalization", 8
LEAST_SPEEDUP, LEAST_AGREEMENT = 50, 0.99


def normalization_residuals(
    model: str, dominant: np.ndarray, other: np.ndarray, response: np.ndarray, free_baseline: bool
) -> tuple[Callable, Callable]:
    above_blank = response - response[(dominant == 0) & (other == 0)].mean()
    log_dominant, log_other = (np.log(np.where(eye > 0, eye, 1)) for eye in (dominant, other))

    def residuals(x: np.ndarray) -> np.ndarray:
        r_max, c50, n, w = x
        d, o = dominant**n, other**n
        return r_max * (d + w * o) / (d + o + c50**n) - above_blank

    def jacobian(x: np.ndarray) -> np.ndarray:
        r_max, c50, n, w = x
        d, o, k = dominant**n, other**n, c50**n
        pool = d + o + k
        shape, scale = (d + w * o) / pool, r_max / pool
        by_n = (1 - shape) * d * log_dominant + (w - shape) * o * log_other - shape * (k * np.log(c50))
        return np.array([shape, scale * shape * (-n * k / c50), scale * by_n, scale * o]).T

    return residuals, jacobian


def agreement(ours: np.ndarray, theirs: np.ndarray) -> tuple[float, str]:
    share = np.mean(ours <= theirs * 1.001)
    lower = np.mean(ours < theirs * 0.999)
    return share, f"{share:.1%} within 0.1% of SciPy or lower ({lower:.1%} lower by more)"


def speed(n_units: int, n_sampled: int) -> bool:
    data, _ = noisy_units(MODEL, n_units, seed=0)
    fit(data[:2], MODEL)
    seconds = {}
    for threads in sorted({1, thread_count()}):
        begun = time.perf_counter()
        fits = fit(data, MODEL, starts=STARTS, threads=threads)
        seconds[threads] = time.perf_counter() - begun

    rng, sample = np.random.default_rng(1), data.values[:n_sampled]
    begun = time.perf_counter()
    theirs = [best_sse(MODEL, LEFT, RIGHT, y, STARTS, rng, residuals=normalization_residuals) for y in sample]
    loop = (time.perf_counter() - begun) * n_units / len(sample)

    print(f"{n_units:,} units x {LEFT.size} conditions, {MODEL}, {STARTS} starts for each dominant eye")
    print(
        f"SciPy loop, scaled from {len(sample)} units: {loop:.0f} s "
        f"({2 * STARTS * n_units / loop:.0f} starts/s)"
    )
    for threads, taken in seconds.items():
        print(f"popsim, threads={threads}: {taken:.2f} s, {loop / taken:.0f} times as fast")
    share, text = agreement(fits.sse.values[: len(sample)], np.array(theirs))
    print(f"Squared error: {text}")
    return loop / seconds[max(seconds)] >= LEAST_SPEEDUP and share >= LEAST_AGREEMENT


def accuracy(n_sampled: int) -> bool:
    shares = []
    for model in SHAPES:
        data, _ = noisy_units(model, n_sampled, seed=2)
        eyes = (LEFT, RIGHT) if model.startswith("binocular") else (LEVELS, 0 * LEVELS)
        for free in ([], ["baseline"]):
            rng = np.random.default_rng(3)
            theirs = np.array([best_sse(model, *eyes, y, 20, rng, bool(free)) for y in data.values])
            share, text = agreement(fit(data, model, free=free).sse.values, theirs)
            print(f"{model:24} baseline {'free ' if free else 'fixed'}  {text}", flush=True)
            shares.append(share)
    return min(shares) >= LEAST_AGREEMENT


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--units", type=int, default=10_000)
    parser.add_argument("--sample", type=int, default=300, help="units that SciPy fits")
    parser.add_argument("--accuracy", action="store_true")
    options = parser.parse_args()
    sys.exit(not (accuracy(options.sample) if options.accuracy else speed(options.units, options.sample)))
