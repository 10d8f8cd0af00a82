"""The estimators that choose their own penalty."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from estimator_data import AMOUNTS, LABELS, TARGETS, WEIGHTS, X, assert_same_fit, target_for
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context, linear_model
from sklearn.base import clone
from sklearn.metrics import get_scorer
from sklearn.model_selection import GroupKFold, KFold

import adaagm_fast
from adaagm_fast.sklearn import (
    ElasticNetCV,
    LassoCV,
    LogisticRegressionCV,
    PoissonRegressor,
    RidgeCV,
)


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("LassoCV", {}),
        ("LassoCV", {"alphas": [0.01, 1.0, 0.1], "positive": True, "n_jobs": 2}),
        ("ElasticNetCV", {"l1_ratio": [0.2, 0.9], "alphas": 12, "cv": 3, "fit_intercept": False}),
    ],
    ids=str,
)
def test_cross_validation_chooses_as_scikit_learn_does(name, settings, weights):
    ours = getattr(adaagm_fast.sklearn, name)(**settings).fit(X, TARGETS[:, 0], weights)
    theirs = getattr(linear_model, name)(**settings, tol=1e-12).fit(X, TARGETS[:, 0], weights)
    assert_same_fit(ours, theirs)
    assert hasattr(ours, "l1_ratio_") == hasattr(theirs, "l1_ratio_")
    for field in {"alpha_", "alphas_", "mse_path_", "l1_ratio_"} & set(vars(theirs)):
        assert_allclose(getattr(ours, field), getattr(theirs, field), rtol=1e-5, strict=True)


def test_a_score_or_a_fold_without_information():
    assert np.isnan(PoissonRegressor().fit(X, AMOUNTS).score(X, np.zeros(len(X))))
    with pytest.raises(ValueError, match="sample_weight is zero in every test row"):
        LassoCV().fit(X, AMOUNTS, np.arange(len(X)) > 50)


def test_groups_are_routed_to_the_splitter():
    y, groups = TARGETS[:, 0], np.arange(len(X)) % 7
    by_hand = LassoCV(n_alphas=5, cv=list(GroupKFold(3).split(X, y, groups))).fit(X, y)
    with config_context(enable_metadata_routing=True):
        routed = LassoCV(alphas=5, cv=GroupKFold(3)).fit(X, y, groups=groups)
    assert_array_equal(routed.mse_path_, by_hand.mse_path_)
    with pytest.raises(ValueError, match=r"groups .*enable_metadata_routing"):
        routed.fit(X, y, groups=groups)


@pytest.mark.parametrize("kind", [LassoCV, ElasticNetCV, RidgeCV, LogisticRegressionCV])
def test_a_generator_of_splits_survives_routing(kind):
    y = target_for(kind)
    with config_context(enable_metadata_routing=True):
        routed = kind(cv=KFold(3).split(X)).fit(X, y, sample_weight=WEIGHTS)
    assert_same_fit(routed, kind(cv=KFold(3)).fit(X, y, WEIGHTS), atol=0)


@pytest.mark.parametrize("kind", [RidgeCV, LogisticRegressionCV])
def test_under_routing_a_scorer_gets_weights_only_if_it_asks(kind):
    y, groups, scores = target_for(kind), np.arange(len(X)) % 7, []
    with config_context(enable_metadata_routing=True):
        for asks in True, False:
            scorer = get_scorer("r2" if kind is RidgeCV else "accuracy")
            model = kind(cv=GroupKFold(3), scoring=scorer.set_score_request(sample_weight=asks))
            scores.append(model.fit(X, y, WEIGHTS, groups=groups))
    scores.append(kind(cv=list(GroupKFold(3).split(X, y, groups))).fit(X, y, WEIGHTS))
    asked, unasked, plain = (m.best_score_ if kind is RidgeCV else m.scores_["low"] for m in scores)
    assert_allclose(asked, plain)
    assert not np.allclose(unasked, plain)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_large_means_leave_the_grid_of_alphas(form):
    plain = LassoCV(alphas=3).fit(X, TARGETS[:, 0])
    moved = LassoCV(alphas=3).fit(form(X + 1e7), TARGETS[:, 0] + 1e8)
    assert_allclose(moved.alphas_, plain.alphas_, rtol=1e-6)


@pytest.mark.parametrize("y", [TARGETS[:, 0], TARGETS[:, :1], TARGETS], ids=np.shape)
@pytest.mark.parametrize(
    "settings",
    [
        {"store_cv_results": True},
        {"store_cv_results": True, "alpha_per_target": True, "fit_intercept": False},
        {"store_cv_results": True, "alpha_per_target": True, "scoring": "r2"},
        {"scoring": "neg_mean_absolute_error"},
        {"cv": 3},
        {"cv": 3, "scoring": "neg_mean_absolute_error", "fit_intercept": False},
    ],
    ids=str,
)
def test_ridge_chooses_as_scikit_learn_does(settings, y):
    if y.size == len(y):  # scikit-learn mishandles a choice for each of one target
        settings = settings | {"alpha_per_target": False}
    # Older versions of scikit-learn do not weight the scores.
    weights = None if settings.keys() & {"cv", "scoring"} else WEIGHTS
    ours, theirs = (
        kind([3.0, 0.1, 30.0, 10.0], **settings).fit(X, y, weights)
        for kind in (RidgeCV, linear_model.RidgeCV)
    )
    assert_same_fit(ours, theirs)
    for field in {"alpha_", "best_score_", "cv_results_"} & set(vars(theirs)):
        assert_allclose(getattr(ours, field), getattr(theirs, field), rtol=1e-6, strict=True)


def test_the_older_name_for_storing_the_errors():
    older = RidgeCV(store_cv_results=None, store_cv_values=True).fit(X, TARGETS)
    assert_array_equal(
        older.cv_results_, RidgeCV(store_cv_results=True).fit(X, TARGETS).cv_results_
    )
    assert not hasattr(older.set_params(store_cv_values=False).fit(X, TARGETS), "cv_results_")


def refitted_prediction(A, y, weights, alpha, row):
    """By QR on the stacked problem, without that row."""
    weights = np.where(np.arange(len(A)) == row, 0.0, weights)
    A, mean, roots = A - np.average(A, 0, weights), np.average(y, 0, weights), np.sqrt(weights)
    Q, R = np.linalg.qr(np.vstack([roots[:, None] * A, np.sqrt(alpha) * np.eye(A.shape[1])]))
    return mean + A[row] @ np.linalg.solve(R, Q[: len(A)].T @ (roots * (y - mean)))


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csc_array])
@pytest.mark.parametrize("is_raw", [False, True], ids=["tame", "raw"])
@pytest.mark.parametrize("rows", [5, 9, 10, 30])
def test_the_formula_gives_the_errors_of_refitting_without_each_row(rows, is_raw, form):
    A = np.column_stack([X, X[:, 0], np.arange(len(X)) == 2])[:rows]
    A = A * [1e-3, 1e6, 1, 1, 1e3, 1, 1e-2, 1] + [0, 0, 1e7, 0, 0, 0, 0, 0] if is_raw else A
    y, weights, alphas = TARGETS[:rows, 0], WEIGHTS[:rows] * (np.arange(rows) != 1), [1e-4, 1.0]
    expected = [
        [weights[i] * (y[i] - refitted_prediction(A, y, weights, a, i)) ** 2 for a in alphas]
        for i in range(rows)
    ]
    model = RidgeCV(alphas, store_cv_results=True).fit(form(A), y, weights)
    assert_allclose(model.cv_results_, expected, rtol=1e-5)
    assert model.alpha_ == alphas[np.sum(expected, axis=0).argmin()]


def test_many_targets_and_alphas_are_not_held_at_once():
    rng, alphas = np.random.default_rng(1), np.geomspace(0.1, 1e4, 60)
    A, y = rng.normal(size=(5000, 120)), rng.normal(size=(5000, 50))
    theirs = linear_model.RidgeCV(alphas[-1:]).fit(A, y)
    RidgeCV().fit(A, y)  # compiling allocates too
    tracemalloc.start()
    model = RidgeCV(alphas).fit(A, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.4 * y.nbytes * len(alphas)
    assert model.best_score_ == pytest.approx(theirs.best_score_)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"scoring": "neg_log_loss", "class_weight": "balanced", "use_legacy_attributes": False},
        {"scoring": "balanced_accuracy", "refit": False, "fit_intercept": False},
        {"penalty": "elasticnet", "l1_ratios": [0.2, 0.9], "solver": "saga"},
    ],
    ids=str,
)
def test_logistic_regression_chooses_as_scikit_learn_does(labels, settings):
    if "use_legacy_attributes" not in linear_model.LogisticRegressionCV().get_params():
        pytest.skip("older versions of scikit-learn score and weight the folds in another way")
    weights = None if "solver" in settings else WEIGHTS  # with these, saga does not converge
    shared = {"Cs": [0.05, 3.0, 0.3], "cv": 3, "tol": 1e-8, "max_iter": 10**4, "random_state": 0}
    ours, theirs = (
        kind(**shared, **settings).fit(X, LABELS[labels], weights)
        for kind in (LogisticRegressionCV, linear_model.LogisticRegressionCV)
    )
    assert_same_fit(ours, theirs, atol=1e-4)
    assert ours.n_iter_.shape == theirs.n_iter_.shape
    assert ours.score(X, LABELS[labels]) == pytest.approx(theirs.score(X, LABELS[labels]))
    for field in "C_", "Cs_", "scores_", "coefs_paths_":
        got, expected = getattr(ours, field), getattr(theirs, field)
        if isinstance(expected, dict):
            assert list(got) == list(expected)
            got, expected = list(got.values()), list(expected.values())
        assert_allclose(got, expected, atol=1e-4, strict=True)


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("scoring", ["accuracy", "neg_log_loss"])
def test_the_quick_scores_are_the_scorers_where_folds_lack_a_class(scoring, labels):
    order = np.argsort(LABELS[labels])
    quick, slow = (
        LogisticRegressionCV(Cs=3, cv=KFold(2), scoring=given, use_legacy_attributes=False)
        .fit(X[order], LABELS[labels][order], WEIGHTS)
        .scores_
        for given in (scoring, get_scorer(scoring))
    )
    assert_allclose(quick, slow)


def test_the_later_of_two_text_labels_is_the_positive_one_to_a_scorer():
    y, model = LABELS["binary"], LogisticRegressionCV(Cs=3, scoring="f1", n_jobs=2)
    assert_allclose(clone(model).fit(X, y).scores_["low"], model.fit(X, y == "low").scores_[True])
