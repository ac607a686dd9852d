"""Spatial pools: separable Gaussian filters on the coarse grid, then a first-order filter in time."""

import numpy as np
from numpy.typing import NDArray

from popsim.engine.kernels.packets import CHANNELS, Band, Pools
from popsim.engine.kernels.simd import LANES, Vector, compiled, flushed, load_at, splat, store_at

# Rows are filtered this many vectors at a time, so that the multiply-adds need not wait for each other.
GROUP = 3
NODES_PER_GROUP = GROUP * LANES // CHANNELS


@compiled
def _filter(
    source: NDArray, at: int, stride: int, taps: NDArray, first_tap: int, end_tap: int
) -> tuple[Vector, ...]:
    a = b = c = splat(0.0)
    for tap in range(first_tap, end_tap):
        weight, here = load_at(taps, tap * LANES), at + tap * stride
        a = a + weight * load_at(source, here)
        b = b + weight * load_at(source, here + LANES)
        c = c + weight * load_at(source, here + 2 * LANES)
    return a, b, c


@compiled
def _taps_on_sheet(radius: int, n_cells: int, first_node: int, last_node: int) -> tuple[int, int]:
    """The range of taps that reach a cell from any of these nodes."""
    return max(radius - last_node, 0), min(n_cells + radius - first_node, 2 * radius)


@compiled
def filter_along_x(pools: Pools, layer: int, deposits: NDArray, pad: int, out: NDArray) -> None:
    radius, taps, n_cells = pools.radius[layer], pools.taps[layer], pools.scale.shape[1] - 1
    for group in range(len(out) // (GROUP * LANES)):
        at, node = group * GROUP * LANES, group * NODES_PER_GROUP
        first_tap, end_tap = _taps_on_sheet(radius, n_cells, node, node + NODES_PER_GROUP - 1)
        filtered = _filter(deposits, at + (pad - radius) * CHANNELS, CHANNELS, taps, first_tap, end_tap)
        for part in range(GROUP):
            store_at(out, at + part * LANES, filtered[part])


@compiled
def continue_along_x(pools: Pools, layer: int, deposits: NDArray, edge: NDArray, out: NDArray) -> None:
    """Add the cortex beyond a row's ends, which is taken to be as active as the cells there."""
    for side in range(2):
        outermost, weights = side * (pools.scale.shape[1] - 2), pools.beyond_x[layer, side]
        for channel in range(CHANNELS):
            mean = np.float32(0)
            for inward, weight in enumerate(pools.edge_strip):
                mean += weight * deposits[(outermost + (1 - 2 * side) * inward) * CHANNELS + channel]
            edge[channel] = edge[CHANNELS + channel] = mean
        cell = load_at(edge, 0)
        for at in range(0, len(out), LANES):
            store_at(out, at, load_at(out, at) + cell * load_at(weights, at))


@compiled
def advance_fields(pools: Pools, layer: int, blurred: NDArray, fields: NDArray, band: Band) -> None:
    """Filter along y and step the fields at the band's nodes. Bands both compute the row that they share."""
    radius, taps, (n_rows, row_length) = pools.radius[layer], pools.taps[layer], blurred.shape
    filters = pools.filters[layer]
    keep, take, take_last = load_at(filters, 0), load_at(filters, LANES), load_at(filters, 2 * LANES)
    for row in range(band.first_row, band.end_row + 1):
        field, last, scale = fields[row], band.last_input[layer, row], pools.scale[layer, row]
        first_tap, end_tap = _taps_on_sheet(radius, n_rows, row, row)
        below, above = (
            load_at(pools.beyond_y[layer, 0], row * LANES),
            load_at(pools.beyond_y[layer, 1], row * LANES),
        )
        for start in range(0, row_length, GROUP * LANES):
            corner = start + (row - radius) * row_length
            filtered = _filter(blurred, corner, row_length, taps, first_tap, end_tap)
            for part in range(GROUP):
                at = start + part * LANES
                total = filtered[part]
                for inward in range(len(pools.edge_strip) * pools.continued):
                    low, high = load_at(blurred[inward], at), load_at(blurred[n_rows - 1 - inward], at)
                    total = total + pools.edge_strip[inward] * (below * low + above * high)
                mean = total * load_at(scale, at)
                stepped = keep * load_at(field, at) + take * mean + take_last * load_at(last, at)
                store_at(field, at, flushed(stepped))
                store_at(last, at, mean)
