"""The decorator of the kernels that Python calls."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from popsim._core.jit import cached_kernel

_SOURCE = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


def entry(function: Callable[..., Any], **options: Any) -> Any:
    # Numba names its disk cache after the function. Under a fixed name it would miss edits to the other
    # files, and fail on an older version's entries once a type in them had been renamed.
    function.__qualname__ = f"{function.__name__.lstrip('_')}_{_SOURCE:08x}"
    return cached_kernel(error_model="numpy", no_cfunc_wrapper=True, **options)(function)
