"""Tables of responses as labs save them: long or wide, in text, xlsx or NetCDF, or in a DataFrame."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from popsim._core.limits import check_memory
from popsim.errors import InputError
from popsim.io.netcdf import opened
from popsim.io.paths import expanded
from popsim.io.table_cells import as_labels, as_names, is_empty
from popsim.io.table_files import Grid, frame_grid, is_netcdf, read_grid
from popsim.io.table_numbers import share_of_numbers
from popsim.recordings.contrasts import FROM_EYE_LABEL
from popsim.recordings.labels import codes, joint, splits
from popsim.recordings.layout import Layout, arrange
from popsim.recordings.names import CONTRASTS, ROLES, header_key, rank_as, split_unit, stimulus_key
from popsim.recordings.options import Options
from popsim.recordings.readers.columns import (
    MAIN_ROLES,
    Columns,
    distinct_names,
    find_columns,
    header_score,
    read_contrasts,
    read_labels,
    read_numbers,
    refuse_summary_row,
    with_data_rows,
)
from popsim.recordings.readers.wide import with_response
from popsim.recordings.signals import as_recording, dead_sites, describe_signal, kind_of
from popsim.recordings.units import bin_times_ms, depths_mm

_ROLES = (*MAIN_ROLES, "eye", "site", "probe", "depth", "trial", "time", "spike_time")


@dataclass(frozen=True)
class _Rows:
    """One response in each. `table` holds the labels too, and `channel` is the column of units or sites."""

    table: dict[str, NDArray]
    columns: Columns
    channel: str
    notes: list[str]


def read_table(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    columns: Mapping[str, str] | None = None,
    contrast_unit: Literal["fraction", "percent"] | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read and check a table of responses to contrast, and return a row for each response.

    The result has `unit`, `contrast` (or `contrast_left` and `contrast_right`) from 0 to 1, `response` (NaN
    where missing), `n_trials` if given, and the other columns as labels. Its index is the file's row number,
    and `attrs["notes"]` lists what was converted or guessed. The options are those of `read_recording`.

    >>> table = read_table(pd.DataFrame({"Unit": "007", "Contrast": ["0%", "50%"], "Response": ["1,5", "9"]}))
    >>> table.to_dict("list")
    {'unit': ['007', '007'], 'contrast': [0.0, 0.5], 'response': [1.5, 9.0]}
    """
    options = Options(
        columns=columns, contrast_unit=contrast_unit, decimal=decimal, encoding=encoding, sheet=sheet
    )
    rows = _read_rows(open_table(source, options), options, MAIN_ROLES)
    if not set(CONTRASTS) & rows.table.keys():
        raise rows.columns.lacks("contrast")
    table = pd.DataFrame(rows.table, index=rows.columns.grid.cells.index.rename("row"))
    table.attrs["notes"] = [note for note in rows.notes if note != FROM_EYE_LABEL]
    return table


def open_table(source: Any, options: Options) -> Grid:
    if isinstance(source, pd.DataFrame):
        return frame_grid(_with_named_levels(source, options), "table")
    if not is_netcdf(path := expanded(source)):
        return read_grid(path, header_score(options), options.encoding, options.sheet)
    with opened(path) as dataset:
        if not dataset.sizes:
            raise InputError(f"{path}: is empty")
        n_cells = math.prod(dataset.sizes.values()) * len(dataset.variables)
        check_memory(str(path), "its rows", 24 * n_cells, "save only the table")
        return frame_grid(_with_named_levels(dataset.to_dataframe(), options), str(path), typed=False)


