"""NWB sessions, through pynwb: sorted units, multi-unit activity, field potentials and imaging."""

import warnings
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from popsim._core.extras import require_extra
from popsim.errors import InputError, suggest
from popsim.io.hdf5 import hdf5_file
from popsim.io.table_files import frame_grid
from popsim.recordings.labels import codes
from popsim.recordings.names import rank_as, split_unit
from popsim.recordings.options import Options
from popsim.recordings.readers import nwb_parts, own_export
from popsim.recordings.readers.nwb_parts import Signal
from popsim.recordings.readers.onsets import SPIKE_STEP_MS, Cut, Trials, cut_trials, read_trials
from popsim.recordings.readers.series import (
    FrameTrials,
    SiteTrials,
    frame_variable,
    require_overlap,
    site_variable,
)
from popsim.recordings.readers.sessions import channel_coords, given_trials, joined_labels
from popsim.recordings.readers.spikes import check_clocks, cut_spikes, observed_bins
from popsim.recordings.signals import as_recording, dead_sites, describe_signal

_SPIKES = ("units", "spike_count", "spike_times")
_POSITIONS = ("rel_y", "rel_z", "y", "z", "rel_x", "x")


def read_nwb(path: Path, options: Options) -> xr.Dataset:
    require_extra("nwb", "Reading NWB")
    from pynwb import NWBHDF5IO

    options.refuse("an NWB file", "dims", "wide")
    with hdf5_file(path, "NWB") as hdf, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of old schemas and of conventions that the file's writer broke
        with NWBHDF5IO(mode="r", file=hdf) as io:
            file = io.read()
            if own_export.is_result(file) and not set(options.given()) - {"variable", "by"}:
                result = own_export.read_result(file)
                if options.variable is None or options.variable in result:
                    return result
            return _read_session(file, str(path), options)


def _read_session(file: Any, where: str, options: Options) -> xr.Dataset:
    _check_channel_columns(file, where, options)
    trials, notes = _valid(_trials(file, where, options), file, where), list[str]()
    has_units = file.units is not None and "spike_times" in file.units.colnames and len(file.units)
    with_units, signals = _choose(nwb_parts.signals(file), bool(has_units), where, options, notes)
    cut = cut_trials(trials, options, max((each.series.step_ms for each in signals), default=SPIKE_STEP_MS))
    variables, coords = dict[str, xr.Variable](), dict(cut.coords)
    if with_units:
        names, trains = np.asarray(file.units.id[:]), nwb_parts.trains(file.units)
        about = nwb_parts.columns(file.units) | dict({} if signals else options.coords or {})
        if np.unique(names).size < names.size:
            about["unit_id"], names = names, np.arange(names.size)
        variables, spikes = cut_spikes(trains, names, cut, _observed(file.units, cut, trials.end_to_end))
        notes += check_clocks(trains, len(names), cut, variables["spike_times"].size, where)
        coords = joined_labels(
            coords | spikes, channel_coords("unit", len(names), _renamed(about, options), notes)
        )
    for part in _on_sites, _frames, _regions:
        own, labels = part(file, signals, cut, options, notes)
        variables, coords = variables | own, joined_labels(coords, labels)
    return as_recording(variables, coords, [*cut.notes, *notes], cut.step_ms)


def _trials(file: Any, where: str, options: Options) -> Trials:
    tables = dict(file.intervals or {}) | ({"trials": file.trials} if file.trials is not None else {})
    wanted = options.trials
    is_name = isinstance(wanted, str | PathLike) and (str(wanted) in tables or not Path(wanted).suffix)
    if wanted is not None and not is_name:
        return given_trials(options, where)
    usable = [name for name, table in tables.items() if len(table) and name != "invalid_times"]
    name = str(wanted) if is_name else "trials" if "trials" in usable or len(usable) != 1 else usable[0]
    if name not in usable:
        contents = ", ".join(f"{name} ({len(tables[name]):,} rows)" for name in usable) or "no intervals"
        raise InputError(
            f"{where}: has no '{name}' table, but holds {contents}; "
            "name one of them, or a table of onsets, with the trials option"
        )
    notes: list[str] = []
    grid = frame_grid(pd.DataFrame(nwb_parts.trial_columns(tables[name], notes)), f"{where}, {name}")
    end_to_end = name == "trials" and own_export.is_export(file)
    return read_trials(replace(grid, notes=tuple(notes)), options, "s", end_to_end)


