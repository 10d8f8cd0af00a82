"""A user's per-row loss, compiled into a loop over a block that the kernels call by address.

Only this small loop is compiled for each loss. The kernels around it come from the disk cache.
"""

from __future__ import annotations

import functools
from typing import Any

import numba
from numba import types
from numba.core.errors import NumbaError

from adaagm_fast._compile.jit import OPTIONS
from adaagm_fast._compile.linking import entry_address
from adaagm_fast._compile.simd import Array, at, put

_VECTOR = types.float64[::1]
_ARGUMENTS = _VECTOR, types.float64[:, ::1], types.intp, types.intp, _VECTOR, _VECTOR
_SHAPE = "loss(prediction, target) must take two floats and return (value, derivative)"


@functools.lru_cache(maxsize=256)
def compile_loss(loss: Any) -> tuple[Any, int]:
    """The compiled loop, which must be kept alive, and its address."""
    try:
        signature = loss.typingctx.resolve_function_type(
            numba.typeof(loss), (types.float64, types.float64), {}
        )
    except (NumbaError, TypeError) as error:
        raise TypeError(f"{_SHAPE}, but Numba cannot compile it so") from error
    if signature is None:
        raise TypeError(f"{_SHAPE}, but its signature does not allow that")
    returned = signature.return_type
    is_pair = isinstance(returned, types.BaseTuple) and len(returned) == 2
    if not (is_pair and all(isinstance(part, types.Float | types.Integer) for part in returned)):
        raise TypeError(f"{_SHAPE}, but it returns {returned}")

    @numba.njit(nogil=True, **OPTIONS)
    def over_block(
        z: Array, target: Array, start: int, count: int, values: Array, slopes: Array
    ) -> bool:
        for i in range(count):
            value, slope = loss(at(z, i), at(target, start + i))
            put(values, i, float(value))
            put(slopes, i, float(slope))
        return True

    return over_block, entry_address(over_block, _ARGUMENTS)
