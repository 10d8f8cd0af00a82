"""Least squares with an L1 penalty, alone or beside a ridge penalty."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import MultiOutputMixin

from adaagm_fast._method.parameters import DEFAULT_MAX_ITER
from adaagm_fast._validation.rules import as_number, as_numbers
from adaagm_fast.sklearn._base import (
    TIGHT_TOL,
    LinearRegressor,
    as_ratio,
    as_sparse,
    public_estimator,
    total_weight,
)

Fitted = TypeVar("Fitted", bound="ElasticNet")


class SparseRegressor(LinearRegressor):
    """The fit for one penalty, whether it was given or chosen."""

    dual_gap_: Any
    n_iter_: Any

    def _fit_penalty(
        self, X: Any, y: NDArray[Any], weight: Any, alpha: float, ratio: float, last: Any = None
    ) -> None:
        """Each target gets a solve, since it has a support of its own."""
        scale, results = total_weight(weight, len(y)), []
        l1, l2 = scale * alpha * ratio, scale * alpha * (1.0 - ratio)
        for k, target in enumerate(y.reshape(len(y), -1).T):
            source = self._source(X, target, "least_squares", weight, l2=l2)
            results.append(self._solve(X, source, None if last is None else last[:, [k]], l1))
        fields = [(r.x, r.gap / scale, r.nit) for r in results]
        coef, gaps, counts = zip(*fields, strict=True)
        several = np.array(coef), np.array(gaps), list(counts)
        self.coef_, self.dual_gap_, self.n_iter_ = fields[0] if len(fields) == 1 else several
        self._keep_intercepts(np.array([r.intercept for r in results]), y)


@public_estimator
class ElasticNet(MultiOutputMixin, SparseRegressor):
    """The model of `sklearn.linear_model.ElasticNet`. Its zeros are exact.

    Parameters
    ----------
    alpha, l1_ratio : float
        Add ``alpha * (l1_ratio * sum(abs(coef_)) + (1 - l1_ratio) * sum(coef_**2) / 2)`` to half
        the mean squared residual. Either may be 0.
    positive : bool
        Whether to keep the coefficients from being negative.
    {shared}
    precompute, copy_X, random_state, selection
        No effect.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    sparse_coef_ : sparse matrix of shape (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    dual_gap_ : float or ndarray of shape (n_targets,)
        A proved bound on the distance of that objective from its minimum.
    n_iter_ : int or list of int

    Examples
    --------
    >>> ElasticNet().fit([[-1.0, 0.1], [1.0, 0.0]], [-2.0, 2.0]).coef_.round(6)
    array([1., 0.])
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        positive: bool = False,
        tol: float = TIGHT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        warm_start: bool = False,
        parallel: bool = False,
        precompute: Any = False,
        copy_X: bool = True,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self._store(locals())

    def fit(
        self: Fitted,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        check_input: bool = True,
    ) -> Fitted:
        """Fit to `y`, of shape (n_samples,) or (n_samples, n_targets). Input is always checked."""
        alpha, ratio = as_number("alpha", self.alpha), as_ratio(self.l1_ratio)
        X, y = self._training_data(X, y, multi_output=True, y_numeric=True)
        targets = as_numbers("y", y)
        last = self._last_fit(targets.size // len(y), X.shape[1])
        self._fit_penalty(X, targets, sample_weight, alpha, ratio, last)
        return self

    @property
    def sparse_coef_(self) -> Any:
        return as_sparse(self.coef_)


@public_estimator
class Lasso(ElasticNet):
    """The model of `sklearn.linear_model.Lasso`, which is `ElasticNet` with ``l1_ratio=1``.

    Examples
    --------
    >>> Lasso(alpha=0.5).fit([[-1.0, 0.1], [1.0, 0.0]], [-2.0, 2.0]).coef_.round(6)
    array([1.5, 0. ])
    """

    l1_ratio = 1.0

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        positive: bool = False,
        tol: float = TIGHT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        warm_start: bool = False,
        parallel: bool = False,
        precompute: Any = False,
        copy_X: bool = True,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self._store(locals())
