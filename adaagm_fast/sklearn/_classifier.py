"""What the classifiers share: labels, class weights, and the class with the highest score."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from adaagm_fast._validation.labels import encode
from adaagm_fast._validation.rules import as_number
from adaagm_fast.sklearn._base import Floats, LinearEstimator, as_sparse, dense, row_weights

Fitted = TypeVar("Fitted", bound="SparsifiableClassifier")


class LinearClassifier(ClassifierMixin, LinearEstimator):
    classes_: NDArray[Any]

    def _encoded(self, y: NDArray[Any], least: int = 2) -> tuple[NDArray[Any], NDArray[np.intp]]:
        """The classes, and each row's place among them."""
        check_classification_targets(y)
        classes, codes = encode(y)
        if len(classes) < least:
            raise ValueError(f"y has only one class ({classes[0]}); at least two are needed")
        return classes, codes.astype(np.intp, copy=False)

    def _scored_classes(self, classes: NDArray[Any]) -> range:
        """The places of the classes that have a score: of two, only the second."""
        return range(len(classes)) if len(classes) > 2 else range(1, 2)

    def _class_factors(self, classes: NDArray[Any], codes: NDArray[Any], weights: Any) -> Floats:
        """For each class. "balanced" gives all classes the same total of these weights."""
        if self.class_weight is None:
            return np.ones(len(classes))
        if isinstance(self.class_weight, dict):
            factors = compute_class_weight(self.class_weight, classes=classes, y=classes)
            as_number("class_weight", factors.min())
            return factors
        if self.class_weight != "balanced":
            raise ValueError(
                f'class_weight must be a dict, "balanced" or None, not {self.class_weight!r:.60}'
            )
        totals = np.bincount(codes, weights)
        return totals[totals > 0].mean() / np.where(totals > 0, totals, 1.0)

    def _weights(self, classes: NDArray[Any], codes: NDArray[Any], sample_weight: Any) -> Any:
        """The samples' weights times their classes', or None."""
        weights = row_weights(sample_weight, codes)
        if self.class_weight is None:
            return weights
        factors = self._class_factors(classes, codes, weights)[codes]
        return row_weights(factors if weights is None else weights * factors, codes)

    def decision_function(self, X: Any) -> Floats:
        """The score of ``classes_[1]``, or with more classes a column of scores for each."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1:] == (1,) else scores

    def predict(self, X: Any) -> NDArray[Any]:
        """The class with the highest score, for each sample."""
        scores = self.decision_function(X)
        places = (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)
        return self.classes_.take(places, mode="clip")  # a lone class wins whatever its score

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy."""
        return super().score(X, y, row_weights(sample_weight, y))


class SparsifiableClassifier(LinearClassifier):
    """One whose `coef_` is a matrix, which an L1 penalty can leave mostly 0."""

    def _keep_table(self, table: Floats) -> None:
        """From a row for each score: its coefficients, then its intercept."""
        self.coef_, self.intercept_ = table[:, :-1].copy(), table[:, -1].copy()

    def sparsify(self: Fitted) -> Fitted:
        """Store `coef_` as a sparse matrix, and return the estimator."""
        check_is_fitted(self)
        self.coef_ = as_sparse(self.coef_)
        return self

    def densify(self: Fitted) -> Fitted:
        """Store `coef_` as an array again, and return the estimator."""
        check_is_fitted(self)
        self.coef_ = dense(self.coef_)
        return self
