"""The tables, spike trains and continuous signals of an open NWB file, as plain arrays and their places."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from popsim.errors import InputError
from popsim.io.hdf5 import Stored
from popsim.recordings.labels import as_floats
from popsim.recordings.readers.series import Series
from popsim.recordings.readers.spikes import StoredTrains
from popsim.recordings.units import millimetres, scaled

_MULTI_UNIT = re.compile(r"(?<![a-z])(e?muae?|esa)(?![a-z])|multi.?unit", re.IGNORECASE)
_FIELD = re.compile(r"lfp|field.?potential", re.IGNORECASE)
_MOST_NUMBERS = 4  # in a trial's setting; more are a trace or a list of events


@dataclass(frozen=True, eq=False)
class Signal:
    """`kind` is mua, lfp, vsdi, raw (any other voltage), response (of regions), or other."""

    name: str
    path: str
    kind: str
    unit: str
    series: Series
    electrodes: NDArray | None
    axes_mm: dict[str, NDArray]  # the pixels' x and y, where known

    @property
    def n_channels(self) -> int:
        if len(shape := self.series.values.shape) > 2:
            raise InputError(f"variable: {self.path} has the shape {shape}, not (time, channel)")
        return shape[1] if len(shape) > 1 else 1

    def scaled(self, factor: float) -> Series:
        return replace(self.series, scale=self.series.scale * factor, offset=self.series.offset * factor)


def columns(table: Any) -> dict[str, NDArray]:
    """Those with one number or word for each row. Lists of one word, such as tags, count as that word."""
    found = {}
    for name in table.colnames:
        column = table[name]
        if hasattr(column, "target"):
            ends = np.asarray(column.data[:], np.int64)
            if name != "tags" or (np.diff(ends, prepend=0) != 1).any():
                continue
            column = column.target
        data = column.data
        if hasattr(column, "table") or len(getattr(data, "shape", ())) != 1:
            continue
        if (values := np.asarray(data[:])).dtype.kind in "biuf":
            found[name] = values
        elif values.dtype.kind in "OSU" and all(isinstance(each, str | bytes) for each in values):
            found[name] = np.array(
                [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values], object
            )
    return found


def trial_columns(table: Any, notes: list[str]) -> dict[str, NDArray]:
    """`columns`, and those with a few numbers for each trial, as `position_1` and `position_2`."""
    found, unread = columns(table), []
    for name in [name for name in table.colnames if name not in (*found, "timeseries")]:
        column, values = table[name], None
        if not hasattr(column, "target"):
            values = None if hasattr(column, "table") else column.data
        elif np.ptp(np.diff(np.asarray(column.data[:], np.int64), prepend=0)) == 0:
            values = None if hasattr(column.target, "target") else column.target.data
        is_numeric = getattr(values, "dtype", np.dtype(object)).kind in "biuf"
        if values is None or not is_numeric or not 0 < values.size <= _MOST_NUMBERS * len(table):
            unread.append(name)
            continue
        parts = np.reshape(values[:], (len(table), -1)).T
        found |= {
            f"{name}_{number}" if len(parts) > 1 else name: each for number, each in enumerate(parts, 1)
        }
    if unread:
        notes.append(
            f"did not read the trials' {', '.join(unread)}, so conditions that differ only there are pooled"
        )
    return found


def trains(units: Any) -> StoredTrains:
    index = units["spike_times"]
    return StoredTrains(Stored.of(index.target.data, "NWB"), np.append(0, index.data[:]).astype(np.int64))


def columns_of(sites: NDArray, electrodes: NDArray) -> NDArray:
    """Each site's column in a signal of these electrodes, or -1."""
    places = np.full(len(sites), -1)
    places[np.searchsorted(sites, electrodes)] = np.arange(len(electrodes))
    return places


def signals(file: Any) -> list[Signal]:
    """Whatever was acquired or derived, and is sampled in time. Stimuli are not."""
    from pynwb import TimeSeries

    found = []
    for item in file.objects.values():
        data = item.data if isinstance(item, TimeSeries) else None
        is_sampled = getattr(data, "ndim", 0) and data.size and data.dtype.kind in "biuf"  # type: ignore[union-attr]
        if is_sampled and item.name not in file.stimulus and item.name not in file.stimulus_template:
            found.append(_signal(file, item))
    return sorted((each for each in found if each is not None), key=lambda each: each.path)


def _signal(file: Any, item: Any) -> Signal | None:
    kinds, parent = {each.__name__ for each in type(item).__mro__}, item
    names: list[str] = []
    while parent.parent is not None:
        names.insert(0, parent.name)
        parent = parent.parent
    path = "/".join(names)
    if "SpikeEventSeries" in kinds or not (item.timestamps is not None or item.rate):
        return None
    electrodes = np.asarray(item.electrodes.data[:], np.intp) if "ElectricalSeries" in kinds else None
    if "ImageSeries" in kinds:
        # A camera that watches the animal is no imaging of the cortex.
        kind = (
            "other" if re.search(r"behav|video|camera|body|eye|pupil|face", path, re.IGNORECASE) else "vsdi"
        )
    elif _MULTI_UNIT.search(item.name) or _MULTI_UNIT.search(path):
        kind = "mua"
    elif _FIELD.search(path):
        kind = "lfp"
    else:
        kind = "raw" if electrodes is not None else "response" if "RoiResponseSeries" in kinds else "other"
    n_channels = item.data.shape[1] if item.data.ndim > 1 else 1
    if electrodes is None and kind in ("mua", "lfp") and file.electrodes is not None:
        groups = columns(file.electrodes).get("group_name", np.full(len(file.electrodes), ""))
        own = np.flatnonzero([item.name.endswith(f"_{group}") for group in groups])
        electrodes = next((rows for rows in (own, np.arange(len(groups))) if len(rows) == n_channels), None)
    if electrodes is not None and len(electrodes) != n_channels:
        raise InputError(
            f"source: {path} has the shape {item.data.shape}, but {len(electrodes)} electrodes; time must "
            "come first"
        )
    per_channel = getattr(item, "channel_conversion", None)
    series = Series(
        Stored.of(item.data, "NWB"),
        None if item.timestamps is None else Stored.of(item.timestamps, "NWB"),
        float(item.starting_time or 0),
        float(item.rate or 1),
        float(str(item.conversion)) * np.asarray(1.0 if per_channel is None else per_channel[:], float),
        float(item.offset or 0),
    )
    unit = "" if str(item.unit).lower() in ("n.a.", "n/a", "a.u.", "unknown") else str(item.unit)
    return Signal(item.name, path, kind, unit, series, electrodes, axes_mm(item) if kind == "vsdi" else {})


def axes_mm(frames: Any) -> dict[str, NDArray]:
    """From the imaging plane, about its middle, or else from the description that popsim writes."""
    sizes, plane = (
        dict(zip("xy", frames.data.shape[1:], strict=False)),
        getattr(frames, "imaging_plane", None),
    )
    if getattr(plane, "grid_spacing", None) is not None and (factor := millimetres(plane.grid_spacing_unit)):  # type: ignore[union-attr]
        pixels = zip(sizes.items(), as_floats(np.asarray(plane.grid_spacing[:])), strict=False)  # type: ignore[union-attr]
        return {
            axis: scaled(np.arange(size) - (size - 1) / 2, pixel * factor) for (axis, size), pixel in pixels
        }
    spans = re.findall(r"\b([xy]) from ([-\d.e]+) to ([-\d.e]+) mm", frames.description or "")
    return {axis: np.linspace(float(first), float(last), sizes[axis]).round(9) for axis, first, last in spans}
