"""Truchard, Ohzawa & Freeman (2000): find the site of contrast gain control from a simple cell's spikes.

The cells are synthetic. Their slopes are drawn from the published distributions, and the fit must find them.
"""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from popsim.analysis.harmonics import f1
from popsim.fitting.simple_cell import fit_simple_cell
from popsim.models.simple_cell import SimpleCell
from popsim.plots import PALETTE, new_figure, save_figure

OUTPUTS = Path("outputs")
CONTRASTS, PHASES_DEG = [0.025, 0.05, 0.1, 0.25, 0.5], np.arange(0, 360, 45)
CONTRAST, PHASE = (xr.DataArray(v.ravel(), dims="condition") for v in np.meshgrid(CONTRASTS, PHASES_DEG))
N_TRIALS, N_BINS, TRIAL_S = 5, 32, 4.0
PUBLISHED_RESIDUALS = {  # Table 1, percent
    "standard": 4.9,
    "free-exponent": 4.5,
    "free-offset": 4.6,
    "monocular-only": 6.3,
    "binocular-only": 8.2,
    "exponent": 4.5,
    "offset": 4.8,
    "parametric-variance": 6.5,
}
BLUE, ORANGE, GREEN = PALETTE[:3]


def record(n_cells: int, rng: np.random.Generator) -> tuple[SimpleCell, xr.DataArray]:
    """Cycle histograms of Poisson spikes. The first cell has the slopes of Fig. 5A and C."""
    monocular, binocular = rng.normal(-0.64, 0.15, n_cells), rng.normal(-0.05, 0.11, n_cells)
    monocular[0], binocular[0] = -0.75, 0.0
    truth = {"monocular_slope": monocular, "binocular_slope": binocular}
    truth |= {f"gain_{eye}": rng.uniform(8, 14, n_cells) for eye in ("varied", "fixed")}
    truth |= {f"lag_{eye}_deg": rng.uniform(0, 360, n_cells) for eye in ("varied", "fixed")}
    cells = SimpleCell(**{name: xr.DataArray(values, dims="unit") for name, values in truth.items()})
    rate = cells.cycle_histogram(CONTRAST, 0.5, PHASE, n_bins=N_BINS).expand_dims(trial=N_TRIALS)
    spikes = rate.copy(data=rng.poisson(rate * TRIAL_S / N_BINS) * N_BINS / TRIAL_S)
    return cells, spikes.assign_coords(contrast_left=CONTRAST, contrast_right=0.5, phase_left_deg=PHASE)


def fitted_cell(fit: xr.Dataset) -> SimpleCell:
    """The model that a fit describes: its gains and lags are given at each contrast, so it has no slopes."""
    net = fit.net_varied_gain, fit.net_fixed_gain, 1, fit.net_varied_lag_deg, fit.net_fixed_lag_deg
    return SimpleCell(*net, monocular_slope=0, binocular_slope=0)


def draw_example(
    histogram_axes: Axes, polar_axes: Axes, tuning_axes: Axes, spikes: xr.DataArray, fit: xr.Dataset
) -> None:
    cell, phase = fitted_cell(fit), xr.DataArray(np.linspace(0, 360, 121), dims="phase")
    curves, measured = cell.f1(fit.contrast, 0.5, phase), f1(spikes, 2)
    for contrast, colour in zip(CONTRASTS[::2], PALETTE, strict=False):
        curve, points = curves.sel(contrast=contrast), measured[contrast == CONTRAST]
        polar_axes.plot(curve.real, curve.imag, color=colour)
        polar_axes.plot(points.real, points.imag, "o", color=colour, markersize=4)
        tuning_axes.plot(phase, abs(curve), color=colour, label=f"contrast {contrast}")
        tuning_axes.plot(points.phase_left_deg, abs(points), "o", color=colour, markersize=4)
        best = points.phase_left_deg[abs(points).argmax("condition")].item()
        bars = spikes[(contrast == CONTRAST) & (best == PHASE)].squeeze()
        model = cell.cycle_histogram(fit.contrast, 0.5, best, n_bins=200).sel(contrast=contrast)
        histogram_axes.stairs(bars, np.linspace(0, 500, N_BINS + 1), color=colour, alpha=0.6)
        histogram_axes.plot(model.time, model, color=colour, label=f"contrast {contrast}")
    histogram_axes.set(xlabel="Time in cycle (ms)", ylabel="Rate (spikes/s)")
    histogram_axes.set_title("Spikes and fit at the best phase (Fig. 2)")
    polar_axes.plot(0, 0, "k+")
    polar_axes.set(
        xlabel="Real F1 (spikes/s)", ylabel="Imaginary F1 (spikes/s)", title="F1 over phase (Fig. 3B)"
    )
    polar_axes.set_aspect("equal", "datalim")
    tuning_axes.set(
        xlabel="Varied eye's phase (deg)", ylabel="F1 amplitude (spikes/s)", xticks=range(0, 361, 90)
    )
    tuning_axes.set_title("Tuning to interocular phase (Fig. 4A)")


