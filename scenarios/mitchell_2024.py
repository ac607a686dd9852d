"""Mitchell (2024): contrast response functions, and four rules for combining the eyes.

The thesis's recordings are not used. The bottom row runs its model comparisons on noisy synthetic units that
follow the normalization rule, so it shows what those comparisons give when that rule is true.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from popsim.fitting import fit
from popsim.models.binocular_rules import (
    BinocularAverage,
    BinocularNormalization,
    BinocularQuadratic,
    BinocularSum,
)
from popsim.models.contrast_response import ContrastGain, NakaRushton, ResponseGain, Supersaturating
from popsim.plots import LAYER_COLOURS, PALETTE, new_figure, save_figure

OUTPUTS = Path("outputs")
LEVELS = [0, 0.05, 0.10, 0.22, 0.45, 0.90]
LAYERS = {  # section 3.3.2
    "granular": {"r_max": 0.97, "c50": 0.25, "n": 1.6},
    "supragranular": {"r_max": 0.90, "c50": 0.27, "n": 2.0},
    "infragranular": {"r_max": 0.82, "c50": 0.18, "n": 2.3},
}
RULES = {
    "average": BinocularAverage,
    "sum": BinocularSum,
    "quadratic": BinocularQuadratic,
    "normalization": BinocularNormalization,
}


def synthetic_units(count: int, trials: int = 10) -> xr.DataArray:
    """Units scattered about the granular means. The spread, w and the noise are this script's choices."""
    rng = np.random.default_rng(0)
    cells = BinocularNormalization(
        c50=xr.DataArray(0.25 * rng.lognormal(0, 0.4, count), dims="unit"),
        n=xr.DataArray(1.6 * rng.lognormal(0, 0.3, count), dims="unit"),
        w=xr.DataArray(rng.uniform(0.3, 1, count), dims="unit"),
        dominant_eye=xr.DataArray(rng.choice(["left", "right"], count), dims="unit"),
    )
    left, right = (xr.DataArray(eye.ravel(), dims="condition") for eye in np.meshgrid(LEVELS, LEVELS))
    mean = cells(left, right).assign_coords(contrast_left=left, contrast_right=right)
    return mean + xr.DataArray(rng.normal(0, 0.25, (*mean.shape, trials)), dims=(*mean.dims, "trial"))


def comparisons(data: xr.DataArray) -> list[tuple]:
    """For each panel: its title, its measure, and each model's value here and in the thesis."""
    weighted = [fit(data, f"binocular-{rule}", dominance="monocular") for rule in RULES]
    unweighted = [fit(data, f"binocular-{rule}", dominance="none") for rule in RULES]
    dominant, curve = fit(data, "naka-rushton", eye="dominant"), ("r_max", "c50", "n")
    one_free = [
        fit(data, "naka-rushton", eye="non-dominant", fixed={p: dominant[p] for p in curve if p != free})
        for free in curve
    ]
    gains = ("response-gain", "contrast-gain")
    return [
        ("Kind of binocular gain (Fig. 12B)", "R2", gains, [fit(data, g).r2 for g in gains], [0.90, 0.87]),
        (
            "One parameter for the weak eye (Fig. 17C)",
            "Adjusted R2",
            curve,
            [f.adjusted_r2 for f in one_free],
            [0.92, 0.82, 0.79],
        ),
        (
            "Rules with w (Fig. 18D)",
            "Adjusted R2",
            RULES,
            [f.adjusted_r2 for f in weighted],
            [0.68, 0.68, 0.75, 0.79],
        ),
        (
            "What w adds (Table 2)",
            "Fall in AICc",
            RULES,
            [a.aicc - b.aicc for a, b in zip(unweighted, weighted, strict=True)],
            [5.0, 6.0, 10.6, 12.7],
        ),
    ]


def draw_curves(row: Sequence[Axes]) -> None:
    contrast = np.geomspace(0.01, 1, 200)
    for layer, means in LAYERS.items():
        label = f"{layer}: c50 {means['c50']}, n {means['n']}"
        row[0].plot(contrast, NakaRushton(**means)(contrast), color=LAYER_COLOURS[layer], label=label)
    for s, colour in zip((1.0, 1.2, 1.5, 2.0), PALETTE, strict=False):
        response = Supersaturating(s=s)(contrast)
        row[1].plot(contrast, response / response.max(), color=colour, label=f"s = {s}")
    gains = {"dominant eye": NakaRushton(), "response gain 1.3": ResponseGain(gain=1.3)}
    for (label, model), colour in zip(
        (gains | {"contrast gain 1.3": ContrastGain(gain=1.3)}).items(), PALETTE, strict=False
    ):
        row[2].plot(contrast, model(contrast), color=colour, label=label)
    for w, colour in zip((1.0, 0.7, 0.4), PALETTE, strict=False):
        row[3].plot(contrast, BinocularNormalization(w=w)(0, contrast), color=colour, label=f"w = {w}")
    titles = (
        "Published laminar means (Fig. 21)",
        "Supersaturation (Fig. 23A)",
        "Two kinds of gain (Fig. 12A)",
        "Non-dominant eye alone (Fig. 17D)",
    )
    for axes, title in zip(row, titles, strict=True):
        axes.set(xscale="log", xlabel="Contrast", ylabel="Response (normalized)", title=title, ylim=(0, 1.3))
        axes.legend(frameon=False, fontsize=9, loc="upper left")


def draw_rules(figure: Figure, row: Sequence[Axes]) -> None:
    contrast = np.linspace(0, 0.9, 91)
    for axes, (name, rule) in zip(row, RULES.items(), strict=True):
        response = rule(w=0.6)(contrast, contrast[:, None])
        filled = axes.contourf(contrast, contrast, response / response.max(), np.linspace(0, 1, 11))
        axes.set(xlabel="Dominant-eye contrast", ylabel="Non-dominant-eye contrast")
        axes.set_title(f"{name.capitalize()}, w = 0.6 (Fig. 18B)")
    figure.colorbar(filled, ax=row[-1], label="Response / largest")


def main(out: Path = OUTPUTS, quick: bool = False) -> None:
    figure = new_figure(16, 11)
    rows = figure.subplots(3, 4)
    draw_curves(rows[0])
    draw_rules(figure, rows[1])
    results = comparisons(synthetic_units(20 if quick else 502))
    for axes, (title, measure, names, values, published) in zip(rows[2], results, strict=True):
        means, places = [float(value.mean()) for value in values], np.arange(len(names))
        digits = "%.1f" if "AICc" in measure else "%.2f"
        axes.bar_label(
            axes.bar(places - 0.2, means, 0.4, color=PALETTE[0], label="synthetic units"), fmt=digits, size=9
        )
        axes.bar_label(
            axes.bar(places + 0.2, published, 0.4, color="0.6", label="macaque (thesis)"), fmt=digits, size=9
        )
        axes.set_xticks(places, list(names), fontsize=9)
        axes.set(
            title=title,
            ylabel=measure.replace("R2", "R\u00b2"),
            ylim=(1.2 * min(0, *means), 1.4 * max(*means, *published)),
        )
        axes.legend(frameon=False, fontsize=9, ncols=2, loc="upper center")
        print(f"{title}: mean {measure}, synthetic units (macaque)")
        for name, mean, theirs in zip(names, means, published, strict=True):
            print(f"  {name:14} {digits % mean} ({digits % theirs})")
    print(f"Wrote {save_figure(figure, out / 'mitchell_2024.png')}")


if __name__ == "__main__":
    main()
