"""Limits that sit above real use, so that a slip of the keyboard is refused at once."""

import psutil

from popsim._core import cgroups
from popsim._core.schema import FieldError

MAX_UNITS = 20_000_000
MAX_SHEET_MM = 100.0
MAX_CONDITIONS = 100_000
MAX_COMPONENTS = 1_000_000
MAX_TRIALS = 10_000_000
MAX_RUNS = 100_000
MAX_DURATION_MS = 3_600_000.0
MAX_STEPS = 100_000_000
MAX_GRID_CELLS = 1024
MAX_PIXELS = 2048  # a side
MAX_POOL_WORK = 100_000_000  # cells times the filter's radius in cells
MAX_BLUR_WORK = 500_000_000  # the same in pixels
MAX_PROBES = 1000
MAX_PROBE_PAIRS = 100_000_000
MAX_SPIKES_PER_BIN = 1_000_000  # leaves room in 32 bits for the largest gain
MAX_THREADS = 1024
MAX_STARTS = 1000
MAX_RESAMPLES = 100_000

MAX_SPEC_BYTES = 64 * 2**20
MAX_NESTING = 32
MAX_ENVELOPE_VALUES = 10_000_000
MAX_ENVELOPE_PIXELS = 4096  # a side
MAX_PICTURE_PIXELS = 8192  # a side
MAX_TABLE_BYTES = 1024 * 2**20
MAX_TABLE_COLUMNS = 10_000
MAX_TABLE_CELLS = 200_000_000


def available_bytes() -> int:
    """Free memory, within what is left of the job's or the container's allowance where there is one."""
    allowed = cgroups.free_bytes(psutil.Process().memory_info().rss)
    return int(min(psutil.virtual_memory().available, allowed))


def check_memory(field: str, what: str, n_bytes: float, remedy: str) -> None:
    """Refuse work whose arrays would not fit in memory."""
    if n_bytes > 50e6 and n_bytes > (available := available_bytes()):
        raise FieldError(
            field,
            f"{what} would need {n_bytes / 1e9:,.1f} GB of memory and {available / 1e9:,.1f} GB is free; "
            f"{remedy}",
        )
