"""Running a task over fixed chunks of rows, on Numba's threads when that is safe.

A task is compiled once. The package's only `prange` loop calls it by address, so serial and
threaded runs execute the same code on the same chunks and give the same bits. A serial solve
never loads that loop, and so never starts Numba's pool.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba import prange, types
from numba.core import cgutils
from numba.extending import intrinsic

from adaagm_fast._compile.clock import nanoseconds
from adaagm_fast._compile.jit import kernel, parallel_kernel
from adaagm_fast._compile.linking import (
    bind_one,
    call_address,
    inlined,
    raise_pending_error,
    signature_of,
)
from adaagm_fast._compile.lowering import kernel_context, load_constant
from adaagm_fast._compile.native import (
    POOL_BUSY,
    POOL_RESTS_UNTIL,
    POOL_SIZE,
    add_to_word,
    c_function,
    swap_word,
    words,
)

SERIAL = 0  # the launcher that stands for no threads
# Where other programs hold the cores, a launch waits milliseconds for its threads. One that is so
# many nanoseconds slower than a serial run is followed by serial runs, for many times as long.
_STALL, _RESTS, _LONGEST_REST = 500_000, 30, 500_000_000

_python_thread_state = c_function(
    "thread_state",
    ctypes.cast(ctypes.pythonapi.PyGILState_GetThisThreadState, ctypes.c_void_p).value or 0,
    types.intp(),
)


@parallel_kernel
def _on_pool(trampoline: int, arguments: int, chunks: int) -> bool:
    """Run every chunk. False if the pool cannot be used now, or if a chunk raised."""
    # The workqueue layer aborts the process on nested or concurrent use. Its workers are not
    # Python threads, and the busy word admits one solve at a time.
    began = nanoseconds()
    is_resting = began < add_to_word(POOL_RESTS_UNTIL, 0)
    if is_resting or _python_thread_state() == 0 or swap_word(POOL_BUSY, 1):
        return False
    finished = worked = 0
    for chunk in prange(chunks):
        start = nanoseconds()
        finished += call_address(trampoline, (arguments, numba.intp(chunk)))
        worked += nanoseconds() - start
    lost = nanoseconds() - began - worked
    if lost > _STALL:
        swap_word(POOL_RESTS_UNTIL, began + worked + min(_RESTS * lost, _LONGEST_REST))
    swap_word(POOL_BUSY, 0)
    if finished < chunks:
        raise_pending_error()
    return finished == chunks


@intrinsic
def _pool_address(typing_context: Any) -> Any:
    callee = signature_of(_on_pool, [types.intp] * 3)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ptrtoint(bind_one(context, builder, _on_pool, callee), cgutils.intp_t)

    return types.intp(), generate


@kernel
def pool_launcher() -> int:
    """The launcher that uses Numba's threads."""
    return _pool_address()


@kernel
def pool_size() -> int:
    return add_to_word(POOL_SIZE, 0)


@intrinsic
def _package(typing_context: Any, task: Any, arguments: Any) -> Any:
    """The addresses of `trampoline(arguments_address, chunk)` and of the arguments."""
    task_kernel = task.templates[0].key
    callee = signature_of(task_kernel, [types.intp, *arguments])

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        function = bind_one(context, builder, task_kernel, callee)
        contents = cgutils.make_anonymous_struct(builder, [function, args[1]])
        convention, own_types = context.call_conv, (types.intp, types.intp)
        trampoline = ir.Function(
            builder.module,
            convention.get_function_type(types.boolean, own_types),
            builder.module.get_unique_name("trampoline"),
        )
        trampoline.linkage = "internal"
        inner = ir.IRBuilder(trampoline.append_basic_block())
        address, chunk = convention.decode_arguments(inner, own_types, trampoline)
        package = inner.inttoptr(address, contents.type.as_pointer())
        places = (cgutils.gep_inbounds(inner, package, 0, 1, k) for k in range(len(arguments)))
        status, _ = kernel_context(context).call_conv.call_function(
            inner,
            inner.load(cgutils.gep_inbounds(inner, package, 0, 0)),
            callee.return_type,
            callee.args,
            [chunk, *(load_constant(inner, place) for place in places)],
        )
        succeeded = inner.not_(status.is_error)
        convention.return_value(inner, context.get_return_value(inner, types.boolean, succeeded))

        pointers = trampoline, cgutils.alloca_once_value(builder, contents)
        addresses = [builder.ptrtoint(pointer, cgutils.intp_t) for pointer in pointers]
        return context.make_tuple(builder, signature.return_type, addresses)

    return types.UniTuple(types.intp, 2)(task, arguments), generate


@inlined
def for_each_chunk(launcher: int, chunks: int, task: Any, arguments: tuple[Any, ...]) -> None:
    """Call the kernel `task(chunk, *arguments)` for every chunk.

    It copies the arguments, so a sweep of one chunk calls its task itself.
    """
    if launcher != SERIAL and chunks > 1:
        trampoline, packed = _package(task, arguments)
        if call_address(launcher, (trampoline, packed, chunks)):
            return
    # Also reached after a chunk raised on a thread, so that the caller gets the exception.
    for chunk in range(chunks):
        task(chunk, *arguments)


def _retire_inherited_pool() -> None:
    """GNU OpenMP kills a forked child that uses its parent's pool, so the child runs serially."""
    with contextlib.suppress(ValueError):  # no pool was started
        if numba.threading_layer() == "omp":
            words[POOL_BUSY] = 1


def _is_forked_child() -> bool:
    forked_without_exec = 0x40  # Linux's PF_FORKNOEXEC
    try:
        flags = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]
    except (OSError, IndexError):
        return False
    return bool(int(flags) & forked_without_exec)


words[POOL_SIZE] = numba.config.NUMBA_NUM_THREADS
if _is_forked_child():
    _retire_inherited_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_retire_inherited_pool)
