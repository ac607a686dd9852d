"""Data whose runs or units do not share their time bins or conditions, taken a like part at a time."""

import re
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from popsim.errors import InputError
from popsim.recordings.labels import BOOKKEEPING, distinct
from popsim.recordings.names import stimulus_key

# Takes one part, and then the same part of each array that goes with it.
Analysis = Callable[..., Any]
_OWNERS = ("run", "unit", "site")


def each_with_own_bins(analysis: Analysis, data: xr.DataArray, *beside: Any) -> Any:
    """For what `open_runs` returns, whose `has_bin` says which of all the runs' times each one has."""
    if "has_bin" not in data.coords or "time" not in data.dims:
        return analysis(data, *beside)
    has_bin = data["has_bin"]
    if has_bin.ndim == 1:
        return analysis(*_selected([data, *beside], {"time": has_bin.values}, drop="has_bin"))
    rows = has_bin.transpose(..., "time").values
    dim = next(dim for dim in has_bin.dims if dim != "time")
    groups = distinct(pd.DataFrame(rows))
    found = _apart(analysis, [data, *beside], dim, groups, lambda first: {"time": rows[first]}, "has_bin")
    if "time" in found.dims and found.sizes["time"] == data.sizes["time"]:
        return found.assign_coords(has_bin=has_bin.variable)
    return found


def own_keys(data: xr.DataArray) -> list[str]:
    """The labels that say what each run or unit was shown, if they do not all share their conditions."""
    labels = {
        str(name): label.dims
        for name, label in data.coords.variables.items()
        if "condition" in label.dims and name not in ("condition", *BOOKKEEPING)
    }
    own = [name for name, dims in labels.items() if len(dims) == 2 and set(dims) & set(_OWNERS)]
    known = [name for name in own if stimulus_key(name)]
    return known or ([] if ("condition",) in labels.values() else own)


def each_with_own_conditions(analysis: Analysis, data: xr.DataArray, *beside: Any) -> Any:
    """Within each part, the labels lie on `condition` alone, and conditions that only pad it are gone."""
    if not (keys := own_keys(data)):
        return analysis(*_without_padding([data, *beside]))
    dim = next(dim for dim in data[keys[0]].dims if dim != "condition")
    keys = [key for key in keys if dim in data[key].dims]
    rows = np.hstack([data[key].transpose(dim, "condition").values for key in keys])

    def shared(*arrays: Any) -> Any:
        labels = {key: arrays[0][key].variable.isel({dim: 0}) for key in keys}
        arrays = tuple(_relabelled(each, labels) for each in arrays)
        return each_with_own_conditions(analysis, *arrays)

    return _apart(shared, [data, *beside], dim, distinct(pd.DataFrame(rows)), lambda _: {})


def _relabelled(array: Any, labels: dict[str, xr.Variable]) -> Any:
    if not isinstance(array, xr.DataArray) or "condition" not in array.dims:
        return array
    others = [name for name, c in array.coords.variables.items() if c.ndim > 1 and "condition" in c.dims]
    return array.drop_vars([name for name in others if name not in BOOKKEEPING]).assign_coords(labels)


def _without_padding(arrays: Sequence[Any]) -> Sequence[Any]:
    data = arrays[0]
    labels = [
        c for name, c in data.coords.variables.items() if c.dims == ("condition",) and name != "condition"
    ]
    if not (unlabelled := [label.isnull().values for label in labels if label.dtype.kind == "f"]):
        return arrays
    padding = np.all(unlabelled, axis=0)
    if padding.any():
        rest = data.variable.isel(condition=padding).isnull()
        padding[padding] = rest.all([dim for dim in rest.dims if dim != "condition"]).values
    return _selected(arrays, {"condition": ~padding}) if 0 < padding.sum() < padding.size else arrays


def _selected(arrays: Sequence[Any], picks: dict[Hashable, NDArray], drop: str | None = None) -> list[Any]:
    return [
        each.isel(picks, missing_dims="ignore").drop_vars(drop or [], errors="ignore")
        if isinstance(each, xr.DataArray)
        else each
        for each in arrays
    ]


def _apart(
    analysis: Analysis,
    arrays: Sequence[Any],
    dim: Hashable,
    groups: NDArray[np.intp],
    narrowed: Callable[[int], dict[Hashable, NDArray]],
    drop: str | None = None,
) -> Any:
    """A part that the analysis refuses is NaN, with that reason, unless it refuses them all."""
    results, places, errors = [], [], []
    for members in pd.Series(groups).groupby(groups).indices.values():
        try:
            found = analysis(*_selected(arrays, {dim: members} | narrowed(members[0]), drop))
        except InputError as error:
            errors.append(error)
            continue
        results.append(found)
        places.append(members)
    if not results:
        raise errors[0]
    data, labels = arrays[0], set.intersection(*(set(each.coords) for each in results))
    own = {name: c for name, c in data.coords.variables.items() if dim in c.dims}
    bare = [
        each.drop_vars([name for name in each.coords if name in own or name not in labels]).assign_coords(
            {dim: members}
        )
        for each, members in zip(results, places, strict=True)
    ]
    if any("condition" in each.dims for each in bare):
        bare = [each if "condition" in each.dims else each.expand_dims("condition") for each in bare]
        bare = [each.assign_coords(condition=np.arange(each.sizes["condition"])) for each in bare]
    kinds: dict[str, Any] = {"data_vars": "all"} if isinstance(bare[0], xr.Dataset) else {}
    joined = xr.concat(bare, dim, coords="different", compat="equals", join="outer", **kinds)
    joined = joined.reindex({dim: np.arange(data.sizes[dim])}).drop_vars([dim])
    kept = {name: c for name, c in own.items() if set(c.dims) <= set(joined.dims) - {"condition", "time"}}
    lines = (line for each in results for line in re.split(r"\n|\. (?=\d)", each.attrs.get("nan_reason", "")))
    reasons = dict.fromkeys(
        [*(re.sub(r"\d+ of \d+: ", "", line) for line in lines if line), *map(str, errors)]
    )
    return joined.assign_coords(kept).assign_attrs(
        {"nan_reason": ". ".join(list(reasons)[:8])} if reasons else {}
    )
