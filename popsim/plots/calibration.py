"""A calibration's fit and intervals, and a prediction over its ensemble."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from popsim.calibration.keys import Key
from popsim.calibration.prediction import Calibration, band, opened
from popsim.errors import InputError
from popsim.plots.choosing import TIME_LABEL, as_text, condition_phrases, condition_texts, signal_label, some
from popsim.plots.responses import ordered_colours
from popsim.plots.style import BLACK, BLUE, VERMILION, new_figure, with_units

_MOST_COURSES, _MOST_GROUPS, _MOST_TICKS = 4, 3, 12
_GREY = "0.6"


def plot_calibration(calibration: Calibration) -> Figure:
    """The recording's means against the fitted sheet's, and each key's interval within its range."""
    found = opened(calibration)
    if not (signals := [str(name).removesuffix("_data") for name in found if str(name).endswith("_data")]):
        raise InputError("calibration: was to the findings, which `popsim validate` draws")
    heights = [3.3] * len(signals) + [1.0 + 0.42 * found.sizes["key"]]
    figure = new_figure(13, sum(heights))
    *rows, last = figure.subfigures(len(heights), squeeze=False, height_ratios=heights).flat
    for signal, row in zip(signals, rows, strict=True):
        _signal_row(row, found, signal)
    _intervals(last.subplots(), found)
    return figure


def _signal_row(row: SubFigure, found: xr.Dataset, signal: str) -> None:
    names = ("data", "error", "model", "model_low", "model_high", "start")
    own = xr.Dataset({name: found[f"{signal}_{name}"] for name in names}).rename({f"{signal}_group": "group"})
    label = as_text(with_units(signal, own["data"].attrs["units"]))
    groups = some(own.sizes["group"], _MOST_GROUPS)
    *panels, last = row.subplots(1, len(groups) + 1)
    for ax, group in zip(panels, groups, strict=True):
        if own.sizes["time"] > 1:
            _courses(ax, own.isel(group=group), own["data"].mean(["group", "time"]).values)
        else:
            _by_condition(ax, own.isel(group=group, time=0))
        ax.set_title(str(own["group"].values[group]))
    panels[0].set_ylabel(label)
    if own.sizes["time"] > 1:
        row.legend(
            *panels[0].get_legend_handles_labels(),
            loc="outside lower left",
            ncols=_MOST_COURSES,
            frameon=False,
            fontsize="small",
        )
    for name, colour, text, score in (
        ("start", _GREY, "start", "r2_start"),
        ("model", VERMILION, "fitted", "r2"),
    ):
        x, y = (own[each].values.ravel() for each in (name, "data"))
        last.plot(
            x,
            y,
            ".",
            color=colour,
            ms=2 if x.size > 300 else 6,
            label=f"{text}, R\u00b2 {found[score].item():.2f}",
            rasterized=True,
        )
    last.axline((0, 0), slope=1, color=BLACK, lw=0.8)
    last.set(title="All means", xlabel=f"sheet: {label}", ylabel=f"recording: {label}")
    last.locator_params(axis="x", nbins=4)
    last.legend(frameon=False, fontsize="small", handletextpad=0, markerscale=3 if x.size > 300 else 1)


def _courses(ax: Axes, own: xr.Dataset, strength: np.ndarray) -> None:
    """Points are the data and lines the sheet, for conditions from the weakest to the strongest."""
    order = np.argsort(strength)[: np.isfinite(strength).sum()]
    rows, time_ms = (
        order[some(order.size, _MOST_COURSES)],
        own["time"].values + own["time"].attrs["step_ms"] / 2,
    )
    phrases = condition_phrases(own)
    for row, colour in zip(rows, ordered_colours(len(rows)), strict=True):
        one = own.isel(condition=row)
        ax.errorbar(time_ms, one["data"], one["error"].fillna(0), fmt="o", color=colour, ms=2.5, lw=0.7)
        ax.plot(time_ms, one["model"], color=colour, lw=1.4, label=as_text(phrases[row]))
        ax.fill_between(time_ms, one["model_low"], one["model_high"], color=colour, alpha=0.25, lw=0)
    ax.set_xlabel(TIME_LABEL)


def _by_condition(ax: Axes, own: xr.Dataset) -> None:
    places = np.arange(own.sizes["condition"])
    ax.errorbar(places, own["data"], own["error"].fillna(0), fmt="o", color=BLACK, ms=4, label="recording")
    ax.plot(places, own["model"], "_", color=VERMILION, ms=12, mew=1.5, label="fitted sheet")
    ax.bar(places, own["model_high"] - own["model_low"], 0.7, own["model_low"], color=VERMILION, alpha=0.25)
    _condition_axis(ax, own)
    ax.legend(frameon=False, fontsize="small")


