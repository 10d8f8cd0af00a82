"""Logistic regression, with the penalty chosen by cross-validation along a path."""

from __future__ import annotations

import copy
import inspect
import numbers
from typing import Any, ClassVar

import numpy as np
import scipy.special
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.metadata_routing import UNUSED

from adaagm_fast._method.parameters import DEFAULT_MAX_ITER, DEFAULT_TOL
from adaagm_fast._validation.arguments import as_flag
from adaagm_fast.sklearn._base import Floats, product, public_estimator, row_weights
from adaagm_fast.sklearn._folds import (
    FOLDS,
    CrossValidation,
    as_ratios,
    best,
    fold_metadata,
    fold_weights,
)
from adaagm_fast.sklearn._logistic import NO_PENALTY, LogisticModel, LogisticRegression, strength_of

_DECADES = 4  # on each side of 1, for a number of `Cs`
_QUICK = None, "warn", "accuracy", "neg_log_loss"
_EPSILON = np.finfo(float).eps  # scikit-learn's log loss keeps probabilities this far from 0


def _quick_scores(scoring: Any, path: Floats, X: Any, codes: Any, weights: Any) -> Floats:
    """The usual measures along a path, in one product. A scorer's checks cost more than a fit."""
    flat = path.reshape(-1, path.shape[-1])
    scores = (product(X, flat[:, :-1].T) + flat[:, -1]).reshape(len(codes), len(path), -1)
    if scoring != "neg_log_loss":
        chosen = scores[:, :, 0] > 0.0 if scores.shape[2] == 1 else scores.argmax(axis=2)
        return np.average(chosen == codes[:, None], axis=0, weights=weights)
    if scores.shape[2] == 1:
        chances = scipy.special.expit((2 * codes[:, None] - 1) * scores[:, :, 0])
    else:
        chances = scipy.special.softmax(scores, axis=2)[np.arange(len(codes)), :, codes]
    return np.average(np.log(chances.clip(_EPSILON, 1.0 - _EPSILON)), axis=0, weights=weights)


def _knowing(scorer: Any, classes: NDArray[Any]) -> Any:
    """A fold may lack a class, so a metric that can be told the classes is told them."""
    if not (hasattr(scorer, "_score_func") and hasattr(scorer, "_kwargs")):
        return scorer
    takes = inspect.signature(scorer._score_func).parameters
    known = {"labels": classes} | ({"pos_label": classes[1]} if len(classes) == 2 else {})
    told = copy.copy(scorer)
    told._kwargs = {name: known[name] for name in known if name in takes} | scorer._kwargs
    return told


