"""Other views of the same memory, for compiled code. None of them runs any loop."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin
from numba.np.arrayobj import populate_array

from adaagm_fast._compile.linking import call_kernel, for_compiled_code, linked_type, signature_of
from adaagm_fast._compile.lowering import load_constant, stack_slot, write_value

_Record = TypeVar("_Record")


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


@intrinsic
def wipe(typing_context: Any, array: Any) -> Any:
    """Set every byte of a contiguous array to 0."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        whole = context.make_array(array)(context, builder, args[0])
        cgutils.memset(builder, whole.data, builder.mul(whole.nitems, whole.itemsize), 0)

    return types.none(array), generate


def field_by_field(choose: Callable[[str, Any], Any]) -> Any:
    """For compiled code, `convert(record, other)`: a named tuple of the same class.

    From a field's name and type, `choose` picks the type to cast it to, or the kernel to call with
    it and `other`.
    """

    def steps(record: Any, other: Any) -> list[tuple[Any, Any]]:
        plain = list(map(types.unliteral, record))
        chosen = map(choose, record.fields, plain)
        return [
            (None, to(kind))
            if isinstance(to, types.Type)
            else (to, signature_of(to, (kind, other)))
            for to, kind in zip(chosen, plain, strict=True)
        ]

    def typer(kinds: Any) -> Any:
        fields = [signature.return_type for _, signature in steps(*kinds)]
        return types.NamedTuple(fields, kinds[0].instance_class)(*kinds)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = []
        for k, (callee, own) in enumerate(steps(*signature.args)):
            value = builder.extract_value(args[0], k)
            if callee is None:
                values.append(context.cast(builder, value, signature.args[0][k], own.return_type))
            else:
                values.append(call_kernel(callee, context, builder, own, [value, args[1]]))
        return context.make_tuple(builder, signature.return_type, values)

    return for_compiled_code(typer, lower)


def constant_vector(dtype: Any) -> Any:
    return types.Array(dtype, 1, "C", readonly=True)


def _viewer(dtype: Any) -> Any:
    """A view with a nominal dtype, in items of 2**power bytes."""

    def view(typing_context: Any, array: Any, power: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            source = context.make_array(array)(context, builder, args[0])
            result = context.make_array(constant_vector(dtype))(context, builder)
            count = builder.lshr(builder.mul(source.nitems, source.itemsize), args[1])
            size = builder.shl(args[1].type(1), args[1])
            data = builder.bitcast(source.data, result.data.type)
            populate_array(result, data, [count], [size], size, meminfo=source.meminfo)
            return result._getvalue()

        return constant_vector(dtype)(array, types.intp), generate

    return intrinsic(view)


# These count no reference, so they are only for inlined functions.
as_bytes, as_reals = _viewer(types.uint8), _viewer(types.float64)
as_indices, as_short_indices = _viewer(types.int64), _viewer(types.uint32)


@intrinsic
def no_bytes(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = context.make_array(signature.return_type)(context, builder)
        zero, one = (context.get_constant(types.intp, k) for k in (0, 1))
        populate_array(result, result.data, [zero], [one], one, meminfo=None)
        return result._getvalue()

    return constant_vector(types.uint8)(), generate


def replaced(record: _Record, **changes: Any) -> _Record:
    """A named tuple's `_replace`, for compiled code too."""
    return record._replace(**changes)  # type: ignore[attr-defined]


@infer_global(replaced)
class _Replacing(AbstractTemplate):
    def generic(self, args: Any, changes: Any) -> Any:
        kinds = [args[0][args[0].fields.index(name)] for name in changes]
        plain = inspect.Parameter.POSITIONAL_OR_KEYWORD
        names = inspect.Signature([inspect.Parameter(n, plain) for n in ("record", *changes)])
        return args[0](args[0], *kinds).replace(pysig=names)


@lower_builtin(replaced, types.VarArg(types.Any))
def _lower_replaced(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind, home = signature.return_type, stack_slot(builder, args[0].type)
    write_value(builder, args[0], home)
    for name, value in zip(list(signature.pysig.parameters)[1:], args[1:], strict=True):
        write_value(builder, value, cgutils.gep_inbounds(builder, home, 0, kind.fields.index(name)))
    return impl_ret_borrowed(context, builder, kind, load_constant(builder, home))


@intrinsic
def with_shape(typing_context: Any, vector: Any, rows: Any, columns: Any) -> Any:
    """As `reshape`, which needs the allocator."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole = context.make_array(vector)(context, builder, args[0])
        view = context.make_array(signature.return_type)(context, builder)
        strides = [builder.mul(args[2], whole.itemsize), whole.itemsize]
        populate_array(view, whole.data, args[1:], strides, whole.itemsize, meminfo=whole.meminfo)
        return impl_ret_borrowed(context, builder, signature.return_type, view._getvalue())

    return vector.copy(ndim=2)(vector, types.intp, types.intp), generate
