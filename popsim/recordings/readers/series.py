"""Continuous signals, cut into trials. Only the samples of the trials that are used are read."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim.errors import InputError
from popsim.io.hdf5 import Stored
from popsim.io.lazy import LazyArray, Picks
from popsim.recordings.channels import flat_sites
from popsim.recordings.labels import Floats
from popsim.recordings.readers.onsets import Cut

_FINEST_STEP_MS = 1.0
_LANDMARK = 4096  # every so many timestamps are held in memory
_SAMPLE_TRIALS, _TRIALS_FOR_DEAD_SITES = 5, 40


def _opened(array: Stored | NDArray) -> AbstractContextManager[Any]:
    return array.opened() if isinstance(array, Stored) else nullcontext(array)


@dataclass(frozen=True)
class Series:
    """Samples along the first axis, at `timestamps_s` or else evenly. They mean `scale * value + offset`."""

    values: Stored | NDArray
    timestamps_s: Stored | NDArray | None = None
    start_s: float = 0.0
    rate_hz: float = 1.0
    scale: NDArray = field(default_factory=lambda: np.ones(()))  # one for all, or for each channel
    offset: float = 0.0

    @cached_property
    def period_s(self) -> float:
        if self.timestamps_s is None:
            return 1 / self.rate_hz
        with _opened(self.timestamps_s) as timestamps:
            gaps = np.diff(timestamps[:_LANDMARK])
        if not gaps.size or (gaps < 0).any() or not np.median(gaps) > 0:
            raise InputError("source: a signal's timestamps must rise, and there must be two or more")
        return float(gaps[gaps < 1.5 * np.median(gaps)].mean())

    @cached_property
    def _landmarks_s(self) -> Floats:
        assert self.timestamps_s is not None
        with _opened(self.timestamps_s) as timestamps:
            return np.asarray(timestamps[::_LANDMARK], np.float64)

    @property
    def step_ms(self) -> float:
        """Its own period, or as many of those as make a millisecond."""
        period_ms = 1000 * self.period_s
        return round(period_ms * max(math.ceil(_FINEST_STEP_MS / period_ms - 0.01), 1), 6)

    def trials_within(self, cut: Cut) -> NDArray:
        """The places of the trials that begin while it runs, in a flattened `cut`; or else of all."""
        first_s, last_s = self.start_s, self.start_s + self.values.shape[0] / self.rate_hz
        if self.timestamps_s is not None:
            with _opened(self.timestamps_s) as timestamps:
                first_s, last_s = timestamps[0], timestamps[self.timestamps_s.shape[0] - 1]
        inside = (cut.onset_s >= first_s) & (cut.onset_s < last_s)
        return np.flatnonzero(inside if inside.any() else np.isfinite(cut.onset_s))

    def cut(self, edges_s: Floats, channels: Picks) -> NDArray:
        """(trial, bin, *channels) from edges (trial, edge): the mean of the samples in each bin, or NaN."""
        means = np.full((len(edges_s), edges_s.shape[1] - 1, *map(len, channels)), np.nan)
        box = tuple(slice(each.min(), each.max() + 1) for each in channels)[: len(self.values.shape) - 1]
        inside = (slice(None), *np.ix_(*(each - each.min() for each in channels)))
        with ExitStack() as files:
            values = files.enter_context(_opened(self.values))
            stamps = None if self.timestamps_s is None else files.enter_context(_opened(self.timestamps_s))
            for trial in np.flatnonzero(np.isfinite(edges_s[:, 0])):
                first, stop = self._samples(edges_s[trial], stamps)
                if not (held := (first >= 0) & (stop > first) & (stop <= self.values.shape[0])).any():
                    continue
                first, stop = first[held], stop[held]
                samples = np.asarray(values[(slice(first[0], stop[-1]), *box)], np.float64)
                samples = (samples[:, None] if samples.ndim == 1 else samples)[inside]
                # Bins follow on, but for gaps in which there are no samples anyway.
                sums = np.add.reduceat(samples, first - first[0])
                means[trial, held] = (sums.T / (stop - first)).T
        return means * (self.scale[channels[0]] if self.scale.ndim else self.scale) + self.offset

    def _samples(self, edges_s: Floats, stamps: Any) -> tuple[NDArray, NDArray]:
        """Each bin's first sample, and the one after its last.

        A sample goes to the nearest edge, and one halfway between two stays in the bin where it lies.
        """
        if stamps is None:
            nearest = np.floor((edges_s - self.start_s) * self.rate_hz + 0.5 + 1e-6).astype(np.int64)
            return nearest[:-1], np.maximum(nearest[1:], nearest[:-1] + 1)
        low, high = np.searchsorted(self._landmarks_s, edges_s[[0, -1]])
        offset = max(low - 2, 0) * _LANDMARK
        near = np.asarray(stamps[offset : (high + 1) * _LANDMARK + 1], np.float64)
        nearest = np.searchsorted(near, edges_s - self.period_s * (0.5 - 1e-6))
        # A bin that no sample starts in has the nearest one, unless it lies in a gap.
        close = np.append(near, np.inf)[nearest[:-1]] < edges_s[:-1] + self.period_s
        return offset + nearest[:-1], offset + np.maximum(nearest[1:], nearest[:-1] + close)


class _Trials(LazyArray):
    def __init__(self, cut: Cut, sizes: Sequence[int], series: Sequence[Series]) -> None:
        self.cut, self.shape = cut, (*cut.onset_s.shape, *sizes)
        self.dtype = np.result_type(
            np.float32, *(s.values.dtype for s in series if s.values.dtype.kind == "f")
        )

    def _cut(
        self, series: Series, conditions: NDArray, trials: NDArray, bins: NDArray, channels: Picks
    ) -> NDArray:
        """(condition, trial, time, *channels)"""
        edges_s = self.cut.edges_ms[bins.min() : bins.max() + 2] / 1000
        means = series.cut(self.cut.onset_s[np.ix_(conditions, trials)].reshape(-1, 1) + edges_s, channels)
        means = means[:, bins - bins.min()].reshape(len(conditions), len(trials), len(bins), *means.shape[2:])
        means[self.cut.lacks(conditions, trials, bins)] = np.nan
        return means


class SiteTrials(_Trials):
    """(condition, trial, site, time). `columns[i][site]` is that site's column in `series[i]`, or -1."""

    def __init__(self, cut: Cut, series: Sequence[Series], columns: Sequence[NDArray]) -> None:
        super().__init__(cut, (len(columns[0]), cut.n_bins), series)
        self.series, self.columns = series, [own.copy() for own in columns]

    def read(self, picks: Picks) -> NDArray:
        conditions, trials, sites, bins = picks
        values = np.full([len(each) for each in picks], np.nan, self.dtype)
        for series, columns in zip(self.series, self.columns, strict=True):
            if (own := columns[sites] >= 0).any():
                for place in range(len(conditions)):
                    means = self._cut(series, conditions[[place]], trials, bins, [columns[sites][own]])
                    values[place][:, own] = means[0].swapaxes(1, 2)
        return values

    def sample(self) -> NDArray:
        """A few trials from all over the conditions, with the sites last. More, if a site seems dead."""
        few = self._some(_SAMPLE_TRIALS)
        return self._some(_TRIALS_FOR_DEAD_SITES) if flat_sites(few).any() else few

    def _some(self, count: int) -> NDArray:
        rows = np.unique(np.concatenate([each.trials_within(self.cut) for each in self.series]))
        rows = rows[np.linspace(0, rows.size - 1, min(count, rows.size)).astype(int)]
        every = [np.arange(size) for size in self.shape[2:]]
        places = (np.array(np.unravel_index(row, self.shape[:2]))[:, None] for row in rows)
        return np.concatenate([self.read([*place, *every])[0, 0].T for place in places])

    def leave_out(self, sites: NDArray[np.bool_]) -> None:
        for columns in self.columns:
            columns[sites] = -1


