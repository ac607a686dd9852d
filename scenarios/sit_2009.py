"""Sit et al. (2009): the population gain-control model and its two rivals, beside the published numbers."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from popsim.analysis.edges import logistic_edges
from popsim.analysis.imaging import distance_bins, fit_profile
from popsim.analysis.windows import window_mean
from popsim.models import lateral_propagation, population_gain, static_nonlinearity
from popsim.plots import PALETTE, new_figure, save_figure

OUTPUTS = Path("outputs")
CONTRASTS = [0.06, 0.12, 0.25, 0.5, 1.0]
MM_PER_DEG = 3.0
DISTANCE = "Distance from the centre (mm)"


def report(axes: Axes, title: str, finding: str, xlabel: str, ylabel: str) -> None:
    print(f"{title}: {finding}")
    axes.set_title(f"{title}\n{finding}", fontsize=9.5, loc="left")
    axes.set(xlabel=xlabel, ylabel=ylabel)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=8, frameon=False)


def by_contrast(axes: Axes, curves: xr.DataArray, dim: str, style: str = "-", label: bool = False) -> None:
    for colour, contrast in zip(PALETTE, CONTRASTS, strict=False):
        name = f"{contrast:.0%}" if label else None
        axes.plot(curves[dim], curves.sel(contrast=contrast), style, color=colour, label=name)


def draw_profiles(axes: Axes, profiles: xr.DataArray, title: str, published: str) -> None:
    by_contrast(axes, profiles / profiles.max("x"), "x", label=True)
    sigma = fit_profile(profiles).sigma_mm.values
    finding = f"sigma {sigma[0]:.2f} to {sigma[-1]:.2f} mm ({published})"
    report(axes, title, finding, "Position (mm)", "Response / peak")


def draw_contrast_response(axes: Axes) -> None:
    centre = population_gain.steady_state(np.geomspace(0.01, 1, 40)).stage2.sel(x=0)
    centre = centre / centre[-1]
    axes.semilogx(100 * centre.contrast, centre, color=PALETTE[-1])
    finding = f"half-way at {np.interp(0.5, centre, centre.contrast):.1%} (paper: sigmoid, c50 not printed)"
    report(axes, "Fig. 6B: contrast response", finding, "Contrast (%)", "Response / response at 100%")


def draw_dynamics(panels: list[Axes], dye: xr.DataArray) -> None:
    course, space_time, rise, fall = panels
    bins = distance_bins(dye)
    edges = logistic_edges(bins)
    rising, falling = edges.sel(edge="rising"), edges.sel(edge="falling")
    time = "Time from onset (ms)"

    by_contrast(course, (bins / bins.max("time")).isel(distance_mm=0), "time", label=True)
    t50 = rising.t50_ms.values
    finding = f"t50 {t50[0, 0]:.0f} to {t50[-1, 0]:.0f} ms (paper: earlier with contrast)"
    report(course, "Fig. 6C: time course at the centre", finding, time, "Response / peak")

    early = (dye / dye.max("time")).sel(contrast=0.12, x=slice(0, 5), time=slice(10, 80))
    mesh = space_time.pcolormesh(early.time + 0.5, early.x, early.T, cmap="viridis", vmin=0, vmax=1)
    space_time.contour(early.time + 0.5, early.x, early.T, [0.1, 0.5, 0.9], colors="white", linewidths=1)
    space_time.figure.colorbar(mesh, label="Response / local peak")
    finding = f"t50 lag {np.mean(t50[:, -1] - t50[:, 0]):.1f} ms over all contrasts (data: 6.2)"
    report(space_time, "Fig. 6C: rise at 12% (lines: 0.1, 0.5, 0.9)", finding, time, DISTANCE)

    by_contrast(rise, rising.t10_ms, "distance_mm", "o-")
    by_contrast(rise, rising.t50_ms, "distance_mm", "s--")
    finding = f"t10 within {np.ptp(rising.t10_ms.values, axis=1).max():.1f} ms (paper: 2 at most)"
    report(rise, "Fig. 6C: rising t10 (solid) and t50 (dashed)", finding, DISTANCE, time)

    by_contrast(fall, falling.t10_ms, "distance_mm", "o-")
    fall.set_ylim(float(falling.t10_ms.mean()) - 3, float(falling.t10_ms.mean()) + 3)
    finding = f"within {np.ptp(falling.t10_ms.values):.1f} ms (paper: under 3)"
    report(fall, "Fig. 6C: falling t10", finding, DISTANCE, "Time from offset (ms)")


def draw_size_tuning(measured: Axes, stages: Axes, points: int) -> None:
    sizes = np.union1d(np.geomspace(0.1, 6, points), [0.5, 3.0])
    field = population_gain.Field(pixel_mm=0.1)
    centre = population_gain.steady_state([0.05, 1.0], sigma_mm=sizes, field=field).sel(x=0)
    degrees, size = sizes / MM_PER_DEG, "Stimulus sigma (deg)"

    full = centre.stage2.sel(contrast=1.0)
    full = full / full.sel(sigma_mm=0.5)
    measured.plot(degrees, full, color=PALETTE[0], label="model")
    measured.plot([0.167, 1], [1, 0.93], "o", color=PALETTE[3], label="published data")
    finding = f"large / small {float(full.sel(sigma_mm=3.0)):.2f} (paper: 0.93)"
    report(measured, "Fig. 7A: size tuning", finding, size, "Response / response at 0.167 deg")

    for stage, colour in (("stage1", PALETTE[1]), ("stage2", PALETTE[0])):
        for curve, style in zip(centre[stage], ("--", "-"), strict=True):
            label = f"stage {stage[-1]}, {float(curve.contrast):.0%}"
            stages.plot(degrees, curve / curve.max(), style, color=colour, label=label)
    low, high = centre.stage2.idxmax("sigma_mm").values / MM_PER_DEG
    finding = f"stage 2 best: {low:.1f}, {high:.1f} deg (paper: larger at 5%)"
    report(stages, "Fig. 7B: size tuning by stage", finding, size, "Response / peak")


def draw_wave(axes: Axes) -> None:
    delay = population_gain.counterphase().delay_ms.sel(x=slice(0, 6))
    axes.plot(delay.x, delay, color=PALETTE[0], label="model")
    axes.plot(5, 15, "o", color=PALETTE[3], label="published model")
    finding = f"{float(delay.sel(x=5)):.1f} ms at 5 mm (paper: about 15)"
    report(axes, "Supplement 5: reversing bar", finding, DISTANCE, "Delay of the 10 Hz response (ms)")


def draw_static_fall(axes: Axes) -> None:
    fall = static_nonlinearity.falling_edge(CONTRASTS, np.linspace(0, 400, 201))
    by_contrast(axes, fall / static_nonlinearity.profile(CONTRASTS, 0), "time")
    t10 = static_nonlinearity.falling_latency(CONTRASTS).values
    finding = f"t10 {t10[0]:.0f} to {t10[-1]:.0f} ms (data: 65 at every contrast)"
    report(axes, "Rival: static nonlinearity, fall", finding, "Time from offset (ms)", "Response / plateau")


def draw_lateral(axes: Axes, points: int) -> None:
    weights, ratios = [0.01, 0.1, 1.0], np.linspace(0.05, 2, points)
    sweep = lateral_propagation.Parameters(
        weight=xr.DataArray(weights, dims="weight"), rf_to_lateral=xr.DataArray(ratios, dims="ratio")
    )
    speed = lateral_propagation.fit_speed(6.2, sweep)
    t10 = lateral_propagation.latency([0.25, 2.75], replace(sweep, speed_mm_per_ms=speed.fillna(1)))
    lag = (t10.sel(x=2.75) - t10.sel(x=0.25)).where(speed.notnull())
    plausible = lag.where(speed >= 0.1)
    for row, weight in enumerate(weights):
        axes.plot(ratios, lag[row], ":", color=PALETTE[row])
        axes.plot(ratios, plausible[row], color=PALETTE[row], label=f"weight {weight:g}")
    axes.plot([], [], ":", color=PALETTE[-1], label="slower than 0.1 mm/ms")
    axes.set_ylim(0, 7)
    finding = f"least solid lag {float(plausible.min()):.1f} ms (data: not significant)"
    report(
        axes, "Rival: lateral spread", finding, "Receptive-field / lateral sigma", "t10 lag at 2.75 mm (ms)"
    )


def main(out: Path = OUTPUTS, quick: bool = False) -> None:
    points = 8 if quick else 40
    figure = new_figure(16.5, 10.5)
    panels = list(figure.subplots(3, 4).flat)
    dye = population_gain.flash(CONTRASTS, end_ms=400).stage2
    draw_profiles(panels[0], window_mean(dye, 160, 260), "Fig. 6A: peak profile", "data: 2.1, constant")
    draw_contrast_response(panels[1])
    draw_dynamics(panels[2:6], dye)
    draw_size_tuning(panels[6], panels[7], points)
    draw_wave(panels[8])
    static = static_nonlinearity.profile(CONTRASTS, dye.x.values)
    draw_profiles(panels[9], static, "Rival: static nonlinearity, profile", "data: 2.1, constant")
    draw_static_fall(panels[10])
    draw_lateral(panels[11], points)
    print(f"Wrote {save_figure(figure, out / 'sit_2009.png')}")


if __name__ == "__main__":
    main()
