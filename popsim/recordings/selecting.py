"""Pick conditions by what was shown in them."""

from collections.abc import Hashable
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from popsim._core.schema import plain
from popsim.errors import InputError, suggest
from popsim.recordings.conditions import find_key
from popsim.recordings.labels import LABEL_DECIMALS, as_floats
from popsim.recordings.names import EYES

Data = TypeVar("Data", xr.Dataset, xr.DataArray)
_TOLERANCE = 1e-5  # relative; enough for single precision, and for a value copied from an error's list
_MOST_LISTED = 20
_SPIKE_LABELS = {"condition": "spike_condition", "trial": "spike_trial", "unit": "spike_unit"}


def select(data: Data, /, **values: Any) -> Data:
    """Pick conditions by their values, as in `select(result, contrast_left=0.9, contrast_right=0)`.

    Parameters
    ----------
    data
        A result, a recording, a folder's runs, or one variable of these.
    **values
        For each coordinate, the value to keep, or a list of values in the order wanted. Numbers match despite
        rounding, so 0.3 finds 0.1 + 0.2. Other labels work too, such as `layer` or `site_layer`.

    Returns
    -------
    The part of `data` that has all these values. If single values leave one condition, the dimension
    `condition` goes. Otherwise it stays, and arithmetic pairs two selections' conditions in order. Where each
    unit or run has conditions of its own, one that lacks the values is NaN.

    Examples
    --------
    >>> shown = {"contrast": [0.1, 0.1, 0.4, 0.4], "diameter_deg": [1, 2, 1, 2]}
    >>> rate = xr.DataArray([5, 4, 20, 12], {key: ("condition", shown[key]) for key in shown}, "condition")
    >>> int(select(rate, contrast=0.4, diameter_deg=2))
    12
    >>> (select(rate, diameter_deg=2) / select(rate, diameter_deg=1)).values.tolist()
    [0.8, 0.6]
    """
    if not isinstance(data, xr.Dataset | xr.DataArray):
        raise InputError(
            f"data: must be a Dataset or a DataArray, not {type(data).__name__}; "
            "popsim.read_recording opens files and tables"
        )
    wanted: dict[str, Any] = {}
    for key, value in values.items():
        for name in _labels_for(data, key):
            if name in wanted:
                raise InputError(f"{key}: {name} is given twice, under two names")
            wanted[name] = _checked(key, plain(value))
    if stacked := [dim for dim in data.dims if isinstance(data.indexes.get(dim), pd.MultiIndex)]:
        data = data.reset_index(stacked)
    earlier: list[str] = []
    in_both_eyes = "contrast" in values and _labels_for(data, "contrast") == EYES
    while wanted:
        # Labels of fewer dimensions go first: once a run is chosen, its conditions are a plain list.
        dim = _dimension_of(data[min(wanted, key=lambda name: data[name].ndim)])
        along = {name: wanted.pop(name) for name in list(wanted) if _dimension_of(data[name]) == dim}
        rank = xr.Variable((), 0.0)
        for name, value in along.items():
            rank = _narrowed(rank, name, data[name].variable.to_base_variable().compute(), value, earlier)
            earlier.append(f"{name}={_shown(value)}")
        if in_both_eyes and set(EYES) <= set(along):
            rank = _balanced(rank, data, along[EYES[0]])
        if dim is not None:
            single = (dim == "condition" or dim in along) and list not in map(type, along.values())
            data = _picked(data, dim, rank, single)
    # With an index, arithmetic on two selections would keep only the conditions that they share: none.
    data = data.drop_indexes("condition") if values and "condition" in data.indexes else data
    return _with_own_spikes(data) if isinstance(data, xr.Dataset) and "spike" in data.dims else data


def _labels_for(data: xr.Dataset | xr.DataArray, key: str) -> tuple[str, ...]:
    if name := find_key(data, key):
        return (name,)
    if key == "contrast" and set(EYES) <= set(data.coords):
        return EYES
    names = [str(name) for name in data.coords]
    shown = [name for name in names if "condition" in data[name].dims and name != "condition"]
    advice = suggest(key, names) if names else "it has none"
    if shown and not advice.startswith("did you mean"):
        advice = f"conditions are labelled by {', '.join(shown)}"
    raise InputError(f"{key}: the data have no such coordinate; {advice}")


def _checked(key: str, value: Any) -> Any:
    each = value if isinstance(value, list) else [value]
    if not each or not all(isinstance(one, Real | str) for one in each):
        advice = "; xarray's sel takes a slice of time" if isinstance(value, slice) else ""
        raise InputError(f"{key}: must be a number, a name or a list of them, not {value!r:.60}{advice}")
    return value


def _dimension_of(label: xr.DataArray) -> Hashable | None:
    return next((dim for dim in ("trial", "condition", *label.dims[::-1]) if dim in label.dims), None)


