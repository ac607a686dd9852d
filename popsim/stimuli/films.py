"""Pictures that are made of pixels, and are fetched a frame at a time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from numpy.typing import NDArray

from popsim.stimuli.envelopes import Bounds, Envelope, Pixels


@dataclass(frozen=True)
class Film(ABC):
    """One eye's frames, as contrast: 0 is the mean luminance and -1 is black.

    Equal films show equal frames, so conditions share the work on them. A still has an infinite `frame_ms`.
    """

    x_deg: float
    y_deg: float
    pixel_deg: float
    frame_ms: float

    sharp: ClassVar[bool] = False  # see `Pixels`

    @property
    @abstractmethod
    def outline(self) -> Envelope:
        """Where it may differ from the mean."""

    @abstractmethod
    def frame(self, index: int, within: Bounds) -> Pixels:
        """Several threads may ask at once. What lies outside `within` is not seen, and may be left out."""

    @property
    def bounds(self) -> Bounds:
        return self.outline.bounds

    def seen_by(self, x_deg: NDArray, y_deg: NDArray, sigma_deg: NDArray) -> NDArray:
        return self.outline.seen_by(x_deg, y_deg, sigma_deg)

    def reaches(self, half_x_deg: float, half_y_deg: float) -> bool:
        return self.outline.reaches(half_x_deg, half_y_deg)


@dataclass(frozen=True)
class Frame:
    film: Film
    index: int

    @property
    def x_deg(self) -> float:
        return self.film.x_deg

    @property
    def y_deg(self) -> float:
        return self.film.y_deg

    @property
    def bounds(self) -> Bounds:
        return self.film.bounds

    def seen_by(self, x_deg: NDArray, y_deg: NDArray, sigma_deg: NDArray) -> NDArray:
        return self.film.seen_by(x_deg, y_deg, sigma_deg)

    def reaches(self, half_x_deg: float, half_y_deg: float) -> bool:
        return self.film.reaches(half_x_deg, half_y_deg)

    def picture(self, within: Bounds) -> Pixels:
        return self.film.frame(self.index, within)
