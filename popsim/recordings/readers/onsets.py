"""Where the trials lie on a session's clock, and the time bins into which each is cut."""

import math
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from popsim._core.limits import MAX_STEPS
from popsim.errors import InputError
from popsim.io.table_files import Grid, frame_grid
from popsim.recordings.labels import Floats
from popsim.recordings.layout import arrange
from popsim.recordings.names import CONTRASTS, counts_trials, rank_as
from popsim.recordings.options import Options
from popsim.recordings.readers.columns import (
    Columns,
    find_columns,
    listed,
    read_contrasts,
    read_labels,
    read_numbers,
    with_data_rows,
)
from popsim.recordings.readers.tables import open_table
from popsim.recordings.units import milliseconds

SPIKE_STEP_MS = 5.0
_ROLES = ("onset", "stop", *CONTRASTS, "eye")
_SHORT = 0.8  # of the median trial: one that is shorter than this was cut off
_LONGEST_INTERVAL_S = 60
_JITTER_S = 0.1  # by which a measured onset may miss its trial


@dataclass(frozen=True)
class Cut:
    """`onset_s` and `until_ms` are (condition, trial), and NaN for a trial that is not there."""

    onset_s: Floats
    until_ms: Floats  # when each trial's data end, from its onset
    start_ms: float
    step_ms: float
    n_bins: int
    coords: dict[str, Any]
    notes: list[str]

    @property
    def edges_ms(self) -> Floats:
        return (self.start_ms + self.step_ms * np.arange(self.n_bins + 1)).round(9)

    @property
    def is_whole(self) -> bool:
        return bool((self.until_ms >= self.edges_ms[-1] - self.step_ms / 2).all())

    def lacks(self, conditions: NDArray, trials: NDArray, bins: NDArray) -> NDArray[np.bool_]:
        """(condition, trial, time): where there is no trial, or it has ended."""
        return ~(
            self.until_ms[np.ix_(conditions, trials)][..., None] >= self.edges_ms[bins] + self.step_ms / 2
        )


@dataclass(frozen=True)
class Trials:
    """A table of trials, in seconds. `clock_s` is the unit of the session's other times, unless they say."""

    onset_s: Floats
    start_s: Floats | None
    stop_s: Floats | None
    labels: pd.DataFrame
    clock_s: float
    notes: list[str]
    end_to_end: bool = False  # as popsim exports them, so that what lies beside a trial is another trial


def trials_grid(trials: Any, options: Options) -> Grid:
    """From a file, a DataFrame, a dict of columns, pynapple's intervals, or bare onsets."""
    if type(trials).__module__.startswith("pynapple"):
        if type(trials).__name__ == "IntervalSet":
            times = pd.DataFrame({"start_time (s)": trials.start, "stop_time (s)": trials.end})
            trials = times.join(pd.DataFrame(trials.metadata).reset_index(drop=True))
        elif hasattr(trials, "columns"):
            trials = trials.as_dataframe().rename_axis("onset (s)").reset_index()
        else:
            trials = {"onset (s)": trials.t}
    if isinstance(trials, str | PathLike | pd.DataFrame):
        return open_table(trials, options)
    try:
        if not isinstance(trials, dict):
            times = np.atleast_1d(trials)
            trials = dict(
                zip(("onset", "stop")[: times[0].size], times.reshape(len(times), -1).T, strict=True)
            )
        return frame_grid(pd.DataFrame(trials), "trials")
    except (ValueError, IndexError):
        raise InputError(
            "trials: must be a table with a row for each trial, or its onsets, or their starts and stops"
        ) from None


