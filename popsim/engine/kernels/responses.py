"""What both kinds of afferent share: each eye's complex response, and the output that their sum gives.

The real part drives a simple cell, and the magnitude a complex one.
"""

from typing import Any

from numpy.typing import NDArray

from popsim.engine.kernels.inlining import compiled
from popsim.engine.kernels.packets import AFFERENT_STATE, BLOCK_STEPS, Job, afferent_coefficient
from popsim.engine.kernels.simd import (
    LANES,
    LINE,
    Vector,
    load,
    maximum,
    minimum,
    prefetch,
    saved_unchanged,
    sqrt,
    store_at,
)

Pair = tuple[Vector, Vector]

AHEAD = 2  # packets
STATE_SIZE = AFFERENT_STATE.itemsize // 4


@compiled
def step_response(response: Pair, drive: Pair, half_conductance: Vector) -> Pair:
    # 1 / (1 + g + g^2 / 2) stands for exp(-g): second order, and it never rings, however large g is.
    boost = 1.0 + half_conductance
    decay = 0.5 / (0.5 + half_conductance * boost)
    return (response[0] + drive[0] * boost) * decay, (response[1] + drive[1] * boost) * decay


@compiled
def responses_unchanged(saved: Any, left: Pair, right: Pair) -> bool:
    """Store both eyes' responses, and say whether they are as they were."""
    return (
        saved_unchanged(saved.left.real, left[0])
        & saved_unchanged(saved.left.imaginary, left[1])
        & saved_unchanged(saved.right.real, right[0])
        & saved_unchanged(saved.right.imaginary, right[1])
    )


@compiled
def rectify_and_adapt(job: Job, layer: int, packet: int, has_subunits: bool, adapts: bool) -> bool:
    """From the sums in `band.stages` to `state.drive`. Returns whether the states are as they were."""
    unit, saved, slot = job.circuit.afferent, job.state.afferent[packet], packet * LANES
    stages, drive = job.band.stages, job.state.drive
    adapted, output = load(saved.adapted), load(saved.output)
    rate = afferent_coefficient(unit.binocular_rate, layer, slot)
    strength = afferent_coefficient(unit.binocular_adaptation, layer, slot)
    complexity = afferent_coefficient(unit.complexity, layer, slot)
    half_weight = afferent_coefficient(unit.half_weight, layer, slot)
    for step in range(BLOCK_STEPS):
        real, amplitude = load(stages[step].real), sqrt(load(stages[step].energy))
        before, output = (
            output,
            maximum(minimum(real, amplitude) if has_subunits else real, complexity * amplitude),
        )
        if adapts:
            adapted = adapted + rate * (amplitude - adapted)
            output = output / (1.0 + strength * adapted)
        store_at(drive, step * drive.shape[1] + slot, half_weight * (before + output))
    return saved_unchanged(saved.adapted, adapted) & saved_unchanged(saved.output, output)


@compiled
def prefetch_state(packets: NDArray, size: int, step: int, packet: int) -> None:
    """One line in each step of a loop, since many at once would stall it. `size` counts float32 values."""
    prefetch(packets, (packet + AHEAD) * size + step * LINE)


@compiled
def prefetch_drive(drive: NDArray, step: int, packet: int) -> None:
    prefetch(drive, step * drive.shape[1] + (packet + AHEAD) * LANES)
