"""Laminar probes, whose contacts give both spikes and field potentials."""

from collections.abc import Sequence

from popsim.instruments.field_potential import FIELD_SIGNALS, field_potentials
from popsim.instruments.instrument import Instrument, Setup
from popsim.instruments.probes import contact_depths, count_pairs, place_probes, probes
from popsim.instruments.record import Record
from popsim.population.dataset import Units
from popsim.stimuli.components import Pattern

_PAIR_BYTES = 70  # for each pair of a contact and a unit in its reach


def set_up_probes(record: Record, units: Units, patterns: Sequence[Pattern]) -> Setup | None:
    if not (names := [name for name in ("mua", *FIELD_SIGNALS) if name in record.noise_free]):
        return None
    n_probes = len(record.probe_positions_mm or ()) or record.n_probes

    def build() -> list[Instrument]:
        positions_mm = place_probes(record, units, patterns)
        contacts = probes(record, units, positions_mm)
        fields = field_potentials(record, units, positions_mm, contacts.coords) if names != ["mua"] else []
        return [contacts, *fields] if "mua" in names else fields

    n_sites = n_probes * len(contact_depths(units)[0])
    return Setup(dict.fromkeys(names, n_sites), _PAIR_BYTES * count_pairs(record, units, n_probes), build)
