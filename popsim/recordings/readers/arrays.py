"""Arrays whose axes have names: xarray's, or bare ones that the user describes."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from popsim.errors import InputError, suggest
from popsim.io.table_files import frame_grid
from popsim.recordings.labels import as_floats
from popsim.recordings.layout import arrange
from popsim.recordings.names import CONTRASTS, header_key, is_setting, rank_as, split_unit, stimulus_key
from popsim.recordings.options import Options
from popsim.recordings.placed import Placed
from popsim.recordings.readers.columns import find_columns, read_contrasts, read_labels, read_numbers
from popsim.recordings.readers.sessions import channel_coords, joined_labels
from popsim.recordings.readers.tables import read_responses_table
from popsim.recordings.readers.variables import field_of
from popsim.recordings.signals import SIGNALS, as_recording, dead_sites, describe_signal, kind_of
from popsim.recordings.units import bin_times_ms, degrees, millimetres, scaled

_ORDER = ("unit", "site", "time", "y", "x")


def axis_named(name: Any) -> str:
    """The result format's name for an axis, if it has one."""
    if stimulus_key(name):  # x_deg is where the stimulus was, and no axis of pixels
        return str(name)
    for role, axis in (
        ("unit", "unit"),
        ("site", "site"),
        ("depth", "site"),
        ("trial", "trial"),
        ("time", "time"),
    ):
        if rank_as(role, name) is not None or rank_as(role, str(name).removesuffix("s")) is not None:
            return axis
    return bare if (bare := header_key(split_unit(name)[0])) in ("x", "y") else str(name)


def label_array(
    values: xr.Variable | NDArray, name: str, dims: Sequence[str], coords: Mapping[str, Any]
) -> xr.DataArray:
    """A label lies along the axis that has its name, or else along the only one that has its length."""
    if len(set(dims)) != len(dims) or len(dims) != values.ndim:
        raise InputError(
            f"dims: {name} has the shape {values.shape}, so give {values.ndim} different names, not "
            f"{', '.join(dims)}"
        )
    sizes, labels = dict(zip(dims, values.shape, strict=True)), {}
    for key, given in coords.items():
        named_axis = (
            isinstance(given, tuple) and len(given) == 2 and isinstance(given[0], str) and given[0] in dims
        )
        label = np.asarray(given[1] if named_axis else given)
        if label.ndim == 0:
            labels[key] = xr.Variable((), label)
            continue
        axis = "site" if rank_as("probe", key) is not None else axis_named(key)
        homes = (
            [given[0]]
            if named_axis
            else [d for d in dims if d == key] or [d for d in dims if axis_named(d) == axis]
        )
        if not homes:
            homes = [dim for dim in dims if sizes[dim] == label.size]
            of_trials = key in ("eye", *CONTRASTS) or stimulus_key(key)
            likely = [
                dim for dim in homes if (axis_named(dim) in ("unit", "site", "time")) != bool(of_trials)
            ]
            homes = likely if len(likely) == 1 else homes
        if len(homes) != 1 or label.shape != (sizes[homes[0]],):
            raise InputError(
                f"coords: {key} has {label.size} values, which fit "
                f"{'several' if len(homes) > 1 else 'none'} of {name}'s axes for it "
                f"({', '.join(f'{dim} {size}' for dim, size in sizes.items())})"
            )
        labels[key] = xr.Variable(homes[0], label)
    data = values._data if isinstance(values, xr.Variable) else values
    return xr.DataArray(xr.Variable(dims, data), labels, name=name)


def read_labelled(data: xr.DataArray | xr.Dataset, options: Options, where: str = "source") -> xr.Dataset:
    """Conditions may be axes of their own, a flat list, or labels on the trials."""
    options.refuse("an array of responses", "wide", "trials", "end_ms")
    data = renamed(data, options.columns)
    if isinstance(data, xr.DataArray):
        return _read_array(data, options, where)
    data = data.set_coords(
        [name for name in data.data_vars if name in ("eye", "n_trials") or stimulus_key(name)]
    )
    names = [str(name) for name in data.data_vars]
    if options.variable is not None and options.variable not in names:
        raise InputError(f"variable: {where} has no '{options.variable}'; {suggest(options.variable, names)}")
    chosen = [options.variable] if options.variable else [name for name in names if name in SIGNALS] or names
    if len(chosen) != 1 and not set(chosen) & set(SIGNALS):
        raise InputError(f"variable: say which to use; {where} has {', '.join(names) or 'none'}")
    # Other programs save labels as plain variables.
    data = data.set_coords(
        [
            name
            for name in names
            if name not in (*chosen, *SIGNALS) and _is_label(data[name], [data[each] for each in chosen])
        ]
    )
    parts = [_read_array(data[name], options, where) for name in chosen]
    notes = dict.fromkeys(note for part in parts for note in part.attrs["notes"].splitlines())
    try:
        return xr.merge(parts, compat="equals", join="exact", combine_attrs="override").assign_attrs(
            notes="\n".join(notes)
        )
    except ValueError:
        raise InputError(
            f"variable: choose one of {', '.join(chosen)}, which do not share their trials"
        ) from None


