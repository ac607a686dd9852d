"""The kernels that are compiled by themselves: those that Python calls, and the stages of the time loop."""

import ctypes
import gc
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from threading import Lock
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from popsim._core.jit import cached_kernel
from popsim.engine.kernels.bundles import BundleType

_SOURCE = zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))

_compiling = Lock()

# A stage takes a bundle and three whole numbers, and returns one. A call through this releases the GIL.
callable_at = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, *[ctypes.c_int64] * 3)


def entry(function: Callable[..., Any], **options: Any) -> Any:
    # Numba names its disk cache after the function. Under a fixed name it would miss edits to the other
    # files, and fail on an older version's entries once a type in them had been renamed.
    function.__qualname__ = f"{function.__name__.lstrip('_')}_{_SOURCE:08x}"
    return cached_kernel(error_model="numpy", **{"no_cfunc_wrapper": True} | options)(function)


@contextmanager
def _without_collection() -> Iterator[None]:
    """The compiler makes so many objects that looking for garbage would take a tenth of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def stage(function: Callable[..., Any]) -> Callable[[BundleType], int]:
    """Returns a function that gives the stage's address, and compiles or loads it when first asked.

    Stages call each other by address, so a run compiles only those that it needs.
    """
    kernel = entry(function, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=False)

    @cache
    def address(bundle: BundleType) -> int:
        signature = types.int64(bundle, types.int64, types.int64, types.int64)
        with _compiling, _without_collection():
            kernel.compile(signature)
        return types.CompileResultWAP(kernel.overloads[signature.args]).address

    return address


@intrinsic
def call_stage(typing: Any, address: Any, bundle: Any, a: Any, b: Any, c: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(64), [value.type for value in values[1:]])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), values[1:])

    return types.int64(types.int64, bundle, types.int64, types.int64, types.int64), codegen
