"""Numbers as people and spreadsheets write them. What could be read two ways is refused, not guessed."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from popsim.errors import InputError

MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "nan",
    "-nan",
    "<na>",
    "null",
    "none",
    "missing",
    "nd",
    "n.d.",
    "-",
    "--",
    ".",
    "?",
}
MISSING |= {"\u2013", "\u2014", "\\n", "#n/a", "#na", "#nv", "#div/0!", "#value!", "#num!", "#null!", "#ref!"}
MISSING |= {"inf", "+inf", "-inf", "infinity", "-infinity"}

# For each decimal mark, the numbers that can be written with it, with or without groups of thousands.
NOTATIONS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


@dataclass(frozen=True)
class Numbers:
    """A column's values, NaN where missing, and which of them carried a percent sign."""

    values: np.ndarray
    percent: np.ndarray


def parse_columns(
    columns: Mapping[str, pd.Series], where: str, decimal: str | None, separator: str | None
) -> dict[str, Numbers]:
    """Parse columns together, since `1,234` may be settled only by a `0,5` in another cell."""
    readings = {name: _read_both_ways(name, column, where) for name, column in columns.items()}
    shown = {name: _marks_shown(both) for name, (both, _) in readings.items()}
    in_table = set().union(*shown.values())
    parsed = {}
    for name, (both, percent) in readings.items():
        point, comma = both[0], both[1]
        column, marks = columns[name], {decimal} if decimal else shown[name] or in_table
        two_ways = (point != comma) & ~np.isnan(point) & ~np.isnan(comma)
        if not marks and separator != ";" and not (np.abs(point) > np.abs(comma))[two_ways].any():
            marks = {"."}  # only semicolons suggest that 1.234 could be a thousand
        if len(marks) != 1 and two_ways.any():
            row = int(two_ways.argmax())
            raise InputError(
                f"{where}, row {column.index[row]}: {name} '{column.iloc[row]}' could be {point[row]:g} or "
                f"{comma[row]:g}; set the decimal option to '.' or ','"
            )
        chosen, other = (comma, point) if marks == {","} else (point, comma)
        if decimal and (against := np.isnan(chosen) & ~np.isnan(other)).any():
            row = int(against.argmax())
            raise InputError(
                f"{where}, row {column.index[row]}: {name} '{column.iloc[row]}' is not a number "
                f"with '{decimal}' as its decimal mark"
            )
        parsed[name] = Numbers(np.where(np.isnan(chosen), other, chosen), percent)
    return parsed


def share_of_numbers(column: pd.Series) -> float:
    """The share of numbers among the distinct cells that are not missing; 0 if there are none."""
    if pd.api.types.is_numeric_dtype(column):
        return float(column.dtype != bool and column.notna().any())
    readings = [_read_cell(cell) for cell in pd.unique(column.to_numpy(object))[:10_000]]
    filled = [each is not None for each in readings if each is None or not np.isnan(each[:2]).all()]
    return float(np.mean(filled)) if filled else 0.0


def _marks_shown(both: np.ndarray) -> set[str]:
    point, comma = ~np.isnan(both)
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


def _read_both_ways(name: str, column: pd.Series, where: str) -> tuple[np.ndarray, np.ndarray]:
    """Each cell with a decimal point and with a decimal comma (2, row), and whether it had a percent sign."""
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
        values = column.to_numpy(float, na_value=np.nan)
        return np.stack([np.where(np.isinf(values), np.nan, values)] * 2), np.zeros(len(values), bool)
    codes, cells = pd.factorize(column.to_numpy(object), use_na_sentinel=False)
    readings = [_read_cell(cell) for cell in cells]
    if None in readings:
        row = int((codes == readings.index(None)).argmax())
        raise InputError(
            f"{where}, row {column.index[row]}: {name} '{str(column.iloc[row])[:40]}' is not a number"
        )
    table = np.array(readings, float).reshape(-1, 3)[codes].T
    return np.where(np.isinf(table[:2]), np.nan, table[:2]), table[2] > 0


def _read_cell(cell: Any) -> tuple[float, float, bool] | None:
    if not isinstance(cell, str):
        if isinstance(cell, Real) and not isinstance(cell, bool):
            return float(cell), float(cell), False
        return (np.nan, np.nan, False) if pd.isna(cell) is True else _read_cell(str(cell))
    text = (
        (cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("\u2212", "-"))
        .strip()
        .lower()
    )
    if text in MISSING:
        return np.nan, np.nan, False
    percent = text.endswith("%")
    text = text.removesuffix("%").rstrip().removeprefix("'").replace("\u2013", "-")
    point, comma = NOTATIONS["."].fullmatch(text), NOTATIONS[","].fullmatch(text)
    if not (point or comma):
        return None
    text = text.replace(" ", "").replace("'", "").replace("\u2019", "")
    return (
        float(text.replace(",", "")) if point else np.nan,
        float(text.replace(".", "").replace(",", ".")) if comma else np.nan,
        percent,
    )
