"""The figures of a comparison between levels."""

import math
from typing import Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from popsim.comparison.intervals import mean_of
from popsim.comparison.levels import ALL_LAYERS, LEVELS, in_reading_order
from popsim.comparison.stored import up_to_date
from popsim.comparison.table import each_measure, label_of
from popsim.errors import InputError, suggest
from popsim.plots.comparison_grids import ablation_figure, power_figure
from popsim.plots.style import (
    BLACK,
    GREEN,
    LAYER_COLOURS,
    PURPLE,
    SKY,
    VERMILION,
    in_octaves,
    new_figure,
    with_units,
)

Part = Literal["curves", "measures", "ablations", "pooling", "power"]
NEEDS = {
    "curves": "time_course",
    "measures": "estimate",
    "ablations": "share_removed",
    "pooling": "pooled",
    "power": "power",
}
_LEVEL_STYLES = {
    "unit": (BLACK, "-"),
    "typical": (PURPLE, ":"),
    "mua": (SKY, "--"),
    "potential": (GREEN, (0, (6, 1))),
    "imaging": (VERMILION, "-."),
}
_CURVES = (
    "contrast_response",
    "binocular_response",
    "size_tuning",
    "orientation_tuning",
    "frequency_tuning",
    "disparity_tuning",
    "anticorrelated_tuning",
    "time_course",
)
_SHORT_NAMES = {"unit": "units", "mua": "sites", "imaging": "pixels"}
_SHORT_NAMES |= {f"model_{level}": f"fit to {name}" for level, name in _SHORT_NAMES.items()}
_GREY = "#c4c4c4"
_MOST_TRACES = 40


def plot_comparison(comparison: xr.Dataset, part: Part = "measures") -> Figure:
    """One figure of what `compare` or `estimate_power` returned.

    "curves" are each level's responses; "measures" their means by layer; "ablations" how much of what pooling
    does goes with each source; "pooling" the measures against pool radius; and "power" the outcome of
    `estimate_power`. Select measures first, with a list, to draw fewer.
    """
    if part not in NEEDS:
        raise InputError(f"part: cannot be {part!r}; {suggest(part, NEEDS)}")
    if not isinstance(comparison, xr.Dataset) or NEEDS[part] not in comparison:
        raise InputError(f"comparison: holds no '{NEEDS[part]}', which the {part} figure needs")
    for dim in ("measure", "layer", *(() if part == "power" else ("level",))):
        if dim not in comparison.dims:
            raise InputError(f"comparison: has lost its {dim} dimension; select with a list to keep it")
    draw = {
        "curves": _curves,
        "measures": _measures,
        "ablations": ablation_figure,
        "pooling": _pooling,
        "power": power_figure,
    }
    return draw[part](comparison if part == "power" else up_to_date(comparison))


def _panels(count: int, most_columns: int, height_in: float) -> tuple[Figure, list[Axes]]:
    if not count:
        raise InputError("comparison: holds no measure that this figure shows")
    rows = math.ceil(count / most_columns)
    columns = math.ceil(count / rows)
    figure = new_figure(max(12 * columns / most_columns, 7), height_in * rows + 0.5)
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _curves(comparison: xr.Dataset) -> Figure:
    names = [name for name in _CURVES if name in comparison]
    figure, panels = _panels(len(names), 3, 3.2)
    for axes, name in zip(panels, names, strict=True):
        curve = comparison[name]
        if name == "binocular_response":
            _draw_eyes(axes, curve)
            continue
        along = curve[curve.dims[1]]
        # On the correlated curve's scale, so that the two amplitudes can be compared
        inverse = name == "anticorrelated_tuning"
        scale = comparison.get("disparity_tuning", curve) if inverse else curve
        peak = np.fmax.reduce(scale.values, axis=1, keepdims=True)
        _draw_levels(axes, along.values, curve.values / np.where(peak > 0, peak, np.nan), curve)
        xlabel = with_units(along.attrs["long_name"], along.attrs["units"])
        if name == "frequency_tuning":
            in_octaves(axes, along.values)
        axes.update_datalim([(along.values[0], 0)])
        title = name.replace("_", " ").capitalize()
        axes.set(
            title=title, xlabel=xlabel, ylabel=f"evoked response / {'correlated' if inverse else 'its'} peak"
        )
    handles = [
        Line2D([], [], color=c, ls=style, lw=2, label=LEVELS[level])
        for level, (c, style) in _LEVEL_STYLES.items()
        if level in comparison["member_level"].values
    ]
    handles.insert(0, Line2D([], [], color=_GREY, label="one unit"))
    columns = len(handles) if len(panels) > 2 else 3
    figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False, fontsize="small")
    return figure


def _draw_levels(axes: Axes, x: np.ndarray, curves: np.ndarray, members: xr.DataArray) -> None:
    levels = members["member_level"].values
    units = curves[(levels == "unit") & np.isfinite(curves).any(axis=1)]
    if len(units):
        axes.plot(x, units[:: math.ceil(len(units) / _MOST_TRACES)].T, color=_GREY, lw=0.6)
    for level, (colour, style) in _LEVEL_STYLES.items():
        marker = "o" if len(x) < 20 else ""
        axes.plot(x, mean_of(curves[levels == level].T), color=colour, ls=style, lw=2, marker=marker, ms=4)


