"""Monocular gain control and the binocular sum.

Each eye's signal is complex: the real part drives a simple cell, the magnitude a complex one.
"""

from typing import Any

from popsim.engine.kernels.packets import N_LAYERS, Band, Circuit, Inputs, State
from popsim.engine.kernels.simd import (
    LANES,
    Vector,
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

_Seen = tuple[Vector, Vector, Vector]  # the tuned drive, real and imaginary, and the pool
_Eye = tuple[Vector, Vector, Vector, Vector]  # the fields of an eye's state


@compiled
def _see(weights: Any, patterns: Any, signal: Any, packet: int, step: int) -> _Seen:
    real = imaginary = pool = splat(0.0)
    for component in range(len(patterns)):
        weight = weights[patterns[component], packet]
        at = 3 * (step * len(patterns) + component)
        along, across = splat_at(signal, at), splat_at(signal, at + 1)
        real = real + load(weight.cos) * along - load(weight.sin) * across
        imaginary = imaginary + load(weight.mirrored_cos) * across + load(weight.mirrored_sin) * along
        pool = pool + load(weight.pool) * splat_at(signal, at + 2)
    return real, imaginary, pool


@compiled
def _step_eye(unit: Any, wiring: Any, eye: _Eye, seen: _Seen, other_pool: Vector) -> _Eye:
    real, imaginary, suppression, adapted = eye
    target = load(wiring.other_pool) * other_pool
    behind = suppression - target
    pool = load(wiring.own_pool) * seen[2] + (target + behind * load(unit.lag_mean))
    half_change = (pool - adapted) * load(unit.adaptation_half_rate)
    adapted = adapted + half_change
    conductance = load(unit.rest) + pool + load(unit.adaptation) * adapted
    # 1 / (1 + g + g^2 / 2) stands for exp(-g): second order, and it never rings, however large g is.
    boost = 1.0 + 0.5 * conductance
    decay = 1.0 / (1.0 + conductance * boost)
    return (
        (real + seen[0] * boost) * decay,
        (imaginary + seen[1] * boost) * decay,
        target + behind * load(unit.lag_decay),
        adapted + half_change,
    )


@compiled
def _load_eye(state: Any) -> _Eye:
    return load(state.real), load(state.imaginary), load(state.suppression), load(state.adapted)


@compiled
def _store_eye(state: Any, eye: _Eye) -> None:
    store(state.real, flushed(eye[0]))
    store(state.imaginary, flushed(eye[1]))
    store(state.suppression, flushed(eye[2]))
    store(state.adapted, flushed(eye[3]))


@compiled
def advance_afferents(
    circuit: Circuit, inputs: Inputs, state: State, band: Band, first_step: int, n_steps: int
) -> None:
    """Fill `state.drive` for a block of steps. `first_step` counts from the start of `inputs`."""
    weights, drive = inputs.weights, state.drive
    for row in range(band.first_row, band.end_row):
        for layer in range(N_LAYERS):
            left_signal = inputs.left_signal[layer, first_step:]
            right_signal = inputs.right_signal[layer, first_step:]
            for packet in range(circuit.cell_start[row, layer, 0], circuit.cell_start[row, layer, -1]):
                unit, saved = circuit.afferent[packet], state.afferent[packet]
                left, right = _load_eye(saved.left), _load_eye(saved.right)
                adapted, output = load(saved.adapted), load(saved.output)
                for step in range(n_steps):
                    left_seen = _see(weights, inputs.left, left_signal, packet, step)
                    right_seen = _see(weights, inputs.right, right_signal, packet, step)
                    left = _step_eye(unit, unit.left, left, left_seen, right_seen[2])
                    right = _step_eye(unit, unit.right, right, right_seen, left_seen[2])

                    real, imaginary = left[0] + right[0], left[1] + right[1]
                    amplitude = sqrt(real * real + imaginary * imaginary)
                    adapted = adapted + (amplitude - adapted) * load(unit.binocular_rate)
                    gain = load(unit.half_weight) / (1.0 + load(unit.binocular_adaptation) * adapted)
                    before, output = output, gain * maximum(real, load(unit.complexity) * amplitude)
                    store_at(drive, step * drive.shape[1] + packet * LANES, before + output)
                _store_eye(saved.left, left)
                _store_eye(saved.right, right)
                store(saved.adapted, flushed(adapted))
                store(saved.output, flushed(output))
