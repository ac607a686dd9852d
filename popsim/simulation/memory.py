"""Estimate the memory that a simulation needs, and refuse one that would not fit."""

import math
from collections.abc import Sequence

from popsim._core.limits import MAX_PICTURE_PIXELS, check_memory
from popsim.engine.beginnings import onsets_ms
from popsim.engine.capacity import (
    CELL_BYTES,
    CONDITION_BYTES,
    goes_in_passes,
    most_kept,
    most_planes,
    most_running,
    one_at_a_time,
    recent_steps,
)
from popsim.engine.interventions import count_levels
from popsim.engine.kernels.packets import N_LAYERS, SUMMED
from popsim.engine.kernels.simd import LANES
from popsim.engine.options import Clock
from popsim.engine.run import scene_maker
from popsim.engine.schedule import Timetable
from popsim.instruments.instrument import Setup
from popsim.noise.trials import trial_bytes
from popsim.population.dataset import Units
from popsim.simulation.spec import Spec
from popsim.stimuli.components import Condition
from popsim.stimuli.compound import count_components
from popsim.stimuli.films import Film

# Working memory in bytes per unit: shared, per plane of weights, and for seeing gratings or pixels.
_SHARED_BYTES, _PLANE_BYTES, _FIELD_BYTES, _PIXEL_BYTES = 300, 5, 150, 500
_PICTURE_BYTES = 36  # per pixel of the frame that each thread is reading
# Per grating or movie frame, with its share of the labels, and per stimulus of a list, in the stored spec.
_COMPONENT_BYTES, _STIMULUS_BYTES = 1000, 1500


def description_bytes(spec: Spec) -> float:
    """What the list of conditions takes. It is checked here, before the list is made."""
    n_components = count_components(spec.stimulus) * count_levels(spec.intervention or ())
    n_bytes = _COMPONENT_BYTES * n_components + _STIMULUS_BYTES * len(spec.stimulus)
    check_memory("stimulus", "describing its conditions", n_bytes, "use fewer")
    return n_bytes


def engine_bytes(
    conditions: Sequence[Condition], units: Units, clock: Clock, n_cells: int, threads: int
) -> tuple[float, int]:
    """The engine's working memory, and how many conditions it has under way at once."""
    # Packets are rarely full, so where units are sparse each takes the room of several.
    n_slots = min(LANES * len(units), len(units) + LANES * N_LAYERS * n_cells**2 // 2)
    busiest = scene_maker(units)(max(conditions, key=_demand))
    own, most = sum(term.n_planes for term in busiest.terms), most_planes(n_slots)
    side_by_side = 1 if one_at_a_time(n_slots, n_cells, threads) else threads
    n_running = min(side_by_side if own <= most else most_running(n_slots, threads), len(conditions))
    may_share = any(len(onsets_ms(each)) > 1 for each in conditions)
    n_kept = min(most_kept(n_slots, n_cells), len(conditions) // 2) * may_share  # states of beginnings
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
    cells = CELL_BYTES * n_cells**2 * threads * (1 + n_kept) * recent_steps(goes_in_passes(n_slots, n_cells))
    states = n_slots * (_SHARED_BYTES + CONDITION_BYTES * (n_running + n_kept)) + cells
    return states + weights, n_running + n_kept


def signal_bytes(
    spec: Spec,
    setups: Sequence[Setup],
    n_conditions: int,
    n_bins: int,
    *,
    n_parts: int,
    with_course: Sequence[str],
    n_running: int,
    threads: int,
) -> tuple[float, float]:
    """What the noise-free signals take, and what their trials do."""
    n_samples = {name: n_conditions * n * n_bins for each in setups for name, n in each.n_outputs.items()}
    # A running condition holds its samples up to three times: summed, arranged and in the result.
    signals = 4 * sum(n_samples.values()) * (1 + 2 * n_parts * n_running / n_conditions)
    signals += 4 * n_parts * sum(n_samples[name] for name in with_course)  # held until the spikes are drawn
    return signals, trial_bytes(spec.record, spec.noise, n_samples, n_conditions, n_bins, threads)


def check_fits(working: float, result: float, trials: float) -> float:
    """Returns the most that is needed at once. The engine's memory is free again when trials are drawn."""
    check_memory("population.n_units", "the simulation", working, "use fewer units or threads")
    remedy = "lower max_units or end_ms, raise step_ms or pixel_mm, or use fewer conditions"
    check_memory("record", "the result", working + result, remedy)
    check_memory("record.n_trials", "the trials", result + trials, f"use fewer trials, or {remedy}")
    return result + max(working, trials)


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
