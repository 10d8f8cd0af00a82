"""The loop around a user's @njit function: all that is compiled for each new one."""

from __future__ import annotations

import functools
import uuid
from typing import Any

import numba
import numpy as np
from numba import NumbaError, types
from numba.extending import is_jitted

from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.structs import Vector, numba_type
from adaagm_fast._method.probes import THREE_POINT, TWO_POINT
from adaagm_fast._method.reverse_communication import own_copy, tell, tell_value

POINT = numba_type(Vector)
PAIR_WANTED = 'fun must return (value, gradient), or jac must be a function or "2-point"'
JAC_WANTED = (
    "jac must be True, with fun returning (value, gradient), a function that returns the "
    'gradient, "2-point" or "3-point"'
)
DIFFERENCES = {"2-point": TWO_POINT, "3-point": THREE_POINT}
_REAL = types.Float | types.Integer


def is_compiled(function: Any) -> bool:
    return is_jitted(function) and not function.targetoptions.get("forceobj")


def is_real_vector(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.ndim == 1 and isinstance(kind.dtype, _REAL)


def is_text(kind: Any) -> bool:
    return isinstance(kind, types.UnicodeType | types.StringLiteral)


def _value_fault(value: Any) -> str | None:
    return None if isinstance(value, _REAL) else f"the value must be one real number, not {value}"


def evaluation_fault(value: Any, gradient: Any) -> str | None:
    """What is wrong with the Numba types of a value and a gradient, if anything."""
    wrong = f"the gradient must be a 1-D array of real numbers, not {gradient}"
    return _value_fault(value) or (None if is_real_vector(gradient) else wrong)


def _return_type(name: str, function: Any, args: Any) -> Any:
    given = f"{name}(x, *args) for argument types ({', '.join(map(str, (POINT, *args)))})"
    context = function.dispatcher.typingctx
    try:
        signature = context.resolve_function_type(function, (POINT, *args), {})
    except (NumbaError, TypeError) as error:
        raise TypeError(f"Numba cannot compile {given}; call it yourself to see why") from error
    if signature is None:
        raise TypeError(f"the signature of {name} does not allow {given}")
    return signature.return_type


def return_fault(fun: Any, jac: Any, args: Any) -> str | None:
    """What is wrong with what functions of these Numba types return, if anything.

    A function that cannot be called with these `args` raises a short TypeError.
    """
    returned = _return_type("fun", fun, args)
    if is_text(jac):
        return _value_fault(returned)
    if isinstance(jac, types.Dispatcher):
        returned = returned, _return_type("jac", jac, args)
    elif not isinstance(returned, types.BaseTuple) or len(returned) != 2:
        return f"{PAIR_WANTED}, but fun returns {returned}"
    return evaluation_fault(*returned)


@functools.lru_cache(maxsize=256)
def loop_around(fun: Any, jac: Any, values_only: bool) -> Any:
    """`loop(handle, x, args, until)`, which evaluates and tells until `tell` returns False.

    It returns the length of the last gradient. A wrong one ends the loop, and is raised by the
    caller, because raising here would leak arrays.
    """
    separate = jac is not None

    def loop(handle: int, x: Array, args: Any, until: float) -> int:
        while True:
            # Each call gets an x of its own, which it may keep or overwrite.
            if separate:
                value, gradient = fun(own_copy(x), *args), jac(own_copy(x), *args)
            else:
                value, gradient = fun(own_copy(x), *args)
            if len(gradient) != len(x) or not tell(handle, np.float64(value), gradient, until):
                return len(gradient)

    def value_loop(handle: int, x: Array, args: Any, until: float) -> int:
        while tell_value(handle, np.float64(fun(own_copy(x), *args)), until):
            pass
        return len(x)

    chosen = value_loop if values_only else loop
    # Numba's symbols are only unique in one process, and users' caches bring loops from many.
    chosen.__qualname__ = f"loop_{uuid.uuid4().hex}"
    # The functions inherit these options if they are compiled first here, so they are Numba's
    # defaults: a function then behaves as it does when it is called by itself.
    return numba.njit(
        chosen, nogil=True, no_cfunc_wrapper=True, fastmath=False, error_model="python"
    )
