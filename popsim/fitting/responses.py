"""Each unit's mean responses to contrast, in the flat arrays that the fitter takes."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from popsim._core.limits import check_memory
from popsim.errors import InputError, suggest
from popsim.fitting.courses import Courses, Keep, WholeTrials, bins_within, require_time, stated_stimulus
from popsim.recordings import options
from popsim.recordings.bins import mean_response
from popsim.recordings.conditions import Rows
from popsim.recordings.contrasts import (
    FROM_EYE_LABEL,
    IN_BOTH_EYES,
    contrast_names,
    with_eyes,
    with_fractions,
)
from popsim.recordings.labels import BOOKKEEPING, codes, numbers, splits, without
from popsim.recordings.names import CONTRASTS, EYES, counts_trials, eye_named, header_key
from popsim.recordings.read import Source, open_source
from popsim.recordings.readers.arrays import renamed
from popsim.recordings.signals import SIGNALS, as_rate, choose_signal
from popsim.recordings.units import with_popsim_units

_BYTES_PER_RESPONSE, _BYTES_PER_POINT = 100, 150


@dataclass(frozen=True)
class Trials:
    """The single trials behind the means: those of a point are `response[first : first + count]`."""

    response: np.ndarray
    weight: np.ndarray
    first: np.ndarray


@dataclass(frozen=True)
class Responses:
    """Each unit's mean response to each of its conditions, as `read_responses` returns them.

    Arrays are (unit, point), with all of `dims` flattened into the first axis. A point without data has no
    weight. `contrasts` is (unit, eye, point); data with one contrast have it in the first eye. A point
    is a condition, or with `courses` one sample of a condition, whose samples then follow each other.
    """

    contrasts: np.ndarray
    mean: np.ndarray
    weight: np.ndarray
    count: np.ndarray  # rows or trials in the mean
    scatter: np.ndarray  # their weighted squared error about it
    expected: np.ndarray  # whether the unit should have data here
    n_missing: np.ndarray  # (unit,)
    two_eyes: bool
    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    coords: xr.Coordinates
    trials: Trials | None = None
    units: str = ""
    notes: tuple[str, ...] = field(default=())
    eye_is_label: bool = False  # whether the source had one contrast, and a label for the eye that saw it
    courses: Courses | None = None

    @property
    def n_samples(self) -> int:
        """The points of one condition."""
        return 1 if self.courses is None else self.courses.n_samples

    def conditions_with(self, points: np.ndarray) -> np.ndarray:
        """Which conditions have any of these points, which lie along the last axis."""
        return np.asarray(points.reshape(*points.shape[:-1], -1, self.n_samples).any(axis=-1))

    def __repr__(self) -> str:
        sizes = ", ".join(f"{dim}: {size}" for dim, size in zip(self.dims, self.shape, strict=True))
        samples = "" if self.courses is None else f" of {self.n_samples} samples"
        return f"<Responses ({sizes}), up to {self.mean.shape[1] // self.n_samples} conditions{samples} each>"

    def to_recording(self) -> xr.Dataset:
        """The same responses along `condition` and `trial`, so that every analysis takes them too."""
        if self.courses is not None:
            raise InputError("data: time courses that were read for a fit serve only fits; pass their source")
        unit, point = np.nonzero(self.count)
        condition, levels = _number_conditions(self.contrasts[unit, : 1 + self.two_eyes, point].T)
        count = self.count[unit, point]
        trial = np.arange(count.sum()) - (count.cumsum() - count).repeat(count)
        response, weight = self.mean[unit, point], self.weight[unit, point]
        if self.trials is not None:
            rows = self.trials.first[unit, point].repeat(count) + trial
            response, weight = self.trials.response[rows], self.trials.weight[rows]
        values = np.full((2, len(levels), count.max(), len(self.mean)), np.nan)
        values[:, condition.repeat(count), trial, unit.repeat(count)] = response, weight
        dims, values = ("condition", "trial", *self.dims), values.reshape(*values.shape[:3], *self.shape)
        coords = {
            name: ("condition", each)
            for name, each in zip(EYES if self.two_eyes else ["contrast"], levels.T, strict=True)
        }
        labels: dict[Any, Any] = {**self.coords.variables, **coords, "n_trials": (dims, values[1])}
        responses = xr.DataArray(values[0], labels, dims, "response", {"units": self.units})
        return (
            (responses if self.trials else responses.isel(trial=0))
            .to_dataset()
            .assign_attrs(content="recording")
        )


Data: TypeAlias = Source | Responses


class Reading(options.Reading, total=False):
    """The options of `read_responses`, which every function that takes data passes on."""

    by: str | Sequence[str]
    window_ms: tuple[float, float] | None


def read_responses(
    data: Data,
    *,
    by: str | Sequence[str] = (),
    window_ms: tuple[float, float] | None = None,
    keep: Keep | None = None,
    **reading: Unpack[options.Reading],
) -> Responses:
    """Read data once, to fit several models to it. Repeats of a condition are averaged and weigh more.

    Parameters
    ----------
    data
        Anything that `popsim.read_recording` opens, which takes `reading`, with `contrast`, or
        `contrast_left` and `contrast_right`. A `trial` dimension holds repeats; every other dimension is
        fitted separately. Of several variables, the first of `response`, `rate`, `mua`, `spike_count`, `vsdi`
        and `potential` is fitted, unless `variable` names one. A recording's counts become spikes/s.
    by
        Labels to fit separately instead of pooling, such as `"state"`. Each becomes a dimension.
    window_ms
        Average over this start and stop. Anything but a DataArray is averaged from 0 to its end unless this,
        or `by="time"`, says otherwise. With `keep` it is the range of bins to fit, by default all of them.
    keep
        `"time"` keeps each response's time course, for a model that takes time. `"movie"` also turns frames
        into responses along a strip of cortex, for `population-gain`.
    """
    if keep not in (None, "time", "movie"):
        raise InputError(f"keep: must be 'time' or 'movie', not {keep!r}")
    by = [by] if isinstance(by, str) else list(dict.fromkeys(by))
    chosen = options.checked_options(reading, by)
    if isinstance(data, Responses):
        if chosen.given() or window_ms is not None:
            raise InputError("data: these responses are already read; give the options to read_responses")
        if keep is not None and keep != (data.courses and data.courses.keep):
            raise InputError(f"data: these responses are already read; give keep='{keep}' to read_responses")
        return data
    source = open_source(data, chosen)
    is_recording = source.attrs.get("content") == "recording"
    notes = source.attrs.get("notes", "").splitlines() if is_recording else []
    notes = [note for note in notes if not note.startswith("conditions also differ")]  # they are pooled here
    if not is_recording:
        source = renamed(source, chosen.columns)
    if isinstance(source, xr.DataArray):
        chosen.refuse("a DataArray, which is fitted as it is", "variable")
        signal = source
    else:
        source = source.set_coords(
            [name for name in (*CONTRASTS, "n_trials", *by) if name in source.data_vars]
        )
        # A reader has used up `variable` if it was the file's own name for the signal.
        variable = None if is_recording and chosen.variable not in source.data_vars else chosen.variable
        order = ("vsdi", "vsdi_trials", *SIGNALS) if keep == "movie" else SIGNALS
        signal = choose_signal(source, variable, notes, order)
    if signal.dtype.kind not in "biuf":
        advice = "; fit their amplitude, abs(data)" * (signal.dtype.kind == "c")
        raise InputError(f"data: responses must be real numbers, not {signal.dtype}{advice}")
    signal = with_popsim_units(signal)
    if keep is not None:
        require_time(signal)
        if taken := {"time", "x" if keep == "movie" else "time"} & set(by):
            raise InputError(f"by: the model is fitted along {taken.pop()}, so cannot be split by it")
        signal = signal if signal.indexes["time"].is_monotonic_increasing else signal.sortby("time")
    elif window_ms is not None or (
        isinstance(source, xr.Dataset) and "time" in signal.dims and "time" not in by
    ):
        signal = mean_response(signal, window_ms, notes)
    if is_recording and isinstance(source, xr.Dataset):
        signal = as_rate(signal, source)
    if not set(CONTRASTS) & set(signal.coords):
        labels = ", ".join(str(name) for name in signal.coords if name not in signal.dims) or "none"
        raise InputError(
            f"data: needs a contrast, or contrast_left and contrast_right, but its labels are {labels}; "
            "name yours with the columns option, as contrast=NAME"
        )
    if "eye" not in signal.dims:
        signal = with_eyes(signal)
    unit = None if is_recording else chosen.contrast_unit
    signal = with_fractions(signal, unit, notes)
    if keep is None:
        return _from_signal(signal, by, notes)
    stimulus = stated_stimulus(signal, source.attrs)
    if keep == "movie":
        from popsim.fitting.strip import along_strip  # here, since SciPy's image filters are slow to import

        signal = along_strip(signal, notes)
    signal, bins_ms = bins_within(signal, window_ms)
    notes.append(f"fitted the {bins_ms.shape[1]:,} bins from {bins_ms[0, 0]:g} to {bins_ms[1, -1]:g} ms")
    courses = Courses(bins_ms, numbers(signal, "x") if keep == "movie" else None)
    return _from_signal(signal, by, notes, courses, stimulus)


def _from_signal(
    signal: xr.DataArray,
    by: list[str],
    notes: list[str],
    courses: Courses | None = None,
    stimulus: Mapping[str, xr.Variable] | None = None,
) -> Responses:
    whole = signal
    within = [] if courses is None else ["time"] if courses.x_mm is None else ["time", "x"]
    if within:
        signal = _first_sample(signal, within)
    names = list(dict.fromkeys(contrast_names(signal)))
    comment = signal[names[0]].attrs.get("comment")
    names = names[:1] if comment == IN_BOTH_EYES else names
    rows = Rows(signal, names)
    if not rows.over or not signal.size:
        raise InputError("data: has no responses over conditions to fit")
    check_memory("data", "the responses", _BYTES_PER_RESPONSE * whole.size, "select or average part of them")
    # A label that had to make way for one of the format's own names gets its name back.
    called = {
        str(name): c.attrs.get("name_in_source", str(name)) for name, c in signal.coords.variables.items()
    }
    labels = [
        name
        for name in called
        if set(signal[name].dims) & set(rows.over) and name not in (*CONTRASTS, *BOOKKEEPING)
    ]
    split = _split_labels(by, labels, called, rows)

    eyes = np.stack(np.broadcast_arrays(*(rows.of(name).astype(float) for name in names)))
    weight = whole["n_trials"].values if "n_trials" in whole.coords else np.ones(1)
    if weight.dtype.kind not in "biuf" or ((weight < 0) | np.isinf(weight)).any():
        raise InputError("data: n_trials must be finite numbers, and not negative")
    condition, levels = _number_conditions(np.nan_to_num(eyes).reshape(len(names), -1))
    listed = np.isfinite(eyes).all(axis=0) & (rows.of("recorded") if "recorded" in signal.coords else True)
    listed = np.broadcast_to(listed, rows.shape)

    def flat(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, rows.shape)[listed]

    def samples(variable: xr.Variable) -> np.ndarray:
        """(row, sample), of the listed rows."""
        sizes = {dim: whole.sizes[dim] for dim in (*rows.others, *rows.over, *within)}
        values = variable.to_base_variable().compute().set_dims(sizes).transpose(*sizes).values
        return values.reshape(listed.size, -1).compress(listed.ravel(), axis=0).astype(float, copy=False)

    unit, condition = flat(np.arange(rows.shape[0])[:, None]), flat(condition.reshape(eyes.shape[1:]))
    is_blank = levels.max(axis=1)[condition] == 0
    row, group, groups = _number_groups({called[name]: flat(rows.of(name)) for name in split}, is_blank)
    by_shape = tuple(len(values) for values in groups.values())
    unit, condition = unit[row] * math.prod(by_shape) + group, condition[row]
    cell = unit * len(levels) + condition
    others = [name for name in labels if name not in (*split, *rows.over) and not counts_trials(called[name])]
    if pooled := [called[name] for name in others if _pools(cell, flat(rows.of(name))[row])]:
        notes = [*notes, f"pooled over {', '.join(pooled)}; the by option fits a label's values separately"]

    kept = without(signal, tuple(rows.over), np.empty([signal.sizes[dim] for dim in rows.others]))
    kept = kept.rename(
        {
            name: own
            for name, own in called.items()
            if name in kept.coords and own not in (*kept.coords, *kept.dims)
        }
    )
    shape = (*kept.shape, *by_shape)
    if courses is not None:
        shown, ranges = ~is_blank[row], {}
        for name, label in (stimulus or {}).items():
            values = flat(Rows(signal.assign_coords({name: label}), names).of(name))[row]
            ranges[name] = np.full((2, math.prod(shape)), np.nan)
            np.fmin.at(ranges[name][0], unit[shown], values[shown])
            np.fmax.at(ranges[name][1], unit[shown], values[shown])
        courses = replace(courses, stimulus=ranges)
    return _gather(
        unit,
        condition,
        samples(whole.variable)[row],
        samples(whole.coords.variables.get("n_trials", xr.Variable((), 1.0)))[row],
        courses=courses,
        levels=levels,
        dims=(*rows.others, *groups),
        shape=shape,
        coords=kept.coords.to_dataset().assign_coords(groups).compute().coords,
        units=str(signal.attrs.get("units", "")),
        notes=notes,
        eye_is_label=comment == FROM_EYE_LABEL,
    )


def _first_sample(signal: xr.DataArray, within: list[str]) -> xr.DataArray:
    """It has the labels of whole trials, and none that change within one."""
    changing = [name for name, label in signal.coords.variables.items() if set(label.dims) & set(within)]
    if set(changing) & set(contrast_names(signal)):
        raise InputError("data: the contrast must stay the same throughout a trial")
    return signal.drop_vars(changing).isel(dict.fromkeys(within, 0))


def _split_labels(by: list[str], labels: list[str], called: Mapping[str, str], rows: Rows) -> list[str]:
    """Those of `by` that differ between a unit's rows. One that does not splits nothing."""
    split = []
    for name in by:
        found = [label for label in called if header_key(called[label]) == header_key(name)]
        found.sort(
            key=lambda label: label == called[label]
        )  # the source's own `condition` before the format's
        if name in rows.others or (found and not set(rows.data[found[0]].dims) & set(rows.over)):
            continue
        if not found or found[0] not in labels:
            known = [called[label] for label in labels if label not in rows.over]
            raise InputError(
                f"by: the data have no label '{name}'; {suggest(name, known) if known else 'they have none'}"
            )
        split.append(found[0])
    return list(dict.fromkeys(split))


