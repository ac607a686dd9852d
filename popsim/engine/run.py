"""Run conditions on threads. Every sum has a fixed order, so the thread count never changes a result."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Executor, wait
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from threading import Lock

import numpy as np
from numpy.typing import NDArray

from popsim._core.threads import worker_pool
from popsim.engine.beginnings import Beginning, shared_beginnings, with_few_beginnings
from popsim.engine.capacity import most_kept, most_planes, most_running, one_at_a_time
from popsim.engine.coefficients import make_circuit
from popsim.engine.kernels.advance import FINE, Stepper, advance
from popsim.engine.kernels.barrier import THREADS_CAN_MEET
from popsim.engine.kernels.bundles import Bundle
from popsim.engine.kernels.packets import BLOCK_STEPS, Readout, State
from popsim.engine.layout import Layout
from popsim.engine.options import Clock
from popsim.engine.pools import make_pools
from popsim.engine.readout import WeightedSums, make_readout
from popsim.engine.schedule import Batch, Span, Timetable, all_at_once, all_steps, batches, spans
from popsim.engine.sight.bank import WeightBank
from popsim.engine.sight.scene import Scene
from popsim.engine.treatments import Treating
from popsim.engine.trial import copy_state, make_bands, resting_state
from popsim.errors import DivergenceError
from popsim.population.dataset import Units
from popsim.population.fields import has_fields
from popsim.population.parameters import LAYERS
from popsim.stimuli.components import Condition

Deliver = Callable[[int, NDArray[np.float32]], None]  # a condition's number, and its (bin, output) array
Report = Callable[[float], None]  # the share of the work that is done

_SLOTS_PER_THREAD = 6000  # with fewer, meeting costs more than sharing saves
_SLOT_STEPS_PER_CALL = 100_000_000  # about a quarter of a second between looks at Ctrl-C


@dataclass(frozen=True, order=True)
class _Runaway:
    condition: int
    step: int
    layer: int


@dataclass
class _Trial:
    """A leg that is under way."""

    timetable: Timetable
    state: State
    steppers: list[Stepper]  # one for each thread


@dataclass(frozen=True, eq=False)
class _Leg:
    """A condition's steps: all of them, those that it shares with others, or the rest."""

    number: int
    scene: Scene
    steps: range
    start: State | None  # None for the circuit at rest
    finish: Callable[[State], None]


@dataclass(frozen=True)
class _Crew:
    """Threads, and what the main one does while it waits for them and once they are done."""

    pool: Executor
    meanwhile: Callable[[], None]
    afterwards: Callable[[], None]

    def spread(self, task: Callable, *arguments: Iterable) -> list:
        futures = [self.pool.submit(task, *each) for each in zip(*arguments, strict=True)]
        pending = set(futures)
        while pending:
            done, pending = wait(pending, timeout=0.1, return_when=FIRST_EXCEPTION)
            for future in done:
                future.result()
            self.meanwhile()
        self.afterwards()
        return [future.result() for future in futures]


def scene_maker(units: Units) -> Callable[[Condition], Scene]:
    return partial(Scene, has_fields=has_fields(units), pooled="monocular" not in units.sheet.disable)


