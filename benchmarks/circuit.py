"""The full circuit at 100,000 units, in popsim and in its peers: same equations, step and recording.

popsim is timed from the population to the labelled result. The peers are timed over their loop alone.
"""

from functools import partial

import numpy as np

import popsim
from benchmarks.peers import numpy_circuit
from benchmarks.peers.problem import make_problem
from benchmarks.timing import best_times

N_UNITS = 100_000
SPEC = popsim.Spec(
    stimulus=popsim.Grating(
        contrast_left=0.6, contrast_right=0.3, drift_hz=4, diameter_deg=1.5, duration_ms=1000
    ),
    record=popsim.Record(signals="mua", n_probes=8, end_ms=1000, step_ms=5),
)


def main() -> None:
    population = popsim.make_population("macaque", n_units=N_UNITS, size_mm=6, seed=1)
    problem = make_problem(population, SPEC)

    def simulate(threads: int) -> np.ndarray:
        engine = popsim.Engine(threads=threads)
        return popsim.simulate(
            population, SPEC.stimulus, SPEC.record, engine=engine, progress=False
        ).mua.values[0]

    jobs = {
        "popsim": partial(simulate, 2),
        "popsim, 1 thread": partial(simulate, 1),
        "NumPy": numpy_circuit.prepare(problem),
    }
    seconds, results = best_times(jobs)
    print(f"{N_UNITS:,} units x {len(problem.signal):,} steps")
    print(f"{'':18}{'seconds':>9}{'M unit-steps/s':>16}{'time / popsim':>15}{'difference / peak':>19}")
    for name, taken in seconds.items():
        difference = np.abs(results[name] - results["popsim"]).max() / results["popsim"].max()
        speed = N_UNITS * len(problem.signal) / taken / 1e6
        print(f"{name:18}{taken:9.2f}{speed:16.0f}{taken / seconds['popsim']:15.2f}{difference:19.1e}")
        if not difference < 1e-4:
            raise SystemExit(f"{name} disagrees with popsim")


if __name__ == "__main__":
    main()
