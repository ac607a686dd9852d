"""Binocular contrast across layers: laminar probes under every pairing of contrasts in the two eyes."""

from pathlib import Path

import popsim
from popsim.analysis.binocular import additivity
from popsim.analysis.dominance import mitchell_index, sort_by_dominance
from popsim.analysis.windows import contrast_responses, subtract_baseline, window_mean
from popsim.plots import LAYER_COLOURS, new_figure, save_figure

OUTPUTS = Path("outputs")
SPEC = Path(__file__).parent / "specs" / "contrast-matrix.toml"
EYE_STYLES = {"both": "-", "dominant": "--", "non-dominant": ":"}


def main(out: Path = OUTPUTS, quick: bool = False) -> None:
    result = popsim.simulate_spec(popsim.load_spec(SPEC, {"population.n_units": 3000} if quick else {}))
    evoked = subtract_baseline(result.mua)
    means = window_mean(evoked, 0, 250)
    dominance = mitchell_index(means)
    curves = contrast_responses(sort_by_dominance(evoked, dominance)).groupby("site_layer").mean()

    figure = new_figure(11, 6.4)
    top, bottom = figure.subplots(2, 3, sharey="row")
    for (layer, colour), course, response in zip(LAYER_COLOURS.items(), top, bottom, strict=True):
        for eye, style in EYE_STYLES.items():
            own = curves.sel(site_layer=layer, eye=eye)
            course.plot(own.time, own.sel(contrast=0.45), style, color=colour, label=eye)
            response.plot(own.contrast, window_mean(own, 0, 250), style, color=colour, marker="o")
        course.set(title=f"{layer}, contrast 0.45", xlabel="time from stimulus onset (ms)")
        response.set(title=f"{layer}, 0-250 ms", xlabel="contrast")

        sites = (means.site_layer == layer).values
        summed = additivity(means.isel(site=sites)).sel(contrast=slice(0.2, None))
        print(f"{layer:14} |dominance| {abs(dominance[sites]).mean():.2f}, additivity {summed.mean():.2f}")
    top[0].legend(title="eyes", frameon=False)
    for axes in (top[0], bottom[0]):
        axes.set_ylabel("evoked multi-unit activity (spikes/s)")
    print(f"Wrote {save_figure(figure, out / 'binocular_contrast.png')}")


if __name__ == "__main__":
    main()
