"""Single units."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from popsim._core.seeds import stream
from popsim.engine.readout import Source, WeightedSums
from popsim.engine.sight.energy_fields import orientation_tuning
from popsim.instruments.instrument import Coords, Instrument, Setup
from popsim.instruments.record import Record
from popsim.population.dataset import Units
from popsim.population.fields import frequency_cpd
from popsim.population.parameters import LAYER_PARAMETERS, LAYERS, POSITIONS, UNIT_PARAMETERS
from popsim.stimuli.components import Pattern

UNIT_SIGNALS: dict[Source, dict[str, str]] = {
    "rate": {"units": "spikes/s", "long_name": "firing rate"},
    "potential": {"units": "1", "long_name": "membrane potential above rest"},
    "current": {"units": "1", "long_name": "synaptic input"},
}
_DRIVEN = 0.7  # of the best-driven unit's input
_MOST_PATTERNS = 16
_RECORDED_BYTES = 300  # for each unit


def set_up_electrodes(record: Record, units: Units, patterns: Sequence[Pattern], seed: int) -> Setup | None:
    if not (names := [name for name in UNIT_SIGNALS if name in record.noise_free]):
        return None
    chosen = choose_units(record, units, patterns, seed)
    n_outputs: dict[str, int] = dict.fromkeys(names, len(chosen))
    return Setup(n_outputs, _RECORDED_BYTES * len(chosen), lambda: electrodes(names, units, chosen))


def choose_units(record: Record, units: Units, patterns: Sequence[Pattern], seed: int) -> NDArray:
    """The indices of the units to record."""
    if record.units is not None:
        return units.places_of(record.units, "record.units")
    candidates = np.arange(len(units))
    if record.select == "driven":
        position, drive = units.visual_position_deg(), np.zeros(len(units))
        for pattern in patterns[:: -(-len(patterns) // _MOST_PATTERNS)]:
            seen = pattern.envelope.seen_by(*position, units["rf_sigma_deg"])
            drive = np.maximum(drive, seen * preference(units, pattern))
        candidates = np.flatnonzero(drive >= _DRIVEN * drive.max())
    if record.max_units is None or record.max_units >= len(candidates):
        return candidates
    return np.sort(stream(seed, "recorded units").choice(candidates, record.max_units, replace=False))


def preference(units: Units, pattern: Pattern) -> NDArray:
    """From 0 to 1: about how well a pattern suits each unit, wherever it lies. A film suits all."""
    if pattern.is_film:
        return np.ones(len(units))
    tuning = orientation_tuning(units, pattern.orientation_deg)
    if pattern.frequency_cpd is None:
        return tuning
    detuning = (
        2 * np.pi * (pattern.frequency_cpd - frequency_cpd(units).astype(float)) * units["rf_sigma_deg"]
    )
    return tuning * np.exp(-(detuning**2) / 2)


def electrodes(signals: Sequence[str], units: Units, chosen: NDArray) -> list[Instrument]:
    layer = units.layer[chosen]
    coords: Coords = {
        "unit": ("unit", units.label[chosen], {"long_name": "unit number"}),
        "layer": ("unit", np.array(LAYERS, object)[layer], {"long_name": "cortical layer"}),
    }
    for name, parameter in (POSITIONS | UNIT_PARAMETERS).items():
        coords[name] = ("unit", units[name][chosen], parameter.attrs)
    for name, parameter in LAYER_PARAMETERS.items():
        coords[name] = ("unit", units.shared[name][layer], parameter.attrs)
    outputs, ones = np.arange(len(chosen)), np.ones(len(chosen))
    return [
        Instrument(
            name,
            attrs,
            ("unit", "time"),
            coords,
            WeightedSums(name, len(chosen), outputs, chosen, ones),
            np.transpose,
        )
        for name, attrs in UNIT_SIGNALS.items()
        if name in signals
    ]
