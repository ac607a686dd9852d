"""Heat maps over depth and time."""

from typing import Any, Unpack

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from popsim.analysis._kinds import CSD_UNITS
from popsim.analysis._responsive import largest_swing
from popsim.analysis.csd import current_source_density
from popsim.errors import InputError, suggest
from popsim.plots.choosing import (
    TIME_LABEL,
    Conditions,
    as_text,
    axes_or_new,
    condition_phrases,
    open_signal,
    signal_label,
)
from popsim.recordings.bins import bin_edges
from popsim.recordings.channels import by_depth, channel_dim, channel_label
from popsim.recordings.conditions import trial_mean
from popsim.recordings.options import Reading
from popsim.recordings.read import Source
from popsim.recordings.reduction import before_onset
from popsim.recordings.signals import as_rate

_LAMINAR = ("mua_trials", "mua", "spike_count", "rate", "response", "lfp_trials", "lfp", "csd")


def plot_laminar(
    source: Source,
    ax: Axes | None = None,
    *,
    condition: Conditions = None,
    probe: Any = None,
    **reading: Unpack[Reading],
) -> Axes:
    """The mean response over depth and time.

    Parameters
    ----------
    source
        Anything that `read_recording` opens, which takes `reading`. Its sites or units need a depth.
    ax
        The axis to draw on. By default that of a new figure, which is `ax.figure`.
    condition
        Conditions to average, by their numbers or by labels such as `{"contrast": 0.9}`. By default the one
        whose response changes most.
    probe
        One probe's label. By default the probes are averaged at each depth.

    Examples
    --------
    >>> labels = {"depth_um": [100, 200, 300], "time_ms": [0, 10]}
    >>> plot_laminar([[1, 2], [3, 9], [2, 4]], dims=("site", "time"), coords=labels).get_ylabel()
    'depth (mm)'
    """
    course, title = _course(source, reading, _LAMINAR, condition, probe)
    ax = axes_or_new(ax)
    draw_depth_map(ax, by_depth(course).mean(channel_dim(course), keep_attrs=True))
    ax.set_title(title)
    return ax


def plot_csd(
    source: Source,
    ax: Axes | None = None,
    *,
    condition: Conditions = None,
    probe: Any = None,
    **reading: Unpack[Reading],
) -> Axes:
    """The current source density of the field potential over depth and time, with sinks in red.

    Each contact's mean before onset is subtracted. The arguments are those of `plot_laminar`.

    >>> labels = {"depth_um": [100, 200, 300], "time_ms": [0, 10]}
    >>> ax = plot_csd([[0, 0], [0, -10], [0, 0]], dims=("site", "time"), coords=labels, signal="lfp")
    >>> round(float(ax.collections[0].get_array().min()), 6)
    -0.8
    """
    course, title = _course(source, reading, ("lfp_trials", "lfp", "csd", "response"), condition, probe)
    if (before := before_onset(course)) is not None:
        course = (course - before).assign_attrs(course.attrs)
    csd = course if course.attrs.get("units") == CSD_UNITS else current_source_density(course)
    ax = axes_or_new(ax)
    draw_depth_map(ax, by_depth(csd).mean("site", keep_attrs=True))
    ax.set_title(f"Sinks (red){': ' * bool(title)}{title}")
    return ax


def _course(
    source: Source, reading: Reading, order: tuple[str, ...], condition: Conditions, probe: Any
) -> tuple[xr.DataArray, str]:
    recording, signal = open_signal(source, reading, order, None, condition, "time", "depth")
    if (dim := channel_dim(signal)) is None:
        raise InputError(f"source: this plot needs sites or units with depths, but {signal.name} has neither")
    if probe is not None:
        labels = np.asarray(channel_label(signal, "probe")).astype(str)
        if str(probe) not in labels:
            raise InputError(f"probe: there is no '{probe}'; {suggest(str(probe), np.unique(labels))}")
        signal = signal.isel({dim: labels == str(probe)})
    course = as_rate(trial_mean(signal)[0], recording)
    if condition is not None or course.sizes["condition"] == 1:
        return course.mean("condition", keep_attrs=True), ""
    row = largest_swing(course)
    return course.isel(condition=row), as_text(condition_phrases(course)[row])


def draw_depth_map(ax: Axes, values: xr.DataArray, limit: float | None = None) -> None:
    """`values` has a `time` and one dimension of depth, in mm. What has both signs gets two colours."""
    values = values.transpose(..., "time")
    depth_mm = values[values.dims[0]].values
    middles = (depth_mm[1:] + depth_mm[:-1]) / 2 if depth_mm.size > 1 else depth_mm + 0.05
    borders = np.concatenate(
        [
            [2 * depth_mm[0] - middles[0]],
            middles[: depth_mm.size - 1],
            [2 * depth_mm[-1] - middles[-1] if depth_mm.size > 1 else middles[0]],
        ]
    )
    limit = limit or float(abs(values).fillna(0).max()) or 1
    is_signed = values.attrs.get("units") in (CSD_UNITS, "uV") or float(values.min()) < -0.5 * limit
    colours: dict[str, Any] = (
        {"cmap": "RdBu", "vmin": -limit}
        if is_signed
        else {"cmap": "viridis", "vmin": min(float(values.min()), 0)}
    )
    mesh = ax.pcolormesh(bin_edges(values), borders, values.values, vmax=limit, **colours)
    ax.figure.colorbar(mesh, ax=ax, label=signal_label(values))
    ax.set(xlabel=TIME_LABEL, ylabel="depth (mm)", ylim=borders[[-1, 0]], facecolor="0.85")
