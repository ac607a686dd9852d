"""Check every run of a sweep before any starts, and fingerprint what each will simulate."""

import hashlib
import json
from collections.abc import Callable
from typing import Any

from popsim.datasets.sweep import Sweep
from popsim.errors import InputError
from popsim.population.dataset import Units, read_units
from popsim.population.parameters import LAYERS
from popsim.simulation import population_of
from popsim.simulation.plan import make_plan
from popsim.simulation.spec import Spec
from popsim.stimuli.picture import named_pictures

_REHEARSAL_UNITS = 3000


def resolved_tables(spec: Spec) -> dict[str, Any]:
    """All that decides a run's numbers, with the preset's values and an envelope's file spelled out."""
    tables = spec.tables()
    for picture in named_pictures(tables["stimulus"]):
        picture.pop("file", None)  # its digest decides, so a project can be moved and then resumed
    return tables | {"population": spec.population.resolved().model_dump(exclude_none=True)}


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]


def check_runs(sweep: Sweep, runs_here: bool, report: Callable[[float], None]) -> list[str]:
    """Refuse a sweep that has a bad run, and return each run's digest.

    Unless the runs are to use this machine, they are rehearsed on a thinner population, since a login node
    may have far less memory than the workers.
    """
    digests, rehearsed = [], set()
    last_units: dict[str, Units] = {}
    for run in range(len(sweep)):
        try:
            spec = sweep.spec(run)
            tables = resolved_tables(spec)
            # Whether a run can be planned does not depend on its random draws.
            if (plan := digest(tables | {"seed": 0, "run": 0})) not in rehearsed:
                trial = spec if runs_here else _thinned(spec)
                if (recipe := digest(trial.population.model_dump())) not in last_units:
                    last_units.clear()
                    last_units[recipe] = read_units(population_of(trial))
                make_plan(trial, last_units[recipe]).place_instruments()
                rehearsed.add(plan)
        except InputError as error:
            if not sweep.axes:
                raise
            raise InputError(f"{error}; in {sweep.describe(run)}") from None
        digests.append(digest(tables))
        report((run + 1) / len(sweep))
    return digests


def _thinned(spec: Spec) -> Spec:
    population = spec.population
    settings = [value for table in ("parameters", *LAYERS) for value in getattr(population, table).values()]
    names_units = spec.record.units is not None or any(isinstance(value, list) for value in settings)
    if names_units or population.n_units <= _REHEARSAL_UNITS:
        return spec
    return spec.model_copy(update={"population": population.changed(n_units=_REHEARSAL_UNITS)})
