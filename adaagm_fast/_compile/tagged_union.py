"""Calls whose first argument is a tagged union: one of several types, chosen at run time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from numba.core import cgutils

from adaagm_fast._compile.linking import bind, call, call_inlined, signature_of
from adaagm_fast._compile.lowering import kernel_context


class Layout(NamedTuple):
    """Types that lie alike in memory, so that one call can reach a kernel for any of them."""

    first: int  # the tag of types[0]; the others follow
    types: list[Any]
    restore: Callable[..., Any]  # from the union to any one of the types
    erase: Callable[..., Any]  # from that and a tag back, keeping every reference


# For each named tuple class that is such a union. Its first field is the tag.
layouts: dict[type, tuple[Layout, ...]] = {}


def union_signature(choose: Callable[..., Any], kinds: Sequence[Any]) -> Any:
    """The kernels all return the same scalar type, or else their first argument's type."""
    cases = [(t, *kinds[1:]) for layout in layouts[kinds[0].instance_class] for t in layout.types]
    served = [case for case in cases if choose(case)]
    typed = next(case for case in served if choose(case) is choose(served[-1]))
    result = signature_of(choose(typed), typed).return_type
    return (kinds[0] if result == typed[0] else result)(*kinds)


def call_by_tag(
    choose: Callable[..., Any], context: Any, builder: Any, signature: Any, args: Any
) -> Any:
    kind, *others = signature.args
    tag, returns_union = builder.extract_value(args[0], 0), signature.return_type == kind
    slot = cgutils.alloca_once(builder, context.get_value_type(signature.return_type))
    for layout in layouts[kind.instance_class]:
        choice = builder.sub(tag, tag.type(layout.first))
        with builder.if_then(builder.icmp_unsigned("<", choice, tag.type(len(layout.types)))):
            typed, value = call_inlined(context, builder, layout.restore, (kind,), args[:1])
            callee = (typed if returns_union else signature.return_type)(typed, *others)
            targets = [(choose((t, *others)), (t, *others)) for t in layout.types]
            function = bind(context, builder, targets, choice, callee)
            result = call(kernel_context(context), builder, function, callee, [value, *args[1:]])
            if returns_union:
                _, result = call_inlined(
                    context, builder, layout.erase, (typed, kind[0]), [result, tag]
                )
            builder.store(result, slot)
    return builder.load(slot)
