"""Draw a population from its recipe."""

import json
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim._core.helptext import takes_keys_of
from popsim._core.limits import check_memory
from popsim._core.provenance import provenance
from popsim._core.schema import FieldError, checked_seed
from popsim._core.seeds import stream
from popsim.population.dataset import checksum, sheet_attrs
from popsim.population.distributions import Distribution
from popsim.population.idle import warn_of_idle_settings
from popsim.population.maps import eye_stripes, orientation_map
from popsim.population.parameters import (
    LAYER_PARAMETERS,
    LAYERS,
    LAYERS_BY_DEPTH,
    PARAMETERS,
    POSITIONS,
    UNIT_PARAMETERS,
)
from popsim.population.spec import PopulationSpec

BYTES_PER_UNIT = 330
_FREQUENCY = UNIT_PARAMETERS["preferred_frequency_cpd"]

# Steps of an additive low-discrepancy sequence; x and y use the plastic number, which suits the plane.
# Units spread this evenly leave far less sampling error in the pools than random ones.
_EVEN_STEPS = np.array([1 / 1.324717957244746, 1 / 1.324717957244746**2, np.sqrt(2)])


@takes_keys_of(PopulationSpec)
def make_population(
    preset: str | PopulationSpec = "macaque", *, seed: int = 0, **settings: Any
) -> xr.Dataset:
    """Draw a sheet of units in three layers.

    Parameters
    ----------
    seed
        Fixes the maps and every draw. Each parameter has its own stream, so changing one leaves the rest.

    Returns
    -------
    A Dataset with one variable per parameter, on `unit` or (where a layer shares it) on `lamina`.
    Edit it, select from it or save it; `simulate` reads whatever it holds.

    Examples
    --------
    >>> population = make_population("macaque", n_units=900, parameters={"eye_gain_right": 0.5})
    >>> float(population.eye_gain_right.mean())
    0.5
    """
    seed = checked_seed(seed)
    base = preset if isinstance(preset, PopulationSpec) else PopulationSpec(preset=preset)
    spec = (given := base.changed(**settings)).resolved()
    warn_of_idle_settings(given, spec)
    check_memory("n_units", f"{spec.n_units:,} units", spec.n_units * BYTES_PER_UNIT, "use fewer")
    shared = {
        name: np.array([spec.value(layer, name) for layer in LAYERS], float) for name in LAYER_PARAMETERS
    }
    counts = _layer_counts(spec.n_units, shared["thickness_mm"])
    values = {name: np.empty(spec.n_units, np.float32) for name in POSITIONS | UNIT_PARAMETERS}
    for layer, count, end in zip(LAYERS, counts, np.cumsum(counts), strict=True):
        units = slice(end - count, end)
        for name, drawn in _LayerDraw(spec, seed, layer, units).everything().items():
            values[name][units] = drawn

    variables = {name: ("unit", values[name], entry.attrs) for name, entry in UNIT_PARAMETERS.items()}
    variables |= {name: ("lamina", shared[name], entry.attrs) for name, entry in LAYER_PARAMETERS.items()}
    coords = {name: ("unit", values[name], entry.attrs) for name, entry in POSITIONS.items()} | {
        "unit": ("unit", np.arange(spec.n_units), {"long_name": "unit number"}),
        "layer": ("unit", np.repeat(np.array(LAYERS, object), counts), {"long_name": "cortical layer"}),
        "lamina": ("lamina", np.array(LAYERS, object), {"long_name": "cortical layer"}),
    }
    recipe = json.dumps({"seed": seed, "population": spec.model_dump(exclude_none=True)})
    population = xr.Dataset(variables, coords, provenance("population", recipe, seed) | sheet_attrs(spec))
    population.attrs["checksum"] = checksum(population)
    return population


def _layer_counts(n_units: int, thickness_mm: NDArray) -> NDArray:
    """Units in proportion to thickness, and at least one in each layer."""
    ends = np.round(np.cumsum(thickness_mm) / thickness_mm.sum() * (n_units - len(LAYERS))).astype(int)
    return np.diff(ends, prepend=0) + 1


class _LayerDraw:
    """The random draws for one layer's units."""

    def __init__(self, spec: PopulationSpec, seed: int, layer: str, units: slice) -> None:
        self.spec, self.seed, self.layer, self.units = spec, seed, layer, units
        self.count = units.stop - units.start

    def everything(self) -> dict[str, NDArray]:
        values = self.positions()
        values |= self.from_maps(values["x_mm"], values["y_mm"])
        given = (name for name in UNIT_PARAMETERS if self.spec.setting(self.layer, name) is not None)
        values |= {name: self.values(name) for name in given}
        if "preferred_frequency_cpd" not in values:
            frequency_cpd = self.values("cycles_per_sigma") / values["rf_sigma_deg"]
            values["preferred_frequency_cpd"] = frequency_cpd.clip(max=_FREQUENCY.high)
        return {
            name: values[name] if name in values else self.values(name)
            for name in POSITIONS | UNIT_PARAMETERS
        }

    def positions(self) -> dict[str, NDArray]:
        rng = stream(self.seed, "position", self.layer)
        points = rng.random(3) + np.arange(self.count)[:, None] * _EVEN_STEPS
        # Jitter of one spacing breaks up the lattice, which could otherwise beat against the maps.
        points[:, :2] += rng.random((self.count, 2)) / np.sqrt(self.count)
        x, y, depth = (points % 1).astype(np.float32).T
        thickness = np.array([self.spec.setting(layer, "thickness_mm") for layer in LAYERS_BY_DEPTH])
        index = LAYERS_BY_DEPTH.index(self.layer)
        return {
            "x_mm": (x - 0.5) * self.spec.size_mm,
            "y_mm": (y - 0.5) * self.spec.size_mm,
            "depth_mm": thickness[:index].sum() + depth * thickness[index],
        }

    def from_maps(self, x_mm: NDArray, y_mm: NDArray) -> dict[str, NDArray]:
        stripes = eye_stripes(x_mm, y_mm, self.spec.stripe_width_mm, self.seed)
        dominance = self.values("dominance_strength") * stripes + self.values("dominance_bias")
        orientation = orientation_map(x_mm, y_mm, self.spec.orientation_period_mm, self.seed)
        return {
            "ocular_dominance": np.tanh(dominance + self.scatter("dominance_scatter")),
            "preferred_orientation_deg": (orientation + self.scatter("orientation_scatter_deg")) % 180,
            "rf_offset_x_deg": self.scatter("rf_scatter_deg", "x"),
            "rf_offset_y_deg": self.scatter("rf_scatter_deg", "y"),
        }

    def scatter(self, name: str, axis: str = "") -> NDArray:
        return self.values(name) * stream(self.seed, name, self.layer, axis).standard_normal(self.count)

    def values(self, name: str) -> NDArray:
        setting = self.spec.value(self.layer, name)
        if isinstance(setting, Distribution):
            quantiles = stream(self.seed, setting.group or name, self.layer).random(self.count)
            return setting.values_at(quantiles, PARAMETERS[name])
        if not isinstance(setting, list):
            return np.asarray(setting)
        per_layer = name in getattr(self.spec, self.layer)
        table, expected = (self.layer, self.count) if per_layer else ("parameters", self.spec.n_units)
        if len(setting) != expected:
            raise FieldError(f"{table}.{name}", f"needs {expected} values, one per unit, not {len(setting)}")
        return np.array(setting if per_layer else setting[self.units], float)
