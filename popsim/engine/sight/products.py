"""Products of patterns, and their means under round windows: in closed form, or else from pixels."""

import math
from collections.abc import Callable, Iterable
from functools import cache, cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from popsim.engine.sight.pyramid import Pyramid, Spread
from popsim.engine.sight.windows import Windows, integral, rotor
from popsim.stimuli.components import Pattern
from popsim.stimuli.envelopes import Bounds, Envelope, Gaussian, Image, Pixels, Ring
from popsim.stimuli.films import Frame

_PIXELS_A_SIDE, _MOST_PIXELS_A_SIDE = 512, 4096
_PIXELS_PER_CYCLE = 4
_RECENT_FRAMES = 4
_SUBDIVISIONS = 4  # of pictures whose pixels do not line up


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


def _closed_form(product: Product) -> tuple[float, Ring | Gaussian] | None:
    """The product of the envelopes, as a multiple of one shape."""
    envelopes = [factor.envelope for factor in product]
    match [each for each in envelopes if not (isinstance(each, Ring) and each.fills_field)] or envelopes[:1]:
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


def _is_empty(product: Product) -> bool:
    return len(product) == 2 and are_apart(product[0].envelope, product[1].envelope)


def needs_pixels(product: Product) -> bool:
    return not _is_empty(product) and _closed_form(product) is None


class LocalMeans:
    """The means of products under one round window for each unit."""

    def __init__(self, x_deg: NDArray, y_deg: NDArray, sigma_deg: NDArray) -> None:
        self.windows = Windows.round(x_deg, y_deg, sigma_deg)

    @cached_property
    def _pyramid(self) -> Pyramid:
        return Pyramid(self.windows)

    def of(self, products: Iterable[Product], spread: Spread) -> dict[Product, NDArray]:
        distinct = dict.fromkeys(products)
        drawn = [product for product in distinct if needs_pixels(product)]
        fetch = lru_cache(_RECENT_FRAMES)(_fetch)  # a frame is needed again at once, for its square
        pixels = (
            self._pyramid.read([partial(paint, each, fetch=fetch) for each in drawn], spread) if drawn else ()
        )
        means, with_wave = dict(zip(drawn, pixels, strict=True)), cache(self._with_wave)
        return means | {
            product: self._closed(product, with_wave) for product in distinct if product not in means
        }

    def _closed(self, product: Product, with_wave: Callable[..., NDArray]) -> NDArray:
        mean = np.zeros_like(self.windows.x_deg)
        if _is_empty(product) or (closed := _closed_form(product)) is None:
            return mean
        # cos(a) cos(b) = (cos(a + b) + cos(a - b)) / 2
        waves = [np.array([each.wave_x, each.wave_y, each.phase_at_origin]) for each in product]
        sums = waves if len(waves) == 1 else [waves[0] + waves[1], waves[0] - waves[1]]
        for wave_x, wave_y, phase in map(np.ndarray.tolist, sums):
            turn = complex(math.cos(phase), math.sin(phase))
            mean += closed[0] / len(sums) * (turn * with_wave(closed[1], wave_x, wave_y)).real
        return mean

    def _with_wave(self, shape: Ring | Gaussian, wave_x: float, wave_y: float) -> NDArray:
        windows = self.windows
        within = integral(shape, windows, windows.along_axes(wave_x, wave_y))
        return within * rotor(wave_x * windows.x_deg + wave_y * windows.y_deg)


def _fetch(envelope: Image | Frame, within: Bounds) -> Pixels:
    return envelope.picture(within)


