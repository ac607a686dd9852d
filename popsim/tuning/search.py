"""Find a unit's best grating, and the centre of its field, by trying stimuli and listening."""

import math
from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from popsim.analysis._labels import vertex
from popsim.stimuli.base import Patch
from popsim.stimuli.components import EYES
from popsim.tuning.rig import Rig

DIRECTIONS_DEG = np.arange(0.0, 360, 15)
_SURVEYED = (0, 9, 18, 3)  # directions: four orientations, and no way of moving far from all of them
_SURVEY_TURN = 13  # from one frequency to the next, so that the gaps fall elsewhere
_WIDEST_PROBE_MM = 2.0  # of cortex: the sigma of the first patch with which a field is sought
_PROBE_CYCLES = 0.4  # per sigma of the last patch. One with fewer no longer has a frequency to speak of.
_PROBE_CONTRAST = 0.2  # of the rig's. Gain control would flatten the peak that is sought.
_CROSS = np.array([[0, 0], [-1, 0], [1, 0], [0, -1], [0, 1]])
_STEP_SIGMAS = 1.5
_SETTLED_STEPS = 0.15  # after a move this short, the parabola is as good as another probe
_MOST_PROBES = 12
_SILENT_HZ = 1e-5


class Setting(NamedTuple):
    """A full-field grating, as indices. All units choose from the same few, so that they can share them."""

    eye: int
    direction: int
    frequency: int


class Search:
    """One unit's responses to full-field gratings."""

    def __init__(self, rig: Rig, unit: int, frequencies_cpd: NDArray) -> None:
        self.rig, self.unit, self.frequencies_cpd = rig, unit, frequencies_cpd
        self._heard: dict[Setting, NDArray] = {}

    def grating(self, setting: Setting) -> Patch:
        eye, direction, frequency = setting
        return self.rig.grating(EYES[eye], DIRECTIONS_DEG[direction], self.frequencies_cpd[frequency])

    def harmonics(self, settings: Iterable[Setting]) -> NDArray:
        """F0 and F1, as (2, setting)."""
        settings = list(settings)
        if new := [each for each in settings if each not in self._heard]:
            found = self.rig.harmonics(self.unit, list(map(self.grating, new)), shared=True)
            self._heard |= zip(new, found.T, strict=True)
        return np.array([self._heard[each] for each in settings]).T

    def along(self, setting: Setting, name: str) -> list[Setting]:
        """The series through a setting in which only its "eye", "direction" or "frequency" changes."""
        counts = {"eye": len(EYES), "direction": len(DIRECTIONS_DEG), "frequency": len(self.frequencies_cpd)}
        return [setting._replace(**{name: index}) for index in range(counts[name])]

    def best(self) -> Setting:
        """Survey coarsely, then climb until no other eye, direction or frequency does better."""
        for row, frequency in enumerate(range(0, len(self.frequencies_cpd), 2)):
            directions = [(each + row * _SURVEY_TURN) % len(DIRECTIONS_DEG) for each in _SURVEYED]
            self.harmonics(Setting(eye, each, frequency) for eye, each in product(range(2), directions))
        while True:
            best = self._loudest()
            self.harmonics(self._neighbours(best))
            if self._loudest() == best:  # only now are whole series worth their cost
                self.harmonics([*self.along(best, "direction"), *self.along(best, "frequency")])
                if self._loudest() == best:
                    return best

    def _loudest(self) -> Setting:
        # It is not yet known whether the cell is simple or complex.
        return max(self._heard, key=lambda setting: self._heard[setting].max())

    def _neighbours(self, setting: Setting) -> list[Setting]:
        directions, frequencies = self.along(setting, "direction"), self.along(setting, "frequency")
        turned = [
            directions[(setting.direction + turn) % len(directions)] for turn in (-1, 1, len(directions) // 2)
        ]
        beside = frequencies[max(setting.frequency - 1, 0) : setting.frequency + 2]
        return [*self.along(setting, "eye"), *turned, *beside]


def field_centre(
    rig: Rig, unit: int, harmonic: int, eye: str, direction_deg: float, frequency_cpd: float
) -> NDArray:
    """Where a patch of the best grating works best, as (x, y); NaN if there is no such place.

    From where the map of visual space puts the electrode, an ever smaller patch is moved until it does
    equally well a step to either side, both across its bars and along them.
    """
    angle = math.radians(direction_deg)
    axes = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
    least_deg = _PROBE_CYCLES / frequency_cpd
    centre, sigma_deg = rig.retinotopy_deg[unit], max(_WIDEST_PROBE_MM * rig.deg_per_mm, least_deg)
    for _ in range(_MOST_PROBES):
        step_deg = _STEP_SIGMAS * sigma_deg
        probe = {"contrast": _PROBE_CONTRAST * rig.contrast, "sigma_deg": sigma_deg}
        patches = [
            rig.grating(eye, direction_deg, frequency_cpd, x_deg=x, y_deg=y, **probe)
            for x, y in centre + step_deg * _CROSS @ axes
        ]
        heard = rig.harmonics(unit, patches)[harmonic]
        if heard.max() < _SILENT_HZ:
            break
        # The logarithm of a Gaussian is a parabola.
        level = np.log(np.maximum(heard, 1e-6 * heard.max()))
        before, middle, after = level[1::2], level[0], level[2::2]
        peaked = before + after < 2 * middle
        steps = np.where(
            peaked, vertex(np.array([-1.0, 0, 1]), (before, middle, after)), np.sign(after - before)
        ).clip(-1, 1)
        centre = centre + step_deg * steps @ axes
        if sigma_deg == least_deg and np.abs(steps).max() < _SETTLED_STEPS:
            return centre
        if np.abs(steps).max() < 1:
            sigma_deg = max(sigma_deg / 2, least_deg)
    return np.full(2, np.nan)
