"""Calibration to the published findings, which makes them as likely as possible to hold on any seed."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import log_ndtr
from scipy.stats import median_abs_deviation

from popsim._core.arguments import require_number
from popsim._core.seeds import stream
from popsim.calibration import report
from popsim.calibration.evaluation import Evaluator, Fidelity, Task
from popsim.calibration.keys import Free, Space
from popsim.calibration.knobs import KNOBS
from popsim.calibration.search import GENERATION_SIZE, Residuals, descend, explore
from popsim.engine import Engine
from popsim.errors import DivergenceError, InputError, suggest
from popsim.population import PopulationSpec
from popsim.validation import physiology
from popsim.validation.catalogue import FINDINGS, STUDIES, Laboratory
from popsim.validation.finding import FOUR_PAPERS
from popsim.validation.imaging_findings import ImagingExperiment
from popsim.validation.probe_experiment import ProbeExperiment
from popsim.validation.protocol import Subject
from popsim.validation.reanalysis_findings import Penetrations

_FIRST_SEED = 1001  # validation and the tests stay below this
_LONGEST_STEP_MS = {"macaque": 2.5, "cat": 4.0}
# A check's margin is how far inside its accepted range it lies.
_UNMEASURABLE, _FARTHEST, _JUMP = -10.0, 30.0, 5.0
_LEAST_SCATTER = 0.04  # for what the coarse sheet misses
_FIRST_SCATTER = 0.3  # so that the search can leave its start
_SPREAD, _ROUNDS = 0.04, 3
_KEEP_OFF, _PUSH_FROM_BOUNDS = 0.04, 30.0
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


@dataclass(frozen=True)
class Findings:
    """The published findings as the target of `calibrate`, in place of a recording.

    Parameters
    ----------
    names
        The findings, as `validate` names them. By default those marked as calibrated, and plain physiology.
    hold_out
        Leave out a fixed, random fifth of the findings.
    n_sheets
        How many seeds tell how much each finding varies.
    """

    names: Collection[str] | None = None
    hold_out: bool = False
    n_sheets: int = 12


@dataclass(frozen=True)
class Laboratories:
    species: str
    names: tuple[str, ...]

    @property
    def description(self) -> str:
        return repr(self)

    def measure(self, space: Space, task: Task) -> NDArray:
        """Each check's margin, and then the place in `names` of each check's finding."""
        recipe, is_coarse = space.recipe(np.array(task.point)), task.fidelity == "coarse"
        dt_ms, grid_mm = _LONGEST_STEP_MS[self.species], recipe.parameters["pool_sigma_mm"]
        engine = Engine(
            dt_ms=dt_ms if is_coarse else dt_ms / 2, grid_mm=grid_mm if is_coarse else None, threads=1
        )
        subject = Subject(recipe, task.seed, 0.25 if is_coarse else 1, engine, n_animals=1, rough=True)
        try:
            with np.errstate(all="ignore"):
                rows = list(
                    Laboratory(subject).measure((*STUDIES[self.species], physiology.STUDY), set(self.names))
                )
        except ValueError as error:
            raise DivergenceError(f"the circuit responds too oddly to be measured: {error}") from None
        checks = [
            (self.names.index(name), each.margin) for name, row in rows for each in row.guides or row.checks
        ]
        finding, margins = np.transpose(checks)
        return np.append(np.nan_to_num(margins, nan=_UNMEASURABLE).clip(-_FARTHEST, _FARTHEST), finding)


class _Outlook(NamedTuple):
    """The checks at one point: their typical margins on fine sheets, their scatter, and a coarse sheet's."""

    point: NDArray
    typical: NDArray
    scatter: NDArray
    coarse: NDArray
    finding: NDArray

    def surprise(self, measured: NDArray, least_scatter: float = _LEAST_SCATTER) -> NDArray:
        """Minus the log of each finding's chance of passing."""
        margins = self.typical + (measured - self.coarse)[: self.typical.size]
        return np.bincount(self.finding, -log_ndtr(margins / np.hypot(self.scatter, least_scatter)))


