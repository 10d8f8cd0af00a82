"""Least squares without a penalty."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin

from adaagm_fast._method.parameters import DEFAULT_TOL
from adaagm_fast._validation.rules import as_number
from adaagm_fast.sklearn._base import TIGHT_TOL, LinearRegressor, public_estimator, row_weights
from adaagm_fast.sklearn._centred import TRUSTED, Centred, root
from adaagm_fast.sklearn._ridge import RidgeModel


@public_estimator
class LinearRegression(MultiOutputMixin, LinearRegressor, RidgeModel):
    """The model of `sklearn.linear_model.LinearRegression`.

    Where the columns of a dense `X` are dependent, `coef_` is the solution of least norm.
    Dependence is judged with the columns scaled to one size, so none is dropped for its units.

    Parameters
    ----------
    fit_intercept, positive, parallel
        As in `Ridge`.
    tol : float
        As in `Ridge`, for a sparse `X`. A dense one is always solved to 1e-10.
    copy_X, n_jobs
        No effect.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    rank_ : int
    singular_ : ndarray of shape (min(n_samples, n_features),)
        Both are of the weighted, centred `X`, and are set only if it is dense and not `positive`.

    Examples
    --------
    >>> model = LinearRegression().fit([[0.0, 0.0], [1.0, 2.0], [2.0, 4.0]], [1.0, 6.0, 11.0])
    >>> model.coef_.round(6), model.rank_
    (array([1., 2.]), 1)
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        positive: bool = False,
        tol: float = DEFAULT_TOL,
        parallel: bool = False,
        copy_X: bool = True,
        n_jobs: int | None = None,
    ) -> None:
        self._store(locals())

    def _tolerance(self, X: Any) -> float:
        tol = as_number("tol", self.tol)
        return tol if scipy.sparse.issparse(X) else TIGHT_TOL

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> LinearRegression:
        """Fit to `y`, of shape (n_samples,) or (n_samples, n_targets), and return the estimator."""
        X, y = self._training_data(X, y, multi_output=True, y_numeric=True)
        self._fit_targets(X, y, sample_weight, 0.0, None)
        self.coef_ = self.coef_.reshape(*y.shape[1:], -1)
        for name in "rank_", "singular_":
            self.__dict__.pop(name, None)
        if not (scipy.sparse.issparse(X) or self.positive):
            weight = row_weights(1.0 if sample_weight is None else sample_weight, y)
            self._study(Centred(X, weight, self.fit_intercept))
        return self

    def _study(self, design: Centred) -> None:
        """Find the rank and singular values, and drop what of `coef_` changes no prediction."""
        rows, columns = design.body.shape
        tall = design if rows >= columns else design.T
        gram = tall.gram()
        R, null = root(tall.times, gram)
        self.rank_, self.singular_ = len(R), np.zeros(len(gram))
        squares = scipy.linalg.eigvalsh(gram, check_finite=False)[::-1][: len(R)]
        is_accurate = (squares > TRUSTED * squares[:1]).all()
        self.singular_[: len(R)] = np.sqrt(squares) if is_accurate else scipy.linalg.svdvals(R)
        # With fewer rows than columns the solver has found the least norm already.
        if tall is design and null.size:
            basis = scipy.linalg.qr(null, mode="economic")[0]
            idle = self.coef_ @ basis @ basis.T
            self.coef_ = self.coef_ - idle
            if self.fit_intercept:
                self.intercept_ = self.intercept_ + idle @ design.means
