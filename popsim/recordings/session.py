"""A recording as one session of one design, which is what a sheet can be set beside."""

import xarray as xr

from popsim.errors import InputError
from popsim.recordings.labels import codes, distinct, labels_along, splits
from popsim.recordings.names import stimulus_key
from popsim.recordings.parts import own_keys
from popsim.recordings.placed import regrouped
from popsim.recordings.signals import measured_signals, with_axes


def one_session(recording: xr.Dataset, notes: list[str]) -> xr.Dataset:
    """With axes of length 1 added or dropped, so that each signal has conditions and channels or pixels."""
    signals = measured_signals(recording)
    known = ("condition", "trial", "unit", "site", "time", "y", "x")
    for dim in dict.fromkeys(dim for signal in signals.values() for dim in signal.dims if dim not in known):
        if recording.sizes[dim] > 1:
            raise InputError(
                f"source: has {recording.sizes[dim]} values of {dim}; take one at a time, or name that "
                "axis unit, site, trial or condition"
            )
        recording = recording.squeeze(dim, drop=True)
    for signal in signals.values():
        if signal.dtype.kind == "c":
            recording = recording.assign(
                {signal.name: abs(recording[signal.name]).assign_attrs(signal.attrs)}
            )
            notes.append(f"{signal.name} is complex, so each value's amplitude is used")
        if {"unit", "site"} <= set(signal.dims):
            raise InputError(
                f"source: {signal.name} has both units and sites; select one of either, or name one of "
                "those axes trial"
            )
        if "time" in signal.dims and "time" not in signal.coords:
            raise InputError("source: its time axis has no labels; give them with the step_ms option")
        if len({"x", "y"} & set(signal.dims)) == 1 or (
            str(signal.name).startswith("vsdi") and "x" not in signal.dims
        ):
            raise InputError(f"source: {signal.name} must have both x and y; select pixels with a slice")
    arrays = [with_axes(recording[signal.name]) for signal in signals.values()]
    own = xr.Dataset({each.name: each for each in arrays}, attrs=recording.attrs)
    return own if {"unit", "site", "x"} & set(own.dims) else own.expand_dims(unit=[0])


def by_stimulus(recording: xr.Dataset, notes: list[str]) -> xr.Dataset:
    """Its signals, with those conditions joined that differ only in labels that are not the stimulus's."""
    first = recording[next(iter(recording.data_vars))]
    labels = labels_along(first, "condition")
    keys = [str(name) for name in labels if stimulus_key(name) or name == "blank"]
    if not keys or own_keys(first) or (group := distinct(labels[keys])).max() + 1 == len(labels):
        return recording
    if pooled := [str(name) for name in labels if splits(group, codes(labels[name]))]:
        notes.append(f"pooled over {', '.join(pooled)}; select a value first to analyze it alone")
    signals = {
        name: regrouped(signal, group)
        for name, signal in recording.data_vars.items()
        if "condition" in signal.dims
    }
    return xr.Dataset(signals, attrs=recording.attrs)
