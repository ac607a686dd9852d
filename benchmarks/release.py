"""Gratings on the released presets, and the first run, now and in the last release.

It needs the repository's history.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

RELEASE = "a987512"
ROUNDS = 3
JOBS = """
import json, sys, timeit
import popsim
from popsim import Grating, Plaid

def best(preset, n_units, stimulus, repeat=3):
    population = popsim.make_population(preset + sys.argv[1], n_units=n_units)
    record = popsim.Record(signals="mua" if n_units > 1000 else "rate")
    return min(timeit.repeat(lambda: popsim.simulate(population, stimulus, record), number=1, repeat=repeat))

levels, turns = [0, 0.05, 0.1, 0.2, 0.4, 0.8], range(0, 360, 15)
matrix = Grating(contrast_left=levels, contrast_right=levels)
print(json.dumps({
    "2 s of drift, 100,000 units": best("macaque", 100_000, Grating(drift_hz=4, duration_ms=2000)),
    "a flashed disc, 100,000 units": best("macaque", 100_000, Grating(diameter_deg=1.5), 10),
    "36 contrasts, 20,000 units": best("macaque", 20_000, matrix),
    "24 directions, 20,000 units": best("cat", 20_000, Grating(orientation_deg=turns, drift_hz=2)),
    "a drifting plaid, 100,000 units": best("cat", 100_000, Plaid(drift_hz=2, duration_ms=1000)),
    "a flashed disc, 100 units": best("macaque", 100, Grating(diameter_deg=1.5), 100),
}))
"""


# Each version's default preset, with an empty cache. The second run shows what is not compilation.
FIRST_RUN = """
import json, time
import popsim

population, stimulus = popsim.make_population(n_units=2000), popsim.Grating(diameter_deg=1.0)
simulate, seconds = popsim.simulate, []
for _ in range(2):
    started = time.perf_counter()
    simulate(population, stimulus, ["rate", "mua", "vsdi"])
    seconds.append(time.perf_counter() - started)
print(json.dumps({"compiling, in the first run": seconds[0] - seconds[1]}))
"""


def seconds(source: Path, suffix: str) -> dict[str, float]:
    def run(script: str, **settings: str) -> dict[str, float]:
        environment = os.environ | {"PYTHONPATH": str(source)} | settings
        command = [sys.executable, "-c", script, suffix]
        return json.loads(
            subprocess.run(command, cwd=source, env=environment, check=True, stdout=subprocess.PIPE).stdout
        )

    with tempfile.TemporaryDirectory() as cache:
        return run(JOBS) | run(FIRST_RUN, NUMBA_CACHE_DIR=cache)


def main() -> None:
    here = Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "archive", RELEASE, "popsim"], cwd=here, check=True, stdout=subprocess.PIPE
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        rounds = [(seconds(Path(folder), ""), seconds(here, "-1")) for _ in range(ROUNDS)]
    print(f"{'':34}release (s)  now (s)  release / now")
    for name in rounds[0][0]:
        before, now = (min(each[name] for each in own) for own in zip(*rounds, strict=True))
        print(f"{name:34}{before:11.3f}{now:9.3f}{before / now:15.2f}")


if __name__ == "__main__":
    main()
