"""The planes of weights that are in use."""

import math
from collections.abc import Collection
from functools import cached_property

import numpy as np

from popsim.engine.kernels.packets import aligned_zeros, padded_length
from popsim.engine.layout import Layout
from popsim.engine.sight.pyramid import Spread
from popsim.engine.sight.terms import View
from popsim.engine.sight.viewers import Viewers
from popsim.population.dataset import Units

_UNITS_PER_PART = 26_000  # whose temporary arrays stay in the cache


class WeightBank:
    """Conditions share the weights of the views that they have in common."""

    def __init__(self, units: Units, layout: Layout, dt_ms: float) -> None:
        self._units, self._layout, self._dt_ms = units, layout, dt_ms
        self.planes: dict[View, list[int]] = {}
        self.weights = aligned_zeros((1, padded_length(layout.unit.size)))

    @cached_property
    def everyone(self) -> Viewers:
        """In the order of their slots, so that neighbours read the same part of a picture."""
        in_slots = self._layout.unit.ravel()
        return Viewers(self._units, in_slots[in_slots < len(self._units)], self._layout, self._dt_ms)

    def hold(self, views: Collection[View], spread: Spread = map, room: int = 0) -> None:
        """Compute the views that are missing, in the places of those that are no longer needed.

        If the bank has to grow, it makes `room` for at least so many planes.
        """
        if (n_planes := sum(len(view.targets) for view in views)) > len(self.weights):
            self.planes, self.weights = {}, aligned_zeros((max(n_planes, room), self.weights.shape[1]))
        self.planes = {view: planes for view, planes in self.planes.items() if view in views}
        taken = {plane for planes in self.planes.values() for plane in planes}
        free = (plane for plane in range(len(self.weights)) if plane not in taken)
        missing = [view for view in views if view not in self.planes]
        self.planes |= {view: [next(free) for _ in view.targets] for view in missing}

        # Pixels are read once for all units. A closed form is best worked out for a part of them at a time.
        ends = np.linspace(0, len(self._units), math.ceil(len(self._units) / _UNITS_PER_PART) + 1).astype(int)
        in_parts = dict.fromkeys(view for view in missing if len(ends) > 2 and view.has_closed_form)

        def fill_part(first: int, end: int) -> None:
            Viewers(self._units, slice(first, end), self._layout, self._dt_ms).fill(
                in_parts, self.planes, self.weights, map
            )

        if in_parts:
            list(spread(fill_part, ends[:-1], ends[1:]))
        if others := [view for view in missing if view not in in_parts]:
            self.everyone.fill(others, self.planes, self.weights, spread)
