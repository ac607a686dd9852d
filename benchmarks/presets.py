"""What a macaque unit costs, against one of the first release's circuit (macaque-1), in one run."""

from functools import partial

import popsim
from benchmarks.timing import best_times
from popsim import Grating

N_UNITS, ROUNDS = 100_000, 9
JOBS = {
    "2 s of a drifting disc": Grating(
        contrast_left=0.6, contrast_right=0.3, diameter_deg=1.5, drift_hz=4, duration_ms=2000
    ),
    "1 s of full-field drift": Grating(drift_hz=4, duration_ms=1000),
    "a flashed disc, six contrasts": Grating(contrast=[0.03, 0.06, 0.12, 0.25, 0.5, 1], diameter_deg=1.5),
}


def main() -> None:
    populations = {name: popsim.make_population(name, n_units=N_UNITS) for name in ("macaque-1", "macaque")}
    print(f"{N_UNITS:,} units{'':20}macaque-1 (s)  macaque (s)  ratio")
    for title, stimulus in JOBS.items():
        jobs = {
            name: partial(popsim.simulate, each, stimulus, "mua", progress=False)
            for name, each in populations.items()
        }
        before, now = best_times(jobs, rounds=ROUNDS)[0].values()
        print(f"{title:33}{before:13.3f}{now:13.3f}{now / before:7.2f}")


if __name__ == "__main__":
    main()
