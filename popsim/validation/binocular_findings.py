"""Binocular facilitation and ocular dominance in the macaque (Mitchell, 2024, chapters 1 and 2)."""

import numpy as np
import xarray as xr
from scipy.stats import linregress

from popsim.analysis import binocular
from popsim.analysis.windows import contrast_responses, window_mean
from popsim.validation.finding import Check, Measurement, between, exceeds, within
from popsim.validation.probe_experiment import REANALYSIS, RULES, ProbeExperiment
from popsim.validation.protocol import Study, greatest, numbers, percentages

STUDY = Study("macaque", ProbeExperiment)


def _modulation(probes: ProbeExperiment, start_ms: float = 0, end_ms: float = 250) -> xr.DataArray:
    return binocular.binocular_modulation(window_mean(probes.first_study_sorted, start_ms, end_ms))


@STUDY.finding("additivity", "Mitchell 1.3.1", "0.56", "0.52 to 0.65")
def _additivity(probes: ProbeExperiment) -> Measurement:
    """Both eyes / (left + right) over 0-250 ms, at contrasts from 0.22 to 0.9."""
    value = binocular.additivity(window_mean(probes.first_study, 0, 250)).mean().item()
    return Measurement(numbers(value, 3), (between(value, 0.52, 0.65),))


@STUDY.finding("facilitation", "Mitchell 1.3.2", "0.020 to 0.057", "0.01 to 0.09")
def _facilitation(probes: ProbeExperiment) -> Measurement:
    """Binocular modulation index, averaged over sites and contrasts."""
    value = _modulation(probes).mean().item()
    return Measurement(numbers(value, 3), (between(value, 0.01, 0.09),))


@STUDY.finding("facilitated-share", "Mitchell 1.3.2", "0.70", "0.55 to 0.90 in both")
def _facilitated_share(probes: ProbeExperiment) -> Measurement:
    """Share of sites whose index is above 0, in sheets of 20,000 and of 240,000 units."""
    sheets = (
        [probes.first_study] * 2 if probes.subject.rough else map(probes.first_study_with, (20_000, 240_000))
    )
    means = (window_mean(each, 0, 250) for each in sheets)
    indices = np.array([binocular.binocular_modulation(each).mean("contrast") for each in means])
    shares = np.mean(indices > 0, axis=1)
    # A share moves in steps, so calibration is steered by the quantiles that must lie on either side of 0.
    low, high = np.quantile(indices, [0.10, 0.45], axis=1)
    guides = (exceeds(0, low.max(), 0.015), exceeds(high.min(), 0, 0.01))
    return Measurement(numbers(shares, 3), tuple(between(share, 0.55, 0.90) for share in shares), guides)


@STUDY.finding("facilitation-contrast", "Mitchell 1.3.2", "0.034 > 0.020", "same order")
def _facilitation_contrast(probes: ProbeExperiment) -> Measurement:
    """Modulation index at contrast 0.22 and at 0.9."""
    low, high = _modulation(probes).mean("site").sel(contrast=[0.225, 0.9]).values
    return Measurement(numbers([low, high], 3), (exceeds(low, high, 0.014),))


@STUDY.finding(
    "facilitation-transient",
    "Mitchell 1.3.4",
    "positive then negative",
    "same signs",
    disputed=f"{REANALYSIS} finds the late index still positive, at 0.02, in the thesis's later recordings",
)
def _facilitation_transient(probes: ProbeExperiment) -> Measurement:
    """Modulation index at contrast 0.9, over 50-150 ms and over 150-250 ms."""
    early, late = (
        _modulation(probes, start, start + 100).sel(contrast=0.9).mean().item() for start in (50, 150)
    )
    return Measurement(numbers([early, late], 3), (exceeds(early, 0, 0.02), exceeds(0, late, 0.02)))


