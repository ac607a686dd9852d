"""From a whole recording to the one variable that an analysis or a plot takes."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from popsim.errors import InputError
from popsim.recordings.bins import bin_edges, mean_response, weighted_sum
from popsim.recordings.conditions import trial_mean
from popsim.recordings.contrasts import blank_response, blanks
from popsim.recordings.parts import each_with_own_bins
from popsim.recordings.signals import RAW_FRAMES, as_rate, choose_signal


def reduced(
    recording: xr.Dataset,
    order: Sequence[str],
    notes: list[str],
    time: str | None = None,
    trials: bool = False,
    evoked: bool = False,
) -> tuple[xr.DataArray, xr.DataArray | None]:
    """The first signal in `order`, and its standard error where trials were averaged and all units have one.

    `time` is "mean" or "sum", from onset on. Counts that are not summed become spikes/s.
    """
    data = signal = choose_signal(recording, None, [], order)
    notes += [f"used '{signal.name}'"] * (len(set(recording.data_vars) - {"spike_times"}) > 1)
    if evoked and str(signal.attrs.get("long_name")).startswith(RAW_FRAMES):
        raise InputError("data: must be a response, but holds raw fluorescence; call preprocess first")
    if time == "sum":
        return each_with_own_bins(_sum_from_onset, signal) if "time" in signal.dims else signal, None
    if time == "mean" and "time" in signal.dims:
        data = mean_response(signal, None, notes)
    error = None
    if not trials and "trial" in data.dims:
        data, error = trial_mean(data)
        notes.append("averaged the trials")
    if evoked and blanks(data).any():
        data = (data - blank_response(data)).rename(signal.name).assign_attrs(signal.attrs)
        error = None if error is None else (error**2 + blank_response(error).fillna(0) ** 2) ** 0.5
        notes.append("subtracted the blank")
    elif evoked and (before := before_onset(signal)) is not None:
        level = before if trials else trial_mean(before)[0]
        data = (data - level).rename(signal.name).assign_attrs(signal.attrs)
        notes.append("subtracted the mean before onset")
    if error is not None:
        repeated = error.notnull().any([dim for dim in ("condition", "time") if dim in error.dims])
        absent = data.isnull().all([dim for dim in ("condition", "time") if dim in data.dims])
        error = as_rate(error.rename(signal.name), recording) if (repeated | absent).all() else None
    return as_rate(data, recording), error


def before_onset(signal: xr.DataArray) -> xr.DataArray | None:
    """The mean of whatever was recorded before time 0."""
    if "time" not in signal.indexes or signal.sizes["time"] < 2 or bin_edges(signal)[1] > 1e-6:
        return None
    edges = bin_edges(signal)
    return mean_response(signal, (edges[0], edges[edges <= 1e-6][-1]), [])


def _sum_from_onset(counts: xr.DataArray) -> xr.DataArray:
    first = int(np.searchsorted(counts["time"].values, -1e-6))
    return weighted_sum(counts, slice(first, None), np.ones(counts.sizes["time"] - first))
