"""Bring one eye's components to a standard form, in which those that share a pattern are added."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Protocol, TypeVar

from numpy.typing import NDArray

from popsim.stimuli.components import Component, Pattern
from popsim.stimuli.envelopes import Ring
from popsim.stimuli.films import Film

SLIVER_MS = 1e-6  # shorter overlaps are rounding errors


class _Timed(Protocol):
    @property
    def onset_ms(self) -> float: ...

    @property
    def end_ms(self) -> float: ...


Timed = TypeVar("Timed", bound=_Timed)


@dataclass(frozen=True, eq=False)
class Source:
    """A pattern, and all that is shown through it during one stretch of time."""

    pattern: Pattern
    components: Sequence[Component]
    onset_ms: float
    end_ms: float

    def signal(self, edges_ms: NDArray) -> NDArray:
        first, *others = self.components
        near = (each for each in others if each.onset_ms < edges_ms.max() and each.end_ms > edges_ms.min())
        return sum((each.signal(edges_ms) for each in near), first.signal(edges_ms))


def stretches(items: Iterable[Timed]) -> Iterator[list[Timed]]:
    """Groups that are chained by overlapping in time, in order."""
    group: list[Timed] = []
    end_ms = -math.inf
    for item in sorted(items, key=lambda item: item.onset_ms):
        if group and item.onset_ms > end_ms - SLIVER_MS:
            yield group
            group = []
        group.append(item)
        end_ms = max(end_ms, item.end_ms)
    if group:
        yield group


def pairs(sources: Sequence[Source]) -> Iterator[tuple[Source, Source]]:
    """Each with itself, and with each other that is on at the same time."""
    going: list[Source] = []
    for source in sorted(sources, key=lambda source: source.onset_ms):
        going = [each for each in going if each.end_ms > source.onset_ms + SLIVER_MS] + [source]
        yield from ((each, source) for each in going)


def sources_of(components: Sequence[Component]) -> list[Source]:
    """`components` are one of an eye's `stretches`."""
    alike: dict[tuple[Pattern, float], list[Component]] = {}
    for component in map(_facing_up, _in_bands(_centred(components))):
        pattern = component.pattern
        # A film that starts at another time is at another frame.
        key = pattern, component.onset_ms if isinstance(pattern.envelope, Film) else 0
        alike.setdefault(key, []).append(component)
    return [
        Source(pattern, group, group[0].onset_ms, max(each.end_ms for each in group))
        for (pattern, _), own in alike.items()
        for group in stretches(own)
    ]


def _facing_up(component: Component) -> Component:
    """With an orientation under 180 deg. Motion is left to the signal, where a negative drift reverses it."""
    pattern = component.pattern
    half_turns, orientation_deg = divmod(round(pattern.orientation_deg, 9), 180)
    if half_turns % 2:
        component = component.conjugate()
    standard = Pattern(pattern.envelope, round(orientation_deg, 9), False, pattern.frequency_cpd)
    return component if standard == pattern else replace(component, pattern=standard)


def _centred(components: Sequence[Component]) -> Sequence[Component]:
    """A full field with no frequency has no centre of its own, so it takes that of a ring beside it."""
    rings = [each.pattern.envelope for each in components if isinstance(each.pattern.envelope, Ring)]
    if len(rings) < 2:
        return components
    centre = min(rings, key=lambda ring: ring.fills_field)
    field = Ring(centre.x_deg, centre.y_deg, None, 0.0)

    def is_placeless(pattern: Pattern) -> bool:
        ring = pattern.envelope
        return pattern.frequency_cpd is None and isinstance(ring, Ring) and ring.fills_field

    return [
        replace(each, pattern=replace(each.pattern, envelope=field)) if is_placeless(each.pattern) else each
        for each in components
    ]


def _in_bands(components: Sequence[Component]) -> Iterator[Component]:
    """Cut rings that share a centre at each other's edges, so that any two are equal or apart."""
    edges: dict[tuple[float, float], set[float]] = {}
    for ring in (each.pattern.envelope for each in components):
        if isinstance(ring, Ring):
            edges.setdefault((ring.x_deg, ring.y_deg), set()).update(_diameters(ring))
    for component in components:
        ring = component.pattern.envelope
        if len(components) == 1 or not isinstance(ring, Ring):
            yield component
            continue
        least, most = _diameters(ring)
        for inner, outer in pairwise(
            sorted(each for each in edges[ring.x_deg, ring.y_deg] if least <= each <= most)
        ):
            band = Ring(ring.x_deg, ring.y_deg, None if outer == math.inf else outer, inner)
            yield replace(component, pattern=replace(component.pattern, envelope=band))


def _diameters(ring: Ring) -> tuple[float, float]:
    return ring.inner_diameter_deg, ring.diameter_deg or math.inf
