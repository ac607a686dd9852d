"""Checking and broadcasting the arguments of the field models of Sit et al. and their rivals."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim._core.arguments import aligned, out_of_range, single
from popsim.errors import InputError

Floats = NDArray[np.float64]
Value = float | xr.DataArray
Values = float | Sequence[float] | Floats | xr.DataArray
Rule = Literal["finite", "above 0", "0 or more", "from 0 to 1"]

_LIMITS: dict[Rule, dict[str, Any]] = {
    "finite": {},
    "above 0": {"low": 0, "above_low": True},
    "0 or more": {"low": 0},
    "from 0 to 1": {"low": 0, "high": 1},
}


def labelled(name: str, value: Values, rule: Rule, dim: str | None = None) -> xr.DataArray:
    """A checked argument. A plain list becomes a dimension, named `dim` or else after the argument."""
    try:
        values = np.asarray(value)
    except ValueError:
        values = np.array(None)
    if values.dtype.kind not in "fiu" or values.size == 0:
        raise InputError(f"{name}: must be one or more numbers")
    if (wrong := out_of_range(values, **_LIMITS[rule])).size:
        raise InputError(f"{name}: must be {rule if np.isfinite(wrong[0]) else 'finite'}, not {wrong[0]:g}")
    if isinstance(value, xr.DataArray):
        return value.astype(np.float64)
    if values.ndim > 1:
        raise InputError(f"{name}: an array of {values.ndim} dimensions must be a DataArray, to name them")
    values = values.astype(np.float64)
    return xr.DataArray(values, {dim or name: values}) if values.ndim else xr.DataArray(values)


def number(name: str, value: float, rule: Rule) -> float:
    """A checked argument that sets the shape of the result, and so cannot vary."""
    return single(name, labelled(name, value, rule))


def check_fields(parameters: object, rule: Rule, *names: str) -> None:
    for name in names:
        value = getattr(parameters, name)
        if labelled(name, value, rule).ndim and not isinstance(value, xr.DataArray):
            raise InputError(f"{name}: must be a number, or a DataArray to give each unit its own")


def for_each(
    function: Callable[..., Floats], arguments: Mapping[str, Value], axes: Mapping[str, Any]
) -> xr.DataArray:
    """Call `function` with plain numbers for each combination of `arguments`; it returns values on `axes`."""
    arrays = dict(zip(arguments, aligned(*map(xr.DataArray, arguments.values())), strict=True))
    sizes = {dim: size for array in arrays.values() for dim, size in array.sizes.items()}
    if taken := set(sizes) & set(axes):
        raise InputError(f"an argument varies along '{taken.pop()}', which is a dimension of the result")
    spread = {name: array.variable.set_dims(sizes).values for name, array in arrays.items()}
    result = np.empty((*sizes.values(), *map(len, axes.values())))
    for place in np.ndindex(*sizes.values()):
        result[place] = function(**{name: float(values[place]) for name, values in spread.items()})
    coords = {name: coord.variable for array in arrays.values() for name, coord in array.coords.items()}
    return xr.DataArray(result, {**coords, **axes}, (*sizes, *axes))
