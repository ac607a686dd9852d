"""Noisy trials from three instruments, and what the standard analyses recover from them."""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

import popsim
from popsim.analysis.csd import current_source_density, first_sink
from popsim.analysis.preprocessing import preprocess
from popsim.analysis.variability import correlation_by_distance, fano_factor, noise_correlation
from popsim.analysis.windows import window_mean
from popsim.noise import expected_fano_factor, expected_noise_correlation
from popsim.plots import PALETTE, new_figure, save_figure

OUTPUTS = Path("outputs")
BLUE, ORANGE, SKY, BLACK = (PALETTE[index] for index in (0, 1, 5, 6))
TIME = "time from stimulus onset (ms)"
NOISE = popsim.Noise(gain_sd=0.4, artefact_probability=0.03)


def main(out: Path = OUTPUTS, quick: bool = False) -> None:
    population = popsim.make_population("macaque", n_units=5000 if quick else 30_000, size_mm=6, seed=1)
    figure = new_figure(14, 11)
    spikes, probe, imaging = figure.subplots(3, 3)
    draw_spikes(population, 200 if quick else 4000, *spikes)
    draw_probe(population, 200, *probe)
    draw_imaging(population, 10 if quick else 60, *imaging)
    print(f"Wrote {save_figure(figure, out / 'trial_noise.png')}")


def draw_spikes(population: xr.Dataset, n_trials: int, raster: Axes, fano: Axes, pairs: Axes) -> None:
    record = popsim.Record(signals="rate", max_units=150, select="driven", start_ms=-50, step_ms=10)
    result = popsim.simulate(population, popsim.Grating(contrast=0.8), record, noise=NOISE)
    unit = result.rate.mean(["condition", "time"]).idxmax().item()
    times = popsim.add_noise(result.sel(unit=[unit]), "spike_times", n_trials=40).spike_times
    raster.plot(times, times.spike_trial, "|", color=BLACK, markersize=4)
    raster.set(title="Spikes of the most active unit", xlabel=TIME, ylabel="trial")

    window = result.sel(time=slice(50, 240))
    counts = popsim.add_noise(window, "spike_count", n_trials).spike_count.sum("time")[0]
    measured, expected = fano_factor(counts), expected_fano_factor(window)[0]
    fano.plot(expected, measured, "o", color=BLUE, markersize=3, label=f"units, {n_trials} trials")
    fano.axline((1, 1), slope=1, color=BLACK, lw=1, label="equality")
    fano.set(title="Fano factor, 50-250 ms", xlabel="from the formula", ylabel="measured")
    fano.legend(frameon=False)
    print(f"Fano factor: {measured.mean():.3f} measured, {expected.mean():.3f} from the formula")

    edges_mm = np.arange(0, 4.1, 0.4)
    measured = correlation_by_distance(noise_correlation(counts), edges_mm)
    expected = correlation_by_distance(expected_noise_correlation(window)[0], edges_mm)
    pairs.plot(expected.distance_mm, expected, color=BLACK, lw=1, label="formula")
    pairs.plot(measured.distance_mm, measured, "o", color=BLUE, label="measured")
    pairs.set(title="Noise correlation", xlabel="distance between units (mm)", ylabel="mean correlation")
    pairs.legend(frameon=False)
    print(f"Correlation within 0.4 mm: {measured[0]:.3f} measured, {expected[0]:.3f} from the formula")


