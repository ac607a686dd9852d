"""Open a table file as a grid of cells, whatever its format, encoding and separator."""

import codecs
import csv
import gzip
import io
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

import charset_normalizer
import pandas as pd

from popsim._core.limits import MAX_TABLE_BYTES, MAX_TABLE_CELLS, MAX_TABLE_COLUMNS, check_memory
from popsim.errors import InputError, reason, suggest
from popsim.io.paths import unreadable

SEPARATORS = (",", ";", "\t", "|", " ")
HEADER_WITHIN_ROWS = 200
_MOST_HEADER_LINES = 20
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CODE_PAGES = [f"cp{number}" for number in (*range(1250, 1259), 874, 932, 936, 949, 950)] + [
    "gbk",
    "mac_roman",
]

_MEMORY_PER_TEXT_BYTE, _MEMORY_PER_XML_BYTE = 20, 3

HeaderScore = Callable[[Sequence[Any]], int]


@dataclass(frozen=True)
class Grid:
    """The cells under a header. Their index is the row number that a spreadsheet would show."""

    header: list[Any]
    cells: pd.DataFrame
    where: str
    separator: str | None = None
    notes: tuple[str, ...] = ()
    typed: bool = False  # whether numbers and text come apart already, as in a DataFrame


def _read_bytes(path: Path, count: int | None = None) -> bytes:
    try:
        with path.open("rb") as file:
            if count is not None:
                return file.read(count)
            _check_bytes(path, os.fstat(file.fileno()).st_size)
            data = _all_of(path, file)
        if data.startswith(b"\x1f\x8b"):
            with unreadable(path, "gzip"), gzip.open(io.BytesIO(data)) as unpacked:
                return _all_of(path, unpacked)
        return data
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {reason(error)}") from None


def _all_of(path: Path, file: io.BufferedIOBase) -> bytes:
    """Neither a pipe nor a packed file tells its size."""
    data = bytearray()
    while block := file.read(2**24):
        data += block
        _check_bytes(path, len(data))
    return bytes(data)


def first_bytes(path: Path) -> bytes:
    """Enough to tell a file's format. Peeking at a pipe would use them up, so it gives none."""
    return _read_bytes(path, 16) if path.is_file() else b""


