"""The classifiers, against scikit-learn's answers."""

import numpy as np
import pytest
import scipy.sparse
from estimator_data import LABELS, TARGETS, WEIGHTS, X, assert_same_fit
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model, svm
from sklearn.base import clone
from sklearn.ensemble import BaggingClassifier

from adaagm_fast.sklearn import LinearSVC, LogisticRegression, RidgeClassifier


@pytest.mark.filterwarnings("ignore:'C' was deprecated:FutureWarning")
@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize(
    "settings",
    [{"C": 0.1}, {"C": np.inf}, {"fit_intercept": False}, {"class_weight": "balanced"}],
    ids=str,
)
def test_logistic_regression_is_scikit_learns(labels, settings):
    y = LABELS[labels]
    ours = LogisticRegression(**settings).fit(X, y, WEIGHTS)
    reference = settings | {"C": min(settings.get("C", 1.0), 1e12)}
    theirs = linear_model.LogisticRegression(**reference, tol=1e-10).fit(X, y, WEIGHTS)
    assert_same_fit(ours, theirs)
    assert_array_equal(ours.classes_, theirs.classes_)
    assert_array_equal(ours.predict(X), theirs.predict(X))
    for method in "decision_function", "predict_proba", "predict_log_proba":
        assert_allclose(getattr(ours, method)(X), getattr(theirs, method)(X), atol=1e-4)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize(("ratio", "older"), [(1.0, "l1"), (0.6, "elasticnet")])
def test_sparse_logistic_regression_is_scikit_learns(labels, ratio, older):
    y, exact = LABELS[labels], {"solver": "saga", "tol": 1e-11, "max_iter": 10**5}
    theirs = linear_model.LogisticRegression("elasticnet", C=0.1, l1_ratio=ratio, **exact).fit(X, y)
    ours = LogisticRegression(C=0.1, l1_ratio=ratio).fit(X, y)
    assert_same_fit(ours, theirs)
    assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    assert_same_fit(LogisticRegression(older, C=0.1, l1_ratio=0.6).fit(X, y), ours, atol=0)


def test_alpha_is_the_inverse_of_c():
    y = LABELS["binary"]
    assert_same_fit(LogisticRegression(alpha=8.0).fit(X, y), LogisticRegression(C=1 / 8).fit(X, y))


def test_class_weights_multiply_sample_weights():
    y = LABELS["multinomial"]
    by_class = LogisticRegression(class_weight={"a": 4.0}).fit(X, y, WEIGHTS)
    assert_same_fit(by_class, LogisticRegression().fit(X, y, WEIGHTS * np.where(y == "a", 4, 1)))


@pytest.mark.parametrize("absent", ["b", "ac", "d", "abc"])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_classes_without_weight_keep_their_place_and_change_no_other(absent, fit_intercept):
    y = np.where(np.arange(len(X)) % 7, LABELS["multinomial"], "d")
    kept, columns = ~np.isin(y, list(absent)), ~np.isin(list("abcd"), list(absent))
    model = LogisticRegression(class_weight="balanced", fit_intercept=fit_intercept)
    weighted = clone(model).fit(X, y, kept)
    expected = np.zeros((len(X), 4))
    expected[:, columns] = model.fit(X[kept], y[kept]).predict_proba(X) if columns.sum() > 1 else 1
    assert weighted.classes_.tolist() == list("abcd")
    assert_allclose(weighted.predict_proba(X), expected, atol=1e-6)
    assert np.isfinite(weighted.decision_function(X)).all()


def test_a_class_without_weight_leaves_the_coefficients_of_the_others():
    y = LABELS["multinomial"]
    weighted = LogisticRegression(class_weight="balanced").fit(X, y, y != "b")
    dropped = LogisticRegression(class_weight="balanced").fit(X[y != "b"], y[y != "b"])
    assert_allclose(weighted.coef_[2:] - weighted.coef_[:1], dropped.coef_, atol=1e-5)
    assert_allclose(weighted.intercept_[2] - weighted.intercept_[0], dropped.intercept_, atol=1e-5)


@pytest.mark.parametrize("kind", [LogisticRegression, LinearSVC, RidgeClassifier])
@pytest.mark.parametrize("classes", [2, 3])
def test_bagging_draws_that_miss_a_rare_class(classes, kind):
    y = np.where(np.arange(len(X)) < 1, 9, (TARGETS[:, 0] > 2) * (classes - 2))
    model = BaggingClassifier(kind(), 10, random_state=0).fit(X, y)
    assert any(0 not in drawn for drawn in model.estimators_samples_)
    assert model.predict_proba(X).shape == (len(X), classes)
    assert model.score(X, y) > 0.7