def _valid(trials: Trials, file: Any, where: str) -> Trials:
    if (invalid := file.invalid_times) is None or not len(invalid):
        return trials
    ends_s = trials.onset_s if trials.stop_s is None else trials.stop_s
    starts, stops = (np.asarray(invalid[key].data[:]) for key in ("start_time", "stop_time"))
    kept = ~((trials.onset_s[:, None] < stops) & (ends_s[:, None] > starts)).any(axis=1)
    if not kept.any():
        raise InputError(f"{where}: every trial lies in its invalid_times")
    notes = [f"left out {(~kept).sum():,} of {kept.size:,} trials, which lie in invalid_times"] * (
        not kept.all()
    )
    start_s, stop_s = (None if each is None else each[kept] for each in (trials.start_s, trials.stop_s))
    return Trials(trials.onset_s[kept], start_s, stop_s, trials.labels[kept], 1, trials.notes + notes)


def _choose(
    signals: list[Signal], has_units: bool, where: str, options: Options, notes: list[str]
) -> tuple[bool, list[Signal]]:
    """Whether to read the units, and which continuous signals."""
    contents = (
        ", ".join(["units"] * has_units + [each.path for each in signals]) or "no spikes and no signals"
    )
    wanted = options.variable
    # Alone, the signal option chooses, unless there is just one series that it could describe.
    if wanted is None and (has_units or len(signals) > 1):
        wanted = options.signal
    if wanted is None:
        chosen = [each for each in signals if each.kind in ("mua", "lfp", "vsdi")]
        if not chosen and not has_units:
            chosen = [each for each in signals if each.kind != "other"]
        if passed := [each.path for each in signals if each.kind != "other" and each not in chosen]:
            notes.append(f"did not read {', '.join(passed)}; the variable option chooses")
    else:
        chosen = [
            each for each in signals if wanted in (each.name, each.path, each.kind, f"{each.kind}_trials")
        ]
        has_units &= wanted in _SPIKES
    if not chosen and not has_units:
        raise InputError(f"{where}: holds {contents}; name what to read with the variable option")
    kind_for = {"raw": "lfp", "other": "response"}
    chosen = [replace(each, kind=options.signal or kind_for.get(each.kind, each.kind)) for each in chosen]
    for kind in {each.kind for each in chosen}:
        own = [each for each in chosen if each.kind == kind]
        rows = [row for each in own for row in (() if each.electrodes is None else each.electrodes)]
        if len(own) > 1 and (len(set(rows)) < len(rows) or any(each.electrodes is None for each in own)):
            raise InputError(f"{where}: holds {contents}; name the one to read with the variable option")
    return has_units, chosen


def _observed(units: Any, cut: Cut, exact: bool) -> NDArray | None:
    if "obs_intervals" not in units.colnames:
        return None
    intervals, ends = np.asarray(units["obs_intervals"].target.data[:]), units["obs_intervals"].data[:]
    return observed_bins(np.split(intervals, ends[:-1].astype(np.intp)), cut, exact)


def _check_channel_columns(file: Any, where: str, options: Options) -> None:
    known = [name for table in (file.units, file.electrodes) if table is not None for name in table.colnames]
    for ours, theirs in (options.columns or {}).items():
        if (ours == "layer" or rank_as("depth", ours) == 0) and theirs not in known:
            raise InputError(
                f"columns: the units and electrodes of {where} have no '{theirs}'; {suggest(theirs, known)}"
            )


def _renamed(labels: dict[str, NDArray], options: Options) -> dict[str, NDArray]:
    """With the columns that the user names as the depth or the layer first, under those names."""
    own = {
        ours: labels[theirs]
        for ours, theirs in (options.columns or {}).items()
        if theirs in labels and (ours == "layer" or rank_as("depth", ours) == 0)
    }
    return own | {name: values for name, values in labels.items() if name not in own}


Part = tuple[dict[str, xr.Variable], dict[str, Any]]


