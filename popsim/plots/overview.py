"""The figures of `popsim analyze`. The recording is drawn with full lines, and the sheet with dashed ones."""

import math
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from popsim.overview.run import MODEL
from popsim.overview.series import TUNING
from popsim.plots.choosing import TIME_LABEL, as_text, condition_phrases, condition_texts, some
from popsim.plots.laminar import draw_depth_map
from popsim.plots.movie import draw_frame
from popsim.plots.responses import ordered_colours
from popsim.plots.style import (
    BLACK,
    VERMILION,
    contrast_axis,
    in_octaves,
    new_figure,
    with_units,
)

_EYE_TITLES = {"left": "Left eye", "right": "Right eye", "both": "Both eyes", "all": ""}
_MOST_COURSES = 5
_PANEL_IN = 3.7, 3.1


@dataclass(frozen=True)
class Signal:
    """One signal's part of an analysis."""

    analysis: xr.Dataset
    name: str

    @property
    def model_name(self) -> str:
        scale = self.analysis.attrs.get(f"{self.name}_model_scale")
        return str(self.analysis.attrs.get("against")) + ("" if scale is None else f" \u00d7 {scale:.3g}")

    def __contains__(self, what: str) -> bool:
        return f"{self.name}_{what}" in self.analysis

    def both(self, what: str) -> Iterator[tuple[bool, xr.DataArray]]:
        """Whether it is the sheet's, and the values, with the sheet's on the recording's scale."""
        for prefix in "", MODEL:
            if (values := self.analysis.get(f"{prefix}{self.name}_{what}")) is None:
                continue
            values = values.reset_coords(drop=True)
            values = values.rename(
                {dim: str(dim).removeprefix(MODEL) for dim in values.dims if str(dim).startswith(MODEL)}
            )
            if prefix and "is_response" in values.attrs:
                scale = self.analysis.attrs.get(f"{self.name}_model_scale", 1)
                scaled = (
                    values * scale
                    if "statistic" not in values.dims
                    else values.where(values["statistic"] == "n", values * scale)
                )
                values = scaled.assign_attrs(self.analysis.get(f"{self.name}_{what}", values).attrs)
            yield bool(prefix), values

    def label(self, what: str) -> str:
        about = self.analysis[f"{self.name}_{what}"].attrs
        return as_text(
            with_units("response" if "is_response" in about else about["long_name"], about["units"])
        )

    def whose(self, is_model: bool) -> str:
        return as_text(self.model_name if is_model else "recording")


def _n_columns(n_panels: int) -> int:
    return 2 if n_panels == 4 else min(n_panels, 3)


def _panels(count: int, width_in: float = _PANEL_IN[0], **shared: Any) -> tuple[Figure, list[Axes]]:
    columns = _n_columns(count)
    rows = math.ceil(count / columns)
    figure = new_figure(width_in * columns + 0.6, _PANEL_IN[1] * rows + 0.2)
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for spare in axes[count:]:
        spare.remove()
    for each in axes[:count]:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes[:count]


def _band(
    ax: Axes,
    summary: xr.DataArray,
    colour: Any,
    is_model: bool,
    *,
    points: bool = False,
    upright: bool = False,
    **line: Any,
) -> None:
    (dim,) = set(summary.dims) - {"statistic"}
    summary = summary.isel({dim: summary.sel(statistic="value").notnull().values})
    x, (mean, low, high) = (
        summary[dim].values,
        (summary.sel(statistic=name).values for name in ("value", "low", "high")),
    )
    if dim == "time" and x.size > 1:
        x = x + np.median(np.diff(x)) / 2
    style: dict[str, Any] = {"ls": "--" if is_model else "-", "lw": 1.5} | (
        {"marker": "o", "ms": 4, "mfc": "white" if is_model else colour} if points else {}
    )
    ax.plot(*((mean, x) if upright else (x, mean)), color=colour, **(style | line))
    fill: Callable[..., Any] = ax.fill_betweenx if upright else ax.fill_between
    fill(x, low, high, color=colour, alpha=0.18, lw=0)


def _key(figure: Figure, signal: Signal, colours: tuple[Any, Any] = (BLACK, VERMILION)) -> None:
    if "against" in signal.analysis.attrs:
        lines = [
            Line2D([], [], color=colour, ls=style, label=signal.whose(style == "--"))
            for colour, style in zip(colours, ("-", "--"), strict=True)
        ]
        figure.legend(handles=lines, loc="outside upper right", ncols=2, frameon=False, fontsize="small")


