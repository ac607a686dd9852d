"""Hand a named tuple of arrays and numbers to compiled code as one pointer.

Numba passes a tuple by value, as seven or more arguments for each of its arrays, and that doubles the time
that the time loop takes to compile. Compiled code reads a bundle's fields by name, as it would the tuple's.
"""

import zlib
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model

_WORD = ir.IntType(64)


class BundleType(types.Type):
    def __init__(self, title: str, fields: tuple[tuple[str, Any, int], ...]) -> None:
        """Each field has a name, a type and the number of its first word."""
        self.fields = {name: (kind, at) for name, kind, at in fields}
        super().__init__(name=f"{title}_{zlib.crc32(repr(fields).encode()):08x}")


class Bundle:
    """A table of 64-bit words: a number, the address of another bundle, or an array's address and shape.

    The tuple may hold bundles, which saves making them again. Its arrays live as long as the bundle does.
    """

    def __init__(self, parts: Any) -> None:
        self._kept = [Bundle(each) if isinstance(each, tuple) else each for each in parts]
        words: list[int] = []
        fields = []
        for name, value in zip(parts._fields, self._kept, strict=True):
            kind, own = _as_words(name, value)
            fields.append((name, kind, len(words)))
            words += own
        self._words = np.array(words, np.int64)
        self.address = self._words.ctypes.data
        self.kind = _bundle_type(type(parts).__name__, tuple(fields))


_bundle_type = cache(BundleType)


@cache
def _array_type(dtype: np.dtype, n_dimensions: int) -> Any:
    return types.Array(from_dtype(dtype), n_dimensions, "C")


def _as_words(name: str, value: Any) -> tuple[Any, list[int]]:
    if isinstance(value, Bundle):
        return value.kind, [value.address]
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise ValueError(f"{name} is not contiguous")
        return _array_type(value.dtype, value.ndim), [value.ctypes.data, *value.shape]
    if isinstance(value, np.float32):
        return types.float32, [int(value.view(np.int32))]
    return types.boolean if isinstance(value, bool | np.bool_) else types.int64, [value.__index__()]


@register_model(BundleType)
class _BundleModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front_type: Any) -> None:
        super().__init__(manager, front_type, _WORD.as_pointer())


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = BundleType

    def generic_resolve(self, bundle: BundleType, name: str) -> Any:
        return bundle.fields[name][0] if name in bundle.fields else None


@lower_getattr_generic(BundleType)
def _read_field(context: Any, builder: Any, bundle: BundleType, words: Any, name: str) -> Any:
    kind, at = bundle.fields[name]

    def word(number: int) -> Any:
        value = builder.load(builder.gep(words, [_WORD(at + number)]))
        # It never changes, so a loop need not read it again after each store.
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    if isinstance(kind, BundleType):
        return builder.inttoptr(word(0), _WORD.as_pointer())
    if kind == types.float32:
        return builder.bitcast(builder.trunc(word(0), ir.IntType(32)), ir.FloatType())
    if not isinstance(kind, types.Array):
        return context.cast(builder, word(0), types.int64, kind)
    array, item = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
    shape, strides = [word(1 + axis) for axis in range(kind.ndim)], [_WORD(context.get_abi_sizeof(item))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(word(0), item.as_pointer())
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()
