"""The decorator of every kernel whose machine code is kept on disk."""

from collections.abc import Callable
from typing import Any

from numba import njit


def cached_kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Numba's `njit`, free of the GIL. With nowhere to write a cache, each process compiles for itself.

    Numba notices edits to a kernel's own file only, so options that may change belong there, not here.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:
            # Not the temporary folder instead: other users can write there, and a cache is code.
            return njit(nogil=True, **options)(function)

    return decorate
