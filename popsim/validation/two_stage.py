"""The two-stage model against the numbers of Georgeson & Sengpiel (2021)."""

import numpy as np
import xarray as xr
from scipy.optimize import brentq

from popsim.analysis.harmonics import disparity_modulation
from popsim.analysis.selection import nested_f_test
from popsim.fitting.two_stage import fit_two_stage
from popsim.models.two_stage import TABLE_2, TwoStage
from popsim.validation.finding import Finding, Measurement, between, exceeds, within

__all__ = ["FINDINGS", "measure"]

FINDINGS = (
    Finding(
        "two-stage-winner",
        "model",
        "Georgeson Table 3",
        "Akaike weight of M5 among M1-6, each fitted to the cat gains with a free exponent",
        "0.811",
        "0.76 to 0.86",
    ),
    Finding(
        "two-stage-error",
        "model",
        "Georgeson Table 3",
        "Summed squared error of M5 with a free exponent",
        "0.0058",
        "0.005 to 0.007",
    ),
    Finding(
        "two-stage-exponent",
        "model",
        "Georgeson 3.4",
        "Output exponent that M4 needs to fit the cat gains",
        "5.56",
        "4.5 to 6.5",
    ),
    Finding(
        "two-stage-parameters",
        "model",
        "Georgeson Table 4",
        "Best m, b and w of M5, with the exponent held at 2.7",
        "0.691, 0.096, 0.141",
        "within 0.06, 0.03, 0.024",
    ),
    Finding(
        "two-stage-nested",
        "model",
        "Georgeson Tables 5-6",
        "F ratios for giving M5 binocular adaptation (over M11) and suppression (over M6)",
        "12.8, 15.9",
        "10 to 15, 13 to 19",
    ),
    Finding(
        "two-stage-c50",
        "model",
        "Georgeson 3.4",
        "Contrast at which the spike rate reaches half its asymptote",
        "0.20",
        "0.19 to 0.21",
    ),
    Finding(
        "two-stage-crossover",
        "model",
        "Georgeson 3.11",
        "The eye whose adaptation most weakens the non-dominant eye's response",
        "reverses with dominance",
        "dominant at D = 0.2; non-dominant at D = 0.95",
    ),
    Finding(
        "two-stage-compensation",
        "model",
        "Georgeson 4.2",
        "Depth of modulation by phase with late gain control, against early, at d = 0.3",
        "larger",
        "larger",
    ),
)


def measure(seed: int) -> dict[str, Measurement]:
    """Compute every finding. Nothing here is random, so the seed has no effect."""
    return _fits() | {
        "two-stage-c50": _semi_saturation(),
        "two-stage-crossover": _crossover(),
        "two-stage-compensation": _compensation(),
    }


def _fits() -> dict[str, Measurement]:
    free = fit_two_stage(TABLE_2.adapted_gain, TABLE_2.response_ratio, free=["p"])
    weight, error = free.akaike_weight.sel(variant=5).item(), free.sse.sel(variant=5).item()
    exponent = free.p.sel(variant=4).item()
    fit = fit_two_stage(TABLE_2.adapted_gain, TABLE_2.response_ratio, variants=[5, 11, 6])
    best, reduced = fit.sel(variant=5, drop=True), fit.sel(variant=[11, 6])
    m, b, w = best.m.item(), best.b.item(), best.w.item()
    f = nested_f_test(reduced.sse, best.sse, fit.n_points, reduced.n_parameters, best.n_parameters).f.values
    return {
        "two-stage-winner": Measurement(f"{weight:.3f}", (between(weight, 0.76, 0.86),)),
        "two-stage-error": Measurement(f"{error:.4f}", (between(error, 0.005, 0.007),)),
        "two-stage-exponent": Measurement(f"{exponent:.2f}", (between(exponent, 4.5, 6.5),)),
        "two-stage-parameters": Measurement(
            f"{m:.3f}, {b:.3f}, {w:.3f}",
            (within(m, 0.691, 0.06), within(b, 0.096, 0.03), within(w, 0.141, 0.024)),
        ),
        "two-stage-nested": Measurement(
            f"{f[0]:.1f}, {f[1]:.1f}", (between(f[0], 10, 15), between(f[1], 13, 19))
        ),
    }


def _semi_saturation() -> Measurement:
    cell = TwoStage()
    # The paper's figure is half of the asymptote, which lies beyond full contrast: stage 1 tends to 1 + s.
    asymptote = np.multiply(cell.r_max, np.power(np.add(1, cell.s), cell.p))
    c50 = brentq(lambda contrast: cell.response(contrast) - asymptote / 2, 0, 1)
    return Measurement(f"{c50:.3f}", (between(c50, 0.19, 0.21),))


def _crossover() -> Measurement:
    gain = TwoStage().adapted_gain([0.2, 0.95]).sel(test_eye="non-dominant")
    after_dominant, after_same = (gain.sel(adapted_eye=eye).values for eye in ("dominant", "non-dominant"))
    low, high = np.where(after_dominant < after_same, "dominant", "non-dominant")
    return Measurement(
        f"{low} at D = 0.2; {high} at D = 0.95",
        (exceeds(after_same[0], after_dominant[0], 0.05), exceeds(after_dominant[1], after_same[1], 0.05)),
    )


def _compensation() -> Measurement:
    # M5 and M2 with the same weights differ only in where the dominance factor acts.
    phases = np.arange(0, 360, 15)
    phase = xr.DataArray(phases, {"phase_deg": phases})
    cells = (TwoStage(variant, w=TwoStage(5).w, d_right=0.3) for variant in (5, 2))
    late, early = (
        disparity_modulation(cell.response(0.5, 0.5, interocular_phase_deg=phase)).modulation.item()
        for cell in cells
    )
    return Measurement(f"{late:.2f} against {early:.2f}", (exceeds(late, early, 0.1),))
