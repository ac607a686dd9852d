"""Random-dot stereograms and white noise: black and white squares, drawn as they are needed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from numbers import Integral
from typing import Annotated, ClassVar, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pydantic import Field

from popsim._core.jit import cached_kernel
from popsim._core.limits import MAX_DURATION_MS, check_memory
from popsim._core.schema import FieldError, Number
from popsim._core.seeds import stream
from popsim._core.splitmix import GOLDEN, scramble
from popsim.errors import InputError
from popsim.stimuli.base import Angles, Correlations, Filmed, Seeds, Settings, Shares, Sizes, film_component
from popsim.stimuli.components import EYES, Component, Condition
from popsim.stimuli.envelopes import Bounds, Pixels, Rectangle, Ring
from popsim.stimuli.films import Film

MAX_DOTS_A_SIDE = 4096

_FrameTime = Annotated[Number, Field(ge=0.1, le=MAX_DURATION_MS)]


@cached_kernel()
def _squares(key: int, rows: NDArray, columns: NDArray, density: float, correlation: float) -> NDArray:
    """-1, 0 or 1 for each place. Each depends on its own row and column, not on which others are drawn."""
    values = np.empty((len(rows), len(columns)), np.float32)
    most_copied, most_drawn, flip = int(abs(correlation) * 2**21), int(density * 2**21), int(correlation < 0)
    for row in range(len(rows)):
        for column in range(len(columns)):
            place = np.uint64((rows[row] << 32) + columns[column])
            draws = np.int64(scramble(np.uint64(key) + place * GOLDEN) >> np.uint64(1))  # three of 21 bits
            # In arithmetic, since branches on random bits are slow
            copied = int((draws >> 42) < most_copied)
            draw = (draws >> 21 * (1 - copied)) & (2**21 - 1)
            values[row, column] = (2 * ((draw ^ (copied & flip)) & 1) - 1) * int(draw < most_drawn)
    return values


@dataclass(frozen=True)
class _Dots(Film):
    """`correlation` is with the left eye's dots, so it is 1 for those."""

    diameter_deg: float | None
    shift_deg: tuple[float, float]
    density: float
    correlation: float
    seed: int

    sharp: ClassVar[bool] = True

    @property
    def outline(self) -> Ring:
        # A dot whose centre is inside is drawn whole.
        return Ring(self.x_deg, self.y_deg, self.diameter_deg and self.diameter_deg + 1.5 * self.pixel_deg, 0)

    def frame(self, index: int, within: Bounds) -> Pixels:
        rng, within = stream(self.seed, "dots", index), within.within(self.bounds)
        key = int(rng.integers(2**63))
        # Each frame's lattice lies somewhere else, so that no place is special.
        origin = np.add((self.x_deg, self.y_deg), self.shift_deg) + rng.random(2) * self.pixel_deg
        first, last = (
            np.round((edges - origin) / self.pixel_deg).astype(int) for edges in (within[::2], within[1::2])
        )
        if (count := max(last - first) + 1) > MAX_DOTS_A_SIDE:
            cause = f"makes {count:,} dots a side, of at most {MAX_DOTS_A_SIDE:,}; give diameter_deg too"
            raise FieldError("stimulus.dot_deg", cause)
        columns, rows = (np.arange(low, high + 1) for low, high in zip(first, last, strict=True))
        values = _squares(key, rows, columns, self.density, self.correlation)
        if self.diameter_deg:
            x, y = (
                origin[0] + columns * self.pixel_deg - self.x_deg,
                origin[1] + rows * self.pixel_deg - self.y_deg,
            )
            values *= x**2 + y[:, None] ** 2 <= self.diameter_deg**2 / 4
        x_deg, y_deg = origin + (first + last) / 2 * self.pixel_deg
        return Pixels(values, x_deg, y_deg, self.pixel_deg, self.sharp)


@dataclass(frozen=True)
class _Checks(Film):
    n_checks: int  # a side
    correlation: float
    seed: int

    sharp: ClassVar[bool] = True

    @property
    def outline(self) -> Rectangle:
        return Rectangle(self.x_deg, self.y_deg, *[self.n_checks * self.pixel_deg] * 2)

    def frame(self, index: int, within: Bounds) -> Pixels:
        key, places = int(stream(self.seed, "checks", index).integers(2**63)), np.arange(self.n_checks)
        values = _squares(key, places, places, 1.0, self.correlation)
        return Pixels(values, self.x_deg, self.y_deg, self.pixel_deg, self.sharp)


class _Random(Filmed):
    """Frames that are drawn at random.

    Parameters
    ----------
    frame_ms
        How long each frame is shown. One number.
    seed
        Picks the pattern, apart from the experiment's own seed. It labels conditions as `pattern_seed`.
    """

    frame_ms: _FrameTime = 1000 / 60
    seed: Seeds = 0

    def _labels(self, settings: Settings) -> dict[str, float]:
        return super()._labels(settings) | {"seed": float(settings["seed"])}

    def conditions(self) -> Iterator[Condition]:
        # A dataset's own seed is a coordinate too.
        return (each.renamed(("seed",), "pattern_") for each in super().conditions())


