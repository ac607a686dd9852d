"""Noisy recording sessions, drawn from the noise-free responses of a pool of units."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim.comparison.experiment import Experiment, window_means
from popsim.noise import add_noise

_PLACE = ("x_mm", "y_mm", "preferred_orientation_deg")
_BINS_PER_GAIN_TAU, _MOST_BINS = 4, 20


class Sessions:
    """Means over the first `n_trials` trials, for each of several trial counts along the first axis."""

    def __init__(self, experiment: Experiment, result: xr.Dataset, n_trials: Sequence[int]) -> None:
        self.noise, self.attrs, self.n_trials = experiment.spec.noise, result.attrs, np.array(n_trials)
        self.blank = experiment.blank
        self.places = {name: result[name].values for name in _PLACE}
        self.rate, self.step_ms = result["rate"].values, experiment.settings["step_ms"]
        # A count over a window needs only as many bins as the gain takes to change.
        starts_ms, lengths_ms = experiment.windows_ms[:, :1], np.diff(experiment.windows_ms)
        n_bins = np.clip(
            math.ceil(lengths_ms.max() * _BINS_PER_GAIN_TAU / self.noise.gain_tau_ms), 2, _MOST_BINS
        )
        bins_ms = [starts_ms + lengths_ms * [each, each + 1] / n_bins for each in range(n_bins)]
        self.binned = np.stack([window_means(result["rate"], each) for each in bins_ms], axis=-1)
        self.bin_ms, self.exposure = lengths_ms.max() / n_bins, lengths_ms / lengths_ms.max()

    def means(self, units: NDArray, rng: np.random.Generator, rates: NDArray | None = None) -> NDArray:
        """Rates (n_trials, condition, unit) in the window. `rates` (condition, unit) replaces the truth."""
        binned = self.binned[:, units]
        if rates is not None:
            binned = np.broadcast_to(rates[..., None], binned.shape)
        noisy = self._draw(binned * self.exposure[..., None], self.bin_ms, units, rng)
        return noisy.mean(axis=-1) / self.exposure

    def evoked(self, means: NDArray) -> NDArray:
        """(condition, unit) above the blank. Equal counts must cancel exactly, or a ratio would explode."""
        return (means - means[self.blank]).round(9)

    def traces(self, condition: int, units: NDArray, rng: np.random.Generator) -> NDArray:
        """Rates (n_trials, unit, time) in one condition."""
        return self._draw(self.rate[[condition]][:, units], self.step_ms, units, rng)[:, 0]

    def _draw(self, rate: NDArray, step_ms: float, units: NDArray, rng: np.random.Generator) -> NDArray:
        coords = {name: ("unit", values[units]) for name, values in self.places.items()}
        coords["time"] = ("time", step_ms * np.arange(rate.shape[-1]))
        clean = xr.Dataset({"rate": (("condition", "unit", "time"), rate)}, coords, self.attrs)
        seed, most = int(rng.integers(2**63)), int(self.n_trials.max())
        counts = add_noise(clean, "spike_count", most, self.noise, seed)["spike_count"].values
        return np.array([counts[:, :count].mean(axis=1) for count in self.n_trials]) * 1000 / step_ms
