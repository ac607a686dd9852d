"""One figure per paper: the sheet's measurements beside the published numbers."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from popsim.analysis import binocular
from popsim.analysis.imaging import distance_bins
from popsim.analysis.windows import contrast_responses
from popsim.models.two_stage import TABLE_2
from popsim.plots.style import BLACK, BLUE, LAYER_COLOURS, ORANGE, PALETTE, new_figure
from popsim.population import LAYERS
from popsim.validation import binocular_findings, cat_findings, imaging_findings
from popsim.validation.catalogue import Laboratory
from popsim.validation.probe_experiment import ProbeExperiment
from popsim.validation.protocol import by_layer

PAPERS = ("mitchell", "sit", "truchard", "georgeson-sengpiel")
_PUBLISHED: dict[str, Any] = {
    "color": BLACK,
    "marker": "D",
    "linestyle": "none",
    "fillstyle": "none",
    "label": "published",
}
_TIME = "time from stimulus onset (ms)"


def paper_figures(labs: dict[str, Laboratory]) -> dict[str, Figure]:
    cat = labs["cat"].experiment(cat_findings.STUDY)
    figures = (
        _mitchell(labs["macaque"].experiment(binocular_findings.STUDY)),
        _sit(labs["macaque"].experiment(imaging_findings.STUDY)),
        _truchard(cat),
        _georgeson_sengpiel(cat),
    )
    for axes in (axes for figure in figures for axes in figure.axes):
        if axes.get_legend_handles_labels()[0]:
            axes.legend(frameon=False, fontsize="small")
    return dict(zip(PAPERS, figures, strict=True))


def _layer_bars(axes: Axes, values: np.ndarray, published: list[float], label: str) -> None:
    axes.bar(LAYERS, values, color=[LAYER_COLOURS[layer] for layer in LAYERS])
    axes.plot(LAYERS, published, **_PUBLISHED)
    axes.set(title=f"Binocular {label}", ylabel=label)
    axes.margins(y=0.2)


def _mitchell(probes: ProbeExperiment) -> Figure:
    figure = new_figure(12, 7)
    (course, curves, summation), (exponent, c50, surface) = figure.subplots(2, 3)
    traces = contrast_responses(probes.first_study_sorted).mean("site")
    for contrast, colour in ((0.225, ORANGE), (0.9, BLUE)):
        for eye, style, name in (("both", "-", "both eyes"), ("dominant", "--", "dominant eye")):
            trace = traces.sel(eye=eye, contrast=contrast)
            course.plot(trace.time, trace, style, color=colour, label=f"{name}, {contrast:g}")
    course.set(title="Facilitation fades", xlabel=_TIME, ylabel="multi-unit activity (spikes/s)")
    course.set_ylim(0, 1.4 * traces.max().item())  # room for the legend

    both = probes.curves.sel(eye="both").groupby("site_layer").mean()
    additivity = binocular.additivity(probes.means).groupby("site_layer").mean()
    for layer, colour in LAYER_COLOURS.items():
        curves.plot(both.contrast, both.sel(site_layer=layer), "o-", color=colour, label=layer)
        summation.semilogx(
            additivity.contrast, additivity.sel(site_layer=layer), "o-", color=colour, label=layer
        )
    curves.set(title="Binocular contrast response", xlabel="contrast", ylabel="response / largest")
    summation.set(title="Summation by layer", xlabel="contrast", ylabel="both / (left + right)")
    summation.set_xticks(additivity.contrast, [f"{each:g}" for each in additivity.contrast.values])
    summation.minorticks_off()

    _layer_bars(exponent, by_layer(probes.binocular_fit.n), [1.6, 2.0, 2.3], "exponent")
    _layer_bars(c50, by_layer(probes.binocular_fit.c50), [0.25, 0.27, 0.18], "c50")
    c50.set_title("Binocular c50 (disputed)")
    index = binocular.summation_index(probes.means).mean("site")
    figure.colorbar(surface.imshow(index, origin="lower"), label="both / (left + right)")
    for axis in (surface.xaxis, surface.yaxis):
        axis.set_ticks(range(len(index)), [f"{each:g}" for each in index.contrast_left.values])
    surface.set(
        title="Summation of unequal contrasts", xlabel="right-eye contrast", ylabel="left-eye contrast"
    )
    return figure


def _sit(imaging: imaging_findings.ImagingExperiment) -> Figure:
    figure = new_figure(11, 7)
    (course, width), (rise, size) = figure.subplots(2, 2)
    rings = distance_bins(imaging.movies)
    for contrast, colour in zip(imaging_findings.CONTRASTS, PALETTE, strict=False):
        course.plot(
            rings.time,
            rings.sel(contrast=contrast, distance_mm=0.25),
            color=colour,
            label=f"contrast {contrast:g}",
        )
        edge = imaging.edges.sel(contrast=contrast, edge="rising")
        rise.plot(edge.distance_mm, edge.t50_ms, "o-", edge.distance_mm, edge.t10_ms, "s--", color=colour)
    course.set(title="Centre of the response", xlabel=_TIME, ylabel="dye signal")
    rise.set(
        title="Rise to 50% (solid) and 10% (dashed)",
        xlabel="distance from the centre (mm)",
        ylabel="time (ms)",
    )

    for axis, published_mm, colour in (("major", 2.1, BLUE), ("minor", 1.8, ORANGE)):
        width.semilogx(
            imaging.profile.contrast,
            imaging.profile[f"sigma_{axis}_mm"],
            "o-",
            color=colour,
            label=f"{axis} axis",
        )
        width.axhline(published_mm, color=colour, linestyle=":", label="published")
    width.set(title="Spread of the response", xlabel="contrast", ylabel="sigma (mm)", ylim=(0, 2.6))

    pooled, single = imaging.size_tuning
    for curve, colour, name in (
        (pooled, BLUE, "dye signal"),
        (single.mean("unit"), ORANGE, "centred single units"),
    ):
        size.semilogx(curve.sigma_deg, curve / curve.sel(sigma_deg=0.167), "o-", color=colour, label=name)
    size.plot([0.167, 1], [1, 0.93], **_PUBLISHED | {"label": "published dye signal"})
    size.set(
        title="Size tuning, 100 ms flash",
        xlabel="sigma of the Gabor (deg)",
        ylabel="peak / that at 0.167 deg",
        ylim=0,
    )
    return figure


def _truchard(cat: cat_findings.CatExperiment) -> Figure:
    figure, cells = new_figure(11, 4), cat.simple_cells
    gains, slopes = figure.subplots(1, 2)
    for site, colour, published in (("monocular", BLUE, -0.64), ("binocular", ORANGE, -0.05)):
        gain = cells[f"{site}_gain"].transpose("contrast", "unit")
        gains.loglog(gain.contrast, gain, color=colour, alpha=0.1)
        gains.loglog(gain.contrast, gain.mean("unit"), "o-", color=colour, markeredgecolor=BLACK, label=site)
        slopes.plot(cells.dominance, cells[f"{site}_slope"], ".", color=colour, label=site)
        slopes.axhline(published, color=colour, linestyle=":", label="published mean")
    gains.set_xticks(cells.contrast, [f"{each:g}" for each in cells.contrast.values])
    gains.set_xticks([], minor=True)
    gains.plot([0.05, 0.05], [5.0, 1.2], **_PUBLISHED)
    gains.set(title="Simple cells' gains", xlabel="contrast in the varied eye", ylabel="gain / that at 0.5")
    slopes.set(
        title="Gain slopes",
        xlabel="dominance index (1 = varied eye only)",
        ylabel="log-log slope",
    )
    return figure


def _georgeson_sengpiel(cat: cat_findings.CatExperiment) -> Figure:
    figure = new_figure(12, 4)
    tuning, *panels = figure.subplots(1, 3)
    curves = cat.adapted_tuning.mean("unit").isel(test_eye=0)
    for adapted, colour in zip(curves.adapted_eye.values, (BLUE, ORANGE, BLACK), strict=True):
        label = "unadapted" if adapted == "none" else f"{adapted} eye adapted"
        tuning.plot(
            curves.orientation_deg - 90, curves.sel(adapted_eye=adapted), "o-", color=colour, label=label
        )
    tuning.set(
        title="Tuning of the dominant eye", xlabel="direction from the best (deg)", ylabel="rate (spikes/s)"
    )
    tuning.set_ylim(0, 1.4 * curves.max().item())

    dominance = cat.dominance.groupby("group").mean()
    for axes, tested in zip(panels, TABLE_2.test_eye.values, strict=True):
        for adapted, colour in zip(TABLE_2.adapted_eye.values, (BLUE, ORANGE), strict=True):
            eyes = {"test_eye": tested, "adapted_eye": adapted}
            axes.plot(dominance, cat.gains.sel(eyes), "o-", color=colour, label=f"{adapted} eye adapted")
            axes.plot(
                TABLE_2.dominance_index, TABLE_2.adapted_gain.sel(eyes), **_PUBLISHED | {"color": colour}
            )
        axes.set(
            title=f"Test in the {tested} eye",
            xlabel="non-dominant / dominant response",
            ylabel="response gain",
            ylim=(-0.05, 1.25),
        )
    return figure
