"""Check a simulation before any work starts, and work out what it will record."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from popsim._core.schema import FieldError
from popsim._core.threads import thread_count
from popsim.engine.interventions import treated
from popsim.engine.layout import count_cells
from popsim.engine.options import Clock, make_clock
from popsim.engine.treatments import start_ms
from popsim.instruments.electrodes import set_up_electrodes
from popsim.instruments.imaging import set_up_camera
from popsim.instruments.instrument import Instrument, Setup
from popsim.instruments.laminar import set_up_probes
from popsim.instruments.record import Record
from popsim.noise.gain import count_course_parts, spiking_signals
from popsim.population.dataset import Units
from popsim.simulation import memory
from popsim.simulation.placement import check_placement, check_treatments
from popsim.simulation.spec import Spec
from popsim.stimuli.components import Condition, Pattern

_TAIL_MS = 100.0


@dataclass(frozen=True)
class Plan:
    """The engine records each bin in `n_parts`. The signals `with_course` keep those, for their spikes."""

    conditions: list[Condition]
    clock: Clock
    n_parts: int
    with_course: list[str]
    n_cells: int
    threads: int
    setups: list[Setup]
    n_bytes: float  # the estimate of the memory that is needed

    def place_instruments(self) -> list[Instrument]:
        """It takes a while, and can still find a fault in the spec."""
        return [instrument for each in self.setups for instrument in each.build()]


def make_plan(spec: Spec, units: Units) -> Plan:
    record, threads = spec.record, thread_count(spec.engine.threads)
    described = memory.description_bytes(spec)
    conditions = _conditions(spec, units)
    clock = _clock(spec, units, conditions)
    n_cells = count_cells(units, spec.engine.grid_mm)
    n_parts = count_course_parts(record, spec.noise, clock.steps_per_bin)
    with_course = spiking_signals(record) if n_parts > 1 else []
    setups = _set_up_instruments(spec, units, conditions)

    engine, n_running = memory.engine_bytes(conditions, units, clock, n_cells, threads)
    signals, trials = memory.signal_bytes(
        spec,
        setups,
        len(conditions),
        clock.n_bins,
        n_parts=n_parts,
        with_course=with_course,
        n_running=n_running,
        threads=threads,
    )
    n_bytes = memory.check_fits(engine + sum(each.n_bytes for each in setups), described + signals, trials)
    return Plan(conditions, clock, n_parts, with_course, n_cells, threads, setups, n_bytes)


def _conditions(spec: Spec, units: Units) -> list[Condition]:
    conditions = [condition for stimulus in spec.stimulus for condition in stimulus.conditions()]
    check_placement(conditions, units)
    return treated(conditions, spec.intervention) if spec.intervention else conditions


def _clock(spec: Spec, units: Units, conditions: Sequence[Condition]) -> Clock:
    record = spec.record
    n_bins = _count_bins(record, conditions)
    check_treatments(conditions, units, record.start_ms + n_bins * record.step_ms)
    onset_ms = min(start_ms(condition, record.start_ms) for condition in conditions)
    return make_clock(spec.engine, units, record.start_ms, record.step_ms, n_bins, onset_ms)


def _set_up_instruments(spec: Spec, units: Units, conditions: Sequence[Condition]) -> list[Setup]:
    record, patterns = spec.record, _targets(conditions)
    setups = (
        set_up_electrodes(record, units, patterns, spec.seed),
        set_up_probes(record, units, patterns),
        set_up_camera(record, units, patterns[0].envelope),
    )
    return [each for each in setups if each is not None]


def _count_bins(record: Record, conditions: Sequence[Condition]) -> int:
    ends_ms = [each.end_ms for each in conditions] + [
        t.end_ms for each in conditions for t in each.treatments
    ]
    end_ms = max(filter(math.isfinite, ends_ms)) + _TAIL_MS if record.end_ms is None else record.end_ms
    if end_ms <= record.start_ms:
        raise FieldError(
            "record.start_ms", f"is after the stimulus; give end_ms too, or start before {end_ms:g}"
        )
    return max(math.ceil((end_ms - record.start_ms) / record.step_ms - 1e-9), 1)


def _targets(conditions: Sequence[Condition]) -> list[Pattern]:
    """What an experimenter would aim the instruments at."""
    tests = [test for condition in conditions for test in condition.leading()]
    return list(dict.fromkeys(test.pattern for test in [test for test in tests if test.contrast] or tests))
