"""Give each row of labels its condition and its trial, and each label the dimensions that it lies on."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from popsim._core.limits import check_memory
from popsim.errors import InputError, suggest
from popsim.recordings.labels import codes, joint, places_within, splits
from popsim.recordings.names import CONTRASTS, counts_trials, header_key, stimulus_key

Numbers = NDArray[np.intp]
# The result format's own names. A label that has one gets a prefix, and its own name as `name_in_source`.
_TAKEN = {"condition", "trial", "time", "unit", "site", "spike", "recorded", "step_ms", "response"}
_TAKEN |= {"rate", "spike_count", "mua", "mua_trials", "lfp", "lfp_trials", "vsdi", "vsdi_trials"}
_LEAST_SHARED = 0.25  # of all conditions, that the average unit must have been shown for units to share them
_MOST_PADDING = 4  # times the trials that a unit has, beyond which units were not recorded together
_MOST_LEVELS = 100  # of a lone label that never repeats, for it to be a setting and not a measurement
_UNITS_BY_SUFFIX = {"deg": "deg", "ms": "ms", "mm": "mm", "hz": "Hz", "cpd": "cycles/deg"}


@dataclass(frozen=True)
class Layout:
    """`index` holds each row's place along `condition`, `trial` and any further axes."""

    index: dict[str, Numbers]
    sizes: dict[str, int]
    coords: dict[str, xr.Variable]
    keys: list[str]
    notes: list[str]

    def placed(self, values: NDArray) -> NDArray:
        """Rows of values along the layout's axes, with NaN where there is no row."""
        shape = (*self.sizes.values(), *values.shape[1:])
        check_memory("source", "its trials", 8 * math.prod(shape), "select part of it, or save means")
        return _scattered(
            values, tuple(self.index.values()), shape, len(values) < math.prod(self.sizes.values())
        )

    @property
    def rows(self) -> Numbers:
        """The row at each place, or -1."""
        rows = np.full(tuple(self.sizes.values()), -1)
        rows[tuple(self.index.values())] = np.arange(len(self.index["condition"]))
        return rows


def arrange(
    labels: pd.DataFrame,
    axes: Mapping[str, Numbers] | None = None,
    *,
    conditions: Sequence[str] | None = None,
    by: Sequence[str] = (),
    trial: str | None = None,
) -> Layout:
    """Lay out rows that are trials, or, with `axes`, each one unit's or one bin's part of a trial.

    The first of `axes` is the unit or site. `conditions` names the labels that tell conditions apart, which
    are otherwise chosen from the data. Those in `by` always do, and keep the order of their values. `trial`
    names a label by which different units' rows belong to one trial.
    """
    axes, zeros = dict(axes or {}), np.zeros(len(labels), np.intp)
    channel = next(iter(axes), None)
    owner, series = axes[channel] if channel else zeros, joint(zeros, *axes.values())
    by = [name for name in labels if header_key(name) in map(header_key, by)]
    column = {name: codes(labels[name], sort=name not in by) for name in labels}
    named = None if conditions is None else [_named(name, labels) for name in conditions]
    free = [name for name in labels if name not in (*CONTRASTS, "n_trials", "blank", *(named or ()))]
    of_channel = [name for name in free if channel and not splits(owner, column[name])]
    varying = [name for name in labels if name not in (*of_channel, "n_trials")]
    by = [name for name in by if name in varying]
    if named is None:
        named = _choose_keys(labels[[name for name in varying if name != trial]], column, series)
    keys = list(dict.fromkeys([*by, *named]))

    condition = joint(zeros, *(column[name] for name in keys), sort=True)
    pairs = joint(owner, condition, sort=True)
    shared = pairs.max() + 1 >= _LEAST_SHARED * (owner.max() + 1) * (condition.max() + 1)
    notes = []
    if not shared:
        condition = _ranks_within(owner, pairs)
        notes.append(f"the {channel}s were shown different conditions, so each lists its own")
    order = column[trial] if trial and shared and trial not in keys else None
    index = {"condition": condition, "trial": _trials(joint(series, condition), condition, order), **axes}
    sizes = {dim: int(places.max()) + 1 for dim, places in index.items()}

    coords = {dim: xr.Variable(dim, np.arange(sizes[dim])) for dim in ("condition", "trial")}
    own = (channel,) if channel else ()
    homes = [("condition",), *((dim,) for dim in axes if dim != channel), ("condition", "trial")]
    homes += [("condition", *own), ("condition", "trial", *own), tuple(index)]
    cells = {dims: joint(*(index[dim] for dim in dims)) for dims in homes}
    for name in labels:
        if name in of_channel:
            dims: tuple[str, ...] = own
        elif name in keys:
            dims = ("condition",) if shared else ("condition", *own)
        else:
            dims = next(dims for dims in homes if not splits(cells[dims], column[name]))
        shape = tuple(sizes[dim] for dim in dims)
        padded = len(dims) > 1 and cells[dims].max() + 1 < math.prod(shape)
        values = _scattered(np.asarray(labels[name]), tuple(index[dim] for dim in dims), shape, padded)
        coords[_free_name(name, labels)] = xr.Variable(dims, values, _about(name))
    coords |= _recorded(index, sizes, own)
    if unusual := [name for name in keys if not stimulus_key(name) and name not in (*by, "eye", "blank")]:
        notes += [f"conditions also differ in {', '.join(unusual)}; the conditions option chooses"] * (
            not conditions
        )
    return Layout(index, sizes, coords, keys, notes)


