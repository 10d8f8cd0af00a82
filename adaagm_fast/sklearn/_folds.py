"""What the cross-validated estimators share: folds, scorers, and the metadata that they get."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import sklearn
from numpy.typing import NDArray
from sklearn.base import is_classifier
from sklearn.metrics import get_scorer, get_scorer_names
from sklearn.model_selection import check_cv
from sklearn.utils import _safe_indexing
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.parallel import Parallel, delayed

from adaagm_fast.sklearn._base import Floats, LinearEstimator, as_ratio

Metadata = dict[str, Any]

FOLDS = 5  # scikit-learn's default


def _is_routing() -> bool:
    return bool(sklearn.get_config()["enable_metadata_routing"])


class CrossValidation(LinearEstimator):
    _usual_scoring: str | None = None  # what `scoring=None` means, if there is such an argument
    _scoring_methods: tuple[str, ...] = ("fit",)

    def _splittable_data(self, X: Any, y: Any, **checks: bool) -> tuple[Any, NDArray[Any]]:
        """Checked whole, so that an error does not give a place within a fold."""
        X, y = self._training_data(X, y, **checks)
        X = X.tocsr() if scipy.sparse.issparse(X) else X
        self._check_entries(X)
        return X, y

    def _scorer(self) -> Any:
        if self.scoring in (None, "warn"):
            scorer = get_scorer(self._usual_scoring)
            return scorer.set_score_request(sample_weight=True) if _is_routing() else scorer
        if not (callable(self.scoring) or self.scoring in get_scorer_names()):
            raise ValueError(
                "scoring must be a callable or one of sklearn.metrics.get_scorer_names(), "
                f"not {self.scoring!r:.60}"
            )
        return get_scorer(self.scoring)

    def get_metadata_routing(self) -> MetadataRouter:
        """Metadata such as `groups` goes to the splitter, and to the scorer if there is one."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        # As it was given: `check_cv` would use up a generator of splits.
        router.add(
            splitter=self.cv, method_mapping=MethodMapping().add(caller="fit", callee="split")
        )
        if self._usual_scoring is not None:
            scoring = MethodMapping()
            for method in self._scoring_methods:
                scoring.add(caller=method, callee="score")
            router.add(scorer=self._scorer(), method_mapping=scoring)
        return router

    def _routed(self, method: str, weight: Any, params: Metadata) -> tuple[Metadata, Metadata]:
        """What the splitter gets, and what the scorer does."""
        weighted = {} if weight is None else {"sample_weight": weight}
        if not params and not (weighted and _is_routing()):
            return {}, weighted
        if not _is_routing():
            raise ValueError(
                f"{', '.join(params)} can reach cv or scoring only after "
                "sklearn.set_config(enable_metadata_routing=True)"
            )
        routed = process_routing(self, method, **weighted, **params)
        return routed["splitter"].get("split", {}), routed.get("scorer", {}).get("score", {})

    def _folds(self, X: Any, y: NDArray[Any], metadata: Metadata, usual: int = FOLDS) -> list[Any]:
        splitter = check_cv(
            usual if self.cv is None else self.cv, y, classifier=is_classifier(self)
        )
        if folds := list(splitter.split(X, y, **metadata)):
            return folds
        raise ValueError("cv gave no splits; a generator of them serves only one fit")

    def _on_each_fold(self, work: Callable[[Any], Any], folds: list[Any]) -> list[Any]:
        threads = Parallel(n_jobs=self.n_jobs, verbose=self.verbose, prefer="threads")
        return list(threads(delayed(work)(fold) for fold in folds))


def fold_weights(weight: Any, rows: Any, part: str) -> Any:
    if weight is not None and not weight[rows].any():
        raise ValueError(f"sample_weight is zero in every {part} row of a fold; choose another cv")
    return None if weight is None else weight[rows]


def fold_metadata(metadata: Metadata, rows: Any, count: int) -> Metadata:
    """The scorer's metadata for these test rows. What has no entry for each row stays whole."""
    fold_weights(metadata.get("sample_weight"), rows, "test")
    return {
        name: _safe_indexing(value, rows) if np.shape(value)[:1] == (count,) else value
        for name, value in metadata.items()
    }


def best(scores: Floats, axis: int | None = None) -> Any:
    """The place of the first highest score. One that is undefined never wins."""
    return np.where(np.isnan(scores), -np.inf, scores).argmax(axis)


def as_ratios(name: str, given: Any) -> Floats:
    ratios = np.array([as_ratio(ratio, name) for ratio in np.ravel(given)])
    if ratios.size == 0:
        raise ValueError(f"{name} must not be empty")
    return ratios
