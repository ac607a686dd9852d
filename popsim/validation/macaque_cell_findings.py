"""Single cells of the macaque under drifting gratings, against studies other than the four papers."""

import numpy as np
import xarray as xr
from scipy.special import expit

from popsim.analysis.variability import noise_correlation
from popsim.stimuli import Grating
from popsim.validation.cell_rig import CONTRASTS, MACAQUE, CellRig
from popsim.validation.finding import OTHER_STUDIES, PLAUSIBLE, Check, Measurement, between, exceeds, within
from popsim.validation.protocol import Study, Subject, by_layer, first_reaching, greatest, numbers

_CAVANAUGH = "Cavanaugh et al. 2002, as transcribed for Brain-Score"
# De Valois et al. (1982): parafoveal cells, simple and complex, between these preferred frequencies
_EDGES_CPD = np.array([0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0, 5.6, 8.0, 11.2])
_CELLS_PER_BIN = np.array([3, 6, 11, 14, 23, 22, 31, 12, 7, 2])


def macaque_cells(subject: Subject) -> CellRig:
    return CellRig(subject, MACAQUE)


STUDY = Study("macaque", macaque_cells, OTHER_STUDIES)


@STUDY.finding(
    "frequency-peak",
    "De Valois et al. 1982, as transcribed for Brain-Score",
    "a histogram with a median of 2.3 cycles/deg",
    "gap under 0.15",
    calibrated=False,
)
def _frequency_peak(rig: CellRig) -> Measurement:
    """Largest gap between the cumulative shares of measured and of recorded best spatial frequencies."""
    peaks_cpd = rig.tuning.peak_frequency_cpd.values
    recorded = np.cumsum([0, *_CELLS_PER_BIN]) / _CELLS_PER_BIN.sum()
    gap = np.abs((peaks_cpd[:, None] < _EDGES_CPD).mean(axis=0) - recorded).max()
    return Measurement(
        f"{gap:.2f} (median {np.median(peaks_cpd):.1f} cycles/deg)",
        (Check(gap, high=0.15, scale=0.1, strict=True),),
    )


@STUDY.finding(
    "frequency-bandwidth", "Foster et al. 1985", "1.4 to 1.8 octaves", "1.0 to 2.4", calibrated=False
)
def _frequency_bandwidth(rig: CellRig) -> Measurement:
    """Median full width at half height of spatial frequency tuning."""
    value = rig.tuning.bandwidth_octaves.median().item()
    return Measurement(numbers(value, 2, "octaves"), (between(value, 1.0, 2.4),))


def contrast_fit(rig: CellRig, c50_range: tuple[float, float], n_range: tuple[float, float]) -> Measurement:
    c50, n = (rig.contrast_fits[name].median().item() for name in ("c50", "n"))
    checks = between(np.log(c50), *np.log(c50_range)), Check(n, *n_range, scale=0.4)
    return Measurement(numbers([c50, n]), checks)


@STUDY.finding(
    "contrast-macaque", "Albrecht & Hamilton 1982", "0.24, 3.4", "0.15 to 0.40, 2.0 to 4.0", calibrated=False
)
def _contrast(rig: CellRig) -> Measurement:
    """Median c50 and exponent of single cells, under the best disc in the dominant eye."""
    return contrast_fit(rig, (0.15, 0.40), (2.0, 4.0))


@STUDY.finding("temporal-tuning", "Foster et al. 1985", "falls off above 5.6 to 8 Hz", "0.5 or less")
def _temporal_tuning(rig: CellRig) -> Measurement:
    """Median response at 32 Hz over that at the best of 1 to 64 Hz, at contrast 0.5."""
    rates_hz = [4, 8, 16, 32] if rig.subject.rough else [1, 2, 4, 8, 16, 32, 64]
    end_ms, step_ms = 250 + 1000 / rates_hz[0], 2 if rig.subject.rough else 1
    traces = rig.evoked(
        rig.grating(end_ms, drift_hz=rates_hz, contrast_left=0.5, **rig.patch), 250, end_ms, step_ms
    )
    curves = rig.harmonic(traces, traces.drift_hz)
    value = (curves[rates_hz.index(32)] / curves.max("condition")).median().item()
    return Measurement(numbers(value), (Check(value, high=0.5, scale=0.15),))


@STUDY.finding("surround-index", f"{_CAVANAUGH}; Jones et al. 2001", "0.38 and 0.67", "0.25 to 0.67")
def _surround_index(rig: CellRig) -> Measurement:
    """Mean share of the best response that a 10 deg disc loses, at full contrast."""
    index = rig.sizes.suppression
    text = f"{index.mean():.2f} (by layer {numbers(by_layer(index))})"
    return Measurement(text, (between(index.mean().item(), 0.25, 0.67),))


