"""A table's cells as text, names and labels."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d+)?")


def cell_text(cell: Any) -> str:
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if not isinstance(cell, str):
        if pd.isna(cell) is True:
            return ""
        cell = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
    return " ".join(unicodedata.normalize("NFC", cell.replace("\u200b", "").replace("\ufeff", "")).split())


def each_cell(column: pd.Series, function: Callable[[str], Any], dtype: type) -> np.ndarray:
    """`function` of each cell's text, computed once for each distinct cell."""
    codes, cells = pd.factorize(column.to_numpy(object), use_na_sentinel=False)
    return np.array([function(cell_text(cell)) for cell in cells], dtype)[codes]


def matches(column: pd.Series, test: Callable[[str], bool]) -> np.ndarray:
    return each_cell(column, test, bool)


def is_empty(column: pd.Series) -> np.ndarray:
    return column.isna().to_numpy() if pd.api.types.is_numeric_dtype(column) else matches(column, "".__eq__)


def as_names(column: pd.Series, as_text: bool) -> np.ndarray:
    return (
        column.to_numpy()
        if pd.api.types.is_numeric_dtype(column) and not as_text
        else each_cell(column, str, object)
    )


def as_labels(column: pd.Series, from_file: bool) -> np.ndarray:
    """Numbers where every cell of a file's column is plainly one, so that `007` stays text."""
    values = as_names(column, as_text=False)
    if from_file and values.dtype == object and all(PLAIN_NUMBER.fullmatch(text) for text in set(values)):
        numbers = pd.to_numeric(values)
        if len(set(numbers)) == len(set(values)):  # sessions 1.1 and 1.10 are not one
            return np.asarray(numbers)
    return values
