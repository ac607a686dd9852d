"""Interventions: a factor on the input of the units in a patch, and a current that is added to it."""

from numpy.typing import NDArray

from popsim.engine.kernels.packets import Circuit, Treatments
from popsim.engine.kernels.simd import LANES, Vector, compiled, load_at, maximum, minimum, splat, store_at


@compiled
def effect_at(treatments: Treatments, layer: int, step: int, x: Vector, y: Vector) -> tuple[Vector, Vector]:
    """The factor and the current in a layer, at places that are counted in cells."""
    gain, current = splat(1.0), splat(0.0)
    for each in range(len(treatments.gain)):
        if treatments.layers[each, layer]:
            across, along, radius = x - treatments.x[each], y - treatments.y[each], treatments.radius[each]
            inside = minimum(maximum((radius * radius - across * across - along * along) * 1e12, 0.0), 1.0)
            share = inside * treatments.shares[each, step]
            gain = gain * (1.0 - share + share * treatments.gain[each])
            current = current + share * treatments.current[each]
    return gain, current


@compiled
def treat(
    circuit: Circuit, treatments: Treatments, strip: tuple[int, int], step: int, inputs: NDArray, out: NDArray
) -> None:
    row, layer = strip
    units, starts = circuit.cortex, circuit.cell_start[row, layer]
    first = starts[0] * LANES
    for column in range(len(starts) - 1):
        for slot in range(starts[column] * LANES, starts[column + 1] * LANES, LANES):
            x, y = load_at(units.x, slot) + column, load_at(units.y, slot) + row
            gain, current = effect_at(treatments, layer, step, x, y)
            injected = current * load_at(treatments.input_gain, slot)
            store_at(out, slot - first, gain * load_at(inputs, slot - first) + injected)
