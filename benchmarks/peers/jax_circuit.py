"""The circuit in JAX: one `jit` around a `scan`, float32.

Each layer is a dense array of grid cells, padded to the fullest, so that reading a pool is a broadcast and
filling it is a sum. That is far faster under XLA than gathers and segment sums.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from benchmarks.peers.problem import Problem
from popsim.engine.kernels.packets import BLOCK_STEPS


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


def _filtered(unit: dict, linear: list, sums: list) -> tuple[list, list]:
    """The drive's real and imaginary part, and the three filters' sums of each."""
    risen = [new + unit["filter_rising_share"] * old for new, old in zip(linear, sums[:2], strict=True)]
    drive = [new + unit["filter_fading_share"] * old for new, old in zip(risen, sums[2:4], strict=True)]
    cos, sin, (x, y) = unit["filter_cos"], unit["filter_sin"], sums[4:]
    decays = [unit[f"filter_{name}_decay"] for name in ("rising", "fading", "direction") for _ in range(2)]
    stepped = [
        decay * old + new for decay, old, new in zip(decays, sums, linear + risen + drive, strict=True)
    ]
    return [drive[0] + cos * x - sin * y, drive[1] + sin * x + cos * y], stepped


def _linear(own: dict, signal: jax.Array) -> list:
    return [
        own[f"{part}_along"] * signal[0] + own[f"{part}_across"] * signal[1] for part in ("real", "imaginary")
    ]


def _adapt(unit: dict, state: tuple, adapted: list, signals: jax.Array) -> tuple[list, list]:
    """One block's step. Also the line that each eye's conductance follows, without the lagging sums."""
    stepped, lines = [], []
    for eye, own in enumerate(unit["eyes"]):
        lagging, pooled = state[eye][2:4]
        drives = (_linear(own, signal[:, eye]) for signal in signals)
        size = sum(jnp.sqrt(real**2 + imaginary**2) for real, imaginary in drives) / len(signals)
        target = own["target"] + own["target_of_pooled"] * pooled + own["target_of_lagging"] * lagging
        change = unit["block_rate"] * (target + own["by_drive"] * size - adapted[eye])
        stepped.append(adapted[eye] + BLOCK_STEPS * change)
        strength = unit["half_adaptation"]
        lines.append((own["steady"] + strength * (adapted[eye] + 0.5 * change), strength * change))
    return stepped, lines


def _afferents(
    unit: dict, state: tuple, signal: jax.Array, lines: list, in_block: jax.Array
) -> tuple[tuple, jax.Array]:
    *eyes, before = state
    for eye, (real, imaginary, lagging, pooled, *sums) in enumerate(eyes):
        own, (start, slope) = unit["eyes"][eye], lines[eye]
        half_conductance = start + in_block * slope + own["of_pooled"] * pooled + own["of_lagging"] * lagging
        boost = 1 + half_conductance
        decay = 0.5 / (0.5 + half_conductance * boost)
        drive, sums = _filtered(unit, _linear(own, signal[:, eye]), sums)
        eyes[eye] = (
            (real + drive[0] * boost) * decay,
            (imaginary + drive[1] * boost) * decay,
            unit["lag_decay"] * lagging + unit["eyes"][1 - eye]["seen"],
            unit["pool_decay"] * pooled + own["seen"],
            *sums,
        )
    real, imaginary = eyes[0][0] + eyes[1][0], eyes[0][1] + eyes[1][1]
    product = eyes[0][0] * eyes[1][0] + eyes[0][1] * eyes[1][1]
    excess = unit["incoherent"] * product
    amplitude = jnp.sqrt(jnp.maximum(real * real + imaginary * imaginary + excess, 0))
    output = jnp.maximum(jnp.minimum(real, amplitude), unit["complexity"] * amplitude)
    return (*eyes, output), unit["half_weight"] * (before + output)


def _cortex(
    problem: Problem, unit: dict, state: tuple, drive: jax.Array, grids: tuple, place: tuple
) -> tuple:
    (v, a, relayed, surround), (fields, gains), (layer, axis) = state, grids, place

    def read(field: jax.Array) -> jax.Array:
        corners = field[:-1, :-1], field[:-1, 1:], field[1:, :-1], field[1:, 1:]
        a, b, c, d = (jnp.expand_dims(corner, axis) for corner in corners)
        return a + unit["x"] * (b - a) + unit["y"] * (c - a + unit["x"] * (d - c - b + a))

    mean, cos, sin = (read(fields[max(layer - 1, 0), channel]) for channel in (1, 2, 3))
    field, current = jnp.maximum(mean + unit["cos"] * cos + unit["sin"] * sin, 0), drive
    if layer:
        direct, passed = problem.layer["direct"], read(gains[0]) * drive
        if layer > 1:
            passed = read(gains[1]) * (passed + direct[1] * (drive - passed))
        before, relayed = relayed, relayed + problem.layer["rate"][layer] * (passed - relayed)
        current = direct[layer] * drive + (1 - direct[layer]) / 2 * (before + relayed)
        current += unit["feedforward_weight"] * field
    half = unit["surround_weight"] * field * field
    u = unit["floor"] + unit["pool_weight"] * jnp.maximum(read(fields[layer, 0]), 0) + half + surround
    a = a + (jnp.sqrt(u) - a) * unit["modulator_rate"]
    stepped = v + (current - a * v) / (unit["potential_steps"] + 0.5 * a)
    sums = [(v * v * u).sum(axis)]
    for sent in (stepped, stepped * unit["cos"], stepped * unit["sin"]):
        sums.append(sent.sum(axis) if layer < 2 else jnp.zeros_like(sums[0]))
    return (stepped, a, relayed, half), jnp.stack(sums)


def prepare(problem: Problem, units_axis: int) -> Callable[[], NDArray]:
    """Returns the function to time, already compiled, which gives (site, bin)."""
    layers, place = _dense(problem, units_axis)
    (keep, take, take_last), mean_unit = problem.filters[..., None, None], problem.mean_unit
    tapped, tap, contacts = place[problem.tapped], problem.tap, problem.contacts.toarray()

    def simulate(layers: list[dict], signals: jax.Array, contacts: jax.Array) -> jax.Array:
        def step(lines: list, carry: tuple, now: tuple) -> tuple[tuple, None]:
            (afferents, cortices, modulators, fields, last, rate, total), (signal, in_block) = carry, now
            deposits, grids = [], (fields, problem.input_gain * mean_unit["afferent_weight"] / modulators)
            for index, unit in enumerate(layers):
                afferents[index], current = _afferents(
                    unit, afferents[index], signal[index], lines[index], in_block
                )
                cortices[index], sums = _cortex(
                    problem, unit, cortices[index], current, grids, (index, units_axis)
                )
                deposits.append(sums)
            mean = problem.blur @ jnp.stack(deposits) @ problem.blur.swapaxes(2, 3) * problem.scale
            v = jnp.concatenate([v.ravel() for v, *_ in cortices])[tapped]
            free = tap["gain_hz"] * jnp.maximum(v, 0) ** tap["exponent"]
            now = free / (1 + free * tap["refractory_ms"] / 1000)
            fields = keep * fields + take * mean + take_last * last
            u = mean_unit["floor"] + mean_unit["pool_weight"] * jnp.maximum(fields[:2, 0], 0)
            u += mean_unit["surround_weight"] * fields[0, 1] ** 2
            modulators += (jnp.sqrt(u) - modulators) / (mean_unit["modulator_steps"] + 0.5)
            return (afferents, cortices, modulators, fields, mean, now, total + rate + now), None

        def one_block(carry: tuple, signals: jax.Array) -> tuple[tuple, jax.Array]:
            adapted, *fast = carry
            of_layers = signals[:: problem.size_stride].swapaxes(0, 1)
            adapted, lines = map(list, zip(*map(_adapt, layers, fast[0], adapted, of_layers), strict=True))
            steps = signals, jnp.arange(BLOCK_STEPS, dtype=jnp.float32)
            (*fast, total), _ = jax.lax.scan(partial(step, lines), (*fast, jnp.zeros(len(tapped))), steps)
            return (adapted, *fast), total

        zeros = [jnp.zeros_like(unit["x"]) for unit in layers]
        roots = [jnp.sqrt(unit["floor"]) for unit in layers]
        rest = (
            [[zero, zero] for zero in zeros],
            [((zero,) * 10, (zero,) * 10, zero) for zero in zeros],
            [(zero, zero + root, zero, zero) for zero, root in zip(zeros, roots, strict=True)],
            jnp.sqrt(mean_unit["floor"]),
            *jnp.zeros((2, *problem.scale.shape)),
            jnp.zeros(len(tapped)),
        )
        totals = jax.lax.scan(one_block, rest, signals)[1]
        return contacts @ totals.T / (2 * problem.steps_per_bin) + problem.baseline[:, None]

    signals = problem.signal.reshape(-1, problem.steps_per_bin, *problem.signal.shape[1:])
    arguments = layers, jnp.asarray(signals), jnp.asarray(contacts)
    compiled = jax.jit(simulate).lower(*arguments).compile()
    return lambda: np.asarray(compiled(*arguments))
