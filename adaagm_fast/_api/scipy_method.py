"""The method behind SciPy's `minimize`."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from adaagm_fast._api.minimize import run_to_end
from adaagm_fast._api.result import Result
from adaagm_fast._validation.arguments import Options


def scipy_method(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., object] | None = None,
    **options: Any,
) -> Result:
    """AdaAGM as the `method` of `scipy.optimize.minimize`, for smooth convex functions.

    Parameters
    ----------
    fun, x0, args, jac, callback
        As in SciPy. The gradient is required.
    hess, hessp
        Not used; giving one warns, as it does with SciPy's own first-order methods.
    bounds, constraints
        Refused with a `ValueError`, but for bounds that are all None or infinite.
    **options
        SciPy's ``tol``, ``maxiter`` and ``disp``, and every option of `minimize`.

    Returns
    -------
    OptimizeResult
        What `minimize` returns, with SciPy's ``jac`` and ``njev``.

    Examples
    --------
    >>> import numpy as np
    >>> import scipy.optimize
    >>> def fun(x):
    ...     return np.cosh(x - 2.0).sum(), np.sinh(x - 2.0)
    >>> scipy.optimize.minimize(fun, [0.0], jac=True, method=scipy_method).x.round(5)
    array([2.])
    """
    if bounds is not None and not _are_infinite(bounds):
        raise ValueError("scipy_method cannot handle finite bounds; use method='L-BFGS-B'")
    if constraints is not None and (not isinstance(constraints, tuple | list) or constraints):
        raise ValueError("scipy_method cannot handle constraints; use method='SLSQP'")
    if hess is not None or hessp is not None:
        warnings.warn("scipy_method does not use hess or hessp", RuntimeWarning, stacklevel=3)
    if "maxiter" in options:
        if "max_iter" in options:
            raise ValueError("options has both maxiter and max_iter; give one")
        options["max_iter"] = options.pop("maxiter")
    display = options.pop("disp", False)
    if unknown := sorted(options.keys() - set(Options._fields)):
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3
        )
    known = {name: value for name, value in options.items() if name not in unknown}
    if type(fun).__name__ == "MemoizeJac" and jac == getattr(fun, "derivative", None):
        # SciPy splits a function given with jac=True. Whole again, an @njit one stays compiled.
        fun, jac = getattr(fun, "fun"), True  # noqa: B009
    run = run_to_end(fun, args, jac, Options(x0, callback=_adapted(callback), **known))
    result = run.result()
    gradient = run.best_gradient() if np.isfinite(result.fun) else np.full_like(result.x, np.nan)
    result.update(jac=gradient, njev=result.nfev)
    if display:
        print(result)
    return result


def _are_infinite(bounds: Any) -> bool:
    pairs = np.broadcast(bounds.lb, bounds.ub) if isinstance(bounds, Bounds) else bounds
    return all(lower in (None, -np.inf) and upper in (None, np.inf) for lower, upper in pairs)


def _adapted(callback: Any) -> Any:
    """SciPy gives a callback the point, or a result if it asks for `intermediate_result`."""
    if not callable(callback):
        return callback
    try:
        names = set(inspect.signature(callback).parameters)
    except ValueError:  # some built-in functions have no signature
        names = set()
    if names == {"intermediate_result"}:
        return lambda iterate: callback(intermediate_result=OptimizeResult(iterate._asdict()))
    return lambda iterate: callback(iterate.x)
