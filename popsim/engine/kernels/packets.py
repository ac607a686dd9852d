"""The memory layout of the kernels' arrays.

A packet holds eight units of one layer and one grid cell, one vector per field. The potentials of spare
lanes stay zero. Packets are ordered by grid row, then layer, then grid column, so that a strip (one layer of
one row) or a band of rows is one run of memory. A unit's slot is 8 * its packet + its lane.
Rates are per step: `dt / tau`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from popsim.engine.kernels.simd import LANES, LINE

N_LAYERS = 3
# What each grid cell passes on: y u for the normalization pool, then v, v cos 2theta and v sin 2theta
# for the next layer.
CHANNELS = 4
# The afferents get no feedback, so they run this many steps at a time without leaving the registers.
BLOCK_STEPS = 16
# The sums that an eye's terms add to
REAL, IMAGINARY, POOL, ENERGY = range(N_TARGETS := 4)
# What then becomes of them. SUMMED: nothing. RESCALED: the drive takes the size of the energy's root.
# DIRECTED: the drive is filtered, to favour one direction. In the last two, the pool's root is taken.
SUMMED, RESCALED, DIRECTED = range(3)
# A layer's mean unit at a node: its modulator, its potential / its input, and that times its afferent weight
MODULATOR, OF_CURRENT, OF_DRIVE = range(GAIN_PLANES := 3)
# One grating in an eye: two rows for each part of the drive, with the same two signals, and one for the pool
SINGLE_ROWS = 5


def _packet(*fields: str, **nested: np.dtype) -> np.dtype:
    return np.dtype([(field, np.float32, (LANES,)) for field in fields] + list(nested.items()))


# Each filter keeps a decaying sum of its input, and adds a multiple of that sum to the input.
FILTERS = _packet(
    "rising_decay", "rising_share", "fading_decay", "fading_share", "direction_decay", "cos", "sin"
)
FILTER_STATE = _packet(
    "rising_real",
    "rising_imaginary",
    "fading_real",
    "fading_imaginary",
    "slow_real",
    "slow_imaginary",
    "pool",
)
_EYE = _packet("own_pool", "other_now", "other_lagging")
# What the released equations lack is kept apart, so that they need not carry it through the cache.
REFINEMENTS = _packet(
    *("pool_decay", "pool_now", "pool_lagging", "incoherent"),
    *("half_adaptation", "adaptation_tuning", "left_by_drive", "right_by_drive"),
)
AFFERENT = _packet(
    *("rest", "pool_share", "adapted_share", "adaptation_rate", "saturation", "lag_decay"),
    *("complexity", "binocular_adaptation", "binocular_rate", "half_weight"),
    left=_EYE,
    right=_EYE,
)
_EYE_STATE = _packet("real", "imaginary", "lagging", "adapted")
AFFERENT_STATE = _packet("adapted", "output", left=_EYE_STATE, right=_EYE_STATE)
STAGES = _packet("left_conductance", "right_conductance", "real", "imaginary", "excess")
TAP = np.dtype([("slot", np.int32, (LANES,)), *_packet("exponent", "gain", "refractory").descr])


def aligned_zeros(shape: int | tuple[int, ...], dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """Zeros that start on a cache line, so that no vector straddles two."""
    n_bytes = math.prod(np.atleast_1d(shape).tolist()) * np.dtype(dtype).itemsize
    raw = np.zeros(n_bytes + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + n_bytes].view(dtype).reshape(shape)


def padded_length(n_values: int) -> int:
    """An odd number of cache lines, so that the rows of an array fall in different cache sets."""
    return LINE * (n_values // LINE + 1 | 1)


class Cortex(NamedTuple):
    """One value per slot. These are read every step, a few at a time, so each has an array of its own."""

    x: NDArray  # within the cell, from 0 to 1
    y: NDArray
    cos: NDArray  # of twice the preferred orientation
    sin: NDArray
    feedforward_weight: NDArray
    pool_weight: NDArray
    surround_weight: NDArray
    floor: NDArray  # u at rest
    potential_steps: NDArray  # tau / dt
    modulator_steps: NDArray


class Relays(NamedTuple):
    """The mean unit of each layer that has another after it, laid out as the pools are, in channel 0."""

    floor: NDArray  # (layer, node row, node * channel)
    pool_weight: NDArray
    surround_weight: NDArray
    modulator_steps: NDArray
    afferent_weight: NDArray
    direct: NDArray  # (layer,): the share of the input that is not relayed
    rate: NDArray  # (layer,)
    input_gain: np.float32


class Circuit(NamedTuple):
    """What never changes during a simulation."""

    cell_start: NDArray  # (row, layer, column + 1): the first packet of each cell
    filters: NDArray  # (packet,)
    afferent: NDArray  # (packet,)
    refinements: NDArray  # (packet,)
    cortex: Cortex
    relays: Relays
    refined: bool  # whether any unit has a filtered drive, a lagging pool, tuned adaptation or subunits
    saturates: bool  # whether any unit's interocular suppression does
    adaptation_stride: int  # the steps that monocular adaptation takes as one, if `refined`
    size_stride: int  # how often it looks at the size of the drive. Both are powers of 2.
    adapts_binocularly: bool
    relayed: bool
    surrounded: bool
    alike: bool  # whether a layer's units share their pool weight and time constants, so one packet's will do
    feedback: NDArray  # (layer,): the modulator's on itself
    leak: np.float32  # 1 - the recurrent weight
    feeds_forward: bool


class Pools(NamedTuple):
    """Filters from the grid's cells to its nodes, which lie at the cells' corners."""

    radius: NDArray  # (layer,) in cells
    taps: NDArray  # (layer, tap, lane): two nodes' worth of channels
    beyond_x: NDArray  # (layer, side, node * channel): what an edge cell adds for the cortex beyond it
    beyond_y: NDArray  # (layer, side, node row, lane): the same, for two nodes
    edge_strip: NDArray  # (cell,): the weights that make such a cell of the outermost ones
    continued: bool  # whether any cortex lies beyond the edges
    scale: NDArray  # (layer, node row, node * channel): 1 / the filtered number of units
    filters: NDArray  # (layer, 3, lane): weights of the old value, this step's input and the last step's


class Readout(NamedTuple):
    """A sparse matrix from the sums over a time bin to the outputs. See `State.sums` for its columns."""

    row_start: NDArray
    column: NDArray
    weight: NDArray
    taps: NDArray  # (tap packet,): the units whose rate is needed
    tap_start: NDArray  # (strip + 1,)
    sum_potential: bool
    sum_current: bool
    steps_per_bin: int


class Inputs(NamedTuple):
    """One condition during one run of steps. Each row adds a plane of weights times a signal to one sum."""

    weights: NDArray  # (plane, slot)
    planes: NDArray  # (row,)
    signals: NDArray  # (layer, row, step), in whole blocks
    rows: NDArray  # those that are not 0, in groups
    row_start: NDArray  # (layer * block * eye * target + 1,): where each group starts in `rows`
    steady: NDArray  # (layer, block): whether the signals stay as they were in the step before the block
    mixing: int
    single: bool  # whether each eye has just its SINGLE_ROWS, and they are SUMMED


class Treatments(NamedTuple):
    """One condition's interventions, during one run of steps."""

    layers: NDArray  # (intervention, layer): whether it acts there
    gain: NDArray  # (intervention,)
    current: NDArray
    x: NDArray  # in cells, from the sheet's corner
    y: NDArray
    radius: NDArray
    shares: NDArray  # (intervention, step): how much of the step it lasts
    input_gain: NDArray  # (slot,): beta, or 0 in a spare lane
    relay_gain: NDArray  # (slot,): that times the unit's afferent weight


