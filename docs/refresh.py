"""Redraw the manual's figures, and rewrite the table in validation.md.

`python docs/refresh.py overview` redraws only the README's figure.
"""

import re
import runpy
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from PIL import Image

import popsim
from popsim.cli import main as command
from popsim.plots import new_figure, save_figure
from popsim.plots.style import BLACK, LAYER_COLOURS, SKY
from popsim.plots.validation import PAPERS
from popsim.population.parameters import LAYERS_BY_DEPTH
from popsim.validation.report import score, verdict

DOCS = Path(__file__).parent
OUTPUTS = DOCS.parent / "outputs"
WIDTH_PIXELS = 1300
SCREEN_DEG, PIXEL_DEG = 5.0, 0.025
N_TRIALS = 20
TIME_LABEL = "time from onset (ms)"


def table(rows: pd.DataFrame) -> str:
    lines = []
    for subject, own in rows.groupby("subject", sort=False):
        lines += [f"### {subject.capitalize()}: {score(own)}", ""]
        lines += ["| Finding | Measure | popsim | Published | Accepted | Result |", "| --- " * 6 + "|"]
        for row in own.itertuples():
            result = verdict(row.passed, row.counted).replace("FAIL", "**FAIL**")
            cells = (
                f"`{row.id}` ({row.source or row.origin})",
                row.measure,
                row.value,
                row.published,
                row.accept,
                result,
            )
            lines.append(f"| {' | '.join(cells)} |")
        lines.append("")
    lines += ["### The disputed findings", ""]
    lines += [f"- `{row.id}` ({row.source}): {row.disputed}." for row in rows[~rows.counted].itertuples()]
    return "\n".join(lines) + "\n"


def run(*arguments: str | Path) -> None:
    if status := command(list(map(str, arguments))):
        raise SystemExit(status)


def publish(name: str) -> None:
    """Copy a figure into the manual, at a size that suits a repository."""
    (DOCS / "images").mkdir(exist_ok=True)
    image = Image.open(OUTPUTS / f"{name}.png").convert("RGB")
    image.thumbnail((WIDTH_PIXELS, 2 * WIDTH_PIXELS), Image.Resampling.LANCZOS)
    image.quantize(256, Image.Quantize.FASTOCTREE).save(DOCS / "images" / f"{name}.png", optimize=True)


def refresh_validation() -> None:
    results = OUTPUTS / "validation.csv"
    run("validate", "--out", results, "--figures", OUTPUTS)
    page, rows = DOCS / "validation.md", pd.read_csv(results, dtype={"value": str}, keep_default_na=False)
    page.write_text(re.sub(r"(?s)(?<=## Every finding\n\n).*", lambda _: table(rows), page.read_text()))
    for paper in PAPERS:
        publish(f"validation-{paper}")


def letter(contrast: float, shift_deg: float) -> np.ndarray:
    """The luminance of a striped C on a background of 1."""
    axis_deg = np.arange(-SCREEN_DEG / 2, SCREEN_DEG / 2, PIXEL_DEG) + PIXEL_DEG / 2
    x, y = np.meshgrid(axis_deg - shift_deg, axis_deg)
    inside = (abs(np.hypot(x, y) - 1.35) < 0.45) & ((x < 0) | (abs(y) > 0.6))
    return 1 + contrast * inside * np.cos(2 * np.pi * 2 * x)


def vertical_column(population: xr.Dataset) -> tuple[float, float]:
    """The place on the letter's back, in mm, whose units most prefer its vertical stripes."""
    vertical = -np.cos(2 * np.radians(population.preferred_orientation_deg.values))
    places = [(x, y) for x in np.arange(-4.8, -4, 0.1) for y in np.arange(-1, 1, 0.1)]
    return max(places, key=lambda place: vertical[within(population, place, 0.15)].mean())


def within(population: xr.Dataset, place_mm: tuple[float, float], radius_mm: float) -> np.ndarray:
    return np.hypot(population.x_mm.values - place_mm[0], population.y_mm.values - place_mm[1]) < radius_mm


def draw_screen(axes: Axes, left: np.ndarray, right: np.ndarray) -> None:
    for picture, eye, start in ((left, "left", 0), (right, "right", SCREEN_DEG + 0.3)):
        axes.imshow(picture, cmap="gray", vmin=0, vmax=2, extent=(start, start + SCREEN_DEG, 0, SCREEN_DEG))
        axes.text(start + SCREEN_DEG / 2, SCREEN_DEG + 0.2, f"{eye} eye", ha="center", va="bottom")
    axes.plot([0, 1], [-0.5, -0.5], color=BLACK, lw=3, solid_capstyle="butt")
    axes.text(1.2, -0.5, "1 deg; shown for 250 ms", va="center")
    axes.set(xlim=(0, 2 * SCREEN_DEG + 0.3), ylim=(-0.8, SCREEN_DEG + 0.8), title="Any picture to each eye")
    axes.set_axis_off()


def mark_layers(axes: Axes, population: xr.Dataset, colour: str) -> np.ndarray:
    """Depth runs downwards, with a line between layers. Returns the depths of their middles."""
    thickness_mm = population.thickness_mm.sel(lamina=list(LAYERS_BY_DEPTH)).values
    bottoms_mm = thickness_mm.cumsum()
    for depth_mm in bottoms_mm[:-1]:
        axes.axhline(depth_mm, color=colour, lw=1, ls="--")
    axes.set(ylim=(bottoms_mm[-1], 0), ylabel="depth (mm)")
    return bottoms_mm - thickness_mm / 2


