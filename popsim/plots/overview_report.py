"""What `popsim analyze` found, as the sections of a page."""

import json
from collections.abc import Callable, Iterator
from html import escape

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from popsim.overview.findings import ALL_LAYERS, STATISTICS
from popsim.plots import html, overview
from popsim.plots.choosing import condition_phrases
from popsim.plots.overview import Signal
from popsim.plots.style import with_units
from popsim.population.parameters import LAYERS_BY_DEPTH

_TITLES = {
    "spikes": "Single units",
    "mua": "Multi-unit activity",
    "response": "Responses",
    "lfp": "Field potentials",
    "vsdi": "Imaging",
}
_NONE = "\u2013"
_HELD = (
    "Where other settings vary too, each unit or site is taken at those that drive it most, with the least "
    "mask, adapter and intervention."
)
# The variable that each figure needs, its heading, how it is drawn, and what it shows.
_FIGURES: list[tuple[str, str, Callable[[Signal], Figure], str]] = [
    ("map", "Response maps", overview.response_maps, "The mean response in the window."),
    ("course", "Time courses", overview.time_courses, "Conditions from the weakest to the strongest."),
    (
        "contrast_response",
        "Contrast responses",
        overview.contrast_responses,
        "Points are the data. With three or more contrasts, a curve is the mean of the Naka-Rushton fits. "
        f"{_HELD}",
    ),
    (
        "eye_balance",
        "Dominance and binocular summation",
        overview.binocular,
        "Dominance is (left - right) / (left + right), of each eye's mean response alone. Summation is the "
        "median.",
    ),
    (
        "tuning",
        "Tuning",
        overview.tuning_curves,
        f"{_HELD} Turning each curve to its best angle makes a peak even of noise.",
    ),
    ("depth_profile", "Laminar profile", overview.laminar, "In the condition {condition}."),
    (
        "csd",
        "Current source density",
        overview.source_density,
        "Sinks are red. In the condition {condition}.",
    ),
]


def sections(analysis: xr.Dataset) -> Iterator[str]:
    attrs = analysis.attrs
    yield html.tag("small", f"popsim {attrs['popsim_version']}")
    yield html.tag("h2", "What was analysed")
    contents = attrs["contents"].splitlines()
    yield html.bullets(
        [*contents, *(f"{attrs['against']}, {line}" for line in attrs.get("model_contents", "").splitlines())]
    )
    yield html.tag(
        "p",
        "Lines are means over units or sites, and bands are their 95% intervals. With three or more probes "
        "each probe counts once; otherwise neighbouring contacts count as independent, which makes a band "
        "too narrow. The band of a lone unit or region, and of one probe's field potential, comes from its "
        "trials.",
    )
    if scaled := [name for name in attrs["signals"].split() if f"{name}_model_scale" in attrs]:
        yield html.tag(
            "p",
            f"The sheet and the recording share no scale for {', '.join(scaled)}, so the sheet is "
            "multiplied to the same peak, by the factor beside its name. Compare shapes there, not sizes.",
        )
    for name in attrs["signals"].split():
        yield from _signal(Signal(analysis, name))
    for key, heading in ("notes", "What was assumed"), ("skipped", "What the design did not allow"):
        if attrs[key]:
            yield html.tag("h2", heading) + html.bullets(attrs[key].splitlines())
    if "spec" in attrs:
        tables = json.loads(attrs["spec"])
        if isinstance(tables["stimulus"], list):
            tables["stimulus"] = tables["stimulus"][-1:]
        summary = html.tag("summary", "The simulated experiment, with its last stimulus")
        yield f"<details>{summary}{html.spec(tables)}</details>"


