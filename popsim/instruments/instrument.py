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
    warning: str = ""  # for the caller to give, since instruments are built on another thread


@dataclass(frozen=True)
class Setup:
    """Instruments whose size is known, so that it can be checked before they are built."""

    n_outputs: dict[str, int]  # of each signal, in one bin
    n_bytes: float  # of their weights and labels
    build: Callable[[], list[Instrument]]
