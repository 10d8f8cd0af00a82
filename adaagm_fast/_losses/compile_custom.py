"""A user's per-row loss, compiled into a loop over a block that the kernels call by address.

Only this small loop is compiled for each loss. The kernels around it come from the disk cache.
"""

from __future__ import annotations

import functools
import inspect
from typing import Any

import numba
from numba import NumbaError, types
from numba.extending import is_jitted

from adaagm_fast._compile.loader import jit_enabled
from adaagm_fast._compile.pipeline import OPTIONS
from adaagm_fast._compile.simd import Array, at, put

_VECTOR = types.float64[::1]
_ARGUMENTS = _VECTOR, types.float64[:, ::1], types.intp, types.intp, _VECTOR, _VECTOR
_SHAPE = "loss(prediction, target) must take two floats and return (value, derivative)"


def is_loss(loss: Any) -> bool:
    """Whether this is an @njit function, which with NUMBA_DISABLE_JIT is a plain one."""
    if is_jitted(loss):
        return not loss.targetoptions.get("forceobj")
    return bool(numba.config.DISABLE_JIT) and inspect.isfunction(loss)


def _through_interpreter(loss: Any) -> Any:
    def as_floats(z: float, target: float) -> tuple[float, float]:
        value, derivative = loss(z, target)
        return float(value), float(derivative)

    def interpreted(z: float, target: float) -> tuple[float, float]:
        with numba.objmode(value="float64", derivative="float64"):
            value, derivative = as_floats(z, target)
        return value, derivative

    return numba.njit(interpreted)


@functools.lru_cache(maxsize=256)
@jit_enabled()
def compile_loss(loss: Any) -> tuple[Any, int]:
    """The compiled loop, which must be kept alive, and its address."""
    loss = loss if is_jitted(loss) else _through_interpreter(loss)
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
        z: Array, target: Array, start: int, count: int, values: Array, derivatives: Array
    ) -> bool:
        for i in range(count):
            value, derivative = loss(at(z, i), at(target, start + i))
            put(values, i, float(value))
            put(derivatives, i, float(derivative))
        return True

    over_block.compile(_ARGUMENTS)
    code = over_block.overloads[_ARGUMENTS]
    return over_block, int(code.library.get_pointer_to_function(code.fndesc.llvm_func_name))
