"""Read tables of responses as labs save them, and write tables of results."""

import math
import os
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from popsim._core.limits import check_memory
from popsim.errors import InputError, suggest
from popsim.io.atomic import atomic_path, check_writable
from popsim.io.netcdf import opened, save
from popsim.io.paths import expanded
from popsim.io.table_files import Grid, is_netcdf, read_grid
from popsim.io.table_numbers import Numbers, parse_columns

__all__ = ["read_table", "write_table"]

CONTRAST_COLUMNS = ("contrast", "contrast_left", "contrast_right")
COLUMNS = ("unit", *CONTRAST_COLUMNS, "response", "n_trials")
SUMMARY_ROWS = ("total", "totals", "grandtotal", "sum", "mean", "average")
OUTPUT_SUFFIXES = (".csv", ".tsv", ".xlsx", ".nc")
BRACKETED_UNIT = re.compile(r"\s*(\(.*\)|\[.*\]|%)\s*$")
LOGARITHMIC = re.compile(r"(?<![a-z])(db|decibels?|log|ln)(?![a-z])", re.IGNORECASE)
PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?")
_LONGEST_NETCDF_NAME, _LONGEST_WORKSHEET_TEXT = 240, 32_767


def header_key(name: Any) -> str:
    """A header without its case, spacing and punctuation: `Contrast Left` and `contrast_left` are one."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", str(name)).casefold()))


def read_table(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    columns: Mapping[str, str] | None = None,
    contrast_unit: Literal["fraction", "percent"] | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read and check a table with one row per trial or per mean, from CSV, TSV, xlsx, NetCDF or a DataFrame.

    The result has `unit`, `contrast` (or `contrast_left` and `contrast_right`) from 0 to 1, `response` (NaN
    where missing), `n_trials` if given, and the other columns as labels. Its index is the file's row number,
    and `attrs["notes"]` lists what was converted or guessed.

    Parameters
    ----------
    columns
        The table's own names for these columns, such as `{"unit": "Cell", "response": "Rate"}`.
    contrast_unit, decimal, encoding, sheet
        Needed only where the file leaves them open; the error then names the option.

    >>> table = read_table(pd.DataFrame({"Unit": "007", "Contrast": ["0%", "50%"], "Response": ["1,5", "9"]}))
    >>> table.to_dict("list")
    {'unit': ['007', '007'], 'contrast': [0.0, 0.5], 'response': [1.5, 9.0]}
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal: must be '.' or ',', not {decimal!r}")
    wanted = _wanted_headers(columns or {})
    grid = _open(source, wanted, encoding, sheet)
    places = _find_columns(grid, wanted, columns or {})
    cells = _data_rows(grid, places)

    def at(row: int | np.integer) -> str:
        return f"{grid.where}, row {cells.index[row]}"

    numeric = {name: cells[place] for name, place in places.items() if name != "unit"}
    numbers = parse_columns(numeric, grid.where, decimal, grid.separator)
    table = {"unit": _names(cells[places["unit"]], as_text=grid.where != "table")}
    if (nameless := _is_empty(cells[places["unit"]])).any():
        raise InputError(
            f"{at(nameless.argmax())}: unit is empty; every row needs one, so unmerge merged cells"
        )
    last = table["unit"][-1]
    if header_key(last) in SUMMARY_ROWS and len(cells) > 1 and last not in table["unit"][:-1]:
        raise InputError(f"{at(-1)}: '{last}' is a summary, not a response; delete the row")
    eyes = [name for name in CONTRAST_COLUMNS if name in places]
    answered = ~np.isnan(numbers["response"].values)
    if not answered.any():
        raise InputError(f"{grid.where}: every response is missing")
    for name in (*eyes, *(["n_trials"] if "n_trials" in places else [])):
        values = numbers[name].values
        if (absent := np.isnan(values) & (answered | (name != "n_trials"))).any():
            raise InputError(f"{at(absent.argmax())}: {name} is missing")
        if (negative := values < 0).any():
            raise InputError(
                f"{at(negative.argmax())}: {name} is {values[negative][0]:g}, but cannot be negative"
            )
    signs = numbers["response"].percent
    if signs.any() and (bare := ~signs & answered & (numbers["response"].values != 0)).any():
        raise InputError(f"{at(bare.argmax())}: response has no % sign though others have; write all alike")

    for name in eyes if contrast_unit is None else ():
        if LOGARITHMIC.search(heading := _text(grid.header[places[name]])):
            raise InputError(
                f"{grid.where}: '{heading}' is headed as logarithmic; convert it to fractions or percent, "
                "or if it already is, set the contrast_unit option"
            )
    marked = any("%" in str(grid.header[places[name]]) for name in eyes)
    contrasts, converted = _fractions(
        {name: numbers[name] for name in eyes}, table["unit"], contrast_unit, marked, at
    )
    table |= contrasts | {name: numbers[name].values for name in ("response", "n_trials") if name in numbers}
    for place, header in enumerate(grid.header):
        name = _text(header)
        if name and place not in places.values() and not (len(eyes) == 2 and header_key(name) == "contrast"):
            while name in table or name in COLUMNS:
                name = f"input_{name}"
            table[name] = _label(cells[place], from_file=grid.where != "table")
    result = pd.DataFrame(table, index=cells.index.rename("row"))
    result.attrs["notes"] = [*grid.notes, *(["contrast is in percent: divided by 100"] if converted else [])]
    return result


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


def _fractions(
    eyes: Mapping[str, Numbers], units: np.ndarray, unit: str | None, marked: bool, at: Callable[[int], str]
) -> tuple[dict[str, np.ndarray], bool]:
    values, signed = (
        np.stack([eye.values for eye in eyes.values()]),
        np.stack([eye.percent for eye in eyes.values()]),
    )

    def at_cell(index: int) -> str:
        return at(index % len(units))

    if signed.any():
        if unit is None and (unclear := ~signed & (values > 0) & (values <= 1)).any():
            raise InputError(
                f"{at_cell(int(unclear.argmax()))}: contrast {values[unclear][0]:g} has no % sign "
                "though others have; add it, or set the contrast_unit option to percent or fraction"
            )
        contrast_divisor(np.where(signed, values, 0).ravel(), "percent", True, at_cell)
    divisor = contrast_divisor(np.where(signed, 0, values).ravel(), unit, marked, at_cell)
    if unit is None and divisor == 100 and not marked:
        # Tables joined from two sources, or two eyes' columns, may each have their own scale.
        for name, column in zip(eyes, values, strict=True):
            highest = (
                pd.Series(column if column.max() <= 1 else values.max(axis=0)).groupby(units).transform("max")
            )
            if (small := (highest.to_numpy() <= 1) & (column > 0) & (column < 1)).any():
                raise InputError(
                    f"{at(int(small.argmax()))}: {name} of unit {units[small][0]} never exceeds 1 "
                    "while others are in percent; use one scale, or set the contrast_unit option to percent"
                )
    fractions = np.minimum(values / np.where(signed, 100.0, divisor), 1.0)
    return dict(zip(eyes, fractions, strict=True)), bool(signed.any() or divisor == 100)


def _wanted_headers(columns: Mapping[str, str]) -> dict[str, str]:
    """The column that each header key stands for."""
    for ours in columns:
        if ours not in COLUMNS:
            raise InputError(f"columns: '{ours}' is not one of popsim's columns; {suggest(ours, COLUMNS)}")
    theirs = {header_key(name): ours for ours, name in columns.items()}
    if len(theirs) < len(columns):
        raise InputError("columns: one column of the table is given two roles")
    replaced = {*columns, *(CONTRAST_COLUMNS if "contrast" in columns else ())}
    return {header_key(name): name for name in COLUMNS if name not in replaced} | theirs


def _role(header: Any, wanted: Mapping[str, str]) -> str | None:
    return wanted.get(header_key(header)) or wanted.get(header_key(BRACKETED_UNIT.sub("", str(header))))


def _open(source: Any, wanted: Mapping[str, str], encoding: str | None, sheet: str | None) -> Grid:
    def score(cells: Sequence[Any]) -> int:
        return len({_role(cell, wanted) for cell in cells if isinstance(cell, str)} - {None})

    where = "table"
    if not isinstance(source, pd.DataFrame):
        path = expanded(source)
        if not is_netcdf(path):
            return read_grid(path, score, encoding, sheet)
        with opened(path) as dataset:
            if not dataset.sizes:
                raise InputError(f"{path}: is empty")
            n_cells = math.prod(dataset.sizes.values()) * len(dataset.variables)
            check_memory(str(path), "its rows", 24 * n_cells, "save only the table")
            source, where = dataset.to_dataframe(), str(path)
    levels = [name for name in source.index.names if name not in source.columns and _role(name, wanted)]
    frame = source.reset_index(levels) if levels else source
    cells = frame.set_axis(range(frame.shape[1]), axis=1)
    return Grid(
        list(frame.columns), cells.reset_index(drop=True) if cells.index.nlevels > 1 else cells, where
    )


def _find_columns(grid: Grid, wanted: Mapping[str, str], columns: Mapping[str, str]) -> dict[str, int]:
    places: dict[str, int] = {}
    for place, header in enumerate(grid.header):
        if role := _role(header, wanted):
            if role in places:
                raise InputError(
                    f"{grid.where}: columns {places[role] + 1} ('{grid.header[places[role]]}') "
                    f"and {place + 1} ('{header}') are both {role}; rename one"
                )
            places[role] = place
    # Beside one eye's column, a plain `contrast` could be either eye's.
    two_eyes = bool(set(CONTRAST_COLUMNS[1:]) & places.keys())
    for role in (*columns, "unit", *(CONTRAST_COLUMNS[1:] if two_eyes else ["contrast"]), "response"):
        if role not in places:
            found = ", ".join(_text(header)[:30] for header in grid.header[:12] if _text(header)) or "nothing"
            advice = "" if role in columns else f"; name yours with the columns option, as {role}=NAME"
            raise InputError(f"{grid.where}: no column '{columns.get(role, role)}' among {found}{advice}")
    if two_eyes:
        places.pop("contrast", None)
    return places


def _data_rows(grid: Grid, places: Mapping[str, int]) -> pd.DataFrame:
    """Without empty rows, comments, and the repeated headers of files that were joined."""
    cells = grid.cells
    if grid.separator is not None:
        named = max(place for place, header in enumerate(grid.header) if _text(header))
        comment = _matches(cells[0], lambda text: text.startswith("#"))
        cells = cells[
            ~(comment & _matches(cells[places["response"]], lambda text: not re.search(r"\d", text)))
        ]
        for place in cells.columns[named + 1 :]:
            if (extra := ~_is_empty(cells[place])).any():
                advice = "; quote numbers that have a decimal comma" if grid.separator == "," else ""
                raise InputError(
                    f"{grid.where}, row {cells.index[extra.argmax()]}: more cells than the header{advice}"
                )
    empty, repeated = np.ones((2, len(cells)), bool)
    for place in places.values():
        empty[empty] = _is_empty(cells[place][empty])
        keys = _each(cells[place][repeated], header_key, object)
        repeated[repeated] = keys == header_key(grid.header[place])
    cells = cells[~(empty | repeated)]
    if cells.empty:
        raise InputError(f"{grid.where}: has no rows under its header")
    return cells


def _text(cell: Any) -> str:
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if not isinstance(cell, str):
        if pd.isna(cell) is True:
            return ""
        cell = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
    return " ".join(unicodedata.normalize("NFC", cell.replace("\u200b", "").replace("\ufeff", "")).split())


def _each(column: pd.Series, function: Callable[[str], Any], dtype: type) -> np.ndarray:
    """`function` of each cell's text, computed once for each distinct cell."""
    codes, cells = pd.factorize(column.to_numpy(object), use_na_sentinel=False)
    return np.array([function(_text(cell)) for cell in cells], dtype)[codes]


