"""Fit the presets to the published findings: `python -m calibration macaque`."""