def _pools(cell: np.ndarray, label: np.ndarray) -> bool:
    return splits(codes(cell), codes(label))


def _plain(values: np.ndarray) -> np.ndarray:
    """Python objects as text, which NetCDF can store."""
    return np.where(pd.isna(values), "", values).astype(str) if values.dtype == object else values


def _number_groups(labels: Mapping[str, np.ndarray], is_blank: np.ndarray) -> tuple[Any, Any, dict[str, Any]]:
    """The rows to use, their places in the grid of all labels, and the labels' values as they first appear.

    A blank that has no value of a label, such as no eye, is used again for each of its values.
    """
    if not labels:
        return slice(None), 0, {}
    row, group, values_of = np.arange(is_blank.size), np.zeros(is_blank.size, np.intp), {}
    for name, column in labels.items():
        place, values = pd.factorize(column[row], use_na_sentinel=False)
        is_none = np.array([eye_named(value) == "none" for value in values])
        shared = is_none & (np.bincount(place, ~is_blank[row], len(values)) == 0)
        shared &= not shared.all()
        n_values = int((~shared).sum())
        copies = np.where(shared[place], n_values, 1)
        own = np.where(shared[place], 0, (np.cumsum(~shared) - 1)[place]).repeat(copies)
        own += np.arange(copies.sum()) - (copies.cumsum() - copies).repeat(copies)
        row, group = row.repeat(copies), group.repeat(copies) * n_values + own
        values_of[name] = _plain(np.asarray(values)[~shared])
    return row, group, values_of


