"""The `[engine]` table, and the time steps that follow from it."""

import math
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from popsim._core.limits import MAX_STEPS, MAX_THREADS
from popsim._core.schema import FieldError, Number, Table, Whole
from popsim.engine.kernels.packets import BLOCK_STEPS
from popsim.population.dataset import Units

_DEFAULT_DT_MS = 0.5


class Engine(Table):
    """Numerical settings. The defaults are converged; `threads` never changes a result.

    Parameters
    ----------
    dt_ms
        The longest time step. The step taken divides the recording's `step_ms`. By default it is 0.5 ms,
        or the shortest time constant of recurrent normalization if that is less.
    grid_mm
        The widest spacing of the grid that carries the pools; by default half of the narrowest pool's
        sigma, half of the orientation map's period or a twelfth of the sheet, whichever is least.
    threads
        How many to use. By default POPSIM_THREADS, or else all the cores that the job or container may use.
    """

    dt_ms: Annotated[Number, Field(ge=1e-4, le=10)] | None = None
    grid_mm: Annotated[Number, Field(ge=1e-3)] | None = None
    threads: Annotated[Whole, Field(ge=1, le=MAX_THREADS)] | None = None


@dataclass(frozen=True)
class Clock:
    """Steps are numbered from the first recorded one; earlier ones are negative."""

    start_ms: float
    dt_ms: float
    steps_per_bin: int
    n_bins: int

    @property
    def end_step(self) -> int:
        return self.n_bins * self.steps_per_bin

    def in_parts(self, n_parts: int) -> "Clock":
        """The same steps, with each bin cut into parts. Their number must divide `steps_per_bin`."""
        return replace(self, steps_per_bin=self.steps_per_bin // n_parts, n_bins=self.n_bins * n_parts)

    def first_step(self, onset_ms: float) -> int:
        """Where a simulation must start. Until the stimulus comes on, the circuit is at rest.

        A block of steps starts at the onset, so that no number depends on when the recording does.
        """
        onset = math.floor((onset_ms - self.start_ms) / self.dt_ms)
        return min(onset, -(-onset % BLOCK_STEPS))

    def time_ms(self, step: int | NDArray) -> NDArray:
        return self.start_ms + np.asarray(step) * self.dt_ms


def make_clock(
    engine: Engine, units: Units, start_ms: float, step_ms: float, n_bins: int, onset_ms: float
) -> Clock:
    shortest_ms = float(min(units["tau_potential_ms"].min(), units["tau_modulator_ms"].min()))
    if "normalization" not in units.sheet.disable:
        shortest_ms = min(shortest_ms, float(units.shared["tau_pool_ms"].min()))
    steps_per_bin = math.ceil(step_ms / (engine.dt_ms or min(_DEFAULT_DT_MS, shortest_ms)) - 1e-6)
    clock = Clock(start_ms, step_ms / steps_per_bin, steps_per_bin, n_bins)
    # Beyond twice a time constant, a trapezoidal step overshoots.
    if clock.dt_ms > 2 * shortest_ms * (1 + 1e-6):
        raise FieldError(
            "engine.dt_ms", f"must not exceed twice the shortest time constant, {shortest_ms:g} ms"
        )
    if (n_steps := clock.end_step - clock.first_step(onset_ms)) > MAX_STEPS:
        raise FieldError("engine.dt_ms", f"makes {n_steps:,} steps per condition; the limit is {MAX_STEPS:,}")
    return clock
