"""Peri-stimulus time histograms, rasters and tuning curves, each on one axis."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from popsim._core.arguments import checked_number
from popsim.errors import InputError, suggest
from popsim.plots.choosing import (
    TIME_LABEL,
    Conditions,
    as_text,
    axes_or_new,
    condition_texts,
    open_signal,
    signal_label,
    some,
    varied_labels,
)
from popsim.plots.style import BLACK, BLUE, PALETTE, contrast_axis, in_octaves, with_units
from popsim.recordings.bins import Window, bin_edges, blocks, mean_response
from popsim.recordings.channels import channel_dim
from popsim.recordings.conditions import find_key, spread, trial_mean
from popsim.recordings.contrasts import blanks, square_grid
from popsim.recordings.names import CONTRASTS, EYES, stimulus_key
from popsim.recordings.options import Reading
from popsim.recordings.read import Source
from popsim.recordings.signals import MEASURED, as_rate

_MOST_CURVES = 8
_MOST_TICKS = 12
_SPIKES_AT_ONCE = 2**22
_IN_OCTAVES = ("spatial_frequency_cpd", "drift_hz", "diameter_deg")


def ordered_colours(count: int) -> Sequence[Any]:
    return [BLACK] if count == 1 else list(colormaps["viridis"](np.linspace(0, 0.88, count)))


def _over_channels(signal: xr.DataArray) -> xr.DataArray:
    """The mean over units, sites or pixels, a block at a time."""
    dims = [dim for dim in ("unit", "site", "y", "x") if dim in signal.dims]
    total, count = (
        xr.Variable(
            tuple(d for d in signal.dims if d not in dims),
            np.zeros([n for d, n in signal.sizes.items() if d not in dims]),
        )
        for _ in range(2)
    )
    for block in blocks(signal):
        own, place = (
            signal.variable.isel(block).compute(),
            {dim: part for dim, part in block.items() if dim not in dims},
        )
        total[place] = total[place] + own.sum(dims)
        count[place] = count[place] + own.count(dims)
    labels = {
        name: label for name, label in signal.coords.variables.items() if not set(label.dims) & set(dims)
    }
    return xr.DataArray(total / count.where(count > 0), labels, name=signal.name, attrs=signal.attrs)


def _whose(signal: xr.DataArray) -> str:
    if (dim := channel_dim(signal)) is None:
        return "Mean of all pixels" if "x" in signal.dims else ""
    count = signal.sizes[dim]
    return (
        as_text(f"{dim.capitalize()} {signal[dim].values[0]}"[:40])
        if count == 1
        else f"Mean of {count:,} {dim}s"
    )


def plot_psth(
    source: Source,
    ax: Axes | None = None,
    *,
    unit: Any = None,
    condition: Conditions = None,
    smooth_ms: float = 0.0,
    **reading: Unpack[Reading],
) -> Axes:
    """The mean time course in each condition, shaded by its standard error over trials.

    Parameters
    ----------
    source
        Anything that `read_recording` opens, which takes `reading`.
    ax
        The axis to draw on. By default that of a new figure, which is `ax.figure`.
    unit
        The label of a unit or site, or a list of them. By default all are averaged.
    condition
        Conditions by their numbers, or by labels such as `{"contrast": [0.1, 0.9]}`. By default up to eight.
    smooth_ms
        The sigma of a Gaussian that smooths each trial.

    Examples
    --------
    >>> spikes_s, trials = [[0.011, 1.012, 1.013]], {"onset": [0, 1], "contrast": [0.5, 0.5]}
    >>> plot_psth(spikes_s, trials=trials, end_ms=20, step_ms=10).lines[0].get_ydata().tolist()
    [0.0, 150.0]
    """
    recording, signal = open_signal(source, reading, MEASURED, unit, condition, "time")
    if condition is None:
        signal = signal.isel(condition=some(signal.sizes["condition"], _MOST_CURVES))
    edges, trials = bin_edges(signal), as_rate(_over_channels(signal), recording)
    if sigma := checked_number("smooth_ms", smooth_ms, 0) / np.diff(edges).mean():
        trials = trials.copy(
            data=gaussian_filter1d(trials.values, sigma, trials.get_axis_num("time"), mode="nearest")
        )
    mean, error = trial_mean(trials)
    ax, centres = axes_or_new(ax), (edges[1:] + edges[:-1]) / 2
    title, texts = condition_texts(signal)
    for row, (text, colour) in enumerate(zip(texts, ordered_colours(len(texts)), strict=True)):
        own = mean.isel(condition=row).values
        ax.plot(centres, own, color=colour, lw=1.4, label=as_text(text))
        if error is not None:
            half = error.isel(condition=row).values
            ax.fill_between(centres, own - half, own + half, color=colour, alpha=0.2, lw=0)
    ax.set(title=_whose(signal), xlabel=TIME_LABEL, ylabel=signal_label(mean), xlim=edges[[0, -1]])
    if 1 < len(texts) <= 2 * _MOST_CURVES:
        ax.legend(title=as_text(title), frameon=False, fontsize="small", title_fontsize="small")
    return ax


def plot_raster(
    source: Source,
    ax: Axes | None = None,
    *,
    unit: Any = None,
    condition: Conditions = None,
    **reading: Unpack[Reading],
) -> Axes:
    """One unit's spikes, with a row for each trial and the conditions one above another.

    By default the unit is the first. Without spike times, each bin's count is drawn in grey. The other
    arguments are those of `plot_psth`.

    >>> trials = {"onset": [0, 1], "contrast": [0.1, 0.5]}
    >>> plot_raster([[0.011, 1.012]], trials=trials, end_ms=20).lines[0].get_xdata().round(6).tolist()
    [11.0, 12.0]
    """
    recording, signal = open_signal(
        source, reading, ["spike_count", *MEASURED], unit, condition, "trial", "time"
    )
    if signal.name != "spike_count" or (unit is not None and signal.sizes["unit"] > 1):
        raise InputError("source: a raster needs the spike times or counts of one unit")
    signal = signal.isel(unit=[0])
    counts = signal.compute().squeeze("unit").transpose("condition", "trial", "time")
    present, edges, ax = counts.notnull().any("time").values, bin_edges(counts), axes_or_new(ax)
    rows = np.where(present, present.cumsum().reshape(present.shape) - 1, -1)
    if "spike_times" in recording:
        times_ms, row = _spikes_of(recording, counts, rows)
        size = float(np.clip(170 / present.sum(), 1, 8))
        ax.plot(times_ms, row, "|", color=BLACK, markersize=size, markeredgewidth=0.8)
    else:
        mesh = ax.pcolormesh(
            edges, np.arange(present.sum() + 1) - 0.5, counts.values[present], cmap="Greys", vmin=0
        )
        ax.figure.colorbar(mesh, ax=ax, label="spikes per bin")
    ax.set(
        title=_whose(signal),
        xlabel=TIME_LABEL,
        ylabel="trial",
        xlim=edges[[0, -1]],
        ylim=(-0.5, present.sum() - 0.5),
    )
    ax.locator_params(axis="y", integer=True)
    if len(ends := present.sum(axis=1).cumsum() - 0.5) > 1:
        starts, (title, texts) = np.append(-0.5, ends[:-1]), condition_texts(signal)
        for start, end in zip(starts[1::2], ends[1::2], strict=True):
            ax.axhspan(start, end, color=BLUE, alpha=0.08, lw=0)
        ticks = some(len(ends), _MOST_TICKS)
        ax.set_yticks((starts + ends)[ticks] / 2, [as_text(texts[tick]) for tick in ticks], fontsize="small")
        ax.set_ylabel(as_text(f"trials, by {title}"))
    return ax


def _spikes_of(recording: xr.Dataset, counts: xr.DataArray, rows: NDArray) -> tuple[NDArray, NDArray]:
    """The times of this unit's spikes in these trials, and the row of each."""
    name = next(name for name in ("spike_unit_number", "spike_unit") if name in recording.variables)
    label, owners = (
        counts.coords.get("unit_number", counts["unit"]).item(),
        recording.variables[name].squeeze(),
    )
    parts = (
        first + np.flatnonzero(owners[first : first + _SPIKES_AT_ONCE].values == label)
        for first in range(0, owners.size, _SPIKES_AT_ONCE)
    )
    own = np.concatenate([np.zeros(0, np.intp), *parts])
    condition, trial = (
        counts[dim].to_index().get_indexer(recording.variables[f"spike_{dim}"].squeeze()[own].values)
        for dim in ("condition", "trial")
    )
    kept = (condition >= 0) & (trial >= 0)
    return recording.variables["spike_times"].squeeze()[own[kept]].values, rows[condition[kept], trial[kept]]


