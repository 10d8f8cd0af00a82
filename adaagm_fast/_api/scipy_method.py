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
from adaagm_fast._validation.arguments import Limits, Options
from adaagm_fast._validation.rules import NO_LIMITS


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
    """AdaAGM as the `method` of `scipy.optimize.minimize`, for smooth functions.

    Parameters
    ----------
    fun, x0, args, jac, bounds, callback
        As in SciPy. Without a gradient, finite differences are used.
    hess, hessp
        Not used; giving one warns, as it does with SciPy's own first-order methods.
    constraints
        Refused with a `ValueError`.
    **options
        SciPy's ``tol``, ``maxiter`` and ``disp``, and every option of `minimize`, such as
        ``convex``.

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
    if constraints is not None and (not isinstance(constraints, tuple | list) or constraints):
        raise ValueError("scipy_method cannot handle constraints; use method='SLSQP'")
    if hess is not None or hessp is not None:
        warnings.warn("scipy_method does not use hess or hessp", RuntimeWarning, stacklevel=3)
    if "maxiter" in options:
        if "max_iter" in options:
            raise ValueError("options has both maxiter and max_iter; give one")
        options["max_iter"] = options.pop("maxiter")
    display, convex = options.pop("disp", False), options.pop("convex", True)
    if unknown := sorted(options.keys() - set(Options._fields)):
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3
        )
    known = {name: value for name, value in options.items() if name not in unknown}
    if type(fun).__name__ == "MemoizeJac" and jac == getattr(fun, "derivative", None):
        # SciPy splits a function given with jac=True. Whole again, an @njit one stays compiled.
        fun, jac = getattr(fun, "fun"), True  # noqa: B009
    if jac is None or jac is False:  # SciPy also passes None for its names of differences
        jac = "2-point"
    chosen = Options(x0, callback=_adapted(callback), **known)
    run = run_to_end(fun, args, jac, chosen, _as_limits(bounds), convex)
    result = run.result()
    gradient, count = run.gradients()
    is_known = count > 0 and np.isfinite(result.fun)
    result.update(jac=gradient if is_known else np.full_like(gradient, np.nan), njev=count)
    if display:
        print(result)
    return result


def _as_limits(bounds: Any) -> Limits:
    if bounds is None:
        return NO_LIMITS
    if isinstance(bounds, Bounds):
        lower, upper = bounds.lb, bounds.ub
    else:
        try:
            pairs = [(low, high) for low, high in bounds]
        except (TypeError, ValueError):
            raise ValueError(
                f"bounds must be a Bounds or (min, max) pairs, not {bounds!r:.60}"
            ) from None
        lower = [-np.inf if low is None else low for low, _ in pairs]
        upper = [np.inf if high is None else high for _, high in pairs]
    return Limits(0.0, np.squeeze(lower), np.squeeze(upper))  # SciPy lets one pair stand for all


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
