"""The experiment of Mitchell (2024): static gratings at 6 x 6 contrasts, seen by laminar probes."""

from functools import cached_property

import numpy as np
import xarray as xr

from popsim._core.seeds import stream
from popsim.analysis.dominance import mitchell_index, sort_by_dominance
from popsim.analysis.windows import contrast_responses, subtract_baseline, window_mean
from popsim.fitting import fit
from popsim.noise import add_noise
from popsim.stimuli import Grating
from popsim.validation.protocol import Subject

CONTRASTS = [0, 0.055, 0.11, 0.225, 0.45, 0.9]
DIAMETER_DEG = 1.0  # the middle of the only sizes that the thesis gives, 0.5 to 1.5 (Fig. 20A)
PHASES_MS = ((45, 100), (105, 200))  # transient and sustained
RULES = ("normalization", "quadratic", "average", "sum")
REANALYSIS = "Mitchell's reanalysis (github.com/bmitchell1092/v1-laminar-binocular, not peer reviewed)"
_N_UNITS, _SIZE_MM, _N_PROBES, _N_TRIALS = 60_000, 6.0, 12, 10
_FIRST_STUDY_CONTRASTS = CONTRASTS[3:]


def _grating(left: list[float], right: list[float]) -> Grating:
    return Grating(contrast_left=left, contrast_right=right, diameter_deg=DIAMETER_DEG, duration_ms=250)


def in_phases(traces: xr.DataArray) -> xr.DataArray:
    """The means over the transient and the sustained part of the response, along `phase`."""
    return xr.concat([window_mean(traces, *phase) for phase in PHASES_MS], "phase")


class ProbeExperiment:
    """Twelve penetrations in each animal."""

    def __init__(self, subject: Subject) -> None:
        self.subject = subject

    def _record(self, stimulus: Grating | list[Grating], n_units: int) -> list[xr.Dataset]:
        record = {"signals": "mua", "n_probes": _N_PROBES, "end_ms": 250, "step_ms": 5}
        return [
            self.subject.record(self.subject.animal(n_units, _SIZE_MM, number), stimulus, **record)
            for number in range(self.subject.n_animals)
        ]

    @cached_property
    def animals(self) -> list[xr.Dataset]:
        return self._record(_grating(CONTRASTS, CONTRASTS), _N_UNITS)

    @staticmethod
    def pooled(signals: list[xr.DataArray]) -> xr.DataArray:
        joined = xr.concat(signals, "site")
        return joined.assign_coords(site=np.arange(joined.sizes["site"]))

    @cached_property
    def mua(self) -> xr.DataArray:
        return self.pooled([animal.mua for animal in self.animals]).astype(float)

    @cached_property
    def first_study(self) -> xr.DataArray:
        """Chapter 1 used contrasts from 0.22 up, and rates that still hold the spontaneous activity."""
        used = [0, *_FIRST_STUDY_CONTRASTS]
        return self.mua.isel(condition=self.mua.contrast_left.isin(used) & self.mua.contrast_right.isin(used))

    def first_study_with(self, n_units: int) -> xr.DataArray:
        """Chapter 1 in sheets of another density. Only each eye alone and equal contrasts are shown."""
        levels = _FIRST_STUDY_CONTRASTS
        stimuli = [_grating(levels, [0]), _grating([0], levels), *(_grating([c], [c]) for c in levels)]
        return self.pooled([animal.mua for animal in self._record(stimuli, n_units)]).astype(float)

    @cached_property
    def first_study_sorted(self) -> xr.DataArray:
        return sort_by_dominance(self.first_study)

    @cached_property
    def evoked(self) -> xr.DataArray:
        """Chapters 2 and 3 subtract the baseline and divide each site by its largest response."""
        evoked = subtract_baseline(self.mua)
        return evoked / window_mean(evoked, 50, 200).max("condition")

    @cached_property
    def means(self) -> xr.DataArray:
        return window_mean(self.evoked, 50, 200)

    @cached_property
    def phase_means(self) -> xr.DataArray:
        return in_phases(self.evoked)

    @cached_property
    def dominance(self) -> xr.DataArray:
        return mitchell_index(self.means)

    @cached_property
    def curves(self) -> xr.DataArray:
        """Along `eye` (dominant, nondominant, both) and `contrast`."""
        return contrast_responses(sort_by_dominance(self.means))

    @cached_property
    def noisy_means(self) -> xr.DataArray:
        """Balanced contrasts: means over ten trials with the default noise, in each phase of the response."""
        sessions: list[xr.DataArray] = []
        for animal in self.animals:
            balanced = animal.isel(condition=animal.contrast_left == animal.contrast_right)
            # Each penetration was a day of its own, so none shares its noise with another.
            for probe, seed in enumerate(stream(animal.seed, "sessions").integers(2**31, size=_N_PROBES)):
                own = balanced.isel(site=balanced.site_probe.values == probe)
                sessions.append(
                    add_noise(own, "mua_trials", _N_TRIALS, seed=int(seed)).mua_trials.mean("trial")
                )
        return in_phases(self.pooled(sessions))

    def fit(self, data: xr.DataArray, model: str, **options: object) -> xr.Dataset:
        return fit(data, model, threads=self.subject.engine.threads, **options)  # type: ignore[arg-type]

    @cached_property
    def binocular_fit(self) -> xr.Dataset:
        """One curve for each site and phase."""
        return self.fit(contrast_responses(self.phase_means).sel(eye="both", drop=True), "naka-rushton")

    @cached_property
    def fits_of_all_conditions(self) -> dict[str, xr.Dataset]:
        return {
            rule: self.fit(self.means, f"binocular-{rule}", dominance="monocular")
            for rule in ("normalization", "sum")
        }

    @cached_property
    def _binocular_means(self) -> xr.DataArray:
        return self.means.isel(condition=(self.means.contrast_left > 0) & (self.means.contrast_right > 0))

    @cached_property
    def weighted_fits(self) -> dict[str, xr.Dataset]:
        """Each rule fitted to the 5 x 5 binocular conditions, with the weight from the monocular ones."""
        monocular = self.fits_of_all_conditions["sum"]
        fixed = {"w": monocular.w, "dominant_eye": monocular.dominant_eye}
        return {rule: self.fit(self._binocular_means, f"binocular-{rule}", fixed=fixed) for rule in RULES}

    @cached_property
    def unweighted_fits(self) -> dict[str, xr.Dataset]:
        return {
            rule: self.fit(self._binocular_means, f"binocular-{rule}", dominance="none") for rule in RULES
        }
