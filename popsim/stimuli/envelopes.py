"""Spatial contrast envelopes, and what a Gaussian field sees of them.

A field sees the root of the Gaussian-weighted mean of squared contrast: contrast energy is pooled, as in
Sit et al. (2009), and a uniform stimulus is seen at its own contrast.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import special

from popsim.stimuli.disc import share_in_disc

_GAUSSIAN_REACH = 5.0  # sigmas


class Bounds(NamedTuple):
    """A rectangle of the screen, in degrees. It may be endless."""

    left: float
    right: float
    bottom: float
    top: float

    @classmethod
    def around(cls, x_deg: float, y_deg: float, width_deg: float, height_deg: float) -> "Bounds":
        return cls(
            x_deg - width_deg / 2, x_deg + width_deg / 2, y_deg - height_deg / 2, y_deg + height_deg / 2
        )

    @property
    def empty(self) -> bool:
        return self.left >= self.right or self.bottom >= self.top

    def within(self, other: "Bounds") -> "Bounds":
        left, _, bottom, _ = map(max, self, other)
        _, right, _, top = map(min, self, other)
        return Bounds(left, right, bottom, top)


class Pixels(NamedTuple):
    """A picture centred on (`x_deg`, `y_deg`), with rows along y from its lowest value.

    A `sharp` one is made of uniform squares. Otherwise each value is a sample of a smooth picture.
    """

    values: NDArray
    x_deg: float
    y_deg: float
    pixel_deg: float
    sharp: bool

    def axes(self) -> tuple[NDArray, NDArray]:
        """x and y at the pixels' centres."""
        y, x = ((np.arange(count) - (count - 1) / 2) * self.pixel_deg for count in self.values.shape)
        return x + self.x_deg, y + self.y_deg


class Envelope(Protocol):
    @property
    def x_deg(self) -> float: ...

    @property
    def y_deg(self) -> float: ...

    @property
    def bounds(self) -> Bounds: ...

    def seen_by(self, x_deg: NDArray, y_deg: NDArray, sigma_deg: NDArray) -> NDArray:
        """The contrast, from 0 to 1, seen by Gaussian fields with these centres and sigmas."""

    def reaches(self, half_x_deg: float, half_y_deg: float) -> bool:
        """Whether it overlaps a rectangle centred on 0."""


def _distance_outside(envelope: Envelope, half_x_deg: float, half_y_deg: float) -> float:
    return math.hypot(max(abs(envelope.x_deg) - half_x_deg, 0), max(abs(envelope.y_deg) - half_y_deg, 0))


@dataclass(frozen=True)
class Ring:
    """A disc, or an annulus if `inner_diameter_deg` is above 0. Without a diameter it fills the field."""

    x_deg: float
    y_deg: float
    diameter_deg: float | None
    inner_diameter_deg: float

    @property
    def bounds(self) -> Bounds:
        return Bounds.around(self.x_deg, self.y_deg, *[self.diameter_deg or math.inf] * 2)

    @property
    def fills_field(self) -> bool:
        return self.diameter_deg is None and not self.inner_diameter_deg

    def seen_by(self, x_deg: NDArray, y_deg: NDArray, sigma_deg: NDArray) -> NDArray:
        x, y, sigma = (
            np.asarray(each, float) for each in (x_deg - self.x_deg, y_deg - self.y_deg, sigma_deg)
        )
        distance = np.sqrt(x * x + y * y) / sigma
        energy = np.ones_like(distance)
        if self.diameter_deg is not None:
            energy = share_in_disc(distance, self.diameter_deg / 2 / sigma)
        if self.inner_diameter_deg:
            energy -= share_in_disc(distance, self.inner_diameter_deg / 2 / sigma)
        return np.sqrt(np.maximum(energy, 0))

    def reaches(self, half_x_deg: float, half_y_deg: float) -> bool:
        farthest = math.hypot(abs(self.x_deg) + half_x_deg, abs(self.y_deg) + half_y_deg)
        nearest = _distance_outside(self, half_x_deg, half_y_deg)
        return 2 * nearest < (self.diameter_deg or math.inf) and 2 * farthest > self.inner_diameter_deg


