"""Turn a wide table, with a column for each contrast, unit, time, trial or eye, into a long one."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from popsim.errors import InputError, suggest
from popsim.io.table_cells import cell_text
from popsim.io.table_numbers import share_of_numbers
from popsim.recordings.names import BLANK_WORDS, counts_trials, eye_named, header_key, rank_as, stimulus_key
from popsim.recordings.readers.columns import Columns, label_places, listed
from popsim.recordings.units import milliseconds

ACROSS = ("contrast", "unit", "site", "time", "trial", "eye")
_NUMBERED = re.compile(r"(.*?)[\s_=:]*([-+\u2212]?(?:\d+(?:[.,]\d+)?|[.,]\d+))\.?\s*(%|[a-z\u00b0/]*)")
# Columns that say something about a response, and are none.
_SPREADS = r"sd|sem?|std|stdev|stderr|err(or)?|var(iance)?"
_ASIDES = re.compile(rf"{_SPREADS}|n|total|sum|average|layer|session|onset|unnamed\d+")
_SPREAD_OF = re.compile(rf".*[ _.(-]({_SPREADS})\)?", re.IGNORECASE)
_MOST_CONTRASTS = 12


class _Level(NamedTuple):
    prefix: str
    number: str
    unit: str


def with_response(columns: Columns, across: str | None, notes: list[str]) -> Columns:
    """The table with one `response` column. `across` says what the columns of a wide one differ in."""
    if across is not None and across not in ACROSS and not stimulus_key(across):
        raise InputError(f"wide: cannot be '{across}'; {suggest(across, ACROSS)}")
    if across is None and "response" in columns.places:
        return columns
    columns, grid = columns.without("response"), columns.grid
    spare = {
        place: name
        for name, place in label_places(columns).items()
        if not (stimulus_key(name) or counts_trials(name) or _ASIDES.fullmatch(header_key(name)))
        or _level(name)
        if not _SPREAD_OF.fullmatch(name)
        if not (name.startswith("Unnamed: ") or (across and header_key(name) == "mean"))
        if share_of_numbers(grid.cells[place]) > 0.5
    }
    if len(spare) == 1 and across is None and columns.places:
        notes.append(f"took the column {next(iter(spare.values()))} as the response")
        return replace(
            columns,
            places=columns.places | {"response": next(iter(spare))},
            units=columns.units | {"response": ""},
        )
    if not spare:
        raise columns.lacks("response")
    # Headers that repeat are replicates.
    levels, left_over = _numbered({place: cell_text(grid.header[place]) for place in spare})
    across = across or _across(columns, spare, levels)
    if len(left_over) > 1 and across not in ("unit", "eye"):
        raise InputError(
            f"{grid.where}: {listed(left_over, 3)} differ from the other columns in more than {across}; "
            "make the table long, with a column for each label"
        )
    if across in columns.places or (across == "eye" and "contrast" not in columns.places):
        raise InputError(f"wide: the table cannot have a column for each {across}, given its other columns")
    values: dict[int, Any]
    if across in ("unit", "site", "eye"):
        values = spare if across == "eye" or not levels else {place: spare[place] for place in levels}
        values = spare if across == "unit" else values
    elif across == "time" and len({each.unit for each in levels.values()} - {""}) > 1:
        values = {place: _value(each) * (milliseconds(each.unit) or 1) for place, each in levels.items()}
        levels = {place: each._replace(unit="ms") for place, each in levels.items()}
    elif levels:
        values = {place: level.number for place, level in levels.items()}
    else:
        raise InputError(f"wide: the headers {listed(list(spare.values()))} hold no values of {across}")
    notes.append(f"read a column for each {across}: {listed([grid.header[place] for place in values], 4)}")
    unit = next((level.unit for level in levels.values() if level.unit), "")
    is_angle = (stimulus_key(across) or "").endswith("_deg")
    return _melted(columns, values, across, unit if across in ("contrast", "time") or is_angle else "")


def _level(header: str) -> _Level | None:
    """`C12%`, `t = -50 ms`, or R's `X0.5` and `X.50`, which stands for -50."""
    text = re.sub(r"[()\[\]]", " ", header).strip().lower()
    if text in BLANK_WORDS:
        return _Level("", "blank", "")
    if not (found := _NUMBERED.fullmatch(re.sub(r"^x\.(?=\d)", "-", text))):
        return None
    prefix, number, unit = found.groups()
    return _Level(header_key(prefix).removesuffix("x") if prefix == "x" else header_key(prefix), number, unit)


def _value(level: _Level) -> float:
    return float(level.number.replace(",", ".").replace("\u2212", "-").replace("blank", "nan"))


