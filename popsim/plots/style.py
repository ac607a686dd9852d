"""The look that all figures share, and how they are saved."""

import io
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from popsim.io.atomic import atomic_path
from popsim.io.paths import expanded

# The Okabe-Ito palette, which readers with colour-vision deficiency can tell apart.
BLUE, ORANGE, GREEN, VERMILION = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY, BLACK = "#CC79A7", "#56B4E9", "#000000"
PALETTE = (BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, BLACK)
LAYER_COLOURS = {"granular": BLUE, "supragranular": ORANGE, "infragranular": GREEN}
_TYPESET = {"uV": "\u00b5V", "uA/mm^3": "\u00b5A/mm\u00b3"}


class _Figure(Figure):
    def savefig(self, fname: Any, **options: Any) -> None:
        super().savefig(expanded(fname) if isinstance(fname, str | os.PathLike) else fname, **options)

    def _repr_png_(self) -> bytes:
        # Jupyter learns to draw a plain Figure only once pyplot has been used.
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(width_in: float, height_in: float) -> Figure:
    """A figure outside pyplot, so that it needs no display and leaves no global state."""
    return _Figure(figsize=(width_in, height_in), layout="constrained")


def with_units(name: str, units: str | None) -> str:
    """An axis label. Files spell units in ASCII, and write 1 for none."""
    if not units or units == "1":
        return name
    return f"{name} ({_TYPESET.get(units, units)})"


def in_octaves(axes: Axes, levels: Sequence[float] | NDArray) -> None:
    """A logarithmic x axis that spans `levels`, with a few powers of 2 written as plain numbers."""
    axes.set_xscale("log", base=2)
    powers = range(math.floor(math.log2(min(levels))), math.ceil(math.log2(max(levels))) + 1)
    ticks = [2.0**power for power in powers if power % math.ceil(len(powers) / 4) == 0]
    axes.set_xticks(ticks, [f"{tick:g}" if tick >= 1 else f"1/{1 / tick:g}" for tick in ticks])
    axes.minorticks_off()


def contrast_axis(axes: Axes, smallest: float, top: float) -> None:
    """Logarithmic, but linear under the `smallest` contrast so that the blank has a place."""
    axes.set_xscale("symlog", linthresh=smallest, linscale=0.3)
    ticks = [
        0,
        *(tick for tick in (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1) if 0.6 * smallest <= tick <= 1.2 * top),
    ]
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set_xticks([], minor=True)
    axes.set_xlim(-0.2 * smallest, 1.25 * top)


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> Path:
    """Write a figure atomically, in the format that the file's suffix names."""
    with atomic_path(path) as partial:
        figure.savefig(partial, format=Path(path).suffix.lstrip(".") or "png", dpi=130)
    return expanded(path)