def _condition_axis(ax: Axes, data: xr.Dataset) -> None:
    title, texts = condition_texts(data)
    ticks = some(len(texts), _MOST_TICKS)
    labels = [as_text(texts[tick]) for tick in ticks]
    ax.set_xticks(ticks, labels, rotation=45, ha="right", rotation_mode="anchor", fontsize="small")
    ax.set_xlabel(as_text(title))
    ax.use_sticky_edges = False


def _intervals(ax: Axes, found: xr.Dataset) -> None:
    texts = []
    for row, name in enumerate(found["key"].values):
        own = found.sel(key=name)
        key = Key(name, *(own[each].item() for each in ("start", "lowest", "highest")))
        ax.plot(
            key.place(own["members"].values),
            np.full(own.sizes["member"], row),
            "|",
            color=BLUE,
            alpha=0.3,
            ms=12,
        )
        ax.plot(key.place(np.array([own["low"], own["high"]])), [row, row], color=VERMILION, lw=3)
        ax.plot(key.place(own["value"].item()), row, "o", color=VERMILION, mec="white", ms=9, clip_on=False)
        ax.plot(np.clip(key.place(key.start), 0, 1), row, "x", color=BLACK, clip_on=False)
        for end, value, side in (0, key.low, "right"), (1, key.high, "left"):
            ax.text(
                end + 0.01 * (2 * end - 1),
                row,
                f"{value:.3g}",
                ha=side,
                va="center",
                color="0.4",
                fontsize="small",
            )
        flags = own["flags"].item().replace("parameters.", "")
        texts.append(
            f"{own['value'].item():.3g} ({own['low'].item():.3g} to {own['high'].item():.3g})"
            + f"\n{flags[:70]}" * bool(flags)
        )
    rows = np.arange(len(texts))
    ax.hlines(rows, 0, 1, color="0.85", lw=1, zorder=0)
    ax.set(
        xlim=(-0.07, 1.07),
        ylim=(len(texts) - 0.5, -0.5),
        xticks=[],
        xlabel="place within the range that was searched",
    )
    ax.set_yticks(rows, found["key"].values)
    ax.secondary_yaxis("right").set_ticks(rows, texts, fontsize="small")
    entries = [
        Line2D([], [], color=BLACK, marker="x", ls="", label="start"),
        Line2D(
            [],
            [],
            color=VERMILION,
            marker="o",
            label=f"best value, with its {found.attrs['confidence']:.0%} interval",
        ),
        Line2D([], [], color=BLUE, marker="|", ls="", label="members of the ensemble"),
    ]
    ax.legend(
        handles=entries, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize="small"
    )


def plot_prediction(results: xr.Dataset) -> Figure:
    """Each signal's mean time course, and its mean in each condition, with the ensemble's 90% band."""
    names = [name for name in ("rate", "potential", "current", "mua", "lfp", "vsdi") if name in results]
    if "member" not in results.dims or not names:
        raise InputError("results: must be what simulate_ensemble returns")
    figure = new_figure(11, 3.4 * len(names))
    for name, (courses, means) in zip(names, figure.subplots(len(names), 2, squeeze=False), strict=True):
        signal = results[name]
        mean = signal.mean([dim for dim in signal.dims if dim not in ("member", "condition", "time")])
        over_time, overall = band(mean), band(mean.mean("time"))
        rows = np.argsort(overall["value"].values)[some(mean.sizes["condition"], _MOST_COURSES)]
        time_ms, phrases = mean["time"].values, condition_phrases(mean)
        for row, colour in zip(rows, ordered_colours(len(rows)), strict=True):
            one = over_time.isel(condition=row)
            courses.plot(time_ms, one["value"], color=colour, label=as_text(phrases[row]))
            courses.fill_between(time_ms, one["low"], one["high"], color=colour, alpha=0.25, lw=0)
        courses.set(title="Median and 90% band", xlabel=TIME_LABEL, ylabel=signal_label(signal))
        courses.legend(frameon=False, fontsize="small")
        reach = np.abs([overall["value"] - overall["low"], overall["high"] - overall["value"]])
        means.errorbar(
            np.arange(mean.sizes["condition"]), overall["value"], reach, fmt="o", color=BLACK, ms=4
        )
        means.set(title="Mean over the recording", ylabel=signal_label(signal))
        _condition_axis(means, overall)
    return figure
