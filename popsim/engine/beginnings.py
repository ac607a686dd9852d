"""Find the conditions that begin alike, such as many tests after one adapter, so that this is run once."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from popsim.engine.kernels.packets import BLOCK_STEPS
from popsim.engine.options import Clock
from popsim.engine.schedule import all_steps
from popsim.engine.sight.scene import Scene
from popsim.stimuli.components import Component, Condition, Treatment

_FEWEST_STEPS = 4 * BLOCK_STEPS  # that are worth a copy of the state


class Beginning(NamedTuple):
    """Whole blocks of steps, in which several conditions are the same."""

    first_condition: int
    steps: range


def shared_beginnings(
    conditions: Sequence[Condition], clock: Clock, scene_of: Callable[[Condition], Scene]
) -> dict[int, Beginning]:
    """By the number of each condition that has one.

    A condition may share a little with many others, and more with a few. It takes what saves it most steps.
    """
    stems: dict[Hashable, int] = {}
    sharers: dict[int, dict[int, range]] = defaultdict(dict)
    for number, condition in enumerate(conditions):
        if len(onsets_ms(condition)) == 1:
            continue
        # A later part can change the form in which an earlier one is seen, so scenes are what must agree.
        scene, first = scene_of(condition), all_steps(condition, clock).start
        stem: Hashable = first, scene.mixing
        for (_, begun), (next_ms, _) in pairwise(_by_onset(scene)):
            stem = stems.setdefault((stem, begun), len(stems))
            step = min(math.floor((next_ms - clock.start_ms) / clock.dt_ms), clock.end_step - 1)
            if (n_steps := (step - first) // BLOCK_STEPS * BLOCK_STEPS) >= _FEWEST_STEPS:
                sharers[stem][number] = range(first, first + n_steps)

    best: dict[int, tuple[float, int]] = {}
    for stem, own in sharers.items():
        saving = min(map(len, own.values())) * (1 - 1 / len(own))
        best |= {number: max(best.get(number, (0, 0)), (saving, stem)) for number in own}
    groups: dict[int, list[int]] = defaultdict(list)
    for number, (_, stem) in sorted(best.items()):
        groups[stem].append(number)
    found: dict[int, Beginning] = {}
    for stem, numbers in groups.items():
        if len(numbers) > 1:
            steps = min((sharers[stem][number] for number in numbers), key=len)
            found |= dict.fromkeys(numbers, Beginning(numbers[0], steps))
    return found


def with_few_beginnings(
    numbers: range, beginnings: dict[int, Beginning], most: int
) -> Iterator[dict[int, Beginning | None]]:
    """Cut conditions into runs that have at most so many beginnings between them."""
    own: dict[int, Beginning | None] = {}
    distinct: set[Beginning] = set()
    for number in numbers:
        if (beginning := beginnings.get(number)) and beginning not in distinct:
            if len(distinct) == most:
                yield own
                own, distinct = {}, set()
            distinct.add(beginning)
        own[number] = beginning
    yield own


def onsets_ms(condition: Condition) -> set[float]:
    return {each.onset_ms for each in condition.components} | {each.onset_ms for each in condition.treatments}


def _by_onset(scene: Scene) -> list[tuple[float, tuple]]:
    """Each time at which something begins, even if only a blank, in order, and what does."""
    events: list[Component | Treatment] = [*scene.components, *scene.condition.treatments]
    begun: dict[float, list] = {onset_ms: [] for onset_ms in sorted(onsets_ms(scene.condition))}
    for event in events:
        begun[event.onset_ms].append(event)
    return [(onset_ms, tuple(own)) for onset_ms, own in begun.items()]
