"""The options of `read_recording`, which every function that takes a source passes on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal, TypedDict

from popsim._core.arguments import require_number
from popsim.errors import InputError, suggest
from popsim.recordings.signals import KINDS
from popsim.recordings.units import milliseconds


class Reading(TypedDict, total=False):
    variable: str | None
    signal: str | None
    signal_unit: str | None
    columns: Mapping[str, str] | None
    conditions: str | Sequence[str] | None
    wide: str | None
    dims: str | Sequence[str] | None
    coords: Mapping[str, Any] | None
    trials: Any
    start_ms: float | None
    end_ms: float | None
    step_ms: float | None
    time_unit: str | None
    contrast_unit: Literal["fraction", "percent"] | None
    decimal: Literal[".", ","] | None
    encoding: str | None
    sheet: str | None


@dataclass(frozen=True)
class Options:
    """`by` names labels that must tell conditions apart, since a fit is to be split by them."""

    variable: str | None = None
    signal: str | None = None
    signal_unit: str | None = None
    columns: Mapping[str, str] | None = None
    conditions: Sequence[str] | None = None
    wide: str | None = None
    dims: Sequence[str] | None = None
    coords: Mapping[str, Any] | None = None
    trials: Any = None
    start_ms: float | None = None
    end_ms: float | None = None
    step_ms: float | None = None
    time_unit: str | None = None
    contrast_unit: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    by: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name in "conditions", "dims":
            if isinstance(value := getattr(self, name), str):
                object.__setattr__(self, name, [value])
        for name in "columns", "coords":
            if not isinstance(getattr(self, name), Mapping | None):
                raise InputError(f"{name}: must be a dict, not {type(getattr(self, name)).__name__}")
        for name in "start_ms", "end_ms", "step_ms":
            if getattr(self, name) is not None:
                require_number(name, getattr(self, name), positive=name == "step_ms")
        if self.signal not in (None, *KINDS):
            raise InputError(f"signal: cannot be '{self.signal}'; {suggest(str(self.signal), KINDS)}")
        if self.time_unit is not None and milliseconds(self.time_unit) is None:
            raise InputError(
                f"time_unit: must be s, ms, us or a sampling rate such as 30kHz, not {self.time_unit!r}"
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal: must be '.' or ',', not {self.decimal!r}")

    def given(self, *names: str) -> list[str]:
        """Those of these options, or of all, that were set."""
        values = {name: getattr(self, name) for name in names or (each.name for each in fields(self))}
        return [name for name, value in values.items() if value is not None and not _is_empty(value)]

    def refuse(self, what: str, *names: str) -> None:
        """An option that would do nothing is a misunderstanding, so say so."""
        for name in self.given(*names):
            raise InputError(f"{name}: does not apply to {what}")


def _is_empty(value: Any) -> bool:
    return isinstance(value, dict | tuple) and not value


def checked_options(reading: Mapping[str, Any], by: Sequence[str] = ()) -> Options:
    for name in reading.keys() - Reading.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument '{name}'; {suggest(name, Reading.__annotations__)}")
    return Options(**reading, by=tuple(by))
