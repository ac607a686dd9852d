"""Aim every instrument at one place, once, so that all runs of a comparison record the same things."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim._core.limits import MAX_DURATION_MS
from popsim._core.provenance import provenance
from popsim._core.seeds import stream
from popsim.comparison.design import SIZE_KEYS, is_blank, shown_rows
from popsim.errors import InputError
from popsim.instruments import Record
from popsim.instruments.electrodes import choose_units
from popsim.instruments.imaging import pixel_axes
from popsim.instruments.probes import place_probes
from popsim.population.dataset import Units, read_units
from popsim.population.fields import frequency_cpd
from popsim.simulation import population_of, simulate
from popsim.simulation.plan import make_plan
from popsim.simulation.spec import Spec, completeness
from popsim.stimuli import Grating
from popsim.stimuli.base import Stimulus
from popsim.stimuli.components import Condition, Pattern

_MOST_UNITS = 300
_MOST_PIXELS = 200
_PIXELS_A_SIDE = 60
_FEWEST_PER_LAYER = 5
_COVERED = 0.9  # of the contrast that the best-placed field sees
_MATCHED_DEG, _MATCHED_OCTAVES = 22.5, 0.5
_TAIL_MS = 120.0
_FINE_STEP_MS, _MOST_FINE_BINS = 5.0, 200


@dataclass(frozen=True)
class Experiment:
    """A spec with its instruments in place. `recorded` indexes the population, and `pixels` the frame."""

    spec: Spec
    population: xr.Dataset
    units: Units
    stimuli: tuple[Stimulus, ...]
    conditions: list[Condition]
    windows_ms: NDArray  # (condition, 2)
    target: Pattern
    recorded: NDArray
    pixels: tuple[NDArray, NDArray]  # rows and columns
    settings: dict[str, Any]  # of `Record`

    @property
    def blank(self) -> int:
        return next(index for index, condition in enumerate(self.conditions) if is_blank(condition))

    def run(self, population: xr.Dataset, signals: Sequence[str], recorded: NDArray) -> xr.Dataset:
        record = Record(signals=tuple(signals), units=self.units.label[recorded].tolist(), **self.settings)
        return simulate(
            population, self.stimuli, record, engine=self.spec.engine, seed=self.spec.seed, progress=False
        )

    def attributes(self, content: str, timed: int, notes: Sequence[str]) -> dict[str, Any]:
        recipe, seed = json.loads(self.population.attrs.get("spec", "{}")), self.spec.seed
        tables = {"population": recipe.get("population", {})} | self.spec.tables()
        rebuilds = (
            recipe.get("seed") == seed and self.population.attrs.get("checksum") == self.units.checksum()
        )
        if not rebuilds:
            notes = [
                *notes,
                "The population was edited or had another seed, so the spec does not rebuild it.",
            ]
        if np.ptp(self.windows_ms[shown_rows(self.conditions)], axis=0).any():
            notes = [*notes, "Conditions differ in timing, so each is averaged over a window of its own."]
        return provenance(content, json.dumps(tables, sort_keys=True), seed) | {
            **completeness(tables, rebuilds),
            "window_ms": self.windows_ms[timed],
            "notes": "\n".join(notes),
        }


def window_means(signal: xr.DataArray, windows_ms: NDArray) -> NDArray:
    """The mean of (condition, member, time) over each condition's own window."""
    starts_ms = signal["time"].values
    edges_ms = np.append(starts_ms, 2 * starts_ms[-1] - starts_ms[-2])
    inside_ms = np.diff(np.clip(edges_ms, windows_ms[:, :1], windows_ms[:, 1:]))
    return np.einsum("cmt,ct->cm", signal.values, inside_ms / np.diff(windows_ms))


