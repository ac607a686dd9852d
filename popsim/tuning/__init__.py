"""Characterize single units from their responses alone, as an experimenter would."""

from popsim.tuning.measure import measure_tuning

__all__ = ["measure_tuning"]
