"""Means over members, with bootstrap intervals."""

from copy import deepcopy

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim._core.seeds import stream
from popsim.comparison.levels import LAYER_GROUPS, LEVELS, UNPOOLED, in_layer
from popsim.comparison.measures import MEASURES, resolutions

CONFIDENCE = 0.95
_RESAMPLES = 2000

# For a number of groups: how often each is drawn, and the generator as that leaves it.
_Draws = dict[int, tuple[NDArray, np.random.Generator]]


def mean_of(values: NDArray) -> NDArray:
    """The mean over the last axis of what is not NaN."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=-1) / np.isfinite(values).sum(axis=-1)


def sd_of(values: NDArray) -> NDArray:
    """The standard deviation over the last axis of what is not NaN."""
    return np.sqrt(mean_of((values - mean_of(values)[..., None]) ** 2))


def resampled_means(
    values: NDArray, groups: NDArray, rng: np.random.Generator, known: _Draws | None = None
) -> NDArray:
    """Bootstrap means (measure, resample) of `values` (measure, member), drawing whole groups.

    A plain bootstrap of a few groups, such as eight probes, is too narrow. Scaling each deviation by a draw
    of the uncertainty in its size widens it as Student's t does. Fewer than two groups give NaN.
    Calls whose `rng` starts alike can share `known`, since drawing takes most of the time.
    """
    belongs = groups[:, None] == np.unique(groups)
    sums, counts = np.nan_to_num(values) @ belongs, np.isfinite(values).astype(float) @ belongs
    if (n_groups := belongs.shape[1]) < 2:
        return np.full((len(values), _RESAMPLES), np.nan)
    known = {} if known is None else known
    if n_groups not in known:
        known[n_groups] = (
            rng.multinomial(n_groups, np.full(n_groups, 1 / n_groups), _RESAMPLES).T.astype(float),
            rng,
        )
    draws, rng = known[n_groups][0], deepcopy(known[n_groups][1])
    mean, n_used = mean_of(values)[:, None], (counts > 0).sum(axis=1, keepdims=True)
    widening = np.sqrt(n_used / rng.chisquare(np.maximum(n_used - 1, 1), (len(values), _RESAMPLES)))
    with np.errstate(invalid="ignore"):
        return np.where(n_used > 1, mean + ((sums @ draws) / (counts @ draws) - mean) * widening, np.nan)


def limits(resamples: NDArray) -> NDArray:
    """The lower and upper limit (2, measure)."""
    tails = [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2]
    usable = [row[np.isfinite(row)] for row in resamples]
    return np.array([np.quantile(row, tails) if row.size else [np.nan, np.nan] for row in usable]).T


def level_means(values: xr.DataArray, level: str) -> xr.DataArray:
    """The mean of a level's members, along (measure, layer); NaN if it has none."""
    own = values["member_level"].values == level
    means = [mean_of(values.values[:, own & in_layer(values, layer)]) for layer in LAYER_GROUPS]
    coords = {"measure": values["measure"].values, "layer": np.array(LAYER_GROUPS, object)}
    return xr.DataArray(np.stack(means, axis=1), coords, ("measure", "layer"))


def summarize(values: xr.DataArray, seed: int) -> xr.Dataset:
    """Each level's mean, its difference from the single units', and the part that pooling makes."""
    levels = [level for level in LEVELS if level in values["member_level"].values]
    shape = (values.sizes["measure"], len(levels), len(LAYER_GROUPS))
    means, counts = np.empty(shape), np.empty(shape, int)
    bounds, gap_bounds, pooling_bounds = np.full((3, 2, *shape), np.nan)
    pooling_gaps = np.full(shape, np.nan)
    for column, layer in enumerate(LAYER_GROUPS):
        resamples, known = {}, dict[str, _Draws]()
        for row, level in enumerate(levels):
            own = values.isel(member=(values["member_level"].values == level) & in_layer(values, layer))
            # A model, or the potential, has the members of another level, so the two are resampled alike.
            members = "unit" if level == "potential" else level.removeprefix("model_")
            rng = stream(seed, "bootstrap", members, layer)
            resamples[level] = resampled_means(
                own.values, own["member_group"].values, rng, known.setdefault(members, {})
            )
            means[:, row, column], counts[:, row, column] = mean_of(own.values), own.count("member")
            bounds[..., row, column] = limits(resamples[level])
            # The typical cell is no sample, so only the units' mean is uncertain.
            drawn = means[:, row, column, None] if level == "typical" else resamples[level]
            gap_bounds[..., row, column] = limits(drawn - resamples["unit"])
        for level, unpooled in UNPOOLED.items():
            row = levels.index(level)
            pooling_gaps[:, row, column] = means[:, row, column] - means[:, levels.index(unpooled), column]
            pooling_bounds[..., row, column] = limits(resamples[level] - resamples[unpooled])
    for row, name in enumerate(values["measure"].values):  # widening can overshoot what is possible
        bounds[:, row] = bounds[:, row].clip(MEASURES[name].low, MEASURES[name].high)
    gaps, dims = means - means[:, :1], ("measure", "level", "layer")
    resolution = resolutions(values["measure"]).values[:, None, None]
    differs, pooling_differs = (
        ((low > 0) | (high < 0)) & (np.abs(gap) > resolution)
        for gap, (low, high) in ((gaps, gap_bounds), (pooling_gaps, pooling_bounds))
    )
    variables = {
        "estimate": (means, "mean over the level's members"),
        "estimate_low": (bounds[0], "lower limit of the mean"),
        "estimate_high": (bounds[1], "upper limit of the mean"),
        "n_members": (counts, "members with a value"),
        "difference": (gaps, "the level's mean less the single units'"),
        "difference_low": (gap_bounds[0], "lower limit of the difference"),
        "difference_high": (gap_bounds[1], "upper limit of the difference"),
        "differs": (differs, "the difference is beyond its interval and the numerical error"),
        "pooling_difference": (pooling_gaps, "a pooled level's mean less that of its signal in single units"),
        "pooling_differs": (pooling_differs, "that is beyond its interval and the numerical error"),
    }
    coords = {
        "measure": values["measure"].values,
        "level": np.array(levels, object),
        "level_long_name": ("level", np.array([LEVELS[level] for level in levels], object)),
        "layer": np.array(LAYER_GROUPS, object),
    }
    return xr.Dataset(
        {name: (dims, data, {"long_name": text}) for name, (data, text) in variables.items()}, coords
    )
