"""What Sit et al. (2009) report of their gain-control model and its two rivals, computed afresh.

The model's flash is sampled and analysed as the paper's images are: 10 ms frames, 0.5 mm distance bins
and logistic fits to smoothed edges.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from popsim.analysis.edges import logistic_edges
from popsim.analysis.imaging import distance_bins, fit_profile
from popsim.analysis.windows import window_mean
from popsim.models import lateral_propagation, population_gain, static_nonlinearity
from popsim.validation.finding import Check, Finding, Measurement, between, exceeds

__all__ = ["FINDINGS", "measure"]

CONTRASTS = (0.06, 0.12, 0.25, 0.5, 1.0)
# The paper gives 0.1 to 0.4 mm/ms for lateral connections.
SLOWEST_LATERAL_MM_PER_MS = 0.1

FINDINGS: tuple[Finding, ...] = (
    Finding(
        "pgc-width",
        "model",
        "Sit Fig. 6A",
        "Largest over smallest sigma of the peak profile, at contrasts of 6% to 100%",
        "1",
        "1 to 1.16",
    ),
    Finding(
        "pgc-onset",
        "model",
        "Sit Fig. 6C",
        "Range of the rising t10 over the six distance bins, at the worst contrast",
        "2 ms at most",
        "0 to 2 ms",
    ),
    Finding(
        "pgc-rise",
        "model",
        "Sit Fig. 6C",
        "How the rising t50 moves at every step of contrast and of distance",
        "earlier with contrast; later with distance",
        "same",
    ),
    Finding(
        "pgc-offset",
        "model",
        "Sit Fig. 6C",
        "Range of the falling t10 over all contrasts and distance bins",
        "under 3 ms",
        "0 to 3 ms",
    ),
    Finding(
        "pgc-size",
        "model",
        "Sit Fig. 7A",
        "Central peak for a Gabor of sigma 1 deg, relative to one of 0.167 deg",
        "0.93",
        "0.88 to 0.98",
    ),
    Finding(
        "pgc-size-contrast",
        "model",
        "Sit Fig. 7B",
        "Stimulus sigma that drives the centre best, at 5% and 100% contrast in each stage",
        "larger at low contrast and in stage 2",
        "same",
    ),
    Finding(
        "pgc-wave",
        "model",
        "Sit supplement 5",
        "Phase lag of the 10 Hz response to a reversing bar, 5 mm from its centre",
        "15 ms",
        "5 to 20 ms and growing with distance",
    ),
    Finding(
        "rival-static",
        "model",
        "Sit supplement 1",
        "Profile sigma and falling t10 of a static nonlinearity, from 6% to 100% contrast",
        "both grow with contrast",
        "same",
    ),
    Finding(
        "rival-lateral",
        "model",
        "Sit supplement 2",
        "Least t10 lag in a sweep of lateral spread with a 6.2 ms t50 lag at 0.1 mm/ms or faster",
        "substantial",
        "over 2 ms",
    ),
)


def measure(seed: int) -> dict[str, Measurement]:
    """A measurement for each of `FINDINGS`. These models have no noise, so `seed` changes nothing."""
    return {
        **_flash(),
        "pgc-size": _size(),
        "pgc-size-contrast": _preferred_size(),
        "pgc-wave": _wave(),
        "rival-static": _static(),
        "rival-lateral": _lateral(),
    }


def _grows(values: xr.DataArray, dim: str, scale: float = 1.0) -> Check:
    """Whether every step along `dim` is upward. A NaN anywhere fails."""
    return exceeds(values.diff(dim).values.min(), 0.0, scale)


def _flash() -> dict[str, Measurement]:
    dye = population_gain.flash(CONTRASTS, step_ms=10)["stage2"]
    sigma = fit_profile(window_mean(dye, 160, 260))["sigma_mm"].values
    edges = logistic_edges(distance_bins(dye)).transpose(..., "contrast", "distance_mm")
    rising, falling = edges.sel(edge="rising"), edges.sel(edge="falling")
    widening = sigma.max() / sigma.min()
    onset = np.ptp(rising["t10_ms"].values, axis=1).max()
    offset = np.ptp(falling["t10_ms"].values)
    t50 = rising["t50_ms"]
    lag = t50.values[:, -1] - t50.values[:, 0]
    return {
        "pgc-width": Measurement(f"{widening:.3f}", (between(widening, 1, 1.16),)),
        "pgc-onset": Measurement(f"{onset:.2f} ms", (between(onset, 0, 2),)),
        "pgc-rise": Measurement(
            f"{t50.values[0, 0]:.0f} to {t50.values[-1, 0]:.0f} ms; "
            f"{lag.min():.1f} to {lag.max():.1f} ms later at 2.75 mm",
            (_grows(-t50, "contrast"), _grows(t50, "distance_mm")),
        ),
        "pgc-offset": Measurement(f"{offset:.2f} ms", (between(offset, 0, 3),)),
    }


def _size() -> Measurement:
    # 0.167 and 1 deg at 3 mm/deg, shown for 100 ms.
    dye = population_gain.flash(sigma_mm=[0.5, 3.0], duration_ms=100, end_ms=200, step_ms=10)["stage2"]
    small, large = dye.sel(x=0).max("time").values
    return Measurement(f"{large / small:.3f}", (between(large / small, 0.88, 0.98),))


def _preferred_size() -> Measurement:
    field = population_gain.Field(pixel_mm=0.05)
    centre = population_gain.steady_state([0.05, 1.0], sigma_mm=np.geomspace(0.05, 6, 60), field=field).sel(
        x=0
    )
    best = centre.idxmax("sigma_mm")
    (low1, high1), (low2, high2) = best["stage1"].values, best["stage2"].values
    return Measurement(
        f"stage 1: {low1:.2f}, {high1:.2f} mm; stage 2: {low2:.2f}, {high2:.2f} mm",
        (exceeds(low1, high1), exceeds(low2, high2), exceeds(low2, low1), exceeds(high2, high1)),
    )


def _wave() -> Measurement:
    delay = population_gain.counterphase()["delay_ms"].sel(x=slice(0, 5))
    far = float(delay.sel(x=5))
    return Measurement(f"{far:.1f} ms", (between(far, 5, 20), _grows(delay, "x")))


def _static() -> Measurement:
    sigma = fit_profile(static_nonlinearity.profile(CONTRASTS, population_gain.Field().positions_mm))[
        "sigma_mm"
    ]
    t10 = static_nonlinearity.falling_latency(CONTRASTS)
    return Measurement(
        f"{sigma.values[0]:.1f} to {sigma.values[-1]:.1f} mm; {t10.values[0]:.0f} to {t10.values[-1]:.0f} ms",
        (_grows(sigma, "contrast"), _grows(t10, "contrast")),
    )


def _lateral() -> Measurement:
    sweep = lateral_propagation.Parameters(
        weight=xr.DataArray([0.01, 0.1, 1.0], dims="weight"),
        rf_to_lateral=xr.DataArray(np.linspace(0.05, 1, 20), dims="ratio"),
    )
    speed = lateral_propagation.fit_speed(6.2, sweep)
    t10 = lateral_propagation.latency([0.25, 2.75], replace(sweep, speed_mm_per_ms=speed.fillna(1.0)))
    least = float(t10.diff("x").where(speed >= SLOWEST_LATERAL_MM_PER_MS).min())
    return Measurement(f"{least:.1f} ms", (exceeds(least, 2.0),))