@public_estimator
class LogisticRegressionCV(CrossValidation, LogisticModel):
    """The model of `sklearn.linear_model.LogisticRegressionCV`.

    The other parameters and attributes are those of `LogisticRegression`.

    Parameters
    ----------
    Cs : int or list of float
        A number asks for that many, rising geometrically from 1e-4 to 1e4.
    l1_ratios : list of float, optional
        Each is tried. If left out, the penalty is L2.
    cv : int, splitter or iterable, optional
        By default five stratified folds, or fewer if no class has five samples.
    scoring : str or callable, optional
        What the folds and `score` measure: by default, accuracy.
    refit : bool
        Whether to fit all the samples with the best penalty, or to average each fold's best fit.
    use_legacy_attributes : bool
        False gives the shapes below. By default they are the older ones: `C_` and `l1_ratio_` are
        repeated for each row of `coef_`, and `scores_` and `coefs_paths_` are dicts by class.
        Their axes, and those of ``n_iter_[0]``, are folds, Cs, and ratios if any were given.
    n_jobs, verbose
        The threads that share the folds, and how much they report.

    Attributes
    ----------
    C_, l1_ratio_ : float
    Cs_, l1_ratios_ : ndarray
    scores_, n_iter_ : ndarray of shape (n_folds, n_l1_ratios, n_cs)
    coefs_paths_ : ndarray of shape (n_folds, n_l1_ratios, n_cs, len(coef_), n_features + 1)
        The last entry is the intercept, and is left out if there is none.

    Examples
    --------
    >>> X, y = [[row] for row in range(20)], [row > 13 for row in range(20)]
    >>> LogisticRegressionCV(Cs=[1e-4, 1.0], use_legacy_attributes=False).fit(X, y).C_
    1.0
    """

    _usual_scoring = "accuracy"
    _scoring_methods = "fit", "score"
    __metadata_request__score: ClassVar = {"sample_weight": UNUSED}  # it is the scorer's to request

    def __init__(
        self,
        *,
        Cs: ArrayLike = 10,
        l1_ratios: Any = "warn",
        cv: Any = None,
        scoring: Any = "warn",
        refit: bool = True,
        use_legacy_attributes: bool | str = "warn",
        n_jobs: int | None = None,
        verbose: int = 0,
        penalty: str | None = "deprecated",
        class_weight: dict[Any, float] | str | None = None,
        fit_intercept: bool = True,
        tol: float = DEFAULT_TOL,
        max_iter: int = DEFAULT_MAX_ITER,
        parallel: bool = False,
        solver: str = "lbfgs",
        dual: bool = False,
        intercept_scaling: float = 1.0,
        multi_class: str = "auto",
        random_state: Any = None,
    ) -> None:
        self._store(locals())

    def _given_Cs(self) -> Floats:
        if isinstance(self.Cs, numbers.Integral) and int(self.Cs) > 0:
            return np.logspace(-_DECADES, _DECADES, int(self.Cs))
        if np.ndim(self.Cs) != 1 or not len(self.Cs):
            raise ValueError(f"Cs must be a positive count or a list, not {self.Cs!r:.60}")
        return np.array(self.Cs)

    def _lists_ratios(self) -> bool:
        return not (self.l1_ratios is None or np.array_equal(self.l1_ratios, "warn"))

    def _ratios(self) -> Floats:
        if self.penalty in NO_PENALTY:
            raise self._unsupported("penalty", "there is nothing to choose; use LogisticRegression")
        if self.penalty == "elasticnet" and not self._lists_ratios():
            raise ValueError('penalty="elasticnet" needs l1_ratios')
        named = self._named_ratio()
        ratios = as_ratios("l1_ratios", self.l1_ratios if self._lists_ratios() else 0.0)
        return ratios if named is None else np.full(len(ratios), named)

    def _fold_fits(
        self, X: Any, codes: Any, weights: Any, strengths: Floats, ratios: Floats
    ) -> tuple[Floats, Any]:
        """The tables and the numbers of iterations, whose first axes are (ratios, Cs)."""
        present = np.bincount(codes, weights, len(self.classes_)) > 0
        fits: list[Any] = [None] * (len(ratios) * len(strengths))
        if present.sum() > 1:
            source = self._source(X, codes, "logistic", weights)
            fits = [fit for ratio in ratios for fit in self._path(source, strengths, ratio)]
        tables = np.array([self._table(fit, present) for fit in fits])
        steps = np.reshape([0 if fit is None else fit.nit for fit in fits], (len(ratios), -1))
        return tables.reshape(steps.shape + tables.shape[1:]), steps

    def _fold_scores(self, tables: Floats, X: Any, y: Any, metadata: dict[str, Any]) -> Floats:
        if self.scoring in _QUICK and set(metadata) <= {"sample_weight"}:
            codes, weights = np.searchsorted(self.classes_, y), metadata.get("sample_weight")
            return np.array(
                [_quick_scores(self.scoring, path, X, codes, weights) for path in tables]
            )
        scorer, scores = _knowing(self._scorer(), self.classes_), np.empty(tables.shape[:2])
        model = LogisticRegression()
        model.classes_ = self.classes_
        for k, i in np.ndindex(scores.shape):
            model.set_params(C=self.Cs_[i])._keep_table(tables[k, i])
            scores[k, i] = scorer(model, X, y, **metadata)
        return scores

    def fit(
        self, X: Any, y: Any, sample_weight: ArrayLike | None = None, **params: Any
    ) -> LogisticRegressionCV:
        """Choose the penalty for the labels `y`, of shape (n_samples,), and fit with it."""
        Cs, ratios = self._given_Cs(), self._ratios()
        strengths = np.array([strength_of("Cs", C) for C in Cs])
        X, y = self._splittable_data(X, y)
        classes, codes = self._encoded(y)
        self._check_multinomial(classes)
        splitting, scoring = self._routed("fit", row_weights(sample_weight, y), params)
        weights = self._weights(classes, codes, sample_weight)
        self.classes_, self.Cs_, self.l1_ratios_ = classes, Cs, ratios

        def try_fold(fold: Any) -> tuple[Floats, Any, Floats]:
            train, test = fold
            fitted, scored = (
                fold_weights(weights, train, "training"),
                fold_metadata(scoring, test, len(y)),
            )
            tables, steps = self._fold_fits(X[train], codes[train], fitted, strengths, ratios)
            return tables, steps, self._fold_scores(tables, X[test], y[test], scored)

        usual = int(np.clip(np.bincount(codes).max(), 2, FOLDS))
        by_fold = self._on_each_fold(try_fold, self._folds(X, y, splitting, usual))
        tables, steps, scores = map(np.array, zip(*by_fold, strict=True))
        # A tie goes to the first C, and then to the first ratio.
        by_C, refit = scores.swapaxes(1, 2).reshape(len(scores), -1), as_flag("refit", self.refit)
        i, k = np.divmod(best(by_C.sum(axis=0)) if refit else best(by_C, axis=1), len(ratios))
        mean = tables[np.arange(len(tables)), k, i].mean(axis=0)
        unknowns = X.shape[1] + bool(self.fit_intercept)
        if refit:
            start = mean[:, :unknowns].T
            self._fit_penalty(
                X,
                codes,
                weights,
                float(strengths[i]),
                float(ratios[k]),
                lambda n: start if n == len(mean) else None,
            )
        else:
            self._keep_table(mean)
        self._keep_search(Cs[i].mean(), ratios[k].mean(), tables[..., :unknowns], steps, scores)
        return self

    def _keep_search(self, C: float, ratio: float, paths: Any, steps: Any, scores: Any) -> None:
        legacy = self.use_legacy_attributes
        if legacy != "warn" and not as_flag("use_legacy_attributes", legacy):
            self.C_: Any = float(C)
            self.l1_ratio_: Any = float(ratio)
            self.coefs_paths_, self.n_iter_, self.scores_ = paths, steps, scores
            return
        paths, steps, scores = (
            values.swapaxes(1, 2) if self._lists_ratios() else values[:, 0]
            for values in (paths, steps, scores)
        )
        labels = self.classes_[self._scored_classes(self.classes_)]
        self.C_, self.l1_ratio_ = np.full(len(labels), C), np.full(len(labels), ratio)
        self.coefs_paths_ = dict(zip(labels, np.moveaxis(paths, -2, 0), strict=True))
        self.n_iter_, self.scores_ = steps[None], {label: scores.copy() for label in labels}

    def score(self, X: Any, y: Any, sample_weight: Any = None, **score_params: Any) -> float:
        """The measure that `scoring` names."""
        _, metadata = self._routed("score", row_weights(sample_weight, y), score_params)
        return _knowing(self._scorer(), self.classes_)(self, X, y, **metadata)