def draw_gains(axes: Axes, fit: xr.Dataset) -> None:
    for site, published, colour in (("monocular", -0.75, ORANGE), ("binocular", 0.0, GREEN)):
        label = f"{site}: {fit[f'{site}_slope'].item():.2f} (published {published:.2f})"
        axes.errorbar(
            CONTRASTS, fit[f"{site}_gain"], fit[f"{site}_gain_se"], fmt="o-", color=colour, label=label
        )
    axes.loglog(CONTRASTS, 0.5 / np.array(CONTRASTS), "k:", label="complete gain control: -1")
    axes.set(
        xlabel="Varied eye's contrast", ylabel="Relative gain", title="Gain slopes (Fig. 5)", ylim=(0.7, 40)
    )
    axes.set_xticks(CONTRASTS, map(str, CONTRASTS))
    axes.set_yticks([1, 2, 5, 10, 20], ["1", "2", "5", "10", "20"])
    axes.minorticks_off()


def draw_slopes(axes: Axes, cells: SimpleCell, fit: xr.Dataset) -> None:
    axes.plot(
        cells.binocular_slope, cells.monocular_slope, "o", color="0.5", fillstyle="none", label="built in"
    )
    axes.plot(fit.binocular_slope, fit.monocular_slope, ".", color=BLUE, label="recovered")
    axes.errorbar(-0.05, -0.64, 0.15, 0.11, fmt="s", color=ORANGE, label="published mean and SD")
    axes.set(xlabel="Binocular slope", ylabel="Monocular slope", xlim=(-0.6, 0.4), ylim=(-1.1, 0.1))
    axes.set_title("Synthetic cells (Fig. 9A)")


def draw_residuals(axes: Axes, residuals: dict[str, float]) -> None:
    rows = np.arange(len(residuals))
    axes.barh(rows - 0.2, list(residuals.values()), 0.4, color=BLUE, label="synthetic cells")
    axes.barh(rows + 0.2, list(PUBLISHED_RESIDUALS.values()), 0.4, color="0.6", label="cat cells")
    axes.set_yticks(rows, list(residuals))
    axes.set(xlabel="Residual error (%)", title="Variants (Table 1)", xlim=(0, 11))
    axes.invert_yaxis()


def main(out: Path = OUTPUTS, quick: bool = False) -> None:
    cells, spikes = record(4 if quick else 23, np.random.default_rng(1))
    fits = {variant: fit_simple_cell(f1(spikes, frequency_hz=2), variant) for variant in PUBLISHED_RESIDUALS}
    residuals = {variant: fit.residual_percent.mean().item() for variant, fit in fits.items()}
    for variant, residual in residuals.items():
        print(f"{variant}: residual {residual:.2f}% (cat cells {PUBLISHED_RESIDUALS[variant]}%)")
    standard = fits["standard"]
    for name in ("monocular_slope", "binocular_slope"):
        error = np.sqrt(((standard[name] - getattr(cells, name)) ** 2).mean()).item()
        print(f"{name}: mean {standard[name].mean().item():.2f}, RMS error {error:.3f}")
    halved = fits["binocular-only"].binocular_slope.mean().item()
    print(f"binocular slope with no monocular site: {halved:.2f} (published -0.32)")

    figure = new_figure(13.5, 7.5)
    panels = figure.subplots(2, 3).ravel()
    draw_example(*panels[:3], spikes.isel(unit=0).mean("trial"), standard.isel(unit=0))
    draw_gains(panels[3], standard.isel(unit=0))
    draw_slopes(panels[4], cells, standard)
    draw_residuals(panels[5], residuals)
    for axes in (panels[0], *panels[2:]):
        axes.legend(frameon=False, fontsize=9)
    print(f"Wrote {save_figure(figure, out / 'truchard_2000.png')}")


if __name__ == "__main__":
    main()
