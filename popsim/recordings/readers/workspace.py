"""Find the responses among a file's variables: columns, structs, bare arrays or spike times."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim.io.table_files import frame_grid
from popsim.recordings.names import CONTRASTS, is_setting, rank_as, split_unit
from popsim.recordings.options import Options
from popsim.recordings.readers.arrays import axis_named, label_array, read_labelled
from popsim.recordings.readers.cells import as_rows, padded
from popsim.recordings.readers.spike_variables import read_spike_variables
from popsim.recordings.readers.tables import read_responses_table
from popsim.recordings.readers.variables import Variables, field_of, is_list, length_of

_AXES = ("unit", "site", "time", "trial", "x", "y")


def read_variables(variables: Variables, options: Options) -> xr.Dataset:
    columns = dict(options.columns or {})
    given = options.variable or columns.pop("response", None)
    options = replace(options, variable=None, columns=columns)
    trains = [variables.named(columns["spike_time"], "columns")] if "spike_time" in columns else []
    if not trains and options.trials is not None:
        only = list(variables.values) if len(variables.values) == 1 else []
        trains = [variables.named(given, "variable")] if given else variables.with_role("spike_time") or only
        if not trains:
            raise variables.ambiguous("name the spike times with the variable option")
    elif not trains and not given and not variables.with_role("response"):
        trains = variables.with_role("spike_time")
    if trains:
        return read_spike_variables(variables, trains[0], options)
    name = variables.named(given, "variable") if given else _response(variables, options)
    value = variables.values[name]
    if options.dims is None and (is_list(value) or np.ndim(value) <= 1):
        table = as_rows(variables, name, [*columns.values(), *(options.conditions or ())])
        fields = {ours: field_of(theirs) for ours, theirs in columns.items()}
        if table.shape[1] == 1:
            raise variables.ambiguous(f"nothing labels {name}, so name its axis with the dims option")
        return read_responses_table(
            frame_grid(table, variables.where), replace(options, variable=field_of(name), columns=fields)
        )
    return read_labelled(_array(variables, name, options), replace(options, columns=None), variables.where)


def _response(variables: Variables, options: Options) -> str:
    numeric = [
        name for name, value in variables.values.items() if not isinstance(value, str) and length_of(value)
    ]
    if options.dims is not None:
        fitting = [
            n for n in numeric if not is_list(v := variables.values[n]) and np.ndim(v) == len(options.dims)
        ]
        numeric = fitting or numeric
    found = [name for name in variables.with_role("response") if name in numeric] or numeric
    if len(found) != 1:
        raise variables.ambiguous(
            "name the responses with the variable option and, unless they are a column, their axes with the "
            "dims option"
        )
    return found[0]


def _array(variables: Variables, name: str, options: Options) -> xr.DataArray:
    value, beside = variables.values[name], variables.beside(name)
    given = [axis_named(dim) for dim in options.dims or ()]
    trial_axis = given.index("trial") - len(given) if "trial" in given else None
    values = value if isinstance(value, xr.Variable) else padded(value, name, trial_axis)
    coords = {**(options.columns or {}), **(options.coords or {})}
    units = {}
    for key, label in coords.items():
        if isinstance(label, str):
            coords[key] = variables.values[variables.named(label, "coords")]
            units[key] = split_unit(field_of(label))[1]
    vectors = _labelling(beside, values.shape, coords, options)
    dims = options.dims
    if dims is None:
        named = [
            [key for key, label in {**vectors, **coords}.items() if np.size(label) == size]
            for size in values.shape
        ]
        dims = [keys[0] for keys in named if len(keys) == 1]
        if len(set(dims)) < values.ndim:
            raise variables.ambiguous(
                f"name the {values.ndim} axes of {name} with the dims option, from unit, site, trial, time, "
                "y, x, condition, contrast and the stimulus's other keys"
            )
    if len(dims) > values.ndim and not isinstance(values, xr.Variable):
        # MATLAB's readers drop axes of length 1. The labels tell which those were.
        lengths = {axis_named(key): np.size(label) for key, label in {**vectors, **coords}.items()}
        lone = [dim for dim in dims if lengths.get(axis_named(dim), 1) == 1]
        if len(lone) == len(dims) - values.ndim:
            values = np.expand_dims(values, [dims.index(dim) for dim in lone])
    axes = {axis_named(dim) for dim in dims}
    own = {
        key: label
        for key, label in vectors.items()
        if axis_named(key) in axes or axis_named(key) not in _AXES
    }
    array = label_array(values, name, dims, own | coords)
    stated = {key: array[key].assign_attrs(units=unit) for key, unit in units.items() if unit}
    return array.assign_coords(stated)


def _labelling(
    beside: Mapping[str, Any], shape: tuple[int, ...], coords: Mapping[str, Any], options: Options
) -> dict[str, NDArray]:
    """The vectors that label an array: by their names, or by having an entry for each of its trials."""
    of_trials = {
        size
        for dim, size in zip(options.dims or (), shape, strict=False)
        if axis_named(dim) in ("trial", "condition") and shape.count(size) == 1
    }
    known = ("eye", "layer", "probe", *_AXES, *(options.dims or ()), *(options.conditions or ()))
    vectors = {}
    for key, label in beside.items():
        if (
            isinstance(label, xr.Variable)
            or length_of(label) not in shape
            or not all(map(np.isscalar, label))
        ):
            continue
        if not split_unit(key)[1]:
            key = next((role for role in CONTRASTS if rank_as(role, key) is not None), key)
        is_given = any(label is each or axis_named(key) == axis_named(own) for own, each in coords.items())
        if not is_given and (
            is_setting(key) or key in known or axis_named(key) != key or len(label) in of_trials
        ):
            vectors[key] = np.asarray(label)
    return vectors
