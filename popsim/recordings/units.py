"""Seconds, volts, micrometres and percent, brought to popsim's ms, microvolts, mm and fractions."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim.errors import InputError, suggest
from popsim.recordings.labels import as_floats

RATE_UNITS = ("spikes/s", "Hz")
_PREFIXES = {"": 1.0, "m": 1e-3, "milli": 1e-3, "u": 1e-6, "\u03bc": 1e-6, "micro": 1e-6}
_PREFIXES |= {"c": 1e-2, "centi": 1e-2}
_DEGREES = {
    "rad": 180 / np.pi,
    "radian": 180 / np.pi,
    "radians": 180 / np.pi,
    "arcmin": 1 / 60,
    "arcsec": 1 / 3600,
}
_SAMPLE_RATE = re.compile(r"(\d+\.?\d*) ?(k?)hz")
_DEEPEST_MM = 20  # no probe is longer, and none is shorter in micrometres
_LARGEST_VOLTS = 0.02  # no field potential is larger, and none is smaller in microvolts


def _in_base_units(unit: Any, *bases: str) -> float | None:
    text = unicodedata.normalize("NFKC", str(unit)).strip().lower()
    return next((size for prefix, size in _PREFIXES.items() for base in bases if text == prefix + base), None)


def milliseconds(unit: Any) -> float | None:
    """The ms in one of this unit, or None if it is no time. A frequency stands for samples at that rate.

    >>> milliseconds("seconds"), milliseconds("ms"), milliseconds("2 kHz")
    (1000.0, 1.0, 0.5)
    """
    if (rate := _SAMPLE_RATE.fullmatch(str(unit).strip().lower())) and float(rate[1]):
        return (1 if rate[2] else 1000) / float(rate[1])
    size = _in_base_units(unit, "s", "sec", "secs", "second", "seconds")
    return size and 1000 * size


def microvolts(unit: Any) -> float | None:
    size = _in_base_units(unit, "v", "volt", "volts")
    return size and float(round(1e6 * size))


def millimetres(unit: Any) -> float | None:
    size = _in_base_units(unit, "m", "meter", "meters", "metre", "metres")
    return 0.001 if str(unit).lower() in ("micron", "microns") else size and 1000 * size


def degrees(unit: Any) -> float | None:
    """The degrees in one of this unit, if it is another measure of angle."""
    return _DEGREES.get(str(unit).strip().lower())


def scaled(values: Any, factor: float) -> NDArray[np.float64]:
    """Labels in another unit. Rounding keeps 0.07 s exactly 70 ms."""
    return (as_floats(np.asarray(values)) * factor).round(9)


def bin_times_ms(times: NDArray, unit: str | None, where: str, notes: list[str]) -> NDArray[np.float64]:
    """The times of bins within a trial. Without a unit, they are seconds if they would span under 20 ms."""
    if times.dtype.kind == "m":
        return times / np.timedelta64(1, "ms")
    if times.dtype.kind not in "fiu":
        try:
            times = times.astype(float)
        except (TypeError, ValueError):
            raise InputError(f"{where}: times must be numbers, not '{times.flat[0]}'") from None
    if unit:
        if (factor := milliseconds(unit)) is None:
            raise InputError(f"{where}: time is in '{unit}', which is no unit of time; use s or ms")
        return scaled(times, factor)
    levels = np.unique(times).astype(float)
    step, span = np.diff(levels).min(initial=np.inf), np.ptp(levels)
    if step < 1 and 20 < span < 100:
        raise InputError(
            f"{where}: time runs from {levels[0]:g} to {levels[-1]:g} with no unit; "
            "set the time_unit option to s or ms"
        )
    in_seconds = step < 1 and span <= 20
    notes.append(
        f"time has no unit: read as {'s' if in_seconds else 'ms'}; the time_unit option changes that"
    )
    return scaled(times, 1000 if in_seconds else 1)


def depths_mm(depths: NDArray, unit: str | None, notes: list[str]) -> NDArray[np.float64]:
    if (factor := millimetres(unit)) is None:
        factor = 0.001 if np.nanmax(np.abs(depths), initial=0) > _DEEPEST_MM else 1
        notes.append(f"depth has no unit: read as {'mm' if factor == 1 else 'micrometres'}")
    return scaled(depths, factor)


def potential_scale(sample: NDArray, unit: str | None, notes: list[str]) -> float:
    """The factor that turns a field potential into microvolts."""
    if unit:
        if (factor := microvolts(unit)) is None:
            raise InputError(f"signal_unit: a field potential must be in V, mV or uV, not in {unit}")
        return factor
    in_volts = 0 < np.nanmax(np.abs(sample), initial=0) < _LARGEST_VOLTS
    notes.append(
        f"the potential has no unit: read as {'V' if in_volts else 'uV'}; the signal_unit option changes that"
    )
    return 1e6 if in_volts else 1.0


def with_popsim_units(data: xr.DataArray) -> xr.DataArray:
    """`data` with `time` in ms, and `x` and `y` in mm, where their attributes say that they are not."""
    for name, ours, size_of in (
        ("time", "ms", milliseconds),
        ("x", "mm", millimetres),
        ("y", "mm", millimetres),
    ):
        if (labels := data.coords.variables.get(name)) is None:
            continue
        if labels.dtype.kind == "m":
            values = labels.values / np.timedelta64(1, "ms")
        elif labels.dtype.kind in "fiu" and (factor := size_of(labels.attrs.get("units")) or 1) != 1:
            values = scaled(labels.values, factor)
        else:
            continue
        data = data.assign_coords({name: (labels.dims, values, labels.attrs | {"units": ours})})
    return data


def contrast_divisor(values: np.ndarray, unit: str | None, marked: bool, at: Callable[[int], str]) -> float:
    """100 if these contrasts are percentages, else 1. `marked` says that their header has a percent sign."""
    if unit not in (None, "fraction", "percent"):
        raise InputError(f"contrast_unit: cannot be '{unit}'; {suggest(str(unit), ['fraction', 'percent'])}")
    above, highest = values > 1 + 1e-9, int(values.argmax())
    if values[highest] > 100 + 1e-7 or (unit == "fraction" and above.any()):
        raise InputError(
            f"{at(highest)}: contrast {values[highest]:g} is above {1 if unit == 'fraction' else '100%'}"
        )
    if unit is not None:
        return 100.0 if unit == "percent" else 1.0
    if marked and not above.any() and values[highest] > 0:
        raise InputError(
            f"{at(highest)}: contrast is marked as percent but its highest value is {values[highest]:g}; "
            "set the contrast_unit option to percent or fraction"
        )
    if not marked and 0 < above.sum() < ((values > 0) & (values < 1)).sum():
        raise InputError(
            f"{at(int(above.argmax()))}: contrast {values[above][0]:g} is above 1 but most are under 1; "
            "correct it, or set the contrast_unit option to percent"
        )
    return 100.0 if above.any() else 1.0
