"""Does pooling hide ocular dominance? The index of cells, sites and pixels, and of ever wider pools."""

from pathlib import Path

import numpy as np

import popsim
from popsim.plots import PALETTE, new_figure, save_figure

OUTPUTS = Path("outputs")
STYLES = {"unit": (PALETTE[6], "-"), "mua": (PALETTE[5], "--"), "imaging": (PALETTE[3], "-.")}
SOURCES = ["eye_mixing", "spike_nonlinearity", "spread_ocular_dominance", "all_sources"]


def main(out: Path = OUTPUTS, quick: bool = False) -> None:
    grating = {"kind": "grating", "diameter_deg": 1.5, "duration_ms": 200}
    spec = {
        "seed": 1,
        "population": {"preset": "macaque", "n_units": 1500 if quick else 60_000},
        "stimulus": grating | {"contrast_left": [0, 0.45], "contrast_right": [0, 0.45]},
        "record": {"n_probes": 16},
    }
    comparison = popsim.compare(spec, ablations=SOURCES[:1] if quick else SOURCES)
    dominance = comparison.sel(measure="dominance", layer="all")

    figure = new_figure(13, 4.4)
    histogram, radius, causes = figure.subplots(1, 3)
    signed = comparison.value.sel(measure="eye_balance").dropna("member")
    edges = np.linspace(-1, 1, 26) * float(abs(signed).max())
    for level, (colour, style) in STYLES.items():
        own, values = dominance.sel(level=level), signed[signed.member_level == level]
        name, counts = own.level_long_name.item(), np.histogram(values, edges)[0]
        label = f"{name}: {own.estimate:.2f}"
        histogram.stairs(counts / counts.sum(), edges, color=colour, ls=style, lw=1.8, label=label)
        print(f"{name:17} |dominance| {own.estimate:.3f} ({own.estimate_low:.3f} to {own.estimate_high:.3f})")
    histogram.set(title="Ocular dominance", xlabel="(left - right) / (left + right)", ylabel="share")
    histogram.margins(y=0.45)
    histogram.legend(title="mean |index|", frameon=False, loc="upper left", fontsize="small")

    pooled, lost_mm = dominance.pooled, dominance.cell_like_radius_mm.item()
    verdict = f"Cell-like up to {lost_mm:.2f} mm" if np.isfinite(lost_mm) else "Cell-like at every radius"
    radius.plot(range(pooled.size), pooled, "o-", color="black")
    radius.set_xticks(range(pooled.size), [f"{each:g}" for each in pooled.radius_mm.values])
    radius.set(
        title=verdict, xlabel="radius of the pool of spikes (mm)", ylabel="mean |index|", ylim=(0, None)
    )
    print(f"{verdict}; {pooled[0]:.3f} alone and {pooled[-1]:.3f} in the widest pool")

    names = ["nothing", *dominance.source_long_name.values]
    for shift, level in ((-0.2, "mua"), (0.2, "imaging")):
        own = dominance.sel(level=level)
        gaps, name = [own.difference.item(), *own.ablated_difference.values], own.level_long_name.item()
        causes.barh(np.arange(len(gaps)) + shift, gaps, 0.4, color=STYLES[level][0], label=name)
        print(
            f"{name} - units, removing", "; ".join(f"{a}: {b:+.3f}" for a, b in zip(names, gaps, strict=True))
        )
    causes.set_yticks(range(len(names)), names)
    causes.locator_params(axis="x", nbins=4)
    causes.axvline(0, color="black", lw=0.8)
    causes.set(
        title="With a source removed", xlabel="mean |index| - the units'", ylim=(len(names) + 0.2, -0.6)
    )
    causes.legend(frameon=False, loc="lower left", fontsize="small")
    print(f"Wrote {save_figure(figure, out / 'pooled_dominance.png')}")


if __name__ == "__main__":
    main()
