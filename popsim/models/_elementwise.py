"""Checking a model's arguments, and broadcasting its formula over numbers, arrays and DataArrays."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from popsim.errors import InputError

Values: TypeAlias = ArrayLike | xr.DataArray


def checked(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, above_low: bool = False
) -> Any:
    """`value` as a float, float array or float DataArray, once it is known to be finite and in range."""
    try:
        if value is None or isinstance(value, str) or np.iscomplexobj(value):
            raise TypeError
        numbers = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name}: must be real numbers, not {type(value).__name__}") from None
    valid = np.isfinite(numbers) & (numbers > low if above_low else numbers >= low) & (numbers <= high)
    if not valid.all():
        if math.isfinite(high):
            rule = f"above {low:g} and at most {high:g}" if above_low else f"from {low:g} to {high:g}"
        elif math.isfinite(low):
            rule = f"finite and {'above' if above_low else 'at least'} {low:g}"
        else:
            rule = "finite"
        raise InputError(f"{name}: must be {rule}, not {numbers[~valid][0]:g}")
    if isinstance(value, xr.DataArray):
        return value.copy(data=numbers)
    return numbers if numbers.ndim else float(numbers)


def checked_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, above_low: bool = False
) -> float:
    """As `checked`, for an argument that must be one number."""
    number = checked(name, value, low, high, above_low=above_low)
    if np.ndim(number):
        raise InputError(f"{name}: must be a single number")
    return float(number)


def check_field(
    model: object, name: str, low: float = -math.inf, high: float = math.inf, *, above_low: bool = False
) -> None:
    """Replace a frozen dataclass's field with a checked copy, which the caller's later edits can't reach."""
    object.__setattr__(model, name, checked(name, getattr(model, name), low, high, above_low=above_low))


def require_aligned(values: dict[str, Any]) -> None:
    """Refuse DataArrays whose labels differ, where xarray's arithmetic would drop the unshared ones."""
    labelled = {name: value for name, value in values.items() if isinstance(value, xr.DataArray)}
    try:
        xr.align(*labelled.values(), join="exact", copy=False)
    except ValueError:
        raise InputError(
            f"{', '.join(labelled)}: shared dimensions must have equal sizes and labels"
        ) from None


def elementwise(formula: Callable[..., Any], name: str, /, **values: Any) -> Any:
    """`formula(**values)` on plain arrays. DataArrays broadcast by name, and anything else as in NumPy."""
    labelled = [key for key, value in values.items() if isinstance(value, xr.DataArray)]
    plain = [key for key, value in values.items() if key not in labelled and np.ndim(value)]
    if not labelled:
        try:
            np.broadcast_shapes(*(np.shape(value) for value in values.values()))
        except ValueError:
            shapes = ", ".join(f"{key} {np.shape(values[key])}" for key in plain)
            raise InputError(f"{shapes}: these shapes don't broadcast; DataArrays cross by name") from None
        return formula(**values)
    if plain:
        raise InputError(f"{plain[0]}: must be a number or a DataArray, since {labelled[0]} is a DataArray")
    require_aligned(values)

    def positional(*arrays: Any) -> Any:
        shape = np.broadcast_shapes(*(np.shape(array) for array in arrays))
        return np.broadcast_to(formula(**dict(zip(values, arrays, strict=True))), shape).copy()

    return xr.apply_ufunc(positional, *values.values(), keep_attrs=False).rename(name)
