"""Unpack nested cell arrays and struct arrays into one array, or into a table."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from popsim.errors import InputError
from popsim.recordings.names import is_setting, rank_as
from popsim.recordings.readers.arrays import axis_named
from popsim.recordings.readers.variables import Variables, field_of, is_list, length_of

_MOST_COLUMNS = 32  # of a matrix that is split into columns


def padded(value: Any, name: str, trial_axis: int | None = None) -> NDArray:
    """Cells that hold arrays of unequal sizes, as one array with NaN after the shorter ones.

    `trial_axis` counts back from the last axis, which is -1.
    """
    if not is_list(value):
        return np.asanyarray(value)
    parts = [padded(each, name, trial_axis) for each in value]
    if any(part.dtype.kind not in "biufc" for part in parts):
        raise InputError(f"variable: {name} must hold numbers")
    ndim = max((part.ndim for part in parts), default=0)
    largest = tuple(map(max, zip(*(part.shape for part in parts if part.ndim == ndim), strict=True)))
    parts = [_with_all_axes(part, largest, trial_axis) for part in parts]
    whole = np.full(
        (len(parts), *np.max([part.shape for part in parts], axis=0).astype(int)),
        np.nan,
        np.result_type(float, *parts),
    )
    for place, part in enumerate(parts):
        whole[place, ...][tuple(slice(size) for size in part.shape)] = part
    return whole


def _with_all_axes(part: NDArray, largest: tuple[int, ...], trial_axis: int | None) -> NDArray:
    """MATLAB's readers drop an axis of length 1. The other cells' sizes tell which it was."""
    if part.ndim == (ndim := len(largest)) - 1:
        for axis in sorted(range(ndim), key=lambda axis: axis - ndim != trial_axis):
            if part.shape == largest[:axis] + largest[axis + 1 :]:
                return np.expand_dims(part, axis)
    return part.reshape((1,) * (ndim - part.ndim) + part.shape)


def as_rows(variables: Variables, name: str, needed: Sequence[str] = ()) -> pd.DataFrame:
    """A row for each number in `name`. Each level of its cells takes the labels that have as many entries."""
    response, fields = variables.values[name], variables.beside(name)
    for other in needed:
        if other in variables.values and other != name:
            fields[field_of(other)] = variables.values[other]
    entries = list(
        _entries(response, {k: v for k, v in fields.items() if not isinstance(v, xr.Variable)}, ())
    )
    if not entries:
        raise InputError(f"{variables.where}: {name} is empty")
    counts = [len(values) for values, _, _ in entries]
    table = {field_of(name): np.concatenate([values for values, _, _ in entries])}
    for key in dict.fromkeys(key for _, labels, _ in entries for key in labels):
        parts = [
            np.broadcast_to(labels.get(key, np.nan), count)
            for (_, labels, _), count in zip(entries, counts, strict=True)
        ]
        is_text = any(part.dtype.kind in "OUS" for part in parts)
        table[key] = np.concatenate(parts, dtype=object if is_text else None)
    # The elements of a struct array that each hold a whole curve are units.
    elements = [place[0] for _, _, place in entries if place]
    has_curves = any(
        len(place) > 1 or any(np.ndim(v) for v in labels.values()) for _, labels, place in entries if place
    )
    if has_curves and not any(rank_as(role, key) is not None for key in table for role in ("unit", "site")):
        settings = {
            key: values
            for key, values in fields.items()
            if is_setting(key) and length_of(values) == len(response) and all(map(np.isscalar, values))
        }
        # Unless their own settings tell them all apart. A unit may have a preferred size too.
        are_conditions = bool(settings) and not pd.DataFrame(settings).duplicated().any()
        is_named_so = axis_named(field_of(name.rpartition(".")[0])) == "unit"
        if is_named_so or not are_conditions:
            table["unit"] = np.repeat(elements, counts)
        elif "." not in name and all(is_list(each) and len(each) == len(response) for each in response):
            raise variables.ambiguous(
                f"{next(iter(settings))} fits both axes of {name}, so name them with the dims option"
            )
    return pd.DataFrame(table)


def _entries(
    response: Any, fields: Mapping[str, Any], place: tuple[int, ...]
) -> Iterator[tuple[NDArray, dict[str, Any], tuple[int, ...]]]:
    """Vectors of responses, each with labels that are single values or as long as it."""
    count = length_of(response) or 1
    along = {key: value for key, value in fields.items() if length_of(value) == count and length_of(response)}
    fixed = {key: value for key, value in fields.items() if key not in along}
    if (
        np.ndim(response) > 1
        if not is_list(response)
        else any(length_of(each) is not None for each in response)
    ):
        if not is_list(response) and not along:
            raise InputError("dims: the responses hold matrices whose rows nothing labels; name their axes")
        for index, each in enumerate(response):
            yield from _entries(
                each, fixed | {key: value[index] for key, value in along.items()}, (*place, index)
            )
        return
    if not (values := np.atleast_1d(np.asarray(response))).size:
        return
    labels = {}
    for key, value in fields.items():
        if key in along and is_list(value):
            value = [np.nan if length_of(each) == 0 else each for each in value]
        try:
            array = np.asarray(value)
        except ValueError:  # cells of unequal sizes
            continue
        if array.dtype.kind not in "biufUSO" or (
            array.dtype == object and not all(map(np.isscalar, array.flat))
        ):
            continue
        if array.ndim == (key in along):
            labels[key] = array
        elif key in along and array.ndim == 2 and array.shape[1] <= _MOST_COLUMNS:
            labels |= {f"{key}_{number}": column for number, column in enumerate(array.T, 1)}
        elif not place and array.ndim == 2 and array.shape[1] == count and len(array) <= _MOST_COLUMNS:
            labels |= {f"{key}_{number}": row for number, row in enumerate(array, 1)}
        elif place and array.ndim == 1 and array.size <= 3 and key not in along:
            labels |= {f"{key}_{number}": each for number, each in enumerate(array, 1)}
    yield values, labels, place
