"""The estimators, against scikit-learn's own checks and its answers."""

import pickle
import re
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context, exceptions, linear_model
from sklearn.base import clone
from sklearn.datasets import load_diabetes, load_wine
from sklearn.ensemble import BaggingClassifier
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import adaagm_fast
from adaagm_fast.sklearn import (
    ElasticNet,
    ElasticNetCV,
    GammaRegressor,
    HuberRegressor,
    Lasso,
    LassoCV,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    TweedieRegressor,
)

ESTIMATORS = [getattr(adaagm_fast.sklearn, name) for name in adaagm_fast.sklearn.__all__]
RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 6)) * (RNG.random((200, 6)) < 0.6)
TARGETS = X @ RNG.normal(size=(6, 3)) + RNG.standard_t(3, size=(200, 3)) + 2.0
WEIGHTS = RNG.uniform(0.2, 3.0, 200)
AMOUNTS = RNG.gamma(2.0, np.exp(X[:, 0] - X[:, 1] / 2))
LABELS = {
    "binary": np.where(TARGETS[:, 0] > 3.0, "high", "low"),
    "multinomial": np.array(["c", "a", "b"])[TARGETS.argmax(axis=1)],
}


def target_for(estimator):
    if estimator in (PoissonRegressor, GammaRegressor):
        return AMOUNTS
    return LABELS["binary"] if estimator is LogisticRegression else TARGETS[:, 0]


def assert_same_fit(ours, theirs, atol=1e-5):
    for name in "coef_", "intercept_":
        assert np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name))
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=atol)


@parametrize_with_checks(
    [
        *(kind(**{"alphas": 10} if hasattr(kind, "alphas") else {}) for kind in ESTIMATORS),
        TweedieRegressor(power=1.5),
        LogisticRegression(l1_ratio=0.5),
        Ridge(positive=True),
    ]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(
    ("y", "alpha"),
    [(TARGETS[:, 0], 3.0), (TARGETS[:, :1], 3.0), (TARGETS, 0.0), (TARGETS, np.array([9, 1, 9]))],
    ids=["vector", "column", "matrix", "a penalty a target"],
)
def test_ridge_is_scikit_learns(y, alpha, fit_intercept):
    ours, theirs = (
        kind(alpha, fit_intercept=fit_intercept).fit(X, y, WEIGHTS)
        for kind in (Ridge, linear_model.Ridge)
    )
    assert_same_fit(ours, theirs)
    assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-5)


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


@pytest.mark.parametrize("settings", [{}, {"alpha": 0.0}, {"fit_intercept": False}], ids=str)
@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("PoissonRegressor", {}),
        ("GammaRegressor", {}),
        *(("TweedieRegressor", {"power": power}) for power in (0, 1, 1.3, 2)),
    ],
    ids=str,
)
def test_counts_and_amounts_are_fitted_and_scored_as_in_scikit_learn(name, family, settings):
    y = AMOUNTS if name == "GammaRegressor" or family.get("power") == 2 else np.floor(AMOUNTS)
    ours, theirs = (
        getattr(home, name)(**family, **settings, solver="newton-cholesky", tol=1e-10)
        for home in (adaagm_fast.sklearn, linear_model)
    )
    assert_same_fit(ours.fit(X, y, WEIGHTS), theirs.fit(X, y, WEIGHTS), atol=1e-7)
    assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-6)
    for weights in None, WEIGHTS:
        assert ours.score(X, y, weights) == pytest.approx(theirs.score(X, y, weights))


@pytest.mark.parametrize("y", [TARGETS[:, 0], TARGETS[:, :1], TARGETS], ids=np.shape)
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("Lasso", {"alpha": 0.2}),
        ("Lasso", {"alpha": 0.05, "positive": True, "fit_intercept": False}),
        ("ElasticNet", {"alpha": 0.3, "l1_ratio": 0.7}),
        ("Ridge", {"alpha": 5.0, "positive": True}),
    ],
    ids=str,
)
def test_sparse_and_positive_fits_are_scikit_learns(name, settings, y):
    ours = getattr(adaagm_fast.sklearn, name)(**settings).fit(X, y, WEIGHTS)
    theirs = getattr(linear_model, name)(**settings, tol=1e-12).fit(X, y, WEIGHTS)
    assert_same_fit(ours, theirs, atol=1e-4 if name == "Ridge" else 1e-8)
    assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    assert ours.predict(X).shape == theirs.predict(X).shape
    if name != "Ridge":
        assert_allclose(ours.dual_gap_, theirs.dual_gap_, atol=1e-8, strict=True)
        assert ours.sparse_coef_.nnz == theirs.sparse_coef_.nnz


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


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_pickles_name_the_public_path(estimator):
    stored = pickle.dumps(estimator().fit(X, target_for(estimator)), protocol=0)
    assert set(re.findall(rb"adaagm_fast[\w.]*", stored)) == {b"adaagm_fast.sklearn"}
    assert pickle.loads(stored).predict(X).shape == (len(X),)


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


