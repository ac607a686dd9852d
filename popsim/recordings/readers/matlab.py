"""MATLAB files of every version, through pymatreader."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from popsim._core.limits import check_memory
from popsim.io.hdf5 import ColumnMajor, Stored, hdf5_file
from popsim.io.lazy import LARGEST_READ_AT_ONCE
from popsim.io.paths import unreadable
from popsim.io.table_files import first_bytes
from popsim.recordings.readers.variables import Variables

_OBJECTS = (
    ". It also has a table, a string or another object, which only MATLAB reads; "
    "save those with table2struct or char"
)


def matlab_variables(path: Path) -> Variables:
    import pymatreader

    large, cell_rows = _survey(path) if first_bytes(path).startswith(b"MATLAB 7.3") else ({}, {})
    if not large:
        check_memory(str(path), "reading it", 2 * path.stat().st_size, "save it in MATLAB with -v7.3")
    with unreadable(path, "MATLAB"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        skipped = ["#subsystem#", *(name.rpartition("/")[2] for name in large)]
        tree = pymatreader.read_mat(path, ignore_fields=skipped)
    for name in (*large, *cell_rows):
        *structs, field = name.split("/")
        parent = tree
        for struct in structs:
            parent = parent.setdefault(struct, {})
        if name in large:
            parent[field] = large[name]
        else:  # the library flattens a matrix of cells, column by column
            parent[field] = [parent[field][row :: cell_rows[name]] for row in range(cell_rows[name])]
    has_objects = any("import" in str(each.message) for each in caught)
    return Variables(_tidied(tree), str(path), _OBJECTS * has_objects)


def _survey(path: Path) -> tuple[dict[str, xr.Variable], dict[str, int]]:
    """Large arrays, which are left in the file until they are used, and the rows of each matrix of cells."""
    found, cell_rows = {}, {}

    def visit(group: Any) -> None:
        for name, item in group.items():
            if hasattr(item, "items"):
                if not name.startswith("#"):
                    visit(item)
            elif item.attrs.get("MATLAB_class") == b"cell" and item.ndim == 2 and min(item.shape) > 1:
                cell_rows[item.name.lstrip("/")] = item.shape[1]
            elif (
                item.dtype.kind in "iuf" and item.nbytes > LARGEST_READ_AT_ONCE and sorted(item.shape)[-2] > 1
            ):
                dims = [f"axis_{number}" for number in range(item.ndim)]
                found[item.name.lstrip("/")] = ColumnMajor(Stored.of(item, "MATLAB")).variable(dims)

    with hdf5_file(path, "MATLAB") as file:
        visit(file)
    return found, cell_rows


def _tidied(value: Any) -> Any:
    """In an order that is the same in every reading, and without the library's own entries."""
    if isinstance(value, dict):
        return {
            name: _tidied(value[name])
            for name in sorted(value)
            if not name.startswith("__") and name != "None"
        }
    if isinstance(value, np.ndarray) and value.dtype.kind == "U" and value.ndim:
        return np.char.rstrip(value)  # the rows of a char matrix are padded
    return value
