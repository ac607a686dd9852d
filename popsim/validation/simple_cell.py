"""The binocular simple cell and its fit against Truchard, Ohzawa & Freeman (2000)."""

import numpy as np
import xarray as xr

from popsim.analysis.harmonics import f1
from popsim.fitting.simple_cell import fit_simple_cell
from popsim.models.simple_cell import SimpleCell
from popsim.validation.finding import Finding, Measurement, exceeds, within

__all__ = ["FINDINGS", "measure"]

FINDINGS = (
    Finding(
        "simple-cell-half-square",
        "model",
        "Truchard eq. 1",
        "First harmonic that half-squaring leaves of a sinusoid of amplitude 1",
        "4/(3 pi)",
        "within 1e-6",
    ),
    Finding(
        "simple-cell-recovery",
        "model",
        "Truchard Fig. 5",
        "Mean monocular and binocular slopes fitted to Poisson spikes of 23 model cells",
        "-0.75, 0.00",
        "within 0.05",
    ),
    Finding(
        "simple-cell-variants",
        "model",
        "Truchard Table 1",
        "Mean residual of the standard, monocular-only and binocular-only fits to those cells",
        "standard < monocular only < binocular only",
        "same order",
    ),
)

# The paper's block of trials: five contrasts, eight phases and 40 cycles at 2 Hz, on 23 cells.
_CONTRASTS, _PHASES_DEG = np.geomspace(0.025, 0.5, 5), np.arange(0, 360, 45)
_FREQUENCY_HZ, _N_CYCLES, _N_BINS, _N_CELLS = 2.0, 40, 32, 23


def measure(seed: int) -> dict[str, Measurement]:
    """Compute every finding. The seed sets the cells' gains, lags and spikes."""
    responses = _record(np.random.default_rng(seed))
    standard, monocular, binocular = (
        fit_simple_cell(responses, variant) for variant in ("standard", "monocular-only", "binocular-only")
    )
    slopes = [standard[name].mean(skipna=False).item() for name in ("monocular_slope", "binocular_slope")]
    errors = [fit.residual_percent.mean(skipna=False).item() for fit in (standard, monocular, binocular)]
    return {
        "simple-cell-half-square": _half_square(),
        "simple-cell-recovery": Measurement(
            f"{slopes[0]:.3f}, {slopes[1]:.3f}",
            (within(slopes[0], -0.75, 0.05), within(slopes[1], 0.0, 0.05)),
        ),
        "simple-cell-variants": Measurement(
            ", ".join(f"{error:.2f}%" for error in errors),
            (exceeds(errors[1], errors[0]), exceeds(errors[2], errors[1])),
        ),
    }


def _half_square() -> Measurement:
    """Both by the model's formula, and by Fourier analysis of its waveform."""
    cell = SimpleCell(gain_varied=1, reference_contrast=1)
    formula = abs(cell.f1(1, 0))
    waveform = abs(f1(cell.cycle_histogram(1, 0, n_bins=256), _FREQUENCY_HZ).item())
    return Measurement(
        f"{waveform:.7f}", tuple(within(v, 4 / (3 * np.pi), 1e-6) for v in (formula, waveform))
    )


def _record(rng: np.random.Generator) -> xr.DataArray:
    """F1 of the Poisson spikes of cells that share the slopes of the paper's first example."""

    def per_cell(low: float, high: float) -> xr.DataArray:
        return xr.DataArray(rng.uniform(low, high, _N_CELLS), dims="unit")

    cells = SimpleCell(
        gain_varied=per_cell(10, 20),
        gain_fixed=per_cell(10, 20),
        lag_varied_deg=per_cell(0, 360),
        lag_fixed_deg=per_cell(0, 360),
        monocular_slope=-0.75,
        binocular_slope=0.0,
    )
    contrast, phase = (
        xr.DataArray(v.ravel(), dims="condition") for v in np.meshgrid(_CONTRASTS, _PHASES_DEG)
    )
    rate = cells.cycle_histogram(contrast, 0.5, phase, frequency_hz=_FREQUENCY_HZ, n_bins=_N_BINS)
    exposure_s = _N_CYCLES / _FREQUENCY_HZ / _N_BINS
    spikes = rate.copy(data=rng.poisson(rate.values * exposure_s) / exposure_s)
    return f1(spikes, _FREQUENCY_HZ).assign_coords(
        contrast_left=contrast, contrast_right=0.5, phase_left_deg=phase
    )
