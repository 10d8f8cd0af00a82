"""The three solvers and `Objective`, against NumPy, SciPy and scikit-learn."""

import numpy as np
import pytest
import reference
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import LogisticRegression, Ridge

import adaagm_fast
from adaagm_fast import ConvergenceWarning, Objective, Status, huber, least_squares, logistic

FORMATS = {
    "C": np.ascontiguousarray,
    "F": np.asfortranarray,
    "C32": lambda A: np.ascontiguousarray(A, np.float32),
    "F32": lambda A: np.asfortranarray(A, np.float32),
    "csr": sp.csr_array,
    "csr32": lambda A: sp.csr_array(A.astype(np.float32)),
}
every_loss = pytest.mark.parametrize("loss", ["least_squares", "logistic", "huber"])


def make(loss, rows=301, columns=7):
    """Entries that float32 holds exactly, and every optional term."""
    rng = np.random.default_rng(1)
    A = rng.standard_normal((rows, columns)) * (rng.random((rows, columns)) < 0.7)
    A = (A + A[:, :1]).astype(np.float32).astype(float)
    terms = {
        "l2": rng.uniform(0, 2, columns),
        "sample_weight": rng.uniform(0, 3, rows),
        "offset": rng.normal(0, 0.3, rows),
    }
    return (
        A,
        reference.target_for(loss, A, rng),
        terms | ({"delta": 1.0} if loss == "huber" else {}),
    )


def solve(loss, *args, **options):
    return getattr(adaagm_fast, loss)(*args, **options)


@every_loss
@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_the_answer_is_scipys(loss, form, fit_intercept):
    A, y, terms = make(loss)
    size = A.shape[1] + fit_intercept

    def fun(u):
        value, gradient = reference.objective(A, y, loss, u[:7], u[7:].sum(), **terms)
        return value, gradient[:size]

    best = scipy.optimize.minimize(fun, np.zeros(size), jac=True, method="BFGS", tol=1e-9)
    result = solve(loss, FORMATS[form](A), y, fit_intercept=fit_intercept, **terms)
    assert result.success and result.status is Status.CONVERGED
    assert_allclose(np.append(result.x, result.intercept)[:size], best.x, atol=1e-5)
    assert_allclose(result.fun, best.fun, rtol=1e-11)
    assert fit_intercept or result.intercept == 0.0

    point = np.linspace(-1, 1, size)
    objective = Objective(FORMATS[form](A), y, loss, fit_intercept=fit_intercept, **terms)
    for ours, theirs in zip(objective(point), fun(point), strict=True):
        assert_allclose(ours, theirs, rtol=1e-12, atol=1e-11)
    assert_array_equal(objective.solve().x, result.x)


@pytest.mark.filterwarnings("ignore:.C. was deprecated")
def test_raw_real_data_against_scikit_learn():
    A, b = load_diabetes(return_X_y=True, scaled=False)
    ridge, result = Ridge(3.0).fit(A, b), least_squares(A, b, l2=3.0, fit_intercept=True)
    assert_allclose(np.append(result.x, result.intercept), [*ridge.coef_, ridge.intercept_], 1e-8)
    A, y = load_breast_cancer(return_X_y=True)
    model = LogisticRegression(C=0.5, solver="newton-cholesky", tol=1e-12).fit(A, y)
    assert_allclose(
        logistic(A, y, l2=2.0, fit_intercept=True, tol=1e-7).x, model.coef_[0], atol=1e-6
    )


@every_loss
@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("precondition", [False, True])
def test_every_mode_reaches_the_same_point(loss, restart, precondition):
    A, y, terms = make(loss)
    default = solve(loss, A, y, fit_intercept=True, **terms)
    mode = {"restart": restart, "precondition": precondition, "tol": 1e-7}
    result = solve(loss, A, y, fit_intercept=True, **terms, **mode)
    assert result.success
    assert_allclose(result.x, default.x, atol=1e-5)


