"""Dye imaging of a small Gabor: how far the response spreads, and how contrast changes its time course."""

from pathlib import Path

import popsim
from popsim.analysis.edges import logistic_edges
from popsim.analysis.imaging import distance_bins, fit_gaussian
from popsim.analysis.windows import window_mean
from popsim.plots import PALETTE, new_figure, save_figure

OUTPUTS = Path("outputs")
SPEC = Path(__file__).parent / "specs" / "gabor-imaging.toml"


def main(out: Path = OUTPUTS, quick: bool = False) -> None:
    result = popsim.simulate_spec(popsim.load_spec(SPEC, {"population.n_units": 10_000} if quick else {}))
    vsdi = result.vsdi.swap_dims(condition="contrast").drop_sel(contrast=0)
    peak = window_mean(vsdi, 160, 260)
    spread, rings = fit_gaussian(peak), distance_bins(vsdi)
    rise = logistic_edges(rings).sel(edge="rising")

    figure = new_figure(11, 7.5)
    (image, profile), (course, latency) = figure.subplots(2, 2)
    mesh = image.pcolormesh(peak.x, peak.y, peak.sel(contrast=1), cmap="magma")
    figure.colorbar(mesh, label="dye signal")
    image.set(title="Full contrast, 160-260 ms", xlabel="x (mm)", ylabel="y (mm)", aspect="equal")
    for contrast, colour in zip(vsdi.contrast.values, PALETTE, strict=False):
        fit, edge = spread.sel(contrast=contrast), rise.sel(contrast=contrast)
        along_x = peak.sel(contrast=contrast, y=slice(-0.5, 0.5)).mean("y")
        profile.plot(along_x.x, along_x / fit.amplitude, color=colour)
        course.plot(
            rings.time, rings.sel(contrast=contrast, distance_mm=0.25), color=colour, label=f"{contrast:g}"
        )
        latency.plot(edge.distance_mm, edge.t50_ms, "o-", edge.distance_mm, edge.t10_ms, "s--", color=colour)
        print(
            f"contrast {contrast:4.2f}: sigma {fit.sigma_major_mm:.2f} x {fit.sigma_minor_mm:.2f} mm, "
            f"t50 {edge.t50_ms[0]:.1f} ms at the centre and {edge.t50_ms[-1]:.1f} ms at 2.75 mm"
        )
    profile.set(title="Profile along the major axis", xlabel="x (mm)", ylabel="dye signal / fitted peak")
    course.set(title="Centre", xlabel="time from stimulus onset (ms)", ylabel="dye signal")
    course.legend(title="contrast", frameon=False)
    latency.set(
        title="Rise to 50% (solid) and 10% (dashed)",
        xlabel="distance from the centre (mm)",
        ylabel="time (ms)",
    )
    print(f"Wrote {save_figure(figure, out / 'gabor_imaging.png')}")


if __name__ == "__main__":
    main()
