"""Does pooling flatten the contrast response? The exponent of cells, of pools of them, and of imaging."""

from pathlib import Path

import popsim
from popsim.plots import PALETTE, new_figure, save_figure

OUTPUTS = Path("outputs")
COLOURS = {"unit": PALETTE[6], "mua": PALETTE[5], "imaging": PALETTE[3]}
CONTRASTS = [0, 0.015, 0.03, 0.06, 0.12, 0.25, 0.5, 1]


def main(out: Path = OUTPUTS, quick: bool = False) -> None:
    spec = {
        "seed": 1,
        "population": {"preset": "macaque", "n_units": 1500 if quick else 40_000},
        "stimulus": {"kind": "grating", "diameter_deg": 1.0, "duration_ms": 200, "contrast": CONTRASTS},
    }
    comparison = popsim.compare(spec, ablations=["spike_nonlinearity"] if quick else True)
    exponent = comparison.sel(measure="exponent", layer="all")

    figure = new_figure(13, 4.4)
    curves, radius, causes = figure.subplots(1, 3)
    scaled = comparison.contrast_response / comparison.contrast_response.max("contrast")
    scaled = scaled.isel(contrast=slice(1, None)).dropna("member")
    curves.plot(scaled.contrast, scaled[scaled.member_level == "unit"][::8].T, color="0.8", lw=0.6)
    for (level, colour), marker in zip(COLOURS.items(), "os^", strict=True):
        own = exponent.sel(level=level)
        name, mean = own.level_long_name.item(), scaled[scaled.member_level == level].mean("member")
        curves.plot(scaled.contrast, mean, color=colour, marker=marker, label=f"{name}: {own.estimate:.2f}")
        interval = f"{own.estimate_low:.2f} to {own.estimate_high:.2f}"
        c50 = comparison.estimate.sel(measure="c50", level=level, layer="all")
        print(f"{name:17} exponent {own.estimate:.2f} ({interval}), c50 {c50:.3f}")
    curves.set(
        title="Contrast response", xscale="log", xlabel="contrast", ylabel="evoked response / its peak"
    )
    curves.legend(title="mean exponent", frameon=False, loc="upper left")

    pooled = exponent.pooled
    radius.plot(range(pooled.size), pooled, "o-", color=COLOURS["unit"])
    radius.set_xticks(range(pooled.size), [f"{each:g}" for each in pooled.radius_mm.values])
    widest = f"{pooled[0]:.2f} alone, {pooled[-1]:.2f} in the widest pool"
    radius.set(title=widest, xlabel="radius of the pool of spikes (mm)", ylabel="exponent")
    print(f"Exponent of spikes: {widest}")

    imaging = exponent.sel(level="imaging")
    left = imaging.ablated_difference.dropna("source")
    left = left.sortby(abs(left - imaging.difference))[-7:]
    causes.barh(left.source_long_name.values, left, color=COLOURS["imaging"])
    causes.axvline(imaging.difference.item(), color="black", ls="--")
    causes.axvline(0, color="black", lw=0.8)
    causes.set(title="With a source removed (dashed: none)", xlabel="imaging's exponent - the units'")
    print(f"Imaging - units: {imaging.difference:+.2f}")
    for each in left[::-1][:4]:
        print(f"  without {each.source_long_name.item()}: {each:+.2f}")
    print(f"Wrote {save_figure(figure, out / 'pooled_contrast_response.png')}")


if __name__ == "__main__":
    main()