def _matches(column: pd.Series, test: Callable[[str], bool]) -> np.ndarray:
    return _each(column, test, bool)


def _is_empty(column: pd.Series) -> np.ndarray:
    return column.isna().to_numpy() if pd.api.types.is_numeric_dtype(column) else _matches(column, "".__eq__)


def _names(column: pd.Series, as_text: bool) -> np.ndarray:
    return (
        column.to_numpy()
        if pd.api.types.is_numeric_dtype(column) and not as_text
        else _each(column, str, object)
    )


def _label(column: pd.Series, from_file: bool) -> np.ndarray:
    """Numbers where every cell of a file's column is plainly one, so that `007` stays text."""
    values = _names(column, as_text=False)
    if from_file and values.dtype == object and all(PLAIN_NUMBER.fullmatch(text) for text in set(values)):
        numbers = pd.to_numeric(values)
        if len(set(numbers)) == len(set(values)):  # sessions 1.1 and 1.10 are not one
            return np.asarray(numbers)
    return values


def check_table_path(path: str | os.PathLike[str]) -> Path:
    """Refuse, before any work is done, a path that `write_table` could not write."""
    if (target := check_writable(path)).suffix.lower() not in OUTPUT_SUFFIXES:
        raise InputError(f"{path}: the name must end in one of {', '.join(OUTPUT_SUFFIXES)}")
    return target


