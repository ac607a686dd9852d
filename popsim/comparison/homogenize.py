"""Take variety out of a population: one parameter at a time, or all of them for the typical cell."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim.comparison.design import shown_rows
from popsim.comparison.experiment import Experiment, coverage, shown_frequencies
from popsim.engine.sight.products import phase_direction
from popsim.instruments.electrodes import preference
from popsim.population.dataset import Units
from popsim.population.parameters import LAYERS, UNIT_PARAMETERS

Edits = dict[str, NDArray]

# What a cell prefers. A population covers every value of these, so their mean over it says nothing.
PREFERENCES = {
    "orientation": ("preferred_orientation_deg",),
    "phase": ("preferred_phase_deg",),
    "direction": ("preferred_direction",),
    "frequency": ("preferred_frequency_cpd",),
    "disparity": ("position_disparity_x_deg", "position_disparity_y_deg"),
}
NOT_PREFERENCES = [name for name in UNIT_PARAMETERS if not any(name in each for each in PREFERENCES.values())]
_SIGMA = UNIT_PARAMETERS["rf_sigma_deg"]
_NO_DIRECTION = 0.2  # the length of a mean unit vector below which angles have no mean to speak of


def edited(population: xr.Dataset, edits: Mapping[str, NDArray]) -> xr.Dataset:
    return population.assign({name: ("unit", values) for name, values in edits.items()})


def without_spread(units: Units, name: str) -> NDArray:
    """Every unit at its layer's mean. Each keeps its dominant eye, and gets the mean size of dominance.

    A field keeps its frequency, and gets the size that holds the mean number of cycles.
    """
    values, frequency = units[name].astype(float), units["preferred_frequency_cpd"]
    result = np.empty(len(units))
    for layer in np.unique(units.layer):
        own = units.layer == layer
        if np.ptp(values[own]) == 0:
            result[own] = values[own]
        elif name == "ocular_dominance":
            result[own] = np.where(values[own] < 0, -1, 1) * np.abs(values[own]).mean()
        elif name == "phase_disparity_deg":
            result[own] = _mean_angle(values[own], np.ones(own.sum()), 360, otherwise=0)
        else:
            result[own] = values[own].mean()
        if name == "rf_sigma_deg" and (tuned := own & (frequency > 0)).any():
            cycles = values[tuned] * frequency[tuned]
            alike = np.ptp(cycles) < 1e-5 * cycles.mean()  # but for rounding
            sigma_deg = (cycles.mean() / frequency[tuned]).clip(_SIGMA.low, _SIGMA.high)
            result[tuned] = values[tuned] if alike else sigma_deg
    return result


def typical_preferences(experiment: Experiment, response: NDArray) -> dict[str, float]:
    """The preferences of the recorded units, each weighing as much as its `response`."""
    units, recorded = experiment.units, experiment.recorded
    orientation, direction, frequency = (
        units[name][recorded]
        for name in ("preferred_orientation_deg", "preferred_direction", "preferred_frequency_cpd")
    )
    phase = (units["preferred_phase_deg"] - _phase_at_field(experiment, units))[recorded]
    weights = np.maximum(response, 0) + 1e-30
    aim_deg = experiment.target.orientation_deg
    mean_deg = _mean_angle(orientation, weights, 180, otherwise=aim_deg % 180)
    # Half a turn is the same orientation, but with phase and direction counted the other way.
    sense = np.where(np.cos(np.radians(orientation - mean_deg)) < 0, -1, 1)
    mean_phase_deg = _mean_angle(
        sense * phase, weights, 360, otherwise=float((sense * phase)[weights.argmax()])
    )
    way = 1 if (sense * direction) @ weights >= 0 else -1
    found = {
        name: float(np.average(units[name][recorded], weights=weights)) for name in PREFERENCES["disparity"]
    }
    if (tuned := frequency > 0).any():
        found["preferred_frequency_cpd"] = 2 ** np.average(np.log2(frequency[tuned]), weights=weights[tuned])
    return found | {
        "preferred_orientation_deg": mean_deg,
        "preferred_phase_deg": mean_phase_deg,
        "preferred_direction": way * np.abs(direction).mean(),
    }


def with_preferences(
    experiment: Experiment,
    edits: Edits,
    preferences: Mapping[str, float],
    chosen: NDArray | slice = slice(None),
) -> Edits:
    """`edits`, with `preferences` given to the `chosen` units. A field's size follows its frequency."""
    values, edits = experiment.units.values | edits, dict(edits)
    for name, value in preferences.items():
        edits[name] = values[name].astype(float)
        edits[name][chosen] = value
    if "preferred_frequency_cpd" in preferences:
        before, after = values["preferred_frequency_cpd"], edits["preferred_frequency_cpd"]
        after[before == 0] = 0
        scale = np.divide(before, after, out=np.ones(len(after)), where=before > 0)
        edits["rf_sigma_deg"] = (values["rf_sigma_deg"] * scale).clip(_SIGMA.low, _SIGMA.high)
    if "preferred_phase_deg" in preferences:
        units = replace(experiment.units, values=values | edits)
        phase_deg = edits["preferred_phase_deg"]
        phase_deg[chosen] = (phase_deg + _phase_at_field(experiment, units))[chosen] % 360
    return edits


