"""What sixteen tests after one long adapter cost, against one test."""

from functools import partial

import numpy as np

import popsim
from benchmarks.timing import best_times

N_UNITS, ADAPTER_MS = 100_000, 20_000


def main() -> None:
    population = popsim.make_population("macaque", n_units=N_UNITS)
    adapter = popsim.Grating(contrast_left=0.8, drift_hz=4, diameter_deg=1.5, duration_ms=ADAPTER_MS)
    tests = {"one test": 1.0, "16 tests": np.geomspace(0.02, 1, 16)}
    stimuli = {
        name: popsim.AdaptTest(adapter=adapter, test=popsim.Grating(contrast=contrast, diameter_deg=1.5))
        for name, contrast in tests.items()
    }
    jobs = {
        name: partial(popsim.simulate, population, each, "mua", progress=False)
        for name, each in stimuli.items()
    }
    seconds, results = best_times(jobs, rounds=2)
    one, many = (each.mua.values[-1] for each in results.values())
    for name, taken in seconds.items():
        print(f"{name} after {ADAPTER_MS / 1000:g} s, {N_UNITS:,} units: {taken:.2f} s")
    print(f"Ratio: {seconds['16 tests'] / seconds['one test']:.2f}")
    print(f"The test that both have differs by {abs(one - many).max():g} spikes/s")


if __name__ == "__main__":
    main()