@STUDY.finding("suppression-spread", _CAVANAUGH, "0.35, 0.22", "each within 0.12")
def _suppression_spread(rig: CellRig) -> Measurement:
    """Shares of cells that lose under 0.2, and over 0.6."""
    index = rig.sizes.suppression.dropna("unit").values
    beyond = np.array([0.2 - index, index - 0.6])
    shares, smooth = (beyond > 0).mean(axis=1), expit(beyond / 0.04).mean(axis=1)
    checks, guides = (
        (within(weak, 0.35, 0.12), within(strong, 0.22, 0.12)) for weak, strong in (shares, smooth)
    )
    return Measurement(numbers(shares), checks, guides)


@STUDY.finding("summation-field", _CAVANAUGH, "0.78 deg", "0.5 to 1.5")
def _summation_field(rig: CellRig) -> Measurement:
    """Median diameter of the least disc that gives 95% of the best response."""
    value = rig.best_disc_deg
    return Measurement(numbers(value, 2, "deg"), (between(np.log(value), np.log(0.5), np.log(1.5)),))


@STUDY.finding(
    "surround-tuning",
    "Bair et al. 2003; Shushruth et al. 2013",
    "the matching surround is stronger",
    "the first over 0.1; the second at most 2/3 of it",
)
def _surround_tuning(rig: CellRig) -> Measurement:
    """Mean loss to a matching and to an orthogonal annulus, which alone gives under 5%."""
    annuli = ({"contrast_left": 0.5, "orientation_deg": angle} for angle in (90.0, 0.0))
    matching, orthogonal = rig.surround_loss(*annuli).mean("unit").values
    checks = exceeds(matching, 0.1, 0.08), Check(orthogonal - matching * 2 / 3, high=0, scale=0.05)
    return Measurement(numbers([matching, orthogonal]), checks)


@STUDY.finding("dichoptic-mask-macaque", "", "", "0.05 to 0.45 in every layer", origin=PLAUSIBLE)
def _dichoptic_mask(rig: CellRig) -> Measurement:
    """Mean loss to an orthogonal grating in the other eye, both at contrast 0.5, by layer."""
    values = by_layer(rig.dichoptic_loss)
    return Measurement(numbers(values), tuple(between(value, 0.05, 0.45) for value in values))


@STUDY.finding(
    "simple-complex", "", "", "0.3 to 0.6; under 0.15; most simple cells in granular", origin=PLAUSIBLE
)
def _simple_complex(rig: CellRig) -> Measurement:
    """Share of simple cells, share with F1/F0 from 0.8 to 1.2, and the first by layer."""
    ratio, layers = rig.classes.f1_f0, by_layer(rig.classes.simple)

    def judged(simple: xr.DataArray, unclear: xr.DataArray) -> tuple[Check, ...]:
        return between(simple.mean().item(), 0.3, 0.6), Check(
            unclear.mean().item(), high=0.15, scale=0.1, strict=True
        )

    checks = judged(ratio > 1, abs(ratio - 1) < 0.2)
    guides = judged(expit((ratio - 1) / 0.08), expit((0.2 - abs(ratio - 1)) / 0.05))
    text = f"{numbers([check.value for check in checks])}; {numbers(layers)}"
    return Measurement(text, checks + greatest(layers, "granular", 0.1), guides)


@STUDY.finding("adaptation-macaque", "Sclar et al. 1989", "almost 3", "1.8 to 4.5")
def _adaptation(rig: CellRig) -> Measurement:
    """Median factor on the contrast that evokes 10% of the unadapted maximum, after 30 s at contrast 0.8."""
    before, after = (np.log(rig.contrast_response(adapter).values.T.clip(1e-12)) for adapter in (0, 0.8))
    level = before.max(axis=1) + np.log(0.1)
    rises = np.subtract(*(first_reaching(np.log(CONTRASTS), curves, level) for curves in (after, before)))
    value = np.median(np.nan_to_num(rises, nan=np.inf))
    return Measurement(numbers(np.exp(value)), (between(value, np.log(1.8), np.log(4.5)),))


@STUDY.finding("noise-quenching", "Smith & Kohn 2008", "about 2", "1.3 to 3")
def _noise_quenching(rig: CellRig) -> Measurement:
    """Mean noise correlation of neighbouring cells over 1.28 s, under a blank over that under a grating."""
    sheet = rig.animal
    near = sheet.unit[np.hypot(sheet.x_mm, sheet.y_mm) < 0.5]
    stimulus = Grating(contrast_left=[0, 1.0], drift_hz=6.25, duration_ms=1280)
    record = {"signals": "spike_count", "units": near, "n_trials": 400, "end_ms": 1280, "step_ms": 40}
    counts = rig.subject.record(sheet, stimulus, **record).spike_count.sum("time")
    active = counts.isel(unit=(counts.isel(condition=1).mean("trial") / 1.28 > 2).values)
    pairs = noise_correlation(active)
    blank, driven = (
        pairs.where(pairs.unit.values[:, None] != pairs.other_unit.values).mean(["unit", "other_unit"]).values
    )
    text = f"{blank / driven:.2f} ({blank:.2f} / {driven:.2f})"
    return Measurement(text, (between(np.log(blank / driven), np.log(1.3), np.log(3)),))
