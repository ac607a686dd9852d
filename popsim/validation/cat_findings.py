"""Single cells of the cat: the site of gain control (Truchard et al., 2000), and the transfer of adaptation
between the eyes (Georgeson & Sengpiel, 2021)."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from popsim.analysis.dominance import georgeson_sengpiel_index, truchard_index
from popsim.analysis.gain import gain_slope, response_gain
from popsim.analysis.harmonics import f0, f1
from popsim.fitting.simple_cell import fit_simple_cell
from popsim.models.two_stage import TABLE_2
from popsim.stimuli import AdaptTest, Grating
from popsim.validation.cell_rig import BEST_DEG, CAT, CellRig
from popsim.validation.finding import Check, Measurement, between, within
from popsim.validation.protocol import Study, Subject, numbers

_DIRECTIONS_DEG = (BEST_DEG + np.arange(-180, 180, 45)).tolist()
_EYES = ("left", "right")
_VARIED_CONTRASTS = [0.025, 0.05, 0.11, 0.23, 0.5]
_TRIAL_MS, _ADAPT_MS, _TEST_MS = 4000, 15_000, 1500


class CatExperiment(CellRig):
    def __init__(self, subject: Subject) -> None:
        super().__init__(subject, CAT)
        self._trial_ms = _TRIAL_MS / 4 if subject.rough else _TRIAL_MS

    def _in_eye(self, eye: str, contrast: float, duration_ms: float, **more: Any) -> Grating:
        return self.grating(duration_ms, **{f"contrast_{eye}": contrast}, **more)

    def gain_fits(self, fixed: float, varied: list[float], chosen: xr.DataArray) -> xr.Dataset:
        """Truchard et al.'s fits to 4 s trials, with the right eye's contrast `fixed`."""
        dichoptic = self._in_eye(
            "right", fixed, self._trial_ms, contrast_left=varied, phase_left_deg=range(0, 360, 45)
        )
        both = self.evoked(dichoptic, 0, self._trial_ms, 25, either_eye=True)
        fits = fit_simple_cell(f1(both.isel(unit=chosen.values), self.drift_hz))
        # The paper's population slopes leave out the contrasts under 0.05.
        for site in ("monocular", "binocular"):
            fits[f"{site}_slope"] = gain_slope(fits[f"{site}_gain"].sel(contrast=slice(0.05, None)))
        return fits.isel(unit=fits.converged.values)

    @cached_property
    def simple_cells(self) -> xr.Dataset:
        """The fits with one eye fixed at 0.5, and each cell's dominance."""
        fits = self.gain_fits(0.5, _VARIED_CONTRASTS, self.classes.simple)
        eyes = [self._in_eye(eye, 0.5, self._trial_ms) for eye in _EYES]
        alone = self.evoked(eyes, 0, self._trial_ms, 25, either_eye=True).sel(unit=fits.unit)
        return fits.assign(dominance=truchard_index(f0(alone, self.drift_hz)))

    def _curves(self, adapted_eye: str | None) -> xr.DataArray:
        """Mean evoked rate as (test_eye, orientation_deg, unit), after an adapter of contrast 0.5 or none."""
        stimuli: list[Any] = [
            self._in_eye(eye, 1.0, _TEST_MS, orientation_deg=_DIRECTIONS_DEG) for eye in _EYES
        ]
        if adapted_eye:
            stimuli = [
                AdaptTest(adapter=self._in_eye(adapted_eye, 0.5, _ADAPT_MS), test=test) for test in stimuli
            ]
        values = self.evoked(stimuli, 0, _TEST_MS, _TEST_MS, either_eye=True).values.reshape(
            2, len(_DIRECTIONS_DEG), -1
        )
        coords = {"test_eye": list(_EYES), "orientation_deg": _DIRECTIONS_DEG, "unit": self.cells.values}
        return xr.DataArray(values.astype(float), coords)

    @cached_property
    def _unadapted(self) -> xr.DataArray:
        return self._curves(None)

    @cached_property
    def dominance(self) -> xr.DataArray:
        """Non-dominant / dominant, with each cell's third of the population as `group`."""
        tests = self._unadapted.rename(test_eye="condition")
        index = georgeson_sengpiel_index(
            tests.assign_coords(contrast_left=("condition", [1.0, 0]), contrast_right=("condition", [0, 1.0]))
        )
        return index.assign_coords(group=("unit", 1 + 3 * index.values.argsort().argsort() // index.size))

    @cached_property
    def adapted_tuning(self) -> xr.DataArray:
        """As (adapted_eye, test_eye, orientation_deg, unit), with the eyes named as in Table 2."""
        curves = xr.concat([self._curves(eye) for eye in _EYES] + [self._unadapted], "adapted_eye")
        left, right = self._unadapted.sum("orientation_deg")
        mirrored = curves.values[[1, 0, 2]][:, ::-1]
        names = TABLE_2.test_eye.values.tolist()
        sorted_curves = curves.copy(data=np.where(left >= right, curves, mirrored))
        return sorted_curves.assign_coords(
            adapted_eye=[*names, "none"], test_eye=names, group=self.dominance.group
        )

    @cached_property
    def gains(self) -> xr.DataArray:
        """The twelve adapted gains of Table 2."""
        return _rescaling(self.adapted_tuning.groupby("group").mean()).gain.sel(
            adapted_eye=TABLE_2.adapted_eye
        )


def _rescaling(curves: xr.DataArray) -> xr.Dataset:
    control = curves.sel(adapted_eye="none", drop=True).isel(test_eye=0, drop=True)
    return response_gain(curves, control, over="orientation_deg")


def _mean_and_sd(values: xr.DataArray, low: float, high: float) -> Measurement:
    return Measurement(
        f"{values.mean():.2f} (SD {values.std():.2f})", (between(values.mean().item(), low, high),)
    )


STUDY = Study("cat", CatExperiment)


@STUDY.finding("monocular-slope", "Truchard Fig. 9", "-0.64 (SD 0.15)", "-0.79 to -0.49")
def _monocular_slope(cat: CatExperiment) -> Measurement:
    """Log-log slope of simple cells' monocular gain from contrast 0.05 to 0.5, with the other eye at 0.5."""
    return _mean_and_sd(cat.simple_cells.monocular_slope, -0.79, -0.49)


@STUDY.finding("binocular-slope", "Truchard Fig. 9", "-0.05 (SD 0.11)", "-0.16 to 0.06")
def _binocular_slope(cat: CatExperiment) -> Measurement:
    """The same for their binocular gain."""
    return _mean_and_sd(cat.simple_cells.binocular_slope, -0.16, 0.06)


@STUDY.finding("monocular-gain", "Truchard Fig. 6", "5.0 (SD 1.9)", "3.1 to 6.9")
def _monocular_gain(cat: CatExperiment) -> Measurement:
    """Monocular gain at contrast 0.05 over that at 0.5."""
    return _mean_and_sd(cat.simple_cells.monocular_gain.sel(contrast=0.05), 3.1, 6.9)


@STUDY.finding("slope-dominance", "Truchard Fig. 10", "-0.05", "-0.35 to 0.35")
def _slope_dominance(cat: CatExperiment) -> Measurement:
    """Correlation of the monocular slope with the dominance index."""
    value = xr.corr(cat.simple_cells.monocular_slope, cat.simple_cells.dominance).item()
    return Measurement(numbers(value), (between(value, -0.35, 0.35),))


@STUDY.finding("dominance-groups", "Georgeson Table 2", "0.108, 0.416, 0.845", "each within 0.1")
def _dominance_groups(cat: CatExperiment) -> Measurement:
    """Mean non-dominant / dominant response in each third of the cells."""
    values = cat.dominance.groupby("group").mean().values
    pairs = zip(values, TABLE_2.dominance_index.values, strict=True)
    return Measurement(numbers(values, 3), tuple(within(value, target, 0.1) for value, target in pairs))


@STUDY.finding("adaptation-transfer", "Georgeson Table 2", "Table 2", "RMS error under 0.06")
def _adaptation_transfer(cat: CatExperiment) -> Measurement:
    """RMS error of the twelve adapted gains, from adapt-then-test runs."""
    errors = (cat.gains - TABLE_2.adapted_gain).values.ravel()
    value = float(np.sqrt(np.mean(errors**2)))
    check = Check(value, high=0.06, scale=0.03, strict=True)
    return Measurement(numbers(value, 3), (check,), (check, *(within(error, 0, 0.12) for error in errors)))


@STUDY.finding("adaptation-tuning", "Georgeson Fig. 4", "a pure rescaling", "0.97 or more")
def _adaptation_tuning(cat: CatExperiment) -> Measurement:
    """Lowest R2 of a mean adapted tuning curve on the unadapted one."""
    value = _rescaling(cat.adapted_tuning.mean("unit")).r2.sel(adapted_eye=TABLE_2.adapted_eye).values.min()
    return Measurement(numbers(value, 4), (Check(value, low=0.97),))
