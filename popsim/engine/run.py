"""Run conditions on threads. Every sum has a fixed order, so the thread count never changes a result."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, Executor, wait
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from threading import Lock

import numpy as np
from numpy.typing import NDArray

from popsim._core.threads import worker_pool
from popsim.engine.coefficients import make_circuit
from popsim.engine.kernels.advance import FINE, advance
from popsim.engine.kernels.barrier import THREADS_CAN_MEET
from popsim.engine.kernels.packets import BLOCK_STEPS, Band, State
from popsim.engine.layout import Layout
from popsim.engine.options import Clock
from popsim.engine.pools import make_pools
from popsim.engine.readout import WeightedSums, make_readout
from popsim.engine.schedule import Batch, Span, Timetable, all_at_once, batches, spans
from popsim.engine.sight.bank import WeightBank
from popsim.engine.sight.scene import Scene
from popsim.engine.treatments import Treating, start_ms
from popsim.engine.trial import make_bands, resting_state
from popsim.errors import DivergenceError
from popsim.population.dataset import Units
from popsim.population.fields import has_fields
from popsim.population.parameters import LAYERS
from popsim.stimuli.components import Condition

Deliver = Callable[[int, NDArray[np.float32]], None]  # a condition's number, and its (bin, output) array
Report = Callable[[float], None]  # the share of the work that is done

BANK_BYTES = 160 * 2**20
CONDITION_BYTES = 204  # per slot, for each condition that is under way
_PACKETS_PER_THREAD = 500  # with fewer, meeting costs more than sharing saves
_MOST_PLANES = 2048  # held at once, however few the units, so that a long movie gets under way
_PACKET_STEPS_PER_CALL = 8_000_000  # about a quarter of a second between looks at Ctrl-C


@dataclass(frozen=True, order=True)
class _Runaway:
    condition: int
    step: int
    layer: int


@dataclass
class _Trial:
    """A condition that is under way."""

    number: int
    timetable: Timetable
    state: State
    bands: list[Band]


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


def most_running(n_slots: int, threads: int) -> int:
    """How many conditions may share a movie's weights, each holding its state until the movie ends."""
    return max(threads, BANK_BYTES // (CONDITION_BYTES * n_slots))


def most_planes(n_slots: int) -> int:
    return min(BANK_BYTES // (4 * n_slots), _MOST_PLANES)


def scenes_of(conditions: Iterable[Condition], units: Units) -> Iterator[Scene]:
    fields, pooled = has_fields(units), "monocular" not in units.sheet.disable
    return (Scene(condition, fields, pooled) for condition in conditions)


class Run:
    """One simulation of a population under a list of conditions, of which some may be `pictures`."""

    def __init__(
        self,
        units: Units,
        layout: Layout,
        clock: Clock,
        sums: Sequence[WeightedSums],
        threads: int,
        pictures: bool = False,
    ) -> None:
        self.units, self.layout, self.clock, self.threads = units, layout, clock, threads
        self.circuit = make_circuit(units, layout, clock.dt_ms, pictures or has_fields(units))
        self.pools = make_pools(units, layout, clock.dt_ms)
        self.readout = make_readout(sums, units, layout, clock)
        self.team = min(threads, layout.n_packets // _PACKETS_PER_THREAD) if THREADS_CAN_MEET else 1
        self._bank = WeightBank(units, layout, clock.dt_ms)
        self._treating = Treating(units, layout, clock)
        self._most_planes = most_planes(layout.unit.size)
        self._trials: dict[int, _Trial] = {}
        self._stop = np.zeros(1, np.int64)
        self._runaways: list[_Runaway] = []
        self._steps_done, self._lock = 0, Lock()

    def execute(self, conditions: Sequence[Condition], deliver: Deliver, report: Report) -> None:
        self._stop[0] = self._steps_done = 0
        starts_ms = (start_ms(each, self.clock.start_ms) for each in conditions)
        total = sum(self.clock.end_step - self.clock.first_step(each) for each in starts_ms)

        def check() -> None:
            if self._runaways:
                raise self._divergence(min(self._runaways))

        running = most_running(len(self.circuit.cortex.x), self.threads)
        with worker_pool(self.threads) as pool, ExitStack() as on_leaving:
            on_leaving.callback(self._stop.fill, 1)
            crew = _Crew(pool, lambda: report(self._steps_done / total), check)
            for batch in batches(scenes_of(conditions, self.units), self._most_planes, running):
                for span in self._spans(batch):
                    self._bank.hold(span.views, crew.spread, room=min(batch.n_planes, self._most_planes))
                    self._run_span(batch, span, crew, deliver)

    def _run_span(self, batch: Batch, span: Span, crew: _Crew, deliver: Deliver) -> None:
        # Whole conditions need no meetings, so threads share one only when too few are left.
        n_shared = len(batch.numbers) % self.threads
        n_whole = len(batch.numbers) - (n_shared if self.team > n_shared else 0)
        waiting = deque(batch.numbers[:n_whole])
        crew.spread(
            lambda _: self._take_turns(waiting, batch, span, deliver), range(min(self.threads, n_whole))
        )
        for number in batch.numbers[n_whole:]:
            trial = self._trial(number, batch, self.team)
            crew.spread(partial(self._advance, trial, span=span), trial.bands)
            self._deliver_if_last(trial, span, deliver)

    def _take_turns(self, waiting: deque[int], batch: Batch, span: Span, deliver: Deliver) -> None:
        while not self._stop[0] and (number := _next(waiting)) is not None:
            trial = self._trial(number, batch, 1)
            if self._advance(trial, trial.bands[0], span):
                self._deliver_if_last(trial, span, deliver)
            del trial  # before the next is allocated

    def _spans(self, batch: Batch) -> Iterable[Span]:
        if batch.n_planes <= self._most_planes:
            return [all_at_once(batch.scenes)]
        return spans([self._timetable(scene) for scene in batch.scenes], self._most_planes)

    def _timetable(self, scene: Scene) -> Timetable:
        work = BLOCK_STEPS * (self.layout.n_packets + self.pools.scale.size // 8)
        most_steps = BLOCK_STEPS * max(_PACKET_STEPS_PER_CALL // work, 1)
        return Timetable(scene, self.clock, self.units.shared["latency_ms"], most_steps)

    def _trial(self, number: int, batch: Batch, n_threads: int) -> _Trial:
        """A condition as its last span left it, or else at rest."""
        if number not in self._trials:
            bands = make_bands(self.layout, self.pools, self.readout, n_threads)
            state = resting_state(self.circuit, self.pools, self.readout, self.clock.n_bins, bands)
            timetable = self._timetable(batch.scenes[batch.numbers.index(number)])
            self._trials[number] = _Trial(number, timetable, state, bands)
        return self._trials[number]

    def _deliver_if_last(self, trial: _Trial, span: Span, deliver: Deliver) -> None:
        if span.calls.stop is None:
            del self._trials[trial.number]
            deliver(trial.number, trial.state.out)

    def _advance(self, trial: _Trial, band: Band, span: Span) -> bool:
        for step in trial.timetable.calls[span.calls]:
            n_steps = trial.timetable.n_steps(step)
            inputs = trial.timetable.inputs(step, self._bank)
            treatments = self._treating.during(trial.timetable.scene.condition.treatments, step, n_steps)
            reached, layer = advance(
                self.circuit,
                self.pools,
                self.readout,
                inputs,
                treatments,
                trial.state,
                band,
                step,
                n_steps,
                self._stop,
            )
            if layer != FINE:
                self._runaways.append(_Runaway(trial.number, reached, layer))
                self._stop[0] = 1
            if self._stop[0]:
                return False
            if band.thread == 0:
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


def _next(waiting: deque[int]) -> int | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None
