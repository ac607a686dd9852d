"""A barrier for the threads that share one condition. They meet every step, far too often for a lock."""

import os
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from popsim.engine.kernels.inlining import compiled

# A waiting thread must be able to give up its core, or a busy machine would stall.
THREADS_CAN_MEET = os.name == "posix"
COUNTERS_PER_THREAD = 16  # two cache lines of int64, so that no two threads write to one
_SPINS_BEFORE_YIELDING = 2000


@intrinsic
def acquire(typing: Any, array: Any, offset: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        return builder.load_atomic(builder.gep(data, [values[1]]), "acquire", 8)

    return types.int64(array, types.intp), codegen


@intrinsic
def release(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        builder.store_atomic(values[2], builder.gep(data, [values[1]]), "release", 8)

    return types.void(array, types.intp, types.int64), codegen


@intrinsic
def _yield_core(typing: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> None:
        if THREADS_CAN_MEET:
            kind = ir.FunctionType(ir.IntType(32), [])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, "sched_yield"), [])

    return types.void(), codegen


@compiled
def meet(arrivals: NDArray, thread: int, stop: NDArray) -> bool:
    """Wait until every thread has arrived as often as this one. False if `stop` is set instead."""
    count = arrivals[thread, 0] + 1
    release(arrivals, thread * COUNTERS_PER_THREAD, count)
    for other in range(len(arrivals)):
        spins = 0
        while acquire(arrivals, other * COUNTERS_PER_THREAD) < count:
            if acquire(stop, 0):
                return False
            spins += 1
            if spins > _SPINS_BEFORE_YIELDING:
                _yield_core()
    return True