def paint(product: Product, within: Bounds, fetch: Callable[..., Pixels] = _fetch) -> Pixels:
    """On the pixels of its finest picture where those will do."""
    envelopes = dict.fromkeys(factor.envelope for factor in product)
    pictures: dict[Envelope, Pixels] = {
        each: fetch(each, within) for each in envelopes if isinstance(each, Image | Frame)
    }
    for envelope in envelopes:
        within = within.within(envelope.bounds)
    if within.empty:
        return Pixels(np.empty((0, 0)), 0, 0, 1, sharp=True)
    canvas = _canvas(product, list(pictures.values()), within)
    values = None
    for factor in product:
        own = _on_canvas(pictures.get(factor.envelope, factor.envelope), canvas)
        if factor.wave_x or factor.wave_y:
            x, y = canvas.axes()
            own = (
                own
                * (rotor(factor.wave_x * x) * rotor(factor.wave_y * y + factor.phase_at_origin)[:, None]).real
            )
        values = own if values is None else values * own
    return canvas._replace(values=np.asarray(values))


def _canvas(product: Product, pictures: list[Pixels], within: Bounds) -> Pixels:
    """Only its geometry counts."""
    side_deg = max(within.right - within.left, within.top - within.bottom)
    wave = sum(math.hypot(factor.wave_x, factor.wave_y) for factor in product)
    widest_deg = math.tau / wave / _PIXELS_PER_CYCLE if wave else math.inf
    finest = min(pictures, key=lambda picture: picture.pixel_deg, default=None)
    if finest is None:
        finest = Pixels(np.empty((1, 1)), within.left, within.bottom, side_deg / _PIXELS_A_SIDE, sharp=False)
    elif finest.sharp and not all(_line_up(finest, other) for other in pictures):
        widest_deg = min(widest_deg, finest.pixel_deg / _SUBDIVISIONS)
    elif any(
        isinstance(each.envelope, Ring | Gaussian) and each.envelope.bounds.right < math.inf
        for each in product
    ):
        widest_deg = min(widest_deg, side_deg / 64)
    # Samples have no finer detail to show, unless they are so coarse that they are seen as squares.
    if pictures and finest.pixel_deg <= widest_deg * (1 if finest.sharp else 2):
        return finest
    most = math.floor(_MOST_PIXELS_A_SIDE * finest.pixel_deg / side_deg)
    pixel_deg = finest.pixel_deg / max(min(math.ceil(finest.pixel_deg / widest_deg), most), 1)
    centres, counts = [], []
    for axis, low, high in zip(finest.axes(), within[::2], within[1::2], strict=True):
        edge = axis[0] - finest.pixel_deg / 2
        first, end = math.floor((low - edge) / pixel_deg), math.ceil((high - edge) / pixel_deg)
        centres.append(edge + (first + end) / 2 * pixel_deg)
        counts.append(end - first)
    return Pixels(np.broadcast_to(0, counts[::-1]), centres[0], centres[1], pixel_deg, sharp=False)


def _line_up(first: Pixels, second: Pixels) -> bool:
    return first.values.shape == second.values.shape and first[1:4] == second[1:4]


def _on_canvas(shape: Pixels | Envelope, canvas: Pixels) -> NDArray:
    if isinstance(shape, Pixels) and _line_up(shape, canvas):
        return shape.values
    x, y = canvas.axes()
    x, y = x - shape.x_deg, y - shape.y_deg
    if isinstance(shape, Pixels):
        rows, columns = (
            np.floor(axis / shape.pixel_deg + count / 2).clip(-1, count).astype(int) + 1
            for axis, count in zip((y, x), shape.values.shape, strict=True)
        )
        return np.pad(shape.values, 1)[np.ix_(rows, columns)]
    diameter = 2 * np.hypot(x.astype(np.float32), y[:, None].astype(np.float32))
    if isinstance(shape, Gaussian):
        return np.exp(-np.minimum((diameter / shape.sigma_deg) ** 2 / 8, 40))
    assert isinstance(shape, Ring)
    # The share of each pixel that lies inside, were the edge straight
    outer, inner = (
        np.clip((limit - diameter) / (2 * canvas.pixel_deg) + 0.5, 0, 1)
        for limit in (shape.diameter_deg or math.inf, shape.inner_diameter_deg or -math.inf)
    )
    return outer - inner