def _narrowed(
    rank: xr.Variable, name: str, label: xr.Variable, value: Any, earlier: list[str]
) -> xr.Variable:
    """`rank` gives the order of what is kept, and is NaN elsewhere."""
    labels = as_floats(label.values).round(LABEL_DECIMALS) if label.dtype.kind == "f" else label.values
    label, each = label.copy(data=labels), value if isinstance(value, list) else [value]
    places = np.full(label.shape, np.nan)
    for place, one in enumerate(each):
        found = label.copy(data=_matches(np.asarray(labels), one))
        if not (found & rank.notnull()).any():
            among = label.set_dims((kept := found.notnull() & rank.notnull()).sizes).values[kept.values]
            where = f"with {', '.join(earlier)}, " if earlier else ""
            raise InputError(f"{name}: {where}there is no {_shown(one)}; the values are {_listed(among)}")
        places[found.values] = place
    return rank * len(each) + label.copy(data=places)


def _balanced(rank: xr.Variable, data: xr.Dataset | xr.DataArray, value: Any) -> xr.Variable:
    """A list of contrasts alone would also keep one of them in the left eye with another in the right."""
    left, right = (data[eye].variable.to_base_variable().compute() for eye in EYES)
    left, right = (eye.copy(data=as_floats(eye.values).round(LABEL_DECIMALS)) for eye in (left, right))
    rank = rank.where((left == right) | (left.isnull() & right.isnull()))
    _narrowed(rank, "contrast", left, value, ["the eyes alike"])  # refuses one that only one eye was shown
    return rank


def _matches(labels: NDArray, value: Any) -> NDArray[np.bool_]:
    if pd.isna(value):
        return np.asarray(pd.isna(labels))
    if labels.dtype.kind != "f" or isinstance(value, str) or not np.isfinite(labels).any():
        return np.asarray(labels.astype(object) == value)
    known = labels[np.isfinite(labels)]
    nearest = known[np.abs(known - value).argmin()]
    # Whole numbers, such as seeds, are not rounded, however large they are.
    exact = float(value).is_integer() and nearest.is_integer()
    return (labels == nearest) & np.isclose(value, nearest, 0 if exact else _TOLERANCE, 10**-LABEL_DECIMALS)


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_shown, value))}]"
    if isinstance(value, float):
        return f"{value:.0f}" if value.is_integer() else f"{value:g}"
    return repr(value)


def _listed(labels: NDArray) -> str:
    levels = pd.unique(labels if labels.dtype.kind == "O" else np.sort(labels)).tolist()
    more = f" and {len(levels) - _MOST_LISTED:,} more, to {_shown(levels[-1])}"
    return ", ".join(map(_shown, levels[:_MOST_LISTED])) + more * (len(levels) > _MOST_LISTED)


def _picked(data: Data, dim: Hashable, rank: xr.Variable, single: bool) -> Data:
    rank = rank.transpose(dim, ...)
    most = int(rank.count([dim]).max())
    order = np.argsort(rank.values, axis=0, kind="stable")[:most]  # NaN goes last
    kept = np.isfinite(np.take_along_axis(rank.values, order, 0))
    rows = order.reshape(most, -1)
    if kept.all() and (rows == rows[:, :1]).all():
        picked = data.isel({dim: rows[:, 0]})
    else:
        picked = data.drop_vars([dim], errors="ignore").isel({dim: xr.Variable(rank.dims, order)})
        picked = picked if kept.all() else _blanked(picked, dim, xr.Variable(rank.dims, kept))
    return picked.isel({dim: 0}) if single and most == 1 else picked


def _blanked(data: Data, dim: Hashable, kept: xr.Variable) -> Data:
    """NaN wherever a unit, run or condition had too few entries to fill its share of `dim`."""
    coords = {
        name: label.variable & kept if label.dtype == bool else label.variable.where(kept)
        for name, label in data.coords.items()
        if dim in label.dims
    }
    if isinstance(data, xr.DataArray):
        return data.where(kept).assign_coords(coords)
    signals = {name: each.variable.where(kept) for name, each in data.items() if dim in each.dims}
    return data.assign(signals).assign_coords(coords)


def _with_own_spikes(data: xr.Dataset) -> xr.Dataset:
    """Spikes lie along a dimension of their own, and name their condition, trial and unit."""
    names = {dim: name for dim, name in _SPIKE_LABELS.items() if name in data.variables}
    if not names or not set(names) <= set(data.coords):
        return data.drop_dims("spike") if names else data  # nothing says any more whose they are
    places = [
        pd.Index(np.ravel(data[dim])).get_indexer(np.ravel(data[name])).reshape(data[name].shape)
        for dim, name in names.items()
    ]
    kept = np.min(places, axis=0) >= 0
    if kept.ndim > 1:  # each run has spikes of its own
        return data.assign(spike_times=data.spike_times.where(kept))
    order = np.lexsort(places[::-1])
    return data.isel(spike=order[kept[order]])
