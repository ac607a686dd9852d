"""Divide a run into batches of conditions and spans of time whose weights fit in memory together."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from popsim.engine.kernels.packets import BLOCK_STEPS, Inputs
from popsim.engine.options import Clock
from popsim.engine.sight.bank import WeightBank
from popsim.engine.sight.scene import Scene
from popsim.engine.sight.terms import Piece, Term, View
from popsim.engine.treatments import start_ms
from popsim.stimuli.components import Condition

Views = dict[View, int]  # in the order that they are first needed, with their numbers of planes

# A call carries every term that is on at any of its steps, so long sequences get short calls.
_FEW_TERMS, _LONG_CALL_STEPS, _SHORT_CALL_STEPS = 8, 128 * BLOCK_STEPS, 4 * BLOCK_STEPS
_FRAMES_PER_CALL = 8
_MOST_SCENES = 1024  # in a batch, since their terms take memory


def all_steps(condition: Condition, clock: Clock) -> range:
    return range(clock.first_step(start_ms(condition, clock.start_ms)), clock.end_step)


class Timetable:
    """One condition's calls of the kernel, and the terms that reach some layer during each."""

    def __init__(
        self,
        scene: Scene,
        clock: Clock,
        latency_ms: NDArray,
        most_steps: int = _LONG_CALL_STEPS,
        steps: range | None = None,
    ) -> None:
        """It covers all of the condition's steps, unless some are given."""
        self.scene, self._clock, self._latency_ms = scene, clock, latency_ms
        per_call = min(most_steps, _LONG_CALL_STEPS if len(scene.terms) <= _FEW_TERMS else _SHORT_CALL_STEPS)
        if frames_per_ms := max((term.frames_per_ms for term in scene.terms), default=0):
            n_blocks = int(_FRAMES_PER_CALL / frames_per_ms / clock.dt_ms / BLOCK_STEPS)
            per_call = min(per_call, BLOCK_STEPS * max(n_blocks, 1))
        self.calls = (all_steps(scene.condition, clock) if steps is None else steps)[::per_call]
        onset_ms = np.array([term.onset_ms for term in scene.terms])
        self._order = np.argsort(onset_ms, kind="stable")
        self._onset_ms = onset_ms[self._order]
        self._end_ms = np.array([term.end_ms for term in scene.terms])[self._order]
        self._all_over_ms = np.maximum.accumulate(self._end_ms)

    def n_steps(self, first_step: int) -> int:
        return min(self.calls.step, self.calls.stop - first_step)

    def _end_of_blocks(self, first_step: int) -> int:
        """The afferents finish their last block, so that no number depends on when the recording ends."""
        return first_step + BLOCK_STEPS * math.ceil(self.n_steps(first_step) / BLOCK_STEPS)

    def pieces(self, first_step: int) -> list[tuple[Term, Piece]]:
        # A call looks one step back, to see what has changed.
        from_ms = float(self._clock.time_ms(first_step - 1) - self._latency_ms.max())
        until_ms = float(self._clock.time_ms(self._end_of_blocks(first_step)) - self._latency_ms.min())
        first, end = (
            self._all_over_ms.searchsorted(from_ms, side="right"),
            self._onset_ms.searchsorted(until_ms),
        )
        on = self._order[first:end][self._end_ms[first:end] > from_ms]
        terms = (self.scene.terms[index] for index in sorted(on.tolist()))
        return [(term, piece) for term in terms for piece in term.pieces(from_ms, until_ms)]

    def inputs(self, first_step: int, bank: WeightBank) -> Inputs:
        steps = np.arange(first_step - 1, self._end_of_blocks(first_step) + 1)
        edges_ms = self._clock.time_ms(steps) - self._latency_ms[:, None]
        return self.scene.inputs(self.pieces(first_step), edges_ms, bank)

    def most_planes(self) -> int:
        """A bound on the number in one call."""
        call_ms = (self.calls.step + 1) * self._clock.dt_ms + np.ptp(self._latency_ms)
        terms = [self.scene.terms[index] for index in self._order]
        planes = [
            min(each.n_planes, len(each.view.targets) * (call_ms * each.frames_per_ms + 3)) for each in terms
        ]
        by_end = np.argsort(self._end_ms)
        begun = np.cumsum([0, *planes])[self._onset_ms.searchsorted(self._onset_ms + call_ms, side="right")]
        over = np.cumsum([0, *np.take(planes, by_end)])[
            self._end_ms[by_end].searchsorted(self._onset_ms - call_ms)
        ]
        return int((begun - over).max(initial=0))


class Batch(NamedTuple):
    numbers: range
    scenes: list[Scene]
    n_planes: int

    def scene(self, number: int) -> Scene:
        return self.scenes[self.numbers.index(number)]


class Span(NamedTuple):
    calls: slice  # of each timetable
    views: Views


def batches(scenes: Iterable[Scene], most_planes: int, most_running: int) -> Iterator[Batch]:
    """Consecutive conditions.

    Only a condition that needs more than `most_planes` by itself, as a movie may, makes a larger batch.
    Others that show nothing new join it, up to `most_running`, since they go through its spans side by side.
    """
    first, n_planes, own, views = 0, 0, list[Scene](), Views()
    for scene in scenes:
        needed = Views()
        for term in scene.terms:
            needed[term.view] = max(term.n_planes, needed.get(term.view, 0))
        n_new = sum(max(count - views.get(view, 0), 0) for view, count in needed.items())
        full = n_planes + n_new > most_planes and (n_new or len(own) >= most_running)
        if own and (full or len(own) >= _MOST_SCENES):
            yield Batch(range(first, first + len(own)), own, n_planes)
            first, n_planes, own, views = first + len(own), 0, [], {}
            n_new = sum(needed.values())
        views |= {view: max(count, views.get(view, 0)) for view, count in needed.items()}
        n_planes += n_new
        own.append(scene)
    yield Batch(range(first, first + len(own)), own, n_planes)


def all_at_once(scenes: Iterable[Scene]) -> Span:
    pieces = (piece for scene in scenes for term in scene.terms for piece in term.pieces())
    return Span(slice(None), {piece.view: len(piece.view.targets) for piece in pieces})


def spans(timetables: Sequence[Timetable], most_planes: int) -> Iterator[Span]:
    """Runs of calls that need no more than `most_planes`, unless a single call does."""
    first, views = 0, Views()
    for call in range(max(len(each.calls) for each in timetables)):
        going = (each for each in timetables if call < len(each.calls))
        needed = {
            piece.view: len(piece.view.targets)
            for each in going
            for _, piece in each.pieces(each.calls[call])
        }
        if views and needed.keys() - views and sum((views | needed).values()) > most_planes:
            yield Span(slice(first, call), views)
            first, views = call, {}
        views |= needed
    yield Span(slice(first, None), views)