def _titled(signal: Signal, condition: int) -> str:
    return textwrap.fill(as_text(condition_phrases(signal.analysis)[condition]), 44)


def time_courses(signal: Signal) -> Figure:
    """A few conditions from the weakest to the strongest, a panel each if the sheet is beside them."""
    courses = list(signal.both("course"))
    strength = np.nan_to_num(abs(courses[0][1].sel(statistic="value")).mean("time").values)
    rows = np.argsort(strength, kind="stable")[some(strength.size, _MOST_COURSES + (len(courses) > 1))]
    title, texts = condition_texts(signal.analysis)
    figure, axes = _panels(
        len(rows) if len(courses) > 1 else 1, 3.7 if len(courses) > 1 and len(rows) > 1 else 6.5, sharey=True
    )
    n_columns = _n_columns(len(axes))
    for place, (row, colour) in enumerate(zip(rows, ordered_colours(len(rows)), strict=True)):
        ax = axes[place % len(axes)]
        for is_model, course in courses:
            own = colour if len(courses) == 1 else (BLACK, VERMILION)[is_model]
            _band(ax, course.isel(condition=row), own, is_model, label=as_text(texts[row]))
        ax.set(xlabel=TIME_LABEL, ylabel=signal.label("course") if ax in figure.axes[::n_columns] else None)
        if len(axes) > 1:
            ax.set_title(_titled(signal, row), fontsize="small")
    if len(courses) == 1 and len(rows) > 1:
        figure.legend(
            title=textwrap.fill(as_text(title), 16),
            loc="outside right upper",
            frameon=False,
            fontsize="small",
            title_fontsize="small",
        )
    _key(figure, signal)
    return figure


def contrast_responses(signal: Signal) -> Figure:
    curves, fits = dict(signal.both("contrast_response")), dict(signal.both("contrast_fit"))
    eyes = [eye for eye in _EYE_TITLES if eye in curves[False].dropna("eyes", how="all")["eyes"]]
    figure, axes = _panels(len(eyes), 3.7 if len(eyes) > 1 else 4.8, sharey=True)
    for ax, eye in zip(axes, eyes, strict=True):
        for is_model, curve in curves.items():
            colour, fit = (
                (BLACK, VERMILION)[is_model],
                fits.get(is_model, xr.DataArray([], {"eyes": []})).reindex(eyes=[eye])[0],
            )
            has_fit = bool(fit.notnull().any())
            _band(
                ax,
                curve.sel(eyes=eye),
                colour,
                is_model,
                points=True,
                ls="" if has_fit else "--" if is_model else "-",
            )
            if has_fit:
                ax.plot(fit["fitted_contrast"], fit, color=colour, ls="--" if is_model else "-", lw=1.3)
        levels = curves[False]["contrast_level"].values
        contrast_axis(ax, levels.min() / 2, levels.max())
        ax.set(title=_EYE_TITLES[eye], xlabel="contrast", xlim=(levels.min() / 2.2, None))
    axes[0].set(ylabel=signal.label("contrast_response"), ylim=(min(axes[0].get_ylim()[0], 0), None))
    _key(figure, signal)
    return figure