def is_netcdf(path: Path) -> bool:
    return first_bytes(path)[:4] in (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")


def frame_grid(frame: pd.DataFrame, where: str, *, typed: bool = True) -> Grid:
    cells = frame.set_axis(range(frame.shape[1]), axis=1)
    cells = cells.reset_index(drop=True) if cells.index.nlevels > 1 else cells
    return Grid(list(frame.columns), cells, where, typed=typed)


def _check_bytes(path: Path, n_bytes: int, unpacked: bool = False) -> None:
    if n_bytes > MAX_TABLE_BYTES:
        raise InputError(
            f"{path}: is larger than {MAX_TABLE_BYTES // 2**20:,} MB{' unpacked' * unpacked}, "
            "the limit for a table; split it, or save means"
        )
    n_bytes *= _MEMORY_PER_XML_BYTE if unpacked else _MEMORY_PER_TEXT_BYTE
    check_memory(str(path), "reading it", n_bytes, "split it, or save means")


def _check_extent(path: Path, n_rows: int, n_columns: int) -> None:
    if n_columns > MAX_TABLE_COLUMNS or n_rows * n_columns > MAX_TABLE_CELLS:
        raise InputError(
            f"{path}: spans {n_rows:,} rows and {n_columns:,} columns; the limits are "
            f"{MAX_TABLE_COLUMNS:,} columns and {MAX_TABLE_CELLS:,} cells, so look for a stray cell"
        )
    check_memory(str(path), "its cells", 24 * n_rows * n_columns, "look for a stray cell, or split it")


def read_grid(path: Path, score: HeaderScore, encoding: str | None, sheet: str | None) -> Grid:
    """The header is the first of the rows that `score` rates highest. Content decides the format."""
    raw = _read_bytes(path)
    if raw.startswith(b"PK\x03\x04"):
        return _read_workbook(path, raw, score, sheet)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: is an old or password-protected Excel file; save it as xlsx or CSV")
    if sheet is not None:
        raise InputError(f"sheet: {path} is not an xlsx workbook")
    text, notes = _decode(path, raw, encoding)
    text = text.lstrip("\ufeff").rstrip("\x1a\x00").replace("\r\n", "\n").replace("\r", "\n")
    if "\x00" in text:
        raise InputError(f"{path}: is not a text table, an xlsx workbook or a NetCDF file")
    if not text.strip():
        raise InputError(f"{path}: is empty")
    return _read_text(path, text, score, notes)


def _decode(path: Path, raw: bytes, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    encoding = encoding or next(
        (name for mark, name in BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None
    )
    if encoding is None and b"\x00" in raw[:200]:
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
        if raw[:200].count(0) < len(raw[:200]) // 4:
            raise InputError(f"{path}: is not a text table, an xlsx workbook or a NetCDF file")
    try:
        return raw.decode(encoding or "utf-8"), ()
    except UnicodeDecodeError as error:
        row = raw[: error.start].decode(encoding or "utf-8", "ignore").count("\n") + 1
        problem = InputError(
            f"{path}, row {row}: is not {encoding or 'UTF-8'} text; give the encoding option"
        )
        # Far more valid than invalid sequences: this is damaged UTF-8, not a code page.
        lenient = raw.decode("utf-8", "replace")
        invalid = lenient.count("\ufffd")
        if encoding or len(lenient) - len(lenient.encode("ascii", "ignore")) > 3 * invalid:
            raise problem from None
    except (LookupError, ValueError):
        raise InputError(f"encoding: '{encoding}' is unknown; try utf-8, utf-16 or cp1252") from None
    # Rows of digits say nothing about the code page, and would drown those that do.
    telling = b"\n".join(islice((line for line in raw.splitlines() if not line.isascii()), 500))
    matches = charset_normalizer.from_bytes(telling, cp_isolation=CODE_PAGES, threshold=0.5)
    best = matches.best()
    # A few accented letters fit many code pages; the Western one is then by far the likeliest.
    western = best is None or any(
        "cp1252" in match.could_be_from_charset and match.chaos <= best.chaos + 0.1 for match in matches
    )
    guess = "cp1252" if western or best is None else best.encoding
    try:
        return raw.decode(guess), (
            f"not UTF-8: read as {guess}; if names look wrong, give the encoding option",
        )
    except UnicodeDecodeError:
        raise problem from None


def _read_text(path: Path, text: str, score: HeaderScore, notes: tuple[str, ...]) -> Grid:
    lines = text.split("\n")
    candidates = []
    for separator in SEPARATORS:
        for row in range(min(len(lines), HEADER_WITHIN_ROWS)):
            header, n_lines = _record(lines[row : row + _MOST_HEADER_LINES], separator)
            named = sum(bool(cell.strip()) for cell in header)
            # Spaces around a comma are not what separates the cells.
            is_padding = separator == " " and any(cell != cell.strip(",;") for cell in header)
            rank = score(header) * (not is_padding), named > 1, separator != " ", -row, named
            candidates.append((*rank, separator, header, n_lines))
    *_, negative_row, named, separator, header, n_lines = max(candidates)
    first = 1 - negative_row
    body = lines[first + n_lines - 1 :]
    if separator == " ":
        body = [line.strip() for line in body]
    width = max(len(header), 1 + max((line.count(separator) for line in body), default=0))
    _check_extent(path, len(body), width)
    try:
        cells = pd.read_csv(
            io.StringIO("\n".join([separator.join("x" * width), *body])),
            sep=separator,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            index_col=False,
        )
    except pd.errors.ParserError as error:
        unclosed = next((first + i + 1 for i, line in enumerate(body) if line.count('"') % 2), None)
        cause = f", row {unclosed}: a quotation mark is never closed" if unclosed else f": {error}"
        raise InputError(f"{path}{cause}") from None
    cells.index, cells.columns = cells.index + first + 1, range(width)
    if len(cells) < len(body) - (body[-1:] == [""]):
        _check_quoted_lines(path, cells, separator, named)
    if _has_row_names(header, cells, body, separator):
        header = ["", *header]
    return Grid(header, cells, str(path), separator, notes)


def _has_row_names(header: Sequence[str], cells: pd.DataFrame, body: Sequence[str], separator: str) -> bool:
    """R's write.table starts each row with a name of its own, which has no header."""
    rows = cells[cells[0].fillna("") != ""]
    if rows.empty or cells.shape[1] <= len(header) or not rows[0].is_unique or not header[-1].strip():
        return False
    if (rows[len(header)].fillna("") == "").any():
        return False
    # Among commas, an extra cell in every row could also be the decimals of a number.
    quoted = all(line.startswith('"') for line in body if line.strip())
    return quoted or separator != "," or rows[0].tolist() == [str(row + 1) for row in range(len(rows))]


def _record(lines: Sequence[str], separator: str) -> tuple[list[str], int]:
    """The cells of the first row, and the lines that it takes: a header's cell may be wrapped."""
    first, later = [lines[0][:100_000]], (f"\n{line[:100_000]}" for line in lines[1:])
    reader = csv.reader(chain(first, later), delimiter=separator, skipinitialspace=True)
    with suppress(csv.Error):
        cells = next(reader, [])
        if reader.line_num < _MOST_HEADER_LINES:
            return cells, reader.line_num
    return next(csv.reader(first, delimiter=separator, skipinitialspace=True), []), 1


def _check_quoted_lines(path: Path, cells: pd.DataFrame, separator: str, n_columns: int) -> None:
    """Two stray quotation marks, such as ditto marks, make one cell of the rows between them."""
    for place in cells:
        for row, cell in zip(cells.index, cells[place].to_numpy(), strict=True):
            if isinstance(cell, str) and (n_breaks := cell.count("\n")):
                fields = cell.replace("\n", separator).split(separator)
                n_numbers = sum(bool(re.fullmatch(r"-?[\d.,]+%?", field.strip())) for field in fields)
                if cell.count(separator) >= n_columns - 1 and n_numbers >= n_breaks:
                    raise InputError(
                        f"{path}, row {row}: a quotation mark makes one cell of the rows after it; "
                        "remove it, or write out ditto marks"
                    )


def _check_workbook(path: Path, raw: bytes) -> None:
    """A small file may unpack to a huge one, and one stray cell makes a sheet a huge rectangle."""
    from openpyxl import load_workbook

    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        _check_bytes(path, sum(entry.file_size for entry in archive.infolist()), unpacked=True)
    with closing(load_workbook(io.BytesIO(raw), read_only=True, data_only=True)) as workbook:
        for sheet in workbook.worksheets:
            try:
                _check_extent(path, sheet.max_row or 0, sheet.max_column or 0)
            except InputError:
                # The stated extent includes cells that are only formatted, and those cost nothing.
                sheet.reset_dimensions()
                n_columns = 0
                for n_rows, row in enumerate(sheet.values, start=1):
                    if filled := [place for place, cell in enumerate(row, start=1) if cell is not None]:
                        _check_extent(path, n_rows, n_columns := max(n_columns, filled[-1]))


def _read_workbook(path: Path, raw: bytes, score: HeaderScore, sheet: str | None) -> Grid:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles, which are not read
            _check_workbook(path, raw)
            sheets = pd.read_excel(
                io.BytesIO(raw),
                sheet_name=None,
                header=None,
                dtype=object,
                na_filter=False,
                engine="openpyxl",
            )
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in the zip, XML or openpyxl layer
        raise InputError(f"{path}: is not a readable xlsx workbook: {error}") from None
    if sheet is not None:
        if sheet not in sheets:
            raise InputError(f"sheet: {path} has no sheet '{sheet}'; {suggest(sheet, sheets)}")
        sheets = {sheet: sheets[sheet]}
    headers = {
        name: max((score(cells), -row) for row, cells in enumerate(grid.head(HEADER_WITHIN_ROWS).to_numpy()))
        for name, grid in sheets.items()
        if len(grid)
    }
    if not headers:
        raise InputError(f"{path}: is empty")
    best = max(points for points, _ in headers.values())
    tables = [name for name, (points, _) in headers.items() if points >= min(best, 3)]
    if len(tables) > 1 and best >= 1:
        raise InputError(
            f"{path}: the sheets {', '.join(tables)} each hold a table; choose with the sheet option"
        )
    grid, row = sheets[tables[0]], -headers[tables[0]][1]
    grid.index = grid.index + 1
    where = f"{path}, sheet {tables[0]}" if len(sheets) > 1 or sheet else str(path)
    return Grid(list(grid.iloc[row]), grid.iloc[row + 1 :], where)
