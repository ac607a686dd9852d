"""How many threads to use, and a pool of them that Ctrl-C does not wait for.

Kernels release the GIL and run on ordinary Python threads. Numba's own threading layers are avoided:
`workqueue` is not thread-safe and `omp` is not fork-safe.
"""

import math
import os
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from numbers import Integral
from threading import Thread

from popsim._core import cgroups
from popsim._core.limits import MAX_THREADS
from popsim.errors import InputError

_PATIENCE_S = 0.4


def thread_count(threads: int | None = None) -> int:
    """`threads` if given, else POPSIM_THREADS if set, else the cores that this process may use."""
    if threads is not None:
        if not isinstance(threads, Integral) or not 1 <= int(threads) <= MAX_THREADS:
            raise InputError(f"threads: must be a whole number from 1 to {MAX_THREADS}, not {threads!r}")
        return int(threads)
    if setting := os.environ.get("POPSIM_THREADS", "").strip():
        if not setting.isdecimal() or not 1 <= float(setting) <= MAX_THREADS:
            raise InputError(
                f"POPSIM_THREADS: must be a whole number from 1 to {MAX_THREADS}, not {setting!r}"
            )
        return int(setting)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, cgroups.processors()))


@contextmanager
def worker_pool(n_threads: int) -> Iterator[ThreadPoolExecutor]:
    """Threads for compiled code, which leave the main thread free to hear Ctrl-C, even during compilation.

    After an interrupt, no more tasks begin, and any that are slow to end are left to do so by themselves.
    """
    pool = ThreadPoolExecutor(n_threads, thread_name_prefix="popsim")
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        if isinstance(sys.exception(), KeyboardInterrupt):
            waiter = Thread(target=pool.shutdown, daemon=True)
            waiter.start()
            waiter.join(_PATIENCE_S)
        else:
            pool.shutdown()
