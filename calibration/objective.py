"""How far a parameter set is from the findings. Only undisputed rows marked as calibrated are measured."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

import popsim
from calibration.knobs import Knob
from popsim.io.specs import with_changes
from popsim.population import PopulationSpec
from popsim.validation import physiology
from popsim.validation.catalogue import STUDIES, Laboratory
from popsim.validation.finding import Measurement
from popsim.validation.protocol import Subject

_UNMEASURABLE = -10.0


@dataclass(frozen=True)
class Objective:
    species: str
    tables: dict[str, Any]  # the preset file
    knobs: list[Knob]
    seeds: tuple[int, ...]
    sampling: float
    dt_ms: float

    def changes(self, log_values: NDArray) -> dict[str, float]:
        return {knob.key: float(value) for knob, value in zip(self.knobs, np.exp(log_values), strict=True)}

    def measure(self, log_values: NDArray) -> list[tuple[str, Measurement]]:
        recipe = PopulationSpec(preset="uniform", **with_changes(self.tables, self.changes(log_values)))
        studies = (*STUDIES[self.species], physiology.STUDY)
        names = {
            name
            for study in studies
            for name, finding in study.findings.items()
            if finding.calibrated and not finding.disputed
        }
        engine = popsim.Engine(dt_ms=self.dt_ms, threads=1)
        laboratories = (
            Laboratory(Subject(recipe, seed, self.sampling, engine, n_animals=1)) for seed in self.seeds
        )
        return [row for laboratory in laboratories for row in laboratory.measure(studies, names)]

    def margins(self, log_values: NDArray) -> NDArray | None:
        """How far inside its range each check lies, on average over seeds; None if the circuit runs away."""
        try:
            rows = self.measure(log_values)
        except popsim.DivergenceError:
            return None
        margins = [check.margin for _, row in rows for check in row.guides or row.checks]
        return np.nan_to_num(margins, nan=_UNMEASURABLE).reshape(len(self.seeds), -1).mean(axis=0)
