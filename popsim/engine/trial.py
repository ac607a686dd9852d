"""The working memory of one condition, divided into bands for the threads that share it."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from popsim.engine.kernels.barrier import COUNTERS_PER_THREAD
from popsim.engine.kernels.packets import (
    AFFERENT_STATE,
    BLOCK_STEPS,
    CHANNELS,
    FILTER_STATE,
    N_LAYERS,
    N_TARGETS,
    STAGES,
    Band,
    Circuit,
    Pools,
    Readout,
    State,
    aligned_zeros,
    padded_length,
)
from popsim.engine.kernels.simd import LANES
from popsim.engine.kernels.strips import CLOSED
from popsim.engine.layout import Layout
from popsim.engine.relays import resting_gains


def resting_state(circuit: Circuit, pools: Pools, readout: Readout, n_bins: int, bands: list[Band]) -> State:
    n_packets, (_, n_nodes, row_length) = len(circuit.afferent), pools.scale.shape
    n_slots, n_tap_slots = LANES * n_packets, LANES * len(readout.taps)
    root = np.sqrt(circuit.cortex.floor)
    in_strip = LANES * np.ptp(circuit.cell_start, axis=-1)
    modulator = aligned_zeros(n_slots)
    modulator[:] = root / (1 - np.tile(circuit.feedback, len(in_strip)).repeat(in_strip.ravel()) * root)
    turns, arrivals = aligned_zeros((2, len(bands), COUNTERS_PER_THREAD), np.int64)
    turns[:] = CLOSED
    return State(
        filtered=aligned_zeros((n_packets, 2), FILTER_STATE),
        afferent=aligned_zeros(n_packets, AFFERENT_STATE),
        settled=np.zeros(n_packets, bool),
        settled_strips=np.zeros((n_nodes - 1, N_LAYERS), bool),
        drive=aligned_zeros((BLOCK_STEPS, padded_length(n_slots))),
        relayed=aligned_zeros(n_slots * circuit.relayed),
        surround=aligned_zeros(n_slots * circuit.surrounded),
        potential=aligned_zeros(n_slots),
        modulator=modulator,
        tap_rate=aligned_zeros(n_tap_slots),
        sums=aligned_zeros(2 * n_slots + n_tap_slots),
        blurred=aligned_zeros((2, N_LAYERS, n_nodes - 1, row_length)),
        fields=aligned_zeros((len(bands), *pools.scale.shape)),
        gains=resting_gains(circuit, len(bands)),
        band_start=np.array([0, *(band.end_row for band in bands)]),
        turns=turns,
        arrivals=arrivals,
        out=np.zeros((n_bins, len(readout.row_start) - 1), np.float32),
    )


def make_bands(layout: Layout, pools: Pools, readout: Readout, n_threads: int) -> list[Band]:
    """Bands of rows with about equal numbers of units. There are fewer than `n_threads` if rows are few."""
    rows = np.unique(
        [0, *_even_cuts(layout.strip_start[::N_LAYERS], n_threads)[1:-1], layout.n_cells]
    ).tolist()
    outputs = _even_cuts(readout.row_start, len(rows) - 1).tolist()
    outputs[0], outputs[-1] = 0, len(readout.row_start) - 1
    deposit_length = pools.scale.shape[2] + pools.taps.shape[1] * CHANNELS
    most_slots = LANES * int(np.ptp(layout.cell_start, axis=-1).max())
    return [
        Band(
            thread,
            *own_rows,
            *own_outputs,
            seen=aligned_zeros((2, BLOCK_STEPS, N_TARGETS, LANES)),
            stages=aligned_zeros(BLOCK_STEPS, STAGES),
            roots=aligned_zeros(most_slots),
            currents=aligned_zeros(most_slots),
            energies=aligned_zeros((layout.n_cells, LANES)),
            powers=aligned_zeros(LANES * int(np.diff(readout.tap_start).max())),
            edge=aligned_zeros(LANES),
            deposits=aligned_zeros(deposit_length),
            last_input=aligned_zeros(pools.scale.shape),
        )
        for thread, (own_rows, own_outputs) in enumerate(zip(pairwise(rows), pairwise(outputs), strict=True))
    ]


def _even_cuts(starts: NDArray, n_parts: int) -> NDArray:
    targets = np.linspace(0, starts[-1], n_parts + 1)
    return np.round(np.interp(targets, starts, np.arange(len(starts)))).astype(int)
