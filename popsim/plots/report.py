"""A comparison as one HTML file that needs nothing else to open."""

import json
from collections.abc import Iterator
from html import escape
from itertools import product
from os import PathLike
from pathlib import Path

import xarray as xr

from popsim.comparison.causes import is_split
from popsim.comparison.intervals import level_means
from popsim.comparison.levels import LEVELS, UNPOOLED, in_reading_order
from popsim.comparison.measures import resolutions
from popsim.comparison.sentences import experiment_size, findings
from popsim.comparison.stored import up_to_date
from popsim.comparison.table import (
    MARKS,
    NOTHING,
    best_rule,
    cause_text,
    each_measure,
    label_of,
    marks,
    number,
    radius_text,
)
from popsim.errors import InputError
from popsim.plots import html, overview_report
from popsim.plots.comparison import Part, plot_comparison


def save_report(comparison: xr.Dataset, path: str | PathLike[str], title: str | None = None) -> Path:
    """Write what `analyze` or `compare` returned, with `estimate_power`'s or not, as one offline page."""
    if isinstance(comparison, xr.Dataset) and comparison.attrs.get("content") == "analysis":
        return html.save_page(path, title or "Analysis of a recording", overview_report.sections(comparison))
    if not isinstance(comparison, xr.Dataset) or "estimate" not in comparison:
        raise InputError("comparison: must be the Dataset that popsim.compare or popsim.analyze returns")
    return html.save_page(path, title or "Population and single cells", _sections(up_to_date(comparison)))


def _sections(comparison: xr.Dataset) -> Iterator[str]:
    attrs = comparison.attrs
    yield html.tag("small", f"popsim {attrs['popsim_version']}, seed {attrs['seed']}")
    yield html.tag("h2", "What was found")
    yield from (html.tag("p", paragraph) for paragraph in findings(comparison))
    yield from _levels(comparison)
    yield html.tag("h2", "By layer")
    yield _figure(comparison, "measures", "Each measure by level and layer")
    if is_split(comparison) and set(UNPOOLED) <= set(comparison["level"].values):
        yield from _parts(comparison)
    if "share_removed" in comparison:
        yield from _ablations(comparison)
    if "pooled" in comparison:
        yield from _pooling(comparison)
    if "power" in comparison:
        yield from _power(comparison)
    yield html.tag("h2", "Spec")
    yield html.spec(json.loads(attrs["spec"]))


def _levels(comparison: xr.Dataset) -> Iterator[str]:
    attrs, (start_ms, end_ms) = comparison.attrs, comparison.attrs["window_ms"]
    yield html.tag("h2", "The levels side by side")
    model = f" The model is {attrs['cell_model']}." if "cell_model" in attrs else ""
    yield html.tag(
        "p",
        f"Responses are free of noise and, except for latencies, averaged from {start_ms:g} to {end_ms:g} "
        "ms. Each entry is the mean over a level's members (units, contacts or pixels) in all layers. Under "
        "it are its 95% bootstrap interval, the members' standard deviation (SD) and, if some members have "
        f"no value, the number (n) that do.{model}",
    )
    levels = in_reading_order(comparison["level"].values)
    rows = [
        (label_of(each), [_estimate(each.sel(level=level)) for level in levels])
        for each in each_measure(comparison)
    ]
    if "best_rule" in comparison:
        rows.append(("best binocular rule", [escape(best_rule(comparison, level)) for level in levels]))
    counts = [NOTHING if level == "typical" else str(_n_recorded(comparison, level)) for level in levels]
    yield html.table([LEVELS[level] for level in levels], [*rows, ("members", counts)])
    yield html.tag("p", f"{MARKS}. A spread differs if its SD is under half or over 1.5 times the units'.")
    yield html.bullets(attrs["notes"].splitlines())
    yield _figure(comparison, "curves", "The responses of each level, scaled to their peaks")


def _parts(comparison: xr.Dataset) -> Iterator[str]:
    yield html.tag("h2", "Where the differences come from")
    yield html.tag(
        "p",
        "Sites pool spikes, so they are set against the units' spikes. Pixels pool the membrane potential, "
        "so their difference from the units' spikes is the sum of two parts: potential against spikes in the "
        "same units, and pooling. Pooling takes in whichever units an instrument reaches, driven or not, and "
        "a pixel weighs them by depth. A difference in bold is beyond the numerical error, and its 95% "
        "interval excludes 0.",
    )
    rows = []
    for each in each_measure(comparison):
        sites, potential, pixels = (each.sel(level=level) for level in ("mua", "potential", "imaging"))
        cells = [
            _gap(sites, "pooling_"),
            escape(cause_text(sites)),
            _gap(potential),
            _gap(pixels, "pooling_"),
            escape(cause_text(pixels)),
        ]
        rows.append((label_of(each), cells))
    yield html.table(
        ["sites - spikes", "its cause", "potential - spikes", "pixels - potential", "its cause"], rows
    )


