"""Trials as electrodes see them: spikes, multi-unit activity and field potentials."""

import math

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray

from popsim._core.limits import MAX_SPIKES_PER_BIN, check_memory
from popsim.errors import InputError
from popsim.noise import kernels
from popsim.noise.drift import drift
from popsim.noise.gain import count_gain_parts
from popsim.noise.session import Session, places

_PLACE_NAMES = {
    "unit": ("x_mm", "y_mm", "preferred_orientation_deg"),
    "site": ("site_x_mm", "site_y_mm", "site_orientation_deg"),
}


def spike_counts(session: Session) -> xr.Variable:
    counts = _counts(session, "rate", "unit", session.step_ms / 1000, np.int32)
    attrs = {"units": "1", "long_name": "spikes per bin"}
    return xr.Variable(("condition", "trial", "unit", "time"), counts, attrs)


def mua_trials(session: Session) -> xr.Variable:
    exposure = session.noise.mua_units * session.step_ms / 1000
    rates = _counts(session, "mua", "site", exposure, np.float32)
    rates /= np.float32(exposure)
    attrs = {"units": "spikes/s", "long_name": "multi-unit activity, per unit, in single trials"}
    return xr.Variable(("condition", "trial", "site", "time"), rates, attrs)


def _counts(session: Session, name: str, dim: str, exposure: float, dtype: DTypeLike) -> NDArray:
    noise, means = session.noise, session.signal(name, dim, "time")
    if means.min() < 0:
        raise InputError(f"result: {name} must not be negative, but holds {means.min():g}")
    if (most := float(means.max()) * exposure) > MAX_SPIKES_PER_BIN:
        raise InputError(
            f"{name}: gives {most:.3g} spikes in a bin, and the limit is {MAX_SPIKES_PER_BIN:,.0f}; "
            f"lower {'noise.mua_units or ' * (dim == 'site')}record.step_ms"
        )
    x_mm, y_mm, orientation_deg = (session.coordinate(each, dim) for each in _PLACE_NAMES[dim])
    where = places(noise.gain_length_mm, x_mm, y_mm, orientation_deg=orientation_deg)
    gain = noise.log_gain_variance, noise.gain_shared, noise.gain_tuning
    ongoing = session.ongoing(dim)
    rates = session.courses.get(name, means[..., None])  # without a course, a bin is one steady part
    part_ms = session.step_ms / rates.shape[-1]
    n_gains = count_gain_parts(noise, part_ms)
    gain_drift = drift(part_ms / n_gains, noise.gain_tau_ms)
    # Units and contacts share the trial's key, and so its field of gain, but not their own streams.
    keys, channels = session.trial_keys("spikes"), kernels.branches(session.key(dim), session.label_keys(dim))
    out = np.empty((len(means), session.n_trials, *means.shape[1:]), dtype)

    def draw(condition: int, trials: slice) -> None:
        block = condition, trials
        kernels.draw_counts(
            keys[block],
            channels,
            where,
            rates[condition],
            exposure,
            gain,
            ongoing,
            gain_drift,
            n_gains,
            out[block],
        )

    session.fill(out, draw, rates.shape[-1] * n_gains)
    return out


def spike_times(session: Session, counts: NDArray) -> xr.DataArray:
    """One entry per spike, in the order of `counts` and then of time."""
    per_trial = counts.sum(axis=(2, 3), dtype=np.int64)
    check_memory("record", "the spike times", 20 * per_trial.sum(), "lower n_trials or max_units")
    starts_ms = session.coordinate("time", "time")
    edges_ms = np.append(starts_ms, starts_ms[-1] + session.step_ms)
    keys, channels = session.trial_keys("spike times"), session.label_keys("unit")
    conditions, units = (_narrow(session.result[dim].values) for dim in ("condition", "unit"))
    times_ms, unit = np.empty(per_trial.sum()), np.empty(per_trial.sum(), units.dtype)
    ends = per_trial.cumsum().reshape(per_trial.shape)

    def draw(condition: int, trials: slice) -> None:
        block = condition, trials
        spikes = slice(ends[block][-1] - per_trial[block].sum(), ends[block][-1])
        kernels.place_spikes(keys[block], channels, counts[block], edges_ms, times_ms[spikes])
        unit[spikes] = np.tile(units, len(keys[block])).repeat(counts[block].sum(axis=-1).ravel())

    session.fill(counts, draw)
    trials = np.tile(_narrow(np.arange(session.n_trials)), len(counts))
    labels = {
        "condition": conditions.repeat(per_trial.sum(axis=1)),
        "trial": trials.repeat(per_trial.ravel()),
        "unit": unit,
    }
    coords = {
        f"spike_{dim}": ("spike", values, {"long_name": f"{dim} of the spike"})
        for dim, values in labels.items()
    }
    attrs = {"units": "ms", "long_name": "spike time, from stimulus onset"}
    return xr.DataArray(times_ms, dims="spike", attrs=attrs).assign_coords(coords)


def _narrow(labels: NDArray) -> NDArray:
    for dtype in (np.int16, np.int32):
        if labels.dtype.kind in "iu" and (labels.astype(dtype) == labels).all():
            return labels.astype(dtype)
    return labels


def lfp_trials(session: Session) -> xr.Variable:
    noise, lfp = session.noise, session.signal("lfp", "site", "time")
    position_mm = (session.coordinate(f"site_{axis}_mm", "site") for axis in ("x", "y", "depth"))
    where = places(noise.lfp_background_length_mm, *position_mm)
    keys, channels = session.trial_keys("lfp"), session.label_keys("site")
    ongoing = drift(session.step_ms, noise.lfp_background_tau_ms)
    electrode_uv = noise.lfp_electrode_uv / math.sqrt(session.step_ms)
    out = np.empty((len(lfp), session.n_trials, *lfp.shape[1:]), np.float32)

    def draw(condition: int, trials: slice) -> None:
        block = condition, trials
        out[block] = lfp[condition]
        if noise.lfp_background_uv:
            kernels.add_field(keys[block], where, noise.lfp_background_uv, ongoing, out[block])
        if electrode_uv:
            kernels.add_white(keys[block], channels, electrode_uv, False, out[block])

    session.fill(out, draw)
    attrs = {"units": "uV", "long_name": "local field potential, in single trials"}
    return xr.Variable(("condition", "trial", "site", "time"), out, attrs)