def set_up(spec: Spec, population: xr.Dataset | None, window_ms: tuple[float, float] | None) -> Experiment:
    if spec.intervention:
        raise InputError(
            "intervention: a comparison takes none; run them with simulate, or edit the population"
        )
    population = population_of(spec) if population is None else population
    units, record = read_units(population), spec.record
    if np.unique(units.label).size < len(units):
        raise InputError("population: repeats a unit number; give each unit its own")
    # One unit is the least that can be asked for; the checks of the stimulus are what is wanted here.
    conditions = make_plan(spec.model_copy(update={"record": Record(max_units=1)}), units).conditions
    shown = [conditions[row] for row in shown_rows(conditions)]
    if not shown:
        raise InputError("stimulus: has no contrast above 0, so there is no response to compare")
    stimuli = spec.stimulus
    if not any(map(is_blank, conditions)):
        first = shown[0].leading()[0]
        blank = Grating(contrast=0, onset_ms=first.onset_ms, duration_ms=first.duration_ms)
        stimuli, conditions = (*stimuli, blank), [*conditions, *blank.conditions()]

    windows_ms = _windows(conditions, units, window_ms)
    target = _target(shown, record)
    camera = {key: getattr(record, key) for key in ("pixel_mm", "blur_mm", "depth_decay_mm")}
    if "vsdi" not in record.signals and "pixel_mm" not in record.model_fields_set:
        camera["pixel_mm"] = max(record.pixel_mm, units.sheet.size_mm / _PIXELS_A_SIDE)
    probes = {"probe_positions_mm": place_probes(record, units, [target]).tolist()}
    settings = _time_bins(conditions, units, record, windows_ms) | camera | probes
    settings["pickup_mm"] = record.pickup_mm
    if record.units is None:
        recorded = _driven_units(
            units, target, shown_frequencies(shown), record.max_units or _MOST_UNITS, spec.seed
        )
    else:
        recorded = choose_units(record, units, [target], spec.seed)
    # The camera is centred on the first test that has contrast, or else on the first of all.
    centre = next((test for each in conditions for test in each.leading() if test.contrast), None)
    axes = pixel_axes(Record(**camera), units, (centre or conditions[0].leading()[0]).pattern.envelope)
    pixels = _covered_pixels(units, target, axes, spec.seed)
    return Experiment(
        spec, population, units, stimuli, conditions, windows_ms, target, recorded, pixels, settings
    )


def coverage(units: Units, target: Pattern, x_deg: NDArray, y_deg: NDArray) -> NDArray:
    """What a field of the median size sees at each place. A unit's own size would favour small fields."""
    return target.envelope.seen_by(x_deg, y_deg, np.full(len(x_deg), np.median(units["rf_sigma_deg"])))


def shown_frequencies(shown: Sequence[Condition]) -> list[float]:
    """Those of the tests, in order; none if some test is a film or is at each unit's own frequency."""
    frequencies = {_pattern(condition).frequency_cpd or 0.0 for condition in shown}
    return sorted(frequencies) if all(frequencies) else []


def _pattern(condition: Condition) -> Pattern:
    return next(part for part in (*condition.leading(), *condition.components) if part.contrast).pattern


def _target(shown: Sequence[Condition], record: Record) -> Pattern:
    """The first stimulus shown, at its smallest size: size tuning needs fields centred on that.

    A series of frequencies is aimed at none of them.
    """
    first = _pattern(shown[0])

    def size(condition: Condition) -> float:
        envelope = _pattern(condition).envelope
        in_place = (envelope.x_deg, envelope.y_deg) == (first.envelope.x_deg, first.envelope.y_deg)
        return min(condition.labels.get(key, math.inf) for key in SIZE_KEYS) if in_place else math.inf

    aim_deg = first.orientation_deg if record.probe_orientation_deg is None else record.probe_orientation_deg
    aim_cpd = first.frequency_cpd if first.is_film or len(shown_frequencies(shown)) == 1 else None
    return Pattern(_pattern(min(shown, key=size)).envelope, aim_deg, first.drifts, aim_cpd)


