"""Multi-unit activity on laminar probes."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from popsim._core.limits import MAX_PROBE_PAIRS
from popsim._core.schema import FieldError
from popsim.engine.readout import WeightedSums
from popsim.instruments.instrument import Coords, Instrument
from popsim.instruments.pickup import REACH_SIGMAS, heard
from popsim.instruments.record import Record
from popsim.population.dataset import Units
from popsim.population.parameters import LAYERS, LAYERS_BY_DEPTH, UNIT_PARAMETERS
from popsim.stimuli.components import Pattern

CONTACT_SPACING_MM = 0.1
_SURVEY_MM = 0.05
_SURVEY_BLUR_MM = 0.12
_POINT_IMAGE_MM = 1.1
_SEPARATION_MM = 0.4
_MOST_ENVELOPES = 8


def count_pairs(record: Record, units: Units, n_probes: int) -> float:
    """About how many pairs of a contact and a unit in its reach there will be. Too many are refused."""

    def in_column(sigma_mm: float) -> float:
        return n_probes * len(units) * min(np.pi * (REACH_SIGMAS * sigma_mm / units.sheet.size_mm) ** 2, 1)

    in_depth = min(
        2 * REACH_SIGMAS * record.pickup_mm / CONTACT_SPACING_MM + 1, len(contact_depths(units)[0])
    )
    n_fields = len({"lfp", "csd"}.intersection(record.noise_free))
    pairs = {
        "pickup_mm": in_column(record.pickup_mm) * in_depth,
        "lfp_reach_mm": in_column(record.lfp_reach_mm) * n_fields,
    }
    for key, count in pairs.items():
        if count > MAX_PROBE_PAIRS:
            raise FieldError(
                f"record.{key}",
                f"makes about {count:,.0f} pairs of a contact and a unit; the limit is {MAX_PROBE_PAIRS:,}, "
                "so lower it or use fewer probes",
            )
    return sum(pairs.values())


def place_probes(record: Record, units: Units, patterns: Sequence[Pattern]) -> NDArray:
    """(x, y) of each probe: the columns that the stimulus covers and matches best, kept apart."""
    size_mm, sheet = units.sheet.size_mm, units.sheet
    if record.probe_positions_mm is not None:
        if np.abs(record.probe_positions_mm).max() > size_mm / 2:
            raise FieldError(
                "record.probe_positions_mm", f"must lie on the sheet, within ±{size_mm / 2:g} mm"
            )
        return np.array(record.probe_positions_mm)

    # A sparse sheet shows its map only at the spacing of its units.
    spacing_mm = size_mm / np.sqrt(len(units))
    n_points = int(np.ceil(size_mm / max(_SURVEY_MM, spacing_mm / 2)))
    axis_mm = (np.arange(n_points) + 0.5) * size_mm / n_points - size_mm / 2
    x_mm, y_mm = (grid.ravel() for grid in np.meshgrid(axis_mm, axis_mm))
    orientation_deg = (
        patterns[0].orientation_deg if record.probe_orientation_deg is None else record.probe_orientation_deg
    )
    match = _orientation_match(units, orientation_deg, n_points, max(_SURVEY_BLUR_MM, spacing_mm / 2))
    if patterns[0].is_film and record.probe_orientation_deg is None:
        match = np.where(match > -1, 0, match)  # any column with units will do

    envelopes = list(dict.fromkeys(pattern.envelope for pattern in patterns))
    position = x_mm / sheet.magnification_x_mm_per_deg, y_mm / sheet.magnification_y_mm_per_deg
    # The fields' size to the nearest octave, so that a small change in them does not move the probes.
    point_image_deg = _POINT_IMAGE_MM / sheet.magnification_x_mm_per_deg
    octaves = round(np.log2(np.median(units["rf_sigma_deg"]) / point_image_deg))
    sigma = np.full(len(x_mm), point_image_deg * 2.0**octaves)
    coverage = sum(
        each.seen_by(*position, sigma) for each in envelopes[:: -(-len(envelopes) // _MOST_ENVELOPES)]
    )
    # Near the edge, a column would be missing some of its neighbours.
    inside = np.clip((size_mm / 2 - np.maximum(np.abs(x_mm), np.abs(y_mm))) / min(1.0, size_mm / 4), 0, 1)
    score = (1 + match) * coverage**2 * inside

    positions = np.empty((record.n_probes, 2))
    for probe in range(record.n_probes):
        best = score.argmax()
        positions[probe] = x_mm[best], y_mm[best]
        rows = slice(*np.searchsorted(y_mm, y_mm[best] + np.array([-2, 2]) * _SEPARATION_MM))
        distance_mm = np.hypot(x_mm[rows] - x_mm[best], y_mm[rows] - y_mm[best])
        # Crowded points are demoted, not barred, so that a small stimulus still gets all its probes.
        score[rows] *= np.where(distance_mm < _SEPARATION_MM, 0.5 * distance_mm / _SEPARATION_MM, 1)
    return positions


def _orientation_match(units: Units, orientation_deg: float, n_points: int, blur_mm: float) -> NDArray:
    """The local mean of cos 2(preferred - given orientation), on a square grid."""
    points_per_mm = n_points / units.sheet.size_mm
    column, row = (
        np.clip((units[name] * points_per_mm + n_points / 2).astype(int), 0, n_points - 1)
        for name in ("x_mm", "y_mm")
    )
    alike = np.cos(2 * np.radians(units["preferred_orientation_deg"] - orientation_deg))
    total, count = (
        gaussian_filter(
            np.bincount(row * n_points + column, weights, n_points**2).reshape(n_points, n_points),
            blur_mm * points_per_mm,
            mode="constant",
        ).ravel()
        for weights in (alike, np.ones(len(units)))
    )
    return np.divide(total, count, out=np.full_like(total, -1), where=count > 0)


def contact_depths(units: Units) -> tuple[NDArray, NDArray]:
    """The depths of a probe's contacts, and of the layers' lower borders."""
    bottoms_mm = np.cumsum([units.shared["thickness_mm"][LAYERS.index(layer)] for layer in LAYERS_BY_DEPTH])
    return np.arange(CONTACT_SPACING_MM / 2, bottoms_mm[-1] - 1e-6, CONTACT_SPACING_MM).round(6), bottoms_mm


def probes(record: Record, units: Units, positions_mm: NDArray) -> Instrument:
    """Each contact reports the mean rate of the units that it hears."""
    depths_mm, bottoms_mm = contact_depths(units)
    entries = [
        (probe * len(depths_mm) + contact, unit, share)
        for probe, position_mm in enumerate(positions_mm.tolist())
        for contact, unit, share in heard(units, position_mm, depths_mm, bottoms_mm, record.pickup_mm)
    ]
    site_probe, site_depth = np.divmod(np.arange(len(positions_mm) * len(depths_mm)), len(depths_mm))
    layers = np.array(LAYERS_BY_DEPTH, object)[np.searchsorted(bottoms_mm, depths_mm)]
    coords: Coords = {
        "site": ("site", np.arange(len(site_probe)), {"long_name": "contact number"}),
        "site_probe": ("site", site_probe, {"long_name": "probe number"}),
        "site_layer": ("site", layers[site_depth], {"long_name": "cortical layer of the contact"}),
        "site_depth_mm": (
            "site",
            depths_mm[site_depth],
            {"units": "mm", "long_name": "depth of the contact"},
        ),
        "site_x_mm": ("site", positions_mm[site_probe, 0], {"units": "mm", "long_name": "x of the probe"}),
        "site_y_mm": ("site", positions_mm[site_probe, 1], {"units": "mm", "long_name": "y of the probe"}),
    }
    sums = WeightedSums("rate", len(site_probe), *map(np.concatenate, zip(*entries, strict=True)))
    attrs = {"units": "deg", "long_name": "mean preferred orientation around the contact"}
    coords["site_orientation_deg"] = ("site", _mean_orientation_deg(units, sums), attrs)
    for name in ("baseline_hz", "ongoing_activity"):  # which trials need
        means = np.bincount(sums.output, sums.weight * units[name][sums.unit])
        coords[f"site_{name}"] = ("site", means, UNIT_PARAMETERS[name].attrs)
    attrs = {"units": "spikes/s", "long_name": "multi-unit activity, per unit"}
    return Instrument("mua", attrs, ("site", "time"), coords, sums, np.transpose)


def _mean_orientation_deg(units: Units, sums: WeightedSums) -> NDArray:
    doubled = 2 * np.radians(units["preferred_orientation_deg"][sums.unit])
    sine, cosine = (np.bincount(sums.output, sums.weight * part(doubled)) for part in (np.sin, np.cos))
    return np.degrees(np.arctan2(sine, cosine)) / 2 % 180
