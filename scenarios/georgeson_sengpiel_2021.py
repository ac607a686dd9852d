"""Georgeson & Sengpiel (2021): which wiring of gain control explains adaptation in cat V1?"""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from popsim.fitting.two_stage import fit_two_stage
from popsim.models.two_stage import TABLE_2, TABLE_4, TwoStage
from popsim.plots import PALETTE, new_figure, save_figure

OUTPUTS = Path("outputs")
PUBLISHED_WEIGHTS = [0.001, 0.002, 0.017, 0.122, 0.811, 0.048]  # Table 3, three groups
BLUE, ORANGE, GREEN, VERMILION = PALETTE[:4]


def draw_weights(axes: Axes, weights: xr.DataArray) -> None:
    axes.bar(weights.variant - 0.2, weights, 0.4, color=BLUE, label="popsim")
    axes.bar(weights.variant + 0.2, PUBLISHED_WEIGHTS, 0.4, color="0.6", label="Table 3")
    axes.set_xticks(weights.variant.values, [f"M{variant}" for variant in weights.variant.values])
    axes.set(ylabel="Akaike weight", title="Evidence for each wiring (Fig. 6A)")


def draw_adapted_gains(axes: Axes, cell: TwoStage, test_eye: str) -> None:
    ratio = np.linspace(0, 1, 101)
    for adapted_eye, colour in (("dominant", BLUE), ("non-dominant", VERMILION)):
        eyes = {"adapted_eye": adapted_eye, "test_eye": test_eye}
        axes.plot(ratio, cell.adapted_gain(ratio).sel(eyes), color=colour, label=f"M5, adapt {adapted_eye}")
        axes.plot(ratio, TwoStage(3).adapted_gain(ratio).sel(eyes), ":", color=colour)
        axes.plot(TABLE_2.response_ratio, TABLE_2.adapted_gain.sel(eyes), "s", color=colour)
    axes.plot([], [], "k:", label="M3")
    axes.plot([], [], "ks", label="cat cells, Table 2")
    axes.set(xlabel="Unadapted non-dominant / dominant gain", ylabel="Adapted response gain")
    axes.set(
        title=f"Test the {test_eye} eye (Fig. 8)", ylim=(-0.03, 1.03 if test_eye == "dominant" else 0.75)
    )


def draw_tuning(axes: Axes, cell: TwoStage) -> None:
    direction = np.linspace(-180, 180, 181)
    # Table 1 gives the peak rates of the whole population, whose mean response ratio is 0.43.
    cell = TwoStage(m=cell.m, b=cell.b, w=cell.w, d_right=cell.dominance_from_ratio(0.43))
    for label, adapter, peak, colour in (
        ("no adapter", {}, 36.1, "k"),
        ("adapt non-dominant", {"adapter_right": 0.5}, 27.3, VERMILION),
        ("adapt dominant", {"adapter_left": 0.5}, 12.3, BLUE),
    ):
        axes.plot(direction, cell.response(1, direction_deg=direction, **adapter), color=colour, label=label)
        axes.plot(0, peak, "s", color=colour)
    axes.plot([], [], "ks", label="Table 1")
    axes.set(
        xlabel="Direction (deg)", ylabel="Response (spikes/s)", xticks=range(-180, 181, 90), ylim=(0, 52)
    )
    axes.set_title("Adaptation rescales tuning (Fig. 4A)")


def draw_site_gains(axes: Axes, cell: TwoStage) -> None:
    contrast = np.geomspace(0.025, 0.5, 50)
    gains = cell.gains(0.5, contrast)
    # Mean and SD at 0.05, from Truchard et al. (2000).
    for label, gain, mean, sd, colour in (
        ("monocular", gains.right, 5.0, 1.9, ORANGE),
        ("binocular", gains.binocular, 1.2, 0.3, GREEN),
    ):
        axes.loglog(contrast, gain / gain[-1], color=colour, label=label)
        axes.errorbar(0.05, mean, sd, fmt="s", color=colour)
    axes.plot([], [], "ks", label="Truchard et al., mean and SD")
    axes.set(
        xlabel="Contrast (other eye at 0.5)", ylabel="Relative gain", title="Gain at each site (Fig. 3A)"
    )
    axes.set_xticks([0.025, 0.05, 0.1, 0.25, 0.5], ["0.025", "0.05", "0.1", "0.25", "0.5"])
    axes.set_yticks([1, 2, 5, 10], ["1", "2", "5", "10"])
    axes.minorticks_off()


def draw_compensation(axes: Axes) -> None:
    contrast = xr.DataArray(np.linspace(0, 1, 101), dims="contrast")
    axes.plot(contrast, TwoStage().response(contrast), "k--", label="dominant eye")
    for label, variant, colour in (("late", 5, ORANGE), ("early", 2, GREEN)):
        response = TwoStage(variant, d_right=0.3).response(0, contrast)
        axes.plot(contrast, response, color=colour, label=f"weak eye (d = 0.3), {label}")
    axes.set(xlabel="Contrast", ylabel="Response (spikes/s)", ylim=(0, 52))
    axes.set_title("Late and early gain control (Fig. 12B)")


def main(out: Path = OUTPUTS, quick: bool = False) -> None:
    """The fits take under a second, so `quick` changes nothing."""
    weights = fit_two_stage(TABLE_2.adapted_gain, TABLE_2.response_ratio, free=["p"]).akaike_weight
    best = fit_two_stage(TABLE_2.adapted_gain, TABLE_2.response_ratio, 5).squeeze()
    for weight, published in zip(weights, PUBLISHED_WEIGHTS, strict=True):
        print(f"M{weight.variant.item()}: Akaike weight {weight.item():.3f} (published {published})")
    for name in ("m", "b", "w"):
        published = TABLE_4[name].sel(variant=5).item()
        value, error = best[name].item(), best[f"{name}_se"].item()
        print(f"M5: {name} = {value:.3f} +/- {error:.3f} (published {published})")

    cell = TwoStage(5, m=best.m.item(), b=best.b.item(), w=best.w.item())
    figure = new_figure(13, 7.5)
    panels = figure.subplots(2, 3).ravel()
    draw_weights(panels[0], weights)
    draw_adapted_gains(panels[1], cell, "dominant")
    draw_adapted_gains(panels[2], cell, "non-dominant")
    draw_tuning(panels[3], cell)
    draw_site_gains(panels[4], cell)
    draw_compensation(panels[5])
    for axes in panels:
        axes.legend(frameon=False, fontsize=9)
    print(f"Wrote {save_figure(figure, out / 'georgeson_sengpiel_2021.png')}")


if __name__ == "__main__":
    main()
