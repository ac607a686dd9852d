"""Tables and labelled arrays, brought to the one form that the fitter takes."""

import math
import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias, TypedDict

import numpy as np
import pandas as pd
import xarray as xr

from popsim._core.arguments import samples_in_window
from popsim._core.limits import check_memory
from popsim.errors import InputError, suggest
from popsim.io.netcdf import check_version, opened
from popsim.io.paths import expanded
from popsim.io.table_files import is_netcdf
from popsim.io.tables import CONTRAST_COLUMNS, contrast_divisor, header_key, read_table

SIGNALS = ("response", "rate", "mua", "spike_count", "vsdi", "potential")
_BYTES_PER_RESPONSE, _BYTES_PER_POINT = 100, 150


@dataclass(frozen=True)
class Trials:
    """The single trials behind the means: those of a point are `response[first : first + count]`."""

    response: np.ndarray
    weight: np.ndarray
    first: np.ndarray


@dataclass(frozen=True)
class Responses:
    """Each unit's mean response to each of its conditions, as `read_responses` returns them.

    Arrays are (unit, point), with all of `dims` flattened into the first axis. A point without data has no
    weight. `contrasts` is (unit, eye, point); data with one contrast have it in the first eye.
    """

    contrasts: np.ndarray
    mean: np.ndarray
    weight: np.ndarray
    count: np.ndarray  # rows or trials in the mean
    scatter: np.ndarray  # their weighted squared error about it
    expected: np.ndarray  # whether the unit should have data here
    n_missing: np.ndarray  # (unit,)
    two_eyes: bool
    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    coords: xr.Coordinates
    trials: Trials | None = None
    units: str = ""
    notes: tuple[str, ...] = field(default=())

    def __repr__(self) -> str:
        sizes = ", ".join(f"{dim}: {size}" for dim, size in zip(self.dims, self.shape, strict=True))
        return f"<Responses ({sizes}), up to {self.mean.shape[1]} conditions each>"


Data: TypeAlias = str | os.PathLike[str] | pd.DataFrame | xr.DataArray | xr.Dataset | Responses


class Reading(TypedDict, total=False):
    """The options of `read_responses`, which every function that takes data passes on."""

    by: str | Sequence[str]
    columns: Mapping[str, str] | None
    contrast_unit: Literal["fraction", "percent"] | None
    decimal: Literal[".", ","] | None
    encoding: str | None
    sheet: str | None
    variable: str | None
    window_ms: tuple[float, float] | None


def read_responses(
    data: Data,
    *,
    by: str | Sequence[str] = (),
    columns: Mapping[str, str] | None = None,
    contrast_unit: Literal["fraction", "percent"] | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    variable: str | None = None,
    window_ms: tuple[float, float] | None = None,
) -> Responses:
    """Read data once, to fit several models to it. Repeats of a condition are averaged and weigh more.

    Parameters
    ----------
    data
        A table (CSV, TSV, xlsx, NetCDF or a DataFrame), a simulator result, or a DataArray with `contrast`,
        or `contrast_left` and `contrast_right`, as coordinates. A `trial` dimension holds repeats; every
        other dimension is fitted separately.
    by
        Labels to fit separately instead of pooling, such as `"state"`. Each becomes a dimension.
    columns, contrast_unit, decimal, encoding, sheet
        As for `popsim.io.tables.read_table`.
    variable
        Which variable of a Dataset to fit. By default the first of `response`, `rate`, `mua`, `spike_count`,
        `vsdi` and `potential` that it has.
    window_ms
        Average the samples whose `time` lies in `[start, stop)`. A Dataset is averaged from 0 to its end
        unless this, or `by="time"`, says otherwise.
    """
    by = [by] if isinstance(by, str) else list(dict.fromkeys(by))
    if isinstance(data, Responses):
        if by or any((columns, contrast_unit, decimal, encoding, sheet, variable, window_ms)):
            raise InputError("data: these responses are already read; give the options to read_responses")
        return data
    if isinstance(data, str | os.PathLike) and is_netcdf(expanded(data)):
        with opened(data) as dataset:
            return read_responses(
                check_version(dataset, data),
                by=by,
                columns=columns,
                contrast_unit=contrast_unit,
                variable=variable,
                window_ms=window_ms,
            )
    if isinstance(data, xr.Dataset) and _is_table(data, columns):
        data = data.to_dataframe().reset_index(drop=not set(data.dims) & set(data.coords))
    if isinstance(data, xr.Dataset | xr.DataArray):
        array, notes = _choose_signal(data, by, columns, variable, window_ms)
        responses = _from_array(array, by, contrast_unit)
        return replace(responses, notes=(*notes, *responses.notes))
    if not isinstance(data, str | os.PathLike | pd.DataFrame):
        raise InputError(f"data: must be a file, a DataFrame or an xarray object, not {type(data).__name__}")
    if variable is not None or window_ms is not None:
        option = "variable" if variable is not None else "window_ms"
        raise InputError(f"{option}: applies to simulator results and labelled arrays, not to a table")
    table = read_table(
        data, columns=columns, contrast_unit=contrast_unit, decimal=decimal, encoding=encoding, sheet=sheet
    )
    return _from_table(table, by)