def read_trials(grid: Grid, options: Options, unit: str | None = None, end_to_end: bool = False) -> Trials:
    """`unit` is that of the times, where the format fixes it."""
    own = {ours: theirs for ours, theirs in (options.columns or {}).items() if not _of_channels(ours)}
    if "stimulus_onset_time" in grid.header:  # beside it, `onset_ms` is a setting of the stimulus
        own.setdefault("onset", "stimulus_onset_time")
    columns = find_columns(grid, replace(options, variable=None, columns=own), _ROLES)
    if "onset" in columns.places and columns["onset"].dtype == bool and "start_time" in grid.header:
        own["onset"] = "start_time"
        columns = find_columns(grid, replace(options, variable=None, columns=own), _ROLES)
    if "onset" not in columns.places:
        columns = find_columns(grid, replace(options, variable=None, columns=own), (*_ROLES, "time"))
        if "time" not in columns.places:
            raise columns.lacks("onset")
        places = {"onset" if role == "time" else role: place for role, place in columns.places.items()}
        columns = Columns(columns.grid, places, columns.units | {"onset": columns.units["time"]})
    starts = [place for place, name in enumerate(grid.header) if str(name).startswith("start_time")]
    if starts and starts[0] not in columns.places.values():
        columns = Columns(columns.grid, columns.places | {"start": starts[0]}, columns.units | {"start": ""})
    columns = with_data_rows(columns, columns.places["onset"])
    numbers, notes = read_numbers(columns, ("onset", "start", "stop"), options), list(grid.notes)
    labels = read_contrasts(columns, numbers, np.zeros(len(columns.grid.cells)), options, notes)
    labels |= read_labels(columns, numbers, notes)

    onsets = numbers["onset"].values
    if not (timed := np.isfinite(onsets)).any():
        raise InputError(f"{grid.where}: no trial has an onset")
    if not timed.all():
        notes.append(
            f"left out {(~timed).sum():,} of {timed.size:,} trials, which have no {columns.header('onset')}"
        )
    # Sample numbers are whole, so a sampling rate is then the spikes' alone.
    has_fractions = any((numbers[role].values % 1 > 0).any() for role in ("onset", "stop") if role in numbers)
    is_rate = str(options.time_unit).lower().endswith("hz")
    unit = unit or ("s" if is_rate and has_fractions else None)
    stated = columns.units["onset"] or unit or options.time_unit
    if (
        not stated
        and timed.sum() > 1
        and (apart := np.median(np.diff(np.sort(onsets[timed])))) > _LONGEST_INTERVAL_S
    ):
        raise InputError(
            f"{grid.where}: the onsets have no unit, and lie {apart:g} apart; "
            "set the time_unit option to s, ms or a sampling rate such as 30kHz"
        )
    size_s = seconds_in(stated or "s", grid.where)
    start_s, stop_s = (
        numbers[role].values[timed] * seconds_in(columns.units[role] or unit or stated or "s", grid.where)
        if role in numbers
        else None
        for role in ("start", "stop")
    )
    clock_s = seconds_in(options.time_unit, "time_unit") if options.time_unit else size_s
    table = pd.DataFrame(labels, index=range(timed.size))[timed]
    trials = Trials(onsets[timed] * size_s, start_s, stop_s, table, clock_s, notes, end_to_end)
    return trials if end_to_end else _with_checked_onsets(trials, columns.header("onset"), grid.where)


def _with_checked_onsets(trials: Trials, header: str, where: str) -> Trials:
    """An onset lies between its trial's start and stop. Other times that do so could be the onset too."""
    if trials.stop_s is None:
        return trials
    start_s, stop_s = trials.onset_s if trials.start_s is None else trials.start_s, trials.stop_s

    def is_within(times_s: Floats) -> bool:
        return not np.mean((times_s < start_s - _JITTER_S) | ~(times_s <= stop_s + _JITTER_S)) > 0.5

    advice = "the columns option names another, as onset=NAME"
    if trials.start_s is None:
        numbers = trials.labels.select_dtypes("floating")
        if others := [
            name for name in numbers if counts_trials(name) and is_within(numbers[name].to_numpy())
        ]:
            trials.notes.append(f"time counts from {header}, not from {listed(others, 4)}; {advice}")
    elif is_within(trials.onset_s):
        trials.notes.append(f"time counts from {header}")
    elif is_within(start_s + trials.onset_s):
        trials.notes.append(f"time counts from {header} after each trial's start; {advice}")
        return replace(trials, onset_s=start_s + trials.onset_s)
    else:
        raise InputError(f"{where}: {header} does not lie between the trials' starts and stops; {advice}")
    return trials


def _of_channels(ours: str) -> bool:
    return ours == "layer" or any(
        rank_as(role, ours) == 0 for role in ("unit", "spike_time", "time", "depth")
    )