def write_table(results: xr.Dataset | pd.DataFrame, path: str | os.PathLike[str]) -> Path:
    """Write results atomically as CSV, TSV, xlsx or NetCDF, by the name's suffix: a row for each unit.

    Text stays text. In CSV and TSV, a cell that a spreadsheet would run as a formula gets a leading `'`.
    """
    if not isinstance(results, xr.Dataset | pd.DataFrame):
        advice = "; use its to_dataset()" * isinstance(results, xr.DataArray)
        raise InputError(f"results: must be a Dataset or a DataFrame, not {type(results).__name__}{advice}")
    target = check_table_path(path)
    suffix = target.suffix.lower()
    if suffix == ".nc":
        return save(_with_safe_names(results), target)
    with atomic_path(target) as partial:
        if suffix == ".xlsx":
            _write_workbook(_as_rows(results), partial)
        else:
            rows = _as_rows(results).apply(
                lambda c: c if pd.api.types.is_numeric_dtype(c) else c.map(_defuse)
            )
            rows.rename(columns=_defuse).to_csv(partial, sep="," if suffix == ".csv" else "\t", index=False)
    return target


def _unstacked(results: xr.Dataset) -> xr.Dataset:
    """With the levels of any MultiIndex as plain coordinates."""
    return results.reset_index(
        [dim for dim in results.dims if getattr(results.indexes.get(dim), "nlevels", 1) > 1]
    )


