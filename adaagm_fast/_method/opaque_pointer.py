"""A run on the heap, named by its address.

Passing a run's twenty arrays between Python and compiled code costs more than a small solve, and
compiling for them is slow. A handle is one integer, and an `owner` array keeps it valid.
"""

from __future__ import annotations

import functools
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from adaagm_fast._compile.linking import signature_of
from adaagm_fast._method.optimality import Norm
from adaagm_fast._method.parameters import DEFAULT_CONSTANTS, ESTIMATE, Settings
from adaagm_fast._method.state import new_run

OWNER, POINT = types.uint8[::1], types.float64[::1]


@functools.cache
def _parts_type() -> Any:
    """The Numba type of what a handle stands for: a run, its norm, two vectors and a face."""
    settings = numba.typeof(Settings(0.0, 0, True, True, ESTIMATE, DEFAULT_CONSTANTS))
    run = signature_of(new_run, (types.intp, settings, types.intp, types.boolean)).return_type
    norm = types.NamedTuple((types.float64[:, ::1], types.float64[:, ::1], types.intp), Norm)
    return types.Tuple((run, norm, POINT, POINT, types.float64[:, ::1]))


def _borrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    return impl_ret_borrowed(context, builder, kind, value) if context.enable_nrt else value


def _destructor(context: Any, module: Any) -> Any:
    pointer, size = cgutils.voidptr_t, cgutils.intp_t
    function_type = ir.FunctionType(ir.VoidType(), [pointer, size, pointer])
    function = ir.Function(module, function_type, module.get_unique_name("adaagm_fast.release"))
    function.linkage = "internal"
    builder = ir.IRBuilder(function.append_basic_block())
    slot = builder.bitcast(function.args[0], context.get_value_type(_parts_type()).as_pointer())
    context.nrt.decref(builder, _parts_type(), builder.load(slot))
    builder.ret_void()
    return function


@intrinsic
def pack(typing_context: Any, parts: Any) -> Any:
    """The handle of the parts, and its owner: an array whose end releases them."""
    result = types.Tuple((types.intp, OWNER))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        size, one = cgutils.intp_t(context.get_abi_sizeof(args[0].type)), cgutils.intp_t(1)
        memory = context.nrt.meminfo_alloc_dtor(builder, size, _destructor(context, builder.module))
        data = context.nrt.meminfo_data(builder, memory)
        context.nrt.incref(builder, _parts_type(), args[0])
        builder.store(args[0], builder.bitcast(data, args[0].type.as_pointer()))
        owner = context.make_array(OWNER)(context, builder)
        populate_array(owner, data, [size], [one], one, meminfo=memory)
        handle = builder.ptrtoint(data, cgutils.intp_t)
        return context.make_tuple(builder, result, [handle, owner._getvalue()])

    return result(_parts_type()), generate


@intrinsic
def unpack(typing_context: Any, handle: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        slot = builder.inttoptr(args[0], context.get_value_type(_parts_type()).as_pointer())
        return _borrowed(context, builder, _parts_type(), builder.load(slot))

    return _parts_type()(types.intp), generate
