"""Check a simulation before any work starts, and work out what it will record."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from popsim.engine.interventions import count_levels, treated
from popsim.engine.kernels.packets import N_LAYERS, SUMMED
from popsim.engine.kernels.simd import LANES
from popsim.engine.layout import count_cells
from popsim.engine.options import Clock, make_clock
from popsim.engine.run import CONDITION_BYTES, most_planes, most_running, scenes_of
from popsim.engine.schedule import Timetable
from popsim.engine.treatments import start_ms
from popsim.instruments.electrodes import UNIT_SIGNALS, choose_units, electrodes
from popsim.instruments.field_potential import FIELD_SIGNALS, field_potentials
from popsim.instruments.imaging import camera, check_camera, pixel_axes
from popsim.instruments.instrument import Instrument
from popsim.instruments.probes import contact_depths, count_pairs, place_probes, probes
from popsim.instruments.record import Record
from popsim.limits import MAX_PICTURE_PIXELS, check_memory
from popsim.noise.gain import count_course_parts, spiking_signals
from popsim.noise.trials import trial_bytes
from popsim.placement import check_placement, check_treatments
from popsim.population.dataset import Units
from popsim.schema import FieldError
from popsim.spec import Spec
from popsim.stimuli.components import Condition, Pattern
from popsim.stimuli.compound import count_components
from popsim.stimuli.films import Film
from popsim.threads import thread_count

_TAIL_MS = 100.0
_PROBE_SIGNALS = {"mua", *FIELD_SIGNALS}
# Working memory in bytes per unit: shared, per plane of weights, and for seeing gratings or pixels.
_SHARED_BYTES, _PLANE_BYTES, _FIELD_BYTES, _PIXEL_BYTES = 380, 5, 150, 500
_PICTURE_BYTES = 36  # per pixel of the frame that each thread is reading
# Per cell of the pool grid for each thread, per recorded unit, and per pair of a contact and a unit.
_CELL_BYTES, _RECORDED_BYTES, _PAIR_BYTES = 250, 300, 70
# Per grating or movie frame, with its share of the labels, and per stimulus of a list, in the stored spec.
_COMPONENT_BYTES, _STIMULUS_BYTES = 1000, 1500


@dataclass(frozen=True)
class Plan:
    """The engine records each bin in `n_parts`. The signals `with_course` keep those, for their spikes."""

    conditions: list[Condition]
    clock: Clock
    n_parts: int
    with_course: list[str]
    n_cells: int
    threads: int
    instruments: list[Instrument]
    n_bytes: float  # the estimate of the memory that is needed


def make_plan(spec: Spec, units: Units) -> Plan:
    record, threads = spec.record, thread_count(spec.engine.threads)
    interventions = spec.intervention or ()
    n_components = count_components(spec.stimulus) * count_levels(interventions)
    described = _COMPONENT_BYTES * n_components + _STIMULUS_BYTES * len(spec.stimulus)
    check_memory("stimulus", "describing its conditions", described, "use fewer")
    conditions = [condition for stimulus in spec.stimulus for condition in stimulus.conditions()]
    check_placement(conditions, units)
    if interventions:
        conditions = treated(conditions, interventions)
    n_bins = _count_bins(record, conditions)
    check_treatments(conditions, units, record.start_ms + n_bins * record.step_ms)
    onset_ms = min(start_ms(condition, record.start_ms) for condition in conditions)
    n_cells = count_cells(units, spec.engine.grid_mm)

    patterns = _targets(conditions)
    signals = record.noise_free
    n_unit_signals = len(UNIT_SIGNALS.keys() & signals)
    chosen = choose_units(record, units, patterns, spec.seed) if n_unit_signals else np.empty(0, int)
    axes = pixel_axes(record, units, patterns[0].envelope)
    n_probes = len(record.probe_positions_mm or ()) or record.n_probes
    if "vsdi" in signals:
        check_camera(record, (len(axes[1][1]), len(axes[0][1])))
    n_pairs = count_pairs(record, units, n_probes) if _PROBE_SIGNALS.intersection(signals) else 0
    n_outputs = (
        dict.fromkeys(UNIT_SIGNALS, len(chosen))
        | dict.fromkeys(_PROBE_SIGNALS, n_probes * len(contact_depths(units)[0]))
        | {"vsdi": len(axes[0][1]) * len(axes[1][1])}
    )
    n_samples = {name: len(conditions) * n_outputs[name] * n_bins for name in signals}
    trials = trial_bytes(record, spec.noise, n_samples, len(conditions), n_bins, threads)
    # Packets are rarely full, so where units are sparse each takes the room of several.
    n_slots = min(LANES * len(units), len(units) + LANES * N_LAYERS * n_cells**2 // 2)
    other = _CELL_BYTES * n_cells**2 * threads + _RECORDED_BYTES * len(chosen) + _PAIR_BYTES * n_pairs
    clock = make_clock(spec.engine, units, record.start_ms, record.step_ms, n_bins, onset_ms)
    engine, n_running = _engine_bytes(conditions, units, clock, n_slots, threads)
    n_parts = count_course_parts(record, spec.noise, clock.steps_per_bin)
    with_course = spiking_signals(record) if n_parts > 1 else []
    # A running condition holds its samples up to three times: summed, arranged and in the result.
    result = 4 * sum(n_samples.values()) * (1 + 2 * n_parts * n_running / len(conditions))
    result += 4 * n_parts * sum(n_samples[name] for name in with_course)  # held until the spikes are drawn
    n_bytes = _check_fits(engine + other, described + result, trials)

    instruments = electrodes(signals, units, chosen) if n_unit_signals else []
    if _PROBE_SIGNALS.intersection(signals):
        positions_mm = place_probes(record, units, patterns)
        contacts = probes(record, units, positions_mm)
        if "mua" in signals:
            instruments.append(contacts)
        if FIELD_SIGNALS.keys() & signals:
            instruments += field_potentials(record, units, positions_mm, contacts.coords)
    if "vsdi" in signals:
        instruments.append(camera(record, units, axes))
    return Plan(conditions, clock, n_parts, with_course, n_cells, threads, instruments, n_bytes)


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


def _engine_bytes(
    conditions: Sequence[Condition], units: Units, clock: Clock, n_slots: int, threads: int
) -> tuple[float, int]:
    """The engine's working memory, and how many conditions it has under way at once."""
    (busiest,) = scenes_of([max(conditions, key=_demand)], units)
    own, most = sum(term.n_planes for term in busiest.terms), most_planes(n_slots)
    n_running = min(threads if own <= most else most_running(n_slots, threads), len(conditions))
    at_once = Timetable(busiest, clock, units.shared["latency_ms"]).most_planes()
    weights: float = n_slots * _PLANE_BYTES * max(min(own * len(conditions), most), at_once)
    films = {
        shape
        for each in conditions
        for part in each.components
        if isinstance(shape := part.pattern.envelope, Film)
    }
    weights += threads * _PICTURE_BYTES * max(map(_count_pixels, films), default=0)
    if busiest.mixing != SUMMED:
        weights += n_slots * (_PIXEL_BYTES if films else _FIELD_BYTES)
    return n_slots * (_SHARED_BYTES + CONDITION_BYTES * n_running) + weights, n_running


def _count_pixels(film: Film) -> float:
    """Dots that fill the field are drawn only as far as they are seen, and have a limit of their own."""
    left, right, bottom, top = film.bounds
    return (
        0
        if right == math.inf
        else min((right - left) * (top - bottom) / film.pixel_deg**2, MAX_PICTURE_PIXELS**2)
    )


def _demand(condition: Condition) -> float:
    """About how many sets of weights it needs."""
    shown = ((each.pattern.envelope, each.duration_ms) for each in condition.components if each.contrast)
    return sum(
        1 + (duration_ms / shape.frame_ms if isinstance(shape, Film) else 0) for shape, duration_ms in shown
    )


def _check_fits(working: float, result: float, trials_bytes: float) -> float:
    """Returns the most that is needed at once. The engine's memory is free again when trials are drawn."""
    check_memory("population.n_units", "the simulation", working, "use fewer units or threads")
    remedy = "lower max_units or end_ms, raise step_ms or pixel_mm, or use fewer conditions"
    check_memory("record", "the result", working + result, remedy)
    check_memory("record.n_trials", "the trials", result + trials_bytes, f"use fewer trials, or {remedy}")
    return result + max(working, trials_bytes)