@dataclass(frozen=True)
class Gaussian:
    x_deg: float
    y_deg: float
    sigma_deg: float

    @property
    def bounds(self) -> Bounds:
        return Bounds.around(self.x_deg, self.y_deg, *[2 * _GAUSSIAN_REACH * self.sigma_deg] * 2)

    def seen_by(self, x_deg: NDArray, y_deg: NDArray, sigma_deg: NDArray) -> NDArray:
        own = self.sigma_deg**2 / 2
        total = own + sigma_deg.astype(float) ** 2
        distance_squared = (x_deg - self.x_deg) ** 2 + (y_deg - self.y_deg) ** 2
        return np.sqrt(own / total) * np.exp(-distance_squared / (4 * total))

    def reaches(self, half_x_deg: float, half_y_deg: float) -> bool:
        return _distance_outside(self, half_x_deg, half_y_deg) < 2 * self.sigma_deg


@dataclass(frozen=True)
class Rectangle:
    x_deg: float
    y_deg: float
    width_deg: float
    height_deg: float

    @property
    def bounds(self) -> Bounds:
        return Bounds.around(self.x_deg, self.y_deg, self.width_deg, self.height_deg)

    def seen_by(self, x_deg: NDArray, y_deg: NDArray, sigma_deg: NDArray) -> NDArray:
        left, right, bottom, top = self.bounds
        across = special.ndtr((right - x_deg) / sigma_deg) - special.ndtr((left - x_deg) / sigma_deg)
        along = special.ndtr((top - y_deg) / sigma_deg) - special.ndtr((bottom - y_deg) / sigma_deg)
        return np.sqrt(across * along)

    def reaches(self, half_x_deg: float, half_y_deg: float) -> bool:
        return not self.bounds.within(Bounds.around(0, 0, 2 * half_x_deg, 2 * half_y_deg)).empty


@dataclass(frozen=True)
class Image:
    """Square pixels, rows along y from its lowest value. Held as bytes, so that equal images are equal."""

    x_deg: float
    y_deg: float
    pixel_deg: float
    shape: tuple[int, ...]
    pixels: bytes

    @property
    def outline(self) -> Rectangle:
        height_deg, width_deg = (n_pixels * self.pixel_deg for n_pixels in self.shape)
        return Rectangle(self.x_deg, self.y_deg, width_deg, height_deg)

    @property
    def bounds(self) -> Bounds:
        return self.outline.bounds

    def picture(self, within: Bounds | None = None) -> Pixels:
        values = np.frombuffer(self.pixels).reshape(self.shape)
        return Pixels(values, self.x_deg, self.y_deg, self.pixel_deg, sharp=True)

    def seen_by(self, x_deg: NDArray, y_deg: NDArray, sigma_deg: NDArray) -> NDArray:
        squared = self.picture().values ** 2
        energy, n_fields = np.empty(len(x_deg)), min(4096, 2**21 // max(self.shape))
        for start in range(0, len(x_deg), n_fields):
            part = slice(start, start + n_fields)
            rows = self._shares(self.shape[0], y_deg[part] - self.y_deg, sigma_deg[part])
            columns = self._shares(self.shape[1], x_deg[part] - self.x_deg, sigma_deg[part])
            energy[part] = ((rows @ squared) * columns).sum(axis=1)
        return np.sqrt(energy)

    def reaches(self, half_x_deg: float, half_y_deg: float) -> bool:
        return self.outline.reaches(half_x_deg, half_y_deg)

    def _shares(self, n_pixels: int, centre_deg: NDArray, sigma_deg: NDArray) -> NDArray:
        edges = (np.arange(n_pixels + 1) - n_pixels / 2) * self.pixel_deg
        return np.diff(special.ndtr((edges - centre_deg[:, None]) / sigma_deg[:, None]), axis=1)