def plot_tuning_curve(
    source: Source,
    ax: Axes | None = None,
    *,
    along: str | None = None,
    unit: Any = None,
    condition: Conditions = None,
    window_ms: Window | None = None,
    **reading: Unpack[Reading],
) -> Axes:
    """The mean response and its standard error against one setting, with a curve for each of the others.

    `along` is a label of the conditions; by default the one with most values. Contrast has a curve for each
    eye alone and one for both. A blank is a dashed line, and `window_ms` is by default from 0 to the end. The
    other arguments are those of `plot_psth`.

    >>> import pandas as pd
    >>> table = pd.DataFrame({"orientation": [0, 45, 90], "response": [2, 9, 4]})
    >>> plot_tuning_curve(table).get_xlabel()
    'orientation (deg)'
    """
    recording, signal = open_signal(source, reading, MEASURED, unit, condition)
    means = mean_response(signal, window_ms, []) if "time" in signal.dims or window_ms else signal
    mean, error = trial_mean(as_rate(_over_channels(means), recording))
    key, ax = _key(mean, along), axes_or_new(ax)
    both = xr.concat([mean, mean * np.nan if error is None else error], "statistic")
    blank = np.broadcast_to(blanks(mean).values, mean.sizes["condition"])
    curves = _by_eye(both) if key in CONTRASTS and along not in EYES else None
    if curves is None:
        if blank.any() and not blank.all() and key not in CONTRASTS:
            ax.axhline(float(mean[blank].mean()), color="0.5", ls="--", lw=1, label="blank")
            both = both.isel(condition=~blank)
        curves = _by_setting(
            both.drop_vars(
                ["eye", "contrast"] if key in EYES else EYES if key == "contrast" else [], errors="ignore"
            ),
            key,
        )
    title, lines = curves
    for (text, curve), colour in zip(
        lines.items(), PALETTE if title == "eye" else ordered_colours(len(lines)), strict=False
    ):
        curve = curve.isel({curve.dims[1]: curve[0].notnull().values})
        x, (y, half) = curve[curve.dims[1]].values, curve.values
        ax.errorbar(
            x,
            y,
            half if np.isfinite(half).any() else None,
            fmt="o-",
            color=colour,
            ms=4,
            lw=1.4,
            label=as_text(text),
        )
    levels, about = mean[key].values[np.isfinite(mean[key].values)], mean[key].attrs
    if key in CONTRASTS and (levels > 0).any():
        contrast_axis(
            ax,
            levels[levels > 0].min(),
            max(float(mean[name].max()) for name in (key, *EYES) if name in mean.coords),
        )
    elif stimulus_key(key) in _IN_OCTAVES and levels.min() > 0:
        in_octaves(ax, levels)
    name = "contrast" if title == "eye" else about.get("long_name", key)
    ax.set(
        title=_whose(signal), xlabel=as_text(with_units(name, about.get("units"))), ylabel=signal_label(mean)
    )
    if len(lines) > 1 or ax.get_legend_handles_labels()[1][:1] == ["blank"]:
        ax.legend(
            title=as_text(title) if len(lines) > 1 else None,
            frameon=False,
            fontsize="small",
            title_fontsize="small",
        )
    return ax


