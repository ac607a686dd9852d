"""The gratings that one unit is shown, in order. Each series builds on what the earlier ones found."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim.analysis.frequency import peak_frequency
from popsim.analysis.tuning import best_direction, summation_size
from popsim.stimuli.components import EYES
from popsim.tuning.rig import Rig
from popsim.tuning.search import DIRECTIONS_DEG, Search, field_centre

LEAST_RESPONSE_HZ = 0.01


def grating_curves(rig: Rig, unit: int, wanted: xr.Dataset) -> Iterator[tuple[str, NDArray]]:
    """The unit's values of the variables in `wanted`. It stops where a later series would have no footing."""
    frequencies_cpd = wanted["spatial_frequency_cpd"].values
    search = Search(rig, unit, frequencies_cpd)
    best = search.best()
    strength = search.harmonics([best])[:, 0]
    if strength.max() < LEAST_RESPONSE_HZ:
        return
    harmonic, eye = int(strength.argmax()), EYES[best.eye]  # F1 in a simple cell, F0 in a complex one
    directions, frequencies, eyes = (
        search.harmonics(search.along(best, name))[harmonic] for name in ("direction", "frequency", "eye")
    )
    yield "frequency_tuning", frequencies
    frequency_cpd = peak_frequency(
        _along(wanted, "spatial_frequency_cpd", frequencies), standard_error=0
    ).item()
    if np.isnan(frequency_cpd):
        return
    yield "direction_tuning", directions
    yield "eye_response", eyes
    yield "cycle_rate", rig.cycles(unit, [search.grating(best)], shared=True)[0]
    direction_deg = best_direction(_along(wanted, "direction_deg", directions), standard_error=0).item()
    if np.isnan(direction_deg):  # any does as well as another
        direction_deg = DIRECTIONS_DEG[best.direction]

    def series(eye: str, key: str, dim: str | None = None, **held: float) -> NDArray:
        shown = [
            rig.grating(eye, direction_deg, frequency_cpd, **held, **{key: level})
            for level in wanted[dim or key].values
        ]
        return rig.harmonics(unit, shown)[harmonic]

    if "phase_tuning" in wanted:
        # Half a turn reverses the sign of phase, so it is counted as for an orientation under 180 deg.
        curve = series("both", "phase_right_deg", "phase_deg")
        yield "phase_tuning", curve if (direction_deg - 90) % 360 < 180 else np.roll(curve[::-1], 1)

    centres = np.full((len(EYES), 2), np.nan)
    for index, each in enumerate(EYES):
        needed = "field_x_deg" in wanted or (each == eye and "size_tuning" in wanted)
        if needed and eyes[index] >= LEAST_RESPONSE_HZ:
            centres[index] = field_centre(rig, unit, harmonic, each, direction_deg, frequency_cpd)
    if "field_x_deg" in wanted:
        yield from zip(("field_x_deg", "field_y_deg"), centres.T, strict=True)
    if "size_tuning" not in wanted or np.isnan(centres[best.eye]).any():
        return

    patch = dict(zip(("x_deg", "y_deg"), centres[best.eye], strict=True))
    yield "size_tuning", (sizes := series(eye, "diameter_deg", **patch))
    patch["diameter_deg"] = summation_size(_along(wanted, "diameter_deg", sizes), standard_error=0).item()
    for name, key in (("contrast_response", "contrast"), ("drift_tuning", "drift_hz")):
        if name in wanted and np.isfinite(patch["diameter_deg"]):
            yield name, series(eye, key, **patch)


def _along(wanted: xr.Dataset, dim: str, responses: NDArray) -> xr.DataArray:
    return wanted[dim].copy(data=responses)
