"""Take variety out of a population: one parameter at a time, or all of them for the typical cell."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim.comparison.experiment import Experiment, coverage
from popsim.engine.sight.energy_fields import orientation_tuning
from popsim.population.dataset import Units
from popsim.population.parameters import LAYERS, UNIT_PARAMETERS

Edits = dict[str, NDArray]

# What a cell prefers. A population covers every value of these, so their mean over it says nothing.
PREFERENCES = ("preferred_orientation_deg", "preferred_phase_deg", "preferred_direction")
_NO_DIRECTION = 0.2  # the length of a mean unit vector below which angles have no mean to speak of


def edited(population: xr.Dataset, edits: Mapping[str, NDArray]) -> xr.Dataset:
    return population.assign({name: ("unit", values) for name, values in edits.items()})


def without_spread(units: Units, name: str) -> NDArray:
    """Every unit at its layer's mean. Each keeps its dominant eye, and gets the mean size of dominance."""
    values = units[name].astype(float)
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
    return result


def typical_preferences(experiment: Experiment, response: NDArray) -> dict[str, float]:
    """The preferences of the recorded units, each weighing as much as its `response`."""
    orientation, phase, direction = (experiment.units[name][experiment.recorded] for name in PREFERENCES)
    weights = np.maximum(response, 0) + 1e-30
    aim_deg = experiment.target.orientation_deg
    mean_deg = _mean_angle(orientation, weights, 180, otherwise=aim_deg % 180)
    # Half a turn is the same orientation, but with phase and direction counted the other way.
    sense = np.where(np.cos(np.radians(orientation - mean_deg)) < 0, -1, 1)
    mean_phase_deg = _mean_angle(
        sense * phase, weights, 360, otherwise=float((sense * phase)[weights.argmax()])
    )
    way = 1 if (sense * direction) @ weights >= 0 else -1
    return dict(zip(PREFERENCES, (mean_deg, mean_phase_deg, way * np.abs(direction).mean()), strict=True))


def with_same_pools(experiment: Experiment, edits: Edits, preferences: Mapping[str, float]) -> Edits:
    """Edits that tune the units alike, with weights lowered so that the pools are driven as before.

    Otherwise the stimulus would suit every unit at once, and the circuit would be tested at another operating
    point, or run away. Each layer's activity is taken to follow its afferent tuning.
    """
    units = experiment.units
    pooled: list[NDArray] = []
    fed: list[NDArray] = []
    for values in (units.values, units.values | edits):
        turn = np.radians(values["preferred_orientation_deg"] - preferences["preferred_orientation_deg"])
        drive = orientation_tuning(replace(units, values=values), preferences["preferred_orientation_deg"])
        if not experiment.target.drifts:
            phase_deg = np.sign(np.cos(turn)) * values["preferred_phase_deg"]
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
    return edits


def typical_cells(experiment: Experiment, preferences: Mapping[str, float]) -> tuple[xr.Dataset, NDArray]:
    """A population of mean parameters under the same maps, and each recorded unit's stand-in there.

    A layer has one typical cell for each dominant eye. It lies on the stimulus and has `preferences`. The
    others keep theirs: were all tuned alike, the pools would be driven far harder than they are in cortex.
    """
    units, recorded = experiment.units, experiment.recorded
    edits = {name: without_spread(units, name) for name in UNIT_PARAMETERS if name not in PREFERENCES}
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
    for name, value in preferences.items():
        edits[name] = units[name].copy()
        edits[name][stand_ins] = value
    return edited(experiment.population, edits), stand_ins


def _mean_angle(angles_deg: NDArray, weights: NDArray, period_deg: float, otherwise: float) -> float:
    mean = np.average(np.exp(2j * np.pi * angles_deg.astype(float) / period_deg), weights=weights)
    return float(np.angle(mean) * period_deg / (2 * np.pi)) if abs(mean) > _NO_DIRECTION else otherwise
