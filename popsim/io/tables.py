"""Write tables of results."""

import os
import re
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from popsim._core.moved import moved_names
from popsim.errors import InputError
from popsim.io.atomic import atomic_path, check_writable
from popsim.io.netcdf import save
from popsim.io.table_cells import PLAIN_NUMBER

__all__ = ["write_table"]
__getattr__ = moved_names(__name__, read_table="popsim.recordings.readers.tables")

OUTPUT_SUFFIXES = (".csv", ".tsv", ".xlsx", ".nc")
_LONGEST_NETCDF_NAME, _LONGEST_WORKSHEET_TEXT = 240, 32_767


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
