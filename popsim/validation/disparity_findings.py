"""Macaque cells under dynamic random-dot stereograms."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import f_oneway

from popsim.analysis.disparity import anticorrelation, best_disparity
from popsim.stimuli import RandomDots, Superposition
from popsim.validation.finding import OTHER_STUDIES, Check, Measurement, between, exceeds
from popsim.validation.protocol import Study, Subject, numbers

_CUMMING = "B. Cumming's laboratory (github.com/eacooper/FisherInformationInV1V2MT_PLOSCB)"
_N_UNITS, _SIZE_MM = 2000, 2.5
_DISPARITIES_DEG = (0.5 * np.sinh(np.linspace(-1.6, 1.6, 21))).round(3)
_N_TRIALS, _TRIAL_MS, _START_MS = 10, 450, 50


class DotsExperiment:
    """Ten trials at each disparity, each with other dots, for the cells within 30 deg of vertical."""

    def __init__(self, subject: Subject) -> None:
        self.subject, self.animal = subject.in_long_steps, subject.animal(_N_UNITS, _SIZE_MM)

    @cached_property
    def _recording(self) -> xr.Dataset:
        end_ms = _START_MS + _N_TRIALS * _TRIAL_MS
        dots: dict[str, Any] = {
            "dot_deg": 0.1,
            "diameter_deg": 4,
            "duration_ms": end_ms,
            "seed": self.subject.seed % 2**53,
        }
        # Only the right eye's dots move, so the left's are read once. An eye takes half of a disparity.
        right = RandomDots(
            contrast_right=1, disparity_deg=list(2 * _DISPARITIES_DEG), correlation=[1, -1], **dots
        )
        return self.subject.record(
            self.animal,
            Superposition(parts=(RandomDots(contrast_left=1, **dots), right)),
            signals="spike_count",
            units=self.animal.unit[abs(self.animal.preferred_orientation_deg - 90) < 30],
            n_trials=_N_TRIALS,
            start_ms=_START_MS,
            end_ms=end_ms,
            step_ms=_TRIAL_MS,
        )

    @cached_property
    def roots(self) -> np.ndarray:
        """Of the tuned cells' counts to correlated dots, as (disparity, unit, trial)."""
        return self._all_roots[:, self._tuned]

    @cached_property
    def _all_roots(self) -> np.ndarray:
        counts = self._recording.spike_count.transpose("condition", "unit", "trial", "time").values
        # Trial k is the k-th stretch of dots, so that no two trials share their dots or their noise.
        return np.sqrt(counts[::2].diagonal(axis1=2, axis2=3))

    @cached_property
    def _tuned(self) -> np.ndarray:
        spiking = np.flatnonzero(np.ptp(self._all_roots, axis=2).any(axis=0))
        return spiking[f_oneway(*self._all_roots[:, spiking], axis=1).pvalue < 0.01]

    @cached_property
    def curves(self) -> xr.DataArray:
        """The tuned cells' noise-free rates, for each `correlation`."""
        rates = self._recording.rate.mean("time").transpose("condition", "unit").values[:, self._tuned]
        coords = {"disparity_deg": _DISPARITIES_DEG, "correlation": [1, -1], "unit": self._tuned}
        return xr.DataArray(rates.reshape(len(_DISPARITIES_DEG), 2, -1), coords)


STUDY = Study("macaque", DotsExperiment, OTHER_STUDIES)


@STUDY.finding("disparity-peak", _CUMMING, "0.25 deg", "0.15 to 0.35", calibrated=False)
def _peak(dots: DotsExperiment) -> Measurement:
    """Median size of the best disparity, in cells that pass an ANOVA at p < 0.01."""
    means = xr.DataArray(
        (dots.roots**2).mean(axis=2), {"disparity_deg": _DISPARITIES_DEG}, ("disparity_deg", "unit")
    )
    value = abs(best_disparity(means, standard_error=0)).median().item()
    return Measurement(numbers(value, 2, "deg"), (between(value, 0.15, 0.35),))


@STUDY.finding("disparity-discrimination", _CUMMING, "0.59", "0.49 to 0.69", calibrated=False)
def _discrimination(dots: DotsExperiment) -> Measurement:
    """Their median range / (range + 2 RMS error), on the roots of the counts in ten trials of 450 ms."""
    span, error = (
        np.ptp(dots.roots.mean(axis=2), axis=0),
        np.sqrt(dots.roots.var(axis=2, ddof=1).mean(axis=0)),
    )
    value = float(np.median(span / (span + 2 * error)))
    return Measurement(numbers(value), (between(value, 0.49, 0.69),))


@STUDY.finding(
    "anticorrelation",
    "Cumming & Parker 1997, as cited by Read & Cumming 2003",
    "inverted and weaker",
    "the first negative; the second under 0.9",
    calibrated=False,
)
def _anticorrelation(dots: DotsExperiment) -> Measurement:
    """Their median slope and amplitude ratio, of tuning to anticorrelated against correlated dots."""
    same, opposite = (dots.curves.sel(correlation=each, drop=True) for each in (1, -1))
    found = anticorrelation(same, opposite, standard_error=0).median()
    slope, ratio = found.anticorrelated_slope.item(), found.amplitude_ratio.item()
    return Measurement(
        numbers([slope, ratio]), (exceeds(0, slope, 0.3), Check(ratio, high=0.9, scale=0.15, strict=True))
    )
