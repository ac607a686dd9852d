"""The memory layout of the kernels' arrays.

A packet holds units of one layer and one grid cell, one in each lane of a vector. The potentials of spare
lanes stay zero. Packets are ordered by grid row, then layer, then grid column, so that a strip (one layer of
one row) or a band of rows is one run of memory. A unit's slot is LANES * its packet + its lane.
Rates are per step: `dt / tau`.
"""

import math
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from popsim.engine.kernels.inlining import compiled
from popsim.engine.kernels.simd import LANES, LINE, Vector, load_at, prefetch

N_LAYERS = 3
# What each grid cell passes on: y u for the normalization pool, then v, v cos 2theta and v sin 2theta
# for the next layer.
CHANNELS = 4
# The afferents get no feedback, so they run this many steps at a time without leaving the registers.
BLOCK_STEPS = 16
LONGEST_SIZE_STRIDE = 4
# The sums that an eye's terms add to
REAL, IMAGINARY, POOL, ENERGY = range(N_TARGETS := 4)
# What then becomes of them. SUMMED: nothing. RESCALED: the drive takes the size of the energy's root.
# DIRECTED: the drive is filtered, to favour one direction. In the last two, the pool's root is taken.
SUMMED, RESCALED, DIRECTED = range(3)
# A layer's mean unit at a node: its modulator, its potential / its input, and that times its afferent weight
MODULATOR, OF_CURRENT, OF_DRIVE = range(GAIN_PLANES := 3)
SHARED_LENGTH = N_LAYERS * LANES  # of a coefficient that all units of a layer share
COEFFICIENTS_AHEAD = 3 * LANES  # slots, by which the afferents prefetch those and their weights


_PAGE_BYTES = 4096
_shifts = cycle([5 * 64 * turn % _PAGE_BYTES for turn in range(64)])


def _packet(*fields: str, **nested: np.dtype) -> np.dtype:
    return np.dtype([(field, np.float32, (LANES,)) for field in fields] + list(nested.items()))


FILTER_STATE = _packet(
    "rising_real",
    "rising_imaginary",
    "fading_real",
    "fading_imaginary",
    "slow_real",
    "slow_imaginary",
    "pool",
)
_EYE_STATE = _packet("real", "imaginary", "lagging", "adapted")
AFFERENT_STATE = _packet("adapted", "output", left=_EYE_STATE, right=_EYE_STATE)
STAGES = _packet("left_conductance", "right_conductance", "real", "energy")
TAP = _packet("exponent", "gain", "refractory")