def _is_label(variable: xr.DataArray, signals: Sequence[xr.DataArray]) -> bool:
    """Whether it describes the trials, units or sites of a signal that has other axes too."""
    return (
        variable.ndim == 1
        and axis_named(variable.dims[0]) in ("trial", "unit", "site")
        and all(signal.ndim > 1 for signal in signals)
    )


def renamed(data: Any, columns: Mapping[str, str] | None) -> Any:
    for ours, theirs in (columns or {}).items():
        if ours in data.dims and theirs in data.dims and ours not in (columns or {}).values():
            raise InputError(f"columns: '{theirs}' cannot be {ours}, since the data have both dimensions")
    for theirs in (columns or {}).values():
        if theirs in data.coords and (unit := split_unit(theirs)[1]):  # the new name does not say it
            data = data.assign_coords(
                {theirs: data[theirs].assign_attrs({"units": unit} | data[theirs].attrs)}
            )
    try:
        return (
            data.rename({theirs: ours for ours, theirs in columns.items() if ours != theirs})
            if columns
            else data
        )
    except ValueError as error:
        raise InputError(f"columns: {error}") from None


def _read_array(array: xr.DataArray, options: Options, where: str) -> xr.Dataset:
    if array.dtype.kind not in "biufc" or not array.size:
        raise InputError(f"{where}: responses must be one or more numbers, not {array.size} of {array.dtype}")
    array = array.reset_index(
        [dim for dim in array.dims if getattr(array.indexes.get(dim), "nlevels", 1) > 1]
    )
    axes = {dim: axis_named(dim) for dim in array.dims}
    if len(set(axes.values())) < len(axes):
        axes = {dim: axis if axis not in axes else str(dim) for dim, axis in axes.items()}
    if options.signal in ("mua", "lfp") and "site" not in axes.values():
        axes = {dim: "site" if axis == "unit" else axis for dim, axis in axes.items()}
    labels = {str(name): label for name, label in array.coords.variables.items()}
    is_key = {
        name: name in ("condition", "eye", *(options.conditions or ())) or stimulus_key(name)
        for name in (*labels, *map(str, array.dims))
    }
    shown_along = {
        dim for name, label in labels.items() if is_key[name] and label.ndim == 1 for dim in label.dims
    }
    row_dims = [
        dim
        for dim in array.dims
        if axes[dim] == "trial" or (axes[dim] not in _ORDER and (is_key[str(dim)] or dim in shown_along))
    ]
    others = sorted(
        (dim for dim in array.dims if dim not in row_dims),
        key=lambda dim: (*_ORDER, axes[dim]).index(axes[dim]) - 9 * (axes[dim] not in _ORDER),
    )
    for dim in (dim for dim in row_dims if stimulus_key(dim) and dim not in labels):
        raise InputError(f"coords: give the {array.sizes[dim]} values of {dim}, or call that axis condition")
    if any(
        is_key[name] and label.ndim > 1 and set(label.dims) - set(row_dims) for name, label in labels.items()
    ):
        table = array.to_dataframe(str(array.name or "response")).reset_index()
        table = table.drop(columns=[dim for dim in row_dims if dim == "condition"])
        return read_responses_table(
            frame_grid(table, where),
            replace(options, columns=None, dims=None, coords=None, variable=str(array.name or "response")),
        )

    notes: list[str] = []
    rows = _row_labels(array, row_dims, axes, options, where, notes)
    layout = arrange(rows, conditions=_conditions(array, row_dims, axes, rows, options), by=options.by)
    has_trials = "trial" in axes.values() or layout.sizes["trial"] > 1
    source = array.variable.to_base_variable()
    source.dims = tuple(dim if dim in row_dims else axes[dim] for dim in array.dims)
    dims = [axes[dim] for dim in others]
    sample = Placed(source, row_dims, dims, layout.rows, 1).sample()
    in_name = split_unit(field_of(str(array.name)))[1]
    unit = options.signal_unit or str(array.attrs.get("units", "")) or in_name
    kind = kind_of(array.name, unit, dims, options.signal)
    name, scale, about = describe_signal(kind, unit, has_trials, sample, notes)
    coords = _other_labels(array, {dim: axes[dim] for dim in others}, options, where, notes)
    placed = Placed(source, row_dims, dims, layout.rows, scale)
    if "site" in dims and "time" in dims and sample.dtype.kind != "c":
        sites = np.moveaxis(sample, 2 + dims.index("site"), -1)
        placed.dead = np.flatnonzero(dead_sites(sites, np.asarray(coords["site"][1]), notes))
    variables = {name: placed.variable(("condition", "trial", *dims), about)}
    recording = as_recording(
        variables, joined_labels(layout.coords, coords), [*notes, *layout.notes], options.step_ms
    )
    return recording if has_trials else recording.isel(trial=0, drop=True)


