"""Estimators for scikit-learn: `Ridge`, `LogisticRegression` and `HuberRegressor`.

They take arrays, sparse matrices and DataFrames, in any units. Float64 and float32 arrays and CSR
matrices are read in place. Coefficients and predictions are always float64.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.special
from numpy.typing import ArrayLike, NDArray

from adaagm_fast._api.docstrings import documented
from adaagm_fast._method.parameters import DEFAULT_MAX_ITER, DEFAULT_TOL
from adaagm_fast._validation.extras import require
from adaagm_fast._validation.rules import as_number, as_numbers, as_weights

try:
    from sklearn.base import ClassifierMixin, MultiOutputMixin, RegressorMixin
    from sklearn.utils.class_weight import compute_class_weight
    from sklearn.utils.multiclass import check_classification_targets
except ImportError:
    require("sklearn", "sklearn")
    raise

from adaagm_fast._api.estimators import LinearEstimator, product

__all__ = ["HuberRegressor", "LogisticRegression", "Ridge"]

_THRESHOLD_IN_SCALES = 1.345
# scikit-learn requires weighted and repeated samples to give the same predictions to seven digits.
# This costs about a quarter more iterations than the solvers' default.
_TIGHT_TOL = 1e-10
_SHARED = """fit_intercept : bool
        Whether to fit an intercept. It is never penalised.
    tol : float
        The solver's `tol`: a bound on a relative measure of the gradient. It does not depend on
        the data's units, so values do not carry over from scikit-learn.
    max_iter : int
        The most iterations.
    warm_start : bool
        Whether to start from the last fit, if its shapes match. The answer stays the same.
    parallel : bool
        Whether the passes over the data use Numba's threads."""
_documented = documented(shared=_SHARED)


@_documented
class Ridge(MultiOutputMixin, RegressorMixin, LinearEstimator):
    """Least squares with a ridge penalty: the model of `sklearn.linear_model.Ridge`.

    There is one solver and `X` is never changed, so there is no `solver`, `random_state` or
    `copy_X`. Nor is there `positive`.

    Parameters
    ----------
    alpha : float or array_like of shape (n_targets,)
        Adds ``alpha * sum(coef_**2)`` to the sum of squared residuals. It may be 0.
    {shared}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_ : float or ndarray of shape (n_targets,)
    n_iter_ : ndarray of shape (n_targets,)

    Examples
    --------
    >>> Ridge(alpha=2.0).fit([[0.0], [1.0], [2.0]], [0.0, 2.0, 4.0]).predict([[3.0]]).round(6)
    array([4.])
    """

    def __init__(
        self,
        alpha: ArrayLike = 1.0,
        *,
        fit_intercept: bool = True,
        tol: float = DEFAULT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        warm_start: bool = False,
        parallel: bool = False,
    ) -> None:
        self.alpha, self.fit_intercept = alpha, fit_intercept
        self.tol, self.max_iter = tol, max_iter
        self.warm_start, self.parallel = warm_start, parallel

    def _penalties(self, targets: int) -> NDArray[np.float64]:
        alpha = as_numbers("alpha", self.alpha)
        if alpha.shape not in ((), (1,), (targets,)):
            raise ValueError(
                f"alpha has shape {alpha.shape}, but must be a number or have an entry for each "
                f"of the {targets} targets"
            )
        as_number("alpha", alpha.min())
        return np.broadcast_to(alpha, targets)

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Ridge:
        """Fit to `y`, of shape (n_samples,) or (n_samples, n_targets), and return the estimator."""
        X, y = self._training_data(X, y, multi_output=True, y_numeric=True)
        targets = as_numbers("y", y).reshape(len(y), -1)
        count, columns = targets.shape[1], X.shape[1]
        penalties, last = self._penalties(count), self._last_fit(count, columns)
        coef, intercept, n_iter = np.empty((count, columns)), np.empty(count), np.empty(count, int)
        # Targets with the same penalty share their passes over X.
        for alpha in np.unique(penalties):
            group = slice(None) if (penalties == alpha).all() else penalties == alpha
            source = self._source(X, targets[:, group], "least_squares", alpha, sample_weight)
            result = self._solve(X, source, None if last is None else last[:, group])
            coef[group], intercept[group], n_iter[group] = result.x.T, result.intercept, result.nit
        self.coef_, self.n_iter_ = coef[0] if count == 1 else coef, n_iter
        self.intercept_ = intercept if y.ndim == 2 and self.fit_intercept else float(intercept[0])
        return self

    def predict(self, X: Any) -> NDArray[np.float64]:
        """The predictions, of shape (n_samples,) or with several targets (n_samples, n_targets)."""
        return self._scores(X)