def test_one_against_the_rest_is_refused_where_it_is_another_model():
    LogisticRegression(multi_class="ovr").fit(X, LABELS["binary"])
    with pytest.raises(ValueError, match="cannot fit multi_class='ovr'"):
        LogisticRegression(multi_class="ovr").fit(X, LABELS["multinomial"])


def test_no_penalty_overrides_c():
    y = LABELS["binary"]
    unpenalised = LogisticRegression(C=np.inf).fit(X, y)
    assert_same_fit(LogisticRegression(None, C=0.01).fit(X, y), unpenalised, atol=0)


@pytest.mark.parametrize("y", LABELS.values(), ids=LABELS)
def test_a_warm_start_saves_iterations_and_survives_a_new_shape(y):
    model = LogisticRegression(warm_start=True).fit(X, y)
    cold = LogisticRegression().fit(X, y)
    assert model.fit(X, y).n_iter_ < cold.n_iter_
    assert_same_fit(model, cold)
    assert_same_fit(model.fit(X[:, 1:], y), LogisticRegression().fit(X[:, 1:], y))


def test_the_coming_default_of_c_leaves_it_unset():
    y = LABELS["binary"]
    for alpha in None, 8.0:
        model = LogisticRegression(C="deprecated", alpha=alpha).fit(X, y)
        assert_same_fit(model, LogisticRegression(alpha=alpha).fit(X, y), atol=0)


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize(
    "model",
    [LogisticRegression(C=0.04, l1_ratio=1, warm_start=True), LinearSVC("l1", C=0.01)],
    ids=type,
)
def test_sparsified_coefficients_predict_and_refit_the_same(model, labels):
    y = LABELS[labels]
    plain, model = clone(model).fit(X, y), clone(model).fit(X, y).sparsify()
    assert 0 < model.coef_.nnz < plain.coef_.size
    assert_allclose(model.decision_function(scipy.sparse.csr_array(X)), plain.decision_function(X))
    assert_same_fit(model.densify(), plain, atol=0)
    assert_same_fit(model.sparsify().fit(X, y), plain)


@pytest.mark.parametrize(
    "y",
    [*LABELS.values(), 1 * (TARGETS > 2)],
    ids=[*LABELS, "indicators"],
)
@pytest.mark.parametrize(
    "settings", [{"alpha": 30.0}, {"fit_intercept": False}, {"class_weight": "balanced"}], ids=str
)
def test_the_ridge_classifier_is_scikit_learns(settings, y):
    ours = RidgeClassifier(**settings).fit(X, y, WEIGHTS)
    theirs = linear_model.RidgeClassifier(**settings).fit(X, y, WEIGHTS)
    assert_same_fit(ours, theirs)
    assert_array_equal(ours.classes_, theirs.classes_)
    assert_array_equal(ours.predict(X), theirs.predict(X))


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize(
    "settings",
    [
        {"C": 0.01},
        {"C": 0.01, "intercept_scaling": 0.3},
        {"C": 0.05, "penalty": "l1"},
        {"fit_intercept": False},
        {"class_weight": {"a": 4.0, "b": 1.0, "c": 0.5, "high": 3.0, "low": 0.5}},
    ],
    ids=str,
)
def test_the_support_vector_machine_is_liblinears(labels, settings):
    y, exact = LABELS[labels], {"tol": 1e-9, "max_iter": 10**5, "random_state": 0}
    theirs = svm.LinearSVC(**settings, **exact).fit(X, y, WEIGHTS)
    for A in X, scipy.sparse.coo_array(X):
        assert_same_fit(LinearSVC(**settings).fit(A, y, WEIGHTS), theirs, atol=1e-4)


def test_a_support_vector_machine_with_one_label_left_is_the_limit_of_small_weights():
    y = LABELS["multinomial"]
    none, little = (LinearSVC().fit(X, y, np.where(y == "a", w, 1.0)) for w in (0.0, 1e-10))
    assert_same_fit(none, little, atol=1e-4)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_the_ridge_classifier_predicts_a_lone_class(fit_intercept):
    model = RidgeClassifier(fit_intercept=fit_intercept).fit(X, ["only"] * len(X))
    assert set(model.predict(X)) == {"only"}
