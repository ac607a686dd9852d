"""Fitted curves over the data."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from popsim.errors import InputError
from popsim.fitting import predict, read_responses
from popsim.fitting.catalogue import MODEL_NAMES
from popsim.fitting.fitter import count_eyes
from popsim.fitting.own_function import Function
from popsim.fitting.problem import eye_series, needs_kept
from popsim.fitting.responses import Data, Reading, Responses
from popsim.plots.fit_courses import MOST_CURVES, draw_courses, draw_profiles
from popsim.plots.style import BLACK, BLUE, VERMILION, contrast_axis, new_figure, with_units

__all__ = ["plot_fits"]

PANELS = 12
_TITLE_LENGTH = 36  # characters that fit over a panel


def plot_fits(
    data: Data,
    fits: xr.Dataset,
    *,
    units: Sequence[Any] | None = None,
    model: Function | None = None,
    **reading: Unpack[Reading],
) -> Figure:
    """A panel for each unit: its mean responses, their standard errors if it has trials, and its fit.

    `units` lists labels on the first dimension of `fits`. By default twelve units are shown, evenly spaced
    from the best fit to the worst. `data` and `reading` are as given to `fit`; give `model` again if it was
    your own function. A model that takes time shows time courses, and one of a movie also their profiles.
    """
    name = fits.attrs.get("model", "")
    if model is None and "sse" in fits and name not in MODEL_NAMES:
        raise InputError("model: these fits are not of a built-in model; pass the function that was fitted")
    keep = needs_kept(model or name, fixed=list(fits.data_vars)) if "sse" in fits else None
    responses = read_responses(data, keep=keep, **reading)
    if "sse" not in fits or fits["sse"].shape != responses.shape:
        raise InputError("fits: must be the whole result of fit for these data; choose panels with units")
    shown = _choose(fits, units)
    two_eyes = count_eyes(fits, model) == 2
    contrasts, used = responses.contrasts, responses.weight > 0
    if "eye" in fits.attrs:
        used = used & eye_series(responses, fits.attrs["eye"])
    if keep == "movie":  # its blank was subtracted
        used = used & contrasts.any(axis=1)

    per_unit = 2 if keep == "movie" else 1
    n_columns = min(4, len(shown) * per_unit)
    n_rows = math.ceil(len(shown) * per_unit / n_columns)
    figure = new_figure(max(5.5, 3.1 * n_columns) + 2 * bool(keep), 2.5 * n_rows + 1.1)
    entries: dict[str, Any] = {}
    for panel, unit in enumerate(shown):
        axes = figure.add_subplot(n_rows, n_columns, panel * per_unit + 1)
        place = dict(zip(fits["sse"].dims, np.unravel_index(unit, responses.shape), strict=True))
        one = fits.isel(place)
        bare = one.reset_coords(drop=True)  # each step of a prediction would compare all of a unit's labels
        left, right = contrasts[unit]
        strength = np.maximum(left, right)
        smallest = strength[strength > 0].min(initial=0.1)
        top = max(strength.max(), 2 * smallest)
        sweep = np.concatenate([np.linspace(0, smallest, 20), np.geomspace(smallest, top, 80)])
        if keep is not None:
            draw_courses(axes, responses, unit, one, used, shown, model)
            if keep == "movie":
                beside = figure.add_subplot(n_rows, n_columns, 2 * panel + 2, sharey=axes)
                draw_profiles(beside, responses, unit, one, used, shown)
        elif two_eyes:
            levels = np.unique(contrasts[:, 1][shown][used[shown]])
            if levels.size > MOST_CURVES:
                levels = levels[np.linspace(0, levels.size - 1, MOST_CURVES).astype(int)]
            for level, colour in zip(
                levels, colormaps["viridis"](np.linspace(0, 0.9, levels.size)), strict=True
            ):
                _points(axes, responses, unit, left, used[unit] & (right == level), colour)
                curve = predict(bare, sweep, level, model=model)
                axes.plot(sweep, curve, color=colour, label=f"{level:.3g}")
        elif "gain" in one and model is None:
            _points(
                axes,
                responses,
                unit,
                strength,
                used[unit] & ((left == right) | (not responses.two_eyes)),
                VERMILION,
            )
            axes.plot(
                sweep,
                predict(bare, sweep),
                color=VERMILION,
                label="both eyes" if responses.two_eyes else "with gain",
            )
            if eye := one["dominant_eye"].item():
                _points(
                    axes,
                    responses,
                    unit,
                    strength,
                    used[unit] & ((left if eye == "right" else right) == 0),
                    BLUE,
                )
            axes.plot(sweep, predict(bare.assign(gain=1.0), sweep), color=BLUE, label="reference")
        else:
            _points(axes, responses, unit, strength, used[unit], BLACK)
            axes.plot(sweep, predict(bare, sweep, model=model), color=BLUE)
        if keep is None:
            contrast_axis(axes, smallest, top)
        _dress(axes, one, list(place))
        entries |= {label: handle for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)}

    total = fits["sse"].size
    sample = (
        f": {len(shown)} of {total:,}, from the best fit to the worst"
        if units is None and total > PANELS
        else ""
    )
    figure.suptitle(f"{name}{sample}", parse_math=False)
    if keep != "movie":
        figure.supxlabel(
            "Time (ms)" if keep else "Left-eye contrast" if two_eyes else "Contrast", fontsize=11
        )
    figure.supylabel(with_units("Response", responses.units), fontsize=11)
    if entries:
        title = "Right-eye\ncontrast" if two_eyes else None
        if keep is not None:
            title = "Contrast\n(left, right)" if two_eyes else "Contrast"
        figure.legend(entries.values(), entries, loc="outside right center", title=title, frameon=False)
    return figure


def _choose(fits: xr.Dataset, units: Sequence[Any] | None) -> np.ndarray:
    """Positions among the flattened units."""
    r2 = fits["r2"]
    if units is None:
        if r2.size <= PANELS:
            return np.arange(r2.size)
        ranked = np.argsort(-r2.values.ravel())[: max(PANELS, int(r2.count()))]
        return ranked[np.linspace(0, ranked.size - 1, PANELS).round().astype(int)]
    units = [units] if isinstance(units, str) else list(units)
    labels = r2[r2.dims[0]].values.tolist() if r2.ndim else []
    if unknown := [unit for unit in units if unit not in labels]:
        raise InputError(f"units: the fits have no unit {unknown[0]!r}")
    if not units:
        raise InputError("units: name at least one")
    return np.arange(r2.size).reshape(r2.shape)[[labels.index(unit) for unit in units]].ravel()


def _points(axes: Axes, data: Responses, unit: int, x: np.ndarray, points: np.ndarray, colour: Any) -> None:
    count = data.count[unit, points]
    error = np.sqrt(data.scatter[unit, points] / data.weight[unit, points] / np.maximum(count - 1, 1))
    axes.errorbar(
        x[points], data.mean[unit, points], error if error.any() else None, fmt="o", color=colour, ms=4, lw=1
    )


def _dress(axes: Axes, one: xr.Dataset, dims: list[Any]) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    label = ", ".join(f"{dim} {one[dim].item()}" for dim in dims if dim in one.coords)
    quality = "" if np.isnan(one["r2"]) else f"R\u00b2 {one['r2'].item():.2f}"
    lines = [
        "   ".join(filter(None, [label[:40], quality])),
        textwrap.fill(one["flags"].item(), _TITLE_LENGTH),
    ]
    axes.set_title("\n".join(filter(None, lines)), fontsize=9, parse_math=False)
