"""Read spec files."""

import tomllib
from collections.abc import Mapping
from contextlib import suppress
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from popsim._core.limits import MAX_NESTING
from popsim._core.schema import TAGS, FieldError, Table
from popsim.errors import InputError
from popsim.io.netcdf import check_version, opened
from popsim.io.paths import expanded
from popsim.io.settings_files import parse_settings, read_settings
from popsim.population.spec import is_preset_file
from popsim.simulation.spec import Spec

SpecSource = Spec | xr.Dataset | Mapping[str, Any] | str | PathLike[str]
_FILE_KEYS = ("preset", "values", "left", "right", "file")


def load_spec(source: SpecSource, changes: Mapping[str, Any] | None = None) -> Spec:
    """Validate a spec from a TOML or JSON file, from its tables, or from a result or its .nc file.

    `changes` maps dotted keys, such as "stimulus.contrast", to new values.
    """
    if isinstance(source, Spec) and not changes:
        return source
    tables = with_changes(read_tables(source), changes or {})
    if "sweep" in tables:
        raise FieldError("sweep", "makes several runs; use `popsim generate`, or popsim.generate in Python")
    return Spec(**tables)


def spec_beside(source: SpecSource, population: xr.Dataset | None) -> Spec:
    """As `load_spec`, but if a population is given, a result need not be able to rebuild its own."""
    if population is None or isinstance(source, Spec):
        return load_spec(source)
    return load_spec(read_tables(source, rebuilds_population=False))


def built_in_texts() -> dict[str, str]:
    """The specs that ship with popsim, by name. Each starts with a line that says what it is."""
    files = sorted((resources.files("popsim") / "specs").iterdir(), key=lambda file: file.name)
    return {file.name[:-5]: file.read_text(encoding="utf-8") for file in files if file.name.endswith(".toml")}


def built_in(name: str) -> dict[str, Any]:
    """The tables of one of those."""
    return tomllib.loads(built_in_texts()[name])


def read_tables(source: SpecSource, *, rebuilds_population: bool = True) -> dict[str, Any]:
    if isinstance(source, Spec):
        return as_tables(source)
    if isinstance(source, xr.Dataset):
        return _stored_tables(source, rebuilds_population)
    if isinstance(source, Mapping):
        return {str(key): value for key, value in source.items()}
    if (path := expanded(source)).suffix.lower() == ".nc":
        with opened(path) as result:
            return _stored_tables(check_version(result, path), rebuilds_population)
    tables = read_settings(path)
    anchor_paths([tables.get(key) for key in ("population", "stimulus", "sweep")], path.parent)
    return tables


def _stored_tables(result: xr.Dataset, rebuilds_population: bool) -> dict[str, Any]:
    if (
        str(result.attrs.get("content")) != "result"
        or not {"spec", "spec_is_complete"} <= result.attrs.keys()
    ):
        raise InputError("spec: this dataset is not a popsim result, so it holds no spec")
    # A `Movie` asks for its missing arrays itself, unless the changes bring them.
    has_population = result.attrs["spec_is_complete"] or result.attrs.get("spec_lacks") == "arrays"
    if rebuilds_population and not has_population:
        raise InputError(
            "spec: this result's population was edited or had another seed, so its spec cannot rebuild it; "
            "give the population too, as popsim.simulate_spec(result, population)"
        )
    return parse_settings(str(result.attrs["spec"]), "the result's spec")


def names_file(key: str, value: Any) -> bool:
    """Whether this value of a plain or dotted key is a path."""
    name = key.rpartition(".")[2]
    return (
        is_preset_file(value)
        if name == "preset"
        else name in _FILE_KEYS and isinstance(value, str | PathLike)
    )


def anchor_paths(table: Any, folder: Path) -> None:
    """Make the file of a preset, an envelope or a movie, or each in a list, relative to `folder`."""

    def anchored(key: str, value: Any) -> Any:
        if isinstance(value, list):
            return [each if isinstance(each, float | int) else anchored(key, each) for each in value]
        # A path that is wrong is left for its reader, whose error names the key.
        with suppress(InputError):
            return str(folder / expanded(value)) if names_file(key, value) else value
        return value

    for key, value in table.items() if isinstance(table, dict) else ():
        if str(key).rpartition(".")[2] in _FILE_KEYS:
            table[key] = anchored(key, value)
    for child in table.values() if isinstance(table, dict) else table if isinstance(table, list) else ():
        if not isinstance(child, float | int):
            anchor_paths(child, folder)


def as_tables(value: Any) -> Any:
    """A copy in which settings objects, such as a `Grating`, are the tables that a spec file would hold."""
    if isinstance(value, Table):
        given = value.model_fields_set | set(TAGS)
        return {key: as_tables(setting) for key, setting in value if key in given}
    if isinstance(value, Mapping):
        return {key: as_tables(setting) for key, setting in value.items()}
    return [as_tables(item) for item in value] if isinstance(value, list | tuple) else value


def with_changes(tables: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with dotted keys set. A key under a list of stimuli is set in each of them."""
    changed = as_tables(tables) if changes else dict(tables)
    for dotted, value in changes.items():
        if dotted.count(".") >= MAX_NESTING:
            raise FieldError(f"{dotted[:40]}...", f"has more than {MAX_NESTING} levels")
        _set(changed, dotted.split("."), value, dotted)
    return changed


def _set(table: Any, keys: list[str], value: Any, dotted: str) -> None:
    if isinstance(table, list | tuple) and table:
        for each in table:
            _set(each, keys, value, dotted)
    elif not isinstance(table, dict):
        raise FieldError(dotted, f"cannot be set, since what comes before '{keys[0]}' is not a table")
    elif len(keys) > 1:
        _set(table.setdefault(keys[0], {}), keys[1:], value, dotted)
    else:
        table[keys[0]] = as_tables(value)


def parse_change(text: str) -> tuple[str, Any]:
    """Split "table.key=value". The value is TOML, and a bare word is text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals and value):
        raise InputError(f"--set {text}: must look like table.key=value")
    parsed = _value_or_word(value)
    if parsed == value and value.startswith("[") and value.endswith("]"):  # the shell has eaten the quotes
        return key, [_value_or_word(item.strip()) for item in value[1:-1].split(",") if item.strip()]
    return key, parsed


def _value_or_word(text: str) -> Any:
    try:
        return parse_settings(f"value = {text}", "--set")["value"]
    except InputError:
        return text