def _signal(signal: Signal) -> Iterator[str]:
    yield html.tag("h2", _TITLES[signal.name])
    texts = condition_phrases(signal.analysis) if "condition" in signal.analysis.dims else []
    row = int(signal.analysis.attrs.get(f"{signal.name}_condition", 0))
    condition = f"with {texts[row]}" if len(texts) > 1 else "that was shown"
    for needed, heading, draw, caption in _FIGURES:
        if overview.tuning_names(signal) if needed == "tuning" else needed in signal:
            yield html.tag("h3", heading) + html.tag("p", caption.replace("{condition}", condition))
            yield html.figure(draw(signal), f"{_TITLES[signal.name]}: {heading.lower()}")
    if "sigma_major_mm" in signal:
        yield html.tag("h3", "Gaussian fits") + _gaussians(signal, texts)
    own = (
        str(name).removeprefix(f"{signal.name}_")
        for name, each in signal.analysis.variables.items()
        if each.attrs.get("kind") == "measure" and str(name).startswith(signal.name)
    )
    if measures := list(own):
        yield html.tag("h3", "Measures")
        until_ms = signal.analysis.attrs.get(f"{signal.name}_timed_until_ms")
        until = "" if until_ms is None else f", up to {until_ms:g} ms"
        timed = f" Latencies are timed in the condition {condition}{until}." * ("onset_ms" in measures)
        yield html.tag(
            "p",
            "The median, its 95% interval, and the number (n) of units or sites that have a value. One "
            "whose response could be noise, or whose fit is poor, has none. An interval takes six units, or "
            f"six probes.{timed}",
        )
        yield _measures(signal, measures)


def _number(value: float) -> str:
    return _NONE if np.isnan(value) else f"{value:.3g}" if abs(value) < 1000 else f"{value:,.0f}"


def _measures(signal: Signal, measures: list[str]) -> str:
    """One table for all units or sites, and one for the recording's layers if it names them."""
    summaries = [dict(signal.both(f"{name}_median")) for name in measures]
    layers = [
        layer
        for layer in dict.fromkeys([*LAYERS_BY_DEPTH, *signal.analysis["layer_group"].values])
        if layer != ALL_LAYERS
        if any(own[False].reindex(layer_group=[layer]).notnull().any() for own in summaries)
    ]
    sources = {False: "recording"} | ({True: signal.model_name} if "against" in signal.analysis.attrs else {})

    def table(groups: list[str]) -> str:
        columns = [(group, is_model) for group in groups for is_model in sources]
        rows = [
            (
                with_units(own[False].attrs["long_name"], own[False].attrs["units"]),
                [
                    _cell(own[whose].sel(layer_group=group)) if whose in own else _NONE
                    for group, whose in columns
                ],
            )
            for own in summaries
        ]
        return html.table(
            [sources[whose] + f", {group}" * (group != ALL_LAYERS) for group, whose in columns], rows
        )

    by_layer = f"<details>{html.tag('summary', 'By layer')}{table(layers)}</details>" if layers else ""
    return table([ALL_LAYERS]) + by_layer


def _cell(summary: xr.DataArray) -> str:
    median, low, high, count = summary.sel(statistic=list(STATISTICS)).values
    ends = f"{_number(low)} to {_number(high)}, " if np.isfinite(low) else ""
    return f"{escape(_number(median))} {html.tag('small', f'({ends}n = {np.nan_to_num(count):,.0f})')}"


def _gaussians(signal: Signal, texts: list[str]) -> str:
    columns = {
        with_units(values.attrs["long_name"], values.attrs["units"])
        + (f", {signal.model_name}" if is_model else ""): values
        for what in ("amplitude", "sigma_major_mm", "sigma_minor_mm")
        for is_model, values in signal.both(what)
    }
    rows = [
        (text, [escape(_number(each.values[row])) for each in columns.values()])
        for row, text in enumerate(texts)
    ]
    reasons = dict.fromkeys(
        each.attrs["nan_reason"] for each in columns.values() if "nan_reason" in each.attrs
    )
    return html.table(columns, rows) + "".join(
        html.tag("p", f"Where there is none: {each}.") for each in reasons
    )