class RandomDots(_Random):
    """A random-dot stereogram: black and white square dots on the mean grey.

    Any number but `frame_ms` may be a list; lists are crossed to make conditions.

    Parameters
    ----------
    disparity_deg
        The dots' x in the right eye minus that in the left. Above 0, they lie beyond fixation.
    vertical_disparity_deg
        The dots' y in the right eye minus that in the left.
    correlation
        1: the eyes see the same dots. -1: with black and white swapped. 0: unrelated dots. In between, that
        share of the dots is matched.
    dot_deg
        The side of a dot.
    density
        The share of the area that dots cover.
    diameter_deg
        The diameter of a disc that stays in place in both eyes. Without it the dots fill the field.
    dynamic
        Whether new dots are drawn for each frame. If false, one frame is held throughout.

    Examples
    --------
    >>> RandomDots(disparity_deg=[-0.2, 0, 0.2], correlation=[1, -1], duration_ms=500).n_conditions
    6
    """

    kind: Literal["random-dots"] = "random-dots"
    disparity_deg: Angles = 0.0
    vertical_disparity_deg: Angles = 0.0
    correlation: Correlations = 1.0
    dot_deg: Sizes = 0.1
    density: Shares = 0.5
    diameter_deg: Sizes | None = None
    dynamic: bool = True

    def _unlabelled(self) -> object:
        return self.dynamic

    def components(self, settings: Settings, eye: str) -> Iterator[Component]:
        side = 0.5 if eye == "right" else -0.5
        film = _Dots(
            settings["x_deg"],
            settings["y_deg"],
            settings["dot_deg"],
            frame_ms=self.frame_ms if self.dynamic else math.inf,
            diameter_deg=settings["diameter_deg"],
            shift_deg=(side * settings["disparity_deg"], side * settings["vertical_disparity_deg"]),
            density=settings["density"],
            correlation=settings["correlation"] if eye == "right" else 1.0,
            seed=settings["seed"],
        )
        yield film_component(settings, eye, film)


class WhiteNoise(_Random):
    """A square of checks, each black or white at random in every frame, for reverse correlation.

    Any number but `frame_ms` and `n_checks` may be a list; lists are crossed to make conditions.

    Parameters
    ----------
    check_deg
        The side of a check.
    n_checks
        The number of checks along a side of the square.
    correlation
        Between the eyes, from -1 (black and white swapped) to 1 (the same). At 0, one run maps both eyes.

    Examples
    --------
    >>> dict(WhiteNoise(n_checks=16, frame_ms=20, duration_ms=1000).frames().sizes)
    {'eye': 2, 'time': 50, 'y_deg': 16, 'x_deg': 16}
    """

    kind: Literal["white-noise"] = "white-noise"
    check_deg: Sizes = 0.08
    n_checks: Annotated[int, Field(strict=True, ge=1, le=MAX_DOTS_A_SIDE)] = 32
    correlation: Correlations = 0.0

    public_members: ClassVar[tuple[str, ...]] = ("frames", "n_conditions")

    def _unlabelled(self) -> object:
        return self.n_checks

    def components(self, settings: Settings, eye: str) -> Iterator[Component]:
        place = settings["x_deg"], settings["y_deg"], settings["check_deg"]
        correlation = settings["correlation"] if eye == "right" else 1.0
        yield film_component(
            settings, eye, _Checks(*place, self.frame_ms, self.n_checks, correlation, settings["seed"])
        )

    def frames(self, condition: int = 0) -> xr.DataArray:
        """One condition's contrast, as (eye, time, y_deg, x_deg). `time` is when each frame comes on."""
        if not isinstance(condition, Integral) or condition not in range(self.n_conditions):
            raise InputError(f"condition: must be from 0 to {self.n_conditions - 1}, not {condition!r}")
        shown = next(islice(self.conditions(), condition, None)).components
        count = math.ceil(shown[0].duration_ms / self.frame_ms - 1e-9)
        check_memory("duration_ms", "its frames", 4 * len(EYES) * count * self.n_checks**2, "show fewer")
        edges_ms = shown[0].onset_ms + np.minimum(np.arange(count + 1) * self.frame_ms, shown[0].duration_ms)
        values = np.empty((len(EYES), count, self.n_checks, self.n_checks), np.float32)
        for own, component in zip(values, shown, strict=True):
            film = component.pattern.envelope
            assert isinstance(film, Film)
            for index, contrast in enumerate(component.signal(edges_ms).real):
                picture = film.frame(index, film.bounds)
                own[index] = contrast * picture.values
        x_deg, y_deg = picture.axes()
        coords = {
            "eye": list(EYES),
            "time": ("time", edges_ms[:-1], {"units": "ms", "long_name": "start of the frame"}),
            "y_deg": ("y_deg", y_deg, {"units": "deg", "long_name": "y"}),
            "x_deg": ("x_deg", x_deg, {"units": "deg", "long_name": "x"}),
        }
        return xr.DataArray(
            values, coords, tuple(coords), "contrast", {"units": "1", "long_name": "contrast"}
        )
