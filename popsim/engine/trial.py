"""The working memory of one condition, divided into bands for the threads that share it."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from popsim.engine.capacity import recent_steps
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

# What each thread has a copy of, or starts afresh
_OF_THREADS = ("fields", "gains", "last_input", "blurred", "band_start", "turns", "arrivals")


def resting_state(circuit: Circuit, pools: Pools, readout: Readout, n_bins: int, bands: list[Band]) -> State:
    n_packets, (_, n_nodes, row_length) = int(circuit.cell_start[-1, -1, -1]), pools.scale.shape
    n_slots, n_tap_slots = LANES * n_packets, LANES * len(readout.taps)
    root = np.sqrt(circuit.cortex.floor[:n_slots])
    in_strip = LANES * np.ptp(circuit.cell_start, axis=-1)
    modulator = aligned_zeros(n_slots)
    modulator[:] = root / (1 - np.tile(circuit.feedback, len(in_strip)).repeat(in_strip.ravel()) * root)
    turns, arrivals = aligned_zeros((2, len(bands), COUNTERS_PER_THREAD), np.int64)
    turns[:] = CLOSED
    n_recent, at_rest = recent_steps(circuit.layers_per_pass < N_LAYERS), resting_gains(circuit)
    gains = aligned_zeros((len(bands), n_recent, *at_rest.shape))
    gains[:] = at_rest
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
        fields=aligned_zeros((len(bands), n_recent, *pools.scale.shape)),
        gains=gains,
        last_input=aligned_zeros((len(bands), *pools.scale.shape)),
        band_start=np.array([0, *(band.end_row for band in bands)]),
        turns=turns,
        arrivals=arrivals,
        out=np.zeros((n_bins, readout.n_outputs), np.float32),
    )


def copy_state(source: State, target: State) -> None:
    """The two may be divided among different numbers of threads."""
    for name in set(State._fields).difference(_OF_THREADS):
        getattr(target, name)[...] = getattr(source, name)
    for thread, (first, last) in enumerate(pairwise(source.band_start)):
        for name in ("fields", "gains", "last_input"):
            rows = ..., slice(first, last + 1), slice(None)
            getattr(target, name)[rows] = getattr(source, name)[thread][rows]


def make_bands(layout: Layout, pools: Pools, readout: Readout, n_threads: int) -> list[Band]:
    """Bands of rows with about equal numbers of units. There are fewer than `n_threads` if rows are few."""
    rows = np.unique(
        [0, *_even_cuts(layout.strip_start[::N_LAYERS], n_threads)[1:-1], layout.n_cells]
    ).tolist()
    entries = np.diff(readout.row_start).reshape(-1, readout.n_outputs).sum(axis=0)
    outputs = _even_cuts(np.append(0, entries.cumsum()), len(rows) - 1).tolist()
    outputs[0], outputs[-1] = 0, readout.n_outputs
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
            totals=aligned_zeros(pools.scale.shape[1:]),
            edge=aligned_zeros(CHANNELS),
            deposits=aligned_zeros(deposit_length),
        )
        for thread, (own_rows, own_outputs) in enumerate(zip(pairwise(rows), pairwise(outputs), strict=True))
    ]


def _even_cuts(starts: NDArray, n_parts: int) -> NDArray:
    targets = np.linspace(0, starts[-1], n_parts + 1)
    return np.round(np.interp(targets, starts, np.arange(len(starts)))).astype(int)
