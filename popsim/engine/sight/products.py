"""Products of one or two patterns, from which local means and variances are made."""

import math
from typing import NamedTuple

import numpy as np

from popsim.stimuli.components import Pattern
from popsim.stimuli.envelopes import Envelope, Gaussian, Ring


class Factor(NamedTuple):
    """envelope * cos(wave . (position - the envelope's centre) + phase). Waves are in radians/deg."""

    envelope: Envelope
    wave_x: float = 0.0
    wave_y: float = 0.0
    phase: float = 0.0

    @property
    def phase_at_origin(self) -> float:
        return self.phase - self.wave_x * self.envelope.x_deg - self.wave_y * self.envelope.y_deg


Product = tuple[Factor, ...]  # of one or two


def phase_direction(pattern: Pattern) -> tuple[float, float]:
    """Where a grating's phase grows. Its bars drift the other way."""
    return math.sin(math.radians(pattern.orientation_deg)), -math.cos(math.radians(pattern.orientation_deg))


def are_apart(first: Envelope, second: Envelope) -> bool:
    if isinstance(first, Ring) and isinstance(second, Ring):
        distance = math.hypot(first.x_deg - second.x_deg, first.y_deg - second.y_deg)
        outer = [(each.diameter_deg or math.inf) / 2 for each in (first, second)]
        in_hole = (
            2 * (distance + outer[0]) <= second.inner_diameter_deg
            or 2 * (distance + outer[1]) <= first.inner_diameter_deg
        )
        return in_hole or distance >= sum(outer)
    return first.bounds.within(second.bounds).empty


def shapes_of(product: Product) -> list[Envelope]:
    """Its envelopes, less any that changes nothing."""
    envelopes = [factor.envelope for factor in product]
    return [each for each in envelopes if not (isinstance(each, Ring) and each.fills_field)] or envelopes[:1]


def cosines(product: Product) -> list[list[float]]:
    """The product of the carriers is the mean of cosines with these waves (x, y) and phases at the origin."""
    first, *others = (np.array([each.wave_x, each.wave_y, each.phase_at_origin]) for each in product)
    return [(first + sign * other).tolist() for other in others for sign in (1, -1)] or [first.tolist()]


def closed_form(product: Product) -> tuple[float, Ring | Gaussian] | None:
    """The product of the envelopes, as a multiple of one shape."""
    match shapes_of(product):
        case [Ring() | Gaussian() as only]:
            return 1.0, only
        case [Ring() as first, Ring() as second] if first == second:
            return 1.0, first
        case [Gaussian() as first, Gaussian() as second]:
            variance = first.sigma_deg**2 + second.sigma_deg**2
            share, dx, dy = (
                first.sigma_deg**2 / variance,
                second.x_deg - first.x_deg,
                second.y_deg - first.y_deg,
            )
            both = Gaussian(
                first.x_deg + share * dx, first.y_deg + share * dy, second.sigma_deg * math.sqrt(share)
            )
            return math.exp(-(dx**2 + dy**2) / (2 * variance)), both
    return None


def is_empty(product: Product) -> bool:
    return len(product) == 2 and are_apart(product[0].envelope, product[1].envelope)


def needs_pixels(product: Product) -> bool:
    return not is_empty(product) and closed_form(product) is None
