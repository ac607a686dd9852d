"""popsim against its peers at 100,000 units: the same equations, step and recording, in one run.

The peers are timed over their loops alone. popsim is timed that way too, and from the population to the
labelled result.
"""

import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import cyclopts
import numpy as np
import xarray as xr

import popsim
from benchmarks.peers import jax_circuit, numpy_circuit
from benchmarks.peers.problem import Problem, make_problem
from benchmarks.timing import best_times
from popsim.engine.layout import make_layout
from popsim.engine.run import Run
from popsim.population.dataset import read_units
from popsim.simulation.plan import make_plan

N_UNITS, THREADS = 100_000, 2
AGREEMENT = 1e-4


def experiment(duration_ms: float, **grating: float) -> popsim.Spec:
    stimulus = {"kind": "grating", "contrast_left": 0.6, "contrast_right": 0.3, "diameter_deg": 1.5}
    record = {"signals": "mua", "n_probes": 8, "end_ms": duration_ms, "step_ms": 8}
    return popsim.load_spec({"stimulus": stimulus | grating | {"duration_ms": duration_ms}, "record": record})


def simulation(population: xr.Dataset, spec: popsim.Spec, threads: int) -> Callable[[], np.ndarray]:
    spec = popsim.load_spec(spec, {"engine.threads": threads})
    return lambda: popsim.simulate_spec(spec, population, progress=False).mua.values[0]


def loop_alone(population: xr.Dataset, spec: popsim.Spec) -> Callable[[], np.ndarray]:
    """With the set-up done beforehand, as it is for the peers."""
    units = read_units(population)
    plan = make_plan(spec, units)
    (probes,) = plan.place_instruments()
    run = Run(units, make_layout(units, plan.n_cells), plan.clock, THREADS)
    baseline = probes.sums.offset(units)

    def loop() -> np.ndarray:
        outputs: dict[int, np.ndarray] = {}
        run.execute(plan.conditions, [probes.sums], outputs.__setitem__, lambda _: None)
        return probes.arrange(outputs[0] + baseline)

    loop()  # computes the stimulus's weights, which the run keeps
    return loop


def show(title: str, problem: Problem, seconds: dict[str, float], results: dict[str, np.ndarray]) -> None:
    print(f"\n{title}: {N_UNITS:,} units x {len(problem.signal):,} steps")
    print(f"{'':22}  seconds  M unit-steps/s  time / popsim  time / its loop  difference / peak")
    for name, taken in seconds.items():
        difference = np.abs(results[name] - results["popsim"]).max() / results["popsim"].max()
        speed = N_UNITS * len(problem.signal) / taken / 1e6
        whole, loop = taken / seconds["popsim"], taken / seconds["popsim, loop alone"]
        print(f"{name:22}{taken:9.2f}{speed:16.0f}{whole:15.2f}{loop:17.2f}{difference:19.1e}", flush=True)
        if not difference < AGREEMENT:
            raise SystemExit(f"{name} disagrees with popsim")


def full_circuit(duration_ms: float) -> None:
    """A drifting grating, so that every term is at work in every step."""
    population = popsim.make_population("macaque", n_units=N_UNITS, seed=1, parameters={"latency_ms": 0})
    spec = experiment(duration_ms, drift_hz=4)
    problem = make_problem(population, spec)
    jobs = {
        "popsim": simulation(population, spec, THREADS),
        "popsim, loop alone": loop_alone(population, spec),
        "popsim, 1 thread": simulation(population, spec, 1),
        "JAX, units first": jax_circuit.prepare(problem, units_axis=0),
        "JAX, units last": jax_circuit.prepare(problem, units_axis=2),
        "NumPy": numpy_circuit.prepare(problem),
    }
    seconds, results = best_times(jobs, rounds=2)
    show("Full circuit", problem, seconds, results)
    print(f"NumPy / popsim, with one thread each: {seconds['NumPy'] / seconds['popsim, 1 thread']:.1f}")


def normalization(duration_ms: float, brian2_python: Path) -> None:
    """The other stages are off, so each unit's input is a constant."""
    population = popsim.make_population(
        "macaque-1",
        n_units=N_UNITS,
        seed=1,
        disable=["monocular", "adaptation", "feedforward"],
        parameters={"latency_ms": 0, "tau_monocular_ms": 0.01, "direction_selectivity": 0},
    )
    spec = experiment(duration_ms)
    problem = make_problem(population, spec)
    seconds, results = best_times(
        {"popsim": simulation(population, spec, THREADS), "popsim, loop alone": loop_alone(population, spec)}
    )
    for threads in (THREADS, 1):
        name = f"Brian2, {threads} thread{'s' * (threads > 1)}"
        seconds[name], results[name] = _brian2(problem, brian2_python, threads)
    show("Recurrent normalization", problem, seconds, results)


def _brian2(problem: Problem, python: Path, threads: int) -> tuple[float, np.ndarray]:
    n, cell = problem.n_cells, problem.cell
    layer = np.repeat(range(3), [units.stop - units.start for units in problem.layers])
    with tempfile.TemporaryDirectory() as folder:
        given, taken = Path(folder, "problem.npz"), Path(folder, "out.npz")
        np.savez(
            given,
            **problem.unit,
            **problem.tap,
            z=numpy_circuit.first_currents(problem, 8),
            cell=layer * n * n + cell,
            node=layer * (n + 1) ** 2 + cell + cell // n,
            blur=problem.blur[:, 0],
            scale=problem.scale[:, 0],
            filters=problem.filters[..., 0],
            tapped=problem.tapped,
            dt_ms=problem.dt_ms,
            n_steps=len(problem.signal),
            steps_per_bin=problem.steps_per_bin,
        )
        script = Path(__file__).parent / "peers" / "brian2_normalization.py"
        subprocess.run([python, script, given, taken, str(threads)], check=True)
        out = np.load(taken)
        mua = problem.contacts @ out["totals"] / (2 * problem.steps_per_bin) + problem.baseline[:, None]
        return float(out["seconds"]), mua


def main(*, duration_ms: float = 4000, brian2_python: Path | None = None) -> None:
    """`brian2_python` is the interpreter of an environment with Brian2; without it Brian2 is left out."""
    full_circuit(duration_ms)
    if brian2_python:
        normalization(duration_ms, brian2_python)


if __name__ == "__main__":
    cyclopts.run(main)
