"""What a plot of a recording shows: which signal, which units or sites, and which conditions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import NDArray

from popsim.errors import InputError, suggest
from popsim.plots.style import new_figure, with_units
from popsim.recordings.channels import channel_depths_mm, channel_dim
from popsim.recordings.options import checked_options
from popsim.recordings.parts import own_keys
from popsim.recordings.read import Source, in_result_format
from popsim.recordings.selecting import select
from popsim.recordings.signals import choose_signal, with_axes

Conditions = int | Sequence[int] | Mapping[str, Any] | None
TIME_LABEL = "time from stimulus onset (ms)"
_MOST_NAMED = 3  # labels of a condition, beyond which it goes by its number


def axes_or_new(ax: Axes | None, width_in: float = 5.5, height_in: float = 3.6) -> Axes:
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax: must be a Matplotlib axis, not {type(ax).__name__}")
    return new_figure(width_in, height_in).add_subplot() if ax is None else ax


def open_signal(
    source: Source,
    reading: Mapping[str, Any],
    order: Sequence[str],
    unit: Any,
    condition: Conditions,
    *needed: str,
) -> tuple[xr.Dataset, xr.DataArray]:
    """The recording, and its first signal in `order` for these units and conditions."""
    recording = in_result_format(source, checked_options(reading))
    if "depth" in needed:
        located = [
            name for name in order if name in recording and channel_depths_mm(recording[name]) is not None
        ]
        order, needed = located or order, tuple(dim for dim in needed if dim != "depth")
    signal = with_axes(choose_signal(recording, None, [], order))
    for dim in (
        dim for dim in needed if dim not in signal.dims or (dim == "time" and dim not in signal.coords)
    ):
        raise InputError(
            f"source: this plot needs a labelled '{dim}' axis, but {signal.name} has "
            f"{', '.join(map(str, signal.dims))}"
        )
    for dim in (
        str(dim) for dim in signal.dims if dim not in ("condition", "trial", "unit", "site", "time", "y", "x")
    ):
        if signal.sizes[dim] > 1:
            raise InputError(f"source: has an extra dimension; choose one value, as recording.isel({dim}=0)")
        signal = signal.squeeze(dim, drop=True)
    if signal.dtype.kind == "c":
        raise InputError(f"source: {signal.name} is complex; plot its amplitude, abs(recording)")
    if "has_bin" in signal.coords:
        signal = signal.isel(time=signal["has_bin"].values).drop_vars("has_bin")
    signal = _with_units(signal, unit)
    return recording, signal.isel(condition=chosen_conditions(signal, condition))


def _with_units(signal: xr.DataArray, unit: Any) -> xr.DataArray:
    dim = channel_dim(signal)
    if unit is not None:
        known = [] if dim is None else [str(label) for label in signal[dim].values]
        for name in (name for name in map(str, np.ravel(unit)) if name not in known):
            raise InputError(
                f"unit: there is no {dim or 'unit'} '{name}'; "
                f"{suggest(name, known[:20]) if known else 'the source has none'}"
            )
        signal = signal.isel({dim: [known.index(name) for name in map(str, np.ravel(unit))]})
    if not (keys := own_keys(signal)):
        return signal
    if signal.sizes[dim] > 1:
        raise InputError(f"unit: the {dim}s were shown different conditions, so name one")
    one = signal.squeeze(dim)
    return one.isel(condition=np.any([one[key].notnull().values for key in keys], axis=0)).expand_dims(dim)


def chosen_conditions(signal: xr.DataArray, condition: Conditions) -> NDArray[np.intp] | slice:
    if condition is None:
        return slice(None)
    wanted = condition if isinstance(condition, Mapping) else {"condition": condition}
    # Without the units' labels, which `select` would take too.
    labels = {name: each for name, each in signal.coords.variables.items() if set(each.dims) <= {"condition"}}
    rows = xr.DataArray(np.arange(signal.sizes["condition"]), labels, "condition")
    rows = rows.assign_coords(condition=signal["condition"].values)
    try:
        return np.sort(select(rows, **{str(name): each for name, each in wanted.items()}).values, axis=None)
    except InputError as error:
        raise InputError(f"condition: {str(error).removeprefix('condition: ')}") from None


def varied_labels(data: xr.DataArray | xr.Dataset) -> list[str]:
    """The labels that tell conditions apart, leaving out any that only repeat another."""
    names: list[str] = []
    labels = data.coords.variables
    candidates = [str(name) for name, label in labels.items() if label.dims == ("condition",)]
    if "contrast_left" in candidates and "contrast" not in candidates and "eye" in candidates:
        candidates.remove("eye")
    for name in sorted(candidates, key=len):
        repeats = any(labels[name].equals(labels[other]) for other in names)
        if (
            name not in ("condition", "n_trials", "blank")
            and data[name].to_series().nunique(dropna=False) > 1
            and not repeats
        ):
            names.append(name)
    return names


def condition_texts(data: xr.DataArray | xr.Dataset) -> tuple[str, list[str]]:
    """The names of the labels that vary, and each condition's values of them."""
    names = varied_labels(data)
    if not 0 < len(names) <= _MOST_NAMED:
        return "condition", [str(number) for number in data["condition"].values]
    columns = [[value_text(value) for value in data[name].values] for name in names]
    return ", ".join(name.replace("_", " ") for name in names), [
        ", ".join(row) for row in zip(*columns, strict=True)
    ]


def condition_phrases(data: xr.DataArray | xr.Dataset) -> list[str]:
    """Each condition in words, such as "contrast 0.5, diameter deg 2"."""
    names = varied_labels(data)
    names = names if 0 < len(names) <= _MOST_NAMED else ["condition"]
    columns = [
        [f"{name.replace('_', ' ')} {value_text(each)}" for each in data[name].values] for name in names
    ]
    return [", ".join(row) for row in zip(*columns, strict=True)]


def value_text(value: Any) -> str:
    """A dash for a key that does not apply."""
    return f"{value:.4g}".replace("nan", "-") if isinstance(value, float | np.floating) else str(value)[:24]


def signal_label(signal: xr.DataArray) -> str:
    name = signal.attrs.get("long_name", str(signal.name)).split(",")[0].split(":")[0]
    return as_text(with_units(name, signal.attrs.get("units")))


def as_text(text: Any) -> str:
    """Words from a file, which Matplotlib would read as mathematics between dollar signs."""
    return str(text).replace("$", r"\$")


def some(count: int, most: int) -> NDArray[np.intp]:
    """Up to `most` places, evenly spread, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(np.intp))
