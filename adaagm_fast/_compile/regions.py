"""Memory that is handed out by moving a cursor, and given back all at once.

A region has a slab of its own. What does not fit there gets a block from the heap, which the region
lists as a child, as it does the regions that are made in it. So a small solve allocates once, a
large array is freed when its region is released, and an exception leaks nothing.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from adaagm_fast._compile.heap import CACHE_LINE, free_block, new_block
from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import (
    bind_one,
    call_inlined,
    for_compiled_code,
    inlined,
    signature_of,
)
from adaagm_fast._compile.lowering import kernel_context, stack_slot
from adaagm_fast._compile.structs import Struct, StructType, struct_at

_ROOT_SLAB = 60 * 1024  # bytes. From 64 KB on, glibc tidies its heap at every free
_STACK_SLAB = 16 * 1024


class Region(Struct):
    start: int  # the addresses of its slab, of the first free byte there, and of the end
    cursor: int
    limit: int
    newest: int  # the address of its newest child, or 0
    older: int  # that of its parent's next child
    owner: int  # the block that it is the start of, if any


class Mark(NamedTuple):
    cursor: int
    newest: int


@inlined
def _region_at(address: int) -> Region:
    return struct_at(Region, address)


@inlined
def _open(address: int, size: int, owner: int) -> Region:
    """A region's own fields take the first cache line of its memory."""
    region = _region_at(address)
    region.start = region.cursor = address + CACHE_LINE
    region.limit, region.newest, region.older, region.owner = address + size, 0, 0, owner
    return region


@inlined
def _adopt(parent: Region, child: Region) -> None:
    child.older, parent.newest = parent.newest, address_of(child)


@kernel
def _take_block(region: Region, size: int) -> int:
    owner, block = new_block(size + CACHE_LINE)
    _adopt(region, _open(block, CACHE_LINE, owner))
    return block + CACHE_LINE


@inlined
def take(region: Region, size: int) -> int:
    """The address of so many bytes."""
    address, size = region.cursor, (size + CACHE_LINE - 1) & -CACHE_LINE
    if np.uint64(size) > np.uint64(region.limit - address):
        return _take_block(region, size)
    region.cursor = address + size
    return address


@kernel
def new_region(parent: Region, size: int) -> Region:
    """With a slab of so many bytes."""
    region = _open(take(parent, size), size, 0)
    _adopt(parent, region)
    return region


@inlined
def mark_of(region: Region) -> Mark:
    return Mark(region.cursor, region.newest)


@inlined
def _free_each(region: Region, kept: int) -> None:
    while region.newest != kept:
        child = _region_at(region.newest)
        if child.newest:  # its own children go first, as they may lie in its memory
            grandchild = _region_at(child.newest)
            child.newest = grandchild.older
            _adopt(region, grandchild)
        else:
            region.newest = child.older
            if child.owner:
                free_block(child.owner)


@kernel
def _free_children(region: Region, kept: int) -> None:
    _free_each(region, kept)


@inlined
def release(region: Region, mark: Mark) -> None:
    """Give back all that was taken since the mark."""
    region.cursor = mark.cursor
    if region.newest != mark.newest:
        _free_children(region, mark.newest)


@inlined
def clear(region: Region) -> None:
    release(region, Mark(region.start, 0))


def _lower_on_stack(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    slab = stack_slot(builder, ir.ArrayType(ir.IntType(8), _STACK_SLAB))
    slab.align = CACHE_LINE
    words = builder.ptrtoint(slab, cgutils.intp_t), *map(cgutils.intp_t, (_STACK_SLAB, 0))
    return call_inlined(context, builder, _open, [types.intp] * 3, words)[1]


# For a kernel that threads run. It must `clear` the region before it returns.
region_on_stack = for_compiled_code(lambda kinds: StructType(Region)(), _lower_on_stack)


@inlined
def open_root() -> Region:
    owner, address = new_block(_ROOT_SLAB)
    return _open(address, _ROOT_SLAB, owner)


@inlined
def _close_root(region: Region) -> None:
    free_block(region.owner)


@inlined
def address_of(region: Region) -> int:
    return region.start - CACHE_LINE


@inlined
def adopt_root(parent: Region, address: int) -> Region:
    """From here on it is freed with the parent."""
    _adopt(parent, _region_at(address))
    return _region_at(address)


@inlined
def disown_newest(parent: Region) -> int:
    address = parent.newest
    parent.newest = _region_at(address).older
    return address


@inlined
def free_root(address: int) -> None:
    _free_each(_region_at(address), 0)
    _close_root(_region_at(address))


def with_region(callee: Any) -> Any:
    """For compiled code, `callee(region, *args)` in a new region, which any ending frees."""
    region_type = StructType(Region)

    def typer(kinds: Any) -> Any:
        return signature_of(callee, (region_type, *kinds)).return_type(*kinds)

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        convention = kernel_context(context).call_conv
        own = signature.return_type(region_type, *signature.args)
        closing = types.none(region_type, types.intp)
        # While an exception is pending, no kernel can be looked up.
        function = bind_one(context, builder, callee, own)
        free_children = bind_one(context, builder, _free_children, closing)
        region = call_inlined(context, builder, open_root, (), ())[1]
        status, result = convention.call_function(
            builder, function, own.return_type, own.args, [region, *args]
        )
        convention.call_function(
            builder, free_children, types.none, closing.args, [region, cgutils.intp_t(0)]
        )
        call_inlined(context, builder, _close_root, (region_type,), (region,))
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return result

    return for_compiled_code(typer, lower)