def draw_probe(population: xr.Dataset, n_trials: int, mua: Axes, lfp: Axes, sinks: Axes) -> None:
    record = popsim.Record(
        signals=["mua_trials", "lfp_trials"], n_trials=n_trials, n_probes=1, end_ms=120, step_ms=2
    )
    stimulus = popsim.Grating(contrast=0.8, diameter_deg=1.5)
    result = popsim.simulate(population, stimulus, record, noise=NOISE).isel(condition=0)
    granular = result.isel(site=(result.site_layer == "granular").values)
    contact = granular.isel(site=granular.sizes["site"] // 2)
    for axes, name, label in (mua, "mua", "multi-unit rate (spikes/s)"), (lfp, "lfp", "field potential (µV)"):
        trials = contact[f"{name}_trials"]
        draw_recovery(axes, trials[0], trials.mean("trial"), contact[name], n_trials)
        axes.set(title="A granular contact", ylabel=label)

    csd = current_source_density(result.lfp_trials.mean("trial"))
    limit, sink = float(abs(csd).max()), first_sink(csd).isel(probe=0)
    mesh = sinks.pcolormesh(csd.time + 1, csd.site_depth_mm, csd, cmap="RdBu", vmin=-limit, vmax=limit)
    sinks.figure.colorbar(mesh, label="µA/mm³ (sinks are red)")
    borders_mm = float(granular.site_depth_mm.min()) - 0.05, float(granular.site_depth_mm.max()) + 0.05
    sinks.hlines(borders_mm, 0, 120, BLACK, "dashed", lw=1, label="granular layer")
    sinks.plot(sink.onset_ms + 1, sink.depth_mm, "o", color=BLACK, label="first sink")
    sinks.set(title="Current source density of the mean", xlabel=TIME, ylabel="depth (mm)")
    sinks.invert_yaxis()
    sinks.legend(loc="upper left", fontsize="small")
    print(
        f"First sink: {sink.onset_ms:.0f} ms, {sink.depth_mm:.2f} mm deep; "
        f"the granular layer spans {borders_mm[0]:.1f} to {borders_mm[1]:.1f} mm"
    )


def draw_imaging(population: xr.Dataset, n_trials: int, raw: Axes, image: Axes, course: Axes) -> None:
    record = popsim.Record(
        signals="vsdi_trials", n_trials=n_trials, start_ms=-100, end_ms=300, step_ms=10, pixel_mm=0.2
    )
    stimulus = popsim.Gabor(contrast=[0, 1], sigma_deg=0.167, duration_ms=200)
    result = popsim.simulate(population, stimulus, record, noise=NOISE)
    responses = preprocess(result.vsdi_trials)
    trials, truth = 100 * responses[1][~responses.rejected[1]], 100 * NOISE.dye_sensitivity * result.vsdi[1]
    recovered, true = window_mean(trials.mean("trial"), 60, 200), window_mean(truth, 60, 200)
    for axes, frame, colours, title, label in (
        (raw, result.vsdi_trials[1, 0].sel(time=150), "gray", "A raw frame at 150 ms", "fluorescence"),
        (image, recovered, "magma", "After preprocessing, 60-200 ms", "ΔF/F (%)"),
    ):
        axes.figure.colorbar(axes.pcolormesh(frame.x, frame.y, frame, cmap=colours), label=label)
        axes.set(title=title, xlabel="x (mm)", ylabel="y (mm)", aspect="equal")

    centre = {"x": slice(-0.5, 0.5), "y": slice(-0.5, 0.5)}
    frames, trials, truth = (
        each.sel(centre).mean(["y", "x"]) for each in (result.vsdi_trials, trials, truth)
    )
    one = frames[1].sel(trial=trials.trial[0])
    draw_recovery(course, 100 * (one / one[0] - 1), trials.mean("trial"), truth, len(trials))
    course.set(title="Centre: raw, and after preprocessing", ylabel="ΔF/F (%)")
    print(
        f"Imaging: the recovered map correlates {xr.corr(recovered, true):.3f} with the true one; "
        f"{responses.rejected.sum():.0f} trials rejected, {result.vsdi_artefact.sum():.0f} had artefacts"
    )


def draw_recovery(axes: Axes, one: xr.DataArray, mean: xr.DataArray, true: xr.DataArray, count: int) -> None:
    axes.plot(one.time, one, color=SKY, lw=0.8, label="one raw trial")
    axes.plot(mean.time, mean, color=ORANGE, lw=2.5, label=f"mean of {count}")
    axes.plot(true.time, true, color=BLACK, lw=1, label="noise-free")
    axes.set_xlabel(TIME)
    axes.legend(fontsize="small")


if __name__ == "__main__":
    main()
