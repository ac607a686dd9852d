"""Read the TOML or JSON of a spec or a preset, however an editor saved it."""

import json
import tomllib
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes

from popsim._core.limits import MAX_NESTING, MAX_SPEC_BYTES
from popsim.errors import InputError, reason


def read_settings(path: Path) -> dict[str, Any]:
    return parse_settings(_read_text(path), str(path))


def parse_settings(text: str, where: str) -> dict[str, Any]:
    try:
        is_json = text.lstrip().startswith("{")
        tables = json.loads(text, object_pairs_hook=_each_key_once) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{where}: is not valid TOML or JSON: {error}") from None
    level = [tables]
    for _ in range(MAX_NESTING):
        inside = (each.values() if isinstance(each, dict) else each for each in level)
        level = [item for items in inside for item in items if isinstance(item, (dict, list))]
    if level:
        raise InputError(f"{where}: has more than {MAX_NESTING} levels of tables and lists")
    return tables


def _each_key_once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """JSON would silently keep the last of two values, where TOML refuses them."""
    table = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"'{key}' is given twice")
        table[key] = value
    return table


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_SPEC_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {reason(error)}") from None
    if len(data) > MAX_SPEC_BYTES:
        raise InputError(f"{path}: is larger than {MAX_SPEC_BYTES // 2**20} MB, the limit for a spec")
    where = ""
    try:
        text = data.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        text, where = "\0", f" (line {line} is not UTF-8)"
    if "\0" in text:
        if (guess := from_bytes(data).best()) is None:
            raise InputError(f"{path}: is not a text file{where}")
        text = str(guess).removeprefix("\ufeff")
    # Editors leave these behind: other line ends, and no-break spaces in text pasted from the web.
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")