@STUDY.finding(
    "facilitation-duration",
    "Mitchell 1.3.3",
    "115, 80 ms",
    "same order; each within 40 ms; at most half outlast the window",
    calibrated=False,
)
def _facilitation_duration(probes: ProbeExperiment) -> Measurement:
    """Median time from the peak of facilitation to its end at contrasts 0.22 and 0.9, and the share of
    sites where it has not ended by 250 ms."""
    timing = binocular.facilitation_duration(probes.first_study_sorted)
    low, high = timing.duration_ms.sel(contrast=[0.225, 0.9]).median("site").values
    # Beyond half of the sites, the median tells where the window ends and not where facilitation does.
    unended = timing.censored.sel(contrast=[0.225, 0.9]).mean("site").values
    ends = tuple(Check(share, high=0.5, scale=0.25) for share in unended)
    checks = (exceeds(low, high, 20), within(low, 115, 40), within(high, 80, 40), *ends)
    # A site's duration jumps when the dip after its peak leaves 0, so the dip's depth steers calibration.
    traces = contrast_responses(probes.first_study_sorted).sel(contrast=0.9)
    both, since_peak = traces.sel(eye="both"), traces.time - timing.peak_ms.sel(contrast=0.9)
    change = (both - traces.sel(eye="dominant")) / both.max("time")
    dip = change.where((since_peak > 0) & (since_peak < 50)).min("time").median().item()
    guides = (*checks[:2], Check(high, high=120, scale=40), exceeds(dip, 0, 0.015), *ends)
    text = f"{numbers([low, high], 0, 'ms')}; {percentages(unended)} outlast the window"
    return Measurement(text, checks, guides)


@STUDY.finding("gain-type", "Mitchell 1.3.5", "0.90 > 0.87", "same order")
def _gain_type(probes: ProbeExperiment) -> Measurement:
    """Mean R2 of response gain and of contrast gain, over 50-150 ms."""
    early = window_mean(probes.first_study, 50, 150)
    response, contrast = (
        probes.fit(early, f"{kind}-gain").r2.mean().item() for kind in ("response", "contrast")
    )
    return Measurement(numbers([response, contrast], 4), (exceeds(response, contrast, 0.002),))


@STUDY.finding("asymmetry", "Mitchell 2.3.2", "favour the dominant eye", "both positive")
def _asymmetry(probes: ProbeExperiment) -> Measurement:
    """Mean response asymmetry and summation asymmetry."""
    measures = binocular.response_asymmetry, binocular.summation_asymmetry
    values = [measure(probes.means).mean().item() for measure in measures]
    return Measurement(numbers(values, 3), tuple(exceeds(value, 0, 0.01) for value in values))


@STUDY.finding(
    "asymmetry-dominance", "Mitchell 2.3.3", "0.46", "0.3 or more; positive slope", calibrated=False
)
def _asymmetry_dominance(probes: ProbeExperiment) -> Measurement:
    """R2 of response asymmetry on absolute dominance, across sites."""
    line = linregress(abs(probes.dominance), binocular.response_asymmetry(probes.means))
    checks = (Check(line.rvalue**2, low=0.3), exceeds(line.slope, 0))
    return Measurement(f"{line.rvalue**2:.2f}; slope {line.slope:.2f}", checks)


@STUDY.finding("dominance-parameter", "Mitchell 2.3.4", "r_max", "r_max", calibrated=False)
def _dominance_parameter(probes: ProbeExperiment) -> Measurement:
    """Mean adjusted R2 when one parameter turns the dominant eye's curve into the other's."""
    dominant, other = (probes.curves.sel(eye=eye, drop=True) for eye in ("dominant", "non-dominant"))
    reference, names = probes.fit(dominant, "naka-rushton"), ("r_max", "c50", "n")
    r2 = {}
    for free in names:
        fixed = {name: reference[name] for name in names if name != free}
        r2[free] = probes.fit(other, "naka-rushton", fixed=fixed).adjusted_r2.mean().item()
    text = ", ".join(f"{name} {r2[name]:.3f}" for name in sorted(r2, key=lambda name: -r2[name]))
    return Measurement(text, greatest(r2, "r_max", 0.005))


@STUDY.finding(
    "model-ranking",
    "Mitchell 2.3.5",
    "normalization > quadratic > average and sum",
    "same order",
    calibrated=False,
)
def _model_ranking(probes: ProbeExperiment) -> Measurement:
    """Mean adjusted R2 of the normalization, quadratic, average and sum rules."""
    first, second, *rest = values = [probes.weighted_fits[rule].adjusted_r2.mean().item() for rule in RULES]
    return Measurement(numbers(values, 3), (exceeds(first, second, 0.02), exceeds(second, max(rest), 0.02)))


@STUDY.finding("dominance-helps", "Mitchell Table 2", "lower for all four models", "same", calibrated=False)
def _dominance_helps(probes: ProbeExperiment) -> Measurement:
    """Mean change in the same four rules' AICc when they are given the dominance weight."""
    changes = [
        (probes.weighted_fits[rule].aicc - probes.unweighted_fits[rule].aicc).mean().item() for rule in RULES
    ]
    return Measurement(numbers(changes, 1), tuple(exceeds(0, change) for change in changes))
