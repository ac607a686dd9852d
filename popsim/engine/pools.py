"""Build the filters that carry activity across the grid."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import correlate1d

from popsim.engine.kernels.packets import CHANNELS, N_LAYERS, Pools, aligned_zeros
from popsim.engine.kernels.pools import NODES_PER_GROUP
from popsim.engine.kernels.simd import LANES
from popsim.engine.layout import POOL_REACH_SIGMAS, Layout
from popsim.population.dataset import Units


def make_pools(units: Units, layout: Layout, dt_ms: float) -> Pools:
    n_nodes, shared = layout.n_cells + 1, units.shared
    scale = aligned_zeros(
        (N_LAYERS, n_nodes, math.ceil(n_nodes / NODES_PER_GROUP) * NODES_PER_GROUP, CHANNELS)
    )
    filters = np.zeros((N_LAYERS, 3, CHANNELS))

    # A layer's feed-forward channels take their settings from the layer that receives them.
    sigma_mm = np.tile(shared["pool_sigma_mm"][:, None], CHANNELS)
    sigma_mm[:-1, 1:] = shared["feedforward_sigma_mm"][1:, None]
    # Depositing in cells and interpolating between nodes spread activity too, by a variance of 1/12 + 1/6.
    sigma = np.sqrt((sigma_mm / layout.spacing_mm) ** 2 - 1 / 4)
    radius = np.minimum(np.ceil(POOL_REACH_SIGMAS * sigma.max(axis=1)), layout.n_cells).astype(np.int64)
    taps = np.zeros((N_LAYERS, 2 * radius.max(), CHANNELS))

    for layer in range(N_LAYERS):
        offsets = np.arange(-radius[layer], radius[layer])[:, None] + 0.5
        gaussian = np.exp(-0.5 * (offsets / sigma[layer]) ** 2)
        taps[layer, : len(offsets)] = own = np.where(gaussian > 1e-5, gaussian, 0)
        scale[layer, :n_nodes, :n_nodes, 0] = _per_unit(layout.counts[:, layer], own[:, 0])
        filters[layer, :, 0] = _extrapolating_filter(dt_ms / shared["tau_pool_ms"][layer])
        if layer + 1 < N_LAYERS:
            tuning = 2 * shared["feedforward_tuning"][layer + 1]
            per_unit = _per_unit(layout.counts[:, layer], own[:, 1])
            scale[layer, :n_nodes, :n_nodes, 1:] = per_unit[..., None] * [1, tuning, tuning]
            # These fields run half a step ahead, so their input is already mid-step.
            keep = math.exp(-dt_ms / shared["tau_feedforward_ms"][layer + 1])
            filters[layer, :2, 1:] = [[keep], [1 - keep]]
    return Pools(radius, _for_two_nodes(taps), scale.reshape(N_LAYERS, n_nodes, -1), _for_two_nodes(filters))


def _per_unit(counts: NDArray, taps: NDArray) -> NDArray:
    """Dividing by the filtered count makes a pool a weighted mean, whatever the density and at the edges."""
    total = np.pad(counts.astype(float), (0, 1))
    for axis in (0, 1):
        total = correlate1d(total, taps, axis=axis, mode="constant")
    return np.divide(1, total, out=np.zeros_like(total), where=total > 0)


def _extrapolating_filter(rate: float) -> tuple[float, float, float]:
    """The exact step of a first-order filter whose input keeps the slope of its last step."""
    take = -math.expm1(-rate)
    slope = 1 - take / rate
    return 1 - take, take + slope, -slope


def _for_two_nodes(channels: NDArray) -> NDArray[np.float32]:
    lanes = aligned_zeros((*channels.shape[:-1], LANES))
    lanes[:] = np.tile(channels, LANES // CHANNELS)
    return lanes
