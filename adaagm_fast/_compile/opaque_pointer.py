"""A tuple on the heap, named by its address.

Passing twenty arrays between Python and compiled code costs more than a small solve, and compiling
for them is slow. A handle is one integer, and an `Owner` array keeps it valid.
"""

from __future__ import annotations

from typing import Annotated, Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from adaagm_fast._compile.structs import numba_type

OWNER = types.uint8[::1]
Owner = Annotated[Any, OWNER]


def _destructor(context: Any, module: Any, kind: Any) -> Any:
    pointer, size = cgutils.voidptr_t, cgutils.intp_t
    function_type = ir.FunctionType(ir.VoidType(), [pointer, size, pointer])
    function = ir.Function(module, function_type, module.get_unique_name("adaagm_fast.release"))
    function.linkage = "internal"
    builder = ir.IRBuilder(function.append_basic_block())
    slot = builder.bitcast(function.args[0], context.get_value_type(kind).as_pointer())
    context.nrt.decref(builder, kind, builder.load(slot))
    builder.ret_void()
    return function


def opaque_pointer(annotation: Any) -> tuple[Any, Any]:
    """For such tuples, `pack(parts)`, which gives the handle and its owner, and `unpack`."""
    kind, packed = numba_type(annotation), types.Tuple((types.intp, OWNER))

    def pack(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        size, one = cgutils.intp_t(context.get_abi_sizeof(args[0].type)), cgutils.intp_t(1)
        destructor = _destructor(context, builder.module, kind)
        memory = context.nrt.meminfo_alloc_dtor(builder, size, destructor)
        data = context.nrt.meminfo_data(builder, memory)
        context.nrt.incref(builder, kind, args[0])
        builder.store(args[0], builder.bitcast(data, args[0].type.as_pointer()))
        owner = context.make_array(OWNER)(context, builder)
        populate_array(owner, data, [size], [one], one, meminfo=memory)
        handle = builder.ptrtoint(data, cgutils.intp_t)
        return context.make_tuple(builder, packed, [handle, owner._getvalue()])

    def unpack(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = builder.load(builder.inttoptr(args[0], context.get_value_type(kind).as_pointer()))
        return impl_ret_borrowed(context, builder, kind, parts) if context.enable_nrt else parts

    return (
        intrinsic(lambda typing_context, parts: (packed(kind), pack)),
        intrinsic(lambda typing_context, handle: (kind(types.intp), unpack)),
    )