@every_loss
def test_watching_changes_nothing(loss):
    A, y, terms = make(loss)
    seen = []
    plain = solve(loss, A, y, fit_intercept=True, **terms)
    result = solve(loss, A, y, fit_intercept=True, callback=seen.append, history=True, **terms)
    assert_array_equal(result.x, plain.x)
    assert [iterate.nit for iterate in seen] == list(range(1, result.nit + 1))
    assert {len(column) for column in result.history.values()} == {result.nit + 1}
    assert_allclose(result.history["fun"][1:], [iterate.fun for iterate in seen])


@every_loss
def test_the_callback_sees_each_iterate_with_its_value(loss):
    A, y, terms = make(loss)
    seen = []
    solve(loss, A, y, callback=seen.append, precondition=False, **terms)
    values = [reference.objective(A, y, loss, iterate.x, 0.0, **terms)[0] for iterate in seen]
    assert len(seen) > 10
    assert_allclose([iterate.fun for iterate in seen], values, rtol=1e-12)


@every_loss
def test_a_stop_from_the_callback_gives_no_warning(loss):
    def stop(iterate):
        if iterate.nit == 2:
            raise StopIteration

    A = reference.word_counts(np.random.default_rng(0))
    y = reference.target_for(loss, A, np.random.default_rng(1))
    result = solve(loss, A, y, l2=1.0, callback=stop)
    assert (result.status, result.success, result.nit) == (Status.STOPPED, False, 2)
    delta = result.get("delta", 1.0)
    assert_allclose(result.fun, reference.objective(A, y, loss, result.x, 0, l2=1, delta=delta)[0])


def test_a_long_run_on_a_small_problem_keeps_its_budget():
    A, b = load_diabetes(return_X_y=True, scaled=False)
    paper = {"restart": False, "precondition": False, "tol": 0.0}
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        result = least_squares(np.c_[A, A[:, 4] ** 3], b, max_iter=70_000, **paper)
    assert result.nit == 70_000


@every_loss
def test_a_warm_start_ends_at_once(loss):
    A, y, terms = make(loss)
    first = solve(loss, A, y, fit_intercept=True, tol=1e-10, **terms)
    assert solve(loss, A, y, fit_intercept=True, x0=first, **terms).nit <= 1


@pytest.mark.parametrize("kind", [reference.pixels, reference.fixed_effects])
@pytest.mark.parametrize("parallel", [False, True])
def test_the_same_call_gives_the_same_bits(kind, parallel):
    rng = np.random.default_rng(2)
    A = kind(rng)
    y = reference.target_for("logistic", A, rng)
    first, second = (logistic(A, y, l2=1.0, fit_intercept=True, parallel=parallel) for _ in "12")
    assert_array_equal(first.x, second.x)
    assert_allclose(first.fun, logistic(A, y, l2=1.0, fit_intercept=True).fun, rtol=1e-10)


def test_what_objective_refuses():
    A, y, _ = make("huber")
    with pytest.raises(ValueError, match="loss must be one of"):
        Objective(A, y, "hinge")
    with pytest.raises(ValueError, match="delta is the threshold of the Huber loss"):
        Objective(A, y, "least_squares", delta=1.0)
    with pytest.raises(ValueError, match="delta is needed"):
        Objective(A, y, "huber")(np.zeros(7))
    with pytest.raises(ValueError, match=r"x has shape \(7,\).*then the intercept"):
        Objective(A, y, "least_squares", fit_intercept=True)(np.zeros(7))
    with pytest.raises(TypeError, match="fit_intercept is not an option"):
        Objective(A, y, "least_squares").solve(fit_intercept=True)
    with pytest.raises(ValueError, match=r"A\[3, 2\] is NaN"):
        Objective(np.where(np.arange(A.size).reshape(A.shape) == 23, np.nan, A), y, "huber")
    assert_array_equal(Objective(A, y, "huber").solve().x, huber(A, y).x)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("parallel", [False, True])
def test_a_matrix_larger_than_the_cache(dtype, parallel):
    rng = np.random.default_rng(3)
    A, y = rng.random((50_003, 91)).astype(dtype), rng.integers(0, 2, 50_003)
    x = rng.normal(0, 0.2, 92)
    ours = Objective(A, y, "logistic", fit_intercept=True, parallel=parallel)(x)
    theirs = reference.objective(A.astype(float), y, "logistic", x[:-1], x[-1])
    assert_allclose(np.append(*ours), np.append(*theirs), rtol=1e-10)
