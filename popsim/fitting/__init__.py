"""Fit models to recorded or simulated responses, thousands of units at a time."""

from popsim.fitting.catalogue import MODEL_NAMES
from popsim.fitting.cross_validation import cross_validate
from popsim.fitting.fitter import fit, predict
from popsim.fitting.presets import preset_from_fits
from popsim.fitting.responses import Responses, read_responses

__all__ = [
    "MODEL_NAMES",
    "Responses",
    "cross_validate",
    "fit",
    "predict",
    "preset_from_fits",
    "read_responses",
]
