"""Limits that sit above real use, so that a slip of the keyboard is refused at once."""

from pathlib import Path

import psutil

from popsim.schema import FieldError

MAX_UNITS = 20_000_000
MAX_SHEET_MM = 100.0
MAX_CONDITIONS = 100_000
MAX_DURATION_MS = 3_600_000.0
MAX_STEPS = 100_000_000
MAX_GRID_CELLS = 1024
MAX_SPEC_BYTES = 64 * 2**20

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def available_bytes() -> int:
    """Free memory, within the container's allowance where there is one."""
    available = int(psutil.virtual_memory().available)
    try:
        return min(available, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):
        return available


def check_memory(field: str, what: str, n_bytes: float, remedy: str) -> None:
    """Refuse work whose arrays would not fit in memory."""
    if n_bytes > 50e6 and n_bytes > (available := available_bytes()):
        raise FieldError(
            field,
            f"{what} would need {n_bytes / 1e9:,.1f} GB of memory and {available / 1e9:,.1f} GB is free; "
            f"{remedy}",
        )
