"""The panels of `plot_fits` for models that take time: the data as dots, and the fit as lines."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes

from popsim.fitting.fitter import count_eyes, predict
from popsim.fitting.own_function import Function
from popsim.fitting.responses import Responses

MOST_CURVES = 8


def draw_courses(
    axes: Axes,
    data: Responses,
    unit: int,
    one: xr.Dataset,
    used: np.ndarray,
    shown: np.ndarray,
    model: Function | None,
) -> None:
    """A unit's time courses; for a movie, those of the position nearest to the centre."""
    assert data.courses is not None
    x_mm, place = data.courses.x_mm, 0
    if x_mm is not None:
        seen = used[unit].reshape(-1, x_mm.size).any(axis=0)
        place = int(np.where(seen, np.abs(x_mm - np.nan_to_num(one["centre_x_mm"].item())), np.inf).argmin())
        axes.set_xlabel(f"Time (ms), at x = {x_mm[place]:.2f} mm")
    for label, colour, observed, fitted in _conditions(data, unit, one, used, shown, model):
        _draw(axes, data.courses.centres_ms, observed[:, place], fitted[:, place], colour, label)


def draw_profiles(
    axes: Axes, data: Responses, unit: int, one: xr.Dataset, used: np.ndarray, shown: np.ndarray
) -> None:
    """A movie's means along the strip, over the bins in which the fit is above half of its peak."""
    assert data.courses is not None
    conditions = list(_conditions(data, unit, one, used, shown, None))
    if not conditions:
        return
    size = np.abs([fitted for *_, fitted in conditions]).max(axis=(0, 2))
    bins = ~(size < size.max() / 2)
    for _, colour, observed, fitted in conditions:
        means = (np.ma.masked_invalid(each[bins]).mean(axis=0) for each in (observed, fitted))
        _draw(axes, data.courses.x_mm, next(means), next(means), colour, None)
    edges_ms = data.courses.bins_ms[:, bins]
    axes.set_xlabel(f"x (mm), from {edges_ms.min():g} to {edges_ms.max():g} ms")
    axes.spines[["top", "right"]].set_visible(False)


def _conditions(
    data: Responses, unit: int, one: xr.Dataset, used: np.ndarray, shown: np.ndarray, model: Function | None
) -> Iterator[tuple[str, Any, np.ndarray, np.ndarray]]:
    """Each drawn condition's label and colour, which all panels share, and its data and fit as (bin, x)."""
    assert data.courses is not None
    contrasts = data.contrasts[shown]
    contrasts = contrasts if count_eyes(one, model) == 2 else contrasts.max(axis=1, keepdims=True)
    levels = np.unique(contrasts.swapaxes(1, 2)[used[shown]], axis=0)
    levels = levels[np.argsort(levels.sum(axis=1), kind="stable")]
    levels = levels[np.linspace(0, len(levels) - 1, min(len(levels), MOST_CURVES)).round().astype(int)]
    own, starts_ms = contrasts[list(shown).index(unit)], data.courses.bins_ms[0]
    for level, colour in zip(levels, colormaps["viridis"](np.linspace(0, 0.9, len(levels))), strict=True):
        weight = (data.weight[unit] * used[unit] * (level == own.T).all(axis=1)).reshape(-1, data.n_samples)
        if weight.any():
            total = weight.sum(axis=0)
            observed = (weight * data.mean[unit].reshape(weight.shape)).sum(axis=0) / np.where(
                total, total, np.nan
            )
            fitted = predict(one, *level, model=model, time=starts_ms, x=data.courses.x_mm).values
            label = ", ".join(f"{contrast:.3g}" for contrast in level)
            yield label, colour, observed.reshape(starts_ms.size, -1), fitted.reshape(starts_ms.size, -1)


def _draw(
    axes: Axes, x: Any, observed: np.ndarray, fitted: np.ndarray, colour: Any, label: str | None
) -> None:
    axes.plot(x, observed, ".", color=colour, ms=3, alpha=0.7)
    axes.plot(x, fitted, color=colour, lw=1.2, label=label, zorder=3)
