"""Units and contacts: their depths, their probes, and which contacts are dead."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim.errors import InputError
from popsim.recordings.labels import Floats, as_floats, places_within, require
from popsim.recordings.names import rank_as, split_unit
from popsim.recordings.units import depths_mm, millimetres

_MOST_BINS, _MOST_DEPTHS = 12, 400
_FEWEST_SAMPLES = 5  # that must be equal for a contact to count as dead


def channel_dim(data: xr.DataArray) -> str | None:
    return next((dim for dim in ("unit", "site") if dim in data.dims), None)


def channel_label(data: xr.DataArray, name: str, dim: str | None = None) -> NDArray | None:
    """Each unit's or site's `layer` or `probe`, if known."""
    dims = (dim or channel_dim(data),)
    found = (
        data[key] for key in (f"site_{name}", name) if key in data.coords and data[key].dims in (dims, ())
    )
    return next((np.broadcast_to(each.values, data.sizes[dims[0]]) for each in found), None)


def channel_depths_mm(data: xr.DataArray, dim: str | None = None) -> Floats | None:
    """From `site_depth_mm`, or any label of the units or sites that is named as a depth."""
    for name in sorted(map(str, data.coords), key=lambda name: name != "site_depth_mm"):
        label = data[name]
        if (
            rank_as("depth", name) is not None
            and label.dims == (dim or channel_dim(data),)
            and label.dtype.kind in "fiu"
        ):
            stated = label.attrs.get("units")
            return depths_mm(
                as_floats(label.values), stated if millimetres(stated) else split_unit(name)[1], []
            )
    return None


def probes(data: xr.DataArray) -> tuple[dict[object, NDArray[np.intp]], Floats]:
    """Each probe's sites from the top down, without those of unknown depth, and every site's depth."""
    require(data, "site")
    for name in "site_depth_mm", "site_probe":
        if name in data.coords and data[name].dims not in (("site",), ()):
            raise InputError("data: site_depth_mm and site_probe must be coordinates on 'site' alone")
    if (depth_mm := channel_depths_mm(data, "site")) is None or np.isnan(depth_mm).all():
        raise InputError("data: needs a 'site_depth_mm' coordinate")
    order = np.argsort(depth_mm, kind="stable")[: np.isfinite(depth_mm).sum()]
    probe = channel_label(data, "probe", "site")
    probe = np.zeros(order.size, int) if probe is None else probe[order]
    return {name: order[probe == name] for name in np.unique(probe).tolist()}, depth_mm


def by_depth(data: xr.DataArray) -> xr.DataArray:
    """Along `depth`, in mm, with each depth's sites or units side by side and NaN after them.

    Depths that are scattered, as single units' are, are gathered into up to twelve bins.
    """
    dim, depth_mm = channel_dim(data), channel_depths_mm(data)
    if depth_mm is None or not (known := np.flatnonzero(np.isfinite(depth_mm))).size:
        raise InputError(f"the {dim}s have no depth; give one with the columns option or the coords option")
    depths, level = np.unique(depth_mm[known].round(6), return_inverse=True)
    if (dim == "unit" and depths.size > _MOST_BINS) or depths.size > _MOST_DEPTHS:
        n_bins = int(np.clip(known.size // 4, 3, _MOST_BINS if dim == "unit" else _MOST_DEPTHS))
        edges = np.linspace(depths[0], depths[-1], n_bins + 1)
        depths, level = (edges[1:] + edges[:-1]) / 2, np.digitize(depth_mm[known], edges[1:-1])
    place = places_within(level)
    picks = np.full((depths.size, place.max() + 1), -1)
    picks[level, place] = known
    index = xr.Variable(("depth", dim), picks)
    values = data.variable.compute().isel({dim: index}).where(index >= 0)
    coords = {name: label for name, label in data.coords.variables.items() if dim not in label.dims}
    coords["depth"] = xr.Variable("depth", depths, {"units": "mm"})
    return xr.DataArray(values, coords, name=data.name, attrs=data.attrs)


def flat_sites(values: NDArray) -> NDArray[np.bool_]:
    """Which sites, along the last axis, never change while most others do. A dead contact is saved so."""
    samples = values.reshape(-1, values.shape[-1])
    flat = np.fmax.reduce(samples) == np.fmin.reduce(samples)
    return flat & (len(samples) >= _FEWEST_SAMPLES) & (2 * flat.sum() < flat.size)