class FrameTrials(_Trials):
    """(condition, trial, time, y, x), from frames that are stored as (y, x) or, if `x_first`, as (x, y)."""

    def __init__(self, cut: Cut, series: Series, x_first: bool) -> None:
        sizes = series.values.shape[1:]
        super().__init__(cut, (cut.n_bins, *(sizes[::-1] if x_first else sizes)), [series])
        self.series, self.x_first = series, x_first

    def read(self, picks: Picks) -> NDArray:
        conditions, trials, bins, y, x = picks
        values = np.empty([len(each) for each in picks], self.dtype)
        for place in np.ndindex(values.shape[:2]):
            frames = self._cut(
                self.series,
                conditions[[place[0]]],
                trials[[place[1]]],
                bins,
                [x, y] if self.x_first else [y, x],
            )
            values[place] = frames[0, 0].swapaxes(1, 2) if self.x_first else frames[0, 0]
        return values

    def sample(self) -> NDArray:
        place = np.array(np.unravel_index(self.series.trials_within(self.cut)[0], self.shape[:2]))[:, None]
        return self.read([*place, *map(np.arange, (min(self.shape[2], 50), *self.shape[3:]))])


def require_overlap(sample: NDArray, cut: Cut, name: str) -> None:
    if np.isnan(sample).all():
        raise InputError(
            f"source: {name} has no samples in the trials, which run from {np.nanmin(cut.onset_s):g} to "
            f"{np.nanmax(cut.onset_s):g} s; choose other trials with the trials option, or another variable"
        )


def site_variable(trials: SiteTrials, attrs: dict[str, str], dim: str = "site") -> xr.Variable:
    return trials.variable(("condition", "trial", dim, "time"), attrs)


def frame_variable(trials: FrameTrials, attrs: dict[str, str]) -> xr.Variable:
    return trials.variable(("condition", "trial", "time", "y", "x"), attrs)
