"""One figure that shows what a simulation recorded."""

import math
import textwrap
from collections.abc import Callable
from functools import partial
from itertools import cycle

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from popsim.errors import InputError
from popsim.plots.choosing import TIME_LABEL, as_text, signal_label, value_text, varied_labels
from popsim.plots.laminar import draw_depth_map
from popsim.plots.maps import draw_maps
from popsim.plots.responses import plot_raster
from popsim.plots.style import BLACK, LAYER_COLOURS, PALETTE, SKY, new_figure
from popsim.recordings.channels import by_depth, channel_dim, channel_label
from popsim.recordings.conditions import trial_mean
from popsim.recordings.read import Source, read_recording

_Panel = Callable[[Axes, xr.Dataset], None]

_N_FRAMES = 6
_MOST_SETTINGS = 5  # that a title or a tick can spell out
_MOST_LABELS = 12
_MOST_TRIALS = 50
_LINE_LENGTH = 44
_TRACED = (
    "mua",
    "rate",
    "spike_count",
    "potential",
    "current",
    "lfp",
    "csd",
    "response",
    "mua_trials",
    "lfp_trials",
    "vsdi",
    "vsdi_trials",
)


def plot_summary(result: Source, population: xr.Dataset | None = None) -> Figure:
    """Time courses by layer, responses across conditions, trials and frames, as far as they were recorded.

    `result` is anything that `read_recording` opens. With the `population`, its maps are drawn too.
    Select from the result first to see other conditions.
    """
    if not isinstance(result, xr.Dataset):
        result = read_recording(result)
    if population is not None and "size_mm" not in getattr(population, "attrs", {}):
        raise InputError("population: must be the Dataset that make_population returns")
    if "has_bin" in result.coords and result["has_bin"].ndim == 1:
        result = result.isel(time=result["has_bin"].values)
    if "condition" not in result.dims:
        result = _as_one_condition(result)
    traces = _traces(result)
    if "time" not in traces.indexes:
        raise InputError(
            "result: has no time dimension; plot it before averaging over time, or use plot_tuning_curve"
        )
    if extra := [dim for dim in traces.dims if dim not in ("condition", "trace", "time")]:
        raise InputError(f"result: has an extra dimension; choose one value, as result.isel({extra[0]}=0)")
    strongest = int(abs(traces).mean(["trace", "time"]).fillna(0).argmax("condition"))
    rows: list[Callable[[SubFigure], None]] = []
    if population is not None:
        rows.append(partial(_population_row, population))
    rows.append(partial(_response_row, traces, strongest))
    if panels := [draw for name, draw in _DETAILS.items() if name in result]:
        rows.append(partial(_detail_row, panels, result, strongest))
    if "vsdi" in result:
        rows.append(partial(_frames_row, result.vsdi.isel(condition=strongest)))
    heights = [3.3] * (len(rows) - 1) + [2.9 if "vsdi" in result else 3.3]
    figure = new_figure(12, sum(heights))
    for draw, row in zip(
        rows, figure.subfigures(len(rows), squeeze=False, height_ratios=heights).flat, strict=True
    ):
        draw(row)
    return figure


def _as_one_condition(result: xr.Dataset) -> xr.Dataset:
    """Put back the dimension that choosing a single condition drops. Spikes never had it."""
    signals = {name: signal for name, signal in result.data_vars.items() if name != "spike_times"}
    return result.drop_vars([*signals, "condition"], errors="ignore").assign(
        {name: signal.expand_dims("condition") for name, signal in signals.items()}
    )


def _traces(result: xr.Dataset) -> xr.DataArray:
    """One signal as (condition, trace, time): a trace per layer, or else the centre pixel."""
    if (name := next((name for name in _TRACED if name in result), None)) is None:
        raise InputError("result: holds no recorded signal")
    signal = trial_mean(result[name])[0]
    if name.startswith("vsdi"):
        return _centre(signal).expand_dims(trace=["centre"])
    if (dim := channel_dim(signal)) is None:
        raise InputError(f"result: {name} has no unit or site dimension; select with a list, as [0]")
    if any(
        label.ndim > 1 for key, label in signal.coords.variables.items() if key in ("layer", "site_layer")
    ):
        raise InputError("result: has an extra dimension; choose one value, as result.isel(run=0)")
    layer = channel_label(signal, "layer")
    layer = np.full(signal.sizes[dim], "mean") if layer is None else layer.astype(str)
    return signal.assign_coords(trace=(dim, layer)).groupby("trace").mean(keep_attrs=True)


