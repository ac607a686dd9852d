"""Named variables, as MATLAB and NumPy files hold them: columns, structs, bare arrays or spike times."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from popsim.errors import InputError, suggest
from popsim.io.table_files import frame_grid
from popsim.recordings.names import rank_as, split_unit, stimulus_key
from popsim.recordings.options import Options
from popsim.recordings.readers.arrays import axis_named, label_array, read_labelled
from popsim.recordings.readers.onsets import read_trials, seconds_in
from popsim.recordings.readers.sessions import given_trials, read_spike_table, read_trains
from popsim.recordings.readers.tables import read_responses_table

_MOST_COLUMNS = 32  # of a matrix that is split into columns
_MOST_LISTED = 14


class Variables:
    """A field of a struct is named `struct.field`. A list is a cell array, or a field of a struct array."""

    def __init__(self, tree: Mapping[str, Any], where: str, remark: str = "") -> None:
        self.values, self.where, self.remark = dict(_flattened(tree, "")), where, remark

    def named(self, name: str, option: str) -> str:
        """The full name, from itself or from the field's alone."""
        found = [name] if name in self.values else [each for each in self.values if _field(each) == name]
        if len(found) != 1:
            advice = f"it could be {' or '.join(found)}" if found else suggest(name, self.values)
            raise InputError(f"{option}: {self.where} has no single variable '{name}'; {advice}{self.remark}")
        return found[0]

    def with_role(self, role: str) -> list[str]:
        """Those named for a role: by its own name if any is, or else by its other names."""
        ranks = {name: rank for name in self.values if (rank := rank_as(role, _field(name))) is not None}
        return [name for name, rank in ranks.items() if not rank] or sorted(ranks, key=ranks.__getitem__)

    def beside(self, name: str) -> dict[str, Any]:
        """The other fields of its struct, or the other variables of the file."""
        parent = name.rpartition(".")[0]
        return {
            _field(each): v
            for each, v in self.values.items()
            if each != name and each.rpartition(".")[0] == parent
        }

    def ambiguous(self, advice: str) -> InputError:
        sizes = [f"{name} ({_size(value)})" for name, value in self.values.items()]
        contents = ", ".join(sizes[:_MOST_LISTED]) + ", ..." * (len(sizes) > _MOST_LISTED)
        return InputError(f"{self.where}: holds {contents or 'no variables'}; {advice}{self.remark}")


