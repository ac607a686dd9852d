"""Recover a simple cell's fields in both eyes from its spikes under white noise."""

from pathlib import Path

import numpy as np
import xarray as xr

import popsim
from popsim.analysis.reverse_correlation import reverse_correlation
from popsim.plots import PALETTE, new_figure, save_figure

OUTPUTS = Path("outputs")
LAGS_MS = np.arange(0, 120, 5)


def main(out: Path = OUTPUTS, quick: bool = False) -> None:
    population = popsim.make_population("macaque", n_units=500, size_mm=2, seed=1)
    # The binocular simple cell of the input layer whose frequency is nearest 2 cycles/deg
    suits = (
        (population.layer == "granular")
        & (population.complexity == 0)
        & (abs(population.ocular_dominance) < 0.3)
    )
    cell = population.isel(unit=int(abs(population.preferred_frequency_cpd - 2).where(suits).argmin("unit")))
    noise = popsim.WhiteNoise(
        check_deg=0.1,
        n_checks=16,
        x_deg=float(cell.x_mm / cell.magnification_x_mm_per_deg),
        y_deg=float(cell.y_mm / cell.magnification_y_mm_per_deg),
        frame_ms=20,
        duration_ms=3000 if quick else 600_000,
    )
    record = popsim.Record(signals="spike_count", units=[int(cell.unit)], n_trials=1 if quick else 20)
    result = popsim.simulate(population, noise, record, engine=popsim.Engine(dt_ms=1)).isel(
        condition=0, unit=0
    )

    frames = noise.frames()
    maps = reverse_correlation(result.spike_count.mean("trial") / (record.step_ms / 1000), frames, LAGS_MS)
    strength = maps.std(["x_deg", "y_deg"])
    lag_ms = float(strength.sum("eye").idxmax())
    truth = popsim.receptive_fields(cell, frames.x_deg, frames.y_deg).real
    fields = {
        "true field": truth,
        "from the rate": reverse_correlation(result.rate, frames, lag_ms).isel(lag_ms=0),
        "from spikes": maps.sel(lag_ms=lag_ms),
    }

    figure = new_figure(14, 5.6)
    grid = figure.add_gridspec(2, 4)
    course = figure.add_subplot(grid[:, 3])
    for row, (eye, style) in enumerate([("left", "-"), ("right", "--")]):
        for column, (name, field) in enumerate(fields.items()):
            axis, own, limit = (
                figure.add_subplot(grid[row, column]),
                field.sel(eye=eye),
                float(abs(field).max()),
            )
            title = f"{eye.capitalize()} eye, {name}"
            if field is not truth:
                title += f": r = {float(xr.corr(own, truth.sel(eye=eye))):.2f}"
                print(title)
            image = axis.pcolormesh(own.x_deg, own.y_deg, own, cmap="RdBu_r", vmin=-limit, vmax=limit)
            axis.set(xlabel="x (deg)", ylabel="y (deg)", aspect=1)
            axis.set_title(title, fontsize="medium")
            figure.colorbar(image, label="weight (1/deg²)" if field is truth else "spikes/s", shrink=0.8)
        course.plot(LAGS_MS, strength.sel(eye=eye), style, color=PALETTE[row], label=f"{eye} eye")
    course.set(xlabel="delay (ms)", ylabel="SD over checks (spikes/s)", ylim=0, xlim=(0, LAGS_MS[-1]))
    course.set_title("Strength of the map from spikes", fontsize="medium")
    course.legend(frameon=False)
    print(f"{int(result.spike_count.sum()):,} spikes; the maps are at a delay of {lag_ms:g} ms")
    print(f"Wrote {save_figure(figure, out / 'reverse_correlation.png')}")


if __name__ == "__main__":
    main()
