"""Saying why a result is NaN, in its attribute `nan_reason`."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from popsim.analysis._labels import as_dataset

Reasons = Mapping[str, ArrayLike]
Result = TypeVar("Result", xr.DataArray, xr.Dataset)

MISSING = "the data hold NaN"
IN_NOISE = "no response stands above the noise; average more trials"
HIDDEN_BY_NOISE = "noise could have crossed the level that is timed; average more trials, or use wider bins"


def withhold(result: Result, reasons: Reasons, otherwise: str = MISSING) -> Result:
    """`result` with NaN, or False in a flag, wherever the mask of a reason is true.

    Each NaN is counted under the first reason that holds for it, or else under `otherwise`.
    """
    if isinstance(result, xr.Dataset):
        return gather({str(name): withhold(each, reasons, otherwise) for name, each in result.items()})
    withheld = np.zeros(result.shape, bool)
    counts: dict[str, int] = {}
    for reason, mask in (*reasons.items(), (otherwise, np.isnan(result.values))):
        new = np.asarray(mask) & ~withheld
        counts[reason] = counts.get(reason, 0) + int(new.sum())
        withheld = withheld | new
    if result.dtype == bool:
        return result.copy(data=result.values & ~withheld)
    result = result.copy(data=np.where(withheld, np.nan, result.values))
    lines = [f"{count} of {result.size}: {reason}" for reason, count in counts.items() if count]
    return result.assign_attrs(nan_reason=". ".join(lines)) if lines else result


def gather(variables: Mapping[str, xr.DataArray]) -> xr.Dataset:
    """A Dataset that repeats its variables' reasons, so that printing it shows them."""
    names: dict[str, list[str]] = {}
    for name, variable in variables.items():
        if "nan_reason" in variable.attrs:
            names.setdefault(variable.attrs["nan_reason"], []).append(name)
    lines = [f"{', '.join(each)}: {reason}" for reason, each in names.items()]
    return as_dataset(variables).assign_attrs({"nan_reason": "\n".join(lines)} if lines else {})
