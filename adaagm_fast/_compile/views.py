"""Other views of the same memory, for compiled code. None of them runs any loop."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from adaagm_fast._compile.linking import linked_type


class ByType:
    """In compiled code, a call of the kernel that `choose` picks for its first argument's type."""

    def __init__(self, choose: Callable[[Any], Any]) -> None:
        self._numba_type_ = linked_type(self, lambda kinds: choose(kinds[0]))

    def __call__(self, *args: Any) -> Any:
        raise TypeError("this function is for compiled code")


def _without_owner(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        for k, part in enumerate(kind):
            item = _without_owner(context, builder, part, builder.extract_value(value, k))
            value = builder.insert_value(value, item, k)
    elif isinstance(kind, types.Optional):
        optional = context.make_helper(builder, kind, value)
        optional.data = _without_owner(context, builder, kind.type, optional.data)
        value = optional._getvalue()
    elif isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo = array.meminfo.type(None)
        value = array._getvalue()
    return value


@intrinsic
def borrowed(typing_context: Any, value: Any) -> Any:
    """`value`, whose arrays no longer count references. The original must outlive it.

    Threads that share an array then do not fight over its count.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _without_owner(context, builder, value, args[0])

    return value(value), generate


@intrinsic
def present(typing_context: Any, optional: Any) -> Any:
    """The contents of an optional value that is not None."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        contents = context.make_helper(builder, optional, args[0]).data
        return impl_ret_borrowed(context, builder, optional.type, contents)

    return optional.type(optional), generate


@intrinsic
def frozen(typing_context: Any, array: Any) -> Any:
    """A read-only view, the type that Python's callers give the kernels."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return impl_ret_borrowed(context, builder, signature.return_type, args[0])

    return array.copy(readonly=True)(array), generate


@intrinsic
def span(typing_context: Any, array: Any, count: Any) -> Any:
    """`count` adjacent entries from the first of `array`, read-only. Int32 becomes uint32."""
    dtype = types.uint32 if array.dtype == types.int32 else array.dtype
    result = types.Array(dtype, 1, "C", readonly=True)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = context.make_array(array)(context, builder, args[0])
        view = context.make_array(result)(context, builder)
        size = cgutils.intp_t(dtype.bitwidth // 8)
        populate_array(view, whole.data, [args[1]], [size], size, meminfo=whole.meminfo)
        return impl_ret_borrowed(context, builder, result, view._getvalue())

    return result(array, types.intp), generate
