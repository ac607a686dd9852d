"""One weakened eye, as in amblyopia: how much of the loss does each instrument report?"""

from pathlib import Path

import xarray as xr

import popsim
from popsim.fitting import fit
from popsim.plots import PALETTE, new_figure, save_figure

OUTPUTS = Path("outputs")
COLOURS = {"unit": PALETTE[6], "mua": PALETTE[5], "imaging": PALETTE[3]}
CONTRASTS = [0.03, 0.06, 0.12, 0.25, 0.5, 1]
SHOWN_GAIN = 0.4


def compare_with_gain(gain: float, quick: bool) -> xr.Dataset:
    grating = {"kind": "grating", "diameter_deg": 1.5, "duration_ms": 200}
    contrasts = CONTRASTS[1::2] if quick else CONTRASTS
    population = {"preset": "macaque", "n_units": 1000 if quick else 40_000}
    spec = {
        "seed": 1,
        "population": population | {"parameters": {"eye_gain_right": gain}},
        "stimulus": [grating | {"contrast_left": contrasts}, grating | {"contrast_right": contrasts}],
        "record": {"n_probes": 16},
    }
    return popsim.compare(spec, ablations=False, pooling=False)


def main(out: Path = OUTPUTS, quick: bool = False) -> None:
    gains = [1, SHOWN_GAIN] if quick else [1, 0.7, SHOWN_GAIN, 0.2]
    comparisons = [compare_with_gain(gain, quick) for gain in gains]
    weakened = comparisons[gains.index(SHOWN_GAIN)]
    figure = new_figure(12, 7.4)
    top, (by_gain, by_contrast) = (
        row.subplots(1, n) for row, n in zip(figure.subfigures(2), (3, 2), strict=True)
    )
    print(f"With the right eye's contrast scaled by {SHOWN_GAIN}:")
    for (level, colour), marker, axes in zip(COLOURS.items(), "os^", top, strict=True):
        name = weakened.level_long_name.sel(level=level).item()
        grid = weakened.binocular_response[weakened.member_level == level].mean("member")
        left = grid.sel(contrast_right=0, drop=True).rename(contrast_left="contrast")
        right = grid.sel(contrast_left=0, drop=True).rename(contrast_right="contrast")
        axes.plot(left.contrast[1:], left[1:], marker=marker, color=colour, label="left eye")
        axes.plot(
            right.contrast[1:], right[1:], "--", marker=marker, color=colour, mfc="white", label="weak eye"
        )
        units = "potential" if level == "imaging" else "spikes/s"
        axes.set(
            title=name.capitalize(), xscale="log", xlabel="contrast", ylabel=f"evoked response ({units})"
        )
        axes.legend(frameon=False)
        by_contrast.plot(left.contrast[1:], right[1:] / left[1:], marker=marker, color=colour, label=name)

        each = [found.sel(measure="eye_balance", level=level, layer="all") for found in comparisons]
        mean, low, high = (
            [one[key].item() for one in each] for key in ("estimate", "estimate_low", "estimate_high")
        )
        by_gain.plot(gains, mean, marker=marker, color=colour, label=name)
        by_gain.fill_between(gains, low, high, color=colour, alpha=0.15, lw=0)

        reference = fit(left, "naka-rushton")
        held = {key: reference[key].item() for key in ("r_max", "c50", "n")}
        print(
            f"{name:17} left-eye bias {mean[gains.index(SHOWN_GAIN)]:+.2f} (intact {mean[0]:+.2f}); "
            f"weak / left {right[-1] / left[-1]:.2f} at full contrast; "
            f"fitted contrast gain {fit(right, 'contrast-gain', fixed=held).gain:.2f}"
        )
    by_gain.set(title="Left-eye bias, with 95% intervals", xlabel="gain of the right eye")
    by_gain.set_ylabel("(left - right) / (left + right)")
    by_contrast.axhline(SHOWN_GAIN, color="0.5", ls=":", label="the eye's true gain")
    by_contrast.set(
        title="The weak eye's response", xscale="log", xlabel="contrast", ylabel="weak eye / left eye"
    )
    by_contrast.set_ylim(0, None)
    for axes in (by_gain, by_contrast):
        axes.legend(frameon=False)
    figure.suptitle(f"The right eye's contrast scaled by {SHOWN_GAIN}")
    print(f"Wrote {save_figure(figure, out / 'weakened_eye.png')}")


if __name__ == "__main__":
    main()
