"""The integrals of pictures with many windows, each read from a grid that suits its size."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from popsim._core.limits import check_memory
from popsim.engine.kernels.packets import aligned_zeros
from popsim.engine.kernels.pyramid import BLUR, LEVEL, SLACK, build_levels, interleave
from popsim.engine.kernels.simd import LANES, LINE
from popsim.engine.kernels.windows import GROUP, REACH, WINDOW, read_levels
from popsim.engine.sight.windows import Wave, Windows
from popsim.stimuli.envelopes import Bounds, Pixels

Spread = Callable[..., Iterable]  # like `map`, but maybe on threads
Painter = Callable[[Bounds], Pixels]  # given the part of the screen that matters

PICTURES_AT_ONCE = 128  # whole groups
_LEVELS_PER_OCTAVE = 2
_LOG_ALIASING = 7.5  # a grid's aliasing is under exp(-7.5)
_GRID_BYTES = 96 * 2**20
_PICTURES_PER_TASK = LINE  # so that no two threads write to one cache line
_POINTS_PER_TASK = 2_000_000


def grid_steps_deg(windows: Windows, wave: Wave) -> NDArray:
    """The widest step, on a ladder, at which a sum over the grid gives each window's integral."""
    turn, radians = math.tau * BLUR, np.hypot(*wave)
    spare = turn**2 - 2 * _LOG_ALIASING

    def widest(sigma: NDArray, radians: NDArray) -> NDArray:
        return spare / (radians + np.sqrt(radians**2 + spare / sigma**2)) / turn

    # A share of the wave counts along the bars too, since aliases also lie between the two axes.
    blur = np.minimum(
        widest(windows.width_deg, radians), widest(windows.length_deg, np.abs(wave[1]) + radians / 3)
    )
    return np.exp2(np.floor(np.log2(blur / BLUR) * _LEVELS_PER_OCTAVE).astype(float) / _LEVELS_PER_OCTAVE)


class Pyramid:
    """Grids that cover the windows. They are fixed on the screen, and suit pictures of any place and size.

    The result is `factors` times an integral's real and imaginary part. A `balanced` wave has its mean
    under the window taken away.
    """

    def __init__(
        self,
        windows: Windows,
        wave: Wave | None = None,
        *,
        factors: tuple[NDArray | complex, NDArray | complex] = (1, 1j),
        columns: NDArray | None = None,
        balanced: bool = False,
    ) -> None:
        self._n_parts, self._balanced = 1 if wave is None else 2, balanced
        count = len(windows.x_deg)
        wave = wave or (np.zeros(count, np.float32),) * 2
        step = grid_steps_deg(windows, wave)
        steps = np.unique(step)
        level = steps.searchsorted(step)
        self._levels = np.zeros(len(steps), LEVEL)
        self._levels["step"] = steps
        spans = []
        for name, centre, (first, second) in [
            ("x", windows.x_deg, (windows.cos, windows.sin)),
            ("y", windows.y_deg, (windows.sin, windows.cos)),
        ]:
            reach = REACH * np.hypot(first * windows.width_deg, second * windows.length_deg) + step
            low, high = np.full(len(steps), np.inf), np.full(len(steps), -np.inf)
            np.minimum.at(low, level, centre - reach)
            np.maximum.at(high, level, centre + reach)
            # On multiples of the step, so that a unit's response does not depend on which others there are
            self._levels[name] = np.floor(low / steps) * steps
            self._levels[f"n{name}"] = np.ceil((high - self._levels[name]) / steps) + 1
            spans.append(2 * reach / step)
        sizes = self._levels["nx"].astype(float) * self._levels["ny"]
        self._widest = int(max(span.max() for span in spans)) + 1
        n_bytes = 8 * LANES * sizes.sum() + 12 * self._widest**2
        remedy = "use a smaller sheet, or less extreme values of rf_sigma_deg and preferred_frequency_cpd"
        check_memory("population", "reading pixels through its fields", n_bytes, remedy)
        self._levels["start"], self._n_points = sizes.cumsum() - sizes, int(sizes.sum())

        self._windows = np.empty(count, WINDOW)
        for name, values in zip(WINDOW.names or (), (*windows, *wave), strict=False):
            self._windows[name] = values
        of_real, of_imaginary = factors
        matrix = self._windows["matrix"]
        matrix[:, 0, 0], matrix[:, 0, 1] = np.real(of_real), np.real(of_imaginary)
        matrix[:, 1, 0], matrix[:, 1, 1] = np.imag(of_real), np.imag(of_imaginary)
        self._windows["level"] = level
        self._windows["column"] = np.arange(count) if columns is None else columns
        work = np.cumsum(spans[0] * spans[1])
        self._tasks = np.split(self._windows, work.searchsorted(np.arange(0, work[-1], _POINTS_PER_TASK)[1:]))

    @cached_property
    def _bounds(self) -> Bounds:
        levels = self._levels
        margin = 5 * levels["step"]  # for the blur
        right, top = (levels[name] + levels[f"n{name}"] * levels["step"] + margin for name in "xy")
        return Bounds((levels["x"] - margin).min(), right.max(), (levels["y"] - margin).min(), top.max())

    def read(self, painters: Sequence[Painter], spread: Spread) -> NDArray:
        """As (picture, window); complex if there are waves."""
        out = np.empty((self._n_parts * len(painters), len(self._windows)), np.float32)
        rows = np.arange(len(out)).reshape(self._n_parts, -1)
        self.read_into(painters, spread, out, rows)
        return out if self._n_parts == 1 else out[: len(painters)] + np.complex64(1j) * out[len(painters) :]

    def read_into(self, painters: Sequence[Painter], spread: Spread, out: NDArray, rows: NDArray) -> None:
        """`rows` of `out` are (real or imaginary part, picture)."""
        at_once = min(_GRID_BYTES // (4 * self._n_points) // GROUP * GROUP, PICTURES_AT_ONCE) or LANES
        for first in range(0, len(painters), at_once):
            part = slice(first, first + at_once)
            self._read_block(painters[part], spread, out, rows[:, part].copy())

    def _read_block(self, painters: Sequence[Painter], spread: Spread, out: NDArray, rows: NDArray) -> None:
        group = LANES if len(painters) <= LANES else GROUP
        grids = aligned_zeros((-(-len(painters) // group), self._n_points, group))

        def build(first: int) -> None:
            own = painters[first : first + _PICTURES_PER_TASK]
            built = np.zeros((len(own), self._n_points), np.float32)
            for painter, levels in zip(own, built, strict=True):
                self._build(painter(self._bounds), levels)
            interleave(built, first % group, grids[first // group])

        def read(windows: NDArray) -> None:
            read_levels(windows, self._levels, grids, self._widest, self._balanced, rows, out)

        list(spread(build, range(0, len(painters), _PICTURES_PER_TASK)))
        list(spread(read, self._tasks))

    def _build(self, picture: Pixels, levels: NDArray) -> None:
        if size := picture.values.size:
            values = np.zeros(size + SLACK, np.float32)[:size].reshape(picture.values.shape)
            values[:] = picture.values
            x, y = (axis[0] for axis in picture.axes())
            build_levels(values, x, y, float(picture.pixel_deg), picture.sharp, self._levels, levels)
