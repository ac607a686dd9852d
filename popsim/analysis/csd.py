"""Current source density along laminar probes, as in Mitchell (2024, 2.5.3 and 3.5.4).

Contacts lie along `site`, with a `site_depth_mm` and, if there are several probes, a `site_probe`.
"""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim.analysis import _labels
from popsim.errors import InputError

__all__ = ["current_source_density", "first_sink"]

_MICROVOLTS = {"uV": 1.0, "µV": 1.0, "μV": 1.0, "mV": 1e3, "V": 1e6}


def current_source_density(lfp: xr.DataArray, conductivity_s_per_m: float = 0.4) -> xr.DataArray:
    """Minus the conductivity times the potential's second difference in depth, in uA/mm^3.

    Sinks are negative, and a probe's two end contacts are NaN. Contacts may be unevenly spaced, as when a
    dead one is dropped. The potential is in uV unless its `units` say mV or V. The thesis prints the
    conductivity as 0.4 S/mm; that is taken here as a slip for S/m.

    >>> lfp = xr.DataArray([0.0, -10.0, 0.0], {"site_depth_mm": ("site", [0.1, 0.2, 0.3])}, "site")
    >>> current_source_density(lfp).round(6).values.tolist()
    [nan, -0.8, nan]
    """
    _labels.require_number("conductivity_s_per_m", conductivity_s_per_m, positive=True)
    probes, depth_mm = _probes(lfp)
    if (units := lfp.attrs.get("units", "uV")) not in _MICROVOLTS:
        raise InputError(f"data: must be a potential in uV, mV or V, not in {units}")
    potential = lfp.transpose(..., "site")
    density = np.full(potential.shape, np.nan, np.result_type(lfp.dtype, np.float32))
    for sites in probes.values():
        gaps_mm = np.diff(depth_mm[sites])
        if len(sites) < 3 or not gaps_mm.all():
            raise InputError(
                "site_depth_mm: each probe (site_probe) needs three or more contacts, no two at one depth"
            )
        slope = np.diff(potential.values[..., sites].astype(np.float64)) / gaps_mm
        curvature = np.diff(slope) / ((gaps_mm[1:] + gaps_mm[:-1]) / 2)
        density[..., sites[1:-1]] = -conductivity_s_per_m / 1000 * _MICROVOLTS[units] * curvature
    result = potential.copy(data=density).transpose(*lfp.dims)
    return _labels.described(result, "csd", "current source density, negative in a sink", "uA/mm^3")


def first_sink(csd: xr.DataArray, threshold: float = 0.2) -> xr.Dataset:
    """When and where a sink first reaches `threshold` times the deepest one after onset, for each `probe`.

    `onset_ms` is the label of that bin, and `depth_mm` that of its most negative contact. Both are NaN
    if there is no sink. Average over trials first.

    >>> labels = {"site_depth_mm": ("site", [0.5, 1.0]), "time": [30, 40, 50]}
    >>> sink = first_sink(xr.DataArray([[0, 0, -2], [0, -1, -1]], labels, ("site", "time")))
    >>> sink.onset_ms.item(), sink.depth_mm.item()
    (40.0, 1.0)
    """
    _labels.require_number("threshold", threshold, positive=True)
    if threshold > 1:
        raise InputError(f"threshold: is a share of the deepest sink, so at most 1, not {threshold:g}")
    probes, depth_mm = _probes(csd)
    time_ms = _labels.bin_edges(csd)[:-1]
    if time_ms[-1] < 0:
        raise InputError("time: has no sample after stimulus onset")
    csd = csd.transpose(..., "time", "site").isel(time=time_ms >= 0)
    time_ms, values = time_ms[time_ms >= 0], csd.fillna(0).values
    onsets, depths = [], []
    for sites in probes.values():
        lowest, contact = values[..., sites].min(axis=-1), values[..., sites].argmin(axis=-1)
        deepest = lowest.min(axis=-1)
        first = (lowest <= threshold * deepest[..., None]).argmax(axis=-1)
        onsets.append(np.where(deepest < 0, time_ms[first], np.nan))
        depths.append(np.where(deepest < 0, depth_mm[sites][_labels.take(contact, first)], np.nan))
    rest = _labels.without(csd, ("time", "site"), values[..., 0, 0])
    dims = (*rest.dims, "probe")
    variables = {
        "onset_ms": (dims, np.stack(onsets, -1), {"units": "ms", "long_name": "onset of the first sink"}),
        "depth_mm": (dims, np.stack(depths, -1), {"units": "mm", "long_name": "depth of the first sink"}),
    }
    return xr.Dataset(variables, rest.coords).assign_coords(probe=list(probes))


def _probes(data: xr.DataArray) -> tuple[dict[object, NDArray], NDArray]:
    """Each probe's sites from the top down, and every site's depth."""
    _labels.require(data, "site")
    depth_mm = _labels.labels(data, "site_depth_mm")
    probe = data["site_probe"].values if "site_probe" in data.coords else np.array(0)
    if data["site_depth_mm"].dims != ("site",) or probe.shape not in ((), depth_mm.shape):
        raise InputError("data: site_depth_mm and site_probe must be coordinates on 'site' alone")
    order = np.argsort(depth_mm)
    probe = np.broadcast_to(probe, depth_mm.shape)[order]
    return {name: order[probe == name] for name in np.unique(probe).tolist()}, depth_mm