def binocular(signal: Signal) -> Figure:
    grids, balances = list(signal.both("contrast_grid")), list(signal.both("eye_balance"))
    has_sum = "additivity_by_contrast" in signal
    figure, axes = _panels(1 + has_sum + len(grids))
    for is_model, balance in balances:
        if (values := balance.values[np.isfinite(balance.values)]).size:
            share = np.histogram(values, edges := np.linspace(-1, 1, 15))[0] / values.size
            axes[0].stairs(
                share, edges, color=(BLACK, VERMILION)[is_model], ls="--" if is_model else "-", lw=1.5
            )
    axes[0].set(
        title="Ocular dominance",
        xlabel="right eye only < 0 < left eye only",
        ylabel="share of those with a value",
        xlim=(-1.05, 1.05),
    )
    if has_sum:
        for is_model, additivity in signal.both("additivity_by_contrast"):
            _band(axes[1], additivity, (BLACK, VERMILION)[is_model], is_model, points=True)
        levels = signal.analysis["balanced_level"].values
        contrast_axis(axes[1], levels.min() / 2, levels.max())
        for level, text in (1, "sum"), (0.5, "average"):
            axes[1].axhline(level, color="0.6", lw=0.8, zorder=0)
            axes[1].annotate(
                text,
                (0.01, level),
                xycoords=("axes fraction", "data"),
                va="bottom",
                fontsize="small",
                color="0.4",
            )
        axes[1].set(
            title="Binocular summation",
            xlabel="contrast",
            ylabel="both eyes / (left + right)",
            xlim=(levels.min() / 2.2, None),
        )
        axes[1].set_ylim(0, float(np.clip(axes[1].get_ylim()[1], 1.2, 2)))
    top = max(float(grid.sel(statistic="value").max()) for _, grid in grids)
    for ax, (is_model, grid) in zip(axes[1 + has_sum :], grids, strict=True):
        means = grid.sel(statistic="value").transpose("right_level", "left_level")
        image = ax.imshow(
            means.values, "viridis", origin="lower", aspect="auto", vmin=min(0, top), vmax=max(0, top)
        )
        for axis, levels in (
            (ax.xaxis, means["left_level"].values),
            (ax.yaxis, means["right_level"].values),
        ):
            axis.set_ticks(ticks := some(levels.size, 6), [f"{levels[tick]:.2g}" for tick in ticks])
        ax.set(title=signal.whose(is_model), xlabel="left-eye contrast", ylabel="right-eye contrast")
        figure.colorbar(image, ax=ax, label=signal.label("contrast_grid"))
    _key(figure, signal)
    return figure


def tuning_names(signal: Signal) -> list[str]:
    return [
        name for name in dict.fromkeys(name for name, *_ in TUNING.values()) if f"{name}_tuning" in signal
    ]


def tuning_curves(signal: Signal) -> Figure:
    names = tuning_names(signal)
    figure, axes = _panels(len(names), 3.7 if len(names) > 1 else 4.8)
    for ax, name in zip(axes, names, strict=True):
        for is_model, curve in signal.both(f"{name}_tuning"):
            _band(ax, curve, (BLACK, VERMILION)[is_model], is_model, points=True)
        levels = signal.analysis[f"{name}_level"]
        if name in ("size", "frequency", "drift") and levels.min() > 0:
            in_octaves(ax, levels.values)
        ax.set(
            xlabel=with_units(levels.attrs["long_name"], levels.attrs["units"]),
            ylabel=signal.label(f"{name}_tuning"),
        )
    _key(figure, signal)
    return figure


def _depth_maps(signal: Signal, what: str, axes: list[Axes]) -> None:
    maps = list(signal.both(what))
    # Only responses share a scale with the sheet's.
    limit = max(float(abs(each).max()) for _, each in maps) if "is_response" in maps[0][1].attrs else None
    for ax, (is_model, values) in zip(axes, maps, strict=False):
        draw_depth_map(ax, values.dropna("time", how="all"), limit)
        ax.set_title(
            signal.whose(is_model)
            if limit
            else as_text(signal.analysis.attrs["against"])
            if is_model
            else "recording"
        )


def laminar(signal: Signal) -> Figure:
    figure, axes = _panels(1 + len(list(signal.both("depth_course"))), 4.0)
    for is_model, profile in signal.both("depth_profile"):
        _band(axes[0], profile, (BLACK, VERMILION)[is_model], is_model, points=True, upright=True)
    axes[0].set(title="Mean in the window", xlabel=signal.label("depth_profile"), ylabel="depth (mm)")
    axes[0].invert_yaxis()
    if "depth_course" in signal:
        _depth_maps(signal, "depth_course", axes[1:])
    _key(figure, signal)
    return figure


def source_density(signal: Signal) -> Figure:
    figure, axes = _panels(len(list(signal.both("csd"))), 5.0)
    _depth_maps(signal, "csd", axes)
    return figure


def response_maps(signal: Signal) -> Figure:
    maps = list(signal.both("map"))
    strength = np.nan_to_num(abs(maps[0][1]).mean(["y", "x"]).values)
    rows = np.argsort(strength)[some(strength.size, 4)][-3:]
    figure = new_figure(3.9 * len(rows), 3.2 * len(maps))
    for axes, (is_model, values) in zip(
        figure.subplots(len(maps), len(rows), squeeze=False), maps, strict=True
    ):
        for ax, row in zip(axes, rows, strict=True):
            draw_frame(ax, values.isel(condition=row), maps[0][1])
            ax.set_title(f"{signal.whose(is_model)}\n{_titled(signal, row)}", fontsize="small")
    return figure
