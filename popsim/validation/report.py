"""Measure every finding afresh."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from popsim._core.progress import progress_bar
from popsim._core.schema import checked_seed
from popsim._version import __version__
from popsim.population import PopulationSpec
from popsim.validation.catalogue import FINDINGS, MODEL_MODULES, STUDIES, Laboratory
from popsim.validation.finding import Measurement
from popsim.validation.protocol import Subject

DEFAULT_SEED = 1


def laboratories(seed: int) -> dict[str, Laboratory]:
    """One laboratory per species, each with its preset as shipped."""
    return {name: Laboratory(Subject(PopulationSpec(preset=name), checked_seed(seed))) for name in STUDIES}


def validate(seed: int = DEFAULT_SEED, *, progress: bool = True) -> xr.Dataset:
    """Check the published models, and the macaque and cat sheets, against every published finding.

    Returns a Dataset along `id`, with popsim's `value`, the `published` one, the range to `accept`, whether
    it `passed`, and whether the row was a target when the presets were `calibrated`. Where a second source
    contradicts the published result, `disputed` says how and the row is not `counted`: the score is the
    sum of `passed & counted`. `origin` tells the four papers that popsim is built on from other sources.
    `seed` draws the sheets and any noise.
    """
    return tabulate(laboratories(seed), seed, progress)


def tabulate(labs: dict[str, Laboratory], seed: int, progress: bool = True) -> xr.Dataset:
    measured: dict[str, Measurement] = {}
    with progress_bar("Validating", progress) as report:
        for name, measurement in _measure_all(labs, seed):
            measured[name] = measurement
            report(len(measured) / len(FINDINGS))
    columns = {
        "value": [measured[finding.id].value for finding in FINDINGS],
        "published": [finding.published for finding in FINDINGS],
        "accept": [finding.accept for finding in FINDINGS],
        "passed": [measured[finding.id].passed for finding in FINDINGS],
    }
    for name in ("calibrated", "subject", "source", "measure", "counted", "disputed", "origin"):
        columns[name] = [getattr(finding, name) for finding in FINDINGS]
    return xr.Dataset(
        {name: ("id", np.array(values)) for name, values in columns.items()},
        {"id": [finding.id for finding in FINDINGS]},
        {"seed": seed, "popsim_version": __version__},
    )


def score(rows: pd.DataFrame) -> str:
    """How many of these rows of the table pass, out of those that count."""
    return f"{(rows.passed & rows.counted).sum()} of {rows.counted.sum()}"


def verdict(passed: bool, counted: bool) -> str:
    if counted:
        return "pass" if passed else "FAIL"
    return "disputed, met" if passed else "disputed, unmet"


def _measure_all(labs: dict[str, Laboratory], seed: int) -> Iterator[tuple[str, Measurement]]:
    for module in MODEL_MODULES:
        yield from module.measure(seed).items()
    for species, laboratory in labs.items():
        yield from laboratory.measure(STUDIES[species])
