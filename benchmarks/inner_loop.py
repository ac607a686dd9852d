"""How near the kernel runs to one core's limits, which are measured here too."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numba import njit

import popsim
from benchmarks.circuit import N_UNITS, experiment
from benchmarks.peers.problem import whole_inputs
from benchmarks.timing import best_times
from popsim.engine.coefficients import make_circuit
from popsim.engine.kernels.advance import Stepper, advance
from popsim.engine.kernels.bundles import Bundle
from popsim.engine.kernels.packets import BLOCK_STEPS, aligned_zeros
from popsim.engine.kernels.simd import LANES, load_at, splat, sqrt, store_at
from popsim.engine.layout import make_layout
from popsim.engine.pools import make_pools
from popsim.engine.readout import make_readout
from popsim.engine.treatments import Treating
from popsim.engine.trial import make_bands, resting_state
from popsim.population.dataset import read_units
from popsim.simulation.plan import make_plan

# Short jobs and many rounds, so that on a shared machine each job meets a quiet moment.
N_STEPS, REPEATS, ROUNDS = 2 * BLOCK_STEPS, 1_000_000, 500

# Per unit and step, counted in afferents.py and cortex.py, with a steady contrast in each eye. In macaque-1,
# 72% of the units receive feed-forward input and 67% send it. Afferent arrays move once per block of steps.
MULTIPLIES = 2 * 13 + 6 + 12 + 0.72 * 12 + 0.67 * 2
DIVIDES, ROOTS = 5, 2
BYTES = 20 + 16 + 8 + 0.72 * 4 + 4 * (10 + 10 + 2 * 10) / BLOCK_STEPS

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


def time_loop() -> tuple[Callable[[], object], int]:
    """A few steps of macaque-1 under a drifting grating, on this thread, and its number of slots."""
    units = read_units(popsim.make_population("macaque-1", n_units=N_UNITS, seed=1))
    plan = make_plan(experiment(1000, drift_hz=4), units)
    layout, (condition,) = make_layout(units, plan.n_cells), plan.conditions
    circuit, pools = (make(units, layout, plan.clock.dt_ms) for make in (make_circuit, make_pools))
    readout = make_readout([each.sums for each in plan.place_instruments()], units, layout, plan.clock)
    inputs = whole_inputs(units, layout, replace(plan.clock, start_ms=100), condition, N_STEPS)
    (band,) = make_bands(layout, pools, readout, 1)
    state = resting_state(circuit, pools, readout, plan.clock.n_bins, [band])
    bundles = [Bundle(each) for each in (circuit, pools, readout, state, band)]
    stepper = Stepper(circuit, bundles, np.zeros(1, np.int64))
    untreated = Treating(units, layout, plan.clock).during((), 0, 0)
    return partial(advance, stepper, inputs, untreated, 0, N_STEPS), layout.unit.size


def main() -> None:
    half, working_set = np.full(2 * LANES, 0.5, np.float32), aligned_zeros(int(BYTES * N_UNITS) // 256 * 64)
    working_set[:] = 1
    loop, n_slots = time_loop()
    jobs = {
        "loop": loop,
        "multiply": partial(_throughput(lambda x, k: x * k + k), half),
        "divide": partial(_throughput(lambda x, k: k / x), half),
        "root": partial(_throughput(lambda x, k: sqrt(x)), half),
        "read": partial(_read, working_set),
    }
    seconds, _ = best_times(jobs, rounds=ROUNDS)
    taken = seconds["loop"] / (N_STEPS * n_slots)
    limits = {
        "multiplier limit": MULTIPLIES * seconds["multiply"] / REPEATS / LANES,
        "divider limit": (DIVIDES * seconds["divide"] + ROOTS * seconds["root"]) / REPEATS / LANES,
        "memory limit": BYTES * seconds["read"] / (20 * working_set.nbytes),
    }
    print(f"Vectors of {LANES} values")
    print(
        f"Per unit and step: {MULTIPLIES:.0f} multiplies, {DIVIDES} divides, {ROOTS} roots, {BYTES:.0f} bytes"
    )
    for name, each in ({"the time loop": taken} | limits).items():
        print(f"{name:18}{each * 1e9:6.2f} ns")
    print(f"The time loop / the tightest limit: {taken / max(limits.values()):.2f}")


if __name__ == "__main__":
    main()