def _on_sites(file: Any, signals: list[Signal], cut: Cut, options: Options, notes: list[str]) -> Part:
    if not (own := [each for each in signals if each.kind in ("mua", "lfp")]):
        return {}, {}
    # A signal that names no electrodes has sites of its own, after the table's.
    first_free = len(file.electrodes) if any(each.electrodes is not None for each in own) else 0
    rows = [
        first_free + np.arange(each.n_channels) if each.electrodes is None else each.electrodes
        for each in own
    ]
    sites = np.unique(np.concatenate(rows))
    variables = {}
    for kind in dict.fromkeys(each.kind for each in own):
        parts = [
            (each, nwb_parts.columns_of(sites, r))
            for each, r in zip(own, rows, strict=True)
            if each.kind == kind
        ]
        columns = [places for _, places in parts]
        require_overlap(
            sample := SiteTrials(cut, [each.series for each, _ in parts], columns).sample(),
            cut,
            parts[0][0].path,
        )
        described = [
            describe_signal(kind, options.signal_unit or each.unit, True, sample, notes) for each, _ in parts
        ]
        series = [each.scaled(scale) for (each, _), (_, scale, _) in zip(parts, described, strict=True)]
        trials = SiteTrials(cut, series, columns)
        trials.leave_out(dead_sites(sample, sites, notes))
        variables[described[0][0]] = site_variable(trials, described[0][2])
    about = _electrodes(file, sites, options, notes) if first_free else {}
    return variables, {"site": ("site", sites)} | channel_coords(
        "site", len(sites), about | dict(options.coords or {}), notes
    )


def _electrodes(file: Any, sites: NDArray, options: Options, notes: list[str]) -> dict[str, NDArray]:
    table = pd.DataFrame(nwb_parts.columns(file.electrodes)).reindex(sites)
    about = _renamed({name: column.to_numpy() for name, column in table.items()}, options)
    if "group_name" in about:
        about["probe"] = np.where(pd.isna(about["group_name"]), "", about.pop("group_name"))
    if not any(rank_as("depth", name) is not None for name in about):
        probe = codes(about.get("probe", np.zeros(len(sites))))
        spans = {name: table[name].groupby(probe).std().mean() for name in _POSITIONS if name in table}
        if spans := {name: span for name, span in spans.items() if span > 0}:
            # Positions are in micrometres, by the standard. A tilted probe's own axis beats the brain's.
            along = max(spans, key=lambda name: (name.startswith("rel") and name != "rel_x", spans[name]))
            about["depth_um"] = about[along]
            notes.append(
                f"took the electrodes' {along} as depth, whichever way it runs; the columns option can name "
                "another, as depth=NAME"
            )
    kept = {
        name: values
        for name, values in about.items()
        if not (split_unit(name)[0] in ("x", "y", "z") or name in _POSITIONS)
    }
    first = next((name for name in kept if rank_as("depth", name) is not None), None)
    return {
        name if name in ("probe", "layer", first) else f"site_{name}": values for name, values in kept.items()
    } | {f"site_{name}": values for name, values in about.items() if name not in kept}


def _frames(file: Any, signals: list[Signal], cut: Cut, options: Options, notes: list[str]) -> Part:
    if (signal := next((each for each in signals if each.kind == "vsdi"), None)) is None:
        return {}, {}
    if len(signal.series.values.shape) != 3:
        raise InputError(
            f"variable: {signal.path} has the shape {signal.series.values.shape}, not (frame, x, y)"
        )
    trials = FrameTrials(cut, signal.series, x_first=True)
    require_overlap(sample := trials.sample(), cut, signal.path)
    name, _, attrs = describe_signal("vsdi", "", True, sample, notes)
    sizes, coords = dict(zip("yx", trials.shape[3:], strict=True)), {}
    for axis, size in sizes.items():
        if axis in (options.coords or {}):
            values = np.asarray((options.coords or {})[axis], float)
            if values.shape != (size,):
                raise InputError(f"coords: {axis} must have a value for each of the {size} pixels")
        elif axis in signal.axes_mm:
            values = signal.axes_mm[axis]
        else:
            notes.append(
                "the file gives no pixel size, so x and y have no labels; the coords option gives them"
            )
            continue
        coords[axis] = axis, values.round(9), {"units": "mm"}
    return {name: frame_variable(trials, attrs)}, coords


def _regions(file: Any, signals: list[Signal], cut: Cut, options: Options, notes: list[str]) -> Part:
    """Any other signal with a column for each cell or region."""
    if (signal := next((each for each in signals if each.kind not in ("mua", "lfp", "vsdi")), None)) is None:
        return {}, {}
    trials = SiteTrials(cut, [signal.series], [np.arange(signal.n_channels)])
    require_overlap(sample := trials.sample(), cut, signal.path)
    name, _, attrs = describe_signal("response", options.signal_unit or signal.unit, True, sample, notes)
    return {name: site_variable(trials, attrs, "unit")}, {"unit": ("unit", np.arange(signal.n_channels))}
