"""Normalization across the layers of macaque V1 (Mitchell, 2024, chapter 3).

Values by layer run granular, supragranular, infragranular.
"""

import numpy as np
import xarray as xr

from popsim.analysis import binocular, dynamics
from popsim.analysis.saturation import supersaturation
from popsim.analysis.windows import contrast_responses
from popsim.population import LAYERS
from popsim.validation.finding import Check, Measurement, exceeds, within
from popsim.validation.probe_experiment import REANALYSIS, ProbeExperiment
from popsim.validation.protocol import Study, by_layer, falling, greatest, numbers, percentages, rising

STUDY = Study("macaque", ProbeExperiment)


def _near(values: np.ndarray, published: list[float], tolerance: float) -> tuple[Check, ...]:
    return tuple(within(value, target, tolerance) for value, target in zip(values, published, strict=True))


@STUDY.finding("layer-dominance", "Mitchell 3.3.1", "lowest in infragranular", "same")
def _dominance(probes: ProbeExperiment) -> Measurement:
    """Mean absolute dominance by layer."""
    values = by_layer(abs(probes.dominance))
    return Measurement(numbers(values), greatest(-values, "infragranular", 0.03))


@STUDY.finding("layer-modulation", "Mitchell 3.3.1", "greatest in infragranular", "same")
def _modulation(probes: ProbeExperiment) -> Measurement:
    """Mean binocular modulation index by layer."""
    values = by_layer(binocular.binocular_modulation(probes.means))
    return Measurement(numbers(values, 3), greatest(values, "infragranular", 0.015))


@STUDY.finding(
    "layer-exponent", "Mitchell 3.3.2", "1.6, 2.0, 2.3", "same order; each within 0.35", calibrated=False
)
def _exponent(probes: ProbeExperiment) -> Measurement:
    """Mean fitted exponent of the binocular contrast response over 45-100 and 105-200 ms, by layer."""
    values = by_layer(probes.binocular_fit.n)
    return Measurement(numbers(values), rising(values, 0.2) + _near(values, [1.6, 2.0, 2.3], 0.35))


@STUDY.finding(
    "layer-c50",
    "Mitchell 3.3.2",
    "0.25, 0.27, 0.18",
    "infragranular lowest; each within 0.08",
    disputed=f"{REANALYSIS} implies a lower c50: contrast 0.11 already gives 60% "
    "of the sustained response to 0.45",
)
def _c50(probes: ProbeExperiment) -> Measurement:
    """Mean fitted c50 of the binocular contrast response over 45-100 and 105-200 ms, by layer."""
    values = by_layer(probes.binocular_fit.c50)
    checks = greatest(-values, "infragranular", 0.04) + _near(values, [0.25, 0.27, 0.18], 0.08)
    return Measurement(numbers(values, 3), checks)


@STUDY.finding(
    "layer-supersaturation",
    "Mitchell 3.3.3",
    "0.03, 0.12, 0.10",
    "granular lowest; each within 0.08",
    disputed=f"{REANALYSIS} finds no supersaturation at any depth when the peak is chosen "
    "on one half of the trials and measured on the other",
)
def _supersaturation(probes: ProbeExperiment) -> Measurement:
    """Mean supersaturation index of the means of ten noisy trials, over 45-100 and 105-200 ms, by layer."""
    values = by_layer(supersaturation(probes.noisy_means))
    return Measurement(
        numbers(values, 3), greatest(-values, "granular", 0.03) + _near(values, [0.03, 0.12, 0.10], 0.08)
    )


@STUDY.finding("summation-contrast", "Mitchell 3.3.4", "falls", "same")
def _summation_contrast(probes: ProbeExperiment) -> Measurement:
    """Summation at each balanced contrast from 0.055 to 0.9."""
    values = binocular.additivity(probes.means).mean("site").values
    return Measurement(numbers(values), falling(values, 0.01))


@STUDY.finding("summation-time", "Mitchell 3.3.4", "higher", "same")
def _summation_time(probes: ProbeExperiment) -> Measurement:
    """Balanced summation over 45-100 ms and over 105-200 ms."""
    values = binocular.additivity(probes.phase_means).mean(["contrast", "site"]).values
    return Measurement(numbers(values), falling(values, 0.03))


