"""The circuit in JAX: one `jit` around a `scan`, float32.

Each layer is a dense array of grid cells, padded to the fullest, so that reading a pool is a broadcast and
filling it is a sum. That is far faster under XLA than gathers and segment sums.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from benchmarks.peers.problem import Problem


def _dense(problem: Problem, units_axis: int) -> tuple[list[dict], NDArray]:
    """Each layer's coefficients on (row, column) and `units_axis`, and every unit's flat index."""
    n, layers, places, offset = problem.n_cells, [], [], 0
    for number, units in enumerate(problem.layers):
        cell = problem.cell[units]
        index, shape = [cell // n, cell % n], [n, n]
        index.insert(units_axis, np.arange(len(cell)) - np.searchsorted(cell, cell))
        shape.insert(units_axis, index[units_axis].max() + 1)
        place = np.ravel_multi_index(index, shape)

        def spread(values: NDArray, place: NDArray = place, shape: list[int] = shape) -> jax.Array:
            if len(values) == 1:
                return jnp.asarray(values[0])
            padded = np.zeros(np.prod(shape), np.float32)
            padded[place] = values
            return jnp.asarray(padded.reshape(shape))

        unit, eyes = problem.coefficients(number)
        layer = {name: spread(values) for name, values in unit.items()}
        layer["feedforward_weight"] = spread(problem.unit["feedforward_weight"][units])  # none for padding
        layer["eyes"] = [{name: spread(values[eye]) for name, values in eyes.items()} for eye in (0, 1)]
        layers.append(layer)
        places.append(offset + place)
        offset += np.prod(shape)
    return layers, np.concatenate(places)


def _afferents(unit: dict, state: tuple, signal: jax.Array) -> tuple[tuple, jax.Array]:
    *eyes, binocular, before = state
    seen = [unit["eyes"][eye]["pool"] * signal[2, eye] for eye in (0, 1)]
    for eye, (real, imaginary, lagging, adapted, *slow) in enumerate(eyes):
        own, along, across = unit["eyes"][eye], signal[0, eye], signal[1, eye]
        other = seen[1 - eye] / (1 + unit["saturation"] * seen[1 - eye])
        pool = own["own_pool"] * seen[eye] + own["other_lagging"] * lagging + own["other_now"] * other
        half_conductance = unit["rest"] + unit["adapted_share"] * adapted + unit["pool_share"] * pool
        boost = 1 + half_conductance
        decay = 0.5 / (0.5 + half_conductance * boost)
        drive = [
            own[f"{part}_along"] * along + own[f"{part}_across"] * across for part in ("real", "imaginary")
        ]
        stepped = [old + unit["direction_rate"] * (new - old) for old, new in zip(slow, drive, strict=True)]
        x, y, cos, sin = (
            slow[0] + stepped[0],
            slow[1] + stepped[1],
            unit["direction_cos"],
            unit["direction_sin"],
        )
        eyes[eye] = (
            (real + (drive[0] + cos * x - sin * y) * boost) * decay,
            (imaginary + (drive[1] + sin * x + cos * y) * boost) * decay,
            unit["lag_decay"] * lagging + other,
            adapted + unit["adaptation_rate"] * (pool - adapted),
            *stepped,
        )
    real, imaginary = eyes[0][0] + eyes[1][0], eyes[0][1] + eyes[1][1]
    amplitude = jnp.sqrt(real * real + imaginary * imaginary)
    binocular = binocular + (amplitude - binocular) * unit["binocular_rate"]
    output = jnp.maximum(real, unit["complexity"] * amplitude) / (
        1 + unit["binocular_adaptation"] * binocular
    )
    return (*eyes, binocular, output), unit["half_weight"] * (before + output)


def _cortex(unit: dict, state: tuple, current: jax.Array, fields: jax.Array, layer: int, axis: int) -> tuple:
    def read(field: jax.Array) -> jax.Array:
        corners = field[:-1, :-1], field[:-1, 1:], field[1:, :-1], field[1:, 1:]
        a, b, c, d = (jnp.expand_dims(corner, axis) for corner in corners)
        return a + unit["x"] * (b - a) + unit["y"] * (c - a + unit["x"] * (d - c - b + a))

    v, a = state
    if layer:
        mean, cos, sin = (read(fields[layer - 1, channel]) for channel in (1, 2, 3))
        current += unit["feedforward_weight"] * jnp.maximum(mean + unit["cos"] * cos + unit["sin"] * sin, 0)
    u = unit["floor"] + unit["pool_weight"] * jnp.maximum(read(fields[layer, 0]), 0)
    root = jnp.sqrt(u)
    a = a + (root - a * (1 - root)) / jnp.maximum(unit["modulator_steps"] + 0.5 * (1 - root), 0.05)
    stepped = v + (current * (1 + a) - a * v) / ((1 + a) * unit["potential_steps"] + 0.5 * a)
    passed = (v * v * u, stepped, stepped * unit["cos"], stepped * unit["sin"])
    return (stepped, a), jnp.stack([each.sum(axis) for each in passed])


def prepare(problem: Problem, units_axis: int) -> Callable[[], NDArray]:
    """Returns the function to time, already compiled, which gives (site, bin)."""
    layers, place = _dense(problem, units_axis)
    keep, take, take_last = problem.filters[..., None, None]
    tapped, tap, contacts = place[problem.tapped], problem.tap, problem.contacts.toarray()

    def simulate(layers: list[dict], signals: jax.Array, contacts: jax.Array) -> jax.Array:
        def step(carry: tuple, signal: jax.Array) -> tuple[tuple, None]:
            afferents, cortices, fields, last, rate, total = carry
            deposits = []
            for index, unit in enumerate(layers):
                afferents[index], current = _afferents(unit, afferents[index], signal[index])
                cortices[index], sums = _cortex(unit, cortices[index], current, fields, index, units_axis)
                deposits.append(sums)
            mean = problem.blur @ jnp.stack(deposits) @ problem.blur.swapaxes(2, 3) * problem.scale
            v = jnp.concatenate([v.ravel() for v, _ in cortices])[tapped]
            free = tap["gain_hz"] * jnp.maximum(v, 0) ** tap["exponent"]
            now = free / (1 + free * tap["refractory_ms"] / 1000)
            return (
                afferents,
                cortices,
                keep * fields + take * mean + take_last * last,
                mean,
                now,
                total + rate + now,
            ), None

        def one_bin(carry: tuple, signals: jax.Array) -> tuple[tuple, jax.Array]:
            (*carry, total), _ = jax.lax.scan(step, (*carry, jnp.zeros(len(tapped))), signals)
            return tuple(carry), total

        zeros = [jnp.zeros_like(unit["x"]) for unit in layers]
        roots = [jnp.sqrt(unit["floor"]) for unit in layers]
        rest = (
            [((zero,) * 6, (zero,) * 6, zero, zero) for zero in zeros],
            [(zero, root / (1 - root)) for zero, root in zip(zeros, roots, strict=True)],
            *jnp.zeros((2, *problem.scale.shape)),
            jnp.zeros(len(tapped)),
        )
        totals = jax.lax.scan(one_bin, rest, signals)[1]
        return contacts @ totals.T / (2 * problem.steps_per_bin) + problem.baseline[:, None]

    signals = problem.signal.reshape(-1, problem.steps_per_bin, *problem.signal.shape[1:])
    arguments = layers, jnp.asarray(signals), jnp.asarray(contacts)
    compiled = jax.jit(simulate).lower(*arguments).compile()
    return lambda: np.asarray(compiled(*arguments))
