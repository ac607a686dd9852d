"""How much a run may hold at once. The run and the estimate of its memory both go by these."""

from popsim.engine.kernels.barrier import THREADS_CAN_MEET
from popsim.engine.kernels.packets import BLOCK_STEPS

BANK_BYTES = 160 * 2**20
CONDITION_BYTES = 204  # per slot, for each condition that is under way
CELL_BYTES = 400  # per cell of the pool grid, for each thread of such a condition
_CACHED_SLOTS = 250_000  # whose cortex takes 12 MB, which a processor's cache may be trusted to hold
_FEWEST_SLOTS_PER_CELL = 100  # for passes: with fewer, the fields that they keep would outweigh the units
_MOST_KEPT = 16
_MOST_PLANES = 2048  # held at once, however few the units, so that a long movie gets under way


def goes_in_passes(n_slots: int, n_cells: int) -> bool:
    """Whether the layers take a block of steps one after another, since together they overflow the cache."""
    return n_slots > max(_CACHED_SLOTS, _FEWEST_SLOTS_PER_CELL * n_cells**2)


def recent_steps(in_passes: bool) -> int:
    """How many steps' fields are kept. A later pass reads those of a whole block, and of its start."""
    return BLOCK_STEPS + 1 if in_passes else 1


def most_running(n_slots: int, threads: int) -> int:
    """How many conditions may share a movie's weights, each holding its state until the movie ends."""
    return max(threads, BANK_BYTES // (CONDITION_BYTES * n_slots))


def most_kept(n_slots: int, n_cells: int) -> int:
    """How many beginnings' states may be kept, for the conditions that go on from them."""
    return min(max(BANK_BYTES // (CONDITION_BYTES * n_slots + CELL_BYTES * n_cells**2), 1), _MOST_KEPT)


def one_at_a_time(n_slots: int, n_cells: int, threads: int) -> bool:
    """Whether all threads work on each condition in turn. They need a few rows of the grid each."""
    return THREADS_CAN_MEET and goes_in_passes(n_slots, n_cells) and 2 * threads <= n_cells


def most_planes(n_slots: int) -> int:
    return min(BANK_BYTES // (4 * n_slots), _MOST_PLANES)
