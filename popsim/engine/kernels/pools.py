"""Spatial pools: separable Gaussian filters on the coarse grid, then a first-order filter in time."""

import numpy as np
from numpy.typing import NDArray

from popsim.engine.kernels.inlining import compiled
from popsim.engine.kernels.packets import CHANNELS, Band, Pools, State
from popsim.engine.kernels.simd import LANES, Vector, flushed, load_at, splat, store_at, tiled_at

# Rows are filtered this many vectors at a time, so that the multiply-adds need not wait for each other.
GROUP = 5
NODES_PER_GROUP = GROUP * LANES // CHANNELS


Group = tuple[Vector, ...]


@compiled
def _added(sums: Group, weight: Vector, source: NDArray, at: int) -> Group:
    return (
        sums[0] + weight * load_at(source, at),
        sums[1] + weight * load_at(source, at + LANES),
        sums[2] + weight * load_at(source, at + 2 * LANES),
        sums[3] + weight * load_at(source, at + 3 * LANES),
        sums[4] + weight * load_at(source, at + 4 * LANES),
    )


@compiled
def _filter(source: NDArray, at: int, stride: int, taps: NDArray, first_tap: int, end_tap: int) -> Group:
    sums: Group = splat(0.0), splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    for tap in range(first_tap, end_tap):
        sums = _added(sums, tiled_at(taps, tap * CHANNELS), source, at + tap * stride)
    return sums


@compiled
def _store(out: NDArray, at: int, sums: Group) -> None:
    for part in range(GROUP):
        store_at(out, at + part * LANES, sums[part])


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
        _store(out, at, _filter(deposits, at + (pad - radius) * CHANNELS, CHANNELS, taps, first_tap, end_tap))


@compiled
def continue_along_x(pools: Pools, layer: int, deposits: NDArray, edge: NDArray, out: NDArray) -> None:
    """Add the cortex beyond a row's ends, which is taken to be as active as the cells there."""
    for side in range(2):
        outermost, weights = side * (pools.scale.shape[1] - 2), pools.beyond_x[layer, side]
        for channel in range(CHANNELS):
            mean = np.float32(0)
            for inward, weight in enumerate(pools.edge_strip):
                mean += weight * deposits[(outermost + (1 - 2 * side) * inward) * CHANNELS + channel]
            edge[channel] = mean
        cell = tiled_at(edge, 0)
        for at in range(0, len(out), LANES):
            store_at(out, at, load_at(out, at) + cell * load_at(weights, at))


@compiled
def advance_fields(
    pools: Pools, state: State, band: Band, layer: int, blurred: NDArray, before: int, after: int
) -> None:
    """Filter along y, and step the band's fields from one recent step to the next.

    Two bands both compute the row of nodes that they share.
    """
    radius, taps, (n_rows, row_length) = pools.radius[layer], pools.taps[layer], blurred.shape
    filters, scale, last = pools.filters[layer], pools.scale[layer], state.last_input[band.thread, layer]
    old, new = state.fields[band.thread, before, layer], state.fields[band.thread, after, layer]
    keep, take, take_last = tiled_at(filters, 0), tiled_at(filters, CHANNELS), tiled_at(filters, 2 * CHANNELS)
    for row in range(band.first_row, band.end_row + 1):
        first_tap, end_tap = _taps_on_sheet(radius, n_rows, row, row)
        below = tiled_at(pools.beyond_y[layer, 0], row * CHANNELS)
        above = tiled_at(pools.beyond_y[layer, 1], row * CHANNELS)
        for start in range(0, row_length, GROUP * LANES):
            sums = _filter(blurred, start + (row - radius) * row_length, row_length, taps, first_tap, end_tap)
            for inward in range(len(pools.edge_strip) * pools.continued):
                weight = pools.edge_strip[inward]
                sums = _added(sums, weight * below, blurred, start + inward * row_length)
                sums = _added(sums, weight * above, blurred, start + (n_rows - 1 - inward) * row_length)
            _store(band.totals, row * row_length + start, sums)
    for at in range(band.first_row * row_length, (band.end_row + 1) * row_length, LANES):
        mean = load_at(band.totals, at) * load_at(scale, at)
        store_at(new, at, flushed(keep * load_at(old, at) + take * mean + take_last * load_at(last, at)))
        store_at(last, at, mean)
