"""What responses need when they keep their time axis: bins, single trials, and the stimulus's timing."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import xarray as xr

from popsim.errors import InputError
from popsim.recordings.bins import Window, bin_edges
from popsim.recordings.stated import stated_settings, stimulus_tables

Keep = Literal["time", "movie"]
STIMULUS_KEYS = ("duration_ms", "onset_ms", "sigma_mm")


@dataclass(frozen=True)
class WholeTrials:
    """A condition's trials are the `count` rows from `first`. A missing sample is 0 and has no weight."""

    response: np.ndarray  # (row, sample)
    weight: np.ndarray
    first: np.ndarray  # (unit, condition)
    count: np.ndarray


@dataclass(frozen=True)
class Courses:
    """Every condition's samples: its time bins in order, and for a movie each bin's positions."""

    bins_ms: np.ndarray  # (start or stop, bin)
    x_mm: np.ndarray | None = None
    trials: WholeTrials | None = None
    # What the source says of the stimulus: each unit's (lowest, highest) value, or NaN.
    stimulus: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def keep(self) -> Keep:
        return "time" if self.x_mm is None else "movie"

    @property
    def n_samples(self) -> int:
        return self.bins_ms.shape[1] * (1 if self.x_mm is None else self.x_mm.size)

    @property
    def centres_ms(self) -> np.ndarray:
        return np.asarray(self.bins_ms.mean(axis=0))


def require_time(signal: xr.DataArray) -> None:
    if signal.sizes.get("time", 0) < 2:
        raise InputError("data: have no time axis, and a model that takes time needs each response's course")
    if "time" not in signal.coords:
        raise InputError("data: the time axis has no labels; give them with the step_ms option")


def bins_within(signal: xr.DataArray, window_ms: Window | None) -> tuple[xr.DataArray, np.ndarray]:
    """The part of `signal` whose bins have their centres in the window, and those bins' starts and stops."""
    if "has_bin" in signal.coords:
        has_bin = signal["has_bin"]
        signal = signal.isel(time=has_bin.any(set(has_bin.dims) - {"time"}).values)
        if not np.allclose(signal["step_ms"].values[..., None], np.diff(bin_edges(signal)), rtol=1e-4):
            raise InputError("data: the runs' time bins differ; fit runs that share their bins together")
    edges = bin_edges(signal)
    try:
        start, stop = (-math.inf, math.inf) if window_ms is None else map(float, window_ms)
    except (TypeError, ValueError):
        raise InputError(f"window_ms: give a start and a stop, not {window_ms!r}") from None
    bins = np.stack([edges[:-1], edges[1:]])
    inside = np.flatnonzero((bins.mean(axis=0) >= start) & (bins.mean(axis=0) < stop))
    if inside.size < 2:
        raise InputError(
            f"window_ms: under two bins lie from {start:g} to {stop:g} ms; "
            f"the data cover {edges[0]:g} to {edges[-1]:g} ms"
        )
    return signal.isel(time=slice(inside[0], inside[-1] + 1)), bins[:, inside]


def stated_stimulus(signal: xr.DataArray, attrs: Mapping[Any, Any]) -> dict[str, xr.Variable]:
    """Those of `STIMULUS_KEYS`, and `trial_length_ms`, that the labels or else a result's spec give."""
    stimuli = stimulus_tables(attrs)
    if any(each.get("time_course") or np.any(each.get("counterphase_hz")) for each in stimuli):
        return {}  # its contrast is no step, so only the user can say which step stands for it
    found = stated_settings(signal, stimuli, (*STIMULUS_KEYS, "sigma_deg", "trial_length_ms"))
    sigma_deg, sheet = found.pop("sigma_deg", None), json.loads(attrs.get("spec", "{}")).get("population", {})
    if sigma_deg is not None and (scale := sheet.get("magnification_x_mm_per_deg")):
        found.setdefault("sigma_mm", sigma_deg * scale)
    return found
