"""New arrays and structs: in a `Region`, or without one on the heap, where they are counted.

They compile in no time, where Numba takes a fifth of a second for each form of `np.zeros`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable
from numba.np.arrayobj import populate_array

from adaagm_fast._compile.heap import allocate
from adaagm_fast._compile.linking import call_inlined
from adaagm_fast._compile.regions import Region, take
from adaagm_fast._compile.structs import Struct, StructType, memory_layout

Extents = int | tuple[int, ...]
_Struct = TypeVar("_Struct", bound=Struct)


def empty(shape: Extents, memory: Region | None = None) -> Any:
    """Uninitialised float64."""
    return np.empty(shape)


def zeros(shape: Extents, memory: Region | None = None) -> Any:
    return np.zeros(shape)


def integer_zeros(shape: Extents, memory: Region | None = None) -> Any:
    return np.zeros(shape, np.int64)


def short_zeros(shape: Extents, memory: Region | None = None) -> Any:
    return np.zeros(shape, np.int32)


def zero_records(shape: Extents, memory: Region | None, layout: np.dtype[Any]) -> Any:
    return np.zeros(shape, layout)


def new(declaration: type[_Struct], memory: Region) -> _Struct:
    raise TypeError("a struct is for compiled code")


def _take(context: Any, builder: Any, region: Any, size: Any, clear: bool) -> Any:
    kinds = StructType(Region), types.intp
    address = call_inlined(context, builder, take, kinds, [region, size])[1]
    memory = builder.inttoptr(address, cgutils.voidptr_t)
    if clear:
        cgutils.memset(builder, memory, size, 0)
    return memory


def _check_size(context: Any, builder: Any, shape: list[Any], item_size: int) -> None:
    """A region's arrays need no check: their sizes have been checked, or priced."""
    size, invalid = cgutils.intp_t(item_size), cgutils.false_bit
    for extent in shape:
        size, overflow = cgutils.unpack_tuple(builder, builder.smul_with_overflow(size, extent), 2)
        invalid = builder.or_(invalid, builder.or_(overflow, cgutils.is_neg_int(builder, extent)))
    with cgutils.if_unlikely(builder, invalid):
        context.call_conv.return_user_exc(builder, MemoryError, ("impossible array size",))


def _compile(function: Callable[..., Any], dtype: Any, clear: bool) -> None:
    def typer(shape: Any, memory: Any = None, layout: Any = None) -> Any:
        dimensions = len(shape) if isinstance(shape, types.BaseTuple) else 1
        return types.Array(dtype if layout is None else layout.dtype, dimensions, "C")

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kinds, extents, item = signature.args[:1], args[:1], signature.return_type.dtype
        if isinstance(kinds[0], types.BaseTuple):
            kinds, extents = kinds[0], cgutils.unpack_tuple(builder, args[0])
        shape = [
            context.cast(builder, *pair, types.intp) for pair in zip(extents, kinds, strict=True)
        ]
        item_size = item.size if isinstance(item, types.Record) else item.bitwidth // 8
        sizes = [cgutils.intp_t(item_size)]
        for extent in reversed(shape):
            sizes.insert(0, builder.mul(sizes[0], extent))
        if signature.args[1:2] == (StructType(Region),):
            owner, memory = None, _take(context, builder, args[1], sizes[0], clear)
        elif context.enable_nrt:
            _check_size(context, builder, shape, item_size)
            owner, memory = allocate(context, builder, sizes[0], clear)
        else:
            raise TypeError("only an allocating kernel can make an array without a region")
        array = context.make_array(signature.return_type)(context, builder)
        data = builder.bitcast(memory, array.data.type)
        populate_array(array, data, shape, sizes[1:], sizes[-1], meminfo=owner)
        return array._getvalue()

    type_callable(function)(lambda context: typer)
    lower_builtin(function, types.VarArg(types.Any))(generate)


_compile(empty, types.float64, clear=False)
_compile(zeros, types.float64, clear=True)
_compile(integer_zeros, types.int64, clear=True)
_compile(short_zeros, types.int32, clear=True)
_compile(zero_records, None, clear=True)
type_callable(new)(lambda context: lambda declaration, memory: declaration.instance_type)


@lower_builtin(new, types.TypeRef, StructType)
def _new(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    size = context.get_abi_sizeof(memory_layout(signature.return_type.instance_class))
    return _take(context, builder, args[1], cgutils.intp_t(size), True)
