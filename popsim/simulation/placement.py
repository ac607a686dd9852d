"""Check that stimuli and interventions suit the sheet and its fields."""

from collections.abc import Sequence

import numpy as np

from popsim._core.schema import FieldError
from popsim.errors import warn
from popsim.population.dataset import Units
from popsim.population.fields import ASSUMED_CYCLES_PER_SIGMA, PIXELS_PER_CYCLE, widest_pixel_deg
from popsim.population.parameters import LAYERS
from popsim.stimuli.components import Condition
from popsim.stimuli.envelopes import Bounds, Envelope
from popsim.stimuli.movie import PictureFilm

_MOST_UNDERSAMPLED = 0.1  # of the units
_SAMPLE = 2000  # units that stand for all


def check_placement(conditions: Sequence[Condition], units: Units) -> None:
    sheet = units.sheet
    half_x = sheet.size_mm / 2 / sheet.magnification_x_mm_per_deg
    half_y = sheet.size_mm / 2 / sheet.magnification_y_mm_per_deg
    for envelopes in {tuple(part.pattern.envelope for part in each.components) for each in conditions}:
        _check_on_sheet(envelopes, half_x, half_y)
    if not (pictures := [each for each in conditions if each.is_picture]):
        return
    if not units["preferred_frequency_cpd"].all():
        warn(
            "population: has units with no spatial frequency, as in macaque-1, cat-1 and uniform, so they "
            f"see pictures, and gratings in the same condition, through fields of {ASSUMED_CYCLES_PER_SIGMA} "
            "cycles per rf_sigma_deg; use macaque or cat, or set cycles_per_sigma"
        )
    shown = ([part.pattern.envelope for part in each.components if part.contrast] for each in pictures)
    movies = [own for each in shown if (own := [film for film in each if isinstance(film, PictureFilm)])]
    if movies:
        _check_pixels(max(film.pixel_deg for own in movies for film in own), units)
        _check_cover({frozenset(film.bounds for film in own) for own in movies}, units, half_x, half_y)


def check_treatments(conditions: Sequence[Condition], units: Units, end_ms: float) -> None:
    """An intervention that misses would pass for one that has no effect."""
    treatments = {each for condition in conditions for each in condition.treatments}
    for layers, x_mm, y_mm, radius_mm in {(t.layers, t.x_mm, t.y_mm, t.radius_mm) for t in treatments}:
        own = np.isin(units.layer, [LAYERS.index(layer) for layer in layers])
        if not own.any():
            raise FieldError("intervention.layer", f"the population has no {layers[0]} units")
        if not (np.hypot(units["x_mm"][own] - x_mm, units["y_mm"][own] - y_mm) < radius_mm).any():
            raise FieldError(
                "intervention",
                f"no unit lies within radius_mm = {radius_mm:g} of ({x_mm:g}, {y_mm:g}) mm; the sheet spans "
                f"±{units.sheet.size_mm / 2:g} mm, so move or widen the patch, or use more units",
            )
    if (last_ms := max((each.onset_ms for each in treatments), default=-np.inf)) >= end_ms:
        warn(f"intervention.onset_ms: {last_ms:g} is after the recording, which ends at {end_ms:g} ms")


def _check_on_sheet(envelopes: Sequence[Envelope], half_x: float, half_y: float) -> None:
    """A condition may have parts off the sheet, as a far surround does, but not all of them."""
    if not any(envelope.reaches(half_x, half_y) for envelope in envelopes):
        first = envelopes[0]
        field = "x_deg" if abs(first.x_deg) > half_x else "y_deg"
        if abs(first.x_deg) <= half_x and abs(first.y_deg) <= half_y:
            field = "inner_diameter_deg"
        raise FieldError(
            f"stimulus.{field}",
            f"puts the stimulus off the sheet, which spans ±{half_x:.3g} deg in x and ±{half_y:.3g} deg "
            "in y; move it, or raise population.size_mm",
        )


def _check_pixels(pixel_deg: float, units: Units) -> None:
    widest_deg = widest_pixel_deg(units)
    if (share := np.mean(pixel_deg > widest_deg)) > _MOST_UNDERSAMPLED:
        warn(
            f"stimulus.pixel_deg: {pixel_deg:.3g} is too coarse for {share:.0%} of the fields, which get "
            f"under {PIXELS_PER_CYCLE} pixels a cycle and see the pixels' edges; "
            f"use {np.quantile(widest_deg, _MOST_UNDERSAMPLED / 3):.2g} or less"
        )


def _check_cover(layouts: set[frozenset[Bounds]], units: Units, half_x: float, half_y: float) -> None:
    x, y = (each[:: -(-len(units) // _SAMPLE)] for each in units.visual_position_deg())

    def covered(layout: frozenset[Bounds]) -> float:
        inside = [(left <= x) & (x <= right) & (low <= y) & (y <= high) for left, right, low, high in layout]
        return float(np.any(inside, axis=0).mean())

    if (share := min(map(covered, layouts))) < 0.5:
        warn(
            f"stimulus: a picture covers only {share:.0%} of the fields, which span ±{half_x:.3g} deg in x "
            f"and ±{half_y:.3g} deg in y; check pixel_deg, x_deg and y_deg, or lower population.size_mm"
        )
