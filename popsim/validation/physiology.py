"""Checks that a preset stays physiological away from the published findings.

The ranges are this project's own, wide, judgement of what a V1 physiologist would accept.
"""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from popsim.analysis.windows import window_mean
from popsim.population import LAYERS
from popsim.stimuli import Grating, Plaid, RandomDots
from popsim.validation.finding import Check, Measurement, between, exceeds
from popsim.validation.protocol import Study, Subject, by_layer, first_reaching, numbers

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

    def patch(self, contrast: float | list[float]) -> Grating:
        return Grating(contrast=contrast, diameter_deg=6 * self.field_deg)

    @cached_property
    def flashes(self) -> xr.DataArray:
        """Layer means for a static patch of 250 ms, at half and at full contrast."""
        evoked = self.evoked(self.patch([0.5, 1]), 350, 2)
        return evoked.groupby("layer").mean().sel(layer=list(LAYERS)).transpose("condition", "layer", "time")

    @property
    def flash(self) -> xr.DataArray:
        return self.flashes.isel(condition=1)

    @property
    def onset_peak(self) -> xr.DataArray:
        return self.flash.sel(time=slice(0, 250)).max("time")


STUDY = Study("physiology", Survey)


def _rates_between(rates_hz: np.ndarray, low: float, high: float) -> Measurement:
    checks = (Check(np.log(each), np.log(low), np.log(high), scale=0.6) for each in rates_hz)
    return Measurement(numbers(rates_hz, 0), tuple(checks))


@STUDY.finding("spontaneous-rate", "", "", "0.5 to 10 spikes/s")
def _spontaneous(survey: Survey) -> Measurement:
    """Mean rate under a blank screen."""
    value = survey.subject.record(survey.animal, Grating(contrast=0), end_ms=50).rate.mean().item()
    return Measurement(numbers(value, 1), (between(value, 0.5, 10),))


@STUDY.finding("driven-rate", "", "", "15 to 100 spikes/s")
def _driven(survey: Survey) -> Measurement:
    """Mean evoked rate under the best grating at full contrast, by layer."""
    return _rates_between(window_mean(survey.flash, 50, 250).values, 15, 100)


@STUDY.finding("full-field-rate", "", "", "5 to 100 spikes/s")
def _full_field(survey: Survey) -> Measurement:
    """Mean evoked rate under a drifting grating that fills the screen, by layer."""
    values = by_layer(survey.sustained(Grating(contrast=1, **_DRIFT)))
    return _rates_between(values, 5, 100)


@STUDY.finding("dots-rate", "", "", "8 to 50 spikes/s")
def _dots(survey: Survey) -> Measurement:
    """Mean evoked rate under dynamic random dots, each half as wide as the median field's sigma."""
    dots = RandomDots(dot_deg=survey.field_deg / 2, diameter_deg=20 * survey.field_deg, duration_ms=300)
    return _rates_between(survey.sustained(dots).mean("unit").values, 8, 50)


@STUDY.finding("peak-rate", "", "", "under 200 spikes/s")
def _peak(survey: Survey) -> Measurement:
    """The peak of the evoked rate under the best grating, by layer."""
    values = survey.onset_peak.values
    return Measurement(numbers(values, 0), tuple(Check(value, high=200, scale=50) for value in values))


@STUDY.finding("transient", "", "", "1.3 to 6")
def _transient(survey: Survey) -> Measurement:
    """Its peak over its mean from 150 to 250 ms, by layer."""
    values = (survey.onset_peak / window_mean(survey.flash, 150, 250)).values
    return Measurement(numbers(values, 1), tuple(Check(value, 1.3, 6, scale=0.5) for value in values))


@STUDY.finding("offset-response", "", "", "under 1")
def _offset(survey: Survey) -> Measurement:
    """Its peak after the grating ends, over the peak at onset, by layer."""
    values = (survey.flash.sel(time=slice(250, None)).max("time") / survey.onset_peak).values
    return Measurement(numbers(values), tuple(Check(value, high=1, scale=0.2) for value in values))


@STUDY.finding("latency", "", "", "25 to 70 ms; supragranular after granular")
def _latency(survey: Survey) -> Measurement:
    """Its time to half of the peak, by layer."""
    values = first_reaching(survey.flash.time.values + 1, survey.flash.values, survey.onset_peak.values / 2)
    checks = [Check(value, 25, 70, scale=8) for value in values] + [exceeds(values[1], values[0], 4)]
    return Measurement(numbers(values, 0), tuple(checks))


@STUDY.finding("saturation", "", "", "0.6 to 1.1")
def _saturation(survey: Survey) -> Measurement:
    """Its mean at half of the contrast over that at full contrast, by layer."""
    half, full = window_mean(survey.flashes, 50, 250).values
    return Measurement(
        numbers(half / full), tuple(Check(value, 0.6, 1.1, scale=0.1) for value in half / full)
    )


@STUDY.finding("lasting-sink", "", "", "0.15 or more")
def _lasting_sink(survey: Survey) -> Measurement:
    """The weakest sink in the middle of the granular layer from 50 to 250 ms, over its peak."""
    record = {"signals": "csd", "n_probes": 4, "end_ms": 250, "step_ms": 10}
    csd = survey.subject.record(survey.animal, survey.patch(1), **record).csd
    sink = (
        -csd.isel(site=csd.site_layer.values == "granular").groupby("site_depth_mm").mean().mean("condition")
    )
    sink = sink.isel(site_depth_mm=sink.sizes["site_depth_mm"] // 2)
    value = (sink.sel(time=slice(50, None)).min() / abs(sink).max()).item()
    return Measurement(numbers(value), (Check(value, low=0.15, scale=0.1),))


@STUDY.finding("own-input", "", "", "over 0.7")
def _own_input(survey: Survey) -> Measurement:
    """Share of the median cell's input under a full-field grating that is its own, by layer."""
    sheet, record = (
        survey.animal,
        {"signals": "current", "units": survey.cells, "start_ms": 50, "end_ms": 300, "step_ms": 250},
    )
    cut = sheet.assign(afferent_weight=sheet.afferent_weight * ~sheet.unit.isin(survey.cells[::4]))
    stimulus = Grating(contrast_left=0.5, **_DRIFT)
    rest, whole = (
        survey.subject.record(each, stimulus, **record).current[0, ::4, 0] for each in (cut, sheet)
    )
    values = (1 - rest / whole).groupby("layer").median().sel(layer=list(LAYERS)).values
    return Measurement(numbers(values), tuple(Check(value, low=0.7, scale=0.08) for value in values))


@STUDY.finding("faint-mask", "", "", "under 0.05")
def _faint_mask(survey: Survey) -> Measurement:
    """Share of the response to 0.5 that an orthogonal grating of 0.02 in the other eye removes, by layer."""
    stimulus = Grating(contrast_left=0.5, contrast_right=[0, 0.02], orientation_right_deg=0, **_DRIFT)
    alone, masked = by_layer(survey.sustained(stimulus), keep="condition").T
    return Measurement(
        numbers(1 - masked / alone, 3),
        tuple(Check(each, high=0.05, scale=0.03) for each in 1 - masked / alone),
    )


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
