"""Onset and offset latency at half height, for a stimulus of any duration.

`popsim.analysis.edges` times the edges as Sit et al. (2009) do, which needs a stimulus that outlasts the
rise.
"""

import numpy as np
import xarray as xr

from popsim._core.arguments import require_number
from popsim.analysis import _kinds, _labels
from popsim.analysis._entry import analysis_of
from popsim.analysis._noise import StandardError, crossed_by_noise, noise_ceiling
from popsim.analysis._reasons import HIDDEN_BY_NOISE, IN_NOISE, gather, withhold
from popsim.recordings.bins import bin_edges
from popsim.recordings.labels import without

__all__ = ["half_height_latencies"]


@analysis_of("time courses", evoked=True)
def half_height_latencies(
    data: xr.DataArray, duration_ms: float, *, standard_error: StandardError = None
) -> xr.Dataset:
    """Time the rise and the fall of baseline-subtracted responses. A sample stands at its bin's centre.

    `onset_ms` runs from time 0 until the response first reaches half of its peak. `offset_ms` runs from the
    stimulus's end until the response has fallen to half of its largest value since that end. Either is NaN
    if the data hold no such crossing, or if noise could have made it. `standard_error` is that of each
    sample; without it the noise is judged from the data.

    >>> flash = xr.DataArray([0, 1, 1, 1, 1, 1, 0, 0], {"time": np.arange(0, 400, 50)})
    >>> latencies = half_height_latencies(flash, 200)
    >>> float(latencies.onset_ms), float(latencies.offset_ms)
    (50.0, 100.0)
    """
    edges = bin_edges(data)
    require_number("duration_ms", duration_ms, positive=True)
    centres, traces = (edges[:-1] + edges[1:]) / 2, _labels.traces(data, slice(None))
    rest, onset = without(data, ("time",), traces[..., 0]), int(np.searchsorted(centres, 0))
    ceiling = noise_ceiling(traces, rest, standard_error, n_baseline=onset, evoked=True)
    raised = _kinds.unsubtracted(traces[..., :onset], traces.max(axis=-1), ceiling)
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
        latency = rest.copy(data=np.where((first > 0) & changes_sign, time_ms, np.nan))
        progress = traces if name == "onset" else peak - traces
        hidden = latency.notnull().values & crossed_by_noise(
            progress, peak[..., 0] / 2, first, ceiling, falling=name == "offset"
        )
        unfit = _kinds.unfit_traces(data, traces, slice(np.searchsorted(centres, start_ms), None))
        latencies[f"{name}_ms"] = withhold(
            _labels.described(latency, f"{name}_ms", f"{name} latency", "ms"),
            {**unfit, **raised, IN_NOISE: peak[..., 0] < ceiling, HIDDEN_BY_NOISE: hidden},
            "the response does not cross half of its height",
        )
    return gather(latencies)
