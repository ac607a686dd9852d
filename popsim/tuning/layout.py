"""The series that can be measured, and the labelled Dataset that receives them."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim.stimuli.components import EYES
from popsim.tuning.rig import BINS_PER_CYCLE, DOT_BLOCKS, Rig
from popsim.tuning.search import DIRECTIONS_DEG

# Each optional series, and those whose results it needs.
SERIES = {
    "position": (),
    "size": (),
    "contrast": ("size",),
    "drift": ("size",),
    "phase": (),
    "disparity": (),
}
FREQUENCIES_CPD = 2 ** (np.arange(-16, 21) / 4)
DIAMETERS_DEG = 2 ** (np.arange(-8, 10) / 2)
# In mm of cortex, since fields grow as magnification falls. Steps are finest where most peaks lie.
DISPARITIES_MM = 1.4 * np.sinh(np.linspace(-1.7, 1.7, 33))

_AXES = {
    "direction_deg": ("direction of drift", "deg"),
    "spatial_frequency_cpd": ("spatial frequency", "cycles/deg"),
    "cycle_deg": ("start of the bin, in the grating's cycle", "deg"),
    "diameter_deg": ("diameter", "deg"),
    "contrast": ("contrast", "1"),
    "drift_hz": ("temporal frequency", "Hz"),
    "phase_deg": ("phase, right eye minus left", "deg"),
    "disparity_deg": ("disparity", "deg"),
    "correlation": ("correlation between the eyes' dots", "1"),
    "block": ("stretch of time", "1"),
    "eye": ("eye", None),
}
_RATE = "spikes/s"
# The series that fills each variable (if it is not always filled), its dimensions, its name and its unit.
_VARIABLES = {
    "direction_tuning": (None, ["direction_deg"], "direction tuning", _RATE),
    "frequency_tuning": (None, ["spatial_frequency_cpd"], "spatial frequency tuning", _RATE),
    "eye_response": (None, ["eye"], "response to the best grating in one eye", _RATE),
    "cycle_rate": (None, ["cycle_deg"], "firing rate over a cycle of the best grating", _RATE),
    "field_x_deg": ("position", ["eye"], "x of the field's centre", "deg"),
    "field_y_deg": ("position", ["eye"], "y of the field's centre", "deg"),
    "size_tuning": ("size", ["diameter_deg"], "size tuning", _RATE),
    "contrast_response": ("contrast", ["contrast"], "contrast response", _RATE),
    "drift_tuning": ("drift", ["drift_hz"], "temporal frequency tuning", _RATE),
    "phase_tuning": ("phase", ["phase_deg"], "interocular phase tuning", _RATE),
    "disparity_tuning": ("disparity", ["correlation", "disparity_deg", "block"], "disparity tuning", _RATE),
}


def empty_curves(rig: Rig, series: Collection[str], ranges: Mapping[str, NDArray]) -> xr.Dataset:
    """All NaN. `ranges` are the frequencies, diameters and disparities, by their dimensions."""
    levels: dict[str, Any] = {
        "direction_deg": DIRECTIONS_DEG,
        "cycle_deg": np.arange(BINS_PER_CYCLE) * 360 / BINS_PER_CYCLE,
        "contrast": [0, 0.015, 0.03, 0.06, 0.12, 0.25, 0.5, 0.75, 1],
        "drift_hz": 2.0 ** np.arange(-1, 6),
        "phase_deg": np.arange(-180.0, 180, 45),
        "correlation": [1.0, -1.0],
        "block": np.arange(DOT_BLOCKS),
        "eye": np.array(EYES, object),
        **ranges,
    }
    curves = xr.Dataset({"spontaneous_hz": ("unit", rig.spontaneous, _about("spontaneous rate", _RATE))})
    for name, (filler, dims, long_name, units) in _VARIABLES.items():
        if filler is None or filler in series:
            coords = {dim: (dim, levels[dim], _about(*_AXES[dim])) for dim in dims}
            values = np.full((len(rig.spontaneous), *(len(levels[dim]) for dim in dims)), np.nan)
            curves[name] = xr.DataArray(values, coords, ("unit", *dims), attrs=_about(long_name, units))
    return curves


def _about(long_name: str, units: str | None) -> dict[str, str]:
    return {"long_name": long_name} | ({"units": units} if units else {})