class Run:
    """One simulation of a population under a list of conditions."""

    # Set by `execute`, so that the circuit can be laid out while the instruments are being placed
    readout: Readout
    _fixed: list[Bundle]

    def __init__(self, units: Units, layout: Layout, clock: Clock, threads: int) -> None:
        self.units, self.layout, self.clock, self.threads = units, layout, clock, threads
        self.circuit = make_circuit(units, layout, clock.dt_ms)
        self.pools = make_pools(units, layout, clock.dt_ms)
        self.team = min(threads, layout.unit.size // _SLOTS_PER_THREAD) if THREADS_CAN_MEET else 1
        self._bank = WeightBank(units, layout, clock.dt_ms)
        self._treating = Treating(units, layout, clock)
        self._most_planes = most_planes(layout.unit.size)
        self._trials: dict[_Leg, _Trial] = {}
        self._stop = np.zeros(1, np.int64)
        self._runaways: list[_Runaway] = []
        self._steps_done, self._lock = 0, Lock()

    def execute(
        self, conditions: Sequence[Condition], sums: Sequence[WeightedSums], deliver: Deliver, report: Report
    ) -> None:
        self.readout = make_readout(sums, self.units, self.layout, self.clock)
        self._fixed = [Bundle(each) for each in (self.circuit, self.pools, self.readout)]
        self._stop[0] = self._steps_done = 0
        scene_of = scene_maker(self.units)
        beginnings = shared_beginnings(conditions, self.clock, scene_of)
        total = sum(len(all_steps(each, self.clock)) for each in conditions)
        total -= sum(len(each.steps) for number, each in beginnings.items() if number != each.first_condition)

        def check() -> None:
            if self._runaways:
                raise self._divergence(min(self._runaways))

        running, begun = most_running(self.layout.unit.size, self.threads), dict[Beginning, State]()
        kept = most_kept(self.layout.unit.size, self.layout.n_cells)
        with worker_pool(self.threads) as pool, ExitStack() as on_leaving:
            on_leaving.callback(self._stop.fill, 1)
            crew = _Crew(pool, lambda: report(min(self._steps_done / total, 1)), check)
            for batch in batches(map(scene_of, conditions), self._most_planes, running):
                room = min(batch.n_planes, self._most_planes)
                for own in with_few_beginnings(batch.numbers, beginnings, kept):
                    self._run_legs(
                        _missing_beginnings(own.values(), begun, conditions, scene_of), None, room, crew
                    )
                    legs = [self._leg(batch, number, each, begun, deliver) for number, each in own.items()]
                    whole = all_at_once(batch.scenes) if batch.n_planes <= self._most_planes else None
                    self._run_legs(legs, whole, room, crew)
                    del legs  # and with them the states that they start from

    def _leg(
        self,
        batch: Batch,
        number: int,
        beginning: Beginning | None,
        begun: dict[Beginning, State],
        deliver: Deliver,
    ) -> _Leg:
        """What is left of a condition after its beginning."""
        scene = batch.scene(number)
        steps = all_steps(scene.condition, self.clock)[len(beginning.steps) if beginning else 0 :]
        start = begun[beginning] if beginning else None
        return _Leg(number, scene, steps, start, lambda state: deliver(number, state.out))

    def _run_legs(self, legs: list[_Leg], whole: Span | None, room: int, crew: _Crew) -> None:
        """In the one span `whole` if there is one, or else in as many as their weights need."""
        if not legs:
            return
        # Whole conditions need no meetings, so threads share one only when too few are left, or when one
        # alone fills the cache.
        n_left = len(legs) % self.threads
        n_whole = len(legs) - (n_left if self.team > n_left else 0)
        if one_at_a_time(self.layout.unit.size, self.layout.n_cells, self.threads):
            n_whole = 0
        for span in [whole] if whole else spans(list(map(self._timetable, legs)), self._most_planes):
            self._bank.hold(span.views, crew.spread, room)
            crew.spread(partial(self._take_turns, span), [deque(legs[:n_whole])] * min(self.threads, n_whole))
            for leg in legs[n_whole:]:
                trial = self._trial(leg, self.team)
                crew.spread(partial(self._advance, leg.number, trial, span), range(len(trial.steppers)))
                del trial  # before the next is allocated
                self._finish_if_last(leg, span)

    def _take_turns(self, span: Span, waiting: deque[_Leg]) -> None:
        while not self._stop[0] and (leg := _next(waiting)) is not None:
            if self._advance(leg.number, self._trial(leg, 1), span, 0):
                self._finish_if_last(leg, span)

    def _timetable(self, leg: _Leg) -> Timetable:
        work = BLOCK_STEPS * (self.layout.unit.size + self.pools.scale.size)
        most_steps = BLOCK_STEPS * max(_SLOT_STEPS_PER_CALL // work, 1)
        return Timetable(leg.scene, self.clock, self.units.shared["latency_ms"], most_steps, leg.steps)

    def _trial(self, leg: _Leg, n_threads: int) -> _Trial:
        """As its last span left it, or else at its start."""
        if leg not in self._trials:
            bands = make_bands(self.layout, self.pools, self.readout, n_threads)
            state = resting_state(self.circuit, self.pools, self.readout, self.clock.n_bins, bands)
            if leg.start is not None:
                copy_state(leg.start, state)
            shared = [*self._fixed, Bundle(state)]
            steppers = [Stepper(self.circuit, [*shared, Bundle(band)], self._stop) for band in bands]
            self._trials[leg] = _Trial(self._timetable(leg), state, steppers)
        return self._trials[leg]

    def _finish_if_last(self, leg: _Leg, span: Span) -> None:
        if span.calls.stop is None:
            leg.finish(self._trials.pop(leg).state)

    def _advance(self, number: int, trial: _Trial, span: Span, thread: int) -> bool:
        for step in trial.timetable.calls[span.calls]:
            n_steps = trial.timetable.n_steps(step)
            inputs = trial.timetable.inputs(step, self._bank)
            treatments = self._treating.during(trial.timetable.scene.condition.treatments, step, n_steps)
            reached, layer = advance(trial.steppers[thread], inputs, treatments, step, n_steps)
            if layer != FINE:
                self._runaways.append(_Runaway(number, reached, layer))
                self._stop[0] = 1
            if self._stop[0]:
                return False
            if thread == 0:
                with self._lock:
                    self._steps_done += n_steps
        return True

    def _divergence(self, runaway: _Runaway) -> DivergenceError:
        return DivergenceError(
            f"the {LAYERS[runaway.layer]} layer diverged at {self.clock.time_ms(runaway.step + 1):g} ms in "
            f"condition {runaway.condition}: its normalization pool was driven past its limit; lower the "
            "layer's pool_weight, surround_weight, afferent_weight or feedforward_weight, or an "
            "intervention's gain or current"
        )


def _missing_beginnings(
    needed: Iterable[Beginning | None],
    begun: dict[Beginning, State],
    conditions: Sequence[Condition],
    scene_of: Callable[[Condition], Scene],
) -> list[_Leg]:
    """The legs that will put the states at their ends in `begun`, which is cleared of all others."""
    distinct = dict.fromkeys(filter(None, needed))
    for beginning in begun.keys() - distinct:
        del begun[beginning]
    return [
        _Leg(
            number,
            scene_of(conditions[number]),
            steps,
            None,
            partial(begun.__setitem__, Beginning(number, steps)),
        )
        for number, steps in distinct
        if (number, steps) not in begun
    ]


def _next(waiting: deque[_Leg]) -> _Leg | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None