@pytest.mark.parametrize("classes", [2, 3])
def test_bagging_draws_that_miss_a_rare_class(classes):
    y = np.where(np.arange(len(X)) < 1, 9, (TARGETS[:, 0] > 2) * (classes - 2))
    model = BaggingClassifier(LogisticRegression(), 10, random_state=0).fit(X, y)
    assert any(0 not in drawn for drawn in model.estimators_samples_)
    assert model.predict_proba(X).shape == (len(X), classes)
    assert model.score(X, y) > 0.7


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_argument_of_the_namesake_is_accepted(estimator):
    theirs = getattr(linear_model, estimator.__name__)().get_params()
    del theirs["tol"], theirs["max_iter"]
    chosen = {"solver": "saga", "random_state": 3, "n_jobs": -1, "verbose": 1, "copy_X": False}
    theirs |= {name: value for name, value in chosen.items() if name in theirs}
    y = target_for(estimator)
    assert_same_fit(estimator(**theirs).fit(X, y), estimator().fit(X, y), atol=0)


def test_one_against_the_rest_is_refused_where_it_is_another_model():
    LogisticRegression(multi_class="ovr").fit(X, LABELS["binary"])
    with pytest.raises(ValueError, match="cannot fit multi_class='ovr'"):
        LogisticRegression(multi_class="ovr").fit(X, LABELS["multinomial"])


