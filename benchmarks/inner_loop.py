"""How near the kernel runs to one core's limits, which are measured here too, and where its time goes."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numba import njit

import popsim
from benchmarks.circuit import N_UNITS, experiment
from benchmarks.peers.problem import whole_inputs
from benchmarks.timing import best_times
from popsim.engine.kernels.afferents import advance_afferents
from popsim.engine.kernels.cortex import advance_cortex
from popsim.engine.kernels.packets import BLOCK_STEPS, N_LAYERS, aligned_zeros
from popsim.engine.kernels.simd import LANES, load_at, splat, sqrt, store_at
from popsim.engine.kernels.strips import strip_in_turn
from popsim.engine.layout import make_layout
from popsim.engine.run import Run
from popsim.engine.treatments import Treating
from popsim.engine.trial import make_bands, resting_state
from popsim.population.dataset import read_units
from popsim.simulation.plan import make_plan

# Short jobs and many rounds, so that on a shared machine each job meets a quiet moment.
N_STEPS, REPEATS, ROUNDS = 2 * BLOCK_STEPS, 1_000_000, 500

# Per unit and step, counted in afferents.py and cortex.py, with one component in each eye. In macaque-1,
# 72% of the units receive feed-forward input and 67% send it. Afferent arrays move once per block of steps.
MULTIPLIES = 2 * 18 + 6 + 14 + 0.72 * 12 + 0.67 * 2
DIVIDES, ROOTS = 7, 2
BYTES = 20 + 16 + 8 + 0.72 * 4 + 4 * (16 + 10 + 2 * 10) / BLOCK_STEPS

_loop = partial(njit, error_model="numpy", _nrt=False)


def _throughput(operation: Callable) -> Callable[[np.ndarray], None]:
    """Twelve independent chains, which is enough to fill the pipelines."""
    operation = _loop(forceinline=True)(operation)

    @_loop()
    def repeat(data: np.ndarray) -> None:
        k = load_at(data, 0)
        a, b, c, d, e, f = k + 1.0, k + 2.0, k + 3.0, k + 4.0, k + 5.0, k + 6.0
        g, h, i, j, m, n = k + 7.0, k + 8.0, k + 9.0, k + 10.0, k + 11.0, k + 12.0
        for _ in range(REPEATS // 12):
            a, b, c, d = operation(a, k), operation(b, k), operation(c, k), operation(d, k)
            e, f, g, h = operation(e, k), operation(f, k), operation(g, k), operation(h, k)
            i, j, m, n = operation(i, k), operation(j, k), operation(m, k), operation(n, k)
        store_at(data, LANES, a + b + c + d + e + f + g + h + i + j + m + n)

    return repeat


@_loop()
def _read(data: np.ndarray) -> None:
    a = b = c = d = splat(0.0)
    for _ in range(20):
        for at in range(0, len(data), 4 * LANES):
            a, b = a + load_at(data, at), b + load_at(data, at + LANES)
            c, d = c + load_at(data, at + 2 * LANES), d + load_at(data, at + 3 * LANES)
    store_at(data, 0, (a + b + c + d) * 0.0)


@_loop()
def _step(
    circuit: tuple,
    readout: tuple,
    inputs: tuple,
    treatments: tuple,
    state: tuple,
    band: tuple,
    afferents: bool,
    cortex: bool,
) -> None:
    for step in range(N_STEPS):
        for turn in range(N_LAYERS * band.end_row):
            row, layer = divmod(strip_in_turn(0, band.end_row, step, turn), N_LAYERS)
            if afferents and step % BLOCK_STEPS == 0:
                advance_afferents(circuit, inputs, state, band, row, layer, (step, BLOCK_STEPS))
            if cortex:
                advance_cortex(circuit, readout, treatments, state, band, (0, row, layer), step, 0)


def main() -> None:
    units = read_units(popsim.make_population("macaque-1", n_units=N_UNITS, seed=1))
    plan = make_plan(experiment(1000, drift_hz=4), units)
    layout, (condition,) = make_layout(units, plan.n_cells), plan.conditions
    run = Run(units, layout, plan.clock, [each.sums for each in plan.instruments], threads=1)
    circuit, pools, readout = run.circuit, run.pools, run.readout
    inputs = whole_inputs(units, layout, replace(plan.clock, start_ms=100), condition, N_STEPS)
    (band,) = make_bands(layout, pools, readout, 1)
    state = resting_state(circuit, pools, readout, plan.clock.n_bins, [band])

    half, working_set = np.full(2 * LANES, 0.5, np.float32), aligned_zeros(int(BYTES * N_UNITS) // 128 * 32)
    working_set[:] = 1
    step = partial(
        _step, circuit, readout, inputs, Treating(units, layout, plan.clock).during((), 0, 0), state, band
    )
    loops = {
        "afferents": partial(step, True, False),
        "cortex": partial(step, False, True),
        "both": partial(step, True, True),
    }
    jobs = loops | {
        "multiply": partial(_throughput(lambda x, k: x * k + k), half),
        "divide": partial(_throughput(lambda x, k: k / x), half),
        "root": partial(_throughput(lambda x, k: sqrt(x)), half),
        "read": partial(_read, working_set),
    }
    seconds, _ = best_times(jobs, rounds=ROUNDS)
    taken = {name: seconds[name] / (N_STEPS * LANES * layout.n_packets) for name in loops}
    limits = {
        "multiplier limit": MULTIPLIES * seconds["multiply"] / REPEATS / LANES,
        "divider limit": (DIVIDES * seconds["divide"] + ROOTS * seconds["root"]) / REPEATS / LANES,
        "memory limit": BYTES * seconds["read"] / (20 * working_set.nbytes),
    }
    print(
        f"Per unit and step: {MULTIPLIES:.0f} multiplies, {DIVIDES} divides, {ROOTS} roots, {BYTES:.0f} bytes"
    )
    for name, each in (taken | limits).items():
        print(f"{name:18}{each * 1e9:6.2f} ns")
    print(f"Inner loops / tightest limit: {taken['both'] / max(limits.values()):.2f}")

    assembly = next(iter(_step.inspect_asm().values()))
    found = Counter(re.findall(r"\bv(?:fn?m(?:add|sub)\d*|mul|div|sqrt)([ps]s)\b.*%([xyz]mm)", assembly))
    print(
        "Multiplies, divides and roots in the x86 assembly:", {" ".join(kind): n for kind, n in found.items()}
    )


if __name__ == "__main__":
    main()
