"""Spike trains, cut into trials. Counts and times are worked out only for the parts that are used."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from popsim.errors import InputError
from popsim.io.hdf5 import Stored
from popsim.io.lazy import LazyArray, Picks
from popsim.recordings.labels import Floats
from popsim.recordings.layout import recorded_label
from popsim.recordings.readers.onsets import Cut

_SPIKES_AT_ONCE = 2**22


class Trains(Protocol):
    def of(self, units: Iterable[int]) -> Iterator[Floats]:
        """Each of these units' spike times, in seconds and in rising order."""


@dataclass(frozen=True)
class HeldTrains:
    trains: Sequence[Floats]

    def of(self, units: Iterable[int]) -> Iterator[Floats]:
        return (_in_order(self.trains[unit]) for unit in units)


@dataclass(frozen=True)
class StoredTrains:
    """One unit after another in one array. `bounds` starts with 0."""

    times: Stored
    bounds: NDArray

    def of(self, units: Iterable[int]) -> Iterator[Floats]:
        with self.times.opened() as times:
            for unit in units:
                yield _in_order(times[self.bounds[unit] : self.bounds[unit + 1]])


def _in_order(times: NDArray) -> Floats:
    times = np.asarray(times, np.float64)
    return times if (times[1:] >= times[:-1]).all() else np.sort(times[np.isfinite(times)])


def observed_bins(intervals_s: Sequence[NDArray], cut: Cut, exact: bool = False) -> NDArray[np.int32]:
    """(first or stop, condition, trial, unit): the bins in which each unit was recorded, from its intervals.

    A unit that was not yet found, or already lost, was not silent. One that misses the first half of a trial
    has none of it, unless the intervals are `exact`, and one without intervals has everything.
    """
    bins = np.zeros((2, *cut.onset_s.shape, len(intervals_s)), np.int32)
    bins[1] = cut.n_bins
    half_ms = np.fmin(cut.edges_ms[-1], np.asarray(cut.coords.get("trial_length_ms", np.inf))) / 2
    half_ms = np.full(cut.onset_s.shape, -np.inf) if exact else np.fmin(half_ms, cut.until_ms / 2)
    for unit, own in enumerate(intervals_s):
        if not len(own):
            continue
        starts, stops = own[np.argsort(own[:, 0])].T
        stops = np.maximum.accumulate(stops)
        apart = starts[1:] > stops[:-1] + cut.step_ms / 2000
        spans = np.stack([starts[np.append(True, apart)], stops[np.append(apart, True)]])
        latest = np.searchsorted(spans[0], cut.onset_s + (max(cut.start_ms, 0) + cut.step_ms / 2) / 1000) - 1
        spans_ms = 1000 * (spans[:, latest] - cut.onset_s)
        edges = ((spans_ms - cut.start_ms) / cut.step_ms).round().clip(0, cut.n_bins)
        bins[..., unit] = np.where((latest >= 0) & (spans_ms[1] >= half_ms), edges, 0)
    return bins


def _slack_s(cut: Cut) -> float:
    """A spike on the edge of a bin belongs to the bin that starts there, whichever way rounding falls."""
    return 4 * float(np.spacing(np.nanmax(np.abs(cut.onset_s)) + abs(cut.edges_ms).max() / 1000))


class _Counts(LazyArray):
    def __init__(self, trains: Trains, cut: Cut, observed: NDArray) -> None:
        self.trains, self.cut, self.observed = trains, cut, observed
        self.shape = (*observed.shape[1:], cut.n_bins)
        self.is_masked = observed[0].max() > 0 or observed[1].min() < cut.n_bins
        self.dtype = np.dtype(np.int32 if cut.is_whole and not self.is_masked else np.float32)

    def read(self, picks: Picks) -> NDArray:
        conditions, trials, units, bins = picks
        cut, first, n_bins = self.cut, bins.min(), np.ptp(bins) + 1
        starts_s = cut.onset_s[np.ix_(conditions, trials)].ravel() + (
            cut.edges_ms[first] / 1000 - _slack_s(cut)
        )
        counts = np.empty([len(each) for each in picks], self.dtype)
        wanted = slice(None) if np.array_equal(bins - first, np.arange(n_bins)) else bins - first
        for place, train in enumerate(self.trains.of(units)):
            low, high = np.searchsorted(train, [starts_s, starts_s + n_bins * cut.step_ms / 1000])
            row = np.arange(starts_s.size).repeat(high - low)
            spike = np.arange(row.size) + (high - (high - low).cumsum())[row]
            within = np.minimum(
                ((train[spike] - starts_s[row]) * (1000 / cut.step_ms)).astype(np.intp), n_bins - 1
            )
            own = np.bincount(row * n_bins + within, minlength=starts_s.size * n_bins)
            counts[:, :, place] = own.reshape(len(conditions), len(trials), n_bins)[..., wanted]
        if self.dtype.kind == "f":
            np.copyto(counts, np.nan, where=cut.lacks(conditions, trials, bins)[:, :, None])
        if self.is_masked:
            low, high = (each[np.ix_(conditions, trials, units)][..., None] for each in self.observed)
            counts[(bins < low) | (bins >= high)] = np.nan
        return counts


class _Spikes(LazyArray):
    """One entry for each spike in a trial, in the order of the counts. `ends` is their running total."""

    def __init__(self, ends: NDArray, dtype: Any) -> None:
        self.ends, self.shape, self.dtype = ends, (int(ends.flat[-1]),), np.dtype(dtype)

    def read(self, picks: Picks) -> NDArray:
        values = np.empty(len(picks[0]), self.dtype)
        for first in range(0, values.size, _SPIKES_AT_ONCE):
            spikes = picks[0][first : first + _SPIKES_AT_ONCE]
            values[first : first + spikes.size] = self.of(
                spikes, np.searchsorted(self.ends.ravel(), spikes, "right")
            )
        return values

    def of(self, spikes: NDArray, cells: NDArray) -> NDArray:
        raise NotImplementedError


