"""MATLAB files of every version, through pymatreader."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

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

    is_hdf5 = first_bytes(path).startswith(b"MATLAB 7.3")
    apart = _arrays_apart(path) if is_hdf5 else {}
    if not apart:
        check_memory(str(path), "reading it", 2 * path.stat().st_size, "save it in MATLAB with -v7.3")
    with unreadable(path, "MATLAB"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        skipped = ["#subsystem#", *map(_field, apart)]
        tree = pymatreader.read_mat(path, ignore_fields=skipped)
    if is_hdf5:
        with hdf5_file(path, "MATLAB") as file:
            tree = _with_cells_in_shape(tree, file)
    for name, array in apart.items():
        *structs, field = name.split("/")
        parent = tree
        for struct in structs:
            parent = parent.setdefault(struct, {})
        parent[field] = array
    has_objects = any("import" in str(each.message) for each in caught)
    return Variables(_tidied(tree), str(path), _OBJECTS * has_objects)


def _arrays_apart(path: Path) -> dict[str, Any]:
    """Large arrays, which are left in the file until they are used, and small ones of the same name.

    The library can only be told to skip a name, in whichever struct it stands.
    """
    found = {}
    with hdf5_file(path, "MATLAB") as file:
        arrays = {item.name.lstrip("/"): item for item in _numeric_arrays(file)}
        fields = {_field(name) for name, item in arrays.items() if _is_large(item)}
        for name, item in arrays.items():
            if _is_large(item):
                dims = [f"axis_{number}" for number in range(item.ndim)]
                found[name] = ColumnMajor(Stored.of(item, "MATLAB")).variable(dims)
            elif _field(name) in fields:
                found[name] = item[()].T.squeeze()
    return found


def _is_large(item: Any) -> bool:
    return item.nbytes > LARGEST_READ_AT_ONCE and sorted(item.shape)[-2] > 1


def _field(name: str) -> str:
    return name.rpartition("/")[2]


def _numeric_arrays(group: Any) -> Iterator[Any]:
    for name, item in group.items():
        if hasattr(item, "items"):
            if not name.startswith("#"):
                yield from _numeric_arrays(item)
        elif item.attrs.get("MATLAB_class") == b"char" or item.attrs.get("MATLAB_empty"):
            continue  # their numbers stand for letters, or for a shape
        elif item.dtype.kind in "iuf":
            yield item


def _with_cells_in_shape(value: Any, item: Any) -> Any:
    """The library flattens a matrix of cells, column by column. `item` is what it read `value` from."""
    if hasattr(item, "items"):
        if not isinstance(value, dict):
            return value
        return {name: _with_cells_in_shape(each, item[name]) for name, each in value.items()}
    if item.dtype != object:
        return value
    is_cell, references = item.attrs.get("MATLAB_class") == b"cell", item[()].ravel()
    if is_cell and references.size == 1:
        return _with_cells_in_shape(value, item.file[references[0]]) if isinstance(value, dict) else value
    if not isinstance(value, list) or len(value) != references.size:
        return value
    cells = np.empty(references.size, object)
    for place, (each, reference) in enumerate(zip(value, references, strict=True)):
        is_nested = isinstance(each, list | dict)
        cells[place] = _with_cells_in_shape(each, item.file[reference]) if is_nested else each
    return (cells.reshape(item.shape).T.squeeze() if is_cell else cells).tolist()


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