@_documented
class LogisticRegression(ClassifierMixin, LinearEstimator):
    """The model of `sklearn.linear_model.LogisticRegression` with its default L2 penalty.

    Three or more classes get the multinomial model. There is no L1 or elastic-net penalty, and no
    `solver`. A class whose samples all have zero weight is left out of `classes_`, as if they
    had been dropped.

    Parameters
    ----------
    C : float
        The inverse of the penalty's strength. ``numpy.inf`` means no penalty.
    alpha : float, optional
        The strength itself, ``1 / C``, as in scikit-learn from 1.10 on. Set one or the other.
    class_weight : dict or "balanced", optional
        A factor on the sample weights of each class. "balanced" gives all classes the same total.
    {shared}

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
    intercept_ : ndarray of shape (1,) or (n_classes,)
    n_iter_ : ndarray of shape (1,)

    Examples
    --------
    >>> model = LogisticRegression().fit([[0.0], [1.0], [2.0], [3.0]], ["no", "no", "yes", "yes"])
    >>> model.predict([[0.5], [2.5]]).tolist(), model.predict_proba([[1.5]]).round(6)
    (['no', 'yes'], array([[0.5, 0.5]]))
    """

    def __init__(
        self,
        *,
        C: float = 1.0,
        alpha: float | None = None,
        class_weight: dict[Any, float] | str | None = None,
        fit_intercept: bool = True,
        tol: float = _TIGHT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        warm_start: bool = False,
        parallel: bool = False,
    ) -> None:
        self.C, self.alpha = C, alpha
        self.class_weight, self.fit_intercept = class_weight, fit_intercept
        self.tol, self.max_iter = tol, max_iter
        self.warm_start, self.parallel = warm_start, parallel

    def _penalty(self) -> float:
        if self.alpha is None:
            return 0.0 if math.inf == self.C else 1.0 / as_number("C", self.C, positive=True)
        if self.C != 1.0:
            raise ValueError("C and alpha both set the penalty; leave one of them out")
        return as_number("alpha", self.alpha)

    def _weights(self, y: NDArray[Any], sample_weight: Any) -> Any:
        if self.class_weight is None:
            return sample_weight
        weights = as_weights(1.0 if sample_weight is None else sample_weight, len(y))
        classes, codes = np.unique(y, return_inverse=True)
        if isinstance(self.class_weight, dict):
            factors = compute_class_weight(self.class_weight, classes=classes, y=y)
            as_number("class_weight", factors.min())
        elif self.class_weight == "balanced":
            totals = np.bincount(codes, weights)
            factors = totals[totals > 0].mean() / np.where(totals > 0, totals, 1.0)
        else:
            raise ValueError(
                f'class_weight must be a dict, "balanced" or None, not {self.class_weight!r:.60}'
            )
        return weights * factors[codes]

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> LogisticRegression:
        """Fit to the labels `y`, of shape (n_samples,), and return the estimator."""
        l2 = self._penalty()
        X, y = self._training_data(X, y)
        check_classification_targets(y)
        source = self._source(X, y, "logistic", l2, self._weights(y, sample_weight))
        outputs = source.shape.outputs
        result = self._solve(X, source, self._last_fit(outputs, X.shape[1]))
        self.classes_, self.n_iter_ = result.classes, np.array([result.nit])
        self.coef_ = np.ascontiguousarray(np.atleast_2d(result.x.T))
        self.intercept_ = np.full(outputs, result.intercept)
        return self

    def decision_function(self, X: Any) -> NDArray[np.float64]:
        """The log-odds of ``classes_[1]``, or with more classes a column of scores for each."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> NDArray[Any]:
        """The most probable class of each sample."""
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    def predict_proba(self, X: Any) -> NDArray[np.float64]:
        """The probabilities, of shape (n_samples, n_classes), in the order of `classes_`."""
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return scipy.special.expit(np.column_stack([-scores, scores]))
        return scipy.special.softmax(scores, axis=1)

    def predict_log_proba(self, X: Any) -> NDArray[np.float64]:
        """The logarithms of `predict_proba`, finite even where a probability underflows."""
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return scipy.special.log_expit(np.column_stack([-scores, scores]))
        return scipy.special.log_softmax(scores, axis=1)


@_documented
class HuberRegressor(RegressorMixin, LinearEstimator):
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
        tol: float = _TIGHT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        warm_start: bool = False,
        parallel: bool = False,
    ) -> None:
        self.delta, self.alpha, self.fit_intercept = delta, alpha, fit_intercept
        self.tol, self.max_iter = tol, max_iter
        self.warm_start, self.parallel = warm_start, parallel

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> HuberRegressor:
        """Fit to `y`, of shape (n_samples,), and return the estimator."""
        alpha = as_number("alpha", self.alpha)
        X, y = self._training_data(X, y, y_numeric=True)
        source = self._source(X, y, "huber", alpha, sample_weight, self.delta)
        result = self._solve(X, source, self._last_fit(1, X.shape[1]))
        self.coef_, self.intercept_, self.n_iter_ = result.x, result.intercept, result.nit
        self.delta_, self.scale_ = result.delta, result.delta / _THRESHOLD_IN_SCALES
        self.outliers_ = np.abs(product(X, self.coef_) + self.intercept_ - y) > self.delta_
        return self

    def predict(self, X: Any) -> NDArray[np.float64]:
        """The predictions, of shape (n_samples,)."""
        return self._scores(X)