class _SpikeLabels(_Spikes):
    def __init__(self, ends: NDArray, axis: int, labels: NDArray) -> None:
        super().__init__(ends, labels.dtype)
        self.labels, self.stride = labels, int(np.prod(ends.shape[axis + 1 :]))

    def of(self, spikes: NDArray, cells: NDArray) -> NDArray:
        return self.labels[cells // self.stride % len(self.labels)]


class _SpikeTimes(_Spikes):
    def __init__(
        self, ends: NDArray, trains: Trains, cut: Cut, first_bins: NDArray, exact: Stored | None
    ) -> None:
        super().__init__(ends, np.float64)
        self.trains, self.cut, self.first_bins, self.exact = trains, cut, first_bins, exact

    def of(self, spikes: NDArray, cells: NDArray) -> NDArray:
        rows, units = np.divmod(cells, self.ends.shape[2])
        places = spikes - np.where(cells > 0, self.ends.ravel()[cells - 1], 0)
        times_ms, groups = np.empty(spikes.size), pd.Series(units).groupby(units).indices
        for own, train in zip(groups.values(), self.trains.of(groups), strict=True):
            onsets_s = self.cut.onset_s.ravel()[rows[own]]
            starts_ms = self.cut.edges_ms[self.first_bins[np.unravel_index(cells[own], self.ends.shape)]]
            places[own] += np.searchsorted(train, onsets_s + (starts_ms / 1000 - _slack_s(self.cut)))
            times_ms[own] = np.maximum((train[places[own]] - onsets_s) * 1000, starts_ms)
        if self.exact is not None and isinstance(self.trains, StoredTrains):
            with self.exact.opened() as exact:
                for unit, own in groups.items():
                    times_ms[own] = exact[self.trains.bounds[unit] : self.trains.bounds[unit + 1]][
                        places[own]
                    ]
        return times_ms


def cut_spikes(
    trains: Trains,
    labels: NDArray,
    cut: Cut,
    observed: NDArray | None = None,
    exact: Stored | None = None,
) -> tuple[dict[str, xr.Variable], dict[str, xr.Variable]]:
    """The variables and coordinates of spikes.

    `observed` is from `observed_bins`. `exact` holds each spike's time in ms from its trial's onset.
    """
    shape = (*cut.onset_s.shape, len(labels))
    if observed is None:
        observed = np.broadcast_to(np.reshape([0, cut.n_bins], (2, 1, 1, 1)), (2, *shape))
    recorded = np.isfinite(cut.onset_s)[..., None] & (observed[1] > observed[0])
    n_bins = (~cut.lacks(*map(np.arange, (*shape[:2], cut.n_bins)))).sum(axis=-1)
    ends = np.empty(shape, np.int64)
    for unit, train in enumerate(trains.of(range(len(labels)))):
        first, stop = np.minimum(observed[..., unit], n_bins)
        starts_s = cut.onset_s + (cut.edges_ms[first] / 1000 - _slack_s(cut))
        low, high = np.searchsorted(train, [starts_s, starts_s + (stop - first) * cut.step_ms / 1000])
        ends[..., unit] = high - low
    np.cumsum(ends, out=ends.reshape(-1))
    variables = {
        "spike_count": _Counts(trains, cut, observed).variable(
            ("condition", "trial", "unit", "time"), {"units": "1", "long_name": "spikes per bin"}
        ),
        "spike_times": _SpikeTimes(ends, trains, cut, observed[0], exact).variable(
            ["spike"], {"units": "ms", "long_name": "spike time, from stimulus onset"}
        ),
    }
    along = {dim: np.asarray(cut.coords[dim]) for dim in ("condition", "trial")} | {"unit": labels}
    coords = {
        f"spike_{dim}": _SpikeLabels(ends, axis, _narrow(own)).variable(
            ["spike"], {"long_name": f"{dim} of the spike"}
        )
        for axis, (dim, own) in enumerate(along.items())
    }
    coords["unit"] = xr.Variable("unit", labels)
    return variables, coords | recorded_label(xr.Variable(("condition", "trial", "unit"), recorded))


def _narrow(labels: NDArray) -> NDArray:
    return labels.astype(np.int32) if labels.dtype.kind in "iu" and abs(labels).max() < 2**31 else labels


def check_clocks(trains: Trains, n_units: int, cut: Cut, n_spikes: int, where: str) -> list[str]:
    """Spikes and onsets that count from different zeros, or in different units, would pass for silence."""
    spans = np.array([train[[0, -1]] for train in trains.of(range(min(n_units, 50))) if train.size])
    if not spans.size:
        return []
    first, last, onsets_s = spans.min(), spans.max(), cut.onset_s[np.isfinite(cut.onset_s)]
    ranges = (
        f"spikes run from {first:g} to {last:g} s, and trials from {onsets_s.min():g} to {onsets_s.max():g} s"
    )
    outside = (onsets_s + cut.edges_ms[-1] / 1000 < first) | (onsets_s + cut.start_ms / 1000 > last)
    if not n_spikes or (outside.mean() > 0.9 and n_spikes > 100):
        raise InputError(
            f"{where}: {ranges}; put both on one clock, and in one unit or under headers that say theirs"
        )
    too_long = last - first > 100 * (np.ptp(onsets_s) + np.ptp(cut.edges_ms) / 1000) and onsets_s.size > 5
    return [f"{ranges}; check that both are on one clock"] if too_long or outside.mean() > 0.2 else []
