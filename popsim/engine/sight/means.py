"""The means of products under round windows: in closed form, or else from pixels."""

import math
from collections.abc import Callable, Iterable
from functools import cache, cached_property, lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from popsim.engine.sight.painting import Fetch, paint
from popsim.engine.sight.products import Product, closed_form, cosines, is_empty, needs_pixels
from popsim.engine.sight.pyramid import Pyramid, Spread
from popsim.engine.sight.windows import Windows, integral, rotor
from popsim.stimuli.envelopes import Gaussian, Ring

_RECENT_FRAMES = 4


class LocalMeans:
    """The means of products under one round window for each unit."""

    def __init__(self, x_deg: NDArray, y_deg: NDArray, sigma_deg: NDArray, fetch: Fetch) -> None:
        self.windows, self._fetch = Windows.round(x_deg, y_deg, sigma_deg), fetch

    @cached_property
    def _pyramid(self) -> Pyramid:
        return Pyramid(self.windows)

    def of(self, products: Iterable[Product], spread: Spread) -> dict[Product, NDArray]:
        distinct = dict.fromkeys(products)
        drawn = [product for product in distinct if needs_pixels(product)]
        fetch = lru_cache(_RECENT_FRAMES)(self._fetch)  # a frame is needed again at once, for its square
        pixels = (
            self._pyramid.read([partial(paint, each, fetch=fetch) for each in drawn], spread) if drawn else ()
        )
        means, with_wave = dict(zip(drawn, pixels, strict=True)), cache(self._with_wave)
        return means | {
            product: self._closed(product, with_wave) for product in distinct if product not in means
        }

    def _closed(self, product: Product, with_wave: Callable[..., NDArray]) -> NDArray:
        mean = np.zeros_like(self.windows.x_deg)
        if is_empty(product) or (closed := closed_form(product)) is None:
            return mean
        waves = cosines(product)
        for wave_x, wave_y, phase in waves:
            turn = complex(math.cos(phase), math.sin(phase))
            mean += closed[0] / len(waves) * (turn * with_wave(closed[1], wave_x, wave_y)).real
        return mean

    def _with_wave(self, shape: Ring | Gaussian, wave_x: float, wave_y: float) -> NDArray:
        windows = self.windows
        within = integral(shape, windows, windows.along_axes(wave_x, wave_y))
        return within * rotor(wave_x * windows.x_deg + wave_y * windows.y_deg)
