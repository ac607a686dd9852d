"""The variability that the noise parameters imply, for spike counts summed over a result's time bins."""

import math
import warnings

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim._core.limits import check_memory
from popsim.errors import InputError
from popsim.noise.drift import drift
from popsim.noise.parameters import Noise
from popsim.noise.session import Session
from popsim.noise.trials import session_of, spikes_followed_course

_N_TERMS = 18  # of the exponential's series: exact to 1e-7 at the largest variances


def expected_fano_factor(result: xr.Dataset, noise: Noise | None = None) -> xr.DataArray:
    """The true Fano factor on (condition, unit). For a window, pass `result.sel(time=...)`.

    `noise` is by default that of the result's spec. As in `add_noise`, a rate counts as steady within each
    bin. A warning says so if the result's own spikes were drawn from its course within wide bins.

    >>> import popsim
    >>> cell = popsim.make_population("uniform", n_units=3, parameters={"baseline_hz": 100})
    >>> result = popsim.simulate(cell, popsim.Grating(contrast=0), popsim.Record(end_ms=100, step_ms=100))
    >>> slow = Noise(gain_sd=0.5, gain_tau_ms=1e9)
    >>> round(float(expected_fano_factor(result, slow).mean()), 4)  # 1 + 10 spikes x 0.5^2
    3.5
    """
    session, means = _mean_counts(result, noise)
    with np.errstate(invalid="ignore"):
        values = _variance(session, means) / means.sum(axis=-1)
    return _per_unit(result, values, "fano_factor", "Fano factor")


def expected_noise_correlation(result: xr.Dataset, noise: Noise | None = None) -> xr.DataArray:
    """The true noise correlation on (condition, unit, other_unit); see `expected_fano_factor`."""
    session, means = _mean_counts(result, noise)
    noise, (n_conditions, n_units, _) = session.noise, means.shape
    check_memory("result", "the correlations", 32 * (n_conditions + 2) * n_units**2, "select fewer units")
    x_mm, y_mm, turn_deg = (
        np.subtract.outer(*[session.coordinate(name, "unit")] * 2)
        for name in ("x_mm", "y_mm", "preferred_orientation_deg")
    )
    near = np.exp(-(x_mm**2 + y_mm**2) / (2 * noise.gain_length_mm**2))
    alike = noise.gain_shared * near * (1 - noise.gain_tuning * np.sin(np.radians(turn_deg)) ** 2)
    covariance = _excess(session, means, alike, near)
    variance = _variance(session, means)
    with np.errstate(invalid="ignore"):
        values = covariance / np.sqrt(variance[:, :, None] * variance[:, None, :])
    values[:, np.arange(n_units), np.arange(n_units)] = np.where(variance > 0, 1, np.nan)
    pairs = _per_unit(result, values, "noise_correlation", "noise correlation")
    return pairs.assign_coords(other_unit=result["unit"].values)


def _mean_counts(result: xr.Dataset, noise: Noise | None) -> tuple[Session, NDArray]:
    session = session_of(result, noise)
    if "rate" not in result:
        raise InputError("result: holds no 'rate'; record that signal first")
    driven = any(
        np.any(labels) for name, labels in result.coords.variables.items() if "contrast" in str(name)
    )
    if driven and spikes_followed_course(result):
        warnings.warn(
            f"the rates are taken as steady within bins of {session.step_ms:g} ms, but the spikes follow "
            "their course; for exact values, pass rates in bins of at most a fifth of noise.gain_tau_ms",
            stacklevel=3,
        )
    return session, session.signal("rate", "unit", "time").astype(np.float64) * session.step_ms / 1000


def _excess(
    session: Session, means: NDArray, alike: NDArray | None = None, near: NDArray | None = None
) -> NDArray:
    """What the fluctuating rates add to the counts' covariance or, without `alike` and `near`, variance.

    Those two are the correlations between units of the log gain and of the log of ongoing activity. Factors
    whose logs have the covariance c have the covariance exp(c) - 1, which is summed here by powers of c.
    """
    spontaneous_hz, sd = session.ongoing("unit")
    of_gain = session.noise.log_gain_variance * (1 if alike is None else alike)
    of_both = of_gain + (sd**2 if near is None else np.outer(sd, sd) * near)
    spontaneous = np.minimum(means, spontaneous_hz[:, None] * session.step_ms / 1000)

    def paired(counts: NDArray, order: int) -> NDArray:
        smoothed = _smoothed(session, counts, order) / math.factorial(order)
        return (counts * smoothed).sum(axis=-1) if alike is None else counts @ smoothed.mT

    total = np.zeros(1)
    for order in range(1, _N_TERMS + 1):
        total = total + of_gain**order * paired(means, order)
        if sd.any():
            total += (of_both**order - of_gain**order) * paired(spontaneous, order)
    return total


def _smoothed(session: Session, counts: NDArray, order: int) -> NDArray:
    """The integral over t' of `rate(t') exp(-order |t - t'| / tau)`, averaged over each bin."""
    from scipy.signal import lfilter  # slow to import, and no simulation needs it

    bins = drift(session.step_ms, session.noise.gain_tau_ms / order)
    earlier = [0, bins.neighbour_covariance], [1, -bins.carry]
    return (
        bins.variance * counts + lfilter(*earlier, counts) + lfilter(*earlier, counts[..., ::-1])[..., ::-1]
    )


def _variance(session: Session, means: NDArray) -> NDArray:
    return means.sum(axis=-1) + _excess(session, means)


def _per_unit(result: xr.Dataset, values: NDArray, name: str, long_name: str) -> xr.DataArray:
    dims = ("condition", "unit", "other_unit")[: values.ndim]
    coords = result["rate"].isel(time=0, drop=True).coords
    return xr.DataArray(values, coords, dims, name, {"units": "1", "long_name": f"expected {long_name}"})
