"""The field potential on laminar probes, and its current source density.

Each layer's synaptic input enters its cells around the layer's middle (a sink) and leaves them along their
dendrites (a wider source of equal total). The cortex is taken to be uniform sideways, so the potential
follows from Poisson's equation in depth alone.
"""

import numpy as np
from numpy.typing import NDArray

from popsim.engine.readout import WeightedSums
from popsim.instruments.instrument import Coords, Instrument
from popsim.instruments.pickup import REACH_SIGMAS
from popsim.instruments.probes import CONTACT_SPACING_MM, contact_depths
from popsim.instruments.record import Record
from popsim.population.dataset import Units
from popsim.population.parameters import LAYERS, LAYERS_BY_DEPTH

FIELD_SIGNALS = {
    "lfp": {"units": "uV", "long_name": "local field potential"},
    "csd": {"units": "uA/mm^3", "long_name": "current source density, negative in a sink"},
}
_CONDUCTIVITY_S_PER_MM = 0.4e-3
_CURRENT_UA_PER_MM3 = 1.0  # at an input of 1; it sets only the scale


def field_potentials(record: Record, units: Units, positions_mm: NDArray, coords: Coords) -> list[Instrument]:
    sums = _layer_currents(record, units, positions_mm)
    csd = _source_density(units, record.dendrite_mm)
    profiles = {"csd": csd, "lfp": csd @ _potential_of_sources(csd.shape[1])}

    def instrument(name: str) -> Instrument:
        def arrange(currents: NDArray) -> NDArray:
            by_layer = currents.reshape(len(currents), -1, len(LAYERS))
            return np.einsum("tpl,lc->pct", by_layer, profiles[name]).reshape(-1, len(currents))

        return Instrument(name, FIELD_SIGNALS[name], ("site", "time"), coords, sums, arrange)

    return [instrument(name) for name in FIELD_SIGNALS if name in record.noise_free]


def _layer_currents(record: Record, units: Units, positions_mm: NDArray) -> WeightedSums:
    """Each layer's mean input around each probe. Reach counts from the layer's nearest unit."""
    entries = []
    for layer in np.unique(units.layer).tolist():
        members = np.flatnonzero(units.layer == layer)
        x_mm, y_mm = units["x_mm"][members], units["y_mm"][members]
        for probe, (probe_x_mm, probe_y_mm) in enumerate(positions_mm.tolist()):
            squared = ((x_mm - probe_x_mm) ** 2 + (y_mm - probe_y_mm) ** 2) / record.lfp_reach_mm**2
            squared -= squared.min()
            near = np.flatnonzero(squared <= REACH_SIGMAS**2)
            weight = np.exp(-squared[near] / 2)
            entries.append(
                (np.full(len(near), probe * len(LAYERS) + layer), members[near], weight / weight.sum())
            )
    n_outputs = len(positions_mm) * len(LAYERS)
    return WeightedSums("current", n_outputs, *map(np.concatenate, zip(*entries, strict=True)))


def _source_density(units: Units, dendrite_mm: float) -> NDArray:
    """(layer, contact): the density that an input of 1 to each layer causes."""
    depths_mm, bottoms_mm = contact_depths(units)
    thickness_mm = units.shared["thickness_mm"][:, None]
    middle_mm = bottoms_mm[[LAYERS_BY_DEPTH.index(layer) for layer in LAYERS], None] - thickness_mm / 2

    def spread(sigma_mm: NDArray) -> NDArray:
        bell = np.exp(-(((depths_mm - middle_mm) / sigma_mm) ** 2) / 2)
        return bell / (bell.sum(axis=1, keepdims=True) * CONTACT_SPACING_MM)

    synapses_mm = thickness_mm / 4
    return (
        _CURRENT_UA_PER_MM3
        * thickness_mm
        * (spread(np.hypot(synapses_mm, dendrite_mm)) - spread(synapses_mm))
    )


def _potential_of_sources(n_contacts: int) -> NDArray:
    """(source, contact): the potential of a sheet of current at each contact, against the white matter."""
    contact = np.arange(n_contacts)
    height_mm = np.maximum(contact[:, None] - contact, 0) * CONTACT_SPACING_MM
    return -height_mm * CONTACT_SPACING_MM / _CONDUCTIVITY_S_PER_MM