def _named(name: str, labels: pd.DataFrame) -> str:
    found = next((label for label in labels if header_key(label) == header_key(name)), None)
    if found is None:
        advice = suggest(name, list(labels)) if labels.size else "it has none"
        raise InputError(f"conditions: the source has no label '{name}'; {advice}")
    return found


def _choose_keys(labels: pd.DataFrame, column: Mapping[str, Numbers], series: Numbers) -> list[str]:
    """Settings of the stimulus, and any other label whose values recur and tell more trials apart."""
    n_trials = int(np.bincount(series).max())
    n_levels = {name: int(column[name].max()) + 1 for name in labels}
    # Times are often measured, and then differ a little in every trial.
    keys = [name for name in labels if name == "blank" or (stimulus_key(name) and not name.endswith("_ms"))]
    others = [name for name in labels if name not in keys and not counts_trials(name)]
    groups = joint(series, *(column[name] for name in keys))
    for name in sorted(others, key=n_levels.__getitem__):
        if 2 * n_levels[name] <= n_trials and splits(groups, column[name]):
            keys.append(name)
            groups = joint(groups, column[name])
    varied = [name for name in others if n_levels[name] > 1]
    if not keys and len(varied) == 1:
        n_own = np.bincount(series[np.unique(joint(series, column[varied[0]]), return_index=True)[1]]).max()
        return varied if n_own <= _MOST_LEVELS else []
    return sorted(keys, key=lambda name: (name not in CONTRASTS, name))


def _ranks_within(groups: Numbers, items: Numbers) -> Numbers:
    """`items` are numbered in rising order, a group after another. Each group's then count from 0."""
    least = np.full(groups.max() + 1, items.max())
    np.minimum.at(least, groups, items)
    return items - least[groups]


def _trials(repeats: Numbers, condition: Numbers, order: Numbers | None) -> Numbers:
    """Each row's trial within its condition: by its number if it has one, or else by the rows' order."""
    in_turn = places_within(repeats)
    if order is None:
        return in_turn
    numbered = joint(condition, order, places_within(joint(repeats, order)), sort=True)
    aligned = _ranks_within(condition, numbered)
    return aligned if aligned.max() < _MOST_PADDING * (in_turn.max() + 1) else in_turn


def _scattered(values: NDArray, index: tuple[Numbers, ...], shape: tuple[int, ...], padded: bool) -> NDArray:
    if values.dtype.kind in "OUS":
        grid = np.full(shape, "", object)
    elif not padded:
        grid = np.empty(shape, values.dtype)
    elif values.dtype.kind in "mM":
        grid = np.full(shape, "NaT", values.dtype)
    else:
        grid = np.full(shape, np.nan, np.result_type(values.dtype, np.float32))
    grid[index] = values
    return grid


def _recorded(index: Mapping[str, Numbers], sizes: Mapping[str, int], own: tuple[str, ...]) -> dict[str, Any]:
    dims = ("condition", "trial", *own)
    check_memory("source", "its trials", 9 * math.prod(sizes[dim] for dim in dims), "select part of it")
    recorded = np.zeros([sizes[dim] for dim in dims], bool)
    recorded[tuple(index[dim] for dim in dims)] = True
    return recorded_label(xr.Variable(dims, recorded))


def recorded_label(recorded: xr.Variable) -> dict[str, xr.Variable]:
    """The coordinate that tells trials from padding, if there is any padding."""
    if recorded.ndim == 3 and (recorded == (first := recorded[..., 0])).all():
        recorded = first
    about = {"long_name": "the source has this trial"}
    return {} if recorded.all() else {"recorded": xr.Variable(recorded.dims, recorded.values, about)}


def _free_name(name: str, labels: pd.DataFrame) -> str:
    free = name
    while free in _TAKEN or (free != name and free in labels):
        free = f"input_{free}"
    return free


def _about(name: str) -> dict[str, str]:
    if name in _TAKEN:
        return {"name_in_source": name}
    if (key := stimulus_key(name)) is None:
        return {}
    setting, _, suffix = key.rpartition("_")
    units = _UNITS_BY_SUFFIX.get(suffix, "1")
    return {"units": units, "long_name": (key if units == "1" else setting).replace("_", " ")}