def _windows(conditions: Sequence[Condition], units: Units, given: tuple[float, float] | None) -> NDArray:
    """By default, from when a test reaches the first layer until it has left the last."""
    if given is None:
        latency_ms = units.shared["latency_ms"]
        shown_ms = np.array([(each.leading()[0].onset_ms, each.end_ms) for each in conditions])
        return shown_ms + np.array([latency_ms.min(), latency_ms.max()])
    try:
        start_ms, end_ms = map(float, given)
    except (TypeError, ValueError):
        raise InputError(f"window_ms: must be (start, end), not {given!r}") from None
    if not -MAX_DURATION_MS <= start_ms < end_ms <= MAX_DURATION_MS:
        raise InputError(f"window_ms: must end after it starts, within an hour of onset, not {given!r}")
    return np.tile([start_ms, end_ms], (len(conditions), 1))


def _time_bins(
    conditions: Sequence[Condition], units: Units, record: Record, windows_ms: NDArray
) -> dict[str, Any]:
    """Bins that hold both edges of every response, and are fine enough to time them."""
    start_ms = min(windows_ms.min(), *(each.leading()[0].onset_ms for each in conditions))
    gone_ms = max(each.end_ms for each in conditions) + units.shared["latency_ms"].max()
    end_ms = max(gone_ms + _TAIL_MS, windows_ms.max(), record.end_ms or -math.inf)
    step_ms = min(
        record.step_ms, _FINE_STEP_MS * math.ceil((end_ms - start_ms) / _MOST_FINE_BINS / _FINE_STEP_MS)
    )
    # A bin before the onset lets a response with no latency be seen to rise.
    return {"start_ms": float(start_ms - step_ms), "end_ms": float(end_ms), "step_ms": step_ms}


def _driven_units(
    units: Units, target: Pattern, frequencies_cpd: Sequence[float], most: int, seed: int
) -> NDArray:
    """A random sample of the units whose field lies on the target and suits its orientation and frequency."""
    seen = coverage(units, target, *units.visual_position_deg())
    # Up to 1 passes every criterion. A layer with few such units gives its nearest misses too.
    miss = (1 - seen / max(seen.max(), 1e-300)) / (1 - _COVERED)
    if not target.is_film:
        off_deg = np.abs((units["preferred_orientation_deg"] - target.orientation_deg + 90) % 180 - 90)
        miss = np.maximum(miss, off_deg / _MATCHED_DEG)
    if frequencies_cpd:
        own = frequency_cpd(units)
        off_octaves = np.abs(np.log2(own / own.clip(frequencies_cpd[0], frequencies_cpd[-1])))
        miss = np.maximum(miss, off_octaves / _MATCHED_OCTAVES)
    chosen = np.zeros(len(units), bool)
    for layer in np.unique(units.layer):
        own = units.layer == layer
        chosen |= own & (miss <= max(1, np.sort(miss[own])[:_FEWEST_PER_LAYER][-1]))
    return sample(np.flatnonzero(chosen), most, seed, "compared units")


def _covered_pixels(
    units: Units, target: Pattern, axes: list[tuple[float, NDArray]], seed: int
) -> tuple[NDArray, NDArray]:
    x_mm, y_mm = np.meshgrid(*(centre_mm + axis for centre_mm, axis in axes))
    sheet = units.sheet
    position = (
        x_mm.ravel() / sheet.magnification_x_mm_per_deg,
        y_mm.ravel() / sheet.magnification_y_mm_per_deg,
    )
    seen = coverage(units, target, *position)
    chosen = sample(np.flatnonzero(seen >= _COVERED * seen.max()), _MOST_PIXELS, seed, "compared pixels")
    return np.divmod(chosen, x_mm.shape[1])


def sample(candidates: NDArray, most: int, seed: int, name: str) -> NDArray:
    if len(candidates) <= most:
        return candidates
    return np.sort(stream(seed, name).choice(candidates, most, replace=False))
