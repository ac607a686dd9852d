"""Share out one step's strips. A strip is one layer of one grid row.

A thread takes its own band's strips, then helps with the others', so that a slower core holds nobody up.
A strip's numbers do not depend on who steps it.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic

from popsim.engine.kernels.barrier import COUNTERS_PER_THREAD, release
from popsim.engine.kernels.inlining import compiled
from popsim.engine.kernels.packets import N_LAYERS, State

NONE_LEFT = -1
CLOSED = 2**32  # more turns than any band has strips


@intrinsic
def _count_up(typing: Any, array: Any, offset: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        one = context.get_constant(types.int64, 1)
        return builder.atomic_rmw("add", builder.gep(data, [values[1]]), one, "acq_rel")

    return types.int64(array, types.intp), codegen


@compiled
def offer_strips(state: State, thread: int) -> None:
    """Once a band's fields are ready. Until then its count of turns is used up, so nobody takes a strip."""
    release(state.turns, thread * COUNTERS_PER_THREAD, 0)


@compiled
def take_strip(state: State, owner: int, first_layer: int, n_layers: int, step: int) -> int:
    """Back and forth, so that a step starts with the strips that are still in the cache."""
    turn, first_row = _count_up(state.turns, owner * COUNTERS_PER_THREAD), state.band_start[owner]
    n_strips = n_layers * (state.band_start[owner + 1] - first_row)
    if turn >= n_strips:
        return NONE_LEFT
    turn = n_strips - 1 - turn if step % 2 else turn
    return N_LAYERS * first_row + first_layer + (turn if n_layers == N_LAYERS else N_LAYERS * turn)