def _phase_at_field(experiment: Experiment, units: Units) -> NDArray:
    """How far a grating's phase at each field leads that at its centre, as the unit counts phase."""
    target = experiment.target
    if not target.frequency_cpd:
        return np.zeros(len(units))
    (x_deg, y_deg), (along_x, along_y) = units.visual_position_deg(), phase_direction(target)
    across_deg = (x_deg - target.envelope.x_deg) * along_x + (y_deg - target.envelope.y_deg) * along_y
    sense = np.where(
        np.cos(np.radians(units["preferred_orientation_deg"] - target.orientation_deg)) < 0, -1, 1
    )
    return 360 * (sense * target.frequency_cpd * across_deg % 1)


def with_same_pools(experiment: Experiment, edits: Edits, preferences: Mapping[str, float]) -> Edits:
    """Edits that tune the units alike, with weights lowered so that the pools are driven as before.

    Otherwise the stimulus would suit every unit at once, and the circuit would be tested at another operating
    point, or run away. Each layer's activity is taken to follow its afferent tuning.
    """
    units, target = experiment.units, experiment.target
    suited = replace(target, orientation_deg=preferences["preferred_orientation_deg"])
    is_series = (
        len(shown_frequencies([experiment.conditions[row] for row in shown_rows(experiment.conditions)])) > 1
    )
    if is_series and not target.is_film:
        suited = replace(suited, frequency_cpd=preferences.get("preferred_frequency_cpd"))
    pooled: list[NDArray] = []
    fed: list[NDArray] = []
    for values in (units.values, units.values | edits):
        turn = np.radians(values["preferred_orientation_deg"] - preferences["preferred_orientation_deg"])
        drive = preference(own := replace(units, values=values), suited)
        # Under a film, or a series of frequencies, fields in different places are never in phase.
        if not (target.drifts or target.is_film or is_series):
            phase_deg = np.sign(np.cos(turn)) * (
                values["preferred_phase_deg"] - _phase_at_field(experiment, own)
            )
            match = np.cos(np.radians(phase_deg - preferences["preferred_phase_deg"]))
            drive = drive * np.maximum(match, values["complexity"])
        sums = [
            np.bincount(units.layer, each, len(LAYERS))
            for each in (drive, drive**2, drive * np.cos(2 * turn))
        ]
        pooled.append(sums[1])
        # A layer is fed by the one before it.
        fed.append(np.roll(sums[0], 1) + 2 * units.shared["feedforward_tuning"] * np.roll(sums[2], 1))
    for name, (before, after) in {"pool_weight": pooled, "feedforward_weight": fed}.items():
        factor = np.divide(before, after, out=np.ones(len(LAYERS)), where=after > 0).clip(0, 1)
        edits = edits | {name: edits.get(name, units[name]) * factor[units.layer]}
    # The surround is the square of the same field, and the first layer's is the one that it sends.
    of_surround = factor[np.maximum(units.layer, 1)] ** 2
    return edits | {"surround_weight": edits.get("surround_weight", units["surround_weight"]) * of_surround}


def typical_cells(experiment: Experiment, preferences: Mapping[str, float]) -> tuple[xr.Dataset, NDArray]:
    """A population of mean parameters under the same maps, and each recorded unit's stand-in there.

    A layer has one typical cell for each dominant eye. It lies on the stimulus and has `preferences`. The
    others keep theirs: were all tuned alike, the pools would be driven far harder than they are in cortex.
    """
    units, recorded = experiment.units, experiment.recorded
    edits = {name: without_spread(units, name) for name in NOT_PREFERENCES}
    x_deg, y_deg = (
        (position - units[f"rf_offset_{axis}_deg"] + edits[f"rf_offset_{axis}_deg"])[recorded]
        for axis, position in zip("xy", units.visual_position_deg(), strict=True)
    )
    envelope = experiment.target.envelope
    off_centre = np.hypot(x_deg - envelope.x_deg, y_deg - envelope.y_deg)
    merit = coverage(units, experiment.target, x_deg, y_deg) - 1e-6 * off_centre
    kinds = 2 * units.layer[recorded] + (units["ocular_dominance"][recorded] < 0)
    stand_ins = np.empty_like(recorded)
    for kind in np.unique(kinds):
        stand_ins[kinds == kind] = recorded[np.where(kinds == kind, merit, -np.inf).argmax()]
    edits = with_preferences(experiment, edits, preferences, np.unique(stand_ins))
    return edited(experiment.population, edits), stand_ins


def _mean_angle(angles_deg: NDArray, weights: NDArray, period_deg: float, otherwise: float) -> float:
    mean = np.average(np.exp(2j * np.pi * angles_deg.astype(float) / period_deg), weights=weights)
    return float(np.angle(mean) * period_deg / (2 * np.pi)) if abs(mean) > _NO_DIRECTION else otherwise
