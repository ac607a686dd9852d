"""A comparison as one HTML file that needs nothing else to open."""

import json
import math
from base64 import b64encode
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from io import BytesIO
from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from popsim.comparison.levels import ALL_LAYERS, LEVELS, POOLED_LEVELS
from popsim.comparison.table import NOTHING, best_rule, each_measure, label_of, main_cause, number
from popsim.errors import InputError
from popsim.io.atomic import atomic_path
from popsim.plots.comparison import Part, plot_comparison

_LONGEST_LIST = 50
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 70rem;
  margin: 2rem auto; padding: 0 1rem; }
h1 { margin-bottom: 0; overflow-wrap: anywhere; }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc; }
p, ul { max-width: 50rem; }
img { max-width: 100%; }
.wide { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; font-size: 0.9rem; font-variant-numeric: tabular-nums; }
th, td { padding: 0.25rem 0.7rem; text-align: left; vertical-align: top; border-bottom: 1px solid #e2e2e2; }
thead th { border-bottom: 2px solid #888; vertical-align: bottom; }
tbody th { font-weight: normal; white-space: nowrap; }
small { color: #555; white-space: nowrap; }
td small { display: block; }
pre { background: #f5f5f5; padding: 1rem; font-size: 0.8rem; white-space: pre-wrap; overflow-wrap: anywhere; }
"""
# Should any markup ever slip past the escaping, the browser will still run and fetch nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def save_report(
    comparison: xr.Dataset, path: str | PathLike[str], title: str = "Population and single cells"
) -> Path:
    """Write what `compare` returned, merged with that of `estimate_power` or not, as one offline page."""
    if not isinstance(comparison, xr.Dataset) or "estimate" not in comparison:
        raise InputError("comparison: must be the Dataset that popsim.compare returns")
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style>"
    )
    body = "\n".join([_tag("h1", title), *_sections(comparison)])
    page = f'<!DOCTYPE html>\n<html lang="en">\n<head>{head}</head>\n<body>\n{body}\n</body>\n</html>\n'
    with atomic_path(path) as partial:
        partial.write_text(page, encoding="utf-8", errors="replace")
    return Path(path)


def _sections(comparison: xr.Dataset) -> Iterator[str]:
    attrs, (start_ms, end_ms) = comparison.attrs, comparison.attrs["window_ms"]
    yield _tag("small", f"popsim {attrs['popsim_version']}, seed {attrs['seed']}")
    yield _tag("h2", "The levels side by side")
    model = f" The model is {attrs['cell_model']}." if "cell_model" in attrs else ""
    yield _tag(
        "p",
        f"Means over all layers of noise-free responses from {start_ms:g} to {end_ms:g} ms, with 95% "
        f"bootstrap intervals. A value in bold differs from the single units'.{model}",
    )
    levels = list(comparison["level"].values)
    rows = [
        (label_of(each), [_estimate(each.sel(level=level)) for level in levels])
        for each in each_measure(comparison)
    ]
    if "best_rule" in comparison:
        rows.append(("best binocular rule", [escape(best_rule(comparison, level)) for level in levels]))
    counts = (
        comparison["n_members"].sel(layer=ALL_LAYERS).max("measure").drop_sel(level="typical").to_series()
    )
    rows.append(("members", [str(counts.get(level, NOTHING)) for level in levels]))
    yield _table([LEVELS[level] for level in levels], rows)
    yield "<ul>" + "".join(_tag("li", note) for note in attrs["notes"].splitlines()) + "</ul>"
    yield _figure(comparison, "curves", "The responses of each level, scaled to their peaks")
    yield _tag("h2", "By layer")
    yield _figure(comparison, "measures", "Each measure by level and layer")
    if "share_removed" in comparison or "pooled" in comparison:
        yield from _causes(comparison)
    if "power" in comparison:
        yield from _power(comparison)
    yield _tag("h2", "Spec")
    yield _tag("pre", _spec_text(json.loads(attrs["spec"])))


def _causes(comparison: xr.Dataset) -> Iterator[str]:
    yield _tag("h2", "Why the levels differ")
    columns: dict[str, list[str]] = {}
    measures = each_measure(comparison)
    if "share_removed" in comparison:
        for level in POOLED_LEVELS:
            columns[f"main source for {LEVELS[level]}"] = [
                main_cause(each.sel(level=level)) for each in measures
            ]
    if "pooled" in comparison:
        columns["cell-like up to a radius of"] = [_radius(each) for each in measures]
    cells = zip(*columns.values(), strict=True)
    yield _table(
        columns, [(label_of(each), map(escape, row)) for each, row in zip(measures, cells, strict=True)]
    )
    if "share_removed" in comparison:
        yield _tag(
            "p",
            "The experiment was rerun without each source. At 100% the difference is gone; above that it has "
            "changed sign, and below 0 it has grown. Sources interact, so their shares need not add up.",
        )
        yield _figure(comparison, "ablations", "The share of each difference that goes with each source")
    if "pooled" in comparison:
        yield _tag(
            "p", "Spikes were pooled under a Gaussian of growing radius (its sigma) around single units."
        )
        yield _figure(comparison, "pooling", "Each measure against the radius of the pool")


def _power(comparison: xr.Dataset) -> Iterator[str]:
    yield _tag("h2", "Would my experiment find it?")
    yield _tag(
        "p",
        f"A single-unit experiment was repeated {comparison.attrs['n_experiments']} times under trial noise. "
        "Where noise biases a measure, its intervals miss the truth, and layers can seem to differ when they "
        "do not.",
    )
    yield _figure(comparison, "power", "Interval coverage, power and model confusion")
    largest = comparison.isel(n_units=-1, n_trials=-1)
    pools = ", ".join(
        f"{count:.0f} {layer}" for layer, count in largest["n_pool"].to_series().dropna().items()
    )
    yield _tag(
        "p",
        f"The truth is the noise-free mean of the units that the experiments drew from ({pools}). "
        f"The bias is that of {largest['n_units'].item()} units in each layer and "
        f"{largest['n_trials'].item()} trials.",
    )
    layers, rows = [layer for layer in largest["layer"].values if layer != ALL_LAYERS], []
    for each in each_measure(largest):
        found = largest.sel(measure=each["measure"], layer=layers)
        if found["truth"].notnull().any():
            rows.append(
                (label_of(each), [number(value, each) for name in ("truth", "bias") for value in found[name]])
            )
    yield _table([f"{name}, {layer}" for name in ("truth", "bias") for layer in layers], rows)


def _tag(name: str, text: str) -> str:
    return f"<{name}>{escape(text)}</{name}>"


def _table(columns: Iterable[str], rows: Sequence[tuple[str, Iterable[str]]]) -> str:
    """The cells are markup; the headings are text."""
    head = "".join(_tag("th", column) for column in ("", *columns))
    body = "\n".join(
        f"<tr>{_tag('th', name)}{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>" for name, cells in rows
    )
    return f'<div class="wide"><table><thead><tr>{head}</tr></thead><tbody>\n{body}\n</tbody></table></div>'


def _estimate(cell: xr.Dataset) -> str:
    mean, low, high = (number(cell[name], cell) for name in ("estimate", "estimate_low", "estimate_high"))
    return _tag("strong" if cell["differs"] else "span", mean) + (
        _tag("small", f"{low} to {high}") if low != high else ""
    )


def _radius(found: xr.Dataset) -> str:
    radius_mm = found["cell_like_radius_mm"].item()
    if math.isinf(radius_mm):
        return f"over {found['radius_mm'].values[-1]:g} mm"
    return NOTHING if math.isnan(radius_mm) else f"{radius_mm:.2f} mm"


def _figure(comparison: xr.Dataset, part: Part, description: str) -> str:
    figure, image = plot_comparison(comparison, part), BytesIO()
    figure.savefig(image, format="png", dpi=130)
    source = f"data:image/png;base64,{b64encode(image.getvalue()).decode()}"
    return f'<img alt="{escape(description)}" width="{93 * figure.get_figwidth():.0f}" src="{source}">'


def _spec_text(tables: dict[str, Any]) -> str:
    """The spec laid out as TOML, with long arrays left out."""
    ordered = {name: tables[name] for name in ("stimulus", "population", "record") if name in tables} | tables
    return "\n".join(_toml_lines(ordered, ())).strip()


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
