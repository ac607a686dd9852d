"""A comparison as rows of text, for the terminal and the report."""

import math

import xarray as xr

from popsim.comparison.ablations import EVERYTHING
from popsim.comparison.levels import ALL_LAYERS, POOLED_LEVELS

NOTHING = "-"


def label_of(found: xr.Dataset) -> str:
    """The name and unit of the one measure that is selected."""
    name, units = found["measure_long_name"].item(), found["measure_units"].item()
    return name if units == "1" else f"{name} ({units})"


def number(value: xr.DataArray | float, measure: xr.Dataset) -> str:
    """With as many decimals as suit the selected measure."""
    if math.isnan(value := float(value)):
        return NOTHING
    name = measure["measure"].item()
    decimals = (
        1 if name.endswith("_ms") or name == "bandwidth_deg" else 3 if name in ("c50", "model_r2") else 2
    )
    return f"{round(value, decimals) + 0.0:.{decimals}f}"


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


def main_cause(found: xr.Dataset) -> str:
    """For one measure and level: the source without which the least of the difference is left."""
    if "share_removed" not in found:
        return NOTHING
    shares = found["share_removed"].drop_sel(source=EVERYTHING, errors="ignore").dropna("source")
    if not shares.size:
        return NOTHING
    best = shares[abs(1 - shares.values).argmin()]
    if abs(1 - best.item()) > 0.9:
        return "no one source"
    return f"{best['source_long_name'].item()} ({best.item():.0%})"


def as_text(comparison: xr.Dataset) -> str:
    levels = ["unit", "typical", *POOLED_LEVELS]
    lines = [f"{'':32}" + "".join(f"{level:>9} " for level in levels)]
    for found in each_measure(comparison):
        cells = (found.sel(level=level) for level in levels)
        row = "".join(
            f"{number(cell['estimate'], found):>9}{'*' if cell['differs'] else ' '}" for cell in cells
        )
        lines.append(f"{label_of(found):32}{row}")
    lines.append("* differs from the single units")
    if "best_rule" in comparison:
        lines += [f"Best binocular rule, {level}: {best_rule(comparison, level)}" for level in levels]
    return "\n".join([*(line.rstrip() for line in lines), *comparison.attrs["notes"].splitlines()])
