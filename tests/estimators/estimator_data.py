"""The data that the estimators' tests share."""

import numpy as np
from numpy.testing import assert_allclose
from sklearn import linear_model, svm
from sklearn.base import is_classifier

import adaagm_fast
from adaagm_fast.sklearn import GammaRegressor, LinearSVC, PoissonRegressor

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
    return LABELS["binary"] if is_classifier(estimator()) else TARGETS[:, 0]


def assert_same_fit(ours, theirs, atol=1e-5):
    for name in "coef_", "intercept_":
        assert np.shape(getattr(ours, name)) == np.shape(getattr(theirs, name))
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=atol)


def namesake(estimator):
    return getattr(svm if estimator is LinearSVC else linear_model, estimator.__name__)
