"""Check the numbers and labelled arrays that models, analyses and fits are given."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from popsim.errors import InputError

_UNALIGNED = "arguments that share a dimension must have the same labels along it"


def out_of_range(
    numbers: np.ndarray, low: float = -math.inf, high: float = math.inf, above_low: bool = False
) -> np.ndarray:
    """Those of the numbers that are not finite, or lie outside the limits."""
    inside = (numbers > low if above_low else numbers >= low) & (numbers <= high)
    return numbers[~(np.isfinite(numbers) & inside)]


def single(name: str, value: Any) -> float:
    if np.ndim(value):
        raise InputError(f"{name}: must be a single number")
    return float(value)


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
    if (wrong := out_of_range(numbers, low, high, above_low)).size:
        if math.isfinite(high):
            rule = f"above {low:g} and at most {high:g}" if above_low else f"from {low:g} to {high:g}"
        elif math.isfinite(low):
            rule = f"finite and {'above' if above_low else 'at least'} {low:g}"
        else:
            rule = "finite"
        raise InputError(f"{name}: must be {rule}, not {wrong[0]:g}")
    if isinstance(value, xr.DataArray):
        return value.copy(data=numbers)
    return numbers if numbers.ndim else float(numbers)


def checked_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, above_low: bool = False
) -> float:
    """As `checked`, for an argument that must be one number."""
    return single(name, checked(name, value, low, high, above_low=above_low))


def aligned(*arrays: xr.DataArray, complaint: str = _UNALIGNED) -> tuple[xr.DataArray, ...]:
    """Refuse DataArrays whose labels differ, where xarray's arithmetic would drop the unshared ones."""
    try:
        return xr.align(*arrays, join="exact", copy=False)
    except ValueError:
        raise InputError(complaint) from None


def require_aligned(values: Mapping[str, Any]) -> None:
    """As `aligned`, for those of the named values that are DataArrays."""
    labelled = {name: value for name, value in values.items() if isinstance(value, xr.DataArray)}
    complaint = f"{', '.join(labelled)}: shared dimensions must have equal sizes and labels"
    aligned(*labelled.values(), complaint=complaint)


def holds_finite_numbers(coordinate: xr.DataArray) -> bool:
    return coordinate.dtype.kind in "fiu" and bool(np.isfinite(coordinate.values).all())


def require_number(name: str, value: Any, *, positive: bool = False) -> None:
    if not isinstance(value, Real) or not math.isfinite(value) or (positive and value <= 0):
        raise InputError(f"{name}: must be a finite number{' above 0' if positive else ''}, not {value!r}")


def equal_step(name: str, time: np.ndarray, slack: float = 1e-5) -> float | None:
    """The step between times that must be evenly spaced, to within `slack` of it. None for a single time."""
    if time.size < 2:
        return None
    step = (float(time[-1]) - float(time[0])) / (time.size - 1)
    if not np.isfinite(time).all() or step <= 0 or np.abs(np.diff(time) - step).max() > slack * step:
        raise InputError(f"{name}: time must rise in equal steps")
    return step


def require_labelled(name: str, data: object, *, real: bool = False) -> None:
    """Check that `data` is one labelled variable that holds numbers."""
    if not isinstance(data, xr.DataArray):
        advice = ""
        if isinstance(data, xr.Dataset):
            advice = f"; pick one variable of it ({', '.join(map(str, data.data_vars))})"
        raise InputError(f"{name}: must be a DataArray, not {type(data).__name__}{advice}")
    if data.dtype.kind not in ("biuf" if real else "biufc"):
        raise InputError(f"{name}: must hold {'real ' * real}numbers, not {data.dtype}")