def _numbered(spare: dict[int, str]) -> tuple[dict[int, _Level], list[str]]:
    """The largest set of headers that differ only in a number, and the other numbered responses."""
    levels = {place: level for place, name in spare.items() if (level := _level(name))}
    prefixes = [level.prefix for level in levels.values() if level.number != "blank"]
    prefix = max(prefixes, key=prefixes.count, default=None)
    own = {place: each for place, each in levels.items() if each.prefix == prefix or each.number == "blank"}
    numbers = [_value(each) for each in own.values() if each.number != "blank"]
    could_be_lags = prefix in ("t", "time") and 0 not in numbers
    if prefix and not could_be_lags and np.signbit(numbers).all() and (np.diff(numbers) <= 0).all():
        # In ori-0, ori-45 and ori-90 the hyphen is no minus sign.
        own = {place: each._replace(number=each.number.removeprefix("-")) for place, each in own.items()}
    others = [spare[p] for p, each in levels.items() if p not in own and not _ASIDES.fullmatch(each.prefix)]
    return (own, others) if len(own) > 1 else ({}, [])


def _across(columns: Columns, spare: dict[int, str], levels: dict[int, _Level]) -> str:
    has = columns.places.keys()
    has_contrast, has_channel = bool(has & {"contrast", "contrast_left"}), bool(has & {"unit", "site"})
    has_design = has_contrast or "time" in has or any(map(stimulus_key, label_places(columns)))
    if "contrast" in has and all(eye_named(name) in ("left", "right", "both") for name in spare.values()):
        return "eye"
    if numbers := [each for each in levels.values() if each.number != "blank"]:
        prefix, unit = numbers[0].prefix, max(each.unit for each in numbers)
        values = pd.unique(np.array([_value(each) for each in numbers]))
        counting = values[0] in (0, 1) and (np.diff(values) == 1).all()
        even = values.size > 2 and np.ptp(np.diff(values)) < 0.02 * abs(np.diff(values).mean())
        for role in "trial", "site", "unit":
            if rank_as(role, prefix) is not None and role not in has:
                return role
        if stimulus_key(prefix) and prefix != "contrast":
            return prefix
        if not has_contrast and (
            unit == "%" or prefix in ("contrast", "con") or (prefix == "c" and not counting)
        ):
            return "contrast"
        if "time" not in has and (milliseconds(unit) or prefix == "time" or (prefix == "t" and not counting)):
            return "time"
        if not prefix and "time" not in has and even and not counting and (values[0] < 0 or has_contrast):
            return "time"
        could_be_contrast = values.min() >= 0 and values.max() <= 100 and values.size <= _MOST_CONTRASTS
        if (
            not prefix
            and not unit
            and not has_design
            and could_be_contrast
            and not counting
            and (not even or values.max() == 1)
        ):
            return "contrast"
        has_design &= bool(prefix) and prefix != "t"
    if has_design and not has_channel:
        return "unit"
    raise InputError(
        f"{columns.grid.where}: no column 'response' among {listed(columns.grid.header)}; name yours with "
        f"the variable option, or if {listed(list(spare.values()), 3)} are all responses, say what they "
        f"differ in with the wide option: {', '.join(ACROSS)} or a stimulus key"
    )


def _melted(columns: Columns, values: dict[int, Any], across: str, unit: str) -> Columns:
    grid, places = columns.grid, dict(columns.places)
    header = list(grid.header)
    # Row names are the units, where nothing else is.
    if across not in ("unit", "site") and not places.keys() & {"unit", "site"}:
        first = cell_text(header[0])
        if (not first or first.startswith("Unnamed: ")) and not places.keys() & {
            "contrast",
            "contrast_left",
            "trial",
        }:
            header[0], places["unit"] = "unit", 0
    kept = [place for place in range(len(header)) if place not in values]
    cells = grid.cells[kept].iloc[np.arange(len(grid.cells)).repeat(len(values))]
    cells = cells.set_axis(range(len(kept)), axis=1)
    cells[len(kept)] = np.tile(np.array(list(values.values()), object), len(grid.cells))
    cells[len(kept) + 1] = pd.Series(grid.cells[list(values)].to_numpy().ravel(), cells.index)
    header = [*(header[place] for place in kept), across, "response"]
    places = {role: kept.index(place) for role, place in places.items()} | {"response": len(kept) + 1}
    places |= {across: len(kept)} if across in ACROSS else {}
    units = {"unit": ""} | columns.units | {across: unit, "response": ""}
    return Columns(replace(grid, header=header, cells=cells), places, units)
