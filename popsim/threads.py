"""How many threads to use.

Kernels release the GIL and run on ordinary Python threads. Numba's own threading layers are avoided:
`workqueue` is not thread-safe and `omp` is not fork-safe.
"""

import os
from numbers import Integral

from popsim.errors import InputError


def thread_count(threads: int | None = None) -> int:
    """`threads` if given, else POPSIM_THREADS if set, else the cores that this process may use."""
    if threads is not None:
        if not isinstance(threads, Integral) or threads < 1:
            raise InputError(f"threads: must be a whole number of at least 1, not {threads!r}")
        return int(threads)
    if setting := os.environ.get("POPSIM_THREADS", "").strip():
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(f"POPSIM_THREADS: must be a whole number of at least 1, not {setting!r}")
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