def _ablations(comparison: xr.Dataset) -> Iterator[str]:
    yield html.tag("h2", "Ablations")
    rule = (
        "A source is named as the cause only if every source was tried, it removes 67% to 133%, no other "
        "does about as well, the gap closes because the pooled signal changes, and removing all sources at "
        "once closes most of it too."
        if "cause" in comparison
        else "These data do not show how each ablation changed the single units, so no cause is named."
    )
    yield html.tag(
        "p",
        "The experiment was rerun without each source in the figure. At 100% the difference is gone; above "
        "that it has changed sign, and below 0 it has grown. Sources interact, so their shares need not add "
        f"up. {rule}",
    )
    yield _figure(comparison, "ablations", "The share of each difference that goes with each source")


def _pooling(comparison: xr.Dataset) -> Iterator[str]:
    yield html.tag("h2", "How wide can a pool be?")
    yield html.tag(
        "p",
        "Spikes were pooled under a Gaussian of growing radius (its sigma) around a sample of the single "
        "units. The pools are cell-like until their mean or their SD has moved by half of those units' SD.",
    )
    rows = [(label_of(each), [escape(radius_text(each))]) for each in each_measure(comparison)]
    yield html.table(["cell-like up to a radius of"], rows)
    yield _figure(comparison, "pooling", "Each measure against the radius of the pool")


def _power(comparison: xr.Dataset) -> Iterator[str]:
    yield html.tag("h2", "Would my experiment find it?")
    n_experiments = comparison.attrs.get("n_experiments")  # lost when two Datasets are merged
    yield html.tag(
        "p",
        f"A single-unit experiment was repeated {f'{n_experiments} times ' if n_experiments else ''}under "
        "trial noise. Where noise biases a measure, its intervals miss the truth, and layers can seem to "
        "differ when they do not.",
    )
    yield _figure(comparison, "power", "Interval coverage, power and model confusion")
    largest = comparison.isel(n_units=-1, n_trials=-1, missing_dims="ignore")
    largest = largest.isel(measure=largest["truth"].notnull().any("layer").values)
    pools = largest["n_pool"].to_series().dropna()
    columns = {"truth": largest["truth"], "bias": largest["bias"]}
    units = "It agrees with the single units' mean in the figures above."
    above = level_means(largest["value"], "unit")
    if (abs(largest["truth"] - above) > resolutions(largest["measure"])).any():
        columns = {"above": above} | columns
        units = (
            "It is not the mean in the figures above, which come from other units or other settings; the "
            'columns "above" repeat that mean.'
        )
    yield html.tag(
        "p",
        "The truth is the noise-free mean of the units that the experiments drew from "
        f"({', '.join(f'{count:.0f} {layer}' for layer, count in pools.items())}). {units} "
        f"The bias is the mean error with {experiment_size(largest)}. Where an n is given, only that many "
        "of the units had a value, on average.",
    )
    rows = []
    for each in each_measure(largest):
        cells = []
        for name, layer in product(columns, pools.index):
            where = {"measure": each["measure"].item(), "layer": layer}
            count = _n_measured(largest.sel(where)) if name == "bias" else ""
            cells.append(number(columns[name].sel(where), each) + count)
        rows.append((label_of(each), cells))
    yield html.table([f"{name}, {layer}" for name, layer in product(columns, pools.index)], rows)


def _estimate(cell: xr.Dataset) -> str:
    names = ("estimate", "estimate_low", "estimate_high", "sd")
    mean, low, high, sd = (number(cell[name], cell) for name in names)
    details = [f"{low} to {high}"] if low != high else []
    if sd != NOTHING:
        count = cell["n_members"].item()
        details.append(
            f"SD {sd}" + (f", n {count}" if count < _n_recorded(cell, cell["level"].item()) else "")
        )
    head = html.tag("strong" if cell["differs"] else "span", mean) + marks(cell)
    return head + "".join(html.tag("small", detail) for detail in details)


def _n_recorded(comparison: xr.Dataset, level: str) -> int:
    return int((comparison["member_level"].values == level).sum())


def _n_measured(cell: xr.Dataset) -> str:
    if "n_measured" in cell and (count := round(cell["n_measured"].item(), 1)) < cell["n_units"]:
        return html.tag("small", f"n {count:g}")
    return ""


def _gap(cell: xr.Dataset, prefix: str = "") -> str:
    return html.tag(
        "strong" if cell[f"{prefix}differs"] else "span", number(cell[f"{prefix}difference"], cell, "+")
    )


def _figure(comparison: xr.Dataset, part: Part, description: str) -> str:
    return html.figure(plot_comparison(comparison, part), description)
