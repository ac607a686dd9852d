"""The keys of a preset that are free. The search sees each as a place from 0 to 1 within its range."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from popsim.errors import InputError, suggest
from popsim.population.parameters import LAYERS, PARAMETERS
from popsim.population.spec import PopulationSpec, Sheet
from popsim.simulation.spec_files import with_changes

Range = tuple[float, float]
Free = str | Sequence[str] | Mapping[str, Range | None]

_FACTOR = 4.0  # by which a key may rise or fall, unless its range is given
_FROM_ZERO = {"ms": 100.0, "deg": 90.0, "spikes/s": 20.0}  # how far one that is 0 may go; otherwise 1
_CENTRES = ("median", "mean", "high")
_SHEET_KEYS = [
    name for name, field in Sheet.model_fields.items() if field.annotation is float and name != "size_mm"
]


@dataclass(frozen=True)
class Key:
    """One whose range lies above 0 is searched on a logarithmic scale."""

    name: str
    start: float
    low: float
    high: float

    def value(self, place: Any) -> Any:
        if self.low > 0:
            return self.low * (self.high / self.low) ** place
        return self.low + (self.high - self.low) * place

    def place(self, value: Any) -> Any:
        if self.low > 0:
            return np.log(np.maximum(value, self.low) / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)


@dataclass(frozen=True)
class Space:
    """`tables` spell out the starting preset, and hold every key."""

    tables: dict[str, Any]
    keys: tuple[Key, ...]

    @classmethod
    def of(cls, start: PopulationSpec, free: Free) -> Self:
        tables = start.resolved().model_dump(exclude_none=True, exclude={"n_units"})
        tables["size_mm"] = Sheet().size_mm  # the recording's sheet is no part of the preset
        names = [free] if isinstance(free, str) else list(free)
        keys = [_key(tables, name, free[name] if isinstance(free, Mapping) else None) for name in names]
        if not keys or len({key.name for key in keys}) < len(keys):
            raise InputError("free: name one or more keys, each once")
        space = cls(tables, tuple(keys))
        for key in keys:
            for end in key.low, key.high:
                try:
                    PopulationSpec(**with_changes(tables, {key.name: end}))
                except InputError as error:
                    raise InputError(f"free: the range of {key.name} goes too far: {error}") from None
        return space

    @property
    def start(self) -> NDArray:
        return np.array([key.place(key.start) for key in self.keys]).clip(0, 1)

    def values(self, points: NDArray) -> NDArray:
        return np.stack([key.value(points[..., i]) for i, key in enumerate(self.keys)], axis=-1)

    def recipe(self, point: NDArray, **sheet: Any) -> PopulationSpec:
        changes = {key.name: value for key, value in zip(self.keys, self.values(point).tolist(), strict=True)}
        return PopulationSpec(**with_changes(self.tables, changes) | sheet)


def _key(tables: dict[str, Any], name: str, given: Range | None) -> Key:
    """A key that is only implied, as a layer's is by the shared one, is written into `tables`."""
    if name in _SHEET_KEYS:
        return _within(name, tables[name], given, (0.01, 100), "")
    table, parameter, *fields = [*str(name).split("."), ""] if "." not in str(name) else str(name).split(".")
    if table not in ("parameters", *LAYERS) or parameter not in PARAMETERS or len(fields) > 1:
        known = [
            *_SHEET_KEYS,
            *(f"{table if table in LAYERS else 'parameters'}.{each}" for each in PARAMETERS),
        ]
        raise InputError(
            f"free: unknown key '{name}'; "
            f"{suggest(name if '.' in str(name) else f'parameters.{name}', known)}"
        )
    if table == "parameters" and all(parameter in tables[layer] for layer in LAYERS):
        raise InputError(f"free: every layer has its own {parameter}; name one, as {LAYERS[0]}.{parameter}")
    about = PARAMETERS[parameter]
    setting = tables[table].get(parameter, tables["parameters"].get(parameter, about.neutral))
    tables[table][parameter] = dict(setting) if isinstance(setting, dict) else setting
    if isinstance(setting, Real) and not fields:
        return _within(name, float(setting), given, (about.low, about.high), about.units)
    numbers = (
        {key: value for key, value in setting.items() if isinstance(value, Real)}
        if isinstance(setting, dict)
        else {}
    )
    field = fields[0] if fields else next((each for each in _CENTRES if each in numbers), "")
    if field not in numbers:
        choices = (
            [f"{table}.{parameter}"]
            if isinstance(setting, Real)
            else [f"{table}.{parameter}.{each}" for each in numbers]
        )
        advice = suggest(name, choices) if choices else "it comes from the maps or from a list"
        raise InputError(f"free: {name} is not a number of this preset; {advice}")
    valid = (numbers.get("low", about.low), numbers.get("high", about.high))
    valid = {"low": (about.low, valid[1]), "high": (valid[0], about.high)}.get(field, valid)
    valid = (0, math.inf) if field in ("sd", "sigma") else valid
    return _within(f"{table}.{parameter}.{field}", float(numbers[field]), given, valid, about.units)


def _within(name: str, start: float, given: Range | None, valid: tuple[Any, Any], units: str) -> Key:
    if given is not None:
        if (
            np.shape(given) != (2,)
            or not all(isinstance(end, Real) for end in given)
            or not -math.inf < given[0] < given[1] < math.inf
        ):
            raise InputError(
                f"free: the range of {name} must be a lowest and a highest number, not {given!r}"
            )
        return Key(name, start, float(given[0]), float(given[1]))
    if valid[1] <= 1 and valid[0] <= 0:  # a share
        low, high = valid
    elif start > 0 and valid[0] >= 0:
        low, high = start / _FACTOR, start * _FACTOR
    else:
        reach = _FROM_ZERO.get(units, 1.0) if valid[1] > 100 else 1.0
        low, high = start - reach, start + reach
    return Key(name, start, float(max(low, valid[0])), float(min(high, valid[1])))