def _centre(frames: xr.DataArray) -> xr.DataArray:
    if {"x", "y"} <= set(frames.coords) and all(
        frames[axis].min() <= 0 <= frames[axis].max() for axis in "xy"
    ):
        return frames.sel(x=0, y=0, method="nearest", drop=True)
    return frames.isel({axis: frames.sizes[axis] // 2 for axis in "xy"}, drop=True)


def _settings(signal: xr.DataArray, names: list[str], condition: int) -> dict[str, str]:
    return {as_text(name): as_text(value_text(signal[name].values[condition])) for name in names}


def _population_row(population: xr.Dataset, row: SubFigure) -> None:
    dominance, orientation, histogram = row.subplots(1, 3)
    draw_maps(dominance, orientation, population)
    values = population.ocular_dominance.broadcast_like(population.x_mm).values
    for layer, colour in LAYER_COLOURS.items():
        own = values[population.layer.values == layer]
        histogram.hist(
            own, np.linspace(-1, 1, 42).tolist(), histtype="step", color=colour, label=layer, lw=1.5
        )
    histogram.set(
        title="Dominance by layer", xlabel="ocular dominance (right eye < 0 < left eye)", ylabel="units"
    )
    histogram.margins(y=0.35)
    histogram.legend(frameon=False, fontsize="small", loc="upper left")


def _response_row(traces: xr.DataArray, strongest: int, row: SubFigure) -> None:
    varied = varied_labels(traces)
    crossed_eyes = set(varied) == {"contrast_left", "contrast_right"}
    axes = row.subplots(1, 3 if crossed_eyes else 2 if varied else 1, squeeze=False)[0]
    _by_trace(axes[0], traces.time, traces.isel(condition=strongest), "-")
    setting = ", ".join(map("=".join, _settings(traces, varied, strongest).items()))
    if len(varied) > _MOST_SETTINGS:  # as in a list of different kinds of stimulus
        varied, setting = ["condition"], f"number {traces.condition.values[strongest]}"
    title = f"Strongest condition\n{textwrap.fill(setting, _LINE_LENGTH)}" if varied else "Time course"
    axes[0].set(title=title, xlabel=TIME_LABEL, ylabel=signal_label(traces))
    axes[0].legend(frameon=False, fontsize="small")

    means = traces.mean("time", keep_attrs=True)
    if crossed_eyes:
        _surface(axes[2], means.mean("trace", keep_attrs=True))
        balanced = means.isel(condition=means.contrast_left == means.contrast_right)
        means = balanced if balanced.sizes["condition"] > 1 else means
        varied = ["contrast_left"] if means is balanced else varied
    if not varied:
        return
    along = means[varied[0]]
    if len(varied) == 1 and along.dtype.kind in "fiu" and along.notnull().all() and along.name != "condition":
        _by_trace(axes[1], along.sortby(along), means.sortby(along), "o-")
        axes[1].set_xlabel("contrast in both eyes" if crossed_eyes else signal_label(along))
    else:
        _by_condition(axes[1], means, varied)
    axes[1].set(title="Mean over the recording", ylabel=signal_label(traces))


def _by_condition(axes: Axes, means: xr.DataArray, varied: list[str]) -> None:
    """Conditions that lie on no one axis: unjoined points, over their values."""
    count = means.sizes["condition"]
    _by_trace(axes, np.arange(count), means, "o")
    ticks = range(0, count, math.ceil(count / _MOST_LABELS))
    labels = [", ".join(_settings(means, varied, tick).values()) for tick in ticks]
    axes.set_xticks(ticks, labels, rotation=45, ha="right", rotation_mode="anchor", fontsize="small")
    axes.set_xlabel(textwrap.fill(", ".join(varied), _LINE_LENGTH))


def _by_trace(axes: Axes, x: xr.DataArray | np.ndarray, signal: xr.DataArray, style: str) -> None:
    names = sorted(signal["trace"].values, key=lambda name: (*LAYER_COLOURS, name).index(name))
    for name, other in zip(names, cycle([BLACK, *PALETTE]), strict=False):
        axes.plot(x, signal.sel(trace=name), style, color=LAYER_COLOURS.get(name, other), label=as_text(name))


def _surface(axes: Axes, means: xr.DataArray) -> None:
    grid = means.to_dataframe("mean").pivot_table("mean", "contrast_right", "contrast_left")
    image = axes.imshow(grid, "viridis", origin="lower", aspect="auto")
    for axis, levels in ((axes.xaxis, grid.columns), (axes.yaxis, grid.index)):
        ticks = range(0, len(levels), len(levels) // _MOST_LABELS + 1)
        axis.set_ticks(ticks, [f"{levels[tick]:.3g}" for tick in ticks])
    axes.set(title="Binocular contrast surface", xlabel="left-eye contrast", ylabel="right-eye contrast")
    axes.figure.colorbar(image, ax=axes, label=signal_label(means))


def _detail_row(panels: list[_Panel], result: xr.Dataset, strongest: int, row: SubFigure) -> None:
    shown = result.isel(condition=strongest)
    for draw, axes in zip(panels, row.subplots(1, len(panels), squeeze=False)[0], strict=True):
        draw(axes, shown)
        axes.set_xlabel("time (ms)" if len(panels) > 3 else TIME_LABEL)


def _spikes(axes: Axes, shown: xr.Dataset) -> None:
    shown = shown.isel(trial=slice(_MOST_TRIALS))
    busiest = int(shown.spike_count.sum(["trial", "time"]).values.argmax())
    plot_raster(shown.assign_attrs(content="result"), axes, unit=shown.unit.values[busiest])


def _single_trials(name: str, axes: Axes, shown: xr.Dataset) -> None:
    trials = shown[f"{name}_trials"]
    if name == "vsdi":
        trials, title = _centre(trials), "Centre pixel"
    else:
        trials = trials.isel(
            site=int(abs(shown.get(name, trials.mean("trial"))).max("time").fillna(0).values.argmax())
        )
        title = as_text(f"Contact {trials.site.item()}")
    axes.plot(trials.time, trials[:5].T, color=SKY, lw=0.6)
    axes.plot(trials.time, trials.mean("trial"), color=BLACK, label="mean")
    axes.set(title=title, ylabel=signal_label(trials))
    axes.legend(frameon=False, fontsize="small")


def _laminar_csd(axes: Axes, shown: xr.Dataset) -> None:
    draw_depth_map(axes, by_depth(shown.csd).mean("site", keep_attrs=True))
    axes.set_title("Sinks (red)")


_DETAILS: dict[str, _Panel] = {
    "spike_count": _spikes,
    "mua_trials": partial(_single_trials, "mua"),
    "lfp_trials": partial(_single_trials, "lfp"),
    "csd": _laminar_csd,
    "vsdi_trials": partial(_single_trials, "vsdi"),
}


def _frames_row(movie: xr.DataArray, row: SubFigure) -> None:
    # Frames crowd into the rise, where most happens.
    strength = movie.max(["y", "x"]).values
    first = int(np.argmax(strength > 0.15 * strength.max()))
    frames = np.unique(first + np.linspace(0, 1, _N_FRAMES) ** 2 * 0.75 * (len(strength) - 1 - first) // 1)
    axes = row.subplots(1, len(frames), sharey=True, squeeze=False)[0]
    for each, frame in zip(axes, frames.astype(int), strict=True):
        mesh = each.pcolormesh(movie.x, movie.y, movie[frame], cmap="magma", vmin=0, vmax=strength.max() or 1)
        each.set(title=f"{movie.time.values[frame]:g} ms", xlabel="x (mm)", aspect="equal")
    axes[0].set_ylabel("y (mm)")
    row.colorbar(mesh, ax=axes, label=signal_label(movie), shrink=0.8, pad=0.01)
    row.suptitle("Dye imaging of the strongest condition")
