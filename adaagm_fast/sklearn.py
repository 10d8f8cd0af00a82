"""Estimators for scikit-learn: `Ridge`, `LogisticRegression` and `HuberRegressor`.

They take arrays, sparse matrices and DataFrames, in any units. Float64 and float32 arrays and CSR
matrices are read in place. Coefficients and predictions are always float64.

Each accepts its namesake's arguments. Those that only choose an algorithm have no effect, and one
that asks for a model which cannot be fitted here is refused by `fit`.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.special
from numpy.typing import ArrayLike, NDArray

from adaagm_fast._api.docstrings import documented
from adaagm_fast._method.parameters import DEFAULT_MAX_ITER, DEFAULT_TOL
from adaagm_fast._validation.arguments import as_flag
from adaagm_fast._validation.extras import require
from adaagm_fast._validation.labels import encode
from adaagm_fast._validation.rules import as_number, as_numbers, as_weights

try:
    from sklearn.base import ClassifierMixin, MultiOutputMixin, RegressorMixin
    from sklearn.utils.class_weight import compute_class_weight
    from sklearn.utils.multiclass import check_classification_targets
except ImportError:
    require("sklearn", "sklearn")
    raise

from adaagm_fast._api.estimators import LinearEstimator, product, with_defaults

__all__ = ["HuberRegressor", "LogisticRegression", "Ridge"]

_THRESHOLD_IN_SCALES = 1.345
_EPSILON = 1.35  # scikit-learn's rounding of the same number
_NEVER = -750.0  # a score whose exponential is 0. Infinity would upset those who calibrate scores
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
@with_defaults
class Ridge(MultiOutputMixin, RegressorMixin, LinearEstimator):
    """Least squares with a ridge penalty: the model of `sklearn.linear_model.Ridge`.

    Parameters
    ----------
    alpha : float or array_like of shape (n_targets,)
        Adds ``alpha * sum(coef_**2)`` to the sum of squared residuals. It may be 0.
    {shared}
    copy_X, solver, random_state
        No effect: there is one solver, and `X` is never changed.
    positive : False
        True is refused.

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
        copy_X: bool = True,
        solver: str = "auto",
        positive: bool = False,
        random_state: Any = None,
    ) -> None:
        self._store(locals())

    def _penalties(self, targets: int) -> NDArray[np.float64]:
        if as_flag("positive", self.positive):
            raise self._unsupported("positive", "its coefficients have no bounds")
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
@with_defaults
class LogisticRegression(ClassifierMixin, LinearEstimator):
    """The model of `sklearn.linear_model.LogisticRegression` with its default L2 penalty.

    Three or more classes get the multinomial model. A class whose samples all have zero weight
    stays in `classes_` with a probability of 0, and the others are fitted as if it were absent.

    Parameters
    ----------
    penalty : "l2" or None
        None means no penalty, whatever `C` is. An L1 part is refused, here and in `l1_ratio`.
    C : float
        The inverse of the penalty's strength. ``numpy.inf`` means no penalty.
    alpha : float, optional
        The strength itself, ``1 / C``, as in scikit-learn from 1.10 on. Set one or the other.
    class_weight : dict or "balanced", optional
        A factor on the sample weights of each class. "balanced" gives all classes the same total.
    {shared}
    dual, intercept_scaling, random_state, solver, verbose, n_jobs
        No effect.
    multi_class : str
        With three or more classes "ovr" is refused; use ``OneVsRestClassifier``.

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
        penalty: str | None = "l2",
        *,
        C: float = 1.0,
        alpha: float | None = None,
        class_weight: dict[Any, float] | str | None = None,
        fit_intercept: bool = True,
        tol: float = _TIGHT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        warm_start: bool = False,
        parallel: bool = False,
        l1_ratio: float | None = 0.0,
        dual: bool = False,
        intercept_scaling: float = 1,
        random_state: Any = None,
        solver: str = "lbfgs",
        multi_class: str = "auto",
        verbose: int = 0,
        n_jobs: int | None = None,
    ) -> None:
        self._store(locals())

    def _penalty(self) -> float:
        if self.penalty in (None, "none"):
            return 0.0
        if self.l1_ratio not in (0, None):
            raise self._unsupported("l1_ratio", "it has only the L2 penalty")
        if self.penalty not in ("l2", "elasticnet", "deprecated"):  # scikit-learn's own default
            raise self._unsupported("penalty", "it has only the L2 penalty")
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
        classes, codes = encode(y)
        if self.multi_class == "ovr" and len(classes) > 2:
            raise self._unsupported("multi_class", "wrap it in a OneVsRestClassifier")
        weights = self._weights(y, sample_weight)
        present = np.bincount(codes, as_weights(1.0 if weights is None else weights, len(y))) > 0
        # A row of scores for each class: its coefficients, then its intercept.
        scores, nit = np.zeros((len(classes), X.shape[1] + 1)), 0
        scores[~present, -1] = _NEVER
        if present.sum() > 1 or present.all():
            source = self._source(X, y, "logistic", l2, weights)
            result = self._solve(X, source, self._last_fit(source.shape.outputs, X.shape[1]))
            # Of two classes only the difference was fitted.
            shares = np.ones(1) if source.is_matrix else np.array([-0.5, 0.5])
            scores[present, :-1] = shares[:, None] * result.x.T
            scores[present, -1], nit = shares * result.intercept, result.nit
        if len(classes) == 2:
            scores = scores[1:] - scores[:1]
        self.classes_, self.n_iter_ = classes, np.array([nit])
        self.coef_, self.intercept_ = scores[:, :-1].copy(), scores[:, -1].copy()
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
@with_defaults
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
        tol: float = _TIGHT_TOL,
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
        source = self._source(X, y, "huber", alpha, sample_weight, self.delta)
        result = self._solve(X, source, self._last_fit(1, X.shape[1]))
        self.coef_, self.intercept_, self.n_iter_ = result.x, result.intercept, result.nit
        self.delta_, self.scale_ = result.delta, result.delta / _THRESHOLD_IN_SCALES
        self.outliers_ = np.abs(product(X, self.coef_) + self.intercept_ - y) > self.delta_
        return self

    def predict(self, X: Any) -> NDArray[np.float64]:
        """The predictions, of shape (n_samples,)."""
        return self._scores(X)
