"""The three linear solvers, as compiled code calls them.

Only a call of a cached kernel is compiled into the caller.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core.errors import TypingError
from numba.extending import overload

from adaagm_fast._api.csr_compiled import csr_parts
from adaagm_fast._api.fitting_compiled import fit_matrix, fit_vector
from adaagm_fast._api.options_compiled import given_type
from adaagm_fast._api.problems import Terms
from adaagm_fast._api.refusals import Call
from adaagm_fast._api.results import Solution
from adaagm_fast._api.solvers import huber, least_squares, logistic
from adaagm_fast._api.views import borrowed
from adaagm_fast._compile.jit import OPTIONS
from adaagm_fast._losses.registry import HUBER, LEAST_SQUARES, LOGISTIC
from adaagm_fast._method.parameters import DEFAULT_MAX_ITER, DEFAULT_TOL

_REAL = types.Float | types.Integer | types.Boolean
# The dimensions that each argument may have, where 0 is a number and None is None.
_DIMENSIONS = {
    "b": (1, 2),
    "y": (1, 2),
    "delta": (None, 0),
    "l2": (0, 1),
    "sample_weight": (None, 0, 1),
    "offset": (None, 0, 1, 2),
    "x0": (None, 1, 2),
}
_WORDS = {None: "None", 0: "a number", 1: "a 1-D array", 2: "a 2-D array"}


def _is_array(kind: Any, ndim: int, entries: Any = _REAL) -> bool:
    return isinstance(kind, types.Array) and kind.ndim == ndim and isinstance(kind.dtype, entries)


def _has_dimension(kind: Any, allowed: tuple[int | None, ...]) -> bool:
    if isinstance(kind, types.Optional | types.NoneType):
        return None in allowed and (kind == types.none or _has_dimension(kind.type, allowed))
    is_number = 0 in allowed and isinstance(kind, _REAL)
    return is_number or any(_is_array(kind, ndim) for ndim in allowed if ndim)


def _check_matrix(A: Any) -> None:
    if csr_parts(A) is None:
        if not _is_array(A, 2):
            raise TypingError(f"A must be a 2-D array of real numbers or a Csr, not {A}")
        return
    data, indices, indptr, shape = csr_parts(A)
    if not (_is_array(data, 1) and all(_is_array(a, 1, types.Integer) for a in (indices, indptr))):
        raise TypingError(f"A needs 1-D arrays: real data, and integer indices and indptr, not {A}")
    sizes = list(shape) if isinstance(shape, types.BaseTuple) else []
    if len(sizes) != 2 or not all(isinstance(size, types.Integer) for size in sizes):
        raise TypingError(f"A.shape must be a tuple of two integers, not {shape}")


def _check_types(arguments: dict[str, Any]) -> None:
    _check_matrix(arguments["A"])
    for name, kind in arguments.items():
        if name in ("fit_intercept", "parallel"):
            if not isinstance(kind, types.Boolean | types.Integer):
                raise TypingError(f"{name} must be True or False, not {kind}")
        elif name == "x0" and getattr(given_type(kind), "instance_class", None) is Solution:
            continue
        elif name in _DIMENSIONS and not _has_dimension(kind, _DIMENSIONS[name]):
            wanted = " or ".join(_WORDS[ndim] for ndim in _DIMENSIONS[name])
            raise TypingError(f"{name} must be {wanted}, of real numbers, not {kind}")


def _least_squares(fit: Any) -> Any:
    def implementation(
        A: Any,
        b: Any,
        l2: Any = 0.0,
        fit_intercept: Any = False,
        sample_weight: Any = None,
        offset: Any = None,
        x0: Any = None,
        tol: Any = DEFAULT_TOL,
        max_iter: Any = DEFAULT_MAX_ITER,
        max_time: Any = None,
        parallel: Any = False,
        restart: Any = True,
        precondition: Any = True,
        parameters: Any = None,
        initial_step: Any = None,
        callback: Any = None,
        history: Any = False,
        progress: Any = False,
    ) -> Solution:
        terms = Terms(None, l2, fit_intercept, sample_weight, offset, parallel)
        method = tol, max_iter, max_time, restart, precondition, parameters, initial_step
        options = method + (callback, history, progress)  # noqa: RUF005
        return fit(borrowed(Call(LEAST_SQUARES, A, b, terms, x0, options)))

    return implementation


def _logistic(fit: Any) -> Any:
    def implementation(
        A: Any,
        y: Any,
        l2: Any = 0.0,
        fit_intercept: Any = False,
        sample_weight: Any = None,
        offset: Any = None,
        x0: Any = None,
        tol: Any = DEFAULT_TOL,
        max_iter: Any = DEFAULT_MAX_ITER,
        max_time: Any = None,
        parallel: Any = False,
        restart: Any = True,
        precondition: Any = True,
        parameters: Any = None,
        initial_step: Any = None,
        callback: Any = None,
        history: Any = False,
        progress: Any = False,
    ) -> Solution:
        terms = Terms(None, l2, fit_intercept, sample_weight, offset, parallel)
        method = tol, max_iter, max_time, restart, precondition, parameters, initial_step
        options = method + (callback, history, progress)  # noqa: RUF005
        return fit(borrowed(Call(LOGISTIC, A, y, terms, x0, options)))

    return implementation


def _huber(fit: Any) -> Any:
    def implementation(
        A: Any,
        b: Any,
        delta: Any = None,
        l2: Any = 0.0,
        fit_intercept: Any = False,
        sample_weight: Any = None,
        offset: Any = None,
        x0: Any = None,
        tol: Any = DEFAULT_TOL,
        max_iter: Any = DEFAULT_MAX_ITER,
        max_time: Any = None,
        parallel: Any = False,
        restart: Any = True,
        precondition: Any = True,
        parameters: Any = None,
        initial_step: Any = None,
        callback: Any = None,
        history: Any = False,
        progress: Any = False,
    ) -> Solution:
        terms = Terms(delta, l2, fit_intercept, sample_weight, offset, parallel)
        method = tol, max_iter, max_time, restart, precondition, parameters, initial_step
        options = method + (callback, history, progress)  # noqa: RUF005
        return fit(borrowed(Call(HUBER, A, b, terms, x0, options)))

    return implementation


def _register(solver: Callable[..., Any], implementation: Callable[[Any], Any]) -> None:
    # Without the allocator the implementation holds no reference that an error could leak.
    @overload(solver, jit_options=OPTIONS | {"_nrt": False}, strict=False)
    def choose(*args: Any, **keywords: Any) -> Any:
        try:
            arguments = inspect.signature(implementation(None)).bind(*args, **keywords).arguments
        except TypeError as error:
            raise TypingError(f"{solver.__name__}: {error}") from None
        _check_types({name: kind for name, kind in arguments.items() if _is_given(kind)})
        return implementation(fit_matrix if _is_array(arguments.get("b"), 2) else fit_vector)


def _is_given(kind: Any) -> bool:
    return isinstance(kind, types.Type) and not isinstance(kind, types.Omitted)


_register(least_squares, _least_squares)
_register(logistic, _logistic)
_register(huber, _huber)
