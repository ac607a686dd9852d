"""Calibrate a preset, and rewrite its file after every improvement."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any, Literal

import cyclopts
import numpy as np
import tomlkit
from numpy.typing import NDArray

from calibration.knobs import KNOBS
from calibration.objective import Objective, held_out, targets
from calibration.polish import polished
from calibration.search import Search, Trial
from popsim._core.threads import thread_count
from popsim.io.atomic import atomic_path

PRESETS = Path(__file__).parents[1] / "popsim" / "population" / "presets"
FIRST_SEED = 1001  # validation and the tests stay below this
# The first rounds give up on a finding only if it is missed by much, so that the search can leave its start.
FIRST_CLEAR_MISSES, CLEAR_MISS = (1.0, 0.7), 0.45


def calibrate(
    species: Literal["macaque", "cat"],
    *,
    starts: int = 4,
    rounds: int = 1,
    polish: int = 3,
    seeds: int = 12,
    alone: bool = False,
    hold_out: bool = False,
    start: Path | None = None,
    out: Path | None = None,
) -> None:
    """Fit a preset to the findings that are marked as calibrated, and to plain physiology.

    Parameters
    ----------
    starts, rounds
        The search descends from so many points: the preset, and others scattered about it. After each so many
        rounds it drops the worse half. With no starts, the preset is only polished.
    polish, seeds
        Further steps for the best, which weigh how the findings vary over so many fine sheets.
    alone
        Turn the knobs that have one finding each, and not the others.
    hold_out
        Leave out a fixed, random fifth of the findings.
    start
        A preset file to start from; by default the current preset.
    out
        Where to write; by default over the current preset.
    """
    preset = PRESETS / f"{species}.toml"
    document = tomlkit.parse((start or preset).read_text())
    knobs = [knob for knob in KNOBS[species] if bool(knob.alone_on) == alone]
    own = {knob.alone_on for knob in KNOBS[species]}
    names = (targets(species) & own if alone else targets(species) - own) - set(
        held_out() if hold_out else ()
    )
    objective = Objective(species, document.unwrap(), knobs, names)

    def save(point: NDArray) -> None:
        for key, value in objective.changes(point).items():
            *tables, name = key.split(".")
            reduce(getitem, tables, document)[name] = float(f"{value:.3g}")
        with atomic_path(out or preset) as partial:
            partial.write_text(tomlkit.dumps(document))

    guess: list[Any] = [reduce(getitem, knob.key.split("."), document) for knob in knobs]
    best = np.log(guess).clip(*objective.bounds)
    fine_seeds = range(FIRST_SEED, FIRST_SEED + seeds)
    with ProcessPoolExecutor(thread_count()) as pool:
        if starts:
            search = Search(objective, pool, FIRST_SEED, CLEAR_MISS)
            search.correct(best, fine_seeds)
            for trials in _contest(search, search.starts(best, starts), rounds):
                save(best := min(trials, key=lambda trial: trial.cost).point)
                print("costs", *(f"{each.cost:.2f}" for each in trials), flush=True)
        for _ in range(polish):
            best, outlook = polished(objective, pool, best, fine_seeds)
            save(best)
            print(outlook, flush=True)


def _contest(search: Search, trials: list[Trial], rounds: int) -> Iterator[list[Trial]]:
    """The descents after each round. After every few `rounds`, the worse half is dropped."""
    patience = iter(FIRST_CLEAR_MISSES)
    while True:
        for _ in range(rounds):
            search.clear_miss = next(patience, CLEAR_MISS)
            yield (trials := [search.improved(each) for each in trials])
        trials = sorted(trials, key=lambda trial: trial.cost)[: -(-len(trials) // 2)]
        if len(trials) == 1:
            return


if __name__ == "__main__":
    cyclopts.run(calibrate)