def _key(mean: xr.DataArray, along: str | None) -> str:
    numeric = [name for name in varied_labels(mean) if mean[name].dtype.kind in "fiu"]
    if not numeric:
        raise InputError("source: a tuning curve needs conditions that differ in a number, such as contrast")
    if along is None:
        return max(numeric, key=lambda name: mean[name].to_series().nunique())
    key = find_key(mean, along) or (EYES[0] if along == "contrast" and EYES[0] in mean.coords else None)
    if key is None or mean[key].dims != ("condition",) or mean[key].dtype.kind not in "fiu":
        raise InputError(f"along: the conditions have no number '{along}'; {suggest(along, numeric)}")
    return key


def _by_eye(both: xr.DataArray) -> tuple[str, dict[str, xr.DataArray]] | None:
    """None unless the eyes were shown different contrasts, and nothing else varies."""
    if set(varied_labels(both)) != set(EYES):
        return None
    grid = square_grid(both.drop_vars("eye", errors="ignore"))[0]
    levels, values = grid[EYES[0]].values, np.moveaxis(grid.values, -1, 0)
    lines = {"left": values[:, :, 0], "right": values[:, 0], "both": np.diagonal(values, axis1=1, axis2=2)}
    shown = {
        eye: own
        for eye, own in lines.items()
        if np.isfinite(own[0, levels > 0]).any() and (eye == "both" or not levels[0])
    }
    curves = {
        eye: xr.DataArray(own, {"contrast": levels}, ("statistic", "contrast")) for eye, own in shown.items()
    }
    return ("eye", curves) if curves else None


def _by_setting(both: xr.DataArray, key: str) -> tuple[str, dict[str, xr.DataArray]]:
    curves = spread("source", both, key, fewest=2)
    if "condition" not in curves.dims:
        return "", {"_": curves.transpose("statistic", key)}
    curves = curves.assign_coords(condition=np.arange(curves.sizes["condition"]))
    title, texts = condition_texts(curves)
    return title, {
        texts[row]: curves.isel(condition=row).transpose("statistic", key)
        for row in some(len(texts), _MOST_CURVES)
    }