def aligned_zeros(shape: int | tuple[int, ...], dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """Zeros that start on a cache line, so that no vector straddles two.

    Large arrays would all start alike within a page, and so compete for the same few places in the cache.
    """
    n_bytes = math.prod(shape if isinstance(shape, tuple) else (shape,)) * np.dtype(dtype).itemsize
    shift = next(_shifts) if n_bytes > 16 * _PAGE_BYTES else 0
    raw = np.zeros(n_bytes + shift + 64, np.uint8)
    start = shift + -raw.ctypes.data % 64
    return raw[start : start + n_bytes].view(dtype).reshape(shape)


def padded_length(n_values: int) -> int:
    """An odd number of cache lines, so that the rows of an array fall in different cache sets."""
    return LINE * (n_values // LINE + 1 | 1)


@compiled
def coefficient(values: NDArray, layer: int, slot: int) -> Vector:
    """Read one of the arrays below. Each has a value for every slot, or one vector for each layer."""
    return load_at(values, slot if len(values) > SHARED_LENGTH else layer * LANES)


@compiled
def afferent_coefficient(values: NDArray, layer: int, slot: int) -> Vector:
    """The same, for those that are read too seldom to stay in the cache."""
    prefetch(values, slot + COEFFICIENTS_AHEAD if len(values) > SHARED_LENGTH else 0)
    return coefficient(values, layer, slot)


class Filters(NamedTuple):
    """Each filter keeps a decaying sum of its input, and adds a multiple of that sum to the input."""

    rising_decay: NDArray
    rising_share: NDArray
    fading_decay: NDArray
    fading_share: NDArray
    direction_decay: NDArray
    cos: NDArray
    sin: NDArray


class Wiring(NamedTuple):
    """The weights of the three parts of one eye's pool, and of the drive's size in adaptation's target."""

    own_pool: NDArray
    other_now: NDArray
    other_lagging: NDArray
    by_drive: NDArray


class Afferent(NamedTuple):
    left: Wiring
    right: Wiring
    rest: NDArray
    pool_share: NDArray
    adapted_share: NDArray
    adaptation_rate: NDArray
    saturation: NDArray
    lag_decay: NDArray
    complexity: NDArray
    binocular_adaptation: NDArray
    binocular_rate: NDArray
    half_weight: NDArray


class Refinements(NamedTuple):
    """What the released equations lack."""

    pool_decay: NDArray
    pool_now: NDArray
    pool_lagging: NDArray
    incoherent: NDArray
    half_adaptation: NDArray
    adaptation_tuning: NDArray


class Cortex(NamedTuple):
    """The first seven always have a value for every slot."""

    x: NDArray  # within the cell, from 0 to 1
    y: NDArray
    cos: NDArray  # of twice the preferred orientation
    sin: NDArray
    floor: NDArray  # u at rest
    feedforward_weight: NDArray  # 0 in a spare lane
    surround_weight: NDArray
    pool_weight: NDArray
    potential_steps: NDArray  # tau / dt
    modulator_steps: NDArray
    modulator_rate: NDArray  # its share of the way to the root of u, if it has no feedback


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
    filters: Filters
    afferent: Afferent
    refinements: Refinements
    cortex: Cortex
    relays: Relays
    refined: bool  # whether any unit has a filtered drive, a lagging pool, tuned adaptation or subunits
    saturates: bool  # whether any unit's interocular suppression does
    adaptation_stride: int  # the steps that monocular adaptation takes as one, if `refined`
    size_stride: int  # how often it looks at the size of the drive. Both are powers of 2.
    adapts_binocularly: bool
    relayed: bool
    surrounded: bool
    feedback: NDArray  # (layer,): the modulator's on itself
    leak: np.float32  # 1 - the recurrent weight
    feeds_forward: bool
    layers_per_pass: int  # that go through a block of steps together: all of them, or 1


class Pools(NamedTuple):
    """Filters from the grid's cells to its nodes, which lie at the cells' corners."""

    radius: NDArray  # (layer,) in cells
    taps: NDArray  # (layer, tap, channel)
    beyond_x: NDArray  # (layer, side, node * channel): what an edge cell adds for the cortex beyond it
    beyond_y: NDArray  # (layer, side, node row, channel): the same
    edge_strip: NDArray  # (cell,): the weights that make such a cell of the outermost ones
    continued: bool  # whether any cortex lies beyond the edges
    scale: NDArray  # (layer, node row, node * channel): 1 / the filtered number of units
    filters: NDArray  # (layer, 3, channel): weights of the old value, this step's input and the last step's


class Readout(NamedTuple):
    """A sparse matrix from the sums over a time bin to the outputs. See `State.sums` for its columns."""

    row_start: NDArray  # (pass * output + 1,)
    column: NDArray
    weight: NDArray
    n_outputs: int
    taps: NDArray  # (tap packet,): the units whose rate is needed
    tapped: NDArray  # (tap slot,): their slots
    tap_start: NDArray  # (strip + 1,)
    sum_potential: bool
    sum_current: bool
    steps_per_bin: int


class Inputs(NamedTuple):
    """One condition during one run of steps. Each row adds a plane of weights times a signal to one sum."""

    weights: NDArray  # (plane, slot)
    planes: NDArray  # (row,)
    signals: NDArray  # (layer, row, step), in whole blocks. The last row is all zeros.
    rows: NDArray  # those that are not 0, in groups
    row_start: NDArray  # (layer * block * eye * target + 1,): where each group starts in `rows`
    steady: NDArray  # (layer, block): whether the signals stay as they were in the step before the block
    mixing: int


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
    # Each thread steps these three at the nodes of its band. Recent steps are kept for the later passes.
    fields: NDArray  # (thread, recent step, layer, node row, node * channel)
    gains: NDArray  # (thread, recent step, layer, GAIN_PLANES, node row, node * channel): those of `Relays`
    last_input: NDArray  # (thread, layer, node row, node * channel): the fields' input in the step before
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
    totals: NDArray  # (node row, node * channel): one layer's filtered deposits
    edge: NDArray  # (channel,)
    deposits: NDArray  # (cell * channel,) for one strip, with zeros on both sides


class Job(NamedTuple):
    """All that one thread needs for one run of steps."""

    circuit: Circuit
    pools: Pools
    readout: Readout
    state: State
    band: Band
    inputs: Inputs
    treatments: Treatments
    stop: NDArray  # (1,): not 0 once the threads are to give up
    stages: NDArray  # the addresses of the code for the afferents and for the cortex
