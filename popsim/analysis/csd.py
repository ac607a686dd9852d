"""Current source density along laminar probes, as in Mitchell (2024, 2.5.3 and 3.5.4).

Contacts lie along `site`, with a `site_depth_mm` and, if there are several probes, a `site_probe`.
"""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim._core.arguments import require_number
from popsim.analysis import _labels
from popsim.analysis._entry import analysis_of
from popsim.analysis._kinds import CSD_UNITS, require_csd
from popsim.analysis._noise import StandardError, crossed_by_noise, noise_ceiling
from popsim.analysis._reasons import HIDDEN_BY_NOISE, withhold
from popsim.errors import InputError
from popsim.recordings import channels
from popsim.recordings.bins import bin_edges
from popsim.recordings.labels import LABEL_DECIMALS, without
from popsim.recordings.units import microvolts

__all__ = ["current_source_density", "first_sink"]


@analysis_of("samples", prefer=["lfp", "lfp_trials"])
def current_source_density(lfp: xr.DataArray, conductivity_s_per_m: float = 0.4) -> xr.DataArray:
    """Minus the conductivity times the potential's second difference in depth, in uA/mm^3.

    Sinks are negative, and a probe's two end contacts are NaN. Contacts may be unevenly spaced, and
    those at one depth are averaged. A dead one, which is NaN or flat throughout, is NaN and is bridged. The
    potential is in uV unless its `units` say otherwise. The thesis prints the conductivity as 0.4 S/mm;
    that is taken here as a slip for S/m.

    >>> lfp = xr.DataArray([0.0, -10.0, 0.0], {"site_depth_mm": ("site", [0.1, 0.2, 0.3])}, "site")
    >>> current_source_density(lfp).round(6).values.tolist()
    [nan, -0.8, nan]
    """
    require_number("conductivity_s_per_m", conductivity_s_per_m, positive=True)
    probes, depth_mm = channels.probes(lfp)
    if (scale := microvolts(units := lfp.attrs.get("units", "uV"))) is None:
        raise InputError(f"data: must be a potential in uV, mV or V, not in {units}")
    potential = lfp.transpose(..., "site")
    values = potential.values
    density = np.full(potential.shape, np.nan, np.result_type(lfp.dtype, np.float32))
    for sites in probes.values():
        if np.unique(depth_mm[sites].round(LABEL_DECIMALS)).size < 3:
            raise InputError("site_depth_mm: each probe (site_probe) needs contacts at three or more depths")
        own = values[..., sites].astype(np.float64)
        # The deepest contact may be the reference, which is flat by right.
        dead = np.isnan(np.fmax.reduce(own.reshape(-1, sites.size)))
        dead[:-1] |= channels.flat_sites(own)[:-1] & ("time" in lfp.dims)
        curvature = _curvature(own[..., ~dead], depth_mm[sites[~dead]])
        density[..., sites[~dead]] = -conductivity_s_per_m / 1000 * scale * curvature
    result = potential.copy(data=density).transpose(*lfp.dims)
    return _labels.described(result, "csd", "current source density, negative in a sink", CSD_UNITS)


def _curvature(potential: NDArray, depth_mm: NDArray) -> NDArray:
    """The second derivative at each contact. Contacts at one depth share that of their mean."""
    levels, first, level = np.unique(depth_mm.round(LABEL_DECIMALS), return_index=True, return_inverse=True)
    curvature = np.full((*potential.shape[:-1], levels.size), np.nan)
    if levels.size >= 3:
        gaps_mm = np.diff(depth_mm[first])
        slope = np.diff(np.add.reduceat(potential, first, axis=-1) / np.bincount(level)) / gaps_mm
        curvature[..., 1:-1] = np.diff(slope) / ((gaps_mm[1:] + gaps_mm[:-1]) / 2)
    return curvature[..., level]


@analysis_of("time courses", prefer=["csd", "lfp", "lfp_trials"])
def first_sink(
    csd: xr.DataArray, threshold: float = 0.2, *, standard_error: StandardError = None
) -> xr.Dataset:
    """When and where a sink first reaches `threshold` times the deepest one after onset, for each `probe`.

    `onset_ms` is the label of that bin, and `depth_mm` that of its most negative contact. Both are NaN
    if there is no sink, or if noise could have reached the threshold first. Average over trials first, or
    each is judged alone. `standard_error` is that of the mean; without it the noise is judged from `csd`.

    >>> labels = {"site_depth_mm": ("site", [0.5, 1.0]), "time": [30, 40, 50]}
    >>> sink = first_sink(xr.DataArray([[0, 0, -2], [0, -1, -1]], labels, ("site", "time")))
    >>> sink.onset_ms.item(), sink.depth_mm.item()
    (40.0, 1.0)
    """
    require_number("threshold", threshold, positive=True)
    if threshold > 1:
        raise InputError(f"threshold: is a share of the deepest sink, so at most 1, not {threshold:g}")
    probes, depth_mm = channels.probes(csd)
    require_csd(csd)
    time_ms = bin_edges(csd)[:-1]
    if time_ms[-1] < 0:
        raise InputError("time: has no sample after stimulus onset")
    onset = int(np.searchsorted(time_ms, 0))
    strength = -_labels.traces(csd.transpose(..., "site", "time"), slice(None))
    contacts = without(csd.transpose(..., "site"), ("time",), strength[..., 0])
    ceilings = noise_ceiling(
        strength, contacts, standard_error, n_baseline=onset, n_curves=max(map(len, probes.values()))
    )
    if standard_error is None:
        # One trace tells its noise only roughly, and the contact that seems quietest would win by chance.
        measured = csd.notnull().any([dim for dim in csd.dims if dim != "site"]).values
        for sites in (own[measured[own]] for own in probes.values() if measured[own].any()):
            typical = np.median(ceilings[..., sites], axis=-1, keepdims=True)
            ceilings[..., sites] = np.maximum(ceilings[..., sites], typical)
    found = [
        _first_sink(np.nan_to_num(strength[..., sites, onset:]), ceilings[..., sites], threshold)
        for sites in probes.values()
    ]
    first, _, absent, in_noise = (np.stack(each, axis=-1) for each in zip(*found, strict=True))
    depths = [depth_mm[sites][each[1]] for sites, each in zip(probes.values(), found, strict=True)]
    rest = without(contacts, ("site",), strength[..., 0, 0])
    dims = (*rest.dims, "probe")
    onsets = time_ms[onset:][first]
    variables = {
        "onset_ms": (dims, onsets, {"units": "ms", "long_name": "onset of the first sink"}),
        "depth_mm": (dims, np.stack(depths, -1), {"units": "mm", "long_name": "depth of the first sink"}),
    }
    arrays = {name: xr.DataArray(xr.Variable(*each), rest.coords) for name, each in variables.items()}
    sinks = _labels.as_dataset(arrays).assign_coords(probe=list(probes))
    return withhold(sinks, {"no contact is negative, so there is no sink": absent, HIDDEN_BY_NOISE: in_noise})


def _first_sink(strength: NDArray, ceilings: NDArray, threshold: float) -> tuple[NDArray, ...]:
    """One probe's bin and contact, and whether it has no sink or noise hides it. Axes end in (site, time)."""
    level = threshold * strength.max(axis=(-2, -1))
    first = (strength.max(axis=-2) >= level[..., None]).argmax(axis=-1)
    contact = _labels.take(strength.argmax(axis=-2), first)
    course = np.take_along_axis(strength, contact[..., None, None], axis=-2)[..., 0, :]
    return first, contact, level <= 0, crossed_by_noise(course, level, first, _labels.take(ceilings, contact))
