"""A vector of float32 values for Numba, with ordinary arithmetic: 16 with AVX-512, and otherwise 8.

Writing the vectors out, instead of hoping that the compiler finds them, keeps short loops fast and fixes
the order of every sum. LLVM maps eight lanes to AVX2, or to pairs of SSE or NEON registers.

Offsets count float32 values from the start of a contiguous array and are not checked.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

from popsim.engine.kernels.inlining import compiled

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = 16 if "+avx512f" in _FEATURES.split(",") else 8
LINE = 16  # float32 values in a cache line
# Smaller states are set to zero: as denormals they would slow some processors a hundredfold.
NEGLIGIBLE = 1e-12
HALF_LOG2_E = 0.5 / math.log(2)  # turns a Gaussian into a power of 2

Vector = Any  # exists only inside compiled code

_INT = ir.IntType(32)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(_INT, LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float32x{LANES}")


_VECTOR = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front_type: Any) -> None:
        super().__init__(manager, front_type, _FLOATS)


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(lanes)), lanes))


def _widen(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _VECTOR:
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    single = builder.insert_element(ir.Constant(_FLOATS, ir.Undefined), scalar, _INT(0))
    return _shuffle(builder, single, single, [0] * LANES)


def _lanewise(emit: Callable[..., Any], *kinds: Any) -> tuple[Any, Callable[..., Any]]:
    """The signature and code of an operation whose scalar arguments fill all lanes."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_widen(context, builder, *pair) for pair in zip(values, kinds, strict=True)))

    return _VECTOR(*kinds), codegen


def _call(builder: Any, name: str, value: Any) -> Any:
    signature = ir.FunctionType(_FLOATS, [_FLOATS])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{LANES}f32"), [value]
    )


def _define_operator(python_operator: Any, instruction: str) -> None:
    @infer_global(python_operator)
    class Typing(AbstractTemplate):
        def generic(self, kinds: tuple[Any, ...], keywords: Any) -> Any:
            return _VECTOR(*kinds) if _VECTOR in kinds else None

    @lower_builtin(python_operator, _VectorType, _VectorType)
    @lower_builtin(python_operator, _VectorType, types.Number)
    @lower_builtin(python_operator, types.Number, _VectorType)
    def apply(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x, y = (_widen(context, builder, *pair) for pair in zip(values, signature.args, strict=True))
        # "contract" allows fused multiply-adds and, unlike fastmath, nothing else.
        return getattr(builder, instruction)(x, y, flags=["contract"])


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    return _lanewise(lambda builder, x: x, value)


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    return _lanewise(lambda builder, x: _call(builder, "sqrt", x), value)


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    return _lanewise(lambda builder, x, y: builder.select(builder.fcmp_ordered(">", x, y), x, y), a, b)


@intrinsic
def minimum(typing: Any, a: Any, b: Any) -> Any:
    return _lanewise(lambda builder, x, y: builder.select(builder.fcmp_ordered("<", x, y), x, y), a, b)


def _zero_where_small(builder: Any, size: Any, value: Any) -> Any:
    small = builder.fcmp_ordered("<", size, _FLOATS([NEGLIGIBLE] * LANES))
    return builder.select(small, _FLOATS([0.0] * LANES), value)


@intrinsic
def flushed(typing: Any, value: Any) -> Any:
    return _lanewise(lambda builder, x: _zero_where_small(builder, _call(builder, "fabs", x), x), value)


@intrinsic
def rectified(typing: Any, value: Any) -> Any:
    """A cheaper `flushed`, for what cannot be negative."""
    return _lanewise(lambda builder, x: _zero_where_small(builder, x, x), value)


def _in_all_lanes(comparison: str, *kinds: Any) -> tuple[Any, Callable[..., Any]]:
    def emit(builder: Any, x: Any, y: Any) -> Any:
        mask = builder.bitcast(builder.fcmp_ordered(comparison, x, y), ir.IntType(LANES))
        return builder.icmp_unsigned("==", mask, mask.type(-1))

    return types.boolean(*kinds), _lanewise(emit, *kinds)[1]


@intrinsic
def all_below(typing: Any, value: Any, limit: Any) -> Any:
    return _in_all_lanes("<", value, limit)


@intrinsic
def all_equal(typing: Any, a: Any, b: Any) -> Any:
    return _in_all_lanes("==", a, b)


@intrinsic
def _binary_exponent(typing: Any, value: Any) -> Any:
    """floor(log2(value)) of a positive, normal number."""

    def emit(builder: Any, x: Any) -> Any:
        biased = builder.lshr(builder.bitcast(x, _INTS), _INTS([23] * LANES))
        return builder.sitofp(builder.sub(biased, _INTS([127] * LANES)), _FLOATS)

    return _lanewise(emit, value)


@intrinsic
def _power_of_two(typing: Any, whole: Any) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        biased = builder.add(builder.fptosi(x, _INTS), _INTS([127] * LANES))
        return builder.bitcast(builder.shl(biased, _INTS([23] * LANES)), _FLOATS)

    return _lanewise(emit, whole)


@compiled
def log2(value: Vector) -> Vector:
    """To about one part in a million, for values >= 0. Zero counts as 1e-37."""
    value = maximum(value, 1e-37)
    octave = _binary_exponent(value * 1.41421356)
    mantissa = value * _power_of_two(0.0 - octave)
    # log2(m) = 2 artanh((m - 1) / (m + 1)) / ln 2, as a series
    t = (mantissa - 1.0) / (mantissa + 1.0)
    t2 = t * t
    return octave + t * (2.88539008 + t2 * (0.96179669 + t2 * (0.57707802 + t2 * 0.41219858)))


@compiled
def exp2(exponent: Vector) -> Vector:
    """To about one part in a million, and capped at 2 ** 50."""
    # Clamped to -127, where _power_of_two gives exactly 0, and to 50
    exponent = maximum(minimum(exponent, 50.0), -127.0)
    whole = (exponent + 12582912.0) - 12582912.0  # adding 1.5 * 2 ** 23 rounds to the nearest integer
    x = (exponent - whole) * 0.69314718
    series = 1.0 + x * (1.0 + x * (0.5 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    return series * _power_of_two(whole)


@compiled
def cos_and_sin(turns: Vector) -> tuple[Vector, Vector]:
    """Of an angle in whole turns, to a few parts in ten million."""
    x = (turns - ((turns + 12582912.0) - 12582912.0)) * 3.14159265  # half of the angle
    xx = x * x
    cos = 1.0 + xx * (
        -1 / 2 + xx * (1 / 24 + xx * (-1 / 720 + xx * (1 / 40320 + xx * (-1 / 3628800 + xx * 2.06e-9))))
    )
    sin = x * (1.0 + xx * (-1 / 6 + xx * (1 / 120 + xx * (-1 / 5040 + xx * (1 / 362880 + xx * -2.466e-8)))))
    return (cos - sin) * (cos + sin), 2.0 * sin * cos


@intrinsic
def lane_numbers(typing: Any) -> Any:
    return _lanewise(lambda builder: _FLOATS(list(map(float, range(LANES)))))


def _folded(builder: Any, sums: Any, n_lanes: int) -> Any:
    """Add a vector's halves until so many lanes are left."""
    while (half := sums.type.count // 2) >= n_lanes:
        sums = builder.fadd(*(_shuffle(builder, sums, sums, list(range(at, at + half))) for at in (0, half)))
    return sums


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum over the lanes."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(_folded(builder, values[0], 1), _INT(0))

    return types.float32(_VECTOR), codegen


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, to: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), to.as_pointer())


@intrinsic
def load_at(typing: Any, array: Any, offset: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, values[0], values[1], _FLOATS), align=4)

    return _VECTOR(array, types.intp), codegen


@intrinsic
def splat_at(typing: Any, array: Any, offset: Any) -> Any:
    """One value of an array, in all lanes."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        scalar = builder.load(_address(context, builder, array, values[0], values[1], ir.FloatType()))
        return _widen(context, builder, scalar, types.float32)

    return _VECTOR(array, types.intp), codegen


@intrinsic
def tiled_at(typing: Any, array: Any, offset: Any) -> Any:
    """Four values of an array, repeated across the lanes."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.VectorType(ir.FloatType(), 4)
        four = builder.load(_address(context, builder, array, values[0], values[1], kind), align=4)
        return _shuffle(builder, four, four, [lane % 4 for lane in range(LANES)])

    return _VECTOR(array, types.intp), codegen


@intrinsic
def store_at(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, values[0], values[1], _FLOATS), align=4)

    return types.void(array, types.intp, _VECTOR), codegen


