"""Checking a model's fields, and broadcasting its formula over numbers, arrays and DataArrays."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from popsim._core.arguments import checked, require_aligned
from popsim.errors import InputError

Values: TypeAlias = ArrayLike | xr.DataArray


def check_field(
    model: object, name: str, low: float = -math.inf, high: float = math.inf, *, above_low: bool = False
) -> None:
    """Replace a frozen dataclass's field with a checked copy, which the caller's later edits can't reach."""
    object.__setattr__(model, name, checked(name, getattr(model, name), low, high, above_low=above_low))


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
