"""Divide a run into batches of conditions and spans of time whose weights fit in memory together."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from popsim.engine.kernels.packets import BLOCK_STEPS
from popsim.engine.options import Clock
from popsim.stimuli.components import Component, Condition, Pattern

View = tuple[Pattern, str]  # a pattern, and the eye that sees it

# A call carries every component that is on at any of its steps, so long sequences get short calls.
_FEW_COMPONENTS, _LONG_CALL_STEPS, _SHORT_CALL_STEPS = 4, 128 * BLOCK_STEPS, 4 * BLOCK_STEPS


def views_of(components: Iterable[Component]) -> set[View]:
    return {(component.pattern, component.eye) for component in components if component.contrast}


class Timetable:
    """One condition's calls of the kernel, and the components that reach some layer during each."""

    def __init__(
        self, condition: Condition, clock: Clock, latency_ms: NDArray, most_steps: int = _LONG_CALL_STEPS
    ) -> None:
        few = len(condition.components) <= _FEW_COMPONENTS
        per_call = min(most_steps, _LONG_CALL_STEPS if few else _SHORT_CALL_STEPS)
        self.calls = range(clock.first_step(condition.start_ms), clock.end_step, per_call)
        self._components = [each for each in condition.components if each.contrast]
        onset_ms = np.array([each.onset_ms for each in self._components]) - clock.start_ms
        end_ms = onset_ms + [each.duration_ms for each in self._components]
        self._order = np.argsort(onset_ms, kind="stable")
        # In steps. A call looks one step back, to see what has changed.
        self._from = (onset_ms[self._order] + latency_ms.min()) / clock.dt_ms
        self._until = (end_ms[self._order] + latency_ms.max()) / clock.dt_ms + 1
        self._all_over = np.maximum.accumulate(self._until)

    def n_steps(self, first_step: int) -> int:
        return min(self.calls.step, self.calls.stop - first_step)

    def components(self, first_step: int) -> list[Component]:
        first = self._all_over.searchsorted(first_step, side="right")
        end = self._from.searchsorted(first_step + self.n_steps(first_step))
        on = self._order[first:end][self._until[first:end] > first_step]
        return [self._components[index] for index in sorted(on.tolist())]

    def most_components(self) -> int:
        """A bound on the number in one call."""
        begun = self._from.searchsorted(self._from + self.calls.step, side="right")
        return int((begun - np.sort(self._until).searchsorted(self._from)).max(initial=0))


class Span(NamedTuple):
    calls: slice  # of each timetable
    views: set[View]


def batches(
    conditions: Sequence[Condition], most_views: int, most_running: int
) -> Iterator[tuple[range, set[View]]]:
    """Consecutive conditions, and all that they show.

    Only a condition that needs more than `most_views` by itself, as a movie may, makes a larger batch. Others
    that show nothing new join it, up to `most_running`, since they go through its spans side by side.
    """
    first, views = 0, views_of(conditions[0].components)
    for number, condition in enumerate(conditions[1:], start=1):
        needed = views_of(condition.components)
        n_new = len(needed - views)
        if len(views) + n_new > most_views and (n_new or number - first >= most_running):
            yield range(first, number), views
            first, views = number, set()
        views |= needed
    yield range(first, len(conditions)), views


def spans(timetables: Sequence[Timetable], most_views: int) -> Iterator[Span]:
    """Runs of calls that need no more than `most_views`, unless a single call does."""
    first, views = 0, set[View]()
    for call in range(max(len(each.calls) for each in timetables)):
        going = (each for each in timetables if call < len(each.calls))
        needed = views_of(part for each in going for part in each.components(each.calls[call]))
        if views and (new := needed - views) and len(views) + len(new) > most_views:
            yield Span(slice(first, call), views)
            first, views = call, set()
        views |= needed
    yield Span(slice(first, None), views)
