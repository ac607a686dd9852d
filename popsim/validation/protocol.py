"""How the sheet's findings are declared and measured."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, Generic, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from popsim._core.seeds import stream
from popsim.analysis._labels import zero_crossing
from popsim.engine import Engine
from popsim.instruments import Record
from popsim.population import LAYERS, PopulationSpec, make_population
from popsim.recordings.channels import channel_dim, channel_label
from popsim.simulation import simulate
from popsim.validation.finding import FOUR_PAPERS, Check, Finding, Measurement, exceeds

_LONG_DT_MS = 2.0


@dataclass(frozen=True)
class Subject:
    """The one parameter set that every experiment on a species uses.

    To go faster, calibration lowers `sampling`, the share of the usual number of units, and `n_animals`. Its
    `rough` experiments also show fewer stimuli, and read a cell's preferences from its parameters.
    """

    recipe: PopulationSpec
    seed: int
    sampling: float = 1.0
    engine: Engine = field(default_factory=Engine)
    n_animals: int = 5  # macaque sheets, pooled as the papers pooled their sessions
    rough: bool = False

    @property
    def in_long_steps(self) -> "Subject":
        """For drifting gratings and dots, whose mean responses need no fine step."""
        return replace(
            self, engine=self.engine.model_copy(update={"dt_ms": self.engine.dt_ms or _LONG_DT_MS})
        )

    def animal(self, n_units: int, size_mm: float, number: int = 0) -> xr.Dataset:
        seed = int(stream(self.seed, "animal", number).integers(2**31))
        return make_population(
            self.recipe, seed=seed, n_units=round(n_units * self.sampling), size_mm=size_mm
        )

    def record(self, population: xr.Dataset, stimulus: Any, **record: Any) -> xr.Dataset:
        return simulate(population, stimulus, Record(**record), engine=self.engine, progress=False)


Experiment = TypeVar("Experiment")


class Study(Generic[Experiment]):
    """Findings that are measured on one experiment's recordings."""

    def __init__(
        self, subject: str, experiment: Callable[[Subject], Experiment], origin: str = FOUR_PAPERS
    ) -> None:
        self.subject, self.experiment, self.origin = subject, experiment, origin
        self.findings: dict[str, Finding] = {}
        self.measures: dict[str, Callable[[Experiment], Measurement]] = {}

    def finding(
        self,
        name: str,
        source: str,
        published: str,
        accept: str,
        *,
        calibrated: bool = True,
        disputed: str = "",
        origin: str | None = None,
    ) -> Callable[[Callable[[Experiment], Measurement]], Callable[[Experiment], Measurement]]:
        """Declare a finding. The decorated function measures it, and its docstring says what is measured."""

        def register(measure: Callable[[Experiment], Measurement]) -> Callable[[Experiment], Measurement]:
            text = " ".join((measure.__doc__ or name).split()).rstrip(".")
            self.findings[name] = Finding(
                name,
                self.subject,
                source,
                text,
                published,
                accept,
                calibrated,
                disputed,
                origin or self.origin,
            )
            self.measures[name] = measure
            return measure

        return register


def numbers(values: ArrayLike, digits: int = 2, unit: str = "") -> str:
    return ", ".join(f"{value:.{digits}f}" for value in np.ravel(values)) + (unit and f" {unit}")


def percentages(shares: ArrayLike) -> str:
    return ", ".join(f"{share:.0%}" for share in np.ravel(shares))


def by_layer(measure: xr.DataArray, keep: str | None = None) -> np.ndarray:
    """Means over cells or sites, and all else but `keep`: granular, supragranular, infragranular."""
    layers, over = channel_label(measure, "layer"), [dim for dim in measure.dims if dim != keep]
    parts = (measure.isel({channel_dim(measure): layers == layer}) for layer in LAYERS)
    return np.array([part.mean(over).values for part in parts], float)


def first_reaching(places: np.ndarray, curves: np.ndarray, levels: ArrayLike) -> np.ndarray:
    """Where each curve, on the last axis, first reaches its level; NaN if it never does."""
    excess = curves - np.expand_dims(levels, -1)
    first = (excess >= 0).argmax(axis=-1)
    crossing = np.where(first > 0, zero_crossing(places, excess, first), places[0])
    return np.where((excess >= 0).any(axis=-1), crossing, np.nan)


def rising(values: ArrayLike, scale: float) -> tuple[Check, ...]:
    return tuple(exceeds(later, earlier, scale) for earlier, later in pairwise(np.ravel(values)))


def falling(values: ArrayLike, scale: float) -> tuple[Check, ...]:
    return rising(-np.ravel(values), scale)


def greatest(values: Mapping[str, float] | np.ndarray, name: str, scale: float) -> tuple[Check, ...]:
    """`name` exceeds every other value. An array holds one value per layer."""
    named = dict(zip(LAYERS, values, strict=True)) if isinstance(values, np.ndarray) else values
    return tuple(exceeds(named[name], value, scale) for other, value in named.items() if other != name)
