"""Does imaging show a travelling wave when nothing travels? Rise times against distance, after Sit et al.

The circuit has no conduction delay. In the second row its units are not even connected.
"""

from pathlib import Path

import numpy as np
from matplotlib import colormaps

import popsim
from popsim.analysis.edges import edge_crossings
from popsim.analysis.imaging import distance_bins
from popsim.plots import PALETTE, new_figure, save_figure

OUTPUTS = Path("outputs")
CIRCUITS = {"whole circuit": [], "unconnected units": ["normalization", "feedforward"]}
DURATION_MS = 200


def main(out: Path = OUTPUTS, quick: bool = False) -> None:
    stimulus = popsim.Gabor(sigma_deg=0.167, contrast=0.5, duration_ms=DURATION_MS)
    record = popsim.Record(signals=["vsdi"], pixel_mm=0.25, step_ms=1, end_ms=300)
    figure = new_figure(13, 7.2)
    for (name, disable), (image, courses, delays) in zip(
        CIRCUITS.items(), figure.subplots(2, 3), strict=True
    ):
        n_units = 4000 if quick else 150_000
        population = popsim.make_population("macaque", n_units=n_units, size_mm=14, disable=disable, seed=1)
        rings = distance_bins(popsim.simulate(population, stimulus, record).vsdi[0])
        rise = edge_crossings(rings, DURATION_MS).sel(edge="rising")
        scaled = (rings / rings.max("time")).sel(time=slice(rise.t10_ms.min() - 15, rise.t50_ms.max() + 40))

        mesh = image.pcolormesh(scaled.time + 0.5, scaled.distance_mm, scaled.T, cmap="magma", vmin=0, vmax=1)
        image.plot(rise.t50_ms, rise.distance_mm, "o-", color="white", mec="black")
        image.set(title=f"{name.capitalize()} (line: half height)", ylabel="distance from the centre (mm)")
        figure.colorbar(mesh, ax=image, label="dye signal / its peak")
        shades = colormaps["viridis"](np.linspace(0, 0.9, rings.sizes["distance_mm"]))
        for distance_mm, shade in zip(rings.distance_mm.values, shades, strict=True):
            courses.plot(
                scaled.time + 0.5, scaled.sel(distance_mm=distance_mm), color=shade, label=distance_mm
            )
        courses.set(title="Rising edges", ylabel="dye signal / its peak")
        courses.legend(title="distance (mm)", frameon=False, fontsize="small", loc="lower right")
        for axes in (image, courses):
            axes.set_xlabel("time from stimulus onset (ms)")

        lags = {key: rise[key] - rise[key][0] for key in ("t10_ms", "t50_ms")}
        delays.plot(rise.distance_mm, lags["t50_ms"], "o-", color=PALETTE[3], label="half height")
        delays.plot(rise.distance_mm, lags["t10_ms"], "s--", color=PALETTE[0], label="a tenth of the height")
        span_mm, lag_ms = np.ptp(rise.distance_mm.values), lags["t50_ms"][-1].item()
        speed = f"an apparent {span_mm / lag_ms:.2f} mm/ms" if lag_ms > 0.5 else "no outward wave"
        delays.set(
            title=f"{lag_ms:+.1f} ms: {speed}", xlabel="distance (mm)", ylabel="lag behind the centre (ms)"
        )
        delays.legend(frameon=False)
        print(
            f"{name}: over {span_mm:g} mm, half height lags by {lag_ms:.1f} ms ({speed}) "
            f"and a tenth by {lags['t10_ms'][-1]:.1f} ms"
        )
    print(f"Wrote {save_figure(figure, out / 'travelling_wave.png')}")


if __name__ == "__main__":
    main()
