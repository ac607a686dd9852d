"""Which variable of a Dataset is meant, and how a reader names and describes one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim._core.provenance import FORMAT_VERSION
from popsim._version import __version__
from popsim.errors import InputError, suggest
from popsim.recordings.bins import count_bin_ms, recorded_step_ms
from popsim.recordings.channels import channel_dim, flat_sites
from popsim.recordings.contrasts import FROM_EYE_LABEL, IN_BOTH_EYES
from popsim.recordings.names import EYES, header_key, is_setting, split_unit
from popsim.recordings.units import RATE_UNITS, microvolts, milliseconds, potential_scale

# What is used when nothing is named: noise-free signals first, so that a fit finds the truth.
SIGNALS = ("response", "rate", "mua", "spike_count", "vsdi", "potential")
SIGNALS += ("mua_trials", "lfp", "lfp_trials", "vsdi_trials", "csd", "current")  # type: ignore[assignment]
# What an experimenter would have: trials first.
MEASURED = (
    "spike_count",
    "mua_trials",
    "response",
    "rate",
    "mua",
    "lfp_trials",
    "lfp",
    "vsdi_trials",
    "vsdi",
)
KINDS = ("response", "spike_count", "rate", "mua", "lfp", "vsdi")
RAW_FRAMES = "raw fluorescence"
_ABOUT = {
    "response": {"long_name": "response"},
    "spike_count": {"units": "1", "long_name": "spikes per bin"},
    "rate": {"units": "spikes/s", "long_name": "firing rate"},
    "mua": {"long_name": "multi-unit activity"},
    "lfp": {"units": "uV", "long_name": "local field potential"},
    "vsdi": {"units": "1", "long_name": "imaging signal"},
}
_KIND_NAMED = {
    **dict.fromkeys(["spikecount", "spikecounts", "nspikes", "spikes", "count", "counts"], "spike_count"),
    **dict.fromkeys(["rate", "firingrate", "meanrate", "spikerate", "fr"], "rate"),
    **{key: kind for kind in ("mua", "lfp", "vsdi") for key in (kind, f"{kind}trials")},
}
_PER_SECOND = {*map(str.lower, RATE_UNITS), "sp/s", "ips", "spikes/sec", "spk/s", "imp/s", "1/s", "/s"}
_PER_SECOND |= {"s", "sec"}  # programs that tidy headers make spikes_s of spikes/s


def choose_signal(
    data: xr.Dataset, variable: str | None, notes: list[str], order: Sequence[str] = SIGNALS
) -> xr.DataArray:
    """`variable`, or else the first in `order` that the data have, or else their only one."""
    names = [str(name) for name in data.data_vars]
    if variable is None:
        variable = next((name for name in order if name in names), names[0] if len(names) == 1 else None)
        if variable is None:
            raise InputError(f"variable: say which to use; the data have {', '.join(names) or 'none'}")
        if set(names) - {variable, "spike_times"}:
            notes.append(f"used '{variable}'; the variable option chooses another")
    elif variable not in names:
        raise InputError(f"variable: the data have no '{variable}'; {suggest(variable, names)}")
    signal = data[variable]
    if signal.sizes.get("time") == 1 and (step_ms := recorded_step_ms(data)) is not None:
        return signal.assign_coords(step_ms=step_ms)
    return signal


def measured_signals(data: xr.Dataset) -> dict[str, xr.DataArray]:
    """What an experimenter would have of each kind: its trials if there are any."""
    kinds = {
        "spikes": ("spike_count", "rate"),
        "response": ("response",),
        **{kind: (f"{kind}_trials", kind) for kind in ("mua", "lfp", "vsdi")},
    }
    found = {
        kind: choose_signal(data, None, [], names) for kind, names in kinds.items() if set(names) & set(data)
    }
    if not found:
        raise InputError(
            f"source: has no spikes, potentials or frames, but only {', '.join(map(str, data)) or 'labels'}"
        )
    return found


def with_axes(signal: xr.DataArray) -> xr.DataArray:
    """With a `condition` axis, and with that of its units or sites if choosing one has dropped it."""
    name = str(signal.name).removesuffix("_trials")
    own = {"mua": ["site"], "lfp": ["site"], "csd": ["site"], "vsdi": []}.get(name, ["unit", "site"])
    scalars = [str(key) for key, label in signal.coords.variables.items() if not label.ndim]
    if channel_dim(signal) is None and (dim := next((dim for dim in own if dim in scalars), None)):
        signal = signal.expand_dims(dim)
    signal = signal.drop_vars([dim for dim in ("unit", "site") if dim in scalars and dim not in signal.dims])
    if "condition" in signal.dims:
        return signal
    signal = signal.expand_dims("condition" if "condition" in scalars else {"condition": [0]})
    return signal.assign_coords(
        {key: signal[key].variable.set_dims("condition") for key in scalars if is_setting(key)}
    )


def as_rate(values: xr.DataArray, data: xr.Dataset) -> xr.DataArray:
    """Counts in the time bins of `data`, or means of such counts, in spikes/s. Others are left alone."""
    if values.name != "spike_count" or "time" not in data["spike_count"].dims:
        return values
    return (values * (1000 / count_bin_ms(data))).rename("rate").assign_attrs(_ABOUT["rate"])


def kind_of(header: Any, unit: str, dims: Sequence[Any], given: str | None) -> str:
    """What sort of signal a column or an array holds, from its name, its unit and its axes."""
    if given is not None:
        return given
    if kind := _KIND_NAMED.get(header_key(split_unit(str(header).rpartition(".")[2])[0])):
        if kind == "spike_count" and unit.lower() in _PER_SECOND:
            return "rate"
        # One number for each unit may be a power or an amplitude, whose unit must not be guessed.
        return "response" if kind == "lfp" and not {"site", "time"} & set(dims) else kind
    if {"x", "y"} <= set(dims):
        return "vsdi"
    return "lfp" if microvolts(unit) and "site" in dims else "response"


def describe_signal(
    kind: str, unit: str, has_trials: bool, sample: NDArray, notes: list[str]
) -> tuple[str, float, dict[str, str]]:
    """A signal's name in the result format, the factor that gives it popsim's units, and its attributes."""
    about, scale = dict(_ABOUT[kind]), 1.0
    if kind == "lfp":
        scale = potential_scale(sample, unit, notes)
    elif kind == "vsdi" and not (sample <= 0).any() and np.nanmean(sample) > 2 * _drift(sample):
        about["long_name"] = RAW_FRAMES
    elif unit and kind != "spike_count":
        is_time = kind != "rate" and milliseconds(unit)  # a latency, say
        about["units"] = "spikes/s" if unit.lower() in _PER_SECOND and not is_time else unit
    name = {"rate": "response", "response": kind, "spike_count": kind}.get(kind, f"{kind}_trials")
    return name if has_trials else kind, scale, about


def _drift(frames: NDArray) -> float:
    return float(np.std(np.nanmean(frames[~np.isnan(frames).all(axis=(-2, -1))], axis=(-2, -1))))


def dead_sites(sample: NDArray, labels: NDArray, notes: list[str]) -> NDArray[np.bool_]:
    """`flat_sites`, with a note."""
    if (dead := flat_sites(sample)).any():
        notes.append(
            f"took the flat contacts {', '.join(map(str, labels[dead][:10]))} as dead, and set them to NaN"
        )
    return dead


def as_recording(
    variables: dict[str, Any], coords: dict[str, Any], notes: Sequence[str], step_ms: float | None = None
) -> xr.Dataset:
    """The Dataset that a reader returns."""
    data = xr.Dataset(variables, coords)
    about = {"units": "1"}
    if "contrast" in data.coords and not set(EYES) & set(data.coords):
        lone = data["contrast"].variable
        data = data.assign_coords(
            {eye: (lone.dims, lone.values, about | {"comment": IN_BOTH_EYES}) for eye in EYES}
        )
    elif FROM_EYE_LABEL in notes:
        for eye in EYES:
            data[eye].attrs["comment"] = FROM_EYE_LABEL
    data.attrs = {"content": "recording", "popsim_version": __version__, "format_version": FORMAT_VERSION}
    if "spike_count" in data and "time" not in data.dims:
        data["spike_count"].attrs["long_name"] = "spikes per trial"
    if "time" in data.indexes:
        data["time"].attrs = {"units": "ms", "long_name": "start of the bin, from stimulus onset"}
        if (steps := np.diff(data["time"].values)).size and np.ptp(steps) < 0.01 * steps.min():
            step_ms = steps.mean().round(9)
        data.attrs |= {} if step_ms is None else {"step_ms": float(step_ms)}
    return data.assign_attrs(notes="\n".join(dict.fromkeys(note for note in notes if note != FROM_EYE_LABEL)))
