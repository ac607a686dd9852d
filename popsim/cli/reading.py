"""The flags that say how to read a recording, and messages that name flags instead of Python's options."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from popsim.errors import InputError

Repeated = Annotated[list[str] | None, Parameter(negative=(), json_list=False)]
Window = Annotated[tuple[float, float] | None, Parameter(negative=())]
_OTHER_FLAGS = {"fixed": "fix", "bounds": "bound", "models": "compare", "changes": "set"}
_COMMAND_OPTIONS = (
    "window_ms by model eye dominance starts bootstrap confidence folds free threads out against start "
    "members generations"
)
_MOST_VALUES = 1_000_000


@Parameter(name="*", group="Reading")
@dataclass(kw_only=True)
class ReadingFlags:
    """How to read the source. Most files need none of these.

    Parameters
    ----------
    variable
        What holds the responses: a column, an array, a struct's field, an NWB series, or a result's signal.
    signal
        What they are, if their name does not say.
    signal_unit
        Their unit, such as mV, if the file does not say.
    columns
        Your name for a column, as unit=Cell or disparity_deg=dx. Repeat for more.
    conditions
        The labels that tell conditions apart, with commas between. By default any whose values recur.
    wide
        What the columns of a wide table differ in: contrast, unit, site, time, trial, eye or a stimulus key.
    dims
        The axes of a bare array, as site,time.
    coords
        Labels for an axis: contrast=0,25,50 or depth_um=FIRST:STEP:LAST or site=VARIABLE. Repeat for more.
    trials
        A table of the trials' onsets and conditions, or the name of an NWB intervals table.
    start_ms
        Where trials start, from their onset. Give -100 for a baseline.
    end_ms
        Where they end. By default at their stop time.
    step_ms
        The width of a time bin.
    time_unit
        s, ms or a sampling rate such as 30kHz, where the file leaves it open.
    contrast_unit
        The scale of contrast, where the file leaves it open.
    decimal
        The decimal mark, where a table leaves it open.
    encoding
        The text encoding, such as cp1250, if it is detected wrongly.
    sheet
        The sheet of a workbook that has several tables.
    """

    variable: str | None = None
    signal: Literal["response", "spike_count", "rate", "mua", "lfp", "vsdi"] | None = None
    signal_unit: str | None = None
    columns: Annotated[Repeated, Parameter(name=["--columns", "--column"])] = None
    conditions: Repeated = None
    wide: str | None = None
    dims: Repeated = None
    coords: Repeated = None
    trials: str | None = None
    start_ms: float | None = None
    end_ms: float | None = None
    step_ms: float | None = None
    time_unit: str | None = None
    contrast_unit: Literal["fraction", "percent"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None


def reading_options(flags: ReadingFlags | None) -> dict[str, Any]:
    """As `read_recording` takes them."""
    options = {name: value for name, value in vars(flags or ReadingFlags()).items() if value is not None}
    for name in {"conditions", "dims"} & options.keys():
        options[name] = [part.strip() for entry in options[name] for part in entry.split(",")]
    if "columns" in options:
        options["columns"] = pairs("--columns", options["columns"], "unit=Cell")
    if "coords" in options:
        labels = pairs("--coords", options["coords"], "contrast=0,25,50")
        options["coords"] = {name: _labels(text) for name, text in labels.items()}
    return options


def pairs(option: str, entries: list[str] | None, example: str) -> dict[str, str]:
    found = {}
    for entry in entries or []:
        parts = entry.split(",")
        for part in parts if all("=" in part for part in parts) else [entry]:
            name, equals, value = (text.strip() for text in part.partition("="))
            if not (name and equals and value):
                raise InputError(f"{option}: '{part}' must be NAME=VALUE, such as {example}")
            found[name] = value
    return found


def _labels(text: str) -> Any:
    """A list, a range as MATLAB writes it, one number, or else the name of a variable."""
    words = [word.strip() for word in re.split("[,:]", text.strip("[]"))]
    try:
        numbers = [float(word) for word in words]
    except ValueError:
        return words if len(words) > 1 else text
    if ":" not in text:
        return numbers if len(numbers) > 1 else numbers[0]
    first, step, last = numbers if len(numbers) == 3 else (numbers[0], 1.0, numbers[-1])
    if len(numbers) > 3 or not step or not 0 <= (last - first) / step < _MOST_VALUES:
        raise InputError(f"--coords: '{text}' must be FIRST:STEP:LAST, such as 100:100:2300")
    return [round(first + step * place, 9) for place in range(int((last - first) / step + 1e-9) + 1)]


def in_flags(message: str) -> str:
    """
    >>> in_flags("window_ms: no sample; set the time_unit option")
    '--window-ms: no sample; set --time-unit'
    """
    names = "|".join([*vars(ReadingFlags()), *_COMMAND_OPTIONS.split(), *_OTHER_FLAGS])
    return re.sub(
        rf"^({names})(?=:)|\bthe ({names}) option\b",
        lambda found: f"--{_OTHER_FLAGS.get(name := found[1] or found[2], name).replace('_', '-')}",
        message,
    )


@contextmanager
def naming_flags() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(in_flags(str(error))) from None
