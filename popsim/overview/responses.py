"""A signal of units or sites, reduced to its evoked responses and their time courses."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from popsim.analysis.dynamics import time_to_peak
from popsim.analysis.latency import half_height_latencies
from popsim.analysis.variability import fano_factor, noise_correlation
from popsim.errors import InputError
from popsim.overview.findings import Findings, has_several_probes, interval
from popsim.recordings.bins import Window, bin_edges, mean_response, overlap, weighted_sum
from popsim.recordings.channels import channel_dim
from popsim.recordings.conditions import trial_mean
from popsim.recordings.contrasts import blank_response, blanks
from popsim.recordings.labels import distinct, labels_along
from popsim.recordings.parts import own_keys
from popsim.recordings.reduction import before_onset

_MOST_CORRELATED = 300  # units


@dataclass(frozen=True)
class Evoked:
    """Responses above the baseline. `trials` is (condition, trial, channel), and `mean` is over trials."""

    trials: xr.DataArray
    mean: xr.DataArray
    error: xr.DataArray | None
    course: xr.DataArray | None
    course_error: xr.DataArray | None
    n_trials: int  # in the median condition
    has_baseline: bool

    @property
    def dim(self) -> str:
        return str(channel_dim(self.mean))

    @property
    def strongest(self) -> int:
        """The condition with the largest responses."""
        return int(abs(self.mean).mean(self.dim).fillna(-1).values.argmax())


def evoked(signal: xr.DataArray, scale: float, window_ms: Window | None, found: Findings) -> Evoked:
    """`scale` turns counts into spikes/s."""
    has_time = "time" in signal.dims
    trials = (mean_response(signal, window_ms, found.notes) if has_time else signal.compute()) * scale
    trials = trials.transpose("condition", ..., channel_dim(signal))
    mean, error = trial_mean(trials)
    if error is not None and error.where(~blanks(mean)).isnull().all():
        error = None  # a table of means may list its blank more than once
    before = before_onset(signal)
    # A field potential drifts, so its own past is a better baseline than other trials are.
    if blanks(mean).any() and not (found.signal == "lfp" and before is not None):
        baseline = _own_blanks(mean)
        error = None if error is None else (error**2 + _own_blanks(error).fillna(0) ** 2) ** 0.5
        found.notes.append("responses are above the blank")
    elif before is not None:
        baseline = trial_mean(before)[0] * scale
        baseline = baseline if found.signal == "lfp" else baseline.mean("condition")
        found.notes.append("responses are above the mean before onset")
    else:
        baseline = xr.DataArray(0.0)
        found.notes.append("there is no blank and no time before onset, so no baseline is subtracted")
    course, course_error = trial_mean(signal) if has_time and not own_keys(signal) else (None, None)
    n_trials = int(trials.count("trial").max(channel_dim(signal)).median()) if "trial" in trials.dims else 0
    return Evoked(
        trials - baseline,
        mean - baseline,
        error,
        None if course is None else course * scale - baseline,
        None if course_error is None else course_error * scale,
        n_trials,
        before is not None or bool(blanks(mean).any()),
    )


def _own_blanks(data: xr.DataArray) -> xr.DataArray:
    """Each condition's blank: one after the same adapter or under the same intervention, if there is one."""
    labels, overall = labels_along(data, "condition"), blank_response(data)
    if not (context := [name for name in labels if str(name).startswith(("adapter_", "intervention"))]):
        return overall
    group = distinct(labels[context])
    parts = (data.isel(condition=group == each) for each in range(group.max() + 1))
    own = [(blank_response(part) if blanks(part).any() else overall).variable for part in parts]
    return data.copy(data=xr.Variable.concat(own, "condition")[group].transpose(*data.dims).data)


def add_time_courses(responses: Evoked, found: Findings, condition: int, until_ms: float) -> None:
    """Latencies are timed in `condition`, in the bins that start before `until_ms`."""
    if (course := responses.course) is None or course.sizes["time"] < 2:
        raise InputError("needs two or more time bins, and conditions that the units share")
    error = responses.course_error
    # The contacts of one probe share a field potential's noise, so their spread does not show it.
    is_shared = found.signal == "lfp" and not has_several_probes(course)
    samples = course.mean(responses.dim).expand_dims(responses.dim) if is_shared else course
    found.add("course", interval(samples, error, responses.n_trials), "time course")
    if found.signal == "lfp":
        return
    timed = {"condition": condition, "time": course["time"].values < until_ms}
    one, error = course.isel(timed), None if error is None else error.isel(timed)
    edges = bin_edges(one)
    onset = half_height_latencies(one, edges[-1], standard_error=error).onset_ms
    found.add_measure("onset_ms", onset, "latency to half height", "ms")
    peak = time_to_peak(one, max(edges[0], 0), edges[-1], standard_error=error)
    found.add_measure("peak_ms", peak, "time to peak", "ms")


def add_variability(counts: xr.DataArray, window_ms: Window | None, found: Findings) -> None:
    """Of the counts in the bins that lie mostly inside the window."""
    if "time" in counts.dims:
        edges = bin_edges(counts)
        start, end = (0, np.inf) if window_ms is None else window_ms
        start, end = (
            edges[np.abs(edges - np.clip(each, edges[0], edges[-1])).argmin()] for each in (start, end)
        )
        bins, weights = overlap(edges, start, end)
        counts = weighted_sum(counts, bins, np.ones_like(weights))
    found.add_measure("fano_factor", fano_factor(counts, pooled=True), "Fano factor")
    if own_keys(counts) or not counts.sizes["unit"] > 1:
        return
    some = np.linspace(0, counts.sizes["unit"] - 1, min(counts.sizes["unit"], _MOST_CORRELATED)).astype(int)
    pairs = noise_correlation(counts.isel(unit=some), pooled=True)
    means = np.full(counts.sizes["unit"], np.nan)
    means[some] = pairs.where(~np.eye(some.size, dtype=bool)).mean("other_unit").values
    own = counts.isel(condition=0, trial=0, drop=True).copy(data=means).drop_attrs(deep=False)
    found.add_measure("noise_correlation", own, "noise correlation with the other units")
