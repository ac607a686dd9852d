"""The decorator of the small functions that kernels are made of.

Numba's `njit` would optimize each of them and turn it into machine code, with all that it calls, and do so
again for every constant argument. Only the kernel that they end up in needs that, so here it is left out.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from numba import types
from numba.core import compiler
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function callable from kernels, with positional arguments. It is always inlined."""

    @cache
    def translated(kinds: tuple[Any, ...]) -> Any:
        flags = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.forceinline = True
        flags.error_model = "numpy"
        flags.nrt = False  # without reference counting, passing an array costs nothing
        typing, target = cpu_target.typing_context, cpu_target.target_context
        library = target.codegen().create_library(function.__qualname__)
        # Numba has no public hook for this. If it renames these methods, compiling will only take longer.
        library._optimize_final_module = lambda: None
        library._finalize_final_module = lambda: setattr(library, "_finalized", True)
        return compiler.compile_extra(typing, target, function, kinds, None, flags, {}, library)

    class Typing(AbstractTemplate):
        key = function

        def generic(self, kinds: tuple[Any, ...], keywords: Any) -> Any:
            kinds = tuple(map(types.unliteral, kinds))
            return translated(kinds).signature.return_type(*kinds)

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = translated(signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, values)

    infer_global(function, types.Function(Typing))
    return function
