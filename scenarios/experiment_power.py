"""Would Mitchell's contrast matrix, recorded in single units, find the laminar difference in dominance?"""

from pathlib import Path

import numpy as np
from matplotlib import colormaps

import popsim
from popsim.plots import new_figure, save_figure

OUTPUTS = Path("outputs")
SPEC = Path(__file__).parent / "specs" / "contrast-matrix.toml"
PAIR = "granular - infragranular"
SMALL = {
    "population.n_units": 600,
    "stimulus.contrast_left": [0, 0.2, 0.9],
    "stimulus.contrast_right": [0, 0.2, 0.9],
}


def main(out: Path = OUTPUTS, quick: bool = False) -> None:
    found = popsim.estimate_power(
        popsim.load_spec(SPEC, SMALL if quick else {}),
        n_units=[5, 10] if quick else [5, 10, 20, 40],
        n_trials=[20] if quick else [5, 15, 45],
        n_experiments=5 if quick else 200,
    )
    dominance = found.sel(measure="dominance", layer_pair=PAIR, layer="granular")
    print(f"True difference in ocular dominance, {PAIR}: {dominance.true_difference:+.3f}")

    figure = new_figure(11, 7.6)
    (power, bias), (coverage, confusion) = figure.subplots(2, 2)
    shades = colormaps["viridis"](np.linspace(0, 0.8, found.sizes["n_trials"]))
    for n_trials, shade, marker in zip(found.n_trials.values, shades, "os^", strict=False):
        own = dominance.sel(n_trials=n_trials)
        for axes, values in ((power, own.power), (bias, own.bias), (coverage, own.coverage)):
            axes.plot(found.n_units, values, marker=marker, color=shade, label=f"{n_trials} trials")
        right = np.diag(own.unit_confusion)
        confusion.plot(range(len(right)), right, marker, color=shade, ms=9, label=f"{n_trials} trials")
        shares = ", ".join(f"{share:.2f} with {share.n_units.item()}" for share in own.power)
        print(f"{n_trials:3} trials: power {shares} units a layer")
        print(
            f"{'':12}bias {own.bias[-1]:+.3f}, coverage {own.coverage[-1]:.2f}, right rule {right.mean():.2f}"
        )

    power.axhline(0.8, color="0.5", ls=":")
    power.set(
        title=f"Power for {PAIR} = {dominance.true_difference:+.2f}", ylabel="share that find a difference"
    )
    bias.axhline(0, color="0.5", ls=":")
    bias.set(title=f"Bias in the granular layer (truth {dominance.truth:.2f})", ylabel="error in dominance")
    coverage.axhline(0.95, color="0.5", ls=":")
    coverage.set(title="Coverage of its 95% interval", ylabel="share that hold the truth")
    confusion.axhline(1 / found.sizes["true_model"], color="0.5", ls=":", label="chance")
    confusion.set_xticks(
        range(found.sizes["true_model"]), found.true_model.str.replace("binocular-", "").values
    )
    confusion.set(title="A unit's rule is recognized", xlabel="true rule", ylabel="share of units")
    confusion.margins(x=0.2)
    for axes in (power, bias, coverage):
        axes.set(xlabel="units in each layer", xticks=found.n_units)
    for axes in (power, coverage, confusion):
        axes.set_ylim(0, 1.03)
    for axes in (power, confusion):
        axes.legend(frameon=False, fontsize="small")
    print(f"Wrote {save_figure(figure, out / 'experiment_power.png')}")


if __name__ == "__main__":
    main()
