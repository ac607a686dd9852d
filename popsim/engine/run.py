"""Run conditions on threads. Every sum has a fixed order, so the thread count never changes a result."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from contextlib import ExitStack
from dataclasses import dataclass
from threading import Lock

import numpy as np
from numpy.typing import NDArray

from popsim.engine.coefficients import make_circuit
from popsim.engine.inputs import View, WeightBank, views_of
from popsim.engine.kernels.advance import FINE, advance
from popsim.engine.kernels.barrier import THREADS_CAN_MEET
from popsim.engine.kernels.packets import BLOCK_STEPS, WEIGHTS, Band, State
from popsim.engine.layout import Layout
from popsim.engine.options import Clock
from popsim.engine.pools import make_pools
from popsim.engine.readout import WeightedSums, make_readout
from popsim.engine.trial import make_bands, resting_state
from popsim.errors import DivergenceError
from popsim.population.dataset import Units
from popsim.population.parameters import LAYERS
from popsim.stimuli.components import Condition
from popsim.threads import worker_pool

Deliver = Callable[[int, NDArray[np.float32]], None]  # a condition's number, and its (bin, output) array
Report = Callable[[float], None]  # the share of the work that is done

BANK_BYTES = 128 * 2**20
_PACKETS_PER_THREAD = 500  # with fewer, meeting costs more than sharing saves
_PACKET_STEPS_PER_CALL = 8_000_000  # about a quarter of a second between looks at Ctrl-C


@dataclass(frozen=True, order=True)
class _Runaway:
    condition: int
    step: int
    layer: int


class Run:
    """One simulation of a population under a list of conditions."""

    def __init__(
        self, units: Units, layout: Layout, clock: Clock, sums: Sequence[WeightedSums], threads: int
    ) -> None:
        self.units, self.layout, self.clock, self.threads = units, layout, clock, threads
        self.circuit = make_circuit(units, layout, clock.dt_ms)
        self.pools = make_pools(units, layout, clock.dt_ms)
        self.readout = make_readout(sums, units, layout, clock)
        self.team = min(threads, layout.n_packets // _PACKETS_PER_THREAD) if THREADS_CAN_MEET else 1
        self._stop = np.zeros(1, np.int64)
        self._runaways: list[_Runaway] = []
        self._steps_done, self._lock = 0, Lock()

    def execute(self, conditions: Sequence[Condition], deliver: Deliver, report: Report) -> None:
        total = sum(self.clock.end_step - self.clock.first_step(each.start_ms) for each in conditions)

        def finish(futures: list[Future]) -> None:
            pending = set(futures)
            while pending:
                done, pending = wait(pending, timeout=0.1, return_when=FIRST_EXCEPTION)
                for future in done:
                    future.result()
                report(self._steps_done / total)
            if self._runaways:
                raise self._divergence(min(self._runaways))

        with worker_pool(self.threads) as pool, ExitStack() as on_leaving:
            on_leaving.callback(self._stop.fill, 1)
            for batch, views in self._batches(conditions):
                bank = WeightBank(self.units, self.layout, self.clock, views, pool.map)
                # Whole conditions need no meetings, so threads share one only when too few are left.
                n_shared = len(batch) % self.threads
                n_whole = len(batch) - (n_shared if self.team > n_shared else 0)
                finish([pool.submit(self._alone, bank, n, conditions[n], deliver) for n in batch[:n_whole]])
                for n in batch[n_whole:]:
                    state, bands = self._start(self.team)
                    finish(
                        [pool.submit(self._advance, bank, n, conditions[n], state, band) for band in bands]
                    )
                    deliver(n, state.out)

    def _batches(self, conditions: Sequence[Condition]) -> Iterator[tuple[range, set[View]]]:
        """Runs of conditions whose weights fit in memory together."""
        most = BANK_BYTES // (WEIGHTS.itemsize * self.layout.n_packets)
        first, views = 0, views_of(conditions[0])
        for number, condition in enumerate(conditions):
            needed = views_of(condition)
            if (new := needed - views) and views and len(views) + len(new) > most:
                yield range(first, number), views
                first, views = number, set()
            views |= needed
        yield range(first, len(conditions)), views

    def _start(self, n_threads: int) -> tuple[State, list[Band]]:
        bands = make_bands(self.layout, self.pools, self.readout, n_threads)
        return resting_state(self.circuit, self.pools, self.readout, self.clock.n_bins, len(bands)), bands

    def _alone(self, bank: WeightBank, number: int, condition: Condition, deliver: Deliver) -> None:
        if not self._stop[0]:
            state, (band,) = self._start(1)
            if self._advance(bank, number, condition, state, band):
                deliver(number, state.out)

    def _advance(self, bank: WeightBank, number: int, condition: Condition, state: State, band: Band) -> bool:
        # A call carries every component that is on at any of its steps, so long sequences get short calls.
        most_blocks = 128 if len(condition.components) <= 4 else 4
        work = BLOCK_STEPS * (self.layout.n_packets + self.pools.scale.size // 8)
        steps_per_call = BLOCK_STEPS * min(max(_PACKET_STEPS_PER_CALL // work, 1), most_blocks)
        for step in range(self.clock.first_step(condition.start_ms), self.clock.end_step, steps_per_call):
            n_steps = min(steps_per_call, self.clock.end_step - step)
            inputs = bank.inputs(condition, step, n_steps)
            reached, layer = advance(
                self.circuit, self.pools, self.readout, inputs, state, band, step, n_steps, self._stop
            )
            if layer != FINE:
                self._runaways.append(_Runaway(number, reached, layer))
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
            "layer's pool_weight, afferent_weight or feedforward_weight"
        )
