"""The screen and the electrodes. Of a unit, only its rate and where it lies get past this module."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim.analysis.harmonics import f0, f1
from popsim.engine import Engine
from popsim.instruments import Record
from popsim.population.dataset import Units
from popsim.simulation import simulate
from popsim.stimuli import Gabor, Grating, RandomDots, Superposition
from popsim.stimuli.base import Patch, Stimulus

BINS_PER_CYCLE = 16
_SETTLING_MS = 150.0  # the onset transient is left out, or F1 would depend on the phase at which it fell
_DT_MS = 2.0
_DOT_MM, _DOTS_MARGIN_MM = 0.3, 5.0  # of cortex: a dot's side, and how far dots reach beyond the sheet
DOT_BLOCKS = 5  # whose spread gives the error. More would be too short to be independent.


class Rig:
    """Shows stimuli to the whole sheet. Units are named by their place in `chosen`, which indexes `units`.

    Gratings have `contrast` and `drift_hz` unless they say otherwise. `alive` is called after each run.
    """

    def __init__(
        self,
        population: xr.Dataset,
        units: Units,
        chosen: NDArray,
        contrast: float,
        drift_hz: float,
        engine: Engine,
        alive: Callable[[], None],
    ) -> None:
        self.contrast, self.drift_hz = contrast, drift_hz
        magnification = units.sheet.magnification_x_mm_per_deg, units.sheet.magnification_y_mm_per_deg
        self.retinotopy_deg = np.stack([units["x_mm"][chosen], units["y_mm"][chosen]], axis=1) / magnification
        self.deg_per_mm = 1 / float(np.mean(magnification))
        self._dots_deg = min((1.5 * units.sheet.size_mm + 2 * _DOTS_MARGIN_MM) / min(magnification), 360)
        self._population, self._labels, self._alive = population, units.label[chosen], alive
        self._start_ms = float(units.shared["latency_ms"].max()) + _SETTLING_MS
        # The engine refuses a step of over twice the shortest time constant.
        taus = units["tau_potential_ms"], units["tau_modulator_ms"], units.shared["tau_pool_ms"]
        dt_ms = engine.dt_ms or min(_DT_MS, 1.5 * min(float(each.min()) for each in taus))
        self.engine = engine.model_copy(update={"dt_ms": dt_ms})
        self._kept: dict[Patch, NDArray] = {}
        self._blank = Grating(contrast=0, duration_ms=self._start_ms)
        self.spontaneous = self._rates([self._blank], self._labels, 1000 / drift_hz, 1)[0, :, 0].astype(float)

    def grating(
        self,
        eye: str,
        direction_deg: float,
        frequency_cpd: float,
        contrast: float | None = None,
        **settings: Any,
    ) -> Patch:
        """For the "left" eye, the "right" or "both". It lasts a cycle after the response has settled."""
        settings = {"drift_hz": self.drift_hz} | settings
        settings["contrast" if eye == "both" else f"contrast_{eye}"] = (
            self.contrast if contrast is None else contrast
        )
        return (Gabor if "sigma_deg" in settings else Grating)(
            orientation_deg=direction_deg - 90,
            spatial_frequency_cpd=frequency_cpd,
            duration_ms=self._start_ms + 1000 / settings["drift_hz"],
            **settings,
        )

    def cycles(self, unit: int, gratings: Sequence[Patch], *, shared: bool = False) -> NDArray:
        """The rate (grating, bin) over a cycle. `shared` gratings are shown once, for all of the units."""
        found = self._kept if shared else {}
        new = [each for each in dict.fromkeys(gratings) if each not in found]
        for drift_hz in {each.drift_hz for each in new}:
            alike = [each for each in new if each.drift_hz == drift_hz]
            labels, cycle_ms = self._labels if shared else self._labels[[unit]], 1000 / cast(float, drift_hz)
            # A field can lie beyond the sheet's edge, where only a part of a stimulus may be put.
            shown = [Superposition(parts=(each, self._blank)) for each in alike]
            found |= zip(alike, self._rates(shown, labels, cycle_ms, BINS_PER_CYCLE), strict=True)
        return np.array([found[each][unit if shared else 0] for each in gratings], float)

    def harmonics(self, unit: int, gratings: Sequence[Patch], *, shared: bool = False) -> NDArray:
        """The rise in mean rate (F0) and the amplitude of the first harmonic (F1), as (2, grating)."""
        time = np.arange(BINS_PER_CYCLE) * 1000 / BINS_PER_CYCLE  # as if every cycle took a second
        rise = self.cycles(unit, gratings, shared=shared) - self.spontaneous[unit]
        cycles = xr.DataArray(rise, {"time": time}, ("grating", "time"))
        return np.stack([f0(cycles, 1).values, np.abs(f1(cycles, 1).values)])

    def dots(self, disparities_deg: NDArray, duration_ms: float, seed: int) -> NDArray:
        """The rise in rate to dynamic dots, as (unit, correlation of 1 or -1, disparity, block of time)."""
        common: dict[str, Any] = {
            "dot_deg": _DOT_MM * self.deg_per_mm,
            "diameter_deg": self._dots_deg,
            "duration_ms": self._start_ms + duration_ms,
            "seed": seed,
        }
        # Only the right eye's dots move, so the left's are read once, and add the same noise everywhere.
        # An eye takes half of a disparity.
        shifts: dict[str, Any] = {"disparity_deg": (2 * disparities_deg).tolist(), "correlation": [1, -1]}
        left = RandomDots(contrast_left=self.contrast, **common)
        right = RandomDots(contrast_right=self.contrast, **shifts, **common)
        rates = self._rates([Superposition(parts=(left, right))], self._labels, duration_ms, DOT_BLOCKS)
        rise = rates.reshape(len(disparities_deg), 2, -1, DOT_BLOCKS) - self.spontaneous[:, None]
        return rise.transpose(2, 1, 0, 3).astype(float)

    def _rates(self, stimuli: Sequence[Stimulus], labels: NDArray, length_ms: float, n_bins: int) -> NDArray:
        record = Record(
            units=labels.tolist(),
            start_ms=self._start_ms,
            end_ms=self._start_ms + length_ms,
            step_ms=length_ms / n_bins,
        )
        rate = simulate(self._population, stimuli, record, engine=self.engine, progress=False)["rate"]
        self._alive()
        return rate.values
