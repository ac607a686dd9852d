"""Tell a weakened eye from stronger interocular suppression, from a recording alone."""

from pathlib import Path

import popsim
from popsim import plots

GAIN, SUPPRESSION = "parameters.eye_gain_right", "parameters.interocular_weight"
# Both animals respond less than usual to two eyes at once.
ANIMALS = {
    "weak right eye": {"eye_gain_right": 0.5, "interocular_weight": 0.27},
    "strong suppression": {"eye_gain_right": 1.0, "interocular_weight": 0.8},
}
LEVELS = [0, 0.1, 0.3, 0.9]
DESIGNS = {
    "Every pairing of contrasts, with time courses": {"contrast_left": LEVELS, "contrast_right": LEVELS},
    "Equal contrasts, and one mean for each trial": {"contrast": [0, 0.03, 0.06, 0.1, 0.2, 0.3, 0.5, 0.9]},
}
FREE = {GAIN: (0.25, 2), SUPPRESSION: (0.1, 1.6), "parameters.monocular_semisaturation": (0.05, 0.3)}


def main(out: Path = Path("outputs"), quick: bool = False) -> None:
    sheet = {"n_units": 600, "size_mm": 2} if quick else {"n_units": 20_000}
    effort = {"members": 20, "generations": 0} if quick else {}
    end_ms = 50 if quick else 150
    record = popsim.Record(signals="mua_trials", n_probes=2 if quick else 12, n_trials=20, end_ms=end_ms)
    figure = plots.new_figure(11, 4.8)
    panels = figure.subplots(1, len(DESIGNS), sharey=True)
    for ax, (design, contrasts) in zip(panels, DESIGNS.items(), strict=True):
        print(design)
        for seed, (animal, truth) in enumerate(list(ANIMALS.items())[: 1 if quick else None]):
            population = popsim.make_population("macaque", seed=seed, parameters=truth, **sheet)
            session = popsim.simulate(population, popsim.Grating(**contrasts), record)
            # Only the trials and their labels go on, as from a lab.
            found = popsim.calibrate(
                session.mua_trials.mean("time") if "contrast" in contrasts else session.mua_trials,
                free=FREE,
                window_ms=(0, end_ms),
                changes={f"population.{key}": value for key, value in sheet.items()},
                **effort,
            )
            for key, true in zip((GAIN, SUPPRESSION), truth.values(), strict=True):
                own = found.sel(key=key)
                interval = f"{own.low.item():.2f} to {own.high.item():.2f}"
                print(f"  {animal}: {key} is {true}, and found to be {interval}  {own['flags'].item()}")
            style = {"color": plots.PALETTE[seed], "marker": "os"[seed], "ls": ""}
            ax.plot(*found.members.sel(key=[GAIN, SUPPRESSION]).T, ms=4, alpha=0.5, label=animal, **style)
            ax.plot(*truth.values(), ms=11, mec="black", mew=1.5, **style)
        ax.set(title=design, xscale="log", yscale="log", xlabel="gain of the right eye")
        ax.set_xticks([0.25, 0.5, 1, 2], ["0.25", "0.5", "1", "2"])
        ax.set_yticks([0.1, 0.2, 0.4, 0.8, 1.6], ["0.1", "0.2", "0.4", "0.8", "1.6"])
        ax.minorticks_off()
    panels[0].set_ylabel("weight of interocular suppression")
    panels[0].legend(
        title="Parameter sets that fit;\nthe large mark is the truth", frameon=False, loc="upper left"
    )
    plots.save_figure(figure, out / "weak_eye_or_suppression.png")


if __name__ == "__main__":
    main()