def _is_table(dataset: xr.Dataset, columns: Mapping[str, str] | None) -> bool:
    unit = header_key((columns or {}).get("unit", "unit"))
    return len(dataset.sizes) == 1 and any(
        header_key(name) == unit and variable.ndim for name, variable in dataset.variables.items()
    )


def _choose_signal(
    data: xr.Dataset | xr.DataArray,
    by: list[str],
    columns: Mapping[str, str] | None,
    variable: str | None,
    window_ms: tuple[float, float] | None,
) -> tuple[xr.DataArray, list[str]]:
    notes = []
    if columns:
        for ours, theirs in columns.items():
            if ours in data.dims and theirs in data.dims and ours not in columns.values():
                raise InputError(f"columns: '{theirs}' cannot be {ours}, since the data have both dimensions")
        try:
            data = data.rename({theirs: ours for ours, theirs in columns.items() if ours != theirs})
        except ValueError as error:
            raise InputError(f"columns: {error}") from None
    if isinstance(data, xr.Dataset):
        data = data.set_coords(
            [name for name in (*CONTRAST_COLUMNS, "n_trials", *by) if name in data.data_vars]
        )
        names = [str(name) for name in data.data_vars]
        if variable is None:
            variable = next(
                (name for name in SIGNALS if name in names), names[0] if len(names) == 1 else None
            )
            if variable is None:
                raise InputError(f"variable: say which to fit; the data have {', '.join(names) or 'none'}")
            if len(names) > 1:
                notes.append(f"fitted '{variable}'; the variable option chooses another")
        elif variable not in names:
            raise InputError(f"variable: the data have no '{variable}'; {suggest(variable, names)}")
        data = data[variable]
        if window_ms is None and "time" in data.dims and "time" not in by:
            window_ms = (0.0, math.inf)
    elif variable is not None:
        raise InputError("variable: applies to a Dataset; a DataArray is fitted as it is")
    if data.dtype.kind not in "biuf":
        raise InputError(f"data: responses must be real numbers, not {data.dtype}")
    if window_ms is not None:
        if "time" not in data.dims or "time" not in data.coords:
            raise InputError("window_ms: the data have no labelled time dimension")
        inside, time = samples_in_window(data, window_ms), data["time"].values
        check_memory(
            "data", "the window", 16 * data.size / time.size * inside.size, "select part of the data"
        )
        data = data.isel(time=inside).mean("time", dtype=float, keep_attrs=True)
        notes.append(
            f"averaged the {inside.size} samples from {time[inside[0]]:g} to {time[inside[-1]]:g} ms"
        )
    return data, notes


