"""Calls to C, and words of memory that all compiled code shares.

Everything is reached by a symbol that is defined at import, so its callers can be cached.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic

_I64 = ir.IntType(64)
_WORDS_SYMBOL = "adaagm_fast.words"

POOL_SIZE, POOL_BUSY, POOL_RESTS_UNTIL = range(3)
words = np.zeros(3, np.int64)
binding.add_symbol(_WORDS_SYMBOL, words.ctypes.data)


def c_function(name: str, address: int, signature: Any) -> Any:
    """The C function at `address`, for use in compiled code."""
    binding.add_symbol(f"adaagm_fast.{name}", address)
    return types.ExternalFunction(f"adaagm_fast.{name}", signature)


def _word(builder: Any, index: Any) -> Any:
    first = builder.module.globals.get(_WORDS_SYMBOL)
    if first is None:
        first = ir.GlobalVariable(builder.module, ir.ArrayType(_I64, len(words)), _WORDS_SYMBOL)
    return builder.gep(first, [_I64(0), index])


@intrinsic
def swap_word(typing_context: Any, index: Any, value: Any) -> Any:
    """Atomically set a shared word and return what it held."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("xchg", _word(builder, args[0]), args[1], "seq_cst")

    return types.int64(types.int64, types.int64), generate


@intrinsic
def add_to_word(typing_context: Any, index: Any, amount: Any) -> Any:
    """Atomically add to a shared word and return what it held."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", _word(builder, args[0]), args[1], "seq_cst")

    return types.int64(types.int64, types.int64), generate
