"""Which units the contacts of a probe hear."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from popsim._core.seeds import stream
from popsim.population.dataset import Units
from popsim.population.parameters import LAYERS, LAYERS_BY_DEPTH

REACH_SIGMAS = 3.0
# The maps change sideways and not with depth, so a stand-in is sought in the same column of the same layer.
_DEPTH_COUNTS, _LAYERS_APART_MM = 0.2, 10.0
_CANDIDATES_PER_CELL = 12

Entries = tuple[NDArray, NDArray, NDArray]  # contact, unit, and its share of the contact's signal


def heard(
    units: Units, position_mm: Sequence[float], depths_mm: NDArray, bottoms_mm: NDArray, pickup_mm: float
) -> Iterator[Entries]:
    """`depths_mm` are the contacts', and `bottoms_mm` those of the layers' lower borders."""
    x_mm, y_mm = units["x_mm"] - position_mm[0], units["y_mm"] - position_mm[1]
    counts = np.ceil(units.shared["cells_per_contact"][_layer_at(depths_mm, bottoms_mm)]).astype(int)
    for count in np.unique(counts).tolist():
        own = np.flatnonzero(counts == count)
        if count:
            shape = len(depths_mm), min(count, len(units)), 3
            places_mm = pickup_mm * stream(0, "cells of a contact").standard_normal(shape)[own]
            places_mm[..., 2] += depths_mm[own, None]
            contact, unit, share = _stand_ins(units, x_mm, y_mm, places_mm, bottoms_mm)
        else:
            contact, unit, share = _all_in_reach(units, x_mm**2 + y_mm**2, depths_mm[own], pickup_mm)
        yield own[contact], unit, share


def _layer_at(depths_mm: NDArray, bottoms_mm: NDArray) -> NDArray:
    return np.take(
        [LAYERS.index(name) for name in LAYERS_BY_DEPTH], np.searchsorted(bottoms_mm[:-1], depths_mm)
    )


def _stand_ins(
    units: Units, x_mm: NDArray, y_mm: NDArray, places_mm: NDArray, bottoms_mm: NDArray
) -> Entries:
    """For each of a contact's cells, at `places_mm` (contact, cell, axis), the nearest unit not yet taken."""
    n_contacts, n_cells, _ = places_mm.shape
    lateral, enough = x_mm**2 + y_mm**2, min(_CANDIDATES_PER_CELL * n_cells, len(units)) - 1
    reach = max(np.partition(lateral, enough)[enough], (places_mm[..., :2] ** 2).sum(axis=-1).max())
    near = np.flatnonzero(lateral <= reach)

    def points(x: NDArray, y: NDArray, depth: NDArray, layer: NDArray) -> NDArray:
        return np.stack([x, y, _DEPTH_COUNTS * depth, _LAYERS_APART_MM * layer], axis=-1)

    tree = KDTree(points(x_mm[near], y_mm[near], units["depth_mm"][near], units.layer[near]))
    x, y, depth = np.moveaxis(places_mm, -1, 0)
    wanted, contacts = points(x, y, depth, _layer_at(depth, bottoms_mm)), np.arange(n_contacts)
    nearest = tree.query(wanted, n_cells)[1].reshape(n_contacts, n_cells, n_cells)
    taken = np.zeros((n_contacts, len(near)), bool)
    for choices in nearest.swapaxes(0, 1):
        first_free = taken[contacts[:, None], choices].argmin(axis=1)
        taken[contacts, choices[contacts, first_free]] = True
    contact, unit = np.nonzero(taken)
    return contact, near[unit], np.full(len(unit), 1 / n_cells)


def _all_in_reach(units: Units, lateral: NDArray, depths_mm: NDArray, pickup_mm: float) -> Entries:
    """Under a Gaussian of distance. Reach counts from the nearest unit, so that no contact is silent."""

    def squared_distance(near: NDArray) -> NDArray:
        return lateral[near] + (units["depth_mm"][near] - depths_mm[:, None]) ** 2

    reach = (REACH_SIGMAS * pickup_mm) ** 2
    farthest_nearest = squared_distance(np.flatnonzero(lateral <= lateral.min() + reach)).min(axis=1).max()
    near = np.flatnonzero(lateral <= farthest_nearest + reach)
    distance = squared_distance(near)
    distance -= distance.min(axis=1, keepdims=True)
    weight = np.where(distance <= reach, np.exp(-distance / (2 * pickup_mm**2)), 0)
    contact, unit = np.nonzero(weight)
    return contact, near[unit], weight[contact, unit] / weight.sum(axis=1)[contact]
