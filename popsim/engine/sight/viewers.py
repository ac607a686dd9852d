"""Units whose weights are being computed, and what that needs."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from popsim.engine.coefficients import direction_filter, drive_gain
from popsim.engine.kernels.simd import NEGLIGIBLE
from popsim.engine.layout import Layout
from popsim.engine.sight.means import LocalMeans
from popsim.engine.sight.painting import picture_of
from popsim.engine.sight.products import Product, needs_pixels
from popsim.engine.sight.pyramid import PICTURES_AT_ONCE, Pyramid, Spread
from popsim.engine.sight.terms import View
from popsim.population.dataset import Units
from popsim.population.fields import field_centres, gabors, in_eye, widest_pixel_deg
from popsim.stimuli.components import EYES

# Below these, handing views to threads costs more than it saves. Above, their temporaries are large.
_UNITS_FOR_THREADS = range(2000, 320_000)
_BLOCK_BYTES = 64 * 2**20


class _Selected(dict):
    """Some of a population's values, made as they are asked for."""

    def __init__(self, units: Units, which: NDArray | slice) -> None:
        self._units, self._which = units, which

    def __missing__(self, name: str) -> NDArray:
        return self.setdefault(name, self._units[name][self._which])


class Viewers:
    """Some of a population's units, which write to their `slots` of a bank's planes."""

    planes: dict[View, list[int]]
    weights: NDArray
    spread: Spread

    def __init__(self, units: Units, which: NDArray | slice, layout: Layout, dt_ms: float) -> None:
        self.slots = layout.slot[which]
        self.units = own = replace(units, layer=units.layer[which], values=_Selected(units, which))
        self.drive_gain = {eye: drive_gain(own, eye, dt_ms) for eye in EYES}
        self.direction_gain = cache(lambda: direction_filter(own, dt_ms).direct)
        coarsest_deg = cache(lambda: float(np.median(widest_pixel_deg(units))))
        self.fetch = fetch = lambda envelope, within: picture_of(envelope, within, coarsest_deg())
        shape = cache(lambda: gabors(own, EYES[0]))
        self.gabors = cache(lambda eye: in_eye(shape(), own, eye))
        self.fields = cache(lambda eye: LocalMeans(*field_centres(own, eye), own["rf_sigma_deg"], fetch))
        self.pools = cache(
            lambda eye: LocalMeans(
                *field_centres(own, eye), own["rf_sigma_deg"] * own["surround_ratio"], fetch
            )
        )
        self.pyramids: dict[str, Pyramid] = {}

    @property
    def sparingly(self) -> Spread:
        return self.spread if len(self.slots) in _UNITS_FOR_THREADS else map

    def fill(
        self, views: Iterable[View], planes: dict[View, list[int]], weights: NDArray, spread: Spread
    ) -> None:
        by_class: dict[type[View], list[View]] = {}
        for view in views:
            by_class.setdefault(type(view), []).append(view)
        self.planes, self.weights, self.spread = planes, weights, spread
        try:
            for kind, own in by_class.items():
                kind.fill(own, self)
        finally:
            del self.weights, self.spread  # the last refers to the run, and a cycle would keep both in memory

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
