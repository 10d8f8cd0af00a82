"""The linear solvers, as Python calls them."""

from __future__ import annotations

import math
from collections.abc import Callable
from time import monotonic
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from adaagm_fast._api.docstrings import documented
from adaagm_fast._api.linear import solve
from adaagm_fast._api.plain import solve_plain
from adaagm_fast._api.result import Result, warn_of_failure
from adaagm_fast._method.parameters import DEFAULT_MAX_ITER, DEFAULT_TOL, Parameters
from adaagm_fast._sources.dispatch import open_source
from adaagm_fast._sources.memory import LOSS_CODES, check_family
from adaagm_fast._validation.arguments import Limits, Options, Terms
from adaagm_fast._validation.rules import as_limits, as_options

_MATRIX = """A : array_like, sparse matrix, LinearOperator or Dask array of shape (rows, columns)
        The data, in any units. It is never changed. Float64 and float32 arrays and CSR matrices
        are read in place."""
_SHARED = """l2 : float or array_like of shape (columns,)
        Adds ``sum(l2 * x**2) / 2`` to the sum of the losses. The intercept is never penalised.
    l1 : float or array_like of shape (columns,)
        Adds ``sum(l1 * abs(x))``, which makes coefficients exactly 0.
    lower, upper : float or array_like of shape (columns,)
        Bounds on the coefficients, but not on the intercept. Equal bounds fix a coefficient.
    tikhonov : array_like or sparse matrix with a column for each coefficient, optional
        Adds ``sum((tikhonov @ x)**2) / 2``.
    fit_intercept : bool
        Whether to add a constant to every prediction.
    sample_weight : array_like of shape (rows,), optional
        A weight of 2 counts a row twice, and 0 drops it.
    offset : array_like of shape (rows,) or (rows, outputs), optional
        A known part of each prediction.
    x0 : array_like or an earlier result, optional
        Where to start. It changes the speed, never the problem.
    parallel : bool
        Whether the passes over the data use Numba's threads."""
_RESULT = """OptimizeResult
        With ``x``, ``intercept``, ``fun``, ``optimality``, ``gap``, ``success``, ``status``,
        ``message``, ``nit`` and ``nfev``. Inside ``@njit`` it is a named tuple, without ``gap``
        and ``message``. A run that ends without success gives a `ConvergenceWarning`."""
_documented = documented(matrix=_MATRIX, shared=_SHARED, result=_RESULT)


def _solve(
    loss: str, A: Any, y: Any, name: str, terms: Terms, limits: Limits, options: Options
) -> Result:
    """`name` is what the solver calls its target."""
    result = solve_plain(LOSS_CODES[loss], A, y, terms, limits, options)
    if result is None:
        began, options = monotonic(), as_options(options)
        source = open_source(A, y, loss, terms, name)
        result = solve(source, options, began, as_limits(limits, source.shape.columns))
    return warn_of_failure(result)


@_documented
def least_squares(
    A: Any,
    b: ArrayLike,
    *,
    l2: ArrayLike = 0.0,
    fit_intercept: bool = False,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    x0: ArrayLike | OptimizeResult | None = None,
    tol: float | None = DEFAULT_TOL,
    max_iter: int | None = DEFAULT_MAX_ITER,
    max_time: float | None = None,
    parallel: bool = False,
    restart: bool = True,
    precondition: bool = True,
    parameters: Parameters | None = None,
    initial_step: float | None = None,
    callback: Callable[[Any], object] | None = None,
    history: bool = False,
    progress: bool = False,
    l1: ArrayLike = 0.0,
    lower: ArrayLike = -math.inf,
    upper: ArrayLike = math.inf,
    tikhonov: Any = None,
) -> Result:
    """Minimise half the sum of squared residuals ``A @ x + intercept - b``, plus a ridge penalty.

    With ``l2=0`` and fewer rows than columns, the solution of minimum norm is returned.

    Parameters
    ----------
    {matrix}
    b : array_like of shape (rows,) or (rows, outputs)
        The targets. A matrix gives ``x`` a column for each right-hand side.
    {shared}
    {options}

    Returns
    -------
    {result}

    Examples
    --------
    >>> least_squares([[1.0, 2.0]], [3.0]).x.round(6)
    array([0.6, 1.2])
    """
    terms = Terms(None, l2, fit_intercept, sample_weight, offset, parallel, None, None, tikhonov)
    method = restart, precondition, parameters, initial_step
    options = Options(x0, tol, max_iter, max_time, *method, callback, history, progress)
    return _solve("least_squares", A, b, "b", terms, Limits(l1, lower, upper), options)


@_documented
def logistic(
    A: Any,
    y: ArrayLike,
    *,
    l2: ArrayLike = 0.0,
    fit_intercept: bool = False,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    x0: ArrayLike | OptimizeResult | None = None,
    tol: float | None = DEFAULT_TOL,
    max_iter: int | None = DEFAULT_MAX_ITER,
    max_time: float | None = None,
    parallel: bool = False,
    restart: bool = True,
    precondition: bool = True,
    parameters: Parameters | None = None,
    initial_step: float | None = None,
    callback: Callable[[Any], object] | None = None,
    history: bool = False,
    progress: bool = False,
    l1: ArrayLike = 0.0,
    lower: ArrayLike = -math.inf,
    upper: ArrayLike = math.inf,
    tikhonov: Any = None,
) -> Result:
    """Fit a logistic regression, or with three or more classes the multinomial model.

    Parameters
    ----------
    {matrix}
    y : array_like of shape (rows,)
        The labels: numbers, booleans or text. Of two, the later in sort order is positive.
    {shared}
    {options}

    Returns
    -------
    {result}
        ``classes`` lists the labels. With three or more, ``x`` has shape (columns, classes).

    Examples
    --------
    >>> A, y = [[0.0], [1.0], [2.0], [3.0]], ["no", "yes", "no", "yes"]
    >>> result = logistic(A, y, fit_intercept=True)
    >>> result.x.round(3), result.classes.tolist()
    (array([0.908]), ['no', 'yes'])
    """
    terms = Terms(None, l2, fit_intercept, sample_weight, offset, parallel, None, None, tikhonov)
    method = restart, precondition, parameters, initial_step
    options = Options(x0, tol, max_iter, max_time, *method, callback, history, progress)
    return _solve("logistic", A, y, "y", terms, Limits(l1, lower, upper), options)