def _flattened(tree: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in tree.items():
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {field: value[field] for field in value.dtype.names}
        if isinstance(value, list) and value and all(isinstance(each, Mapping) for each in value):
            value = {field: [each.get(field) for each in value] for field in value[0]}
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        elif value is not None:
            yield f"{prefix}{name}", value


def _field(name: str) -> str:
    return name.rpartition(".")[2]


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (
        isinstance(value, np.ndarray) and value.dtype == object and value.ndim > 0
    )


def _size(value: Any) -> str:
    if _is_list(value):
        return f"{len(value)} cells"
    return "text" if isinstance(value, str) else " x ".join(map(str, np.shape(value))) or "1"


def _length(value: Any) -> int | None:
    return len(value) if _is_list(value) or np.ndim(value) else None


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
        return _read_spikes(variables, trains[0], options)
    name = variables.named(given, "variable") if given else _response(variables, options)
    value = variables.values[name]
    if options.dims is None and (_is_list(value) or np.ndim(value) <= 1):
        table = _rows(variables, name, [*columns.values(), *(options.conditions or ())])
        fields = {ours: _field(theirs) for ours, theirs in columns.items()}
        if table.shape[1] == 1:
            raise variables.ambiguous(f"nothing labels {name}, so name its axis with the dims option")
        return read_responses_table(
            frame_grid(table, variables.where), replace(options, variable=_field(name), columns=fields)
        )
    return read_labelled(_array(variables, name, options), replace(options, columns=None), variables.where)


def _response(variables: Variables, options: Options) -> str:
    numeric = [
        name for name, value in variables.values.items() if not isinstance(value, str) and _length(value)
    ]
    if options.dims is not None:
        fitting = [
            n for n in numeric if not _is_list(v := variables.values[n]) and np.ndim(v) == len(options.dims)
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
    values = value if isinstance(value, xr.Variable) else _padded(value, name)
    coords = {**(options.columns or {}), **(options.coords or {})}
    for key, label in coords.items():
        if isinstance(label, str):
            coords[key] = variables.values[variables.named(label, "coords")]
    vectors = {
        key: np.asarray(label)
        for key, label in beside.items()
        if not isinstance(label, xr.Variable)
        and _length(label) in values.shape
        and all(map(np.isscalar, label))
        if not any(label is each or axis_named(key) == axis_named(own) for own, each in coords.items())
    }
    vectors = {
        key: label
        for key, label in vectors.items()
        if stimulus_key(key)
        or key in ("eye", "layer", "probe", *(options.dims or ()))
        or axis_named(key) != key
        or key in ("unit", "site", "time", "trial", "x", "y")
    }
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
        if axis_named(key) in axes or axis_named(key) not in ("unit", "site", "time", "trial", "x", "y")
    }
    return label_array(values, name, dims, own | coords)


def _padded(value: Any, name: str) -> NDArray:
    """Cells that hold arrays of unequal sizes, as one array with NaN after the shorter ones."""
    if not _is_list(value):
        return np.asanyarray(value)
    parts = [_padded(each, name) for each in value]
    if any(part.dtype.kind not in "biufc" for part in parts):
        raise InputError(f"variable: {name} must hold numbers")
    ndim = max((part.ndim for part in parts), default=0)
    parts = [part.reshape((1,) * (ndim - part.ndim) + part.shape) for part in parts]
    whole = np.full(
        (len(parts), *np.max([part.shape for part in parts], axis=0).astype(int)),
        np.nan,
        np.result_type(float, *parts),
    )
    for place, part in enumerate(parts):
        whole[place, ...][tuple(slice(size) for size in part.shape)] = part
    return whole


def _rows(variables: Variables, name: str, needed: Sequence[str] = ()) -> pd.DataFrame:
    """A row for each number in `name`. Each level of its cells takes the labels that have as many entries."""
    response, fields = variables.values[name], variables.beside(name)
    for other in needed:
        if other in variables.values and other != name:
            fields[_field(other)] = variables.values[other]
    entries = list(
        _entries(response, {k: v for k, v in fields.items() if not isinstance(v, xr.Variable)}, ())
    )
    if not entries:
        raise InputError(f"{variables.where}: {name} is empty")
    counts = [len(values) for values, _, _ in entries]
    table = {_field(name): np.concatenate([values for values, _, _ in entries])}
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
        first_level = [
            key for key, v in fields.items() if _length(v) == len(response) and all(map(np.isscalar, v))
        ]
        if not any(stimulus_key(key) for key in first_level):
            table["unit"] = np.repeat(elements, counts)
    return pd.DataFrame(table)


def _entries(
    response: Any, fields: Mapping[str, Any], place: tuple[int, ...]
) -> Iterator[tuple[NDArray, dict[str, Any], tuple[int, ...]]]:
    """Vectors of responses, each with labels that are single values or as long as it."""
    count = _length(response) or 1
    along = {key: value for key, value in fields.items() if _length(value) == count and _length(response)}
    fixed = {key: value for key, value in fields.items() if key not in along}
    if (
        np.ndim(response) > 1
        if not _is_list(response)
        else any(_length(each) is not None for each in response)
    ):
        if not _is_list(response) and not along:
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
        if key in along and _is_list(value):
            value = [np.nan if _length(each) == 0 else each for each in value]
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


def _read_spikes(variables: Variables, name: str, options: Options) -> xr.Dataset:
    """A cell of times for each unit, or one list of times beside a list of their units."""
    columns = dict(options.columns or {})
    if options.trials is None and (
        onsets := [variables.named(columns["onset"], "columns")]
        if "onset" in columns
        else variables.with_role("onset")
    ):
        count = _length(variables.values[onsets[0]])
        table = _rows(variables, onsets[0])
        per_trial = {key for key, v in variables.beside(onsets[0]).items() if _length(v) != count}
        grid = frame_grid(table.drop(columns=[key for key in table if key in per_trial]), variables.where)
        trials = read_trials(
            grid, replace(options, columns={ours: _field(theirs) for ours, theirs in columns.items()})
        )
    else:
        trials = given_trials(options, variables.where)
    trains, unit = variables.values[name], split_unit(_field(name))[1]
    size_s = seconds_in(unit, variables.where) if unit else None
    beside = {
        key: v
        for key, v in variables.beside(name).items()
        if _length(v) == _length(trains) and all(map(np.isscalar, v))
    }
    if _is_list(trains) and any(_length(each) is not None for each in trains):
        names = next(
            (beside.pop(key) for key in list(beside) if rank_as("unit", key) is not None), range(len(trains))
        )
        about = {
            key: np.asarray(v)
            for key, v in beside.items()
            if key not in trials.labels and rank_as("onset", key) is None
        }
        return read_trains(
            dict(zip(names, trains, strict=True)), trials, options, variables.where, size_s, about
        )
    table = pd.DataFrame({f"spike_time ({unit})" if unit else "spike_time": np.ravel(trains)} | beside)
    own = {ours: _field(theirs) for ours, theirs in columns.items() if ours == "unit"}
    return read_spike_table(frame_grid(table, variables.where), trials, replace(options, columns=own))
