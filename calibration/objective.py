"""How far a parameter set is from the findings."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import popsim
from calibration.knobs import Knob
from popsim.population import PopulationSpec
from popsim.simulation.spec_files import with_changes
from popsim.validation import physiology
from popsim.validation.catalogue import FINDINGS, STUDIES, Laboratory
from popsim.validation.finding import FOUR_PAPERS, Measurement
from popsim.validation.imaging_findings import ImagingExperiment
from popsim.validation.probe_experiment import ProbeExperiment
from popsim.validation.protocol import Subject
from popsim.validation.reanalysis_findings import Penetrations

_UNMEASURABLE, _FARTHEST = -10.0, 30.0
_HOLD_OUT_SEED = 0
_LONGEST_STEP_MS = {"macaque": 2.5, "cat": 4.0}
# The four papers count most, and with them the two sides of Sit et al.'s contrast between the dye signal's
# size tuning and single cells'. Plain physiology comes before the other sources.
_WEIGHTS = (
    {each.id: 6.0 if each.origin == FOUR_PAPERS else 1.0 for each in FINDINGS}
    | dict.fromkeys(physiology.STUDY.findings, 2.5)
    | {"vsdi-size": 12.0, "suppression-spread": 6.0}
)
_POOLED = {
    name
    for study in STUDIES["macaque"]
    if study.experiment in (ProbeExperiment, Penetrations, ImagingExperiment)
    for name in study.findings
}


class Margins(NamedTuple):
    values: NDArray  # (check,): how far inside its range it lies
    finding: NDArray  # (check,): the one that it belongs to
    weights: NDArray  # (finding,)
    n_animals: NDArray  # (finding,): how many sheets validation pools for it


def held_out() -> list[str]:
    """A random fifth of the sheet's counted findings."""
    names = sorted(each.id for each in FINDINGS if each.subject != "model" and each.counted)
    return sorted(
        np.random.default_rng(_HOLD_OUT_SEED).choice(names, round(len(names) / 5), replace=False).tolist()
    )


def targets(species: str) -> set[str]:
    findings = (each for study in (*STUDIES[species], physiology.STUDY) for each in study.findings.values())
    return {each.id for each in findings if each.calibrated and each.counted}


@dataclass(frozen=True)
class Objective:
    species: str
    tables: dict[str, Any]  # the preset file
    knobs: list[Knob]
    names: set[str]  # of the findings

    @property
    def bounds(self) -> NDArray:
        """The logs of the knobs' lowest and highest values."""
        return np.log([(knob.low, knob.high) for knob in self.knobs]).T

    def changes(self, log_values: NDArray) -> dict[str, float]:
        return {knob.key: float(value) for knob, value in zip(self.knobs, np.exp(log_values), strict=True)}

    def measure(self, log_values: NDArray, seed: int, coarse: bool) -> list[tuple[str, Measurement]]:
        """If `coarse`, with a quarter of the units, and a long step and a wide grid."""
        recipe = PopulationSpec(preset="uniform", **with_changes(self.tables, self.changes(log_values)))
        dt_ms, grid_mm = _LONGEST_STEP_MS[self.species], self.tables["parameters"]["pool_sigma_mm"]
        engine = popsim.Engine(
            dt_ms=dt_ms if coarse else dt_ms / 2, grid_mm=grid_mm if coarse else None, threads=1
        )
        subject = Subject(recipe, seed, 0.25 if coarse else 1, engine, n_animals=1, rough=True)
        return list(Laboratory(subject).measure((*STUDIES[self.species], physiology.STUDY), self.names))

    def margins(self, log_values: NDArray, seed: int, coarse: bool = True) -> Margins | None:
        """None if the circuit runs away, or responds too oddly to be measured."""
        try:
            with warnings.catch_warnings(action="ignore"):
                rows = self.measure(log_values, seed, coarse)
        except (popsim.DivergenceError, ValueError):
            return None
        checks = [(number, each) for number, (_, row) in enumerate(rows) for each in row.guides or row.checks]
        values = np.nan_to_num([each.margin for _, each in checks], nan=_UNMEASURABLE)
        return Margins(
            values.clip(-_FARTHEST, _FARTHEST),
            np.array([number for number, _ in checks]),
            np.array([_WEIGHTS[name] for name, _ in rows]),
            np.array([Subject.n_animals if name in _POOLED else 1 for name, _ in rows]),
        )
