"""The `[sweep]` table: lists of values for any keys of a spec, crossed to make runs."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from popsim._core.limits import MAX_RUNS
from popsim._core.schema import FieldError, plain
from popsim.errors import InputError
from popsim.simulation.spec import Spec
from popsim.simulation.spec_files import (
    SpecSource,
    anchor_paths,
    as_tables,
    names_file,
    read_tables,
    with_changes,
)
from popsim.stimuli.movie import Movie


@dataclass(frozen=True)
class Sweep:
    """A spec's tables, and the values that each swept key takes. The last key varies fastest.

    >>> sweep = read_sweep({"sweep": {"seed": [4, 5], "stimulus.x_deg": [0, 1]}})
    >>> len(sweep), sweep.describe(1)
    (4, 'run 1 (seed=4, stimulus.x_deg=1)')
    """

    tables: dict[str, Any]
    axes: dict[str, list[Any]]

    def __len__(self) -> int:
        return math.prod(len(values) for values in self.axes.values())

    def spec(self, run: int) -> Spec:
        # A whole table is set before any key within it.
        places = sorted(self._places(run).items(), key=lambda item: item[0].count("."))
        changes = {key: self.axes[key][place] for key, place in places}
        return Spec(**with_changes(self.tables, changes | {"run": run}))

    @cached_property
    def labels(self) -> dict[str, NDArray]:
        """Each key's values in a form that a coordinate can hold."""
        return {key: _as_labels(key, values) for key, values in self.axes.items()}

    def coords(self, run: int) -> dict[str, Any]:
        """Scalar coordinates that say where a run lies in the sweep."""
        coords = {"run": ((), run, {"long_name": "run number"})}
        for key, place in self._places(run).items():
            coords[key.replace(".", "_")] = ((), self.labels[key][place], {"long_name": key})
        return coords

    def describe(self, run: int) -> str:
        texts = {key: str(self.labels[key][place]) for key, place in self._places(run).items()}
        settings = ", ".join(f"{key}={t if len(t) <= 40 else t[:37] + '...'}" for key, t in texts.items())
        return f"run {run} ({settings})" if settings else f"run {run}"

    def _places(self, run: int) -> dict[str, int]:
        shape = [len(values) for values in self.axes.values()]
        return dict(zip(self.axes, map(int, np.unravel_index(run, shape)), strict=True)) if shape else {}


def read_sweep(source: SpecSource, changes: Mapping[str, Any] | None = None) -> Sweep:
    """Split a spec into its sweep and the rest. A change to a swept key holds that key at one value."""
    tables = as_tables(read_tables(source))
    axes = dict(_axes(tables.pop("sweep", {})))
    for key, value in (changes or {}).items():
        if key == "sweep":
            axes = dict(_axes(value))
        elif key.startswith("sweep."):
            axes |= _axes({key.removeprefix("sweep."): value})
        elif key in axes or any(key.startswith(f"{swept}.") for swept in axes):
            axes[key] = [as_tables(value)]
        else:
            tables = with_changes(tables, {key: value})
    if "run" in axes or tables.get("run"):
        raise FieldError("run", "is numbered by generate; for fresh noise on one population, repeat its seed")
    # Workers on a cluster have working folders of their own.
    anchor_paths([tables.get("population"), tables.get("stimulus"), axes], Path.cwd())
    if (n_runs := math.prod(len(values) for values in axes.values())) > MAX_RUNS:
        raise FieldError("sweep", f"makes {n_runs:,} runs; the limit is {MAX_RUNS:,}")
    return Sweep(tables, axes)


def _axes(table: Any, prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    """TOML reads a dotted key without quotes as nested tables; both spellings are taken."""
    if not isinstance(table, Mapping):
        raise FieldError("sweep", 'must be a table of keys and lists, such as "stimulus.x_deg" = [0, 1]')
    seen = set()
    for name, values in table.items():
        key = f"{prefix}{name}"
        found = _axes(values, f"{key}.") if isinstance(values, Mapping) else [(key, _listed(key, values))]
        for key, values in found:
            if not isinstance(values, list) or not values:
                raise FieldError(f"sweep.{key}", "must be a list of one or more values")
            if not all(key.split(".")) or key in seen:
                raise InputError(f"sweep: '{key}' {'is given twice' if key in seen else 'is not a key'}")
            seen.add(key)
            yield key, values


def _holds_pictures(key: object) -> bool:
    return str(key).rpartition(".")[2] in Movie.array_keys


def _listed(key: str, values: Any) -> Any:
    if not _holds_pictures(key):
        return as_tables(plain(values))
    return as_tables(list(values) if getattr(values, "ndim", 0) else values)


def _without_pixels(key: object, value: Any, number: int) -> Any:
    """A picture that is no file is labelled by its place in the sweep."""
    if _holds_pictures(key):
        files = value if isinstance(value, list) else [value]
        return value if all(names_file(str(key), each) for each in files) else f"picture {number}"
    if isinstance(value, dict):
        return {name: _without_pixels(name, each, number) for name, each in value.items()}
    return [_without_pixels(key, each, number) for each in value] if isinstance(value, list) else value


def _as_labels(key: str, values: list[Any]) -> NDArray:
    values = [_without_pixels(key, value, number) for number, value in enumerate(values)]
    if all(type(value) in (int, float) for value in values):
        return np.array(values)
    if files := [value for value in values if names_file(key, value)]:
        # Files of one name need their folders too, or their runs would be grouped together.
        parts = {Path(file).parts for file in files}
        depth = next(n for n in count(1) if len({each[-n:] for each in parts}) == len(parts))
        values = [Path(*Path(v).parts[-depth:]).as_posix() if names_file(key, v) else v for v in values]
    return np.array([value if isinstance(value, str) else _as_json(value) for value in values])


def _as_json(value: Any) -> str:
    return json.dumps(value, default=lambda item: plain(item) if hasattr(item, "__array__") else str(item))