@STUDY.finding(
    "layer-summation",
    "Mitchell 3.3.4",
    "greatest in granular",
    "same",
    disputed=f"{REANALYSIS} finds no more summation in the granular layer than in the others: "
    "0.46, 0.54, 0.55 at contrast 0.45",
)
def _layer_summation(probes: ProbeExperiment) -> Measurement:
    """Mean of the balanced summation over 45-100 and over 105-200 ms, by layer."""
    values = by_layer(binocular.additivity(probes.phase_means))
    return Measurement(numbers(values, 3), greatest(values, "granular", 0.015))


@STUDY.finding("summation-imbalance", "Mitchell 3.3.4", "higher", "same", calibrated=False)
def _summation_imbalance(probes: ProbeExperiment) -> Measurement:
    """Summation of unequal and of equal contrasts."""
    index = binocular.summation_index(probes.means)
    values = [index.where(index.balanced == balanced).mean().item() for balanced in (False, True)]
    return Measurement(numbers(values, 3), falling(values, 0.02))


@STUDY.finding(
    "summation-code", "Mitchell 3.3.5", "-0.51, -0.27", "both negative; the first stronger", calibrated=False
)
def _summation_code(probes: ProbeExperiment) -> Measurement:
    """Mean rank correlation of summation with a falling interocular difference, and with a rising sum."""
    rho = binocular.summation_correlations(probes.means).mean()
    difference, total = rho.falling_difference.item(), rho.rising_sum.item()
    return Measurement(
        numbers([difference, total]), (exceeds(0, total, 0.15), exceeds(total, difference, 0.15))
    )


@STUDY.finding(
    "layer-normalization",
    "Mitchell 3.3.6",
    "weakest in granular",
    "same",
    disputed=f"{REANALYSIS} finds that the granular layer normalizes as strongly as the one above it",
)
def _normalization(probes: ProbeExperiment) -> Measurement:
    """Normalization strength by layer."""
    r2 = (probes.fits_of_all_conditions[rule].adjusted_r2 for rule in ("normalization", "sum"))
    values = by_layer(binocular.normalization_strength(*r2))
    return Measurement(numbers(values, 3), greatest(-values, "granular", 0.01))


@STUDY.finding("peak-time", "Mitchell 3.3.7", "falls in every layer", "same; every response has a peak")
def _peak_time(probes: ProbeExperiment) -> Measurement:
    """Mean time to peak within 0-200 ms by layer, which must fall at each step of balanced contrast from
    0.055 to 0.45, and the share of each layer's responses that have no peak there."""
    # The thesis stops at a total contrast of 1.
    both = contrast_responses(probes.evoked).sel(eye="both", contrast=slice(0.01, 0.5))
    times = dynamics.time_to_peak(both, standard_error=0)
    # Without the sites that are still rising, the mean would be of the fast ones alone.
    layers = times.groupby("site_layer").mean(skipna=False).sel(site_layer=list(LAYERS))
    means = layers.transpose("site_layer", "contrast").values
    spans = ", ".join(f"{layer[0]:.0f} to {layer[-1]:.0f}".replace("nan", "none") for layer in means)
    text = f"{spans} ms; no peak in {percentages(by_layer(times.isnull()))}"
    return Measurement(text, tuple(check for layer in means for check in falling(layer, 3)))


@STUDY.finding("layer-reverberation", "Mitchell 3.3.7", "2.7, 5.2, 12.5", "same order")
def _reverberation(probes: ProbeExperiment) -> Measurement:
    """Logistic growth constant of the SD over 110-200 ms against total contrast, and the share of that
    variance that is only a linear trend, by layer."""
    variability = dynamics.sustained_variability(probes.evoked).groupby("site_layer").mean()
    values = dynamics.growth_constant(variability).constant.sel(site_layer=list(LAYERS)).values
    text = f"{numbers(values, 1)}; trend {percentages(_trend_share(probes.evoked))}"
    return Measurement(text, rising([0, *values], 2))


def _trend_share(evoked: xr.DataArray) -> np.ndarray:
    """A response that only decays has an SD over time too, though nothing reverberates."""
    in_window = (evoked.time >= 110) & (evoked.time < 200)
    late = evoked.isel(time=in_window, condition=evoked.contrast_left + evoked.contrast_right <= 1)
    along_line = xr.cov(late, late.time, "time", ddof=0) ** 2 / late.time.var()
    return by_layer(along_line) / by_layer(late.var("time"))