def draw_population(axes: Axes, population: xr.Dataset) -> None:
    """A slice across the eye stripes."""
    cut = population.isel(unit=((abs(population.x_mm) < 0.3) & (abs(population.y_mm) < 3)).values)
    dots = axes.scatter(cut.y_mm, cut.depth_mm, 14, cut.ocular_dominance, cmap="PuOr_r", vmin=-0.6, vmax=0.6)
    axes.figure.colorbar(dots, label="ocular dominance\n(right eye < 0 < left eye)", extend="both", pad=0.02)
    for layer, depth_mm in zip(LAYERS_BY_DEPTH, mark_layers(axes, population, BLACK), strict=True):
        axes.text(2.95, depth_mm, layer, ha="right", va="center", bbox={"color": "white", "pad": 2})
    title = f"One layered sheet of {population.sizes['unit']:,} units, all different (a slice)"
    axes.set(xlim=(-3, 3), xlabel="y (mm)", title=title)


def draw_electrode(axes: Axes, result: xr.Dataset) -> None:
    """The best-driven recorded unit of each layer: its spikes, under the rate that they were drawn from."""
    spikes = result.spike_times
    for row, layer in enumerate(reversed(LAYERS_BY_DEPTH)):
        rates = result.rate.isel(unit=(result.layer == layer).values)
        rate = rates.sel(unit=(rates.mean("time") - rates.baseline_hz).idxmax())
        own, floor = spikes[spikes.spike_unit == rate.unit], 1.35 * row
        axes.plot(own, floor + (own.spike_trial + 0.5) / N_TRIALS, "|", color="0.35", ms=2, mew=0.7)
        axes.plot(rate.time, floor + rate / rate.max(), color=LAYER_COLOURS[layer], lw=2.2)
        axes.text(-45, floor + 1.04, f"{layer}: peak {rate.max():.0f} spikes/s", size="small")
    axes.set(xlim=(-50, 400), ylim=(-0.05, 4.05), yticks=[], xlabel=TIME_LABEL, title="Single electrode")
    axes.set_ylabel(f"{N_TRIALS} trials, and the true rate")


def draw_probe(axes: Axes, result: xr.Dataset, population: xr.Dataset) -> None:
    mua = result.mua_trials.mean("trial")
    mesh = axes.pcolormesh(mua.time, mua.site_depth_mm, mua, cmap="viridis", vmin=0)
    axes.figure.colorbar(mesh, label="multi-unit activity (spikes/s)", pad=0.03)
    mark_layers(axes, population, "white")
    axes.set(xlabel=TIME_LABEL, title="Laminar probe")


def draw_dye(axes: Axes, result: xr.Dataset) -> None:
    frame = 100 * popsim.Noise().dye_sensitivity * result.vsdi.sel(time=slice(50, 245)).mean("time")
    mesh = axes.pcolormesh(frame.x, frame.y, frame, cmap="magma", vmin=0)
    axes.figure.colorbar(mesh, label="\u0394F/F (%), 50 to 250 ms", pad=0.03)
    probe_mm = result.site_x_mm.values[0], result.site_y_mm.values[0]
    axes.plot(*probe_mm, "o", color=SKY, mec=BLACK, ms=8)
    axes.annotate(
        "probe", probe_mm, (0.5, 0), color="white", va="center", arrowprops={"arrowstyle": "-", "color": "w"}
    )
    axes.set(xlabel="x (mm)", ylabel="y (mm)", title="Dye imaging", aspect="equal")


def draw_overview() -> None:
    """The README's figure: one simulation, seen by three instruments."""
    population = popsim.make_population("macaque", n_units=300_000, size_mm=15, seed=1)
    left, right = letter(0.9, -0.05), letter(0.4, 0.05)
    pair = popsim.Movie(left=left, right=right, pixel_deg=PIXEL_DEG, mean_luminance=1)
    probe_mm = vertical_column(population)
    record = popsim.Record(
        signals=["spike_times", "mua_trials", "vsdi"],
        n_trials=N_TRIALS,
        units=population.unit.values[within(population, probe_mm, 0.15)].tolist(),
        probe_positions_mm=[probe_mm],
        start_ms=-50,
        end_ms=400,
    )
    result = popsim.simulate(population, pair, record).isel(condition=0)

    with matplotlib.rc_context({"font.size": 12, "axes.titlesize": 13, "axes.titleweight": "bold"}):
        figure = new_figure(12, 6.4)
        top, bottom = figure.subfigures(2, height_ratios=[1, 1.3])
        screen, sheet = top.subplots(1, 2, width_ratios=[1, 1.6])
        electrode, probe, dye = bottom.subplots(1, 3, width_ratios=[1.05, 0.85, 1.2])
        draw_screen(screen, left, right)
        draw_population(sheet, population)
        draw_electrode(electrode, result)
        draw_probe(probe, result, population)
        draw_dye(dye, result)
        save_figure(figure, OUTPUTS / "overview.png")
    publish("overview")


def main() -> None:
    for script in sorted(DOCS.parent.glob("scenarios/*.py")):
        print(f"\n{script.stem}")
        runpy.run_path(str(script))["main"](OUTPUTS)
        publish(script.stem)
    draw_overview()
    refresh_validation()


if __name__ == "__main__":
    if sys.argv[1:] == ["overview"]:
        draw_overview()
    else:
        main()