def seconds_in(unit: str, where: str) -> float:
    if (size := milliseconds(unit)) is None:
        raise InputError(f"{where}: times are in '{unit}', which is no unit of time; use s or ms")
    return size / 1000


def _within_exported(trials: Trials, options: Options, step_ms: float) -> Options:
    """With a window whose bins all lie inside the trial."""
    assert trials.stop_s is not None
    starts_s = trials.onset_s if trials.start_s is None else trials.start_s
    first, last = (
        round(1000 * float(each[0] - trials.onset_s[0]), 6) + 0.0 for each in (starts_s, trials.stop_s)
    )
    start_ms = step_ms * math.ceil(first / step_ms - 1e-6) if options.start_ms is None else options.start_ms
    latest_ms = start_ms + step_ms * math.floor((last - start_ms) / step_ms + 1e-6)
    end_ms = latest_ms if options.end_ms is None else options.end_ms
    if start_ms < first - 1e-6 or end_ms > last + 1e-6:
        raise InputError(
            f"{'start_ms' if start_ms < first - 1e-6 else 'end_ms'}: this export holds only {first:g} to "
            f"{last:g} ms of each trial"
        )
    return replace(options, start_ms=start_ms, end_ms=min(end_ms, latest_ms))


def cut_trials(trials: Trials, options: Options, step_ms: float = SPIKE_STEP_MS) -> Cut:
    """By default the window is the trial itself, as far as nearly all trials last."""
    notes, onset_s = list(trials.notes), trials.onset_s
    step_ms = options.step_ms or step_ms
    if trials.end_to_end:
        options = _within_exported(trials, options, step_ms)
    start_ms = options.start_ms
    if start_ms is None:
        before_ms = 0.0 if trials.start_s is None else float(np.nanmin(onset_s - trials.start_s)) * 1000
        start_ms = -step_ms * np.floor(max(before_ms, 0) / step_ms + 1e-6) + 0.0
    until_ms, end_ms = np.full(onset_s.size, np.inf), options.end_ms
    lengths_ms = None if trials.stop_s is None else (trials.stop_s - onset_s) * 1000
    if end_ms is None:
        if lengths_ms is None or np.isnan(lengths_ms).all():
            raise InputError(
                "end_ms: the trials have no stop time, so say how long each lasts from its onset"
            )
        until_ms = np.where(np.isnan(lengths_ms), np.inf, lengths_ms)
        end_ms = float(np.min(until_ms[until_ms >= _SHORT * np.nanmedian(lengths_ms)], initial=np.inf))
        if np.nanmax(lengths_ms) - np.nanmin(lengths_ms) > step_ms:
            notes.append(
                f"trials last from {np.nanmin(lengths_ms):.0f} to {np.nanmax(lengths_ms):.0f} ms; "
                f"kept the first {end_ms:.0f} ms, which the end_ms option changes"
            )
    if not 0.5 < (end_ms - start_ms) / step_ms <= MAX_STEPS:
        raise InputError(
            f"end_ms: from {start_ms:g} to {end_ms:g} ms must hold one or more bins of {step_ms:g} ms"
        )
    labels = trials.labels.assign(onset_s=onset_s).iloc[order := np.argsort(onset_s, kind="stable")]
    layout = arrange(labels.drop(columns="onset_s"), conditions=options.conditions, by=options.by)
    onsets = layout.placed(onset_s[order])
    n_bins = int((end_ms - start_ms) / step_ms + (0.5 if options.end_ms is None else 1 - 1e-6))
    coords = layout.coords | {
        "onset_s": xr.Variable(
            ("condition", "trial"), onsets, {"units": "s", "long_name": "on the session's clock"}
        ),
        "time": (start_ms + step_ms * np.arange(n_bins)).round(9),
    }
    if lengths_ms is not None and trials.start_s is None and np.isfinite(lengths_ms).any():
        about = {"units": "ms", "long_name": "median length of a trial"}
        coords["trial_length_ms"] = xr.Variable((), np.nanmedian(lengths_ms).round(3), about)
    return Cut(
        onsets, layout.placed(until_ms[order]), start_ms, step_ms, n_bins, coords, [*notes, *layout.notes]
    )
