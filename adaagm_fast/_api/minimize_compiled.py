"""`minimize`, as compiled code calls it."""

from __future__ import annotations

import contextlib
from typing import Any

import numba
from numba import types
from numba.core.errors import NumbaError, TypingError
from numba.extending import overload

from adaagm_fast._api.callbacks import is_real_vector, loop_around, return_fault
from adaagm_fast._api.minimize import GRADIENT_NEEDED, minimize
from adaagm_fast._api.options_compiled import compiled_options
from adaagm_fast._api.results import Solution
from adaagm_fast._api.stepper_compiled import WRONG_LENGTH, check_start, solution_of
from adaagm_fast._compile.jit import OPTIONS
from adaagm_fast._method.opaque_pointer import POINT
from adaagm_fast._method.parameters import DEFAULT_MAX_ITER, DEFAULT_TOL
from adaagm_fast._method.reverse_communication import begin, conclude


def _check_arguments(fun: Any, x0: Any, jac: Any) -> None:
    if not isinstance(fun, types.Dispatcher):
        raise TypingError(f"fun must be an @njit function, not {fun}")
    if not is_real_vector(x0):
        raise TypingError(f"x0 must be a 1-D array of real numbers, not {x0}")
    if not isinstance(jac, types.Dispatcher | types.Boolean | bool):
        raise TypingError(f"{GRADIENT_NEEDED} (jac is {jac})")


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
@overload(minimize, jit_options=OPTIONS | {"forceinline": True}, strict=False)
def _minimize(
    fun: Any,
    x0: Any,
    args: Any = (),
    jac: Any = True,
    tol: Any = DEFAULT_TOL,
    max_iter: Any = DEFAULT_MAX_ITER,
    max_time: Any = None,
    restart: Any = True,
    precondition: Any = True,
    parameters: Any = None,
    initial_step: Any = None,
    callback: Any = None,
    history: Any = False,
    progress: Any = False,
) -> Any:
    jac, args = (arg.value if isinstance(arg, types.Omitted) else arg for arg in (jac, args))
    _check_arguments(fun, x0, jac)
    args = numba.typeof(args) if isinstance(args, tuple) else args
    is_tuple, separate = isinstance(args, types.BaseTuple), isinstance(jac, types.Dispatcher)
    loop = _checked_loop(fun, jac, args if is_tuple else types.UniTuple(args, 1))

    def implementation(
        fun: Any,
        x0: Any,
        args: Any = (),
        jac: Any = True,
        tol: Any = DEFAULT_TOL,
        max_iter: Any = DEFAULT_MAX_ITER,
        max_time: Any = None,
        restart: Any = True,
        precondition: Any = True,
        parameters: Any = None,
        initial_step: Any = None,
        callback: Any = None,
        history: Any = False,
        progress: Any = False,
    ) -> Solution:
        if not separate and not jac:
            raise ValueError(GRADIENT_NEEDED)
        method = restart, precondition, parameters, initial_step
        settings, deadline = compiled_options(
            tol, max_iter, max_time, *method, callback, history, progress
        )
        check_start(x0)
        dialogue = begin(x0, settings)
        if loop(dialogue[0], dialogue[2], args if is_tuple else (args,), deadline) != len(x0):
            raise ValueError(WRONG_LENGTH)
        conclude(dialogue[0])
        return solution_of(dialogue)

    return implementation
