"""Parameter recovery: how many trials does a fit need to find a unit's true parameters?

Only monocular gain control and the binocular sum are switched on, so a unit's steady rate has a closed form
in its own parameters. That form is fitted to noisy spike counts.
"""

import tempfile
from pathlib import Path

import numpy as np

import popsim
from popsim.fitting import fit
from popsim.plots import PALETTE, new_figure, save_figure

OUTPUTS = Path("outputs")
CONTRASTS = [0, 0.03, 0.08, 0.2, 0.5, 1]
INTEROCULAR_WEIGHT = 0.15
SPEC = {
    "population": {
        "preset": "uniform",
        "n_units": 100,
        "disable": ["adaptation", "normalization", "feedforward"],
        "parameters": {
            "preferred_orientation_deg": 90,
            "interocular_weight": INTEROCULAR_WEIGHT,
            "gain_hz": popsim.Uniform(low=5, high=30),
            "monocular_semisaturation": popsim.Uniform(low=0.04, high=0.25),
            "ocular_dominance": popsim.Uniform(low=-0.8, high=0.8),
            "baseline_hz": popsim.Uniform(low=1, high=10),
        },
    },
    "stimulus": popsim.Grating(contrast_left=CONTRASTS, contrast_right=CONTRASTS, duration_ms=500),
    "record": {"signals": ["spike_count"], "end_ms": 500, "step_ms": 100},
    "sweep": {"record.n_trials": [5, 80], "seed": [1, 2, 3]},
}
WINDOW_MS = (200, 500)
# For each fitted parameter: its name in the population, its label and its bounds.
PARAMETERS = {
    "gain": ("gain_hz", "gain (spikes/s)", (0, 100)),
    "s": ("monocular_semisaturation", "semi-saturation contrast", (0.005, 1)),
    "dominance": ("ocular_dominance", "ocular dominance", (-0.99, 0.99)),
    "spontaneous": ("baseline_hz", "spontaneous rate (spikes/s)", (0, 50)),
}


def steady_rate(
    contrast_left: np.ndarray,
    contrast_right: np.ndarray,
    gain: float = 15.0,
    s: float = 0.1,
    dominance: float = 0.0,
    spontaneous: float = 5.0,
) -> np.ndarray:
    """Wiring M5 of Georgeson & Sengpiel (2021), unadapted, with an output exponent of 2."""
    left = contrast_left * np.minimum(1, (1 + dominance) / (1 - dominance))
    right = contrast_right * np.minimum(1, (1 - dominance) / (1 + dominance))
    summed = (1 + s) * (
        left / (s + left + INTEROCULAR_WEIGHT * contrast_right)
        + right / (s + right + INTEROCULAR_WEIGHT * contrast_left)
    )
    return spontaneous + gain * summed**2


def main(out: Path = OUTPUTS, quick: bool = False) -> None:
    with tempfile.TemporaryDirectory() as folder:
        popsim.generate(SPEC, folder, changes={"population.n_units": 30, "seed": 1} if quick else {})
        runs = popsim.open_runs(folder).load()
    rates = runs.spike_count * 1000 / runs.step_ms
    bounds = {name: limits for name, (*_, limits) in PARAMETERS.items()}
    fits = fit(rates, steady_rate, window_ms=WINDOW_MS, bounds=bounds)

    figure = new_figure(12.5, 4)
    for axes, (name, (true_name, label, _)) in zip(figure.subplots(1, 4), PARAMETERS.items(), strict=True):
        for (n_trials, group), colour in zip(fits.groupby("record_n_trials"), PALETTE[1::-1], strict=True):
            true, found = group[true_name].values.ravel(), group[name].values.ravel()
            r, error = np.corrcoef(true, found)[0, 1], np.sqrt(np.mean((found - true) ** 2))
            axes.plot(true, found, ".", color=colour, markersize=4, label=f"{n_trials} trials, r = {r:.3f}")
            bias = np.mean(found - true)
            print(f"{label:28}{n_trials:3} trials: r {r:.3f}, RMS error {error:.3g}, bias {bias:+.2g}")
        scale, span = "log" if name == "s" else "linear", [true.min(), true.max()]
        axes.plot(span, span, color="0.2", linewidth=0.8)
        axes.set(title=label, xlabel="true", ylabel="recovered", xscale=scale, yscale=scale)
        if scale == "log":
            axes.set_xticks([0.05, 0.1, 0.2], ["0.05", "0.1", "0.2"])
            axes.set_xticks([], minor=True)
        axes.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.18), markerscale=2)
    print(f"Wrote {save_figure(figure, out / 'parameter_recovery.png')}")


if __name__ == "__main__":
    main()