def test_no_penalty_overrides_c():
    y = LABELS["binary"]
    unpenalised = LogisticRegression(C=np.inf).fit(X, y)
    assert_same_fit(LogisticRegression(None, C=0.01).fit(X, y), unpenalised, atol=0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_frame_with_sparse_dummies_is_not_made_dense(estimator):
    """scikit-learn warns when it does that."""
    frame = pd.DataFrame({"size": X[:, 0], "shop": np.arange(len(X)) % 9})
    frame, y = pd.get_dummies(frame, columns=["shop"], sparse=True), target_for(estimator)
    model, dense = estimator().fit(frame, y), frame.to_numpy(float)
    assert model.feature_names_in_.tolist() == list(frame)
    assert model.score(frame, y) == pytest.approx(estimator().fit(dense, y).score(dense, y))


def test_huber_is_statsmodels_robust_fit():
    ours = HuberRegressor(alpha=0.0).fit(X, TARGETS[:, 0])
    theirs = sm.RLM(TARGETS[:, 0], sm.add_constant(X)).fit(tol=1e-12, conv="coefs", maxiter=500)
    assert_allclose([ours.intercept_, *ours.coef_], theirs.params, atol=1e-4)
    assert ours.scale_ == pytest.approx(theirs.scale, rel=1e-4)
    assert_array_equal(ours.outliers_, theirs.weights < 1.0)


def test_the_documented_recipe_reproduces_scikit_learns_huber():
    theirs = linear_model.HuberRegressor(alpha=10.0, tol=1e-9).fit(X, TARGETS[:, 0])
    ours = HuberRegressor(delta=theirs.epsilon * theirs.scale_, alpha=10.0 * theirs.scale_)
    assert_same_fit(ours.fit(X, TARGETS[:, 0]), theirs, atol=1e-3)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_sparse_matrices_and_frames_give_the_dense_fit(estimator):
    y, frame = target_for(estimator), pd.DataFrame(X, columns=list("uvwxyz"))
    dense = estimator().fit(X, y)
    assert_same_fit(estimator().fit(scipy.sparse.csc_array(X), y), dense)
    named = estimator().fit(frame, pd.Series(y))
    assert_same_fit(named, dense)
    assert named.feature_names_in_.tolist() == list("uvwxyz")
    with pytest.raises(ValueError, match="feature names"):
        named.predict(frame[list("zyxwvu")])


@pytest.mark.parametrize("y", LABELS.values(), ids=LABELS)
def test_a_warm_start_saves_iterations_and_survives_a_new_shape(y):
    model = LogisticRegression(warm_start=True).fit(X, y)
    cold = LogisticRegression().fit(X, y)
    assert model.fit(X, y).n_iter_ < cold.n_iter_
    assert_same_fit(model, cold)
    assert_same_fit(model.fit(X[:, 1:], y), LogisticRegression().fit(X[:, 1:], y))


@pytest.mark.parametrize(
    ("estimator", "name", "loader"),
    [
        (Ridge, "alpha", load_diabetes),
        (HuberRegressor, "alpha", load_diabetes),
        (LogisticRegression, "C", load_wine),
    ],
)
def test_grid_search_in_two_processes(estimator, name, loader):
    pipeline = make_pipeline(StandardScaler(), estimator(parallel=True))
    grid = {f"{estimator.__name__.lower()}__{name}": [0.01, 100.0]}
    scores = [
        GridSearchCV(pipeline, grid, cv=3, n_jobs=jobs, error_score="raise")
        .fit(*loader(return_X_y=True))
        .cv_results_["mean_test_score"]
        for jobs in (1, 2)
    ]
    assert_allclose(*scores)
    assert scores[0].max() > 0.4


@pytest.mark.parametrize("estimator", [Ridge, LogisticRegression, HuberRegressor, GammaRegressor])
@pytest.mark.parametrize("form", ["float64", "float32", "csr"])
def test_a_large_matrix_is_not_copied(estimator, form):
    table = np.random.default_rng(1).normal(size=(40_000, 100))
    y = table[:, 0] + np.random.default_rng(2).normal(size=len(table))
    y = y > 0 if estimator is LogisticRegression else np.exp(y)
    A = scipy.sparse.csr_array(table) if form == "csr" else table.astype(form)
    estimator().fit(A, y)  # compiling allocates too
    tracemalloc.start()
    estimator().fit(A, y).predict(A)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * A.size * A.dtype.itemsize


@pytest.mark.parametrize(
    "category", [exceptions.ConvergenceWarning, adaagm_fast.ConvergenceWarning]
)
def test_a_failed_fit_warns_once_in_the_estimators_terms(category):
    with pytest.warns(category, match="Set C to a finite value") as caught:
        LogisticRegression(C=np.inf).fit([[0.0], [1.0], [2.0], [3.0]], [0, 0, 1, 1])
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (Ridge(alpha=-1.0), "alpha must be finite and not negative"),
        (Ridge(alpha=[1.0, 2.0]), "alpha has shape"),
        (Lasso(alpha=-1.0), "alpha must be finite and not negative"),
        (ElasticNet(l1_ratio=2), "l1_ratio must be from 0 to 1"),
        (ElasticNetCV(l1_ratio=[0.0, 1.0]), "l1_ratio=0 .* list the alphas"),
        (LassoCV(alphas=0), "alphas must be a positive count or a list"),
        (LassoCV(alphas=[1.0, -1.0]), "alphas must be finite and not negative"),
        (LassoCV(eps=0.0), "eps must be finite and positive"),
        (HuberRegressor(epsilon=2.0), "cannot fit epsilon=2.0"),
        (LogisticRegression("l0"), "cannot fit penalty='l0'"),
        (LogisticRegression("elasticnet", l1_ratio=None), "needs an l1_ratio"),
        (TweedieRegressor(power=3), "cannot fit power=3"),
        (TweedieRegressor(link="log"), "cannot fit link='log'"),
        (TweedieRegressor(power=1, link="identity"), "cannot fit link='identity'"),
        (TweedieRegressor(power=1.5), r"y must be at least 0 .* y\[\d+\] is -"),
        (PoissonRegressor(alpha=-1.0), "alpha must be finite and not negative"),
        (Ridge(tol=-1.0), "tol must be"),
        (HuberRegressor(delta=0.0), "delta must be finite and positive"),
        (LogisticRegression(C=2.0, alpha=2.0), "C and alpha both"),
        (LogisticRegression(C=0.0), "C must be finite and positive"),
        (LogisticRegression(class_weight="even"), "class_weight must be a dict"),
        (LogisticRegression(class_weight={"low": -1.0}), "class_weight must be finite"),
    ],
)
def test_a_bad_parameter_is_named(model, words):
    with pytest.raises(ValueError, match=words):
        model.fit(X, target_for(type(model)))


def test_without_scikit_learn_the_error_gives_the_install_command():
    script = (
        "import sys; sys.modules['sklearn'] = None\n"
        "import adaagm_fast; print('the solvers need none')\n"
        "import adaagm_fast.sklearn"
    )
    folder = Path(adaagm_fast.__file__).parents[1]
    finished = subprocess.run(
        [sys.executable, "-c", script], cwd=folder, capture_output=True, text=True, check=False
    )
    assert "the solvers need none" in finished.stdout
    assert 'pip install ".[sklearn]"' in finished.stderr
