"""Widen a pool of spikes around single units, and find where it stops behaving like them."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.spatial import KDTree

from popsim._core.seeds import stream
from popsim.comparison.design import Design
from popsim.comparison.experiment import Experiment, sample
from popsim.comparison.intervals import mean_of, sd_of
from popsim.comparison.levels import ALL_LAYERS, as_level, curves_of, joined
from popsim.comparison.likeness import FEWEST_WITH_A_VALUE, cell_like_radius
from popsim.comparison.measures import measure

_RADII_MM = 0.025 * 2.0 ** np.arange(8)
_MOST_CENTRES = 60
_MOST_SAMPLES, _FEWEST_UNITS = 30e6, 2000  # of the recording from which the pools are summed


def pool_by_radius(experiment: Experiment, design: Design, responsive: NDArray) -> xr.Dataset:
    """The measures of Gaussian pools centred on `responsive` units. A radius is a sigma, as for a probe."""
    units, seed = experiment.units, experiment.spec.seed
    centres = sample(responsive, _MOST_CENTRES, seed, "pool centres")
    position_mm = np.stack([units[name] for name in ("x_mm", "y_mm", "depth_mm")], axis=1).astype(float)
    bins = experiment.settings
    per_unit = len(experiment.conditions) * (bins["end_ms"] - bins["start_ms"]) / bins["step_ms"]
    chance = _chance_of_recording(position_mm, centres, max(_MOST_SAMPLES / per_unit, _FEWEST_UNITS))
    recorded = np.flatnonzero(stream(seed, "pooled units").random(len(units)) < chance)
    curves = curves_of(experiment, design, experiment.run(experiment.population, ["rate"], recorded)["rate"])

    radii_mm = np.append(0, _RADII_MM[units.sheet.size_mm / 2 >= _RADII_MM])
    squared = ((position_mm[centres, None] - position_mm[recorded]) ** 2).sum(axis=-1)
    pools = []
    for radius_mm in radii_mm:
        reach = np.exp(-squared / (2 * radius_mm**2)) if radius_mm else centres[:, None] == recorded
        weights = reach / chance[recorded]
        weights /= weights.sum(axis=1, keepdims=True)
        pooled = {
            name: (curve.dims, np.einsum("pm,m...->p...", weights, curve.values), curve.attrs)
            for name, curve in curves.data_vars.items()
        }
        pools.append(as_level(xr.Dataset(pooled, curves.coords), "pool", ALL_LAYERS, centres, centres))
    found = measure(joined(pools), experiment.spec.engine.threads)
    values = found.values.reshape(found.sizes["measure"], len(radii_mm), len(centres))
    with_value = np.isfinite(values).sum(axis=-1)
    values[with_value < FEWEST_WITH_A_VALUE * with_value[:, :1]] = np.nan
    dims = ("measure", "radius_mm")
    variables = {
        "pooled": (dims, mean_of(values), {"long_name": "mean over the pools"}),
        "pooled_sd": (dims, sd_of(values), {"long_name": "standard deviation over the pools"}),
    }
    radius = ("radius_mm", radii_mm, {"long_name": "sigma of the pool; 0 is the unit alone", "units": "mm"})
    by_radius = xr.Dataset(variables, {"measure": found["measure"].values, "radius_mm": radius})
    return by_radius.assign(cell_like_radius_mm=cell_like_radius(by_radius))


def _chance_of_recording(position_mm: NDArray, centres: NDArray, budget: float) -> NDArray:
    """1 near the centres. Beyond the budget, far units are thinned out and weigh more to make up for it."""
    if len(position_mm) <= budget:
        return np.ones(len(position_mm))
    squared = np.maximum(KDTree(position_mm[centres]).query(position_mm)[0] ** 2, 1e-12)
    full_within = brentq(lambda area: np.minimum(area / squared, 1).sum() - budget, 0, squared.max())
    return np.minimum(max(full_within, 1e-12) / squared, 1)
