"""Recurrent normalization in Brian2: C++ standalone, OpenMP, float32.

Brian2 needs an older NumPy, so this runs in an environment of its own and imports nothing from popsim:
`python brian2_normalization.py PROBLEM.npz OUT.npz THREADS`. It is timed over its simulation loop alone.
"""

import sys
import tempfile

import brian2 as b2
import numpy as np


def summed(
    source: b2.Group, target: b2.Group, expression: str, name: str, pairs: tuple, when: str
) -> b2.Synapses:
    """target.name = the sum of `expression` over the (source, target, weight) pairs."""
    synapses = b2.Synapses(source, target, f"w : 1 (constant)\n{name}_post = {expression} : 1 (summed)")
    order = np.lexsort(pairs[:2])
    synapses.connect(i=pairs[0][order], j=pairs[1][order])
    synapses.w = pairs[2][order]
    synapses.summed_updaters[f"{name}_post"].when = when
    return synapses


def separable_pairs(blur: np.ndarray) -> tuple[tuple, tuple]:
    """Connections from cells (layer, row, column) to (layer, row, node), and from those to nodes."""
    n_nodes, n = blur.shape[1:]
    layer, node, cell = (index[:, None] for index in np.nonzero(blur))
    weights, rows, columns = blur[layer, node, cell], np.arange(n), np.arange(n_nodes)
    along_x = (layer * n + rows) * n + cell, (layer * n + rows) * n_nodes + node, weights
    along_y = (layer * n + cell) * n_nodes + columns, (layer * n_nodes + node) * n_nodes + columns, weights
    return tuple(tuple(each.ravel() for each in np.broadcast_arrays(*pairs)) for pairs in (along_x, along_y))


def main(problem_file: str, out_file: str, threads: str) -> None:
    p = dict(np.load(problem_file))
    b2.set_device("cpp_standalone", build_on_run=False)
    b2.prefs.core.default_float_dtype = np.float32
    b2.prefs.devices.cpp_standalone.openmp_threads = int(threads) if int(threads) > 1 else 0
    b2.defaultclock.dt = dt = float(p["dt_ms"]) * b2.ms
    n_nodes, n = p["blur"].shape[1:]

    nodes = b2.NeuronGroup(
        3 * n_nodes**2,
        "\n".join(f"{name} : 1" for name in ["field", "total", "last", "scale", "keep", "take", "take_last"]),
    )
    nodes.scale = p["scale"].ravel()
    nodes.keep, nodes.take, nodes.take_last = np.repeat(p["filters"], n_nodes**2, axis=1)
    nodes.run_regularly(
        "mean = total * scale\nfield = keep * field + take * mean + take_last * last\nlast = mean",
        when="resets",
    )

    constants = {
        "z": p["z"][-1],
        "fx": p["x"],
        "fy": p["y"],
        "u_rest": p["floor"],
        "pool_weight": p["pool_weight"],
    }
    constants |= {"steps_v": p["potential_steps"], "steps_a": p["modulator_steps"]}
    corners = {f"corner{k}": offset for k, offset in enumerate((0, 1, n_nodes, n_nodes + 1))}
    lines = [f"{name} : 1 (constant)" for name in constants] + [f"{name} : 1 (linked)" for name in corners]
    units = b2.NeuronGroup(len(p["x"]), "\n".join([*lines, "v : 1", "a : 1", "energy : 1"]))
    for name, values in constants.items():
        setattr(units, name, values)
    # popsim's input reaches half of its value in the first step, and all of it thereafter.
    units.namespace["onset"] = b2.TimedArray(p["z"].sum(axis=1) / p["z"][-1].sum(), dt=dt)
    units.a = np.sqrt(p["floor"]) / (1 - np.sqrt(p["floor"]))
    for name, offset in corners.items():
        setattr(units, name, b2.linked_var(nodes, "field", index=p["node"] + offset))
    units.run_regularly(
        """
        below = corner0 + fx * (corner1 - corner0)
        u = u_rest + pool_weight * clip(below + fy * (corner2 + fx * (corner3 - corner2) - below), 0, inf)
        root = sqrt(u)
        a += (root - a * (1 - root)) / clip(steps_a + 0.5 * (1 - root), 0.05, inf)
        energy = v * v * u
        v += (onset(t) * z * (1 + a) - a * v) / ((1 + a) * steps_v + 0.5 * a)
        """,
        when="start",
    )

    cells, rows = b2.NeuronGroup(3 * n * n, "total : 1"), b2.NeuronGroup(3 * n * n_nodes, "total : 1")
    along_x, along_y = separable_pairs(p["blur"])
    everyone = np.arange(len(units))
    connections = [
        summed(units, cells, "energy_pre", "total", (everyone, p["cell"], np.ones(len(units))), "groups"),
        summed(cells, rows, "w * total_pre", "total", along_x, "thresholds"),
        summed(rows, nodes, "w * total_pre", "total", along_y, "synapses"),
    ]

    taps = b2.NeuronGroup(
        len(p["tapped"]),
        """
        v : 1 (linked)
        rate : 1
        running : 1
        gain : 1 (constant)
        n : 1 (constant)
        ceiling : 1 (constant)
        """,
    )
    taps.v = b2.linked_var(units, "v", index=p["tapped"])
    taps.gain, taps.n, taps.ceiling = p["gain_hz"], p["exponent"], p["refractory_ms"] / 1000
    taps.run_regularly(
        """
        free = gain * clip(v, 0, inf) ** n
        now = free / (1 + free * ceiling)
        running += rate + now
        rate = now
        """,
        when="end",
    )
    bin_dt = int(p["steps_per_bin"]) * dt
    monitor = b2.StateMonitor(taps, "running", record=True, dt=bin_dt, when="before_start")
    taps.run_regularly("running = 0", dt=bin_dt, when="start")

    b2.Network(nodes, units, cells, rows, taps, monitor, *connections).run(
        (int(p["n_steps"]) + 1) * dt, namespace={}
    )
    with tempfile.TemporaryDirectory() as folder:
        b2.device.build(directory=folder, run=False)
        seconds = []
        for _ in range(2):
            b2.device.run(with_output=False)
            seconds.append(b2.device._last_run_time)
        np.savez(out_file, seconds=min(seconds), totals=monitor.running[:, 1:])


if __name__ == "__main__":
    main(*sys.argv[1:])
