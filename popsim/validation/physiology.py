"""Checks that a preset stays physiological away from the published findings.

The ranges are this project's own, wide, judgement of what a V1 physiologist would accept.
"""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from popsim.analysis.windows import window_mean
from popsim.population import LAYERS
from popsim.stimuli import Grating, Plaid
from popsim.validation.finding import Check, Measurement, between, exceeds
from popsim.validation.protocol import Study, Subject, numbers

_N_UNITS, _SIZE_MM = 16_000, 4.0
_DRIFT: dict[str, Any] = {"drift_hz": 4, "duration_ms": 300}


class Survey:
    """Routine measurements on the cells near the middle of a sheet that prefer the default grating."""

    def __init__(self, subject: Subject) -> None:
        self.subject, self.animal = subject, subject.animal(_N_UNITS, _SIZE_MM)
        cells = self.animal
        suited = (abs(cells.preferred_orientation_deg - 90) < 10) & (cells.preferred_direction > 0)
        self.cells = cells.unit[suited & (np.hypot(cells.x_mm, cells.y_mm) < 1.5)]
        self.field_deg = cells.rf_sigma_deg.median().item()

    def evoked(self, stimulus: Any, end_ms: float = 300, step_ms: float = 10) -> xr.DataArray:
        rate = self.subject.record(
            self.animal, stimulus, units=self.cells, end_ms=end_ms, step_ms=step_ms
        ).rate
        return rate - rate.baseline_hz

    def sustained(self, stimulus: Any) -> xr.DataArray:
        return window_mean(self.evoked(stimulus), 50, 300)

    @cached_property
    def flash(self) -> xr.DataArray:
        """Layer means for a static patch at full contrast."""
        evoked = self.evoked(Grating(contrast=1, diameter_deg=6 * self.field_deg), 250, 2)
        return evoked.isel(condition=0).groupby("layer").mean().sel(layer=list(LAYERS))


STUDY = Study("physiology", Survey)


@STUDY.finding("spontaneous-rate", "", "", "0.5 to 10 spikes/s", calibrated=False)
def _spontaneous(survey: Survey) -> Measurement:
    """Mean rate under a blank screen."""
    value = survey.subject.record(survey.animal, Grating(contrast=0), end_ms=50).rate.mean().item()
    return Measurement(numbers(value, 1), (between(value, 0.5, 10),))


@STUDY.finding("driven-rate", "", "", "15 to 100 spikes/s")
def _driven(survey: Survey) -> Measurement:
    """Mean evoked rate under the best grating at full contrast, by layer."""
    values = window_mean(survey.flash, 50, 250).values
    return Measurement(
        numbers(values, 0), tuple(between(np.log(value), np.log(15), np.log(100)) for value in values)
    )


@STUDY.finding("peak-rate", "", "", "under 200 spikes/s")
def _peak(survey: Survey) -> Measurement:
    """Its peak, by layer."""
    values = survey.flash.max("time").values
    return Measurement(numbers(values, 0), tuple(Check(value, high=200, scale=50) for value in values))


@STUDY.finding("transient", "", "", "1.1 to 4")
def _transient(survey: Survey) -> Measurement:
    """Its peak over its mean from 150 to 250 ms, by layer."""
    values = (survey.flash.max("time") / window_mean(survey.flash, 150, 250)).values
    return Measurement(numbers(values, 1), tuple(Check(value, 1.1, 4, scale=0.5) for value in values))


@STUDY.finding("latency", "", "", "30 to 70 ms; granular first")
def _latency(survey: Survey) -> Measurement:
    """Its time to half of the peak, by layer."""
    values = []
    for trace in survey.flash.values:
        rise = np.maximum.accumulate(trace[: trace.argmax() + 1])
        values.append(np.interp(rise[-1] / 2, rise, survey.flash.time.values[: len(rise)] + 1))
    checks = [Check(value, 30, 70, scale=8) for value in values] + [
        exceeds(each, values[0], 4) for each in values[1:]
    ]
    return Measurement(numbers(values, 0), tuple(checks))


@STUDY.finding("orientation-tuning", "", "", "15 to 35 deg; within 15% of each other")
def _orientation(survey: Survey) -> Measurement:
    """Half-width at half-height of the mean tuning curve, at contrasts 0.1 and 1."""
    turns = np.array([0, 15, 30, 45, 90])
    curves = survey.sustained(Grating(contrast=[0.1, 1], orientation_deg=(90 + turns).tolist(), **_DRIFT))
    low, high = (
        np.interp(-0.5, -curve / curve[0], turns) for curve in curves.mean("unit").values.reshape(2, -1)
    )
    checks = (between(low, 15, 35), between(high, 15, 35), between(high / low, 1 / 1.15, 1.15))
    return Measurement(numbers([low, high], 1), checks)


@STUDY.finding("cross-orientation", "", "", "0.2 to 0.9")
def _cross_orientation(survey: Survey) -> Measurement:
    """Response to contrast 0.25 with an orthogonal mask of 0.5, over that without."""
    alone, masked = (
        survey.sustained(Plaid(contrast=0.25, mask_contrast=[0, 0.5], **_DRIFT)).mean("unit").values
    )
    return Measurement(numbers(masked / alone), (Check(masked / alone, 0.2, 0.9, scale=0.05),))


@STUDY.finding("surround", "", "", "0.1 to 0.9", calibrated=False)
def _surround(survey: Survey) -> Measurement:
    """Share of a cell's best response that a full-field grating loses, averaged over cells."""
    diameters = survey.field_deg * np.array([2, 3, 4, 6, 9, 100])
    curves = survey.sustained(Grating(contrast=1, diameter_deg=diameters.tolist(), **_DRIFT))
    value = (1 - curves.isel(condition=-1) / curves.max("condition")).mean().item()
    return Measurement(numbers(value), (between(value, 0.1, 0.9),))


@STUDY.finding("stability", "", "", "under 0.1")
def _stability(survey: Survey) -> Measurement:
    """The worst layer's ripple (SD about its trend / mean, 250-400 ms) under the strongest plaid."""
    evoked = survey.evoked(Plaid(contrast=1, mask_contrast=1, duration_ms=400), 400, 2).sel(
        time=slice(250, None)
    )
    traces = evoked.isel(condition=0).groupby("layer").mean().transpose("time", "layer").values
    time = np.arange(len(traces))
    trend = np.polynomial.polynomial.polyval(time, np.polynomial.polynomial.polyfit(time, traces, 1)).T
    value = ((traces - trend).std(axis=0) / traces.mean(axis=0)).max()
    return Measurement(numbers(value, 3), (Check(value, high=0.1, scale=0.1),))