@intrinsic
def store_run(typing: Any, array: Any, offset: Any, first: Any) -> Any:
    """Store consecutive whole numbers, one for each lane, in an int32 array."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> None:
        single = builder.insert_element(ir.Constant(_INTS, ir.Undefined), values[2], _INT(0))
        run = builder.add(_shuffle(builder, single, single, [0] * LANES), _INTS(list(range(LANES))))
        builder.store(run, _address(context, builder, array, values[0], values[1], _INTS), align=4)

    return types.void(array, types.intp, types.int32), codegen


@intrinsic
def store_sums(typing: Any, array: Any, offset: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Store the sums over the lanes of four vectors, side by side."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def add_pairs(x: Any, y: Any) -> Any:
            even = [four + lane for four in range(0, LANES, 4) for lane in (0, 2, LANES, LANES + 2)]
            odd = [lane + 1 for lane in even]
            return builder.fadd(_shuffle(builder, x, y, even), _shuffle(builder, x, y, odd))

        sums = _folded(builder, add_pairs(add_pairs(*values[2:4]), add_pairs(*values[4:6])), 4)
        builder.store(sums, _address(context, builder, array, values[0], values[1], sums.type), align=4)

    return types.void(array, types.intp, *[_VECTOR] * 4), codegen


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Ask for a cache line that will be needed soon. The offset may lie beyond the array."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        address = builder.gep(builder.bitcast(data, ir.FloatType().as_pointer()), [values[1]])
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT(0), _INT(3), _INT(1)])  # to read, into all levels, as data

    return types.void(array, types.intp), codegen


@compiled
def load(lanes: Any) -> Vector:
    return load_at(lanes, 0)


@compiled
def store(lanes: Any, value: Vector) -> None:
    store_at(lanes, 0, value)


@compiled
def saved_unchanged(lanes: Any, value: Vector) -> bool:
    """Store a state, and say whether it is as it was."""
    before, after = load(lanes), flushed(value)
    store(lanes, after)
    return all_equal(before, after)


@compiled
def four_zeros() -> tuple[Vector, ...]:
    """Four sums side by side keep the multipliers busy, where one would wait on its last result."""
    return splat(0.0), splat(0.0), splat(0.0), splat(0.0)


@compiled
def load_four(array: Any, at: int) -> tuple[Vector, ...]:
    return (
        load_at(array, at),
        load_at(array, at + LANES),
        load_at(array, at + 2 * LANES),
        load_at(array, at + 3 * LANES),
    )


@compiled
def four_added(sums: tuple[Vector, ...], weight: Vector, values: tuple[Vector, ...]) -> tuple[Vector, ...]:
    return (
        sums[0] + weight * values[0],
        sums[1] + weight * values[1],
        sums[2] + weight * values[2],
        sums[3] + weight * values[3],
    )