def _with_named_levels(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """With those levels of the index as columns that are more than row numbers."""
    given = {header_key(name) for name in (options.columns or {}).values()}
    levels = [
        name
        for name in frame.index.names
        if name is not None and name not in frame.columns
        if header_key(name) in given
        or stimulus_key(name)
        or any(rank_as(role, name) is not None for role in ROLES)
    ]
    return frame.reset_index(levels) if levels else frame


def _read_rows(grid: Grid, options: Options, roles: tuple[str, ...]) -> _Rows:
    notes = list(grid.notes)
    columns = find_columns(grid, options, roles)
    if "spike_time" in columns.places and "response" not in columns.places:
        raise InputError(
            f"{grid.where}: holds spike times; give a table of the trials' onsets as the trials option"
        )
    named = [place for place, header in enumerate(grid.header) if str(header).strip()]
    columns = with_data_rows(columns, columns.places.get("response", max(named, default=0)))
    columns = with_response(columns, options.wide, notes)
    columns = _without_idle_roles(columns, options)
    numbers = read_numbers(columns, ("response", "n_trials", "time", "depth"), options)
    channel = "site" if columns.places.keys() & {"site", "depth"} else "unit"
    names = _channel_names(columns, channel)
    table = {channel: names} | read_contrasts(columns, numbers, names, options, notes)
    table |= {
        name: numbers[name].values for name in ("response", "n_trials", "time", "depth") if name in numbers
    }
    table |= {
        name: as_labels(columns[name], not grid.typed)
        for name in ("trial", "probe")
        if name in columns.places
    }

    answered = ~np.isnan(table["response"])
    if not answered.any():
        raise InputError(f"{grid.where}: every response is missing")
    for name in (name for name in (*CONTRASTS, "n_trials", "time") if name in table):
        if (absent := np.isnan(table[name]) & (answered | (name != "n_trials"))).any():
            raise InputError(f"{columns.at(absent.argmax())}: {name} is missing")
    if "n_trials" in table and (negative := table["n_trials"] < 0).any():
        count = table["n_trials"][negative][0]
        raise InputError(f"{columns.at(negative.argmax())}: n_trials is {count:g}, but cannot be negative")
    signs = numbers["response"].percent
    if signs.any() and (bare := ~signs & answered & (table["response"] != 0)).any():
        raise InputError(
            f"{columns.at(bare.argmax())}: response has no % sign though others have; write all alike"
        )
    return _Rows(table | read_labels(columns, numbers, notes), columns, channel, notes)


def _without_idle_roles(columns: Columns, options: Options) -> Columns:
    """A unit's contact and depth are plain labels, as is a `time` that is no axis."""
    has, by = columns.places.keys(), set(map(header_key, options.by))
    idle = ["spike_time"]
    if "unit" in has and options.signal not in ("mua", "lfp"):
        idle += ["site", "probe", "depth"]
    elif "unit" in has:
        places = {role: place for role, place in columns.places.items() if role != "site"}
        columns = Columns(
            columns.grid, {"site" if r == "unit" else r: p for r, p in places.items()}, columns.units
        )
    idle += [role for role in ("time", "depth") if role in has and share_of_numbers(columns[role]) <= 0.5]
    idle += [
        role
        for role in ("time", "trial")
        if role in has and header_key(split_unit(columns.header(role))[0]) in by
    ]
    if "time" in has and "time" not in idle and not _recurs(columns):
        idle.append("time")
    return columns.without(*idle)


def _recurs(columns: Columns) -> bool:
    """Whether `time` runs within trials, and is not the time at which each trial took place."""
    zeros, time = np.zeros(len(columns.grid.cells), np.intp), codes(columns["time"])
    channel, trial = (
        joint(zeros, *(codes(columns[role]) for role in roles if role in columns.places))
        for roles in (("unit", "site", "probe", "depth"), ("trial", *CONTRASTS))
    )
    settings = (place for place, header in enumerate(columns.grid.header) if stimulus_key(header))
    trial = joint(trial, *(codes(columns.grid.cells[place]) for place in settings))
    # Each trial's own time never comes twice, and a unit's one time is the hour of its recording.
    return splits(channel, time) and (
        2 * (joint(channel, time).max() + 1) <= len(time) or not splits(channel, trial)
    )


def _channel_names(columns: Columns, channel: str) -> NDArray:
    if channel not in columns.places:
        return (
            codes(columns["depth"]) if "depth" in columns.places else np.zeros(len(columns.grid.cells), int)
        )
    if (nameless := is_empty(columns[channel])).any():
        raise InputError(
            f"{columns.at(nameless.argmax())}: {channel} is empty; every row needs one, so unmerge merged "
            "cells"
        )
    if channel == "site":
        return as_labels(columns[channel], from_file=not columns.grid.typed)
    names = as_names(columns[channel], as_text=not columns.grid.typed)
    refuse_summary_row(names, columns)
    return names


def read_responses_table(grid: Grid, options: Options) -> xr.Dataset:
    options.refuse("a table of responses", "dims", "coords", "start_ms", "end_ms", "step_ms")
    rows = _read_rows(grid, options, _ROLES)
    table, notes, units = dict(rows.table), rows.notes, rows.columns.units
    response, channel = table.pop("response"), rows.channel
    if channel == "unit" and options.signal in ("mua", "lfp"):
        channel, table["site"] = "site", table.pop("unit")
    names, apart = table.pop(channel), set(map(header_key, (*options.by, *(options.conditions or ()))))
    if channel in rows.columns.places:
        labels = {label: values for label, values in table.items() if header_key(label) not in apart}
        names = distinct_names(names, labels, channel, notes)
    axes, coords = {channel: codes(names)}, {channel: pd.unique(names)}
    if channel == "site":
        axes, coords = _sites(names, table, units.get("depth"), notes)
    if "time" in rows.columns.places:
        time_ms = bin_times_ms(table.pop("time"), units["time"] or options.time_unit, grid.where, notes)
        coords["time"], axes["time"] = np.unique(time_ms, return_inverse=True)
    trial = "trial" if "trial" in rows.columns.places else None
    layout = arrange(
        pd.DataFrame(table, index=range(len(response))),
        axes,
        conditions=options.conditions,
        by=options.by,
        trial=trial,
    )
    has_trials = trial is not None or layout.sizes["trial"] > 1
    unit = options.signal_unit or units["response"]
    kind = kind_of(rows.columns.header("response"), unit, list(axes), options.signal)
    name, scale, about = describe_signal(kind, unit, has_trials, response, notes)
    values = layout.placed(response * scale)
    if channel == "site" and "time" in axes:
        values[:, :, dead_sites(values.swapaxes(2, 3), coords["site"], notes)] = np.nan
    variables = {name: (tuple(layout.sizes), values, about)}
    recording = as_recording(variables, _labels_of(layout) | coords, [*notes, *layout.notes])
    return recording if has_trials else recording.isel(trial=0, drop=True)


def _labels_of(layout: Layout) -> dict[str, Any]:
    """The source's own trial numbers are kept only if they differ from the places that the trials got."""
    coords = dict(layout.coords)
    numbers = coords.get("input_trial")
    if numbers is not None and numbers.dtype.kind in "fiu" and "trial" not in layout.keys:
        offsets = (numbers - coords["trial"]).values
        if np.nanmin(offsets) == np.nanmax(offsets):
            del coords["input_trial"]
    return coords


def _sites(
    names: NDArray, table: dict[str, NDArray], depth_unit: str | None, notes: list[str]
) -> tuple[dict[str, NDArray], dict[str, NDArray]]:
    """Each row's site. Probes may number their contacts alike. The sites' labels get popsim's names."""
    site, labels = codes(names), pd.unique(names)
    if "probe" in table:
        table["site_probe"] = table.pop("probe")
        if splits(site, probe := codes(table["site_probe"])):
            site, table["site_contact"] = joint(probe, site), names
            labels = np.arange(site.max() + 1)
    if "depth" in table:
        table["site_depth_mm"] = depths_mm(table.pop("depth"), depth_unit, notes)
    for name in [name for name in table if header_key(name) == "layer" and "site_layer" not in table]:
        table["site_layer"] = table.pop(name)
    return {"site": site}, {"site": labels}
