"""Dynamic normalization and the stabilized supralinear network against their published behaviour."""

import numpy as np
import xarray as xr
from scipy.signal import find_peaks

from popsim.models.dynamic_normalization import DynamicNormalization
from popsim.models.ssn import Ring
from popsim.validation.finding import Check, Finding, Measurement, between, exceeds

__all__ = ["FINDINGS", "measure"]

FINDINGS = (
    Finding(
        "dynamic-fixed-point",
        "model",
        "Heeger & Zemlianova",
        "Settled rates of a randomly wired circuit, against divisive normalization",
        "equal",
        "within 0.1%",
    ),
    Finding(
        "dynamic-transient",
        "model",
        "Mitchell Fig. 30A",
        "Height and time of the first peak at drives of 0.2, 0.4 and 0.8",
        "earlier and larger",
        "same",
    ),
    Finding(
        "dynamic-gamma",
        "model",
        "Heeger & Zemlianova",
        "Frequency of the lasting oscillation at a drive of 0.8",
        "30 to 80 Hz",
        "30 to 80 Hz",
    ),
    Finding(
        "ssn-summation",
        "model",
        "Mitchell 3.4.4",
        "Weight of each of two equal orthogonal gratings, at strengths 5 and 40",
        "supralinear then sublinear",
        "over 1 at strength 5, 0.6 to 0.8 at 40",
    ),
    Finding(
        "ssn-winner",
        "model",
        "Mitchell 3.4.4",
        "Weights of two orthogonal gratings of strengths 70 and 10",
        "winner takes all",
        "over 0.9, under 0.1",
    ),
)


def measure(seed: int) -> dict[str, Measurement]:
    """Compute every finding. The seed sets the weights and drives of the fixed-point test."""
    return {
        "dynamic-fixed-point": _fixed_point(np.random.default_rng(seed)),
        "dynamic-transient": _transient(),
        "dynamic-gamma": _gamma(),
        **_summation(),
    }


def _fixed_point(rng: np.random.Generator) -> Measurement:
    n_units, sigma = 8, 0.1
    weights = rng.uniform(0, 2 / n_units, (n_units, n_units))
    drive = np.outer([0.05, 0.1, 0.2, 0.4], rng.uniform(0.2, 1, n_units))  # weak enough not to oscillate
    circuit = DynamicNormalization(weights, sigma=sigma)
    result = circuit.simulate(xr.DataArray(drive, dims=("run", "unit")), duration_ms=2000, step_ms=10)
    expected = drive**2 / (sigma**2 + drive**2 @ weights.T)
    error = np.abs(result.rate.isel(time=-1).values / expected - 1).max()
    return Measurement(f"relative error {error:.0e}", (Check(float(error), high=0.001, scale=0.001),))


def _transient() -> Measurement:
    drive = xr.DataArray([0.2, 0.4, 0.8], dims="run")
    rate = DynamicNormalization().simulate(drive, duration_ms=150, step_ms=0.1).rate
    onset = [find_peaks(course, prominence=0.01)[0][0] for course in rate.values]
    times, heights = rate.time.values[onset], rate.values[np.arange(drive.size), onset]
    earlier = [exceeds(times[i], times[i + 1], 5) for i in range(drive.size - 1)]
    larger = [exceeds(heights[i + 1], heights[i], 0.1) for i in range(drive.size - 1)]
    text = ", ".join(f"{height:.2f} at {time:.0f} ms" for height, time in zip(heights, times, strict=True))
    return Measurement(text, (*earlier, *larger))


def _gamma() -> Measurement:
    rate = (
        DynamicNormalization().simulate(0.8, duration_ms=1500, step_ms=0.1).rate.sel(time=slice(1000, None))
    )
    peaks_ms = rate.time.values[find_peaks(rate.values, prominence=0.1)[0]]
    frequency_hz = 1000 / np.diff(peaks_ms).mean() if peaks_ms.size > 1 else 0.0
    return Measurement(f"{frequency_hz:.1f} Hz", (between(frequency_hz, 30, 80),))


def _summation() -> dict[str, Measurement]:
    ring = Ring()
    left = ring.grating(45, xr.DataArray([5, 40, 70], dims="run"))
    right = ring.grating(135, xr.DataArray([5, 40, 10], dims="run"))
    weights = ring.network().summation_weights(left, right)
    (weak, strong, winner), loser = weights.left.values, weights.right.values[2]
    return {
        "ssn-summation": Measurement(
            f"{weak:.2f}, {strong:.2f}", (exceeds(weak, 1, 0.1), between(strong, 0.6, 0.8))
        ),
        "ssn-winner": Measurement(
            f"{winner:.2f}, {loser:.2f}", (exceeds(winner, 0.9, 0.1), exceeds(0.1, loser, 0.1))
        ),
    }
