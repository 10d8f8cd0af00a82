"""`minimize`, as Python calls it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numba
from numba import NumbaError
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from adaagm_fast._api.callbacks import (
    DIFFERENCES,
    JAC_WANTED,
    PAIR_WANTED,
    is_compiled,
    loop_around,
    return_fault,
)
from adaagm_fast._api.docstrings import documented
from adaagm_fast._api.result import Result
from adaagm_fast._api.stepper import MonitoredRun, gradient_shape_error
from adaagm_fast._method.parameters import DEFAULT_MAX_ITER, DEFAULT_TOL, Parameters
from adaagm_fast._method.probes import GIVEN
from adaagm_fast._validation.arguments import Limits, Options


@documented()
def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike | OptimizeResult,
    args: Any = (),
    *,
    jac: bool | str | Callable[..., Any] = True,
    tol: float | None = DEFAULT_TOL,
    max_iter: int | None = DEFAULT_MAX_ITER,
    max_time: float | None = None,
    restart: bool = True,
    precondition: bool = True,
    parameters: Parameters | None = None,
    initial_step: float | None = None,
    callback: Callable[[Any], object] | None = None,
    history: bool = False,
    progress: bool = False,
    lower: ArrayLike = -math.inf,
    upper: ArrayLike = math.inf,
    convex: bool = True,
) -> Result:
    """Minimise a smooth function of a vector.

    With ``@njit`` functions the whole solve is compiled and releases the GIL. It can also be
    called inside ``@njit`` and ``prange``, without `callback`, `history` and `progress`; there it
    returns a named tuple and gives no warning.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns ``(value, gradient)``, or the value alone if `jac` is not True.
        It gets its own copy of ``x``, and may return the same gradient buffer every time. After a
        value or gradient that is NaN or infinite, the step is tried again shorter.
    x0 : array_like of shape (n,), or an earlier result
        Where to start. It is not changed.
    args : tuple
        Further arguments of `fun` and `jac`. Anything else is taken as a tuple of one.
    jac : True, callable, "2-point" or "3-point"
        ``jac(x, *args)`` returns the gradient. The texts ask for finite differences, forward or
        central, whose steps suit each unknown. Forward ones turn central near the answer.
    lower, upper : float or array_like of shape (n,)
        Bounds, outside which `fun` is never called. A start outside them is moved onto them.
    convex : bool
        With False the run goes on through negative curvature, to a local minimiser, and always
        restarts. The paper's theorems do not cover that. With True such curvature ends the run.
    {options}

    Returns
    -------
    OptimizeResult
        With ``x``, ``fun``, ``optimality``, ``success``, ``status``, ``message``, ``nit`` and
        ``nfev``, which counts every call of `fun`. After a failure it describes the best
        finite point.

    Warns
    -----
    ConvergenceWarning
        If the run ends without success, unless the callback stopped it.

    See Also
    --------
    Stepper : The same method in a loop of your own.

    Examples
    --------
    >>> import numpy as np
    >>> def fun(x, centre):
    ...     return np.cosh(x - centre).sum(), np.sinh(x - centre)
    >>> result = minimize(fun, [0.0, 0.0], args=(np.array([1.0, 2.0]),))
    >>> result.success, result.x.round(5)
    (True, array([1., 2.]))
    """
    method = restart, precondition, parameters, initial_step
    options = Options(x0, tol, max_iter, max_time, *method, callback, history, progress)
    return run_to_end(fun, args, jac, options, Limits(0.0, lower, upper), convex).result()


def run_to_end(
    fun: Any, args: Any, jac: Any, options: Options, bounds: Limits, convex: Any
) -> MonitoredRun:
    if not callable(fun):
        raise TypeError(f"fun must be a function, not {fun!r:.60}")
    kind = DIFFERENCES.get(jac, GIVEN) if isinstance(jac, str) else GIVEN
    if kind == GIVEN and jac is not True and not callable(jac):
        raise ValueError(f"{JAC_WANTED} (jac is {jac!r:.40})")
    args = args if isinstance(args, tuple) else (args,)
    compiled = is_compiled(fun) and (not callable(jac) or is_compiled(jac))
    run = MonitoredRun.start(options, bounds, convex, kind)
    try:
        (_run_compiled if compiled else _run_in_python)(run, fun, jac, args)
    finally:
        run.monitor.close()
    return run


def _run_in_python(run: MonitoredRun, fun: Any, jac: Any, args: tuple[Any, ...]) -> None:
    x, running = run.x, True
    while running:
        returned = fun(x.copy(), *args)
        if isinstance(jac, str):
            running = run.tell_value(returned)
            continue
        if callable(jac):
            returned = returned, jac(x.copy(), *args)
        elif not isinstance(returned, tuple | list) or len(returned) != 2:
            raise TypeError(f"{PAIR_WANTED}, but fun returned {returned!r:.60}")
        running = run.tell(*returned)


def _run_compiled(run: MonitoredRun, fun: Any, jac: Any, args: tuple[Any, ...]) -> None:
    handle, x = run.handle, run.x
    loop, running = loop_around(fun, jac if callable(jac) else None, isinstance(jac, str)), True
    while running:
        try:
            length = loop(handle, x, args, run.until)
        except (NumbaError, TypeError):
            if _can_compile(fun, jac, args):
                raise
            break
        if length != len(x):
            raise gradient_shape_error((length,), len(x))
        running = run.resume()
    else:
        return
    # Python takes more kinds of return than the loop does, and explains the others.
    _run_in_python(run, fun, jac, args)


def _can_compile(fun: Any, jac: Any, args: tuple[Any, ...]) -> bool:
    """Whether the functions return what the loop needs. Raises if they cannot be called at all.

    Asked only after an error, because typing is slow.
    """
    kinds = []
    for position, arg in enumerate(args):
        try:
            kinds.append(numba.typeof(arg))
        except (ValueError, NumbaError):
            raise TypeError(
                f"args[{position}], of type {type(arg).__name__}, cannot be passed to an @njit "
                "function; pass arrays, numbers or tuples, or use a plain Python fun"
            ) from None
    try:
        return return_fault(numba.typeof(fun), numba.typeof(jac), kinds) is None
    except TypeError as refusal:
        raise refusal from None
