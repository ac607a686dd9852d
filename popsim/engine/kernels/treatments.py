"""Interventions: a factor on the input of the units in a patch, and a current that is added to it."""

from popsim.engine.kernels.inlining import compiled
from popsim.engine.kernels.packets import Treatments
from popsim.engine.kernels.simd import Vector, maximum, minimum, splat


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
