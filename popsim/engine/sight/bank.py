"""The planes of weights that are in use, and what computing them needs."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from popsim.engine.coefficients import direction_filter, drive_gain
from popsim.engine.kernels.packets import aligned_zeros, padded_length
from popsim.engine.kernels.simd import NEGLIGIBLE
from popsim.engine.layout import Layout
from popsim.engine.sight.means import LocalMeans
from popsim.engine.sight.painting import picture_of
from popsim.engine.sight.products import Product, needs_pixels
from popsim.engine.sight.pyramid import PICTURES_AT_ONCE, Pyramid, Spread
from popsim.engine.sight.terms import View
from popsim.population.dataset import Units
from popsim.population.fields import field_centres, gabors, widest_pixel_deg
from popsim.stimuli.components import EYES

# Below these, handing closed forms to threads costs more than it saves. Above, their temporaries are large.
_UNITS_FOR_THREADS = range(2000, 320_000)
_BLOCK_BYTES = 64 * 2**20


class _Reordered(dict):
    """A population's arrays in another order, made as they are asked for."""

    def __init__(self, units: Units, order: NDArray) -> None:
        self._units, self._order = units, order

    def __missing__(self, name: str) -> NDArray:
        return self.setdefault(name, self._units[name].take(self._order))


class WeightBank:
    """Conditions share the weights of the views that they have in common.

    `units` are in the order of their `slots`, so that neighbours read the same part of a picture.
    """

    def __init__(self, units: Units, layout: Layout, dt_ms: float) -> None:
        self.slots = np.flatnonzero(layout.unit.ravel() < len(units))
        order = layout.unit.ravel()[self.slots]
        self.units = own = replace(units, layer=units.layer[order], values=_Reordered(units, order))
        self.drive_gain = {eye: drive_gain(own, eye, dt_ms) for eye in EYES}
        self.direction_gain = cache(lambda: direction_filter(own, dt_ms).direct)
        coarsest_deg = cache(lambda: float(np.median(widest_pixel_deg(units))))
        self.fetch = fetch = lambda envelope, within: picture_of(envelope, within, coarsest_deg())
        self.gabors = cache(lambda eye: gabors(own, eye))
        self.fields = cache(lambda eye: LocalMeans(*field_centres(own, eye), own["rf_sigma_deg"], fetch))
        self.pools = cache(
            lambda eye: LocalMeans(
                *field_centres(own, eye), own["rf_sigma_deg"] * own["surround_ratio"], fetch
            )
        )
        self.pyramids: dict[str, Pyramid] = {}
        self.planes: dict[View, list[int]] = {}
        self.weights = aligned_zeros((1, padded_length(layout.unit.size)))
        self.spread: Spread = map

    @property
    def sparingly(self) -> Spread:
        return self.spread if len(self.slots) in _UNITS_FOR_THREADS else map

    def hold(self, views: Collection[View], spread: Spread = map, room: int = 0) -> None:
        """Compute the views that are missing, in the places of those that are no longer needed.

        If the bank has to grow, it makes `room` for at least so many planes.
        """
        if (n_planes := sum(len(view.targets) for view in views)) > len(self.weights):
            self.planes, self.weights = {}, aligned_zeros((max(n_planes, room), self.weights.shape[1]))
        self.planes = {view: planes for view, planes in self.planes.items() if view in views}
        taken = {plane for planes in self.planes.values() for plane in planes}
        free = (plane for plane in range(len(self.weights)) if plane not in taken)
        by_class: dict[type[View], list[View]] = {}
        for view in views:
            if view not in self.planes:
                self.planes[view] = [next(free) for _ in view.targets]
                by_class.setdefault(type(view), []).append(view)
        self.spread = spread
        try:
            for kind, own in by_class.items():
                kind.fill(own, self)
        finally:
            self.spread = map  # it refers to the run, and a cycle would keep both in memory

    def write(self, view: View, planes: Sequence[NDArray]) -> None:
        for plane, values in zip(self.planes[view], planes, strict=True):
            self.weights[plane][self.slots] = np.where(np.abs(values) < NEGLIGIBLE, 0, values)

    def blocks(self, views: list[Any], most: int, planes_each: int) -> Iterator[list[Any]]:
        """Few enough at a time that their temporary planes stay small."""
        count = int(np.clip(_BLOCK_BYTES // (4 * planes_each * len(self.slots)), 4, most))
        return (views[first : first + count] for first in range(0, len(views), count))

    def fill_from_means(
        self,
        views: list[Any],
        windows: Callable[[str], LocalMeans],
        products: Callable[[Any], list[Product]],
        planes: Callable[..., Sequence[NDArray]],
    ) -> None:
        """Write `planes(view, *means)`, given the means of `products(view)` under an eye's `windows`."""

        def fill(block: list[View], spread: Spread, sparingly: Spread) -> None:
            needed = [products(view) for view in block]
            means = windows(block[0].eye).of((each for own in needed for each in own), spread)
            list(
                sparingly(
                    lambda view, own: self.write(view, planes(view, *map(means.get, own))), block, needed
                )
            )

        drawn = {view: None for view in views if any(map(needs_pixels, products(view)))}
        list(
            self.sparingly(lambda view: fill([view], map, map), [view for view in views if view not in drawn])
        )
        for eye in EYES:
            # A frame needs two pictures: itself and its square.
            for block in self.blocks([view for view in drawn if view.eye == eye], PICTURES_AT_ONCE // 2, 2):
                fill(block, self.spread, self.sparingly)