def _number_conditions(eyes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's condition, and the conditions' contrasts (condition, eye) in rising order."""
    eyes = eyes.round(12)  # so that 22 / 100 and 0.22 are one contrast
    numbers, pairs = pd.factorize(eyes[0] + 1j * eyes[-1], sort=True)
    return numbers, np.stack([pairs.real, pairs.imag][: len(eyes)], axis=1)


@np.errstate(over="ignore", invalid="ignore")  # a unit whose sums overflow is flagged by the fit
def _gather(
    unit: np.ndarray,
    condition: np.ndarray,
    response: np.ndarray,
    weight: np.ndarray,
    *,
    courses: Courses | None,
    levels: np.ndarray,
    dims: tuple[Hashable, ...],
    shape: tuple[int, ...],
    coords: xr.Coordinates,
    units: str,
    notes: list[str],
    eye_is_label: bool,
) -> Responses:
    """Average (row, sample) by unit and condition, and pad every unit to the same number of points."""
    n_units, n_levels, n_samples = math.prod(shape), len(levels), response.shape[1]
    check_memory("by", f"{n_units:,} fits", _BYTES_PER_POINT * n_units, "split by fewer labels")
    key = unit * n_levels + condition
    cells = np.sort(key, kind="stable")
    cells = cells[np.diff(cells, prepend=-1) > 0]
    # A unit that lacks a condition which most units have is incomplete, so it gets an empty point there.
    present = np.flatnonzero(np.bincount(unit, minlength=n_units))
    holders = np.bincount(cells % n_levels, minlength=n_levels)
    if (usual := np.flatnonzero((2 * holders > present.size) & (holders < present.size))).size:
        cells = np.union1d(cells, present[:, None] * n_levels + usual)
    cell_unit = cells // n_levels
    per_unit = np.bincount(cell_unit, minlength=n_units)
    n_conditions = int(per_unit.max())
    place = cell_unit * n_conditions + np.arange(cells.size) - (per_unit.cumsum() - per_unit)[cell_unit]
    n_points = n_conditions * n_samples
    size = n_units * n_points
    what = f"{n_units:,} fits of up to {n_conditions:,} conditions"
    check_memory("data", what, _BYTES_PER_POINT * size, "round the contrasts, or fit fewer units at once")

    usable = np.isfinite(response) & (weight > 0)
    n_missing = np.bincount(unit[np.flatnonzero(~usable) // n_samples], minlength=n_units)
    if n_missing.any():
        notes = [*notes, f"skipped {n_missing.sum():,} missing of {response.size:,} responses"]
    row_place = place[np.searchsorted(cells, key)]
    if courses is not None:
        trials_of = _whole_trials(row_place, response, weight, usable, (n_units, n_conditions))
        courses = replace(courses, trials=trials_of)
        row_place = row_place[:, None] * n_samples + np.arange(n_samples)
    row_place, response, weight = (each.ravel()[usable.ravel()] for each in (row_place, response, weight))
    count, total = np.bincount(row_place, minlength=size), np.bincount(row_place, weight, size).astype(float)
    # Averaging differences from one of the rows keeps equal responses exactly equal.
    mean = np.zeros(size)
    mean[row_place] = response
    trials, scatter = None, np.zeros(size)
    if count.max() > 1:
        mean += np.bincount(row_place, weight * (response - mean[row_place]), size) / np.where(
            count, total, 1
        )
        scatter += np.bincount(row_place, weight * (response - mean[row_place]) ** 2, size)
    if count.max() > 1 and courses is None:
        order = np.argsort(row_place, kind="stable")
        trials = Trials(response[order], weight[order], (count.cumsum() - count).reshape(n_units, n_points))

    contrasts, expected = np.zeros((2, size // n_samples)), np.zeros(size // n_samples, bool)
    contrasts[: levels.shape[1], place], expected[place] = levels[cells % n_levels].T, True
    return Responses(
        np.ascontiguousarray(
            contrasts.repeat(n_samples, axis=1).reshape(2, n_units, n_points).swapaxes(0, 1)
        ),
        mean.reshape(n_units, n_points),
        total.reshape(n_units, n_points),
        count.reshape(n_units, n_points),
        scatter.reshape(n_units, n_points),
        expected.repeat(n_samples).reshape(n_units, n_points),
        n_missing,
        two_eyes=levels.shape[1] == 2,
        dims=dims,
        shape=shape,
        coords=coords,
        trials=trials,
        units=units,
        notes=tuple(notes),
        eye_is_label=eye_is_label,
        courses=courses,
    )


def _whole_trials(
    place: np.ndarray, response: np.ndarray, weight: np.ndarray, usable: np.ndarray, shape: tuple[int, int]
) -> WholeTrials | None:
    rows = np.flatnonzero(usable.any(axis=1))
    count = np.bincount(place[rows], minlength=math.prod(shape))
    if count.max() < 2:
        return None
    rows = rows[np.argsort(place[rows], kind="stable")]
    response, weight = (np.where(usable, each, 0.0)[rows] for each in (response, weight))
    return WholeTrials(response, weight, (count.cumsum() - count).reshape(shape), count.reshape(shape))