def _row_labels(
    array: xr.DataArray,
    row_dims: list[Hashable],
    axes: Mapping[Hashable, str],
    options: Options,
    where: str,
    notes: list[str],
) -> pd.DataFrame:
    """The labels of the trials, read as a table's are."""
    sizes = {dim: array.sizes[dim] for dim in row_dims}
    n_rows, columns = int(np.prod(list(sizes.values()))), {}
    labels = dict(array.coords.variables)
    if "condition" in sizes and "condition" not in labels:
        labels["condition"] = xr.Variable("condition", np.arange(sizes["condition"]))
    for name, label in labels.items():
        is_row_label = set(label.dims) <= set(row_dims) and (label.ndim or stimulus_key(name))
        if is_row_label and axes.get(name) != "trial":
            values = label.to_base_variable().set_dims(sizes).transpose(*row_dims).values.ravel()
            is_angle = (stimulus_key(name) or "").endswith("_deg") and values.dtype.kind in "fiu"
            if is_angle and (factor := degrees(label.attrs.get("units"))):
                values = scaled(values, factor)
                notes.append(f"{name} is in {label.attrs['units']}: converted to degrees")
            percent = name in CONTRASTS and label.attrs.get("units") in ("%", "percent")
            columns[f"{name} (%)" if percent else str(name)] = (
                as_floats(values) if values.dtype.kind == "f" else values
            )
    plain = replace(options, columns=None, variable=None)
    found = find_columns(
        frame_grid(pd.DataFrame(columns, index=range(n_rows)), where), plain, (*CONTRASTS, "eye", "n_trials")
    )
    numbers = read_numbers(found, ["n_trials"], plain)
    read = read_contrasts(found, numbers, np.zeros(n_rows), plain, notes) | read_labels(found, numbers, notes)
    rows = pd.DataFrame(
        read | ({"n_trials": numbers["n_trials"].values} if "n_trials" in numbers else {}),
        index=range(n_rows),
    )
    # A flat list of conditions needs its numbers only if nothing else tells them apart.
    numbered = "condition" in rows and rows["condition"].dtype.kind in "iu"
    described = any(
        label.dims == ("condition",) or ("condition" in label.dims and is_setting(name))
        for name, label in labels.items()
        if name not in ("condition", "n_trials")
    )
    return rows.drop(columns="condition") if numbered and described else rows


def _conditions(
    array: xr.DataArray,
    row_dims: list[Hashable],
    axes: Mapping[Hashable, str],
    rows: pd.DataFrame,
    options: Options,
) -> Sequence[str] | None:
    """Labels that lie on axes of conditions all tell conditions apart. Those on trials may or may not."""
    on_trials = [
        c
        for name, c in array.coords.items()
        if axes.get(name) != "trial" and any(axes[dim] == "trial" for dim in c.dims)
    ]
    if options.conditions is not None or any(set(label.dims) <= set(row_dims) for label in on_trials):
        return options.conditions
    return sorted(
        (name for name in rows if name != "n_trials"), key=lambda name: (name not in CONTRASTS, name)
    )


def _other_labels(
    array: xr.DataArray, axes: Mapping[Hashable, str], options: Options, where: str, notes: list[str]
) -> dict[str, Any]:
    coords: dict[str, Any] = {}
    for dim, axis in axes.items():
        labels = {str(name): label for name, label in array.coords.items() if label.dims == (dim,)}
        own = next(
            (name for name in labels if axis_named(name) == axis and rank_as("depth", name) is None), None
        )
        index = labels.pop(own) if own else None
        unit = index.attrs.get("units") or split_unit(own)[1] if index is not None else ""
        if axis == "time" and index is not None:
            options.refuse("an array whose times are labelled", "start_ms", "step_ms")
            coords[axis] = axis, bin_times_ms(index.values, unit or options.time_unit, where, notes)
        elif axis == "time" and options.step_ms:
            coords[axis] = (
                axis,
                scaled((options.start_ms or 0) + options.step_ms * np.arange(array.sizes[dim]), 1),
            )
        elif axis in ("x", "y") and unit and not millimetres(unit):
            notes.append(f"{axis} is in {unit}, which is no length, so it has no labels; give them in mm")
        elif axis in ("x", "y") and index is not None:
            coords[axis] = axis, scaled(index.values, millimetres(unit) or 1), {"units": "mm"}
        elif axis in ("time", "x", "y"):
            notes.append(
                f"{axis} has no labels; the {'step_ms' if axis == 'time' else 'coords'} option gives them"
            )
        else:
            values = np.arange(array.sizes[dim]) if index is None else index.values
            coords[axis] = axis, values.astype(object) if values.dtype.kind == "U" else values
        if axis in ("unit", "site"):
            named = {
                f"{name} ({label.attrs['units']})"
                if rank_as("depth", name) is not None and "units" in label.attrs and not split_unit(name)[1]
                else name: label.values
                for name, label in labels.items()
            }
            coords |= channel_coords(axis, array.sizes[dim], named, notes)
        else:
            coords |= {name: (axis, label.values, label.attrs) for name, label in labels.items()}
    if "time" not in axes.values():
        options.refuse("an array without a time axis", "start_ms", "step_ms")
    scalars = {
        str(name): c for name, c in array.coords.variables.items() if not c.ndim and not stimulus_key(name)
    }
    return {
        name: label for name, label in scalars.items() if name not in ("condition", "trial", "time")
    } | coords
