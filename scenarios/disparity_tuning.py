"""Disparity tuning to correlated and anticorrelated random dots, in single cells and in pooled signals."""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

import popsim
from popsim.analysis.disparity import anticorrelation, disparity_depth
from popsim.plots import PALETTE, new_figure, save_figure

OUTPUTS = Path("outputs")
DISPARITIES_DEG = np.linspace(-1, 1, 21).round(2)
STYLES = {1: ("correlated", PALETTE[0], "o-"), -1: ("anticorrelated", PALETTE[3], "s--")}


def main(out: Path = OUTPUTS, quick: bool = False) -> None:
    population = popsim.make_population("macaque", n_units=1000 if quick else 5000, size_mm=2, seed=1)
    duration_ms = 50 if quick else 4000
    dots = popsim.RandomDots(disparity_deg=DISPARITIES_DEG, correlation=[1, -1], duration_ms=duration_ms)
    record = popsim.Record(
        signals=["rate", "mua", "vsdi"],
        max_units=600,
        start_ms=50,
        end_ms=duration_ms + 50,
        step_ms=duration_ms,
    )
    shown = popsim.simulate(
        population, [popsim.Grating(contrast=0), dots], record, engine=popsim.Engine(dt_ms=1)
    )
    result = shown.isel(time=0, condition=slice(1, None)) - shown.isel(time=0, condition=0, drop=True)
    levels = {
        "Single cells": result.rate.rename(unit="member"),
        "Multi-unit sites": result.mua.rename(site="member"),
        "Imaging pixels": result.vsdi.stack(member=["y", "x"], create_index=False),
    }

    figure = new_figure(13, 7)
    cells, pooled = figure.subplots(2, 4)
    rate = levels["Single cells"]
    depth = depth_of(rate)
    # Of each kind, the complex cell whose rate varies most, among those coarse enough for these disparities
    swing = popsim.select(rate, correlation=1).std("condition")
    phase_deg = (rate.phase_disparity_deg + 180) % 360 - 180
    kinds = {
        "In phase": abs(phase_deg) < 20,
        "Shifted phase": abs(abs(phase_deg) - 90) < 20,
        "Out of phase": abs(phase_deg) > 140,
    }
    for axis, (kind, suits) in zip(cells, kinds.items(), strict=False):
        chosen = swing.where(suits & (rate.complexity == 1) & (rate.preferred_frequency_cpd < 2), -1).argmax(
            "member"
        )
        draw(axis, rate.isel(member=chosen), f"{kind}: one complex cell", "evoked rate (spikes/s)")
    cells[0].legend(frameon=False, fontsize="small")

    slope = anticorrelation(*(popsim.select(rate, correlation=each) for each in STYLES), standard_error=0)
    slope = slope.anticorrelated_slope[depth > depth.median()]
    cells[3].hist(slope, np.linspace(-1.5, 0.5, 21), color="0.5")
    cells[3].set(
        title="Better-tuned half of cells",
        xlabel="slope, anticorrelated on correlated",
        ylabel="cells",
    )
    print(f"Median slope of anticorrelated on correlated tuning: {float(slope.median()):.2f}")

    draw(pooled[0], rate.mean("member"), "Mean of the cells", "evoked rate (spikes/s)")
    draw(
        pooled[1], levels["Multi-unit sites"].isel(member=9), "One multi-unit site", "evoked rate (spikes/s)"
    )
    draw(pooled[2], levels["Imaging pixels"].mean("member"), "Imaging, whole frame", "mean potential")
    for (name, values), colour, style in zip(levels.items(), PALETTE[6:0:-2], ["-", "--", ":"], strict=True):
        pooled[3].ecdf(depth_of(values).values, color=colour, ls=style, lw=2, label=name)
        print(f"{name}: median depth of tuning {float(depth_of(values).median()):.2f}")
    pooled[3].set(title="Depth of tuning", xlabel="(max - min) / (max + min)", ylabel="cumulative share")
    pooled[3].legend(frameon=False, fontsize="small")
    print(f"Wrote {save_figure(figure, out / 'disparity_tuning.png')}")


def depth_of(responses: xr.DataArray) -> xr.DataArray:
    return disparity_depth(popsim.select(responses, correlation=1), standard_error=0)


def draw(axis: Axes, curves: xr.DataArray, title: str, label: str) -> None:
    for correlation, (name, colour, style) in STYLES.items():
        curve = popsim.select(curves, correlation=correlation)
        axis.plot(curve.disparity_deg, curve, style, color=colour, ms=3, label=name)
    axis.set(title=title, xlabel="disparity (deg)", ylabel=label, ylim=(0, 1.1 * float(curves.max())))


if __name__ == "__main__":
    main()
