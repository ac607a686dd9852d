"""Spike times or continuous signals that are in memory, with their trials: arrays, tables and pynapple."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from popsim.errors import InputError
from popsim.io.table_cells import as_labels, as_names, is_empty
from popsim.io.table_files import Grid
from popsim.io.table_numbers import parse_columns
from popsim.recordings.labels import codes, splits
from popsim.recordings.names import rank_as, split_unit
from popsim.recordings.options import Options
from popsim.recordings.readers.columns import (
    distinct_names,
    find_columns,
    label_places,
    listed,
    refuse_summary_row,
    with_data_rows,
)
from popsim.recordings.readers.onsets import Trials, cut_trials, read_trials, seconds_in, trials_grid
from popsim.recordings.readers.series import (
    FrameTrials,
    Series,
    SiteTrials,
    frame_variable,
    require_overlap,
    site_variable,
)
from popsim.recordings.readers.spikes import HeldTrains, check_clocks, cut_spikes, observed_bins
from popsim.recordings.signals import as_recording, dead_sites, describe_signal
from popsim.recordings.units import depths_mm


def given_trials(options: Options, where: str) -> Trials:
    if options.trials is None:
        raise InputError(
            f"{where}: runs on one clock, so give a table of the trials' onsets as the trials option"
        )
    return read_trials(trials_grid(options.trials, options), options)


def read_trains(
    trains: Mapping[Any, Any] | Sequence[Any],
    trials: Trials,
    options: Options,
    where: str,
    size_s: float | None = None,
    about: Mapping[str, NDArray] | None = None,
    observed_s: NDArray | None = None,
) -> xr.Dataset:
    """Each unit's spike times, by its name or in a list.

    `about` holds the units' labels, and `observed_s` the starts and stops between which all were recorded.
    """
    options.refuse("spike times", "dims", "wide", "signal", "signal_unit")
    named = trains if isinstance(trains, Mapping) else dict(enumerate(trains))
    try:
        held = HeldTrains(
            [np.ravel(np.asarray(each, float)) * (size_s or trials.clock_s) for each in named.values()]
        )
    except (TypeError, ValueError):
        raise InputError(f"{where}: must hold a list of spike times for each unit") from None
    if not named:
        raise InputError(f"{where}: holds no units")
    cut = cut_trials(trials, options)
    variables, coords = cut_spikes(
        held,
        pd.Index(list(named)).to_numpy(),
        cut,
        None if observed_s is None else observed_bins([observed_s] * len(named), cut),
    )
    notes = check_clocks(held, len(named), cut, variables["spike_times"].size, where)
    labels = channel_coords("unit", len(named), {**(about or {}), **(options.coords or {})}, notes)
    return as_recording(
        variables, joined_labels(cut.coords | coords, labels), [*cut.notes, *notes], cut.step_ms
    )


def read_spike_table(grid: Grid, trials: Trials, options: Options) -> xr.Dataset:
    """A row for each spike."""
    own = {
        ours: theirs
        for ours, theirs in (options.columns or {}).items()
        if any(rank_as(role, ours) == 0 for role in ("unit", "spike_time", "time"))
    }
    columns = find_columns(
        grid, replace(options, columns=own, variable=None), ("unit", "site", "spike_time", "time")
    )
    role = next((role for role in ("spike_time", "time") if role in columns.places), None)
    if role is None:
        raise columns.lacks("spike_time", ", or leave out the trials option if the table holds responses")
    channel = next((role for role in ("unit", "site") if role in columns.places), None)
    columns = with_data_rows(columns.without(*({"site", "time"} - {role, channel})), columns.places[role])
    times = parse_columns({role: columns[role]}, grid.where, options.decimal, grid.separator)[role].values
    if channel and (nameless := is_empty(columns[channel])).any():
        raise InputError(f"{columns.at(nameless.argmax())}: unit is empty; every spike needs one")
    names = as_names(columns[channel], as_text=not grid.typed) if channel else np.zeros(times.size, int)
    if not np.isfinite(times).any():
        raise InputError(f"{grid.where}: every spike time is missing")
    refuse_summary_row(names, columns)
    labels = {
        name: as_labels(columns.grid.cells[place], not grid.typed)
        for name, place in label_places(columns).items()
    }
    if channel:
        names = distinct_names(names, labels, "unit", trials.notes)
    if channel is None and (others := list(label_places(columns))):
        trials.notes.append(
            f"took all spikes as one unit's; if one of {listed(others)} tells units apart, name it with the "
            "columns option, as unit=NAME"
        )
    unit = codes(names, sort=True)
    rows = pd.Series(unit).groupby(unit).indices.values()
    firsts = [own[0] for own in rows]
    about = {name: values[firsts] for name, values in labels.items() if not splits(unit, codes(values))}
    size_s = seconds_in(columns.units[role], grid.where) if columns.units[role] else None
    return read_trains(
        {names[own[0]]: times[own] for own in rows}, trials, options, grid.where, size_s, about
    )


def read_pynapple(source: Any, options: Options) -> xr.Dataset:
    kind = type(source).__name__
    if kind not in ("TsGroup", "Ts", "Tsd", "TsdFrame", "TsdTensor"):
        raise InputError(
            f"source: must be pynapple's TsGroup, Ts, Tsd, TsdFrame or TsdTensor, not its {kind}"
        )
    trials = given_trials(options, f"source: a {kind}")
    about = {
        str(name): column.to_numpy() for name, column in pd.DataFrame(getattr(source, "metadata", {})).items()
    }
    if kind in ("TsGroup", "Ts"):
        trains = {name: each.t for name, each in source.items()} if kind == "TsGroup" else [source.t]
        about.pop("rate", None)  # pynapple's own, over the whole session
        # By default the support just runs from the first spike to the last, which says nothing.
        support = np.asarray(source.time_support.values)
        spiking = trains.values() if isinstance(trains, dict) else trains
        is_stated = len(support) > 1 or not any(np.isin(support, each[:1]).any() for each in spiking)
        return read_trains(trains, trials, options, "source", 1.0, about, support if is_stated else None)
    options.refuse("pynapple's objects", "dims", "wide")
    values = source.values if hasattr(source.values, "shape") else np.asarray(source.values)
    series = Series(values, np.asarray(source.t))
    cut, notes = cut_trials(trials, options, series.step_ms), list[str]()
    unit, coords = options.signal_unit or "", dict(options.coords or {})
    if kind == "TsdTensor":
        if values.ndim != 3:
            raise InputError(f"source: frames must have the axes (time, y, x), not the shape {values.shape}")
        frames = FrameTrials(cut, series, x_first=False)
        require_overlap(sample := frames.sample(), cut, "it")
        name, _, attrs = describe_signal("vsdi", unit, True, sample, notes)
        variables, labels = (
            {name: frame_variable(frames, attrs)},
            {axis: (axis, np.asarray(v)) for axis, v in coords.items()},
        )
    else:
        count = values.shape[1] if values.ndim > 1 else 1
        dim = "unit" if options.signal in ("rate", "spike_count") else "site"
        require_overlap(sample := SiteTrials(cut, [series], [np.arange(count)]).sample(), cut, "it")
        signal = options.signal or "response"
        if signal == "spike_count":  # a bin here is the mean of its samples
            name, scale, attrs = describe_signal("rate", "", True, sample, notes)
            scale /= series.period_s
        else:
            name, scale, attrs = describe_signal(signal, unit, True, sample, notes)
        sites = SiteTrials(cut, [replace(series, scale=np.array(scale))], [np.arange(count)])
        labels = {dim: (dim, np.asarray(getattr(source, "columns", [0])))}
        if dim == "site":
            sites.leave_out(dead_sites(sample, labels[dim][1], notes))
        variables = {name: site_variable(sites, attrs, dim)}
        labels |= channel_coords(dim, count, about | coords, notes)
    return as_recording(variables, joined_labels(cut.coords, labels), [*cut.notes, *notes], cut.step_ms)


def channel_coords(dim: str, count: int, labels: Mapping[str, Any], notes: list[str]) -> dict[str, Any]:
    """Labels of units or sites. A depth, a layer and a probe get the names that a result gives them."""
    prefix, coords = "site_" * (dim == "site"), dict[str, Any]()
    for name, given in labels.items():
        if (values := np.asarray(given)).shape != (count,):
            raise InputError(f"coords: {name} must have a value for each of the {count} {dim}s")
        if (
            rank_as("depth", name) is not None
            and values.dtype.kind in "fiu"
            and f"{prefix}depth_mm" not in coords
        ):
            coords[f"{prefix}depth_mm"] = dim, depths_mm(values, split_unit(name)[1], notes), {"units": "mm"}
        else:
            own = f"{prefix}{name.lower()}" if name.lower() in ("layer", "probe") else name
            coords[own] = dim, values.astype(object) if values.dtype.kind == "U" else values
    return coords


def joined_labels(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    """Where a unit's label has the name of a trial's, or of a signal, it gets a prefix."""
    taken = {*first, "spike_count", "spike_times"} - {"unit", "site"}
    return {**first, **{f"input_{name}" if name in taken else name: label for name, label in second.items()}}
