"""The linear support vector machine with the squared hinge."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray

from adaagm_fast._method.parameters import DEFAULT_MAX_ITER, DEFAULT_TOL
from adaagm_fast._validation.arguments import as_flag
from adaagm_fast._validation.rules import as_number
from adaagm_fast.sklearn._base import public_estimator, row_weights
from adaagm_fast.sklearn._classifier import SparsifiableClassifier


def _with_constant(X: Any, constant: float) -> Any:
    """A copy with one more column. It stays float32 only if that holds the constant exactly."""
    kind = X.dtype if float(X.dtype.type(constant)) == constant else np.float64
    column = np.full((X.shape[0], 1), constant, kind)
    if scipy.sparse.issparse(X):
        return scipy.sparse.hstack([X.tocsr(), scipy.sparse.csr_array(column)], format="csr")
    return np.hstack([X, column])


def _with_both_labels(X: Any, members: NDArray[np.bool_], weight: Any) -> tuple[Any, Any]:
    """A draw of bagging may leave one label without weight, which the solver would refuse.

    A row's loss stays the same if both the row and its label are turned round.
    """
    if weight is None or np.ptp(members[weight > 0.0].astype(int)):
        return X, members
    is_turned = np.arange(len(members)) == weight.argmax()
    return scipy.sparse.diags(np.where(is_turned, -1.0, 1.0)) @ X, members ^ is_turned


@public_estimator
class LinearSVC(SparsifiableClassifier):
    """The model of `sklearn.svm.LinearSVC`. Of three or more classes, each meets the rest.

    Parameters
    ----------
    penalty : "l2" or "l1"
        ``sum(coef_**2) / 2`` or ``sum(abs(coef_))``.
    loss : "squared_hinge"
        The plain hinge is not smooth, and is refused.
    C : float
        The factor on the sum of the losses.
    fit_intercept, intercept_scaling : bool, float
        As in LIBLINEAR the intercept is penalised, as the coefficient of a column that holds
        `intercept_scaling`. Adding that column copies `X`.
    class_weight : dict or "balanced", optional
        A factor on `C` for each class. With three or more, "the rest" keep the plain `C`.
    multi_class : "ovr"
        "crammer_singer" is refused.
    tol, max_iter, parallel
        As in `LogisticRegression`.
    dual, verbose, random_state
        No effect.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
    intercept_ : ndarray of shape (1,) or (n_classes,), or 0.0 if it is not fitted
    n_iter_ : int
        The most that any class took.

    Examples
    --------
    >>> LinearSVC().fit([[-1.0], [1.0]], ["no", "yes"]).coef_.round(6)
    array([[0.8]])
    """

    def __init__(
        self,
        penalty: str = "l2",
        loss: str = "squared_hinge",
        *,
        C: float = 1.0,
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: dict[Any, float] | str | None = None,
        multi_class: str = "ovr",
        tol: float = DEFAULT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        parallel: bool = False,
        dual: bool | str = "auto",
        verbose: int = 0,
        random_state: Any = None,
    ) -> None:
        self._store(locals())

    def _penalties(self) -> tuple[float, float]:
        """`l1` and `l2`."""
        if self.loss != "squared_hinge":
            raise self._unsupported("loss", 'it must be "squared_hinge", which is smooth')
        if self.multi_class != "ovr":
            raise self._unsupported("multi_class", 'it must be "ovr"')
        if self.penalty not in ("l1", "l2"):
            raise self._unsupported("penalty", 'it must be "l1" or "l2"')
        strength = 1.0 / as_number("C", self.C, positive=True)
        return (strength, 0.0) if self.penalty == "l1" else (0.0, strength)

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> LinearSVC:
        """Fit to the labels `y`, of shape (n_samples,), and return the estimator."""
        (l1, l2), (X, y) = self._penalties(), self._training_data(X, y)
        classes, codes = self._encoded(y)
        given, columns, scaling = row_weights(sample_weight, y), X.shape[1], 0.0
        factors = self._class_factors(classes, codes, given)
        if as_flag("fit_intercept", self.fit_intercept):
            scaling = as_number("intercept_scaling", self.intercept_scaling, positive=True)
            X = _with_constant(X, scaling)
        results = []
        for k in self._scored_classes(classes):
            weight, members = given, codes == k
            if self.class_weight is not None:
                weight = np.where(members, factors[k], factors[0] if len(classes) == 2 else 1.0)
                weight = row_weights(weight if given is None else weight * given, y)
            signed, members = _with_both_labels(X, members, weight)
            source = self._source(
                signed, members, "squared_hinge", weight, l2=l2, fit_intercept=False
            )
            results.append(self._solve(X, source, None, l1))
        table = np.array([result.x for result in results])
        self.coef_ = table[:, :columns].copy()
        self.intercept_ = scaling * table[:, -1] if scaling else np.float64(0.0)
        self.classes_, self.n_iter_ = classes, max(result.nit for result in results)
        return self
