"""`minimize`, as compiled code calls it."""

from __future__ import annotations

import contextlib
from typing import Any

from numba import NumbaError, TypingError, types

from adaagm_fast._api.callbacks import POINT, loop_around, return_fault
from adaagm_fast._api.compiled.overloads import implements
from adaagm_fast._api.compiled.stepper import WRONG_LENGTH, solution_of, start_run
from adaagm_fast._api.minimize import GRADIENT_NEEDED, minimize
from adaagm_fast._api.result import Solution
from adaagm_fast._compile.views import borrowed
from adaagm_fast._method.reverse_communication import conclude
from adaagm_fast._validation.arguments import Limits, Options
from adaagm_fast._validation.compiled_arguments import check_type


def _checked_loop(fun: Any, jac: Any, args: Any) -> Any:
    loop = loop_around(fun.dispatcher, getattr(jac, "dispatcher", None))
    # Compiled through the loop first, the functions do not inherit the caller's fastmath.
    with contextlib.suppress(NumbaError, TypeError):
        loop.compile((types.intp, POINT, args, types.float64))
    try:
        fault = return_fault(fun, jac, args)
    except TypeError as error:
        fault = str(error)
    if fault:
        raise TypingError(fault)
    return loop


# Inlining drops the functions' addresses from the caller, which can then be cached.
@implements(minimize, forceinline=True)
def _minimize(given: dict[str, Any]) -> Any:
    fun, jac = given["fun"], given.get("jac", types.boolean)
    args = given.get("args", types.Tuple(()))
    if not isinstance(fun, types.Dispatcher):
        raise TypingError(f"fun must be an @njit function, not {fun}")
    check_type("x0", given["x0"], "a 1-D array")
    if not isinstance(jac, types.Dispatcher | types.Boolean):
        raise TypingError(f"{GRADIENT_NEEDED} (jac is {jac})")
    is_tuple, separate = isinstance(args, types.BaseTuple), isinstance(jac, types.Dispatcher)
    loop = _checked_loop(fun, jac, args if is_tuple else types.UniTuple(args, 1))

    def body(fun: Any, args: Any, jac: Any, limits: Limits, options: Options) -> Solution:
        if not separate and not jac:
            raise ValueError(GRADIENT_NEEDED)
        handle, owner, x, deadline = start_run(borrowed(options), borrowed(limits))
        if loop(handle, x, args if is_tuple else (args,), deadline) != len(x):
            raise ValueError(WRONG_LENGTH)
        conclude(handle)
        return solution_of((handle, owner, x))

    return body
