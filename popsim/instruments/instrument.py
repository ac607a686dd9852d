"""The shape that every instrument has."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from popsim.engine.readout import WeightedSums

Coords = dict[str, tuple[str, NDArray, dict[str, Any]]]


@dataclass(frozen=True)
class Instrument:
    """One variable of a result. `arrange` turns one condition's (time, output) sums into `dims`."""

    name: str
    attrs: dict[str, str]
    dims: tuple[str, ...]
    coords: Coords
    sums: WeightedSums
    arrange: Callable[[NDArray], NDArray]
