"""A comparison as rows of text, for the terminal and the report."""

import math

import xarray as xr

from popsim.comparison.ablations import SOURCES
from popsim.comparison.causes import NO_SINGLE_SOURCE
from popsim.comparison.levels import ALL_LAYERS, UNPOOLED, in_reading_order

NOTHING = "-"
MARKS = "* the mean differs from the single units'; ~ the spread does; ? too few members to tell"


def label_of(found: xr.Dataset) -> str:
    """The name and unit of the one measure that is selected."""
    name, units = found["measure_long_name"].item(), found["measure_units"].item()
    return name if units == "1" else f"{name} ({units})"


def number(value: xr.DataArray | float, measure: xr.Dataset, sign: str = "") -> str:
    """With as many decimals as suit the selected measure."""
    if math.isnan(value := float(value)):
        return NOTHING
    name = measure["measure"].item()
    decimals = (
        1 if name.endswith("_ms") or name == "bandwidth_deg" else 3 if name in ("c50", "model_r2") else 2
    )
    return f"{round(value, decimals) + 0.0:{sign}.{decimals}f}"


def each_measure(comparison: xr.Dataset) -> list[xr.Dataset]:
    """Over all layers. The shares of the binocular rules are left to `best_rule`."""
    names = [name for name in comparison["measure"].values if not name.startswith("rule_")]
    return [comparison.sel(measure=name, layer=ALL_LAYERS) for name in names]


def best_rule(comparison: xr.Dataset, level: str) -> str:
    """The rule that suits most of a level's members, and their share."""
    found = comparison.sel(level=level, layer=ALL_LAYERS)
    if not (rule := found["best_rule"].item()) or f"rule_{rule}" not in found["measure"]:
        return NOTHING
    return f"{rule} ({found['estimate'].sel(measure=f'rule_{rule}').item():.0%})"


def marks(cell: xr.Dataset) -> str:
    """For one measure and level; none if it is cell-like. The typical cell is judged by its mean alone."""
    found = "*" * bool(cell["differs"]) + "~" * bool(cell["spread_differs"])
    needs_none = cell["cell_like"] or cell["level"] == "typical" or cell["estimate"].isnull()
    return found or ("" if needs_none else "?")


def cause_text(cell: xr.Dataset) -> str:
    """For one measure and pooled level."""
    if not cell["pooling_differs"]:
        return NOTHING
    cause = cell["cause"].item() if "cause" in cell else ""
    return "no single source" if cause == NO_SINGLE_SOURCE else SOURCES.get(cause, "not tested")


def radius_text(found: xr.Dataset) -> str:
    radius_mm = found["cell_like_radius_mm"].item()
    if math.isinf(radius_mm):
        return f"{found['radius_mm'].values[-1]:g} mm, the widest tried"
    return NOTHING if math.isnan(radius_mm) else f"{radius_mm:.2g} mm"


def as_text(comparison: xr.Dataset) -> str:
    levels = in_reading_order(["typical", *UNPOOLED, *UNPOOLED.values()])
    width = max([32, *(len(label_of(found)) for found in each_measure(comparison))])
    lines = [" " * width + "".join(f"{level:>9}  " for level in levels)]
    for found in each_measure(comparison):
        cells = (found.sel(level=level) for level in levels)
        row = "".join(f"{number(cell['estimate'], found):>9}{marks(cell):2}" for cell in cells)
        lines.append(f"{label_of(found):{width}}{row}")
    lines.append(MARKS)
    if "best_rule" in comparison:
        lines += [f"Best binocular rule, {level}: {best_rule(comparison, level)}" for level in levels]
    return "\n".join([*(line.rstrip() for line in lines), *comparison.attrs["notes"].splitlines()])
