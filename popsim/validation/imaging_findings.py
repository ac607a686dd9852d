"""Dye imaging of a flashed Gabor in the macaque (Sit et al., 2009)."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from popsim.analysis.edges import logistic_edges
from popsim.analysis.imaging import distance_bins, fit_gaussian
from popsim.analysis.windows import window_mean
from popsim.fitting import fit
from popsim.stimuli import Gabor, Grating
from popsim.validation.finding import PLAUSIBLE, Check, Measurement, between, exceeds, within
from popsim.validation.protocol import Study, Subject, falling, numbers, rising

CONTRASTS = [0.06, 0.12, 0.25, 0.5, 1.0]
SIGMAS_DEG = [0.05, 0.1, 0.167, 0.3, 0.5, 1.0]
_N_UNITS, _SIZE_MM = 100_000, 14.0
_PEAK_MS = (160, 260)
_CAMERA = {"pixel_mm": 0.25, "step_ms": 10}


class ImagingExperiment:
    """A Gabor of sigma 0.167 deg for 200 ms, at five contrasts, and one of each size for 100 ms.

    Images are averaged over animals, as the paper averages five experiments.
    """

    def __init__(self, subject: Subject) -> None:
        self.subject = subject

    @cached_property
    def animals(self) -> list[xr.Dataset]:
        return [self.subject.animal(_N_UNITS, _SIZE_MM, number) for number in range(self.subject.n_animals)]

    @cached_property
    def movies(self) -> xr.DataArray:
        stimulus = Gabor(contrast=CONTRASTS, sigma_deg=0.167, duration_ms=200)
        record = {"signals": "vsdi", "end_ms": 500, **_CAMERA}
        movies = xr.concat(
            [self.subject.record(each, stimulus, **record).vsdi for each in self.animals], "animal"
        )
        return movies.astype(float).mean("animal").swap_dims(condition="contrast").reset_coords(drop=True)

    @cached_property
    def peak(self) -> xr.DataArray:
        return window_mean(self.movies, *_PEAK_MS)

    @cached_property
    def profile(self) -> xr.Dataset:
        return fit_gaussian(self.peak)

    @cached_property
    def edges(self) -> xr.Dataset:
        return logistic_edges(distance_bins(self.movies))

    @cached_property
    def size_tuning(self) -> tuple[xr.DataArray, xr.DataArray]:
        """The peaks of the dye signal at the centre, and of the units that the Gabors are centred on."""
        pooled, single = zip(*map(self._size_tuning, self.animals), strict=True)
        return xr.concat(pooled, "animal").mean("animal").max("time"), xr.concat(single, "unit")

    def _size_tuning(self, cells: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray]:
        x_deg = cells.x_mm / cells.magnification_x_mm_per_deg + cells.rf_offset_x_deg
        y_deg = cells.y_mm / cells.magnification_y_mm_per_deg + cells.rf_offset_y_deg
        centred = (np.hypot(x_deg, y_deg) < 0.1) & (abs(cells.preferred_orientation_deg - 90) < 20)
        stimulus = Gabor(contrast=1, sigma_deg=SIGMAS_DEG, duration_ms=100)
        record = {"signals": ["vsdi", "rate"], "units": cells.unit[centred], "end_ms": 200, **_CAMERA}
        result = self.subject.record(cells, stimulus, **record).swap_dims(condition="sigma_deg")
        rate = (result.rate - result.baseline_hz).max("time")
        # A simple cell in the wrong phase is silent, and would not have been recorded.
        return centre(result.vsdi), rate.isel(unit=rate.max("sigma_deg") > 5)


def centre(image: xr.DataArray) -> xr.DataArray:
    return distance_bins(image).sel(distance_mm=0.25, drop=True)


STUDY = Study("macaque", ImagingExperiment)


@STUDY.finding("vsdi-spread", "Sit Fig. 1", "2.1, 1.8 mm", "each within 0.3 mm; major wider")
def _spread(imaging: ImagingExperiment) -> Measurement:
    """Sigma of the fitted Gaussian along its major and minor axes, averaged over contrasts."""
    major, minor = (imaging.profile[f"sigma_{axis}_mm"].values.mean() for axis in ("major", "minor"))
    along_x = exceeds(45, abs(imaging.profile.angle_deg.values).max(), 10)
    return Measurement(
        numbers([major, minor], 2, "mm"), (within(major, 2.1, 0.3), within(minor, 1.8, 0.3), along_x)
    )


@STUDY.finding("vsdi-invariance", "Sit Fig. 1E", "1", "1 to 1.15")
def _invariance(imaging: ImagingExperiment) -> Measurement:
    """Widest / narrowest sigma across contrasts, on the worse axis."""
    sigmas = imaging.profile[["sigma_major_mm", "sigma_minor_mm"]].to_array().values
    value = float((sigmas.max(axis=1) / sigmas.min(axis=1)).max())  # NaN if any contrast has no fit
    return Measurement(numbers(value, 3), (Check(value, high=1.15, scale=0.05),))


@STUDY.finding("vsdi-contrast", "Sit Fig. 1F", "0.98", "0.97 or more", calibrated=False)
def _contrast(imaging: ImagingExperiment) -> Measurement:
    """R2 of a Naka-Rushton curve fitted to the peak response at the centre."""
    value = fit(centre(imaging.peak), "naka-rushton").r2.item()
    return Measurement(numbers(value, 4), (Check(value, low=0.97),))


@STUDY.finding("vsdi-onset", "Sit Fig. 3A", "not significant", "0 to 3 ms")
def _onset(imaging: ImagingExperiment) -> Measurement:
    """Range of the rising t10 from 0.25 to 2.75 mm, at the worst contrast."""
    t10 = imaging.edges.t10_ms.sel(edge="rising")
    ranges = (t10.max("distance_mm", skipna=False) - t10.min("distance_mm")).values
    checks = tuple(Check(each, high=3, scale=1.5) for each in ranges)
    return Measurement(numbers(ranges.max(), 1, "ms"), checks)


@STUDY.finding("vsdi-latency", "Sit Fig. 2", "earlier and steeper", "same")
def _latency(imaging: ImagingExperiment) -> Measurement:
    """t10 and slope of the rise at the centre, which must change at each step from 6% to 100% contrast."""
    rise = imaging.edges.sel(edge="rising", distance_mm=0.25)
    t10, slope = rise.t10_ms.values, rise.slope_per_ms.values
    text = f"{t10[0]:.1f} to {t10[-1]:.1f} ms; {slope[0]:.3f} to {slope[-1]:.3f} per ms"
    return Measurement(text, falling(t10, 0.7) + rising(slope, 0.003))


@STUDY.finding("vsdi-wave", "Sit Fig. 3E", "6.2 ms", "3 to 10 ms")
def _wave(imaging: ImagingExperiment) -> Measurement:
    """Rising t50 at 2.75 mm minus that at 0.25 mm, averaged over contrasts."""
    t50 = imaging.edges.t50_ms.sel(edge="rising")
    value = np.mean((t50.sel(distance_mm=2.75) - t50.sel(distance_mm=0.25)).values)
    return Measurement(numbers(value, 1, "ms"), (Check(value, 3, 10, scale=1.5),))


@STUDY.finding("vsdi-offset", "Sit Fig. 4", "not significant", "0 to 8 ms", calibrated=False)
def _offset(imaging: ImagingExperiment) -> Measurement:
    """Range of the falling t10 over all contrasts and distances."""
    value = np.ptp(imaging.edges.t10_ms.sel(edge="falling").values)
    return Measurement(numbers(value, 1, "ms"), (Check(value, high=8, scale=3),))


@STUDY.finding("vsdi-fall", "Sit Fig. 4", "0.026 per ms", "0.018 to 0.05; shallower than the rise")
def _fall(imaging: ImagingExperiment) -> Measurement:
    """Mean slope of the falling edge, and of the rising one."""
    rise, fall = (np.mean(imaging.edges.slope_per_ms.sel(edge=edge).values) for edge in ("rising", "falling"))
    checks = (Check(fall, 0.018, 0.05, scale=0.006), exceeds(rise, fall, 0.01))
    # A logistic stops fitting a rise that is followed by a deep sag, so calibration keeps away from that.
    trace = centre(imaging.movies).sel(contrast=1, time=slice(0, 200))
    plateau = Check((trace[-1] / trace.max()).item(), low=0.66, scale=0.1)
    return Measurement(f"{fall:.3f} per ms; rise {rise:.3f}", checks, (*checks, plateau))


@STUDY.finding("vsdi-size", "Sit Fig. 7A", "0.93", "0.85 to 1.02")
def _size(imaging: ImagingExperiment) -> Measurement:
    """Peak response at the centre to a 100 ms flash of sigma 1 deg, over that to 0.167 deg."""
    small, large = imaging.size_tuning[0].sel(sigma_deg=[0.167, 1]).values
    value = large / small
    # It varies by about 0.04 between seeds, so calibration aims for the middle of the range.
    return Measurement(numbers(value, 3), (between(value, 0.85, 1.02),), (Check(value, 0.85, 1.02, 0.25),))


@STUDY.finding("size-cell-population", "Sit discussion", "stronger", "same")
def _size_cell_population(imaging: ImagingExperiment) -> Measurement:
    """Share of the best peak response to a 100 ms flash that is lost at a sigma of 1 deg: the mean of
    single units, and the dye signal."""
    pooled, single = (
        (1 - curve.sel(sigma_deg=1) / curve.max("sigma_deg")).mean().item() for curve in imaging.size_tuning
    )
    return Measurement(numbers([single, pooled], 3), (exceeds(single, pooled, 0.08),))


@STUDY.finding("dye-onset", "Sit Methods", "a few ms over 20", "20 to 32", calibrated=False)
def _dye_onset(imaging: ImagingExperiment) -> Measurement:
    """Rising t10 at the centre, at full contrast."""
    value = imaging.edges.t10_ms.sel(edge="rising", distance_mm=0.25, contrast=1).item()
    return Measurement(numbers(value, 1, "ms"), (between(value, 20, 32),))


@STUDY.finding("dye-offset", "Sit Fig. 4", "65 ms", "50 to 80")
def _dye_offset(imaging: ImagingExperiment) -> Measurement:
    """Falling t10 at the centre: the mean at 6% and at full contrast."""
    value = np.mean(imaging.edges.t10_ms.sel(edge="falling", distance_mm=0.25, contrast=[0.06, 1]).values)
    return Measurement(numbers(value, 1, "ms"), (between(value, 50, 80),))


@STUDY.finding("eye-map", "", "", "0.2 or more", calibrated=False, origin=PLAUSIBLE)
def _eye_map(imaging: ImagingExperiment) -> Measurement:
    """SD of the left minus the right eye's image, over that of two orthogonal orientations' difference."""
    turns: dict[str, Any] = {"orientation_deg": [0, 45, 90, 135], "drift_hz": 4, "duration_ms": 300}
    stimuli = [Grating(contrast_left=1, **turns), Grating(contrast_right=1, **turns)]
    record = {"signals": "vsdi", "start_ms": 50, "end_ms": 300, "step_ms": 250}
    images = imaging.subject.in_long_steps.record(imaging.subject.animal(20_000, 3.5), stimuli, **record).vsdi
    inner = images.values[:, 0, 4:-4, 4:-4].reshape(2, 4, -1)
    eyes, orthogonal = (inner[0] - inner[1]).mean(axis=0), (inner[:, :2] - inner[:, 2:]).mean(axis=0)
    value = eyes.std() / orthogonal.std(axis=1).mean()
    return Measurement(numbers(value), (Check(value, low=0.2, scale=0.1),))
