"""Silence each layer in turn, as light or cooling would, and see what the other two keep."""

from pathlib import Path

import popsim
from popsim.analysis.windows import window_mean
from popsim.plots import new_figure, save_figure
from popsim.plots.style import BLACK, LAYER_COLOURS
from popsim.population import LAYERS

OUTPUTS = Path("outputs")


def main(out: Path = OUTPUTS, quick: bool = False) -> None:
    population = popsim.make_population("macaque", n_units=1500 if quick else 60_000, seed=1)
    grating = popsim.Grating(contrast=0.5, diameter_deg=1.5)
    record = popsim.Record(select="driven", max_units=600, step_ms=2)
    silence = popsim.Intervention(layer=LAYERS, gain=[1, 0])
    rate = popsim.simulate(population, grating, record, interventions=[silence]).rate
    evoked = (rate - rate.baseline_hz).groupby("layer").mean()
    intact = popsim.select(evoked, intervention_layer="granular", intervention_gain=1)

    figure = new_figure(12, 4)
    print("Share of the evoked response (0-350 ms) that each layer keeps:")
    for recorded, axes in zip(LAYERS, figure.subplots(1, 3, sharey=True), strict=True):
        before, kept = intact.sel(layer=recorded), []
        axes.plot(before.time, before, color=BLACK, lw=4, alpha=0.3, label="intact")
        for silenced, style in zip(LAYERS, ("-", "--", ":"), strict=True):
            after = popsim.select(evoked, layer=recorded, intervention_layer=silenced, intervention_gain=0)
            axes.plot(
                after.time, after, style, color=LAYER_COLOURS[silenced], lw=2, label=f"{silenced} silenced"
            )
            kept.append(f"{window_mean(after, 0, 350) / window_mean(before, 0, 350):.2f} without {silenced}")
        axes.set(title=f"Recorded: {recorded}", xlabel="time from stimulus onset (ms)")
        print(f"  {recorded:14} {', '.join(kept)}")
    figure.axes[0].set_ylabel("mean evoked rate of driven cells (spikes/s)")
    figure.axes[1].legend(frameon=False)
    print(f"Wrote {save_figure(figure, out / 'silenced_layers.png')}")


if __name__ == "__main__":
    main()
