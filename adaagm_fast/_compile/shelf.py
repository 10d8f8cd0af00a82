"""A shelf keeps regions between calls, for any number of threads and without a lock.

A call takes a region off the shelf and makes it a child of its own, so that no other thread has it
and an exception frees it. It puts it back when it is done. The shelf frees what is left on it.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from adaagm_fast._compile.heap import CACHE_LINE
from adaagm_fast._compile.jit import allocating_kernel, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.lowering import kernel_context
from adaagm_fast._compile.pipeline import fragment
from adaagm_fast._compile.regions import (
    Region,
    address_of,
    adopt_root,
    disown_newest,
    free_root,
    open_root,
)
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.structs import Indices

_SLOTS, _WORD = 64, 8  # more threads than slots still work, but keep less
_SIZE = _SLOTS * CACHE_LINE  # bytes: a line for each slot, lest threads fight over one
_SHELF = types.int64[::1]


def _atomic(operation: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return operation(builder, builder.inttoptr(args[0], args[1].type.as_pointer()), args[1])

    return intrinsic(lambda _, address, value: (types.intp(types.intp, types.intp), generate))


_exchange = _atomic(lambda builder, slot, value: builder.atomic_rmw("xchg", slot, value, "acq_rel"))
_peek = _atomic(lambda builder, slot, _: builder.load_atomic(slot, "monotonic", _WORD))


def _free_all(start: int) -> None:
    for slot in range(start, start + _SIZE, CACHE_LINE):
        if _peek(slot, 0):
            free_root(_peek(slot, 0))


def _destructor(context: Any, module: Any) -> Any:
    """It calls no kernel, as Python may be gone by the time that one would be looked up."""
    pointer, word = cgutils.voidptr_t, cgutils.intp_t
    kind = ir.FunctionType(ir.VoidType(), [pointer, word, pointer])
    function = ir.Function(module, kind, module.get_unique_name("adaagm_fast.free_shelf"))
    function.linkage, builder = "internal", ir.IRBuilder(function.append_basic_block())
    code, own = fragment(_free_all, (types.intp,)), kernel_context(context)
    context.add_linking_libs([code.library])
    callee, start = (
        own.declare_function(module, code.fndesc),
        builder.ptrtoint(function.args[0], word),
    )
    own.call_conv.call_function(builder, callee, types.none, (types.intp,), [start])
    builder.ret_void()
    return function


@intrinsic
def _allocate(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        size, item = cgutils.intp_t(_SIZE), cgutils.intp_t(_WORD)
        owner = context.nrt.meminfo_alloc_dtor(builder, size, _destructor(context, builder.module))
        memory, shelf = (
            context.nrt.meminfo_data(builder, owner),
            context.make_array(_SHELF)(context, builder),
        )
        cgutils.memset(builder, memory, size, 0)
        data, count = builder.bitcast(memory, shelf.data.type), cgutils.intp_t(_SIZE // _WORD)
        populate_array(shelf, data, [count], [item], item, meminfo=owner)
        return shelf._getvalue()

    return _SHELF(), generate


@allocating_kernel
def new_shelf() -> Indices:
    return _allocate()


@inlined
def _slot(shelf: Array, memory: Region, turn: int) -> int:
    """Each thread's regions lie far from the others', so it mostly finds its own again."""
    slots = shelf.size * _WORD // CACHE_LINE
    return (
        np.intp(shelf.ctypes.data) + ((address_of(memory) >> 20) % 61 + turn) % slots * CACHE_LINE
    )


@kernel
def take_region(shelf: Array, memory: Region) -> Region:
    """A new one if the shelf is empty. Nothing else may be taken from `memory` until it is back."""
    for turn in range(shelf.size * _WORD // CACHE_LINE):
        slot = _slot(shelf, memory, turn)
        address = _exchange(slot, 0) if _peek(slot, 0) else 0
        if address:
            return adopt_root(memory, address)
    return adopt_root(memory, address_of(open_root()))


@kernel
def put_back(shelf: Array, memory: Region) -> None:
    address = disown_newest(memory)
    for turn in range(shelf.size * _WORD // CACHE_LINE):
        slot = _slot(shelf, memory, turn)
        if _peek(slot, 0) == 0:
            address = _exchange(slot, address)  # another thread may have been quicker
        if address == 0:
            return
    adopt_root(memory, address)
