"""Single cells of the cat: masks, surrounds, timing and adaptation."""

import numpy as np
import xarray as xr
from scipy.special import expit

from popsim.analysis.gain import response_gain
from popsim.analysis.harmonics import disparity_modulation, f1
from popsim.stimuli import AdaptTest
from popsim.validation.cat_findings import CatExperiment
from popsim.validation.cell_rig import ADAPTER_MS
from popsim.validation.finding import (
    FOUR_PAPERS,
    OTHER_STUDIES,
    PLAUSIBLE,
    Check,
    Measurement,
    between,
    within,
)
from popsim.validation.macaque_cell_findings import contrast_fit
from popsim.validation.protocol import Study, first_reaching, numbers

STUDY = Study("cat", CatExperiment, OTHER_STUDIES)


@STUDY.finding(
    "low-fixed-slopes", "Truchard Fig. 9", "-0.48, -0.10", "-0.66 to -0.30, -0.24 to 0.04", origin=FOUR_PAPERS
)
def _low_fixed_slopes(cat: CatExperiment) -> Measurement:
    """Mean slopes of binocular simple cells' monocular and binocular gain, with the other eye at 0.07."""
    fits = cat.gain_fits(0.07, [0.05, 0.11, 0.23, 0.5], cat.classes.simple & cat.classes.binocular)
    monocular, binocular = fits.monocular_slope.mean().item(), fits.binocular_slope.mean().item()
    checks = between(monocular, -0.66, -0.30), between(binocular, -0.24, 0.04)
    return Measurement(numbers([monocular, binocular]), checks)


@STUDY.finding(
    "georgeson-table-1",
    "Georgeson Table 1",
    "0.43, 0.77, 0.21, 0.36, 0.23; 36.1 spikes/s",
    "each within 0.08; 24 to 54 spikes/s",
    origin=FOUR_PAPERS,
)
def _table_1(cat: CatExperiment) -> Measurement:
    """Gains of the mean cell: the non-dominant eye unadapted, then each eye (dominant first) after adapting
    the non-dominant one, and after adapting the dominant one. Last, the best rate."""
    curves = cat.adapted_tuning.mean("unit")
    control = curves.isel(adapted_eye=2, test_eye=0, drop=True)
    gains = response_gain(curves, control, over="orientation_deg").gain.transpose("adapted_eye", "test_eye")
    values, rate = gains.values[::-1].ravel()[1:], control.max().item()
    pairs = zip(values, [0.430, 0.770, 0.208, 0.359, 0.227], strict=True)
    checks = (
        *(within(value, published, 0.08) for value, published in pairs),
        between(np.log(rate), np.log(24), np.log(54)),
    )
    return Measurement(f"{numbers(values)}; {rate:.1f} spikes/s", checks)


@STUDY.finding("contrast-cat", "", "", "0.10 to 0.25, 1.8 to 3.5", origin=PLAUSIBLE)
def _contrast(cat: CatExperiment) -> Measurement:
    """Median c50 and exponent of single cells, in the dominant eye."""
    return contrast_fit(cat, (0.10, 0.25), (1.8, 3.5))


@STUDY.finding("dichoptic-mask-cat", "Walker et al. 1998, as cited by Truchard", "0.199", "0.10 to 0.30")
def _dichoptic_mask(cat: CatExperiment) -> Measurement:
    """Mean loss to an orthogonal grating in the other eye, both at contrast 0.5."""
    value = cat.dichoptic_loss.mean().item()
    return Measurement(numbers(value), (between(value, 0.1, 0.3),))


@STUDY.finding(
    "dichoptic-surround",
    "DeAngelis et al. 1994, as cited by Truchard",
    "almost equal",
    "the first at least 0.05, and half of the second",
)
def _dichoptic_surround(cat: CatExperiment) -> Measurement:
    """Mean loss to a matching annulus in the other eye, and in the same eye."""
    other, same = cat.surround_loss({"contrast_right": 0.5}, {"contrast_left": 0.5}).mean("unit").values
    checks = Check(other, low=0.05, scale=0.05), Check(other - same / 2, low=0, scale=0.05)
    return Measurement(numbers([other, same]), checks)


@STUDY.finding("phase-advance-cat", "Dean & Tolhurst 1986, as cited by Truchard", "33.2 deg", "15 to 50")
def _phase_advance(cat: CatExperiment) -> Measurement:
    """Mean advance of simple cells' response at 2 Hz, from contrast 0.05 to 0.25."""
    traces = cat.evoked(cat.grating(2500, contrast_left=[0.05, 0.25]), 500, 2500, 10)
    low, high = f1(traces, cat.drift_hz, start_ms=500).isel(unit=cat.classes.simple.values).values
    value = np.angle(low / high, deg=True).mean()
    return Measurement(numbers(value, 1, "deg"), (between(value, 15, 50),))


@STUDY.finding("complex-phase-tuned", "", "", "0.25 to 0.65", origin=PLAUSIBLE)
def _complex_phase_tuned(cat: CatExperiment) -> Measurement:
    """Share of binocular complex cells that interocular phase modulates by over 0.3."""
    stimulus = cat.grating(contrast_left=0.5, contrast_right=0.5, phase_left_deg=range(0, 360, 45))
    curves = cat.response(stimulus, either_eye=True)
    classes: xr.Dataset = cat.classes.sel(unit=curves.unit)
    curves = curves.isel(unit=(~classes.simple & classes.binocular).values)
    depth = disparity_modulation(curves, "phase_left_deg", standard_error=0).modulation.values
    share, smooth = np.mean(depth > 0.3), expit((depth - 0.3) / 0.04).mean()
    return Measurement(numbers(share), (between(share, 0.25, 0.65),), (between(smooth, 0.25, 0.65),))


@STUDY.finding(
    "adaptation-time", "Albrecht et al. 1984, as cited by Truchard", "17.0 s", "either from 8.5 to 34 s"
)
def _adaptation_time(cat: CatExperiment) -> Measurement:
    """Time for simple cells' response to contrast 0.5 to fall to a third of its first cycle, and to a third
    of the way from where it is after 60 s."""
    traces = cat.evoked(cat.grating(60_100, contrast_left=0.5), 100, 60_100, 500)
    mean = traces.isel(condition=0, unit=cat.classes.simple.values).mean("unit").values
    levels = np.array([0.33 * mean[0], mean[-1] + 0.33 * (mean[0] - mean[-1])])
    times_s = first_reaching(0.5 * np.arange(len(mean)), -np.array([mean, mean]), -levels)
    checks = (between(np.log(each), np.log(8.5), np.log(34)) for each in times_s[np.isfinite(times_s)])
    return Measurement(
        numbers(times_s, 1, "s").replace("nan", "never"), (max(checks, key=lambda each: each.margin),)
    )


@STUDY.finding(
    "adaptation-selective", "Maffei et al. 1973; Georgeson 1.5", "selective for orientation", "0.75 or less"
)
def _adaptation_selective(cat: CatExperiment) -> Measurement:
    """Mean loss at contrast 0.15 after 30 s of an orthogonal adapter, over that after a matching one."""
    test, adapter = (
        cat.grating(contrast_left=0.15),
        cat.grating(ADAPTER_MS, contrast_left=0.5, orientation_deg=[0, 90]),
    )
    orthogonal, matching = cat.loss([test, AdaptTest(adapter=adapter, test=test)]).mean("unit").values
    text = f"{orthogonal / matching:.2f} ({orthogonal:.2f} / {matching:.2f})"
    return Measurement(text, (Check(orthogonal / matching, high=0.75, scale=0.2),))
