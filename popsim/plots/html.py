"""Pages that need nothing else to open. Text is escaped here, so none from a file becomes markup."""

import json
from base64 import b64encode
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from io import BytesIO
from os import PathLike
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from popsim.io.atomic import atomic_path, check_writable

_LONGEST_LIST = 50
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 70rem;
  margin: 2rem auto; padding: 0 1rem; }
h1 { margin-bottom: 0; overflow-wrap: anywhere; }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc; }
p, ul { max-width: 50rem; overflow-wrap: anywhere; }
img { max-width: 100%; }
.wide { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; font-size: 0.9rem; font-variant-numeric: tabular-nums; }
th, td { padding: 0.25rem 0.5rem; text-align: left; vertical-align: top; border-bottom: 1px solid #e2e2e2; }
thead th { border-bottom: 2px solid #888; vertical-align: bottom; }
tbody th { font-weight: normal; }
small { color: #555; white-space: nowrap; }
td small { display: block; }
pre { background: #f5f5f5; padding: 1rem; font-size: 0.8rem; white-space: pre-wrap; overflow-wrap: anywhere; }
"""
# Should any markup ever slip past the escaping, the browser will still run and fetch nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def save_page(path: str | PathLike[str], title: str, sections: Iterable[str]) -> Path:
    target = check_writable(path)
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style>"
    )
    body = "\n".join([tag("h1", title), *sections])
    page = f'<!DOCTYPE html>\n<html lang="en">\n<head>{head}</head>\n<body>\n{body}\n</body>\n</html>\n'
    with atomic_path(target) as partial:
        partial.write_text(page, encoding="utf-8", errors="replace")
    return target


def tag(name: str, text: str) -> str:
    return f"<{name}>{escape(text)}</{name}>"


def table(columns: Iterable[str], rows: Sequence[tuple[str, Iterable[str]]]) -> str:
    """The cells are markup; the headings are text."""
    head = "".join(tag("th", column) for column in ("", *columns))
    body = "\n".join(
        f"<tr>{tag('th', name)}{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>" for name, cells in rows
    )
    return f'<div class="wide"><table><thead><tr>{head}</tr></thead><tbody>\n{body}\n</tbody></table></div>'


def bullets(lines: Iterable[str]) -> str:
    return "<ul>" + "".join(tag("li", line) for line in lines) + "</ul>"


def figure(drawn: Figure, description: str) -> str:
    image = BytesIO()
    drawn.savefig(image, format="png", dpi=130)
    source = f"data:image/png;base64,{b64encode(image.getvalue()).decode()}"
    return f'<img alt="{escape(description)}" width="{93 * drawn.get_figwidth():.0f}" src="{source}">'


def spec(tables: dict[str, Any]) -> str:
    """The spec laid out as TOML, with long arrays left out."""
    ordered = {name: tables[name] for name in ("stimulus", "population", "record") if name in tables} | tables
    return tag("pre", "\n".join(_toml_lines(ordered, ())).strip())


def _toml_lines(table: dict[str, Any], path: tuple[str, ...]) -> Iterator[str]:
    nested = {}
    for key, value in table.items():
        first = value[0] if isinstance(value, list) and value else value
        if isinstance(first, dict) and "distribution" not in first:
            nested[key] = value
        else:
            yield f"{key} = {_toml_value(value)}"
    for key, value in nested.items():
        name = ".".join((*path, key))
        for each in value if isinstance(value, list) else [value] if value else []:
            yield f"\n[[{name}]]" if isinstance(value, list) else f"\n[{name}]"
            yield from _toml_lines(each, (*path, key))


def _toml_value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml_value(each)}" for key, each in value.items()) + " }"
    text = json.dumps(value, ensure_ascii=False)
    if isinstance(value, list) and text.count(",") >= _LONGEST_LIST:
        return f'"{text.count(",") + 1:,} numbers, which the spec attribute of the dataset holds"'
    return text
