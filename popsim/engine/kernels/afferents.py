"""Monocular gain control and the binocular sum.

Each eye's signal is complex: the real part drives a simple cell, the magnitude a complex one. A packet goes
through a block of steps one stage at a time, since one long loop would wait on its own chain of results.
"""

from typing import Any

from numpy.typing import NDArray

from popsim.engine.kernels.packets import BLOCK_STEPS, N_LAYERS, Band, Circuit, Inputs, State
from popsim.engine.kernels.simd import (
    LANES,
    Vector,
    all_equal,
    compiled,
    flushed,
    load,
    maximum,
    splat,
    splat_at,
    sqrt,
    store,
    store_at,
)


@compiled
def _save(lanes: NDArray, value: Vector) -> bool:
    """Store a state, and say whether it is as it was."""
    before, after = load(lanes), flushed(value)
    store(lanes, after)
    return all_equal(before, after)


@compiled
def _see(weights: NDArray, patterns: NDArray, signal: NDArray, packet: int, seen: NDArray) -> None:
    """Add up one eye's components into its tuned drive and its pool."""
    if len(patterns) == 0:
        for now in seen:
            store(now.real, splat(0.0))
            store(now.imaginary, splat(0.0))
            store(now.pool, splat(0.0))
    for component in range(len(patterns)):
        weight = weights[patterns[component], packet]
        cos, sin, pool = load(weight.cos), load(weight.sin), load(weight.pool)
        mirrored_cos, mirrored_sin = load(weight.mirrored_cos), load(weight.mirrored_sin)
        for step in range(len(seen)):
            now, at = seen[step], 3 * (step * len(patterns) + component)
            along, across = splat_at(signal, at), splat_at(signal, at + 1)
            real = cos * along - sin * across
            imaginary = mirrored_cos * across + mirrored_sin * along
            pooled = pool * splat_at(signal, at + 2)
            if component > 0:
                real, imaginary = real + load(now.real), imaginary + load(now.imaginary)
                pooled = pooled + load(now.pool)
            store(now.real, real)
            store(now.imaginary, imaginary)
            store(now.pool, pooled)


@compiled
def _control_gain(unit: Any, wiring: Any, saved: Any, seen: NDArray, other_seen: NDArray) -> bool:
    """Replace one eye's drive by its monocular response. True if the state is unchanged."""
    real, imaginary = load(saved.real), load(saved.imaginary)
    suppression, adapted = load(saved.suppression), load(saved.adapted)
    own_pool, other_pool, rest = load(wiring.own_pool), load(wiring.other_pool), load(unit.rest)
    lag_decay, lag_mean = load(unit.lag_decay), load(unit.lag_mean)
    other_now, other_later = other_pool * (1.0 - lag_mean), other_pool * (1.0 - lag_decay)
    # Mid-step, adaptation has already moved half a step towards the pool.
    rate = load(unit.adaptation_rate)
    fresh = 0.5 * rate * load(unit.adaptation)
    pool_share, adapted_share = 1.0 + fresh, load(unit.adaptation) - fresh
    for step in range(len(seen)):
        now, other = seen[step], load(other_seen[step].pool)
        other = other / (1.0 + load(unit.saturation) * other)
        pool = own_pool * load(now.pool) + other_now * other + lag_mean * suppression
        conductance = pool_share * pool + (rest + adapted_share * adapted)
        suppression = lag_decay * suppression + other_later * other
        adapted = adapted + rate * (pool - adapted)
        # 1 / (1 + g + g^2 / 2) stands for exp(-g): second order, and it never rings, however large g is.
        boost = 1.0 + 0.5 * conductance
        decay = 1.0 / (1.0 + conductance * boost)
        real = (real + load(now.real) * boost) * decay
        imaginary = (imaginary + load(now.imaginary) * boost) * decay
        store(now.real, real)
        store(now.imaginary, imaginary)
    unchanged = _save(saved.real, real) & _save(saved.imaginary, imaginary)
    return unchanged & _save(saved.suppression, suppression) & _save(saved.adapted, adapted)


@compiled
def _sum_eyes(unit: Any, saved: Any, left: NDArray, right: NDArray, drive: NDArray, slot: int) -> bool:
    adapted, output = load(saved.adapted), load(saved.output)
    rate, strength = load(unit.binocular_rate), load(unit.binocular_adaptation)
    complexity, half_weight = load(unit.complexity), load(unit.half_weight)
    for step in range(len(left)):
        real = load(left[step].real) + load(right[step].real)
        imaginary = load(left[step].imaginary) + load(right[step].imaginary)
        amplitude = sqrt(real * real + imaginary * imaginary)
        adapted = adapted + rate * (amplitude - adapted)
        before, output = output, maximum(real, complexity * amplitude) / (1.0 + strength * adapted)
        store_at(drive, step * drive.shape[1] + slot, half_weight * (before + output))
    return _save(saved.adapted, adapted) & _save(saved.output, output)


@compiled
def advance_afferents(
    circuit: Circuit, inputs: Inputs, state: State, band: Band, first_step: int, n_steps: int
) -> None:
    """Fill `state.drive` for a block of steps. `first_step` counts from the start of `inputs`."""
    left, right, drive = band.seen[0, :n_steps], band.seen[1, :n_steps], state.drive
    for row in range(band.first_row, band.end_row):
        for layer in range(N_LAYERS):
            left_signal = inputs.left_signal[layer, first_step:]
            right_signal = inputs.right_signal[layer, first_step:]
            steady = inputs.steady[layer, first_step // BLOCK_STEPS]
            for packet in range(circuit.cell_start[row, layer, 0], circuit.cell_start[row, layer, -1]):
                unit, saved, slot = circuit.afferent[packet], state.afferent[packet], packet * LANES
                if steady and state.settled[packet]:
                    # The last block changed nothing, so with the same input this one would not either.
                    output = load(saved.output)
                    for step in range(n_steps):
                        store_at(
                            drive, step * drive.shape[1] + slot, load(unit.half_weight) * (output + output)
                        )
                    continue
                _see(inputs.weights, inputs.left, left_signal, packet, left)
                _see(inputs.weights, inputs.right, right_signal, packet, right)
                unchanged = _control_gain(unit, unit.left, saved.left, left, right)
                unchanged &= _control_gain(unit, unit.right, saved.right, right, left)
                unchanged &= _sum_eyes(unit, saved, left, right, drive, slot)
                state.settled[packet] = steady & unchanged
