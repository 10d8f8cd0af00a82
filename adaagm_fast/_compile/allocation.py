"""New arrays. In compiled code they start on a cache line, so no load of lanes straddles two.

They also compile in no time, where Numba takes a fifth of a second for each form of `np.zeros`.
"""

from __future__ import annotations

import ctypes
import mmap
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable
from numba.np.arrayobj import populate_array

_CACHE_LINE = 64
_HUGE = 2**22  # bytes
_ADVISE = "adaagm_fast.madvise"
Shape = int | tuple[int, ...]

# Without huge pages, or if NumPy has been told to leave them, a harmless C function stands in.
_HAS_HUGE_PAGES = hasattr(mmap, "MADV_HUGEPAGE") and int(os.getenv("NUMPY_MADVISE_HUGEPAGE", "1"))
_advise = ctypes.CDLL(None).madvise if _HAS_HUGE_PAGES else ctypes.pythonapi.Py_IsInitialized
binding.add_symbol(_ADVISE, ctypes.cast(_advise, ctypes.c_void_p).value)


def empty(shape: Shape) -> Any:
    """Uninitialised float64."""
    return np.empty(shape)


def zeros(shape: Shape) -> Any:
    return np.zeros(shape)


def integer_zeros(shape: Shape) -> Any:
    return np.zeros(shape, np.int64)


def zero_records(shape: Shape, layout: np.dtype[Any]) -> Any:
    return np.zeros(shape, layout)


def short_zeros(shape: Shape) -> Any:
    return np.zeros(shape, np.int32)


def _ask_for_huge_pages(builder: Any, memory: Any, size: Any) -> None:
    """As NumPy does. First touching a large array is otherwise as slow as several sweeps of it."""
    word = size.type
    with cgutils.if_unlikely(builder, builder.icmp_signed(">=", size, word(_HUGE))):
        start = builder.and_(builder.ptrtoint(memory, word), word(-mmap.PAGESIZE))
        advise_type = ir.FunctionType(ir.IntType(32), [word, word, ir.IntType(32)])
        advise = cgutils.get_or_insert_function(builder.module, advise_type, _ADVISE)
        builder.call(advise, [start, size, ir.IntType(32)(getattr(mmap, "MADV_HUGEPAGE", 0))])


def _allocator(context: Any, module: Any) -> Any:
    """The LLVM function from a size, and whether to clear, to the owner and the memory, or nulls.

    An empty array has no owner, so the many that stand for absent parts are never counted.
    """
    pointer, word = cgutils.voidptr_t, cgutils.intp_t
    kind = ir.FunctionType(ir.LiteralStructType([pointer, pointer]), [word, cgutils.bool_t])
    function = cgutils.get_or_insert_function(module, kind, "adaagm_fast.allocate")
    if function.is_declaration:
        function.linkage = "internal"
        function.attributes.add("noinline")
        builder, (size, clear) = ir.IRBuilder(function.append_basic_block()), function.args
        with builder.if_then(cgutils.is_null(builder, size)):
            line = ir.GlobalVariable(module, ir.ArrayType(word, _CACHE_LINE // 8), "nothing")
            line.linkage, line.initializer, line.align = (
                "internal",
                line.value_type(None),
                _CACHE_LINE,
            )
            builder.ret(kind.return_type([pointer(None), line.bitcast(pointer)]))
        owner = context.nrt.meminfo_alloc_aligned_unchecked(builder, size, _CACHE_LINE)
        with builder.if_then(cgutils.is_null(builder, owner)):
            builder.ret(kind.return_type(None))
        memory = context.nrt.meminfo_data(builder, owner)
        _ask_for_huge_pages(builder, memory, size)
        with builder.if_then(clear):
            cgutils.memset(builder, memory, size, 0)
        builder.ret(cgutils.make_anonymous_struct(builder, [owner, memory]))
    return function


def _compile(function: Callable[..., Any], dtype: Any, clear: bool) -> None:
    def typer(shape: Any, layout: Any = None) -> Any:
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
        sizes, invalid = [cgutils.intp_t(item_size)], cgutils.false_bit
        for extent in reversed(shape):
            size, overflow = cgutils.unpack_tuple(
                builder, builder.smul_with_overflow(sizes[0], extent), 2
            )
            invalid = builder.or_(
                invalid, builder.or_(overflow, cgutils.is_neg_int(builder, extent))
            )
            sizes.insert(0, size)
        with cgutils.if_unlikely(builder, invalid):
            context.call_conv.return_user_exc(builder, MemoryError, ("impossible array size",))
        allocate = _allocator(context, builder.module)
        pair = builder.call(allocate, [sizes[0], cgutils.bool_t(clear)])
        owner, memory = cgutils.unpack_tuple(builder, pair, 2)
        cgutils.guard_memory_error(
            context, builder, memory, "Allocation failed (probably too large)."
        )
        array = context.make_array(signature.return_type)(context, builder)
        data = builder.bitcast(memory, array.data.type)
        populate_array(array, data, shape, sizes[1:], sizes[-1], meminfo=owner)
        return array._getvalue()

    type_callable(function)(lambda context: typer)
    lower_builtin(function, types.VarArg(types.Any))(generate)


_compile(empty, types.float64, clear=False)
_compile(zeros, types.float64, clear=True)
_compile(integer_zeros, types.int64, clear=True)
_compile(zero_records, None, clear=True)
_compile(short_zeros, types.int32, clear=True)
