"""Read a population Dataset, which a user may have edited, into checked plain arrays."""

import json
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from popsim._core.schema import FieldError
from popsim.errors import suggest
from popsim.population.parameters import (
    LAYER_PARAMETERS,
    LAYERS,
    MAP_PARAMETERS,
    PARAMETERS,
    POSITIONS,
    UNIT_PARAMETERS,
)
from popsim.population.spec import Sheet


@dataclass(frozen=True)
class Units:
    """A population as the engine and the instruments read it. `units[name]` has one value per unit."""

    sheet: Sheet
    label: NDArray
    layer: NDArray[np.int8]  # index into LAYERS
    values: dict[str, NDArray[np.float32]]
    shared: dict[str, NDArray[np.float64]]  # one value per layer

    def __len__(self) -> int:
        return len(self.layer)

    def __getitem__(self, name: str) -> NDArray[np.float32]:
        return self.values[name]

    def places_of(self, numbers: Sequence[int], field: str) -> NDArray:
        """The indices of the units with these numbers, which were given as `field`."""
        if not (labels := pd.Index(self.label)).is_unique:
            raise FieldError(field, "cannot name units, since the population repeats a unit number")
        if ((places := labels.get_indexer(list(numbers))) < 0).any():
            raise FieldError(field, f"the population has no unit {numbers[places.argmin()]}")
        return places

    def abridged(self) -> "Units":
        """With just one value where all units share it, which spares most arithmetic on the parameters."""
        return replace(self, values={name: _abridged(values) for name, values in self.values.items()})

    def visual_position_deg(self) -> tuple[NDArray, NDArray]:
        """The centres of the receptive fields."""
        return (
            self["x_mm"] / self.sheet.magnification_x_mm_per_deg + self["rf_offset_x_deg"],
            self["y_mm"] / self.sheet.magnification_y_mm_per_deg + self["rf_offset_y_deg"],
        )

    def checksum(self) -> int:
        total = zlib.crc32(json.dumps(sheet_attrs(self.sheet)).encode())
        # A neutral parameter is left out, so that a population saved without it keeps its checksum.
        own = (array for name, array in (self.values | self.shared).items() if not _is_neutral(name, array))
        for array in (self.layer, *own):
            total = zlib.crc32(np.ascontiguousarray(array).data, total)
        return total


def _abridged(values: NDArray) -> NDArray:
    return values[:1] if values[0] == values[-1] and (values == values[0]).all() else values


def _is_neutral(name: str, values: NDArray) -> bool:
    neutral = PARAMETERS[name].neutral if name in PARAMETERS else None
    return neutral is not None and bool((values == neutral).all())


def sheet_attrs(sheet: Sheet) -> dict[str, Any]:
    """The sheet's settings in forms that NetCDF can store."""
    return {key: getattr(sheet, key) for key in Sheet.model_fields} | {"disable": " ".join(sheet.disable)}


def checksum(population: xr.Dataset) -> int:
    """Changes when anything that the simulator reads is edited."""
    return read_units(population).checksum()


def read_units(population: xr.Dataset) -> Units:
    """Check a population and return its arrays. Errors name the variable, under `population.`."""
    if not isinstance(population, xr.Dataset) or not population.sizes.get("unit"):
        raise FieldError("population", "must be a Dataset with units, as make_population returns")
    try:
        return _read(population)
    except FieldError as error:
        raise error.under("population") from None


def _read(population: xr.Dataset) -> Units:
    for name in MAP_PARAMETERS.keys() & population.variables.keys():
        raise FieldError(name, "acts only when units are drawn; pass it to make_population")
    sheet, layer = _sheet(population), _layer_index(population)
    values = {}
    for name, parameter in (POSITIONS | UNIT_PARAMETERS).items():
        array = _variable(population, name, "unit", parameter.neutral)
        parameter.check(name, array)
        values[name] = array.astype(np.float32, copy=False)
    for name in ("x_mm", "y_mm"):
        if np.abs(values[name]).max() > sheet.size_mm / 2 * (1 + 1e-6):
            raise FieldError(name, f"puts a unit off the sheet, whose size_mm is {sheet.size_mm:g}")
    laminae = list(_variable(population, "lamina", "lamina"))
    if sorted(laminae) != sorted(LAYERS):
        raise FieldError("lamina", f"must list {', '.join(LAYERS)}")
    shared = {}
    for name, parameter in LAYER_PARAMETERS.items():
        array = _variable(population, name, "lamina", parameter.neutral)
        parameter.check(name, array)
        shared[name] = array[[laminae.index(layer_name) for layer_name in LAYERS]].astype(float)
    return Units(sheet, population["unit"].values, layer, values, shared)


def _sheet(population: xr.Dataset) -> Sheet:
    for key in Sheet.model_fields.keys() - population.attrs.keys():
        raise FieldError(key, "is missing from the attributes")
    settings = {key: population.attrs[key] for key in Sheet.model_fields}
    if isinstance(settings["disable"], str):
        settings["disable"] = settings["disable"].replace(",", " ").split()
    return Sheet(**settings)


def _layer_index(population: xr.Dataset) -> NDArray[np.int8]:
    names = _variable(population, "layer", "unit")
    index = pd.Index(LAYERS, dtype=object).get_indexer(pd.Index(names, dtype=object)).astype(np.int8)
    if (index < 0).any():
        wrong = names[index < 0][0]
        raise FieldError("layer", f"unknown layer '{wrong}'; {suggest(wrong, LAYERS)}")
    return index


def _variable(population: xr.Dataset, name: str, dim: str, neutral: float | None = None) -> NDArray:
    if name not in population.variables:
        if neutral is None:
            raise FieldError(name, "is missing")
        return np.broadcast_to(np.float32(neutral), population.sizes[dim])
    variable = population.variables[name]
    if variable.dims not in ((), (dim,)):
        raise FieldError(name, f"must be one number or lie along '{dim}', not {variable.dims}")
    return np.broadcast_to(variable.values, population.sizes.get(dim, 1))


def swap_eyes(population: xr.Dataset) -> xr.Dataset:
    """The mirror image of a population: what was true of the left eye is true of the right."""
    signed = (
        "ocular_dominance",
        "phase_disparity_deg",
        "position_disparity_x_deg",
        "position_disparity_y_deg",
    )
    mirrored = {
        name: population[name].copy(data=-population[name].values) for name in signed if name in population
    }
    return population.assign(mirrored).assign(
        eye_gain_left=population.eye_gain_right.assign_attrs(population.eye_gain_left.attrs),
        eye_gain_right=population.eye_gain_left.assign_attrs(population.eye_gain_right.attrs),
    )