def _draw_eyes(axes: Axes, grid: xr.DataArray) -> None:
    values, shown = grid.values, grid.notnull().any("member").values
    top = np.flatnonzero(shown[0] & shown[:, 0])[-1]
    left, right, both = values[:, top, 0], values[:, 0, top], values[:, top, top]
    responses = np.stack([np.minimum(left, right), np.maximum(left, right), both], axis=1)
    scale = np.where(responses[:, 1:2] > 0, responses[:, 1:2], np.nan)
    _draw_levels(axes, np.arange(3), responses / scale, grid)
    axes.set_xticks(range(3), ["weaker eye", "stronger eye", "both"])
    title = f"The eyes, at contrast {grid['contrast_left'].values[top]:g}"
    axes.set(title=title, ylabel="evoked response / stronger eye's", xlim=(-0.3, 2.3))


def _measures(comparison: xr.Dataset) -> Figure:
    names = [found["measure"].item() for found in each_measure(comparison)]
    rules = [name for name in comparison["measure"].values if name not in names]
    figure, panels = _panels(len(names) + bool(rules), 4, 2.6)
    if rules:
        _draw_rules(panels.pop(), comparison["estimate"].sel(measure=rules, layer=ALL_LAYERS))
    colours = LAYER_COLOURS | {ALL_LAYERS: BLACK}
    markers = dict(zip(colours, "s^vo", strict=True))
    for axes, name in zip(panels, names, strict=True):
        found = comparison.sel(measure=name)
        levels = in_reading_order(found["level"].values[found["estimate"].notnull().any("layer").values])
        for place, level in enumerate(levels):
            own = found["value"].values[found["member_level"].values == level]
            if level != "typical":
                spread = np.arange(len(own)) * 0.618 % 1 - 0.5
                axes.plot(place + 0.7 * spread, own, ".", color=_GREY, ms=2.5, mew=0)
            for shift, layer in zip(np.linspace(-0.27, 0.27, len(colours)), colours, strict=True):
                cell = found.sel(level=level, layer=layer)
                limits = [cell["estimate_low"].item(), cell["estimate_high"].item()]
                axes.plot([place + shift] * 2, limits, color=colours[layer], lw=1.2)
                axes.plot(place + shift, cell["estimate"].item(), markers[layer], color=colours[layer], ms=4)
        _name_levels(axes, levels)
        axes.set_title(label_of(found), fontsize="medium")
        _keep_rounding_flat(axes)
    handles = [
        Line2D([], [], color=colour, marker=markers[layer], label=layer) for layer, colour in colours.items()
    ]
    handles.append(Line2D([], [], color=_GREY, marker=".", ls="", label="one member"))
    figure.legend(handles=handles, loc="outside lower center", ncols=5, frameon=False, fontsize="small")
    return figure


def _name_levels(axes: Axes, levels: list[str]) -> None:
    ticks = [_SHORT_NAMES.get(level, level) for level in levels]
    axes.set_xticks(
        range(len(ticks)), ticks, rotation=35, ha="right", rotation_mode="anchor", fontsize="small"
    )


def _draw_rules(axes: Axes, shares: xr.DataArray) -> None:
    levels = in_reading_order(shares.dropna("level", how="all")["level"].values)
    shares = shares.sel(level=levels)
    bottoms = shares.values.cumsum(axis=0) - shares.values
    for share, bottom, grey in zip(shares, bottoms, ("0.1", "0.5", "0.82"), strict=False):
        label = share["measure"].item().removeprefix("rule_")
        axes.bar(range(len(share)), share, bottom=bottom, color=grey, label=label)
    _name_levels(axes, levels)
    axes.set_title("best binocular rule (share)", fontsize="medium")
    axes.set(ylim=(0, 1.45), yticks=[0, 0.5, 1])
    axes.legend(frameon=False, fontsize="x-small", loc="upper left", ncols=2, borderaxespad=0)


def _keep_rounding_flat(axes: Axes) -> None:
    """Levels that agree must look it, so the axis does not zoom in on their rounding errors."""
    low, high = axes.get_ylim()
    if high - low < (least := max(0.02, 0.02 * abs(high))):
        axes.set_ylim((low + high - least) / 2, (low + high + least) / 2)


def _pooling(comparison: xr.Dataset) -> Figure:
    measures = each_measure(comparison)
    figure, panels = _panels(len(measures), 4, 2.3)
    radii = comparison["radius_mm"].values
    for axes, found in zip(panels, measures, strict=True):
        mean, spread = found["pooled"].values, found["pooled_sd"].values
        axes.axhspan(mean[0] - spread[0], mean[0] + spread[0], color=_GREY, alpha=0.5, lw=0)
        axes.errorbar(radii, mean, spread, fmt="o-", color=BLACK, ms=4, elinewidth=1)
        if np.isfinite(lost_mm := found["cell_like_radius_mm"].item()):
            axes.axvline(lost_mm, color=VERMILION, ls="--")
        axes.set_xscale("symlog", linthresh=radii[1], linscale=0.3)
        axes.set_xticks([0, *radii[2::2]], [f"{radius:g}" for radius in (0, *radii[2::2])])
        axes.xaxis.set_minor_locator(NullLocator())
        axes.set(xlabel="pool radius (mm)", xlim=(-radii[1] / 3, radii[-1] * 1.3))
        axes.set_title(label_of(found), fontsize="medium")
        _keep_rounding_flat(axes)
    handles = [
        Line2D([], [], color=BLACK, marker="o", ms=4, label="pools of spikes: mean ± SD"),
        Line2D([], [], color=_GREY, lw=8, label="single units: mean ± SD"),
        Line2D([], [], color=VERMILION, ls="--", label="cell-like up to here"),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    return figure
