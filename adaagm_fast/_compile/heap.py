"""Blocks from Numba's allocator. They start on a cache line, so no load of lanes straddles two."""

from __future__ import annotations

import ctypes
import mmap
import os
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.runtime.context import NRTContext
from numba.extending import intrinsic

CACHE_LINE = 64
_HUGE = 2**22  # bytes
_ADVISE = "adaagm_fast.madvise"

# Without huge pages, or if NumPy has been told to leave them, a harmless C function stands in.
_HAS_HUGE_PAGES = hasattr(mmap, "MADV_HUGEPAGE") and int(os.getenv("NUMPY_MADVISE_HUGEPAGE", "1"))
_advise = ctypes.CDLL(None).madvise if _HAS_HUGE_PAGES else ctypes.pythonapi.Py_IsInitialized
binding.add_symbol(_ADVISE, ctypes.cast(_advise, ctypes.c_void_p).value)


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
            line = ir.GlobalVariable(module, ir.ArrayType(word, CACHE_LINE // 8), "nothing")
            line.linkage, line.initializer = "internal", line.value_type(None)
            line.align = CACHE_LINE
            builder.ret(kind.return_type([pointer(None), line.bitcast(pointer)]))
        owner = NRTContext(context, True).meminfo_alloc_aligned_unchecked(builder, size, CACHE_LINE)
        with builder.if_then(cgutils.is_null(builder, owner)):
            builder.ret(kind.return_type(None))
        memory = NRTContext(context, True).meminfo_data(builder, owner)
        _ask_for_huge_pages(builder, memory, size)
        with builder.if_then(clear):
            cgutils.memset(builder, memory, size, 0)
        builder.ret(cgutils.make_anonymous_struct(builder, [owner, memory]))
    return function


def allocate(context: Any, builder: Any, size: Any, clear: bool) -> tuple[Any, Any]:
    """Emit code for a block's owner and its memory."""
    allocator = _allocator(context, builder.module)
    pair = builder.call(allocator, [size, cgutils.bool_t(clear)])
    owner, memory = cgutils.unpack_tuple(builder, pair, 2)
    cgutils.guard_memory_error(context, builder, memory, "Allocation failed (probably too large).")
    return owner, memory


@intrinsic
def new_block(typing_context: Any, size: Any) -> Any:
    """The addresses of its owner, for `free_block`, and of its memory."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = allocate(context, builder, args[0], False)
        addresses = [builder.ptrtoint(pointer, cgutils.intp_t) for pointer in pointers]
        return context.make_tuple(builder, signature.return_type, addresses)

    return types.UniTuple(types.intp, 2)(types.intp), generate


free_block = types.ExternalFunction("NRT_MemInfo_release", types.none(types.intp))
