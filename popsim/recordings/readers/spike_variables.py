"""Spike times and their trials, among a file's variables."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from popsim.io.table_files import frame_grid
from popsim.recordings.names import is_setting, rank_as, split_unit
from popsim.recordings.options import Options
from popsim.recordings.readers.cells import as_rows
from popsim.recordings.readers.onsets import read_trials, seconds_in
from popsim.recordings.readers.sessions import given_trials, read_spike_table, read_trains
from popsim.recordings.readers.variables import Variables, field_of, is_list, length_of
from popsim.recordings.signals import kind_of


def trials_table(variables: Variables, options: Options) -> pd.DataFrame:
    """The onsets, what lies beside them, and settings from anywhere that are as many."""
    if (onset := _onsets(variables, options)) is None:
        if len(variables.values) > 1:
            raise variables.ambiguous("name the trials' onsets with the columns option, as onset=NAME")
        (only,) = variables.values.values()
        return pd.DataFrame(np.squeeze(only)).rename(columns=dict(enumerate(["onset", "stop"])))
    count = length_of(variables.values[onset])
    named = {*(options.columns or {}).values(), *(options.conditions or ())}
    elsewhere = [
        name
        for name, value in variables.values.items()
        if length_of(value) == count and (is_setting(field_of(name)) or {name, field_of(name)} & named)
    ]
    others = {key for key, value in variables.beside(onset).items() if length_of(value) != count}
    table = as_rows(variables, onset, elsewhere)
    spikes = [key for key in table if rank_as("spike_time", key.rpartition("_")[0]) is not None]
    return table.drop(columns=[*others, *spikes], errors="ignore")


def by_field(options: Options) -> Options:
    """The table's columns have the fields' names, without their struct's."""
    return replace(
        options, columns={ours: field_of(theirs) for ours, theirs in (options.columns or {}).items()}
    )


def _onsets(variables: Variables, options: Options) -> str | None:
    if "onset" in (columns := options.columns or {}):
        return variables.named(columns["onset"], "columns")
    return next(iter(variables.with_role("onset")), None)


def read_spike_variables(variables: Variables, name: str, options: Options) -> xr.Dataset:
    """A cell or a row of times for each unit, or one list of times beside a list of their units."""
    if kind_of(name, "", (), options.signal) == "lfp":
        raise variables.ambiguous(
            f"only spike times are cut into trials here; pass {name} as a pynapple TsdFrame, or save it as "
            "NWB"
        )
    onset = _onsets(variables, options) if options.trials is None else None
    if onset is None:
        trials = given_trials(options, variables.where)
    else:
        trials = read_trials(frame_grid(trials_table(variables, options), variables.where), by_field(options))
    trains, unit = _as_trains(variables, name), split_unit(field_of(name))[1]
    size_s = seconds_in(unit, variables.where) if unit else None
    vectors = {key: _vector(value) for key, value in variables.beside(name).items()}
    beside = {
        key: v for key, v in vectors.items() if length_of(v) == len(trains) and all(map(np.isscalar, v))
    }
    has_cells = is_list(trains) and any(length_of(each) is not None for each in trains)
    if has_cells and onset is not None and "." in name and field_of(onset) in beside:
        # Each element of this struct array is a trial, not a unit.
        trains, has_cells, beside = np.unique(np.hstack(list(trains))), False, {}
    if not has_cells:
        table = pd.DataFrame({f"spike_time ({unit})" if unit else "spike_time": trains} | beside)
        own = {ours: theirs for ours, theirs in (by_field(options).columns or {}).items() if ours == "unit"}
        return read_spike_table(frame_grid(table, variables.where), trials, replace(options, columns=own))
    key = next((key for key in beside if rank_as("unit", key) is not None), None)
    is_name = key is not None and len(set(beside[key])) == len(trains)
    names = beside.pop(str(key)) if is_name else range(len(trains))
    about = {
        "unit_id" if label == "unit" else label: np.asarray(values)
        for label, values in beside.items()
        if label not in trials.labels and rank_as("onset", label) is None
    }
    return read_trains(dict(zip(names, trains, strict=True)), trials, options, variables.where, size_s, about)


def _vector(value: Any) -> Any:
    """Kilosort saves its lists as matrices of one column."""
    is_thin = isinstance(value, np.ndarray) and value.ndim == 2 and 1 in value.shape
    return value.ravel() if is_thin else value


def _as_trains(variables: Variables, name: str) -> Any:
    if is_list(trains := _vector(variables.values[name])):
        return trains
    if np.ndim(trains) < 2:
        return np.atleast_1d(trains)
    rows = np.asarray(trains, float)
    rows = rows if len(rows) <= rows.shape[1] else rows.T
    is_numbering = [(row == row.round()).all() for row in rows]
    if rows.ndim > 2 or (np.diff(rows) < 0).any() or (any(is_numbering) and not all(is_numbering)):
        raise variables.ambiguous(
            f"{name} must be one list of spike times, or have a cell or a row of rising times for each unit"
        )
    return list(rows)