def _from_array(array: xr.DataArray, by: list[str], contrast_unit: str | None) -> Responses:
    coords = array.coords.variables
    names = CONTRAST_COLUMNS[1:] if set(CONTRAST_COLUMNS[1:]) <= coords.keys() else CONTRAST_COLUMNS[:1]
    if names[0] not in coords:
        raise InputError("data: needs a coordinate contrast, or contrast_left and contrast_right")
    over = [d for d in array.dims if d in ("condition", "trial") or any(d in coords[n].dims for n in names)]
    if not over or not array.size:
        raise InputError("data: has no responses over conditions to fit")
    check_memory("data", "the responses", _BYTES_PER_RESPONSE * array.size, "select or average part of them")
    if "condition" in over:  # then contrasts that differ between units are not conditions of their own
        over = [dim for dim in over if dim in ("condition", "trial")]
    dims = [dim for dim in array.dims if dim not in over]
    by = [name for name in by if name not in dims]
    on_rows = [str(name) for name, coord in coords.items() if coord.dims and set(coord.dims) <= set(over)]
    for name in by:
        if name not in on_rows or name in names:
            raise InputError(f"by: '{name}' is no label of the conditions; {suggest(name, on_rows)}")
    shape = tuple(array.sizes[dim] for dim in dims)
    sizes = {dim: array.sizes[dim] for dim in (*dims, *over)}
    n_units = math.prod(shape)

    def grid(variable: xr.Variable) -> np.ndarray:
        """(unit, row), or (1, row) where all units share it."""
        if set(variable.dims) <= set(over):
            return variable.set_dims({dim: sizes[dim] for dim in over}).transpose(*over).values.reshape(1, -1)
        return variable.set_dims(sizes).transpose(*sizes).values.reshape(n_units, -1)

    try:
        eyes = np.stack(np.broadcast_arrays(*(grid(coords[name]).astype(float) for name in names)))
        weight = grid(coords["n_trials"]).astype(float) if "n_trials" in coords else np.ones((1, 1))
    except (TypeError, ValueError):
        raise InputError("data: contrasts and n_trials must be numbers") from None
    if not (eyes >= 0).all():
        raise InputError("data: a contrast is negative or missing")
    if ((weight < 0) | np.isinf(weight)).any():
        raise InputError("data: n_trials must be finite and not negative")
    marked = any(coords[name].attrs.get("units") in ("%", "percent") for name in names)
    divisor = contrast_divisor(eyes.ravel(), contrast_unit, marked, lambda _: "data")
    notes = ["contrast is in percent: divided by 100"] if divisor != 1 else []
    response = grid(array.variable).astype(float).reshape(n_units, -1)

    condition, levels = _number_conditions(eyes.reshape(len(names), -1) / divisor)
    condition = condition.reshape(eyes.shape[1:])
    group, by_coords = _number_groups({name: grid(coords[name])[0] for name in by}, response.shape[1])
    cell = group * len(levels) + condition[0]
    if (n_cells := np.unique(cell).size) < cell.size:
        labels = [name for name in on_rows if name not in (*over, *by, *CONTRAST_COLUMNS, "n_trials")]
        notes += _pooling_note([n for n in labels if _distinct_pairs(cell, grid(coords[n])[0]) > n_cells])
    by_shape = tuple(len(values) for values in by_coords.values())
    unit = np.arange(n_units)[:, None] * math.prod(by_shape) + group
    kept = array.coords.to_dataset().drop_dims(
        [dim for dim in over if any(dim in c.dims for c in coords.values())]
    )
    rows = (np.ravel(a) for a in np.broadcast_arrays(unit, condition, response, weight))
    return _gather(
        *rows,
        levels=levels,
        dims=(*dims, *by),
        shape=(*shape, *by_shape),
        coords=(kept.assign_coords(by_coords) if by else kept).compute().coords,
        units=str(array.attrs.get("units", "")),
        notes=notes,
    )


def _from_table(table: pd.DataFrame, by: list[str]) -> Responses:
    names = [name for name in CONTRAST_COLUMNS if name in table]
    labels = [name for name in table if name not in ("unit", "response", "n_trials", *names)]
    keys = {header_key(name): name for name in labels}
    for name in by:
        if header_key(name) not in keys:
            hint = suggest(name, labels) if labels else "it has no labels"
            raise InputError(f"by: the table has no label '{name}'; {hint}")
    by = list(dict.fromkeys(keys[header_key(name)] for name in by))
    named, distinct = pd.factorize(table["unit"].to_numpy())
    # A label with one value for each unit is carried along, and splits nothing.
    constant = [name for name in labels if _distinct_pairs(named, table[name].to_numpy()) == len(distinct)]
    by = [name for name in by if name not in constant]
    unit, coords = _number_groups({name: table[name].to_numpy() for name in ("unit", *by)}, len(table))
    shape = tuple(len(values) for values in coords.values())
    first_rows = np.unique(named, return_index=True)[1]
    carried = {name: ("unit", _plain(table[name].to_numpy()[first_rows])) for name in constant}
    pooled = [name for name in labels if name not in (*constant, *by)]
    condition, levels = _number_conditions(table[names].to_numpy(float).T)
    cell = unit * len(levels) + condition
    n_cells = np.unique(cell).size if pooled else 0
    pooled = [name for name in pooled if _distinct_pairs(cell, table[name].to_numpy()) > n_cells]
    weight = table["n_trials"].to_numpy(float) if "n_trials" in table else np.ones(len(table))
    return _gather(
        unit,
        condition,
        table["response"].to_numpy(float),
        weight,
        levels=levels,
        dims=("unit", *by),
        shape=shape,
        coords=xr.Coordinates({**coords, **carried}),
        units="",
        notes=[*table.attrs["notes"], *_pooling_note(pooled)],
    )


def _plain(values: np.ndarray) -> np.ndarray:
    """Python objects as text, which NetCDF can store."""
    return np.where(pd.isna(values), "", values).astype(str) if values.dtype == object else values


def _pooling_note(labels: list[str]) -> list[str]:
    if labels := [label for label in labels if not header_key(label).startswith(("trial", "rep"))]:
        return [f"pooled over {', '.join(labels)}; the by option fits a label's values separately"]
    return []


