"""`minimize`, as compiled code calls it."""

from __future__ import annotations

import contextlib
from typing import Any

from numba import NumbaError, TypingError, types

from adaagm_fast._api.callbacks import JAC_WANTED, POINT, is_text, loop_around, return_fault
from adaagm_fast._api.compiled.overloads import implements
from adaagm_fast._api.compiled.stepper import WRONG_LENGTH, check_start, solution_of, start_run
from adaagm_fast._api.minimize import minimize
from adaagm_fast._api.result import Solution
from adaagm_fast._compile.views import borrowed
from adaagm_fast._method.probes import GIVEN, THREE_POINT, TWO_POINT
from adaagm_fast._method.reverse_communication import Nature, conclude
from adaagm_fast._validation.arguments import Limits, Options


def _checked_loop(fun: Any, jac: Any, args: Any) -> Any:
    loop = loop_around(fun.dispatcher, getattr(jac, "dispatcher", None), is_text(jac))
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
    check_start(given)
    named = is_text(jac)
    if not (named or isinstance(jac, types.Dispatcher | types.Boolean)):
        raise TypingError(f"{JAC_WANTED} (jac is {jac})")
    is_tuple, separate = isinstance(args, types.BaseTuple), isinstance(jac, types.Dispatcher)
    loop = _checked_loop(fun, jac, args if is_tuple else types.UniTuple(args, 1))

    def body(
        fun: Any, args: Any, jac: Any, convex: bool, limits: Limits, options: Options
    ) -> Solution:
        gradient = GIVEN
        if named:
            gradient = TWO_POINT if jac == "2-point" else THREE_POINT if jac == "3-point" else GIVEN
            if gradient == GIVEN:
                raise ValueError(JAC_WANTED)
        elif not separate and not jac:
            raise ValueError(JAC_WANTED)
        nature = Nature(bool(convex), gradient)
        handle, owner, x, deadline = start_run(borrowed(options), borrowed(limits), nature)
        if loop(handle, x, args if is_tuple else (args,), deadline) != len(x):
            raise ValueError(WRONG_LENGTH)
        conclude(handle)
        return solution_of((handle, owner, x))

    return body
