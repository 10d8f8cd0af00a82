"""A linear model's objective as an object: checked once, then evaluated or solved at will."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from time import monotonic
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from adaagm_fast._api.dispersion import lacks_dispersion
from adaagm_fast._api.inference import checked_fit, covariance_of
from adaagm_fast._api.legacy import objective_arguments
from adaagm_fast._api.linear import solve
from adaagm_fast._api.paths import follow_path
from adaagm_fast._api.result import Result, warn_of_failure
from adaagm_fast._compile.shelf import new_shelf
from adaagm_fast._losses.interface import VALUE
from adaagm_fast._model.model import measure
from adaagm_fast._model.problem import AUTOMATIC
from adaagm_fast._sources.dispatch import open_source
from adaagm_fast._sources.memory import MemorySource
from adaagm_fast._sources.source import Source
from adaagm_fast._validation.arguments import Limits, Options, Terms
from adaagm_fast._validation.rules import as_limits, as_numbers, as_options


def named_options(x0: Any, options: dict[str, Any]) -> Options:
    for name in options:
        if name not in Options._fields:
            raise TypeError(
                f"{name} is not an option of a solve, which takes {', '.join(Options._fields)}; "
                "what defines the objective, and parallel, go to Objective itself"
            )
    return as_options(Options(x0=x0, **options))


class _Own:
    def __repr__(self) -> str:
        return "<its own>"


_OWN: Any = _Own()
_PRIVATE = "_source", "_idle", "_limits", "_given", "_compiled"  # whose layout is not stored


def _given(**terms: Any) -> dict[str, Any]:
    return {name: value for name, value in terms.items() if value is not _OWN}


class Objective:
    """The sum of a loss over the rows of a linear model, plus penalties.

    It holds on to `A` without copying it, and keeps work on it from one solve to the next, so `A`
    must not change while the objective lives. Several threads may use one objective at once. It
    can be made inside ``@njit``, or passed in. It is pickled as its arguments.

    Parameters
    ----------
    A : array_like, sparse matrix, LinearOperator or Dask array of shape (rows, columns)
        The data.
    y : array_like of shape (rows,) or (rows, outputs)
        The targets or labels.
    loss : str or callable
        "least_squares", "logistic", "huber", a family of `glm`, or "squared_hinge", which is
        ``max(0, 1 - y z)**2`` for two labels, read as `logistic` reads them.
        A callable is an ``@njit`` function ``loss(prediction, target) -> (value, derivative)``,
        smooth and convex in the prediction. It runs inside the same kernels.
    delta, l2, l1, tikhonov, lower, upper, fit_intercept, sample_weight, offset, parallel
        As in `huber`. With ``delta=None`` a Huber objective can be solved, but not called.
    power, dispersion : float, optional
        As in `glm`. Without a dispersion too, an objective can be solved but not called.

    Examples
    --------
    >>> objective = Objective([[1.0], [2.0]], [1.0, 2.0], "least_squares")
    >>> objective([0.0])
    (2.5, array([-5.]))
    >>> [result.x.round(6) for result in objective.path([5.0, 0.0])]
    [array([0.5]), array([1.])]
    """

    def __init__(
        self,
        A: Any,
        y: ArrayLike,
        loss: Any,
        *,
        delta: float | None = None,
        power: float | None = None,
        l2: ArrayLike = 0.0,
        fit_intercept: bool = False,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        parallel: bool = False,
        l1: ArrayLike = 0.0,
        lower: ArrayLike | None = -math.inf,
        upper: ArrayLike | None = math.inf,
        dispersion: float | None = None,
        tikhonov: Any = None,
    ) -> None:
        terms = Terms(
            delta, l2, fit_intercept, sample_weight, offset, parallel, power, dispersion, tikhonov
        )
        self._source = open_source(A, y, loss, terms, "y")
        A, y, loss, terms = self._given = self._source.arguments()
        shape = self._source.shape
        limits = Limits(*(v if type(v) is float else copy.deepcopy(v) for v in (l1, lower, upper)))
        self._limits = as_limits(limits, shape.columns)
        self._arguments = {"A": A, "y": y, "loss": loss} | terms._asdict() | limits._asdict()
        if isinstance(self._source, MemorySource):
            self._source.shelf = new_shelf()
        self._unknowns = shape.columns + shape.fit_intercept
        self._shape = (self._unknowns, shape.outputs)[: 1 + self._source.is_matrix]
        # Workspaces that no thread is using. A list's pop and append are atomic.
        self._idle = [self._source.plain_model()]
        self._is_callable = self._idle[0].parameter[0] != AUTOMATIC
        may_skip_rows = shape.sparse and sample_weight is not None  # a pass does, at weight 0
        if may_skip_rows or not math.isfinite(self._evaluate(np.zeros(self._shape))[1].sum()):
            self._source.check_entries()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _PRIVATE}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        arguments = state.get("_arguments") or objective_arguments(state["_source"])
        Objective.__init__(self, **arguments)

    def _evaluate(self, x: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
        try:
            model = self._idle.pop()
        except IndexError:
            model = self._source.plain_model()
        point = np.zeros((model.shape.outputs, model.shape.size))
        point[:, : self._unknowns] = x.T
        flat, gradient = point.reshape(-1), np.empty(point.size)
        measure(model, flat, gradient)
        value = math.fsum(model.totals[:, VALUE].tolist())
        self._idle.append(model)
        if x.ndim == 1:
            return value, gradient[: self._unknowns]
        return value, gradient.reshape(point.shape)[:, : self._unknowns].T.copy()

    def __call__(self, x: ArrayLike) -> tuple[float, NDArray[np.float64]]:
        """The smooth part's value and gradient, from one pass: all but `l1`.

        Parameters
        ----------
        x : array_like of shape (columns,) or (columns, outputs)
            A fitted intercept is one more entry, or row, at the end. With several outputs a flat
            vector is taken too, and gives a flat gradient.

        Returns
        -------
        value : float
        gradient : ndarray
            A new array with the shape of `x`.
        """
        if not self._is_callable:
            raise ValueError("delta is needed to evaluate a Huber objective; solve() estimates one")
        if lacks_dispersion(self._source):
            raise ValueError(
                "dispersion is needed to evaluate the objective; solve() estimates one"
            )
        point = as_numbers("x", x)
        if point.shape == self._shape:
            return self._evaluate(point)
        if point.shape != (math.prod(self._shape),):
            extra = ", then the intercept" if self._source.shape.fit_intercept else ""
            raise ValueError(
                f"x has shape {point.shape}, but must have shape {self._shape}: an entry for each "
                f"column of A{extra}"
            )
        value, gradient = self._evaluate(point.reshape(self._shape))
        return value, gradient.reshape(-1)

    def _changed_source(self, changes: dict[str, Any]) -> Source:
        """The matrix is not checked again, and keeps its shelf."""
        own, (A, y, loss, terms) = self._source, self._given
        y, terms = changes.get("y", y), Terms(*map(changes.get, Terms._fields, terms))
        if not isinstance(own, MemorySource):
            return open_source(A, y, loss, terms, "y")
        source = MemorySource(own.matrix, y, loss, terms, "y")
        source.shelf, source.column_names = own.shelf, own.column_names
        return source

    def _solve(self, changes: dict[str, Any], options: Options) -> Result:
        began, source, limits = monotonic(), self._source, self._limits
        if changes.keys() - Limits._fields:
            source = self._changed_source(changes)
        if changes.keys() & Limits._fields:
            given = Limits(*(changes.get(name, self._arguments[name]) for name in Limits._fields))
            limits = as_limits(given, source.shape.columns)
        return solve(source, options, began, limits)

    def solve(
        self,
        *,
        y: ArrayLike = _OWN,
        offset: ArrayLike | None = _OWN,
        sample_weight: ArrayLike | None = _OWN,
        l1: ArrayLike = _OWN,
        l2: ArrayLike = _OWN,
        lower: ArrayLike | None = _OWN,
        upper: ArrayLike | None = _OWN,
        x0: Any = None,
        **options: Any,
    ) -> Result:
        """Minimise the objective, with whatever earlier solves have left valid.

        Parameters
        ----------
        y, offset, sample_weight, l1, l2, lower, upper : optional
            Each takes the place of the objective's own, for this solve alone.
        x0, **options
            As in `least_squares`, from `tol` on, but for `parallel`.

        Returns
        -------
        OptimizeResult
            Inside ``@njit`` a named tuple, as from `least_squares` there, and then ``gap``.

        Examples
        --------
        >>> objective = Objective([[1.0], [2.0]], [1.0, 2.0], "least_squares")
        >>> objective.solve(y=[3.0, 6.0], upper=2.5).x
        array([2.5])
        """
        changes = _given(y=y, offset=offset, sample_weight=sample_weight, l2=l2)
        changes |= _given(l1=l1, lower=lower, upper=upper)
        return warn_of_failure(self._solve(changes, named_options(x0, options)))

    def path(
        self,
        l2_values: Iterable[Any] | None = None,
        *,
        l1_values: Iterable[Any] | int | None = None,
        tikhonov_values: Iterable[float] | None = None,
        x0: Any = None,
        **options: Any,
    ) -> list[Result]:
        """Solve for each penalty in turn, starting from the last solution and its metric.

        Parameters
        ----------
        l2_values : iterable of float or of array_like of shape (columns,)
            Each takes the place of the objective's own `l2`. Falling values are the fastest.
        l1_values : the same, or int
            The same for `l1`. With `l2_values` as well, the two are taken in pairs. An integer asks
            for that many, falling geometrically from the least that leaves every penalised
            coefficient 0 to a thousandth of it, or a hundredth if there are more columns than
            rows. If the objective has an `l1` for each column, they are multiples of that.
        tikhonov_values : iterable of float
            Each multiplies the `tikhonov` term.
        x0, **options
            As in `solve`. Each solve gets the whole of `max_iter` and `max_time`. With `l1_values`,
            ``progress=True`` shows one bar for the whole path.

        Returns
        -------
        list of OptimizeResult
            In the order given, each with its ``l1``, ``l2`` and ``tikhonov_value``.
        """
        chosen = named_options(x0, options)
        given = {"l1": l1_values, "l2": l2_values, "tikhonov": tikhonov_values}
        results = follow_path(self._source, self._limits, given, chosen)
        return list(map(warn_of_failure, results))

    def covariance(
        self,
        result: Result,
        *,
        robust: bool = False,
        clusters: ArrayLike | None = None,
        columns: ArrayLike | None = None,
    ) -> NDArray[np.float64]:
        """The coefficients' covariance: the roots of its diagonal are their standard errors.

        It is ``inverse(H + P)``, where H is the loss's expected Hessian and P the quadratic
        penalty's. For least squares, Gamma and Tweedie it is multiplied by Pearson's dispersion.
        Weights count rows: below, n is their sum, and p the `effective_parameters`.

        Parameters
        ----------
        result : OptimizeResult
            A success of `solve` or `path`, without `l1` and with no coefficient on a bound.
        robust : bool
            Whether to give the sandwich, times ``n / (n - p)``, which is HC1. Huber's loss and the
            squared hinge always get it.
        clusters : array_like of shape (rows,), optional
            Labels of G clusters, for their sandwich times ``G / (G - 1) * (n - 1) / (n - p)``.
        columns : array_like of int, optional
            The coefficients wanted. The rest of the inverse is not formed.

        Returns
        -------
        ndarray
            Square, with a fitted intercept last. A coefficient that is not identified has NaN.

        Examples
        --------
        >>> objective = Objective([[1.0], [1.0], [1.0]], [1.0, 2.0, 6.0], "least_squares")
        >>> objective.covariance(objective.solve()).round(4)
        array([[2.3333]])
        """
        return covariance_of(self._source, self._limits, result, robust, clusters, columns)

    def effective_parameters(self, result: Result) -> float:
        """``trace(inverse(H + P) @ H)``, as in `covariance`. Without a penalty it is the rank.

        Examples
        --------
        >>> objective = Objective([[1.0], [2.0]], [1.0, 2.0], "least_squares", l2=5.0)
        >>> round(objective.effective_parameters(objective.solve()), 6)
        0.5
        """
        return checked_fit(self._source, self._limits, result).inverse.parameters