def _distinct_pairs(numbers: np.ndarray, labels: np.ndarray) -> int:
    codes, values = pd.factorize(labels, use_na_sentinel=False)
    return len(pd.unique(numbers * len(values) + codes))


def _number_groups(labels: Mapping[str, np.ndarray], n_rows: int) -> tuple[np.ndarray, dict[str, Any]]:
    """Each row's place in the grid of all labels, whose values keep the order in which they first appear."""
    group, coords = np.zeros(n_rows, np.intp), {}
    for name, column in labels.items():
        codes, values = pd.factorize(column, use_na_sentinel=False)
        group, coords[name] = group * len(values) + codes, _plain(np.asarray(values))
    return group, coords


def _number_conditions(eyes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's condition, and the conditions' contrasts (condition, eye) in rising order."""
    eyes = eyes.round(12)  # so that 22 / 100 and 0.22 are one contrast
    codes, pairs = pd.factorize(eyes[0] + 1j * eyes[-1], sort=True)
    return codes, np.stack([pairs.real, pairs.imag][: len(eyes)], axis=1)


@np.errstate(over="ignore", invalid="ignore")  # a unit whose sums overflow is flagged by the fit
def _gather(
    unit: np.ndarray,
    condition: np.ndarray,
    response: np.ndarray,
    weight: np.ndarray,
    *,
    levels: np.ndarray,
    dims: tuple[Hashable, ...],
    shape: tuple[int, ...],
    coords: xr.Coordinates,
    units: str,
    notes: list[str],
) -> Responses:
    """Average rows by unit and condition, and pad every unit to the same number of points."""
    n_units, n_levels = math.prod(shape), len(levels)
    check_memory("by", f"{n_units:,} fits", _BYTES_PER_POINT * n_units, "split by fewer labels")
    key = unit * n_levels + condition
    cells = np.sort(key, kind="stable")
    cells = cells[np.diff(cells, prepend=-1) > 0]
    # A unit that lacks a condition which most units have is incomplete, so it gets an empty point there.
    present = np.flatnonzero(np.bincount(unit, minlength=n_units))
    holders = np.bincount(cells % n_levels, minlength=n_levels)
    if (usual := np.flatnonzero((2 * holders > present.size) & (holders < present.size))).size:
        cells = np.union1d(cells, present[:, None] * n_levels + usual)
    cell_unit = cells // n_levels
    per_unit = np.bincount(cell_unit, minlength=n_units)
    n_points = int(per_unit.max())
    place = cell_unit * n_points + np.arange(cells.size) - (per_unit.cumsum() - per_unit)[cell_unit]
    size = n_units * n_points
    what = f"{n_units:,} fits of up to {n_points:,} conditions"
    check_memory("data", what, _BYTES_PER_POINT * size, "round the contrasts, or fit fewer units at once")

    usable = np.isfinite(response) & (weight > 0)
    n_missing = np.bincount(unit[~usable], minlength=n_units)
    if n_missing.any():
        notes = [*notes, f"skipped {n_missing.sum():,} missing of {response.size:,} responses"]
    row_place, response, weight = place[np.searchsorted(cells, key[usable])], response[usable], weight[usable]
    count, total = np.bincount(row_place, minlength=size), np.bincount(row_place, weight, size).astype(float)
    # Averaging differences from one of the rows keeps equal responses exactly equal.
    mean = np.zeros(size)
    mean[row_place] = response
    trials, scatter = None, np.zeros(size)
    if count.max() > 1:
        mean += np.bincount(row_place, weight * (response - mean[row_place]), size) / np.where(
            count, total, 1
        )
        scatter += np.bincount(row_place, weight * (response - mean[row_place]) ** 2, size)
        order = np.argsort(row_place, kind="stable")
        trials = Trials(response[order], weight[order], (count.cumsum() - count).reshape(n_units, n_points))

    contrasts, expected = np.zeros((2, size)), np.zeros(size, bool)
    contrasts[: levels.shape[1], place], expected[place] = levels[cells % n_levels].T, True
    return Responses(
        np.ascontiguousarray(contrasts.reshape(2, n_units, n_points).swapaxes(0, 1)),
        mean.reshape(n_units, n_points),
        total.reshape(n_units, n_points),
        count.reshape(n_units, n_points),
        scatter.reshape(n_units, n_points),
        expected.reshape(n_units, n_points),
        n_missing,
        two_eyes=levels.shape[1] == 2,
        dims=dims,
        shape=shape,
        coords=coords,
        trials=trials,
        units=units,
        notes=tuple(notes),
    )
