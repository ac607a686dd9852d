"""Named variables, as MATLAB and NumPy files and dicts hold them."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.sparse import issparse

from popsim._core.limits import check_memory
from popsim.errors import InputError, suggest
from popsim.recordings.names import rank_as

_MOST_LISTED = 14


class Variables:
    """A field of a struct is named `struct.field`. A list is a cell array, or a field of a struct array."""

    def __init__(self, tree: Mapping[str, Any], where: str, remark: str = "") -> None:
        self.values, self.where, self.remark = dict(_flattened(tree, "")), where, remark

    def named(self, name: str, option: str) -> str:
        """The full name, from itself or from the field's alone."""
        found = [name] if name in self.values else [each for each in self.values if field_of(each) == name]
        if len(found) != 1:
            advice = f"it could be {' or '.join(found)}" if found else suggest(name, self.values)
            raise InputError(f"{option}: {self.where} has no single variable '{name}'; {advice}{self.remark}")
        return found[0]

    def with_role(self, role: str) -> list[str]:
        """Those named for a role: by its own name if any is, or else by its other names."""
        ranks = {name: rank for name in self.values if (rank := rank_as(role, field_of(name))) is not None}
        return [name for name, rank in ranks.items() if not rank] or sorted(ranks, key=ranks.__getitem__)

    def beside(self, name: str) -> dict[str, Any]:
        """The other fields of its struct, or the other variables of the file."""
        parent = name.rpartition(".")[0]
        return {
            field_of(each): v
            for each, v in self.values.items()
            if each != name and each.rpartition(".")[0] == parent
        }

    def ambiguous(self, advice: str) -> InputError:
        sizes = [f"{name} ({_size(value)})" for name, value in self.values.items()]
        contents = ", ".join(sizes[:_MOST_LISTED]) + ", ..." * (len(sizes) > _MOST_LISTED)
        return InputError(f"{self.where}: holds {contents or 'no variables'}; {advice}{self.remark}")


def _flattened(tree: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in tree.items():
        if issparse(value):
            check_memory(name, "its zeros", 8 * math.prod(value.shape), "save spike times instead")
            value = value.toarray()
        if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biuf" and np.ma.is_masked(value):
            value = np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {field: value[field] for field in value.dtype.names}
        if isinstance(value, list) and value and all(isinstance(each, Mapping) for each in value):
            value = {field: [each.get(field) for each in value] for field in value[0]}
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        elif value is not None:
            yield f"{prefix}{name}", value


def field_of(name: str) -> str:
    return name.rpartition(".")[2]


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (
        isinstance(value, np.ndarray) and value.dtype == object and value.ndim > 0
    )


def _size(value: Any) -> str:
    if is_list(value):
        return f"{len(value)} cells"
    return "text" if isinstance(value, str) else " x ".join(map(str, np.shape(value))) or "1"


def length_of(value: Any) -> int | None:
    return len(value) if is_list(value) or np.ndim(value) else None
