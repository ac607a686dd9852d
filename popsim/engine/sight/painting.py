"""Products of patterns as pixels."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from popsim.engine.sight.products import Product, cosines, shapes_of
from popsim.engine.sight.windows import rotor
from popsim.stimuli.envelopes import Bounds, Envelope, Gaussian, Image, Pixels, Ring
from popsim.stimuli.films import Frame

_PIXELS_A_SIDE = 512  # where no picture brings its own
_FEWEST_A_SIDE = 128  # coarser pictures are subdivided, so that the other factor shows within their pixels
_NEIGHBOURS = 4  # on each side, through which a polynomial runs


Fetch = Callable[[Image | Frame, Bounds], Pixels]


def picture_of(envelope: Image | Frame, within: Bounds, coarsest_deg: float) -> Pixels:
    """Pixels over `coarsest_deg` are too few to be samples of a smooth picture, so they are squares."""
    picture = envelope.picture(within)
    return picture._replace(sharp=picture.sharp or picture.pixel_deg > coarsest_deg)


def paint(product: Product, within: Bounds, fetch: Fetch) -> Pixels:
    """On the lattice of its finest picture."""
    shapes, waves = shapes_of(product), cosines(product)
    pictures: dict[Envelope, Pixels] = {
        each: fetch(each, within) for each in dict.fromkeys(shapes) if isinstance(each, Image | Frame)
    }
    for shape in shapes:
        within = within.within(shape.bounds)
    if within.empty:
        return Pixels(np.empty((0, 0)), 0, 0, 1, sharp=True)
    has_carrier = any(factor.wave_x or factor.wave_y for factor in product)
    canvas = _canvas([pictures.get(shape) for shape in shapes], within, has_carrier)
    values, *others = (_on_canvas(pictures.get(shape, shape), canvas) for shape in shapes)
    if has_carrier:
        others.append(np.mean([_cosine(canvas, *wave) for wave in waves], axis=0))
    return canvas._replace(values=math.prod(others, start=values))


def _canvas(pictures: list[Pixels | None], within: Bounds, has_carrier: bool) -> Pixels:
    """Only its geometry counts. A shape that is no picture comes as None."""
    side_deg = max(within.right - within.left, within.top - within.bottom)
    own = Pixels(np.empty((1, 1)), within.left, within.bottom, side_deg / _PIXELS_A_SIDE, sharp=True)
    finest = min((each for each in pictures if each), key=lambda each: each.pixel_deg, default=own)
    if not has_carrier and all(each and _line_up(each, finest) for each in pictures):
        return finest
    n_parts = min(math.ceil(_FEWEST_A_SIDE * finest.pixel_deg / side_deg - 1e-9), 2**20)
    pixel_deg, centres, counts = finest.pixel_deg / n_parts, [], []
    for axis, low, high in zip(finest.axes(), within[::2], within[1::2], strict=True):
        edge = axis[0] - finest.pixel_deg / 2
        first, end = math.floor((low - edge) / pixel_deg + 1e-6), math.ceil((high - edge) / pixel_deg - 1e-6)
        centres.append(edge + (first + end) / 2 * pixel_deg)
        counts.append(max(end - first, 1))
    return Pixels(np.broadcast_to(0, counts[::-1]), centres[0], centres[1], pixel_deg, finest.sharp)


def _line_up(first: Pixels, second: Pixels) -> bool:
    return first.values.shape == second.values.shape and first[1:4] == second[1:4]


def _cosine(canvas: Pixels, wave_x: float, wave_y: float, phase: float) -> NDArray:
    """Its mean over each square. Samples hold nothing beyond half a cycle a pixel."""
    cycles = np.array([wave_x, wave_y]) * canvas.pixel_deg / math.tau
    kept = float(np.prod(np.sinc(cycles) if canvas.sharp else np.abs(cycles) < 0.5))
    x, y = canvas.axes()
    return (kept * rotor(wave_x * x) * rotor(wave_y * y + phase)[:, None]).real


def _on_canvas(shape: Pixels | Envelope, canvas: Pixels) -> NDArray:
    if isinstance(shape, Pixels) and _line_up(shape, canvas):
        return shape.values
    x, y = canvas.axes()
    x, y = x - shape.x_deg, y - shape.y_deg
    if isinstance(shape, Pixels):
        width = canvas.pixel_deg / shape.pixel_deg
        rows, columns = (
            _resampler(axis / shape.pixel_deg + (count - 1) / 2, width, count, shape.sharp)
            for axis, count in zip((y, x), shape.values.shape, strict=True)
        )
        return rows @ (columns @ shape.values.T).T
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


def _resampler(places: NDArray, width: float, n_pixels: int, sharp: bool) -> sparse.csr_array:
    """From pixels to `places` among them: by area over a `width` of at most 1, or along a smooth curve."""
    steps = np.arange(2) if sharp else np.arange(1 - _NEIGHBOURS, _NEIGHBOURS + 1)
    pixels = np.floor(places).astype(int)[:, None] + steps
    if sharp:
        weights = np.clip((0.5 - np.abs(pixels - places[:, None])) / width + 0.5, 0, 1)
    else:
        others = [steps[steps != step] for step in steps]
        lagrange = [
            ((places[:, None] % 1 - own) / (step - own)).prod(axis=1)
            for step, own in zip(steps, others, strict=True)
        ]
        weights = np.transpose(lagrange)
    weights[(pixels < 0) | (pixels >= n_pixels)] = 0
    starts = np.arange(0, weights.size + 1, len(steps))
    parts = (weights.astype(np.float32).ravel(), pixels.clip(0, n_pixels - 1).ravel(), starts)
    return sparse.csr_array(parts, (len(places), n_pixels))
