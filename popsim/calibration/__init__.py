"""Fit the circuit itself to a recording, or to the published findings."""

from popsim.calibration.findings import Findings
from popsim.calibration.prediction import as_preset, band, simulate_ensemble
from popsim.calibration.run import calibrate

__all__ = ["Findings", "as_preset", "band", "calibrate", "simulate_ensemble"]
