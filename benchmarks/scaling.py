"""How time and memory grow with the number of units and the length of the stimulus."""

from functools import partial

import numpy as np

import popsim
from benchmarks.commands import measure
from benchmarks.timing import best_times
from popsim.population.dataset import read_units
from popsim.simulation import population_of
from popsim.simulation.plan import make_plan

DURATION_MS = 1000


def simulate(population: object, duration_ms: float) -> None:
    """Imaging and probes, over the stimulus's last half second."""
    stimulus = popsim.Grating(contrast=0.5, drift_hz=4, diameter_deg=1.5, duration_ms=duration_ms)
    record = popsim.Record(
        signals=["vsdi", "mua"], start_ms=duration_ms - 500, end_ms=duration_ms, step_ms=10
    )
    popsim.simulate(population, stimulus, record, progress=False)


def flash_two(population: object, duration_ms: float) -> None:
    """Two static conditions, with imaging and probes throughout."""
    stimulus = popsim.Grating(contrast=[0.2, 0.8], diameter_deg=1.5, duration_ms=duration_ms / 2)
    popsim.simulate(population, stimulus, popsim.Record(signals=["vsdi", "mua"], step_ms=10), progress=False)


LARGE = [(simulate, "macaque"), (flash_two, "macaque"), (flash_two, "macaque-1")]


def show_movie(population: object, duration_ms: float) -> None:
    """Every frame has weights of its own."""
    frames = np.random.default_rng(0).random((round(duration_ms / 20), 4, 4))
    movie = popsim.ContrastEnvelope(values=frames, pixel_deg=0.5, frame_ms=20)
    record = popsim.Record(signals="mua", start_ms=duration_ms - 500, end_ms=duration_ms)
    popsim.simulate(population, movie, record, progress=False)


def many_conditions(n_parts: int, n_sizes: int) -> popsim.Spec:
    """Brief conditions on a tiny sheet, so that describing them is what takes the memory."""
    sizes = np.linspace(0.1, 1, n_sizes)
    first = popsim.Grating(orientation_deg=range(100), diameter_deg=sizes, duration_ms=2)
    return popsim.Spec(
        population={"preset": "uniform", "n_units": 9, "size_mm": 0.5},
        stimulus=popsim.Superposition(parts=[first, *[popsim.Grating(duration_ms=2)] * (n_parts - 1)]),
        record=popsim.Record(end_ms=5),
    )


def check_estimates() -> None:
    script = "import popsim; from benchmarks.scaling import many_conditions as m; popsim.simulate_spec(m{})"
    peaks = {job: measure("-c", script.format(job))[1] for job in [(1, 1), (1, 100), (5, 100)]}
    for n_parts in (1, 5):
        spec, growth = many_conditions(n_parts, 100), peaks[n_parts, 100] - peaks[1, 1]
        ratio = make_plan(spec, read_units(population_of(spec))).n_bytes / 1e6 / growth
        print(f"10,000 conditions of {n_parts} grating(s) add {growth:.0f} MB; estimate / that: {ratio:.2f}")


def peak_megabytes(job: str, preset: str, n_units: int, duration_ms: float) -> float:
    call = f"{job}(popsim.make_population({preset!r}, n_units={n_units}), {duration_ms})"
    return measure("-c", f"import popsim; from benchmarks.scaling import {job}; {call}")[1]


def main() -> None:
    # Memory first: a child process starts with the peak of its parent.
    runs = [
        (job, "macaque", 10**5, times * DURATION_MS)
        for job in ("simulate", "show_movie")
        for times in (1, 10)
    ]
    for job, preset, n_units, duration_ms in runs + [
        (job.__name__, preset, 10**6, DURATION_MS) for job, preset in LARGE
    ]:
        peak = peak_megabytes(job, preset, n_units, duration_ms)
        print(f"{job:11}{preset:10}{n_units:9,} units for {duration_ms:6,} ms: {peak:5.0f} MB")
    check_estimates()

    sizes = (10**5, 10**6)
    for job, preset in LARGE:
        jobs = {str(n): partial(job, popsim.make_population(preset, n_units=n), DURATION_MS) for n in sizes}
        small, large = (taken / n for taken, n in zip(best_times(jobs)[0].values(), sizes, strict=True))
        print(
            f"{job.__name__:11}{preset:10}cost per unit-step at 1,000,000 / at 100,000: {large / small:.2f}"
        )

    small, grating = popsim.make_population(n_units=100), popsim.Grating(diameter_deg=1.5)
    warm, _ = best_times({"small": partial(popsim.simulate, small, grating)}, rounds=200)
    print(f"100 units for 350 ms, once warm: {warm['small'] * 1000:.1f} ms")


if __name__ == "__main__":
    main()