@dataclass(frozen=True)
class FindingsTarget:
    space: Space
    experiment: Laboratories
    n_sheets: int

    def costs(self, generations: int, members: int) -> dict[Fidelity, tuple[int, float]]:
        n_coarse = GENERATION_SIZE * generations + 2 * _ROUNDS * (len(self.space.keys) + 6)
        return {"coarse": (n_coarse, 1), "full": ((1 + _ROUNDS) * self.n_sheets, 6)}

    def fit(self, evaluate: Evaluator, generations: int, members: int, seed: int) -> xr.Dataset:
        seeds = (_FIRST_SEED + self.n_sheets * (seed % 10**6) + np.arange(self.n_sheets)).tolist()
        coarse, names = partial(evaluate, seeds=seeds[0], fidelity="coarse"), self.experiment.names
        weights = np.array([_WEIGHTS[name] for name in names])
        n_animals = np.array([Subject.n_animals if name in _POOLED else 1 for name in names])

        def outlook_at(point: NDArray) -> _Outlook:
            margins, findings = np.split(evaluate.on_sheets(point, seeds, "full"), 2, axis=1)
            finding = findings[0].astype(int)
            # Medians, since a fit now and then goes astray
            scatter = median_abs_deviation(margins, axis=0, scale="normal") / np.sqrt(n_animals[finding])
            return _Outlook(
                point,
                np.median(margins, axis=0),
                scatter,
                evaluate.on_sheets(point, seeds[:1], "coarse")[0],
                finding,
            )

        def residuals_by(outlook: _Outlook, least_scatter: float = _LEAST_SCATTER) -> Residuals:
            # The cost nearly counts the findings that fail, so that one that cannot be met wrecks no others.
            return lambda point, measured: np.append(
                np.sqrt(weights * np.log1p(outlook.surprise(measured, least_scatter) + 1e-12)),
                _PUSH_FROM_BOUNDS * np.maximum(np.abs(point - 0.5) - 0.5 + _KEEP_OFF, 0),
            )

        outlooks = [outlook_at(self.space.start)]
        search_seed = int(stream(seed, "search").integers(2**31))
        point = explore(
            coarse,
            residuals_by(outlooks[0], _FIRST_SCATTER),
            self.space.start,
            _SPREAD,
            generations,
            search_seed,
        )
        for _ in range(_ROUNDS):
            outlooks.append(outlook_at(point := descend(coarse, residuals_by(outlooks[-1]), point, 2, _JUMP)))
        best = min(outlooks, key=lambda each: np.sum(residuals_by(each)(each.point, each.coarse) ** 2))
        chances = {
            name: ("finding", np.exp(-each.surprise(each.coarse)), {"long_name": f"chance of passing {text}"})
            for name, each, text in (
                ("chance", best, "on a new seed"),
                ("chance_start", outlooks[0], "at the start"),
            )
        }
        return xr.Dataset(
            report.of_keys(self.space, best.point) | chances,
            {"finding": np.array(names, object)},
            {"notes": ""},
        )


def held_out() -> list[str]:
    """A random fifth of the sheet's counted findings."""
    names = sorted(each.id for each in FINDINGS if each.subject != "model" and each.counted)
    return sorted(np.random.default_rng(0).choice(names, round(len(names) / 5), replace=False).tolist())


def findings_target(findings: Findings, start: PopulationSpec, free: Free | None) -> FindingsTarget:
    """A knob that has one finding to itself is turned only if it is named, and then that finding is used."""
    if (species := start.resolved().preset.removesuffix("-1")) not in KNOBS:
        raise InputError(
            f"start: the findings are of the macaque or the cat, but this preset builds on {species}"
        )
    require_number("n_sheets", findings.n_sheets, positive=True)
    knobs = {knob.key: knob for knob in KNOBS[species]}
    keys = [key for key, knob in knobs.items() if not knob.alone_on] if free is None else free
    given = (
        dict(keys) if isinstance(keys, Mapping) else dict.fromkeys([keys] if isinstance(keys, str) else keys)
    )
    ranges = {
        key: own or ((knobs[key].low, knobs[key].high) if key in knobs else None)
        for key, own in given.items()
    }
    known = {
        each.id: each for study in (*STUDIES[species], physiology.STUDY) for each in study.findings.values()
    }
    own = {knobs[key].alone_on if key in knobs else "" for key in ranges}
    usual = {name for name, each in known.items() if each.calibrated and each.counted}
    usual -= {knob.alone_on for knob in knobs.values()}
    names = (usual if "" in own else set()) | own - {""} if findings.names is None else set(findings.names)
    for name in names - known.keys():
        raise InputError(f"names: the {species} has no finding '{name}'; {suggest(name, known)}")
    if not (names := names - set(held_out() if findings.hold_out else ())):
        raise InputError("names: leave no finding to fit")
    return FindingsTarget(
        Space.of(start, ranges), Laboratories(species, tuple(sorted(names))), findings.n_sheets
    )
