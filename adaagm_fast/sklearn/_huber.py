"""Regression that resists outliers."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from adaagm_fast._method.parameters import DEFAULT_MAX_ITER
from adaagm_fast._validation.rules import as_number
from adaagm_fast.sklearn._base import TIGHT_TOL, LinearRegressor, product, public_estimator

_THRESHOLD_IN_SCALES = 1.345
_EPSILON = 1.35  # scikit-learn's rounding of the same number


@public_estimator
class HuberRegressor(LinearRegressor):
    """Linear regression that resists outliers in `y`, by `adaagm_fast.huber`.

    This is not quite the model of `sklearn.linear_model.HuberRegressor`, which estimates its scale
    jointly with the coefficients. Here the scale is the residuals' ``median(abs(r)) / 0.6745``, as
    in statsmodels' ``RLM``, and `delta` takes the place of `epsilon`. To reproduce a fit `theirs`,
    pass ``delta=theirs.epsilon * theirs.scale_`` and ``alpha=theirs.alpha * theirs.scale_``.

    Parameters
    ----------
    delta : float, optional
        The residual, in the units of `y`, at which the loss turns from quadratic to linear. If
        left out, it is 1.345 times the scale.
    alpha : float
        The penalty, as in `Ridge`, which this model equals when no residual is beyond `delta`.
    {shared}
    epsilon : 1.35
        Other values are refused; set `delta`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
    delta_ : float
        The threshold used.
    scale_ : float
        ``delta_ / 1.345``.
    outliers_ : ndarray of bool, of shape (n_samples,)
        The training samples whose residuals are beyond `delta_`.
    n_iter_ : int

    Examples
    --------
    >>> X, y = [[1.0], [2.0], [3.0], [4.0], [5.0], [6.0]], [2.1, 3.9, 60.0, 8.1, 9.9, 12.0]
    >>> HuberRegressor(delta=1.0).fit(X, y).outliers_.tolist()
    [False, False, True, False, False, False]
    """

    def __init__(
        self,
        *,
        delta: float | None = None,
        alpha: float = 0.0001,
        fit_intercept: bool = True,
        tol: float = TIGHT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        warm_start: bool = False,
        parallel: bool = False,
        epsilon: float = _EPSILON,
    ) -> None:
        self._store(locals())

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> HuberRegressor:
        """Fit to `y`, of shape (n_samples,), and return the estimator."""
        alpha = as_number("alpha", self.alpha)
        if self.epsilon not in (_EPSILON, _THRESHOLD_IN_SCALES):
            raise self._unsupported("epsilon", "give the threshold as delta, in the units of y")
        X, y = self._training_data(X, y, y_numeric=True)
        source = self._source(X, y, "huber", sample_weight, l2=alpha, delta=self.delta)
        result = self._solve(X, source, self._last_fit(1, X.shape[1]))
        self._keep(result)
        self.delta_, self.scale_ = result.delta, result.delta / _THRESHOLD_IN_SCALES
        self.outliers_ = np.abs(product(X, self.coef_) + self.intercept_ - y) > self.delta_
        return self
