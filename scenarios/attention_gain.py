"""Raise the input to a patch of cortex, as attention might. Do cells and dye imaging show the same gain?"""

from pathlib import Path

import numpy as np
import xarray as xr

import popsim
from popsim.analysis.imaging import distance_bins
from popsim.analysis.windows import window_mean
from popsim.plots import PALETTE, new_figure, save_figure

OUTPUTS = Path("outputs")
CONTRASTS = [0.03, 0.06, 0.12, 0.25, 0.5, 1]
GAIN, RADIUS_MM = 1.3, 1.0
CELLS, DYE = PALETTE[6], PALETTE[3]


def main(out: Path = OUTPUTS, quick: bool = False) -> None:
    population = popsim.make_population("macaque", n_units=3000 if quick else 100_000, size_mm=8, seed=1)
    # The dye reports mostly on the supragranular layer, so the cells are from there too.
    suited = (abs(population.preferred_orientation_deg - 90) < 30) & (population.layer == "supragranular")
    inside = np.hypot(population.x_mm, population.y_mm) < RADIUS_MM
    record = popsim.Record(signals=["rate", "vsdi"], units=population.unit[suited & inside], pixel_mm=0.2)
    grating = popsim.Grating(contrast=CONTRASTS, diameter_deg=2, drift_hz=4, duration_ms=300)
    attention = popsim.Intervention(layer="granular", gain=[1, GAIN], radius_mm=RADIUS_MM)
    result = popsim.simulate(population, grating, record, interventions=[attention])
    rates = window_mean(result.rate - result.baseline_hz, 50, 300).mean("unit")
    rings = distance_bins(window_mean(result.vsdi, 50, 300), max_distance_mm=3.5)

    figure = new_figure(12, 4)
    of_cells, by_contrast, by_distance = figure.subplots(1, 3)
    for gain, style, name in ((1, "--", "unattended"), (GAIN, "-", "attended")):
        of_cells.semilogx(
            CONTRASTS,
            popsim.select(rates, intervention_gain=gain),
            style,
            marker="o",
            color=CELLS,
            label=name,
        )
    of_cells.set(title="Single cells in the patch", xlabel="contrast", ylabel="evoked rate (spikes/s)")

    print(f"Attended / unattended, with the granular input scaled by {GAIN}, at contrasts {CONTRASTS}:")
    signals = {"single cells": (rates, CELLS, "o"), "dye signal": (rings.isel(distance_mm=0), DYE, "^")}
    for name, (signal, colour, marker) in signals.items():
        ratio = attended_over_unattended(signal)
        by_contrast.semilogx(CONTRASTS, ratio, marker=marker, color=colour, label=name)
        print(f"  {name:13} {', '.join(f'{each:.2f}' for each in ratio.values)}")
    by_contrast.axhline(GAIN, color="0.5", ls=":", label="the true gain")
    by_contrast.set(title="The gain that each shows", xlabel="contrast", ylabel="attended / unattended")

    for contrast, style in ((CONTRASTS[0], "--"), (CONTRASTS[-1], "-")):
        ratio = attended_over_unattended(popsim.select(rings, contrast=contrast))
        by_distance.plot(
            ratio.distance_mm, ratio, style, marker="^", color=DYE, label=f"contrast {contrast:g}"
        )
    by_distance.axvspan(0, RADIUS_MM, color="0.9", label="the patch")
    by_distance.axhline(1, color="0.5", lw=0.8)
    by_distance.set(
        title="Dye signal", xlabel="distance from the centre (mm)", ylabel="attended / unattended"
    )
    for axes in figure.axes:
        axes.legend(frameon=False)
    print(f"Wrote {save_figure(figure, out / 'attention_gain.png')}")


def attended_over_unattended(signal: xr.DataArray) -> xr.DataArray:
    return popsim.select(signal, intervention_gain=GAIN) / popsim.select(signal, intervention_gain=1)


if __name__ == "__main__":
    main()