class State(NamedTuple):
    """What the threads that simulate one condition share."""

    filtered: NDArray  # (packet, eye)
    afferent: NDArray  # (packet,)
    settled: NDArray  # (packet,): whether the last block left the afferents' state as it was
    settled_strips: NDArray  # (row, layer): whether that holds for all of their packets
    drive: NDArray  # (step in block, slot): the afferents' output, mid-step
    relayed: NDArray  # (slot,): what of it has come through the earlier layers
    surround: NDArray  # (slot,): its part of u, in the middle of the last step
    potential: NDArray  # (slot,)
    modulator: NDArray  # (slot,), half a step behind
    tap_rate: NDArray  # (tap slot,)
    sums: NDArray  # potential by slot, current by slot, then evoked rate by tap slot
    blurred: NDArray  # (step parity, layer, row, node * channel): deposits filtered along x
    fields: NDArray  # (thread, layer, node row, node * channel): each thread steps those of its band
    gains: NDArray  # (thread, layer, GAIN_PLANES, node row, node * channel): those of `Relays`
    band_start: NDArray  # (thread + 1,) in rows
    turns: NDArray  # (thread, cache line): how many of its band's strips have been taken in this step
    arrivals: NDArray  # (thread, cache line)
    out: NDArray  # (bin, output)


class Band(NamedTuple):
    """One thread's share of a condition, and its private arrays."""

    thread: int
    first_row: int
    end_row: int
    first_output: int
    end_output: int
    seen: NDArray  # (eye, step in block, target, lane): one packet's sums
    stages: NDArray  # (step in block,): what one packet's loops hand to each other
    roots: NDArray  # (slot,) for one strip
    currents: NDArray  # like `roots`
    energies: NDArray  # (cell, lane) for one strip
    powers: NDArray  # (tap slot,) for one strip
    edge: NDArray  # (lane,): a cell's channels, twice
    deposits: NDArray  # (cell * channel,) for one strip, with zeros on both sides
    last_input: NDArray  # (layer, node row, node * channel): the fields' input in the step before
