"""The decorator of every kernel whose machine code is kept on disk."""

from collections.abc import Callable
from threading import current_thread, main_thread
from typing import Any

from numba import njit

from popsim._core.kernel_cache import cache_for
from popsim._core.threads import worker_pool


def cached_kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Numba's `njit`, free of the GIL. No trouble with the cache stops it, and Ctrl-C is heard as it loads.

    Numba notices edits to a kernel's own file only, so options that may change belong there, not here.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        kernel = njit(nogil=True, **options)(function)
        if kernel is not function:  # as it is under NUMBA_DISABLE_JIT
            # Numba has no public hook for either.
            kernel._cache = cache_for(function)
            kernel._compile_for_args = _off_the_main_thread(kernel._compile_for_args)
        return kernel

    return decorate


def _off_the_main_thread(load: Callable[..., Any]) -> Callable[..., Any]:
    """Python raises KeyboardInterrupt in the main thread, and the compiler's callbacks would swallow it."""

    def load_elsewhere(*arguments: Any) -> Any:
        if current_thread() is not main_thread():
            return load(*arguments)
        with worker_pool(1) as pool:
            return pool.submit(load, *arguments).result()

    return load_elsewhere
