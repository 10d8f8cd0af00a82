"""Python's clocks, readable in compiled code without the GIL."""

from __future__ import annotations

import ctypes
import math
import sys
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from adaagm_fast._compile.interpreter import check_signals
from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined, raise_pending_error
from adaagm_fast._compile.simd import at
from adaagm_fast._compile.structs import Vector

_THROUGH_POINTER = sys.version_info >= (3, 13)


def _reader(older: str, newer: str) -> Any:
    """Of one of Python's clocks, in nanoseconds, by its C function's names."""
    symbol, function = (
        f"adaagm_fast.{newer}",
        ctypes.pythonapi[newer if _THROUGH_POINTER else older],
    )
    binding.add_symbol(symbol, ctypes.cast(function, ctypes.c_void_p).value)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        count = ir.IntType(64)
        if not _THROUGH_POINTER:
            kind = ir.FunctionType(count, [])
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), [])
        kind = ir.FunctionType(ir.IntType(32), [count.as_pointer()])
        result = cgutils.alloca_once(builder, count)
        builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), [result])
        return builder.load(result)

    return intrinsic(lambda typing_context: (types.int64(), generate))


_monotonic = _reader("_PyTime_GetMonotonicClock", "PyTime_MonotonicRaw")
# For short spans. Before Python 3.13, the monotonic clock on Windows ticks every 15.6 ms.
nanoseconds = _reader("_PyTime_GetPerfCounter", "PyTime_PerfCounterRaw")


@kernel
def seconds() -> float:
    return _monotonic() * 1e-9


SLICE = 0.05  # seconds: Ctrl-C feels instant, and the looks cost nothing
# A clock is an array of two times: the deadline, and the next look for Ctrl-C. Either can be never.
Clock = Vector
DEADLINE, NEXT_LOOK = range(2)


@kernel
def _is_past_deadline(clock: Clock) -> bool:
    now = seconds()
    if now >= clock[NEXT_LOOK]:
        clock[NEXT_LOOK] = now + SLICE
        if check_signals():
            raise_pending_error()
    return now >= clock[DEADLINE]


@inlined
def is_late(clock: Clock) -> bool:
    """It also raises what a signal's handler does, so long work asks every so often."""
    is_timed = at(clock, DEADLINE) < math.inf or at(clock, NEXT_LOOK) < math.inf
    return is_timed and _is_past_deadline(clock)
