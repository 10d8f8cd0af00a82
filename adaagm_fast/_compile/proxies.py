"""Numba types that stand for Python objects, and lie in memory as a tuple of their parts does.

Unlike a jitclass such a type can be cached, and unlike a nested tuple it can enter a prange loop.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numba import extending
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed, lower_constant


def register_proxy(
    proxy: type,
    names: dict[str, str],
    take_apart: Callable[..., Any] | None = None,
    put_together: Callable[..., Any] | None = None,
) -> None:
    """Its instances have the tuple's type as `parts`. `names` maps the parts to attributes.

    The two functions lead from the object to the tuple and back. Without them it is that tuple.
    """

    def call(c: Any, function: Any, argument: Any) -> Any:
        callee = c.pyapi.unserialize(c.pyapi.serialize_object(function))
        answer = c.pyapi.call_function_objargs(callee, [argument])
        c.pyapi.decref(callee)
        return answer

    def unbox(kind: Any, given: Any, c: Any) -> extending.NativeValue:
        if take_apart is None:
            return c.unbox(kind.parts, given)
        parts = call(c, take_apart, given)
        value = cgutils.alloca_once_value(c.builder, c.context.get_constant_null(kind))
        failed = cgutils.alloca_once_value(c.builder, cgutils.true_bit)
        with c.builder.if_then(cgutils.is_not_null(c.builder, parts)):
            native = c.unbox(kind.parts, parts)
            c.builder.store(native.value, value)
            c.builder.store(native.is_error, failed)
            c.pyapi.decref(parts)
        return extending.NativeValue(c.builder.load(value), is_error=c.builder.load(failed))

    def box(kind: Any, value: Any, c: Any) -> Any:
        parts = c.box(kind.parts, value)
        if put_together is None:
            return parts
        made = call(c, put_together, parts)
        c.pyapi.decref(parts)
        return made

    def model(manager: Any, kind: Any) -> Any:
        members = list(zip(names, kind.parts, strict=True))
        return extending.models.StructModel(manager, kind, members)

    extending.register_model(proxy)(model)
    extending.unbox(proxy)(unbox)
    extending.box(proxy)(box)
    for name, attribute in names.items():
        extending.make_attribute_wrapper(proxy, name, attribute)
    if take_apart is None:
        lower_constant(proxy)(lambda c, b, kind, v: c.get_constant_generic(b, kind.parts, v))


def assembler(choose: Callable[[Any], Any]) -> Any:
    """For compiled code, from a tuple of parts to the proxy of the type `choose(their type)`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return impl_ret_borrowed(context, builder, signature.return_type, args[0])

    return extending.intrinsic(lambda _, parts: (choose(parts)(choose(parts).parts), generate))