def _with_safe_names(results: xr.Dataset | pd.DataFrame) -> xr.Dataset:
    """With names that NetCDF accepts, which a table's headers need not be."""
    dataset = _unstacked(results) if isinstance(results, xr.Dataset) else results.to_xarray()
    for name in list(dataset.variables):
        short = str(name).encode()[:_LONGEST_NETCDF_NAME].decode(errors="ignore")
        if (safe := re.sub(r"^\W|[/\s\x00-\x1f]", "_", short)) != name:
            while safe in dataset.variables:
                safe += "_"
            dataset = dataset.rename({name: safe})
    return dataset


def _as_rows(results: xr.Dataset | pd.DataFrame) -> pd.DataFrame:
    if isinstance(results, pd.DataFrame):
        return results.reset_index(drop=not any(results.index.names))
    if not results.sizes:
        return results.expand_dims("row").to_dataframe().reset_index(drop=True)
    rows = _unstacked(results).to_dataframe().reset_index()
    return rows[list(dict.fromkeys([*results.sizes, *results.data_vars, *rows.columns]))]


def _defuse(cell: Any) -> Any:
    risky = isinstance(cell, str) and (
        cell.lstrip().startswith(tuple("=+-@")) or cell.startswith(tuple("\t\r"))
    )
    return f"'{cell}" if risky and not PLAIN_NUMBER.fullmatch(cell) else cell


def _write_workbook(rows: pd.DataFrame, path: Path) -> None:
    def printable(cell: Any) -> Any:
        if isinstance(cell, str) and len(cell) > _LONGEST_WORKSHEET_TEXT:
            raise InputError(f"out: '{cell[:20]}...' is too long for a worksheet's cell; write a .csv file")
        return re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", " ", cell) if isinstance(cell, str) else cell

    rows = rows.map(printable).rename(columns=printable)
    with path.open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as writer:
        rows.to_excel(writer, sheet_name="results", index=False)
        for row in writer.sheets["results"].iter_rows():
            for cell in row:
                if cell.data_type in ("f", "e"):  # openpyxl takes a leading = for a formula
                    cell.data_type = "s"
