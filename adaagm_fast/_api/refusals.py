"""Telling a compiled caller what is wrong with its arguments.

Compiled code only finds that something is. It then hands the arguments to the checks that
Python's callers get, so that both read the same message.
"""

from __future__ import annotations

import ctypes
import sys
import threading
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from adaagm_fast._api.options import as_options
from adaagm_fast._api.problems import Terms, as_start, open_source, refuse_faults
from adaagm_fast._api.results import ConvergenceWarning
from adaagm_fast._compile.jit import allocating_kernel
from adaagm_fast._linear.start import prepare
from adaagm_fast._losses.registry import HUBER, LEAST_SQUARES, LOGISTIC
from adaagm_fast._validation.limits import check_shape

_NAMES = {LEAST_SQUARES: "least_squares", LOGISTIC: "logistic", HUBER: "huber"}
_latest = threading.local()


class Call(NamedTuple):
    """A solver's arguments, as the caller gave them."""

    loss: int
    A: Any
    target: Any
    terms: Terms
    x0: Any
    options: tuple[Any, ...]  # those of `as_options`


class _Refusal(ValueError):
    """Raising it gives a plain ValueError with this thread's latest message.

    A message that compiled code carried itself would leak whenever compiled code caught it.
    """

    def __new__(cls) -> Any:
        return ValueError(_latest.message)


def _check(call: Call) -> None:
    options = as_options(*call.options)
    if options.history or options.progress:
        raise ValueError("history and progress are not available inside @njit")
    name, terms = "y" if call.loss == LOGISTIC else "b", call.terms._replace(parallel=False)
    source = open_source(call.A, call.target, _NAMES[call.loss], terms, name)
    if source.classes is not None and source.is_matrix:
        raise ValueError(
            f"y has {len(source.classes)} classes, but inside @njit logistic takes two, because "
            "the type of its result is fixed; call it from Python for the multinomial model"
        )
    as_start(call.x0, source)
    refuse_faults(source, prepare(source.model(options.settings.precondition)))


def _is_openmp_team_member() -> bool:
    """With OpenMP, the thread that starts a prange loop takes a share of it."""
    pool = sys.modules.get("numba.np.ufunc.omppool")
    level = getattr(ctypes.CDLL(pool.__file__), "omp_get_level", None) if pool else None
    return level is not None and level() > 0


def _complain(call: Call) -> bool:
    """Whether to raise `_Refusal`. Inside prange, where Numba would drop it, warn instead."""
    try:
        _check(call)
        message = "the arguments cannot be solved for inside @njit; call the solver from Python"
    except (ValueError, TypeError) as error:
        message = str(error)
    if sys._getframe().f_back is not None and not _is_openmp_team_member():
        _latest.message = message
        return True
    message = f"{_NAMES[call.loss]} failed inside prange and returns NaN: {message}"
    try:
        warnings.warn(message, ConvergenceWarning, stacklevel=1)
    except ConvergenceWarning as error:  # a filter made it an error, which would be dropped too
        warnings.showwarning(error, ConvergenceWarning, __file__, 0)
    return False


def _has_allowed_shape(shape: tuple[int, int]) -> bool:
    try:
        check_shape(shape)
    except ValueError:
        return False
    return True


def _in_python(function: Callable[[Any], bool]) -> Any:
    """`function` for compiled code, with or without the GIL. Its exceptions propagate."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        python, kind = context.get_python_api(builder), signature.args[0]
        value = cgutils.alloca_once_value(builder, cgutils.false_bit)
        lock = python.gil_ensure()
        context.nrt.incref(builder, kind, args[0])  # boxing uses a reference up
        argument = python.from_native_value(kind, args[0], context.get_env_manager(builder))
        with builder.if_then(cgutils.is_null(builder, python.err_occurred())):
            callee = python.unserialize(python.serialize_object(function))
            answer = python.call_function_objargs(callee, [argument])
            with builder.if_then(cgutils.is_not_null(builder, answer)):
                builder.store(python.to_native_value(types.boolean, answer).value, value)
            python.decref(answer)
            python.decref(callee)
        python.decref(argument)
        failed = cgutils.is_not_null(builder, python.err_occurred())
        python.gil_release(lock)
        with builder.if_then(failed):
            context.call_conv.return_exc(builder)
        return builder.load(value)

    return intrinsic(lambda typing_context, argument: (types.boolean(argument), generate))


_ask_to_complain, _ask_about_shape = _in_python(_complain), _in_python(_has_allowed_shape)


@allocating_kernel
def refuse(call: Call) -> None:
    """Raise a ValueError, or inside prange warn and return."""
    if _ask_to_complain(call):
        raise _Refusal


@allocating_kernel
def is_within_limits(rows: int, columns: int) -> bool:
    """The limits depend on this machine's memory, so they cannot be compiled in."""
    return bool(_ask_about_shape((rows, columns)))
