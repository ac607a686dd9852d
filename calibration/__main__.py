"""Calibrate a preset, and rewrite its file after every improvement."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import reduce
from itertools import islice
from operator import getitem
from pathlib import Path
from typing import Literal

import cyclopts
import numpy as np
import tomlkit

from calibration.knobs import KNOBS
from calibration.objective import Objective
from calibration.search import search
from popsim.io.atomic import atomic_path
from popsim.threads import thread_count

FIRST_GUESSES = Path(__file__).parent / "first_guesses"
PRESETS = Path(__file__).parents[1] / "popsim" / "population" / "presets"
FIRST_SEED = 1001  # validation and the tests stay below this


def calibrate(
    species: Literal["macaque", "cat"],
    *,
    rounds: int = 3,
    sampling: float = 1.0,
    seeds: int = 4,
    dt_ms: float = 2.5,
    only: list[str] | None = None,
    start: Path | None = None,
    out: Path | None = None,
) -> None:
    """Fit a preset to the findings that are marked as calibrated.

    Parameters
    ----------
    rounds
        The most steps to take. With 0 it only reports.
    sampling
        The share of validation's numbers of units.
    seeds
        How many sheets to average over, so that no one sheet's luck is fitted.
    only
        Turn just the knobs whose keys contain one of these words.
    start
        A preset file to start from; by default the current preset.
    out
        Where to write; by default over the current preset.
    """
    preset = PRESETS / f"{species}.toml"
    knobs = [knob for knob in KNOBS[species] if not only or any(word in knob.key for word in only)]
    document, guess = (
        tomlkit.parse(path.read_text()) for path in (start or preset, FIRST_GUESSES / preset.name)
    )
    bounds = np.log([knob.low for knob in knobs]), np.log([knob.high for knob in knobs])
    point, prior = (
        np.log([reduce(getitem, knob.key.split("."), each) for knob in knobs]).clip(*bounds)
        for each in (document, guess)
    )
    objective = Objective(
        species, document.unwrap(), knobs, tuple(range(FIRST_SEED, FIRST_SEED + seeds)), sampling, dt_ms
    )

    one_seed = replace(objective, seeds=objective.seeds[:1])

    with ProcessPoolExecutor(thread_count()) as pool:
        for number, (better, cost) in enumerate(
            islice(search(objective.margins, one_seed.margins, point, prior, bounds, pool), rounds)
        ):
            point = better
            for key, value in objective.changes(point).items():
                *tables, name = key.split(".")
                reduce(getitem, tables, document)[name] = float(f"{value:.4g}")
            with atomic_path(out or preset) as partial:
                partial.write_text(tomlkit.dumps(document))
            print(f"round {number + 1}: cost {cost:.3f}", flush=True)
    for name, row in objective.measure(point):
        margin = min(check.margin for check in row.checks)
        print(f"{name:24}{'pass' if row.passed else 'FAIL'}{margin:7.2f}  {row.value}")


if __name__ == "__main__":
    cyclopts.run(calibrate)
