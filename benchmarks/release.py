"""Gratings on the released presets, and the first run, now and in the last release.

Each version has a process of its own, and they take turns at each job, so that a drift in the machine's
speed hits both alike. It needs the repository's history.
"""

import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np

RELEASE = "a987512"
ROUNDS, COMPILING_ROUNDS = 9, 3
LEVELS = [0, 0.05, 0.1, 0.2, 0.4, 0.8]
JOBS = {
    "2 s of drift, 100,000 units": ("macaque", 100_000, "Grating(drift_hz=4, duration_ms=2000)"),
    "a flashed disc, 100,000 units": ("macaque", 100_000, "Grating(diameter_deg=1.5)"),
    "36 contrasts, 20,000 units": (
        "macaque",
        20_000,
        f"Grating(contrast_left={LEVELS}, contrast_right={LEVELS})",
    ),
    "24 directions, 20,000 units": ("cat", 20_000, "Grating(orientation_deg=range(0, 360, 15), drift_hz=2)"),
    "a drifting plaid, 100,000 units": ("cat", 100_000, "Plaid(drift_hz=2, duration_ms=1000)"),
    "a flashed disc, 100 units": ("macaque", 100, "Grating(diameter_deg=1.5)"),
}
# For each line that names a job, it prints the seconds from the population to the result.
WORKER = """
import functools, sys, time
import popsim

population_of, simulate = functools.cache(popsim.make_population), popsim.simulate
for line in sys.stdin:
    preset, n_units, stimulus = line.split(maxsplit=2)
    population, stimulus = population_of(preset, n_units=int(n_units)), eval(f"popsim.{stimulus}")
    started = time.perf_counter()
    simulate(population, stimulus, "mua" if int(n_units) > 1000 else "rate")
    print(time.perf_counter() - started, flush=True)
"""


def start(source: Path, **settings: str) -> subprocess.Popen:
    environment = os.environ | {"PYTHONPATH": str(source)} | settings
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", WORKER], cwd=source, env=environment, **pipes)


def seconds(worker: subprocess.Popen, *job: object) -> float:
    print(*job, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def compiling_seconds(source: Path) -> float:
    """Each version's own "macaque", with an empty cache. A second run shows what is not compilation."""
    with tempfile.TemporaryDirectory() as cache, start(source, NUMBA_CACHE_DIR=cache) as worker:
        first, second = (seconds(worker, "macaque", 2000, "Grating(diameter_deg=1.0)") for _ in range(2))
    return first - second


def show(name: str, pairs: list[tuple[float, float]]) -> None:
    before, now = np.transpose(pairs)
    low, ratio, high = np.percentile(before / now, [25, 50, 75])
    times = f"{np.median(before):11.3f}{np.median(now):9.3f}"
    print(f"{name:34}{times}{ratio:15.2f}  {low:.2f} to {high:.2f}", flush=True)


def main() -> None:
    here = Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as folder, ExitStack() as workers:
        archive = subprocess.run(
            ["git", "archive", RELEASE, "popsim"], cwd=here, check=True, stdout=subprocess.PIPE
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        before, now = (workers.enter_context(start(each)) for each in (Path(folder), here))
        print(f"{'Medians':34}release (s)  now (s)  release / now  quartiles")
        for name, (preset, *job) in JOBS.items():
            turns = [
                (seconds(before, preset, *job), seconds(now, f"{preset}-1", *job)) for _ in range(ROUNDS + 1)
            ]
            show(name, turns[1:])
        turns = [(compiling_seconds(Path(folder)), compiling_seconds(here)) for _ in range(COMPILING_ROUNDS)]
        show("compiling, in the first run", turns)


if __name__ == "__main__":
    main()
