"""How the numbers of a picture become luminance."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

SRGB = "srgb"
_REC_709 = (0.2126, 0.7152, 0.0722)


def white_for(highest: float) -> float:
    """The number that stands for white. It goes by the values, so that their container does not matter.

    Resizing and filtering overshoot, so each scale reaches to twice its white.

    >>> [white_for(highest) for highest in (0.8, 1.02, 200, 4095)]
    [1.0, 1.0, 255.0, 65535.0]
    """
    return next((white for white in (1.0, 255.0) if highest <= 2 * white), 65535.0)


@dataclass(frozen=True)
class Screen:
    """What turns numbers into light. Luminance is in units of its own, since only ratios count."""

    gamma: float | str
    white: float

    @classmethod
    def showing(cls, highest: float, coloured: bool, gamma: float | str | None = None) -> "Screen":
        """Unless `gamma` is given, an ordinary screen for colours and a linearized one for greys."""
        gamma = gamma or (SRGB if coloured else 1.0)
        return cls(gamma, 1.0 if gamma == 1 else white_for(highest))

    def light(self, values: NDArray) -> NDArray[np.float64]:
        if self.gamma != 1 and values.dtype in (np.uint8, np.uint16):
            return _table(self, values.dtype)[values]
        scaled = np.divide(values, self.white, dtype=float)
        if self.gamma == SRGB:  # IEC 61966-2-1
            return np.where(scaled <= 0.04045, scaled / 12.92, (np.abs(scaled + 0.055) / 1.055) ** 2.4)
        return scaled if self.gamma == 1 else np.sign(scaled) * np.abs(scaled) ** float(self.gamma)

    def luminance(self, frame: NDArray) -> NDArray[np.float64]:
        """Of a frame (y, x, channel) in grey, RGB or RGBA."""
        if not is_coloured(frame):
            return self.light(frame[..., 0])
        red, green, blue = (weight * self.light(frame[..., each]) for each, weight in enumerate(_REC_709))
        return red + green + blue


@lru_cache(8)
def _table(screen: Screen, dtype: np.dtype) -> NDArray[np.float64]:
    return screen.light(np.arange(np.iinfo(dtype).max + 1.0))


def is_coloured(frame: NDArray) -> bool:
    return frame.shape[2] > 1 and any((frame[..., each] != frame[..., 0]).any() for each in (1, 2))
