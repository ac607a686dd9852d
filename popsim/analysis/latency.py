"""Onset and offset latency at half height, for a stimulus of any duration.

`popsim.analysis.edges` times the edges as Sit et al. (2009) do, which needs a stimulus that outlasts the
rise.
"""

import numpy as np
import xarray as xr

from popsim.analysis import _labels

__all__ = ["half_height_latencies"]


def half_height_latencies(data: xr.DataArray, duration_ms: float) -> xr.Dataset:
    """Time the rise and the fall of baseline-subtracted responses. A sample stands at its bin's centre.

    `onset_ms` runs from time 0 until the response first reaches half of its peak. `offset_ms` runs from the
    stimulus's end until the response has fallen to half of its largest value since that end. Either is NaN
    if the data hold no such crossing.

    >>> flash = xr.DataArray([0, 1, 1, 1, 1, 1, 0, 0], {"time": np.arange(0, 400, 50)})
    >>> latencies = half_height_latencies(flash, 200)
    >>> float(latencies.onset_ms), float(latencies.offset_ms)
    (50.0, 100.0)
    """
    edges = _labels.bin_edges(data)
    _labels.require_number("duration_ms", duration_ms, positive=True)
    centres, traces = (edges[:-1] + edges[1:]) / 2, _labels.traces(data, slice(None))
    latencies = {}
    for name, start_ms in (("onset", 0.0), ("offset", duration_ms)):
        since = np.where(centres >= start_ms, traces, -np.inf)
        peak = since.max(axis=-1, keepdims=True)
        excess = traces - np.where(peak > 0, peak, np.nan) / 2
        if name == "onset":
            crossed = (centres >= 0) & (excess >= 0)
        else:
            crossed = (np.arange(centres.size) > since.argmax(axis=-1)[..., None]) & (excess <= 0)
        first = crossed.argmax(axis=-1)
        changes_sign = _labels.take(excess, np.maximum(first - 1, 0)) * _labels.take(excess, first) <= 0
        time_ms = _labels.zero_crossing(centres, excess, first) - start_ms
        latency = _labels.without(data, ("time",), np.where((first > 0) & changes_sign, time_ms, np.nan))
        latencies[f"{name}_ms"] = _labels.described(latency, f"{name}_ms", f"{name} latency", "ms")
    return xr.Dataset(latencies)