@_documented
def huber(
    A: Any,
    b: ArrayLike,
    *,
    delta: float | None = None,
    l2: ArrayLike = 0.0,
    fit_intercept: bool = False,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    x0: ArrayLike | OptimizeResult | None = None,
    tol: float | None = DEFAULT_TOL,
    max_iter: int | None = DEFAULT_MAX_ITER,
    max_time: float | None = None,
    parallel: bool = False,
    restart: bool = True,
    precondition: bool = True,
    parameters: Parameters | None = None,
    initial_step: float | None = None,
    callback: Callable[[Any], object] | None = None,
    history: bool = False,
    progress: bool = False,
    l1: ArrayLike = 0.0,
    lower: ArrayLike = -math.inf,
    upper: ArrayLike = math.inf,
    tikhonov: Any = None,
) -> Result:
    """Fit a regression that resists outliers in `b`.

    A residual r costs ``r**2 / 2`` up to ``abs(r) = delta``, and ``delta * (abs(r) - delta / 2)``
    beyond.

    Parameters
    ----------
    {matrix}
    b : array_like of shape (rows,) or (rows, outputs)
        The targets. A matrix gives ``x`` a column for each right-hand side.
    delta : float, optional
        The threshold, in the units of `b`. If left out, it is 1.345 times the residuals' robust
        scale, ``median(abs(r)) / 0.6745``, re-estimated until it settles.
    {shared}
    {options}

    Returns
    -------
    {result}
        ``delta`` is the threshold used.

    Examples
    --------
    >>> A, b = [[1.0], [2.0], [3.0], [4.0], [5.0]], [2.0, 4.0, 6.0, 8.0, 1000.0]
    >>> huber(A, b, delta=0.01).x.round(2)
    array([2.])
    """
    terms = Terms(delta, l2, fit_intercept, sample_weight, offset, parallel, None, None, tikhonov)
    method = restart, precondition, parameters, initial_step
    options = Options(x0, tol, max_iter, max_time, *method, callback, history, progress)
    return _solve("huber", A, b, "b", terms, Limits(l1, lower, upper), options)


@_documented
def glm(
    A: Any,
    y: ArrayLike,
    family: str,
    *,
    power: float | None = None,
    l2: ArrayLike = 0.0,
    fit_intercept: bool = False,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    x0: ArrayLike | OptimizeResult | None = None,
    tol: float | None = DEFAULT_TOL,
    max_iter: int | None = DEFAULT_MAX_ITER,
    max_time: float | None = None,
    parallel: bool = False,
    restart: bool = True,
    precondition: bool = True,
    parameters: Parameters | None = None,
    initial_step: float | None = None,
    callback: Callable[[Any], object] | None = None,
    history: bool = False,
    progress: bool = False,
    l1: ArrayLike = 0.0,
    lower: ArrayLike = -math.inf,
    upper: ArrayLike = math.inf,
    tikhonov: Any = None,
    dispersion: float | None = None,
) -> Result:
    """Fit a generalised linear model to counts, amounts or shares.

    A row costs half its unit deviance, so a perfect fit has ``fun = 0``. An exposure is
    ``offset=np.log(exposure)``.

    Parameters
    ----------
    {matrix}
    y : array_like of shape (rows,)
        The targets, in any units.
    family : str
        With a log link: "poisson" or "negative_binomial" for ``y >= 0``, "gamma" for ``y > 0``, or
        "tweedie". With a logit link: "binomial", for shares from 0 to 1, with the numbers of trials
        as `sample_weight`.
    power : float, optional
        For "tweedie" alone: the variance goes as this power of the mean. It runs from 1, which is
        "poisson", to 2, which is "gamma".
    dispersion : float, optional
        For "negative_binomial" alone: the variance is ``mean + dispersion * mean**2``. If left out,
        it is estimated by maximum likelihood, and is 0 where "poisson" fits as well.
    {shared}
    {options}

    Returns
    -------
    {result}
        For "negative_binomial", ``dispersion`` is the one used. Inside ``@njit`` it is ``delta``.

    Examples
    --------
    >>> import numpy as np
    >>> A, claims = [[0.0], [0.0], [1.0], [1.0]], [1, 3, 5, 7]
    >>> np.exp(glm(A, claims, "poisson", fit_intercept=True).x).round(6)
    array([3.])
    """
    check_family(family)
    terms = Terms(
        None, l2, fit_intercept, sample_weight, offset, parallel, power, dispersion, tikhonov
    )
    method = restart, precondition, parameters, initial_step
    options = Options(x0, tol, max_iter, max_time, *method, callback, history, progress)
    return _solve(family, A, y, "y", terms, Limits(l1, lower, upper), options)
