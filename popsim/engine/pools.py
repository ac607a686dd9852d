"""Build the filters that carry activity across the grid."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import correlate1d
from scipy.special import ndtr

from popsim.engine.kernels.packets import CHANNELS, N_LAYERS, Pools, aligned_zeros
from popsim.engine.kernels.pools import NODES_PER_GROUP
from popsim.engine.layout import POOL_REACH_SIGMAS, Layout, default_cells
from popsim.population.dataset import Units


def field_shape(layout: Layout) -> tuple[int, int, int]:
    """(layer, node row, node * channel), with rows padded to whole groups of nodes."""
    n_nodes = layout.n_cells + 1
    return N_LAYERS, n_nodes, math.ceil(n_nodes / NODES_PER_GROUP) * NODES_PER_GROUP * CHANNELS


def make_pools(units: Units, layout: Layout, dt_ms: float) -> Pools:
    n_nodes, shared = layout.n_cells + 1, units.shared
    scale = aligned_zeros(field_shape(layout)).reshape(N_LAYERS, n_nodes, -1, CHANNELS)
    beyond = aligned_zeros((N_LAYERS, 2, *scale.shape[2:]))
    filters, strip = np.zeros((N_LAYERS, 3, CHANNELS)), _edge_strip(units, layout)

    # A layer's feed-forward channels take their settings from the layer that receives them.
    sigma_mm, edge = (np.tile(shared[name][:, None], CHANNELS) for name in ("pool_sigma_mm", "beyond_edge"))
    sigma_mm[:-1, 1:], edge[:-1, 1:] = (
        shared["feedforward_sigma_mm"][1:, None],
        shared["beyond_edge"][1:, None],
    )
    sigma = _sigma_in_cells(sigma_mm, layout)
    radius = np.minimum(np.ceil(POOL_REACH_SIGMAS * sigma.max(axis=1)), layout.n_cells).astype(np.int64)
    taps = np.zeros((N_LAYERS, 2 * radius.max(), CHANNELS))

    for layer in range(N_LAYERS):
        taps[layer, : 2 * radius[layer]] = own = _gaussian(radius[layer], sigma[layer])
        tails = edge[layer] * _tails(n_nodes, sigma[layer])
        beyond[layer, :, :n_nodes] = tails, tails[::-1]
        counts = layout.counts[:, layer]
        scale[layer, :, :n_nodes, 0] = _per_unit(counts, own[:, 0], tails[:, 0], strip)
        filters[layer, :, 0] = _extrapolating_filter(dt_ms / shared["tau_pool_ms"][layer])
        if layer + 1 < N_LAYERS:
            tuning = 2 * shared["feedforward_tuning"][layer + 1]
            per_unit = _per_unit(counts, own[:, 1], tails[:, 1], strip)
            scale[layer, :, :n_nodes, 1:] = per_unit[..., None] * [1, tuning, tuning]
            # These fields run half a step ahead, so their input is already mid-step.
            keep = math.exp(-dt_ms / shared["tau_feedforward_ms"][layer + 1])
            filters[layer, :2, 1:] = [[keep], [1 - keep]]
    return Pools(
        radius,
        taps.astype(np.float32),
        beyond_x=beyond.reshape(N_LAYERS, 2, -1),
        beyond_y=beyond,
        edge_strip=strip.astype(np.float32),
        continued=bool(edge.any()),
        scale=scale.reshape(N_LAYERS, n_nodes, -1),
        filters=filters.astype(np.float32),
    )


def local_means(units: Units, layout: Layout, layer: int, arrays: Iterable[NDArray]) -> Iterator[NDArray]:
    """The means over a layer's pool at each node, or over the whole layer where no unit is in reach."""
    own, n_cells = units.layer == layer, layout.n_cells
    sigma = _sigma_in_cells(units.shared["pool_sigma_mm"][layer], layout)
    taps = _gaussian(min(math.ceil(POOL_REACH_SIGMAS * sigma), n_cells), sigma)[:, 0]
    tails = units.shared["beyond_edge"][layer] * _tails(n_cells + 1, sigma)[:, 0]
    strip = _edge_strip(units, layout)
    scale = _per_unit(layout.counts[:, layer], taps, tails, strip)
    for values in (each[own] if len(each) > 1 else each for each in arrays):
        mean, totals = values.mean(dtype=float), np.zeros(1)
        if np.ptp(values):
            sums = np.bincount(layout.cell[own], values - mean, n_cells**2)
            totals = _filtered(sums.reshape(n_cells, n_cells), taps, tails, strip)
        yield np.maximum(mean + scale * totals, values.min())  # which rounding could pass


def _sigma_in_cells(sigma_mm: NDArray, layout: Layout) -> NDArray:
    """Depositing in cells and reading between nodes spread activity too, by a variance of 1/12 + 1/6."""
    return np.sqrt((sigma_mm / layout.spacing_mm) ** 2 - 1 / 4)


def _gaussian(radius: int, sigma: NDArray) -> NDArray:
    gaussian = np.exp(-0.5 * ((np.arange(-radius, radius)[:, None] + 0.5) / sigma) ** 2)
    return np.where(gaussian > 1e-5, gaussian, 0)


def _tails(n_nodes: int, sigma: NDArray) -> NDArray:
    """(node, channel): the sum of the taps that would lie before the first cell."""
    # The cells' midpoints make the sum an integral of a Gaussian that is narrower by one cell's variance.
    area = math.sqrt(math.tau) * sigma * ndtr(-np.arange(n_nodes)[:, None] / np.sqrt(sigma**2 - 1 / 12))
    return np.where(area > 1e-5, area, 0)


def _edge_strip(units: Units, layout: Layout) -> NDArray:
    """The weights of the cells that stand for the cortex beyond an edge, from the outermost inwards.

    They span one cell of the default grid, so that a finer grid consults the same units.
    """
    width = max(layout.n_cells / default_cells(units), 1) if units.shared["beyond_edge"].any() else 1
    return np.minimum(width - np.arange(math.ceil(width)), 1) / width


def _filtered(cells: NDArray, taps: NDArray, tails: NDArray, strip: NDArray) -> NDArray:
    """From the cells to the nodes, as the kernels do it."""
    for _ in range(2):
        nodes = correlate1d(np.pad(cells.astype(float), ((0, 1), (0, 0))), taps, axis=0, mode="constant")
        first, last = (strip @ each[: len(strip)] for each in (cells, cells[::-1]))
        cells = (nodes + np.outer(tails, first) + np.outer(tails[::-1], last)).T
    return cells


def _per_unit(counts: NDArray, taps: NDArray, tails: NDArray, strip: NDArray) -> NDArray:
    """Dividing by the filtered count makes a pool a weighted mean, whatever the density and at the edges."""
    total = _filtered(counts, taps, tails, strip)
    return np.divide(1, total, out=np.zeros_like(total), where=total > 0)


def _extrapolating_filter(rate: float) -> tuple[float, float, float]:
    """The exact step of a first-order filter whose input keeps the slope of its last step."""
    take = -math.expm1(-rate)
    slope = 1 - take / rate
    return 1 - take, take + slope, -slope
