"""Multinomial models, several right-hand sides, and penalty paths."""

import numpy as np
import pytest
import reference
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp, softmax
from sklearn.datasets import load_digits, load_wine
from sklearn.linear_model import LogisticRegression

import adaagm_fast
from adaagm_fast import Objective, huber, least_squares, logistic

every_format = pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csr_array])


@every_format
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_multinomial_against_scikit_learn(form, fit_intercept):
    A, y = load_wine(return_X_y=True)
    labels, weight = np.array(["c", "a", "b"])[y], np.linspace(0.2, 3, len(y))
    model = LogisticRegression(solver="newton-cholesky", tol=1e-12, fit_intercept=fit_intercept)
    model.fit(A, labels, sample_weight=weight)
    result = logistic(form(A), labels, l2=1.0, fit_intercept=fit_intercept, sample_weight=weight)
    assert result.success
    assert_array_equal(result.classes, model.classes_)
    assert_allclose(result.x, model.coef_.T, atol=2e-5)
    assert_allclose(softmax(A @ result.x + result.intercept, 1), model.predict_proba(A), atol=1e-5)


@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize("rows", [50, 1797])
def test_ten_classes_have_a_zero_gradient(rows, parallel):
    A, y = (part[:rows] for part in load_digits(return_X_y=True))
    result = logistic(A, y, l2=1.0, fit_intercept=True, parallel=parallel)
    slopes = softmax(A @ result.x + result.intercept, 1) - np.eye(10)[y]
    assert result.success and result.nfev <= 200
    assert np.abs(A.T @ slopes + result.x).max() < 1e-3
    assert abs(result.intercept.sum()) < 1e-9


@every_format
def test_the_multinomial_objective(form):
    A, y = load_wine(return_X_y=True)
    rng = np.random.default_rng(0)
    x, offset = rng.normal(0, 0.01, (14, 3)), rng.standard_normal((len(y), 3))
    z = A @ x[:-1] + x[-1] + offset
    slopes = softmax(z, 1) - np.eye(3)[y]
    objective = Objective(form(A), y, "logistic", l2=2.0, fit_intercept=True, offset=offset)
    value, gradient = objective(x)
    assert_allclose(value, (logsumexp(z, 1) - z[np.arange(len(y)), y]).sum() + (x[:-1] ** 2).sum())
    assert_allclose(gradient, np.vstack([A.T @ slopes + 2 * x[:-1], slopes.sum(0)]))
    assert_array_equal(objective(x.ravel())[1], gradient.ravel())


@every_format
@pytest.mark.parametrize("shape", [(300, 8), (20, 45)])
@pytest.mark.parametrize("outputs", [1, 11])
def test_right_hand_sides_against_lstsq(form, shape, outputs):
    rng = np.random.default_rng(1)
    A, scales = rng.standard_normal(shape) + 1, 10.0 ** np.linspace(-20, 20, outputs)
    b = rng.standard_normal((len(A), outputs)) * scales
    result = least_squares(form(A), b)
    assert result.success and result.x.shape == (shape[1], outputs)
    assert_allclose(result.x / scales, np.linalg.lstsq(A, b, rcond=None)[0] / scales, atol=1e-7)
    assert result.fun == pytest.approx(
        ((A @ result.x - b) ** 2).sum() / 2, abs=1e-12 * (b**2).sum()
    )


@pytest.mark.parametrize("parallel", [False, True])
def test_each_right_hand_side_is_solved_on_its_own_scale_without_a_factor(parallel):
    rng = np.random.default_rng(2)
    A, scales = reference.word_counts(rng), np.array([1e-12, 1.0, 0.0, 1e12])
    b = rng.standard_normal((A.shape[0], 4)) * scales
    terms = {"l2": 5.0, "fit_intercept": True, "sample_weight": rng.uniform(0, 2, len(b))}
    together = least_squares(A, b, parallel=parallel, **terms)
    for k, scale in enumerate(scales):
        alone = least_squares(A, b[:, k], **terms)
        assert_allclose(together.x[:, k], alone.x, atol=1e-5 * scale)
        assert_allclose(together.intercept[k], alone.intercept, atol=1e-5 * scale)


@pytest.mark.parametrize("delta", [None, 0.8])
def test_huber_with_two_targets(delta):
    rng = np.random.default_rng(3)
    A = reference.table(rng, 500, 4)
    b = np.c_[reference.target_for("huber", A, rng), 50 * reference.target_for("huber", A, rng)]
    together = huber(A, b, delta=delta, fit_intercept=True)
    for k in range(2):
        alone = huber(A, b[:, k], delta=delta, fit_intercept=True)
        assert_allclose(together.x[:, k], alone.x, rtol=1e-4)
        assert_allclose(together.delta[k], alone.delta, rtol=1e-4)


@pytest.mark.parametrize("loss", ["least_squares", "logistic", "huber"])
@pytest.mark.parametrize("kind", [reference.table, reference.fixed_effects, reference.wide])
@pytest.mark.parametrize("history", [False, True])
def test_a_path_equals_cold_solves_in_fewer_passes(loss, kind, history):
    rng = np.random.default_rng(4)
    A = kind(rng)
    y = reference.target_for(loss, A, rng)
    terms = {"fit_intercept": True} | ({"delta": 1.0} if loss == "huber" else {})
    values = [*np.geomspace(100, 1, 8), rng.uniform(1, 2, A.shape[1]), 30.0]
    path = Objective(A, y, loss, **terms).path(values, history=history)
    cold = [getattr(adaagm_fast, loss)(A, y, l2=l2, **terms) for l2 in values]
    assert all(result.success for result in path)
    assert_allclose([r.fun for r in path], [r.fun for r in cold], rtol=1e-7, atol=1e-8)
    assert sum(r.nit for r in path) <= sum(r.nit for r in cold)


def test_a_path_that_ends_without_a_penalty_gives_the_minimum_norm():
    A, b = np.array([[1.0, 2.0, 3.0]]), np.array([14.0])
    objective = Objective(A, b, "least_squares")
    assert_allclose(objective.path([[1.0, 9.0, 0.1], 0.0])[-1].x, [1, 2, 3], rtol=1e-6)
    assert objective.path([]) == []


def test_shapes_that_make_no_sense():
    A, y = load_wine(return_X_y=True)
    with pytest.raises(ValueError, match="b has shape"):
        least_squares(A, np.ones((len(y), 2, 2)))
    with pytest.raises(ValueError, match="y has shape"):
        logistic(A, np.eye(3)[y])
    with pytest.raises(ValueError, match=r"x0 has shape \(13,\), but must have shape \(13, 3\)"):
        logistic(A, y, l2=1.0, x0=np.zeros(13))
    with pytest.raises(ValueError, match="offset has shape"):
        least_squares(A, np.ones((len(y), 2)), offset=np.ones((len(y), 3)))
    with pytest.raises(ValueError, match=r"l2_values\[1\]: l2 must not be negative"):
        Objective(A, y, "logistic").path([1.0, -1.0])
    with pytest.raises(TypeError, match="l2_values must be a sequence"):
        Objective(A, y, "logistic").path(1.0)
