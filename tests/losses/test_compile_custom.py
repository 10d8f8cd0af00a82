"""A user's own @njit loss in `Objective`."""

import ctypes

import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from numba import njit
from numpy.testing import assert_allclose
from processes import run_python

from adaagm_fast import ConvergenceWarning, Objective, least_squares


@njit
def poisson(prediction, count):
    mean = np.exp(prediction)
    return mean - count * prediction, mean - count


def counts(rows):
    """Raw columns, counts, weights and the logarithms of the exposures."""
    rng = np.random.default_rng(0)
    table = rng.normal(size=(rows, 5)) * (rng.random((rows, 5)) < 0.6)
    offset = np.log(rng.uniform(0.5, 20.0, rows))
    y = rng.poisson(np.exp(table @ [0.5, -0.3, 0.0, 0.2, 0.1] + 1.0 + offset))
    return table * [1.0, 1e3, 1e-3, 1.0, 50.0], y, rng.integers(0, 4, rows), offset


A, Y, WEIGHTS, OFFSET = counts(203)
FORMATS = pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])


@FORMATS
def test_value_and_gradient(form):
    terms = {"l2": 3.0, "fit_intercept": True, "sample_weight": WEIGHTS, "offset": OFFSET}
    x = np.array([0.2, 1e-4, 30.0, -0.1, 0.01])
    value, gradient = Objective(form(A), Y, poisson, **terms)([*x, 0.7])
    values, slopes = poisson.py_func(A @ x + 0.7 + OFFSET, Y)
    assert value == pytest.approx(WEIGHTS @ values + 1.5 * x @ x, rel=1e-12)
    assert_allclose(gradient, [*(A.T @ (WEIGHTS * slopes) + 3 * x), WEIGHTS @ slopes], rtol=1e-11)


@FORMATS
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(("rows", "parallel"), [(203, False), (30_000, True)])
def test_poisson_regression_is_statsmodels(form, fit_intercept, rows, parallel):
    table, y, weights, offset = counts(rows)
    terms = {"fit_intercept": fit_intercept, "sample_weight": weights, "offset": offset}
    result = Objective(form(table), y, poisson, **terms, parallel=parallel).solve()
    design = sm.add_constant(table, prepend=False) if fit_intercept else table
    model = sm.GLM(y, design, sm.families.Poisson(), offset=offset, freq_weights=weights)
    expected = model.fit(tol=1e-10)
    assert result.success
    ours = np.append(result.x, result.intercept)[: design.shape[1]]
    assert_allclose((ours - expected.params) / expected.bse, 0.0, atol=1e-3)


def test_a_start_where_the_loss_overflows_changes_nothing():
    objective = Objective(A, Y, poisson, fit_intercept=True, offset=OFFSET)
    assert_allclose(objective.solve(x0=np.full(5, 100.0)).x, objective.solve().x, rtol=1e-5)


def test_a_built_in_loss_written_by_hand_gives_its_answer():
    squares = njit(lambda prediction, target: ((prediction - target) ** 2 / 2, prediction - target))
    own = Objective(A, Y, squares, l2=1.0, fit_intercept=True).solve(tol=1e-10)
    built_in = least_squares(A, Y, l2=1.0, fit_intercept=True, tol=1e-10)
    assert_allclose([*own.x, own.fun], [*built_in.x, built_in.fun], rtol=1e-6)


@pytest.mark.parametrize(
    ("loss", "words"),
    [
        (poisson.py_func, "compiled with numba.njit"),
        (njit(lambda z, y: z - y), "but it returns float64"),
        (njit(lambda z, y: (z, y, z)), "but it returns UniTuple"),
        (njit(lambda z, y: (z, 1j)), "but it returns Tuple"),
        (njit(lambda z: (z, z)), "must take two floats"),
        (njit(lambda z, y: (z.missing, y)), "Numba cannot compile it"),
    ],
)
def test_a_loss_of_the_wrong_form_gets_a_short_error(loss, words):
    with pytest.raises(TypeError, match=words) as caught:
        Objective(A, Y, loss)
    assert len(str(caught.value)) < 200


def test_a_loss_that_is_not_finite_is_refused():
    with pytest.raises(ValueError, match="loss must be finite"):
        Objective(A, Y, njit(lambda z, y: (np.log(z), y))).solve()


def test_a_derivative_of_the_wrong_sign_is_no_success():
    wrong = njit(lambda z, y: ((z - y) ** 2 / 2, y - z))
    with pytest.warns(ConvergenceWarning):
        assert not Objective(A, Y, wrong).solve(max_iter=500).success


@pytest.mark.parametrize("parallel", [False, True])
def test_an_exception_in_the_loss_reaches_the_caller(parallel):
    table, y, _, _ = counts(30_000)
    y[-1] = -1
    with pytest.raises(ArithmeticError, match="a negative count"):
        Objective(table, y, strict_poisson, parallel=parallel).solve()


@njit
def strict_poisson(prediction, count):
    if count < 0:
        raise ArithmeticError("a negative count")
    return poisson(prediction, count)


def test_the_loss_runs_without_the_gil():
    holds_gil = ctypes.CFUNCTYPE(ctypes.c_int)(("PyGILState_Check", ctypes.pythonapi))
    value, _ = Objective(A, Y, njit(lambda z, y: (holds_gil(), 0.0)))(np.zeros(5))
    assert value == 0.0


def test_with_the_jit_switched_off_a_loss_runs_as_python():
    script = """
import numba, numpy as np
from adaagm_fast import Objective, least_squares, minimize
calls = []

@numba.njit
def square(z, y):
    calls.append(z)
    return (z - y) ** 2 / 2, z - y

A, b = np.array([[1.0, 0], [0, 2], [1, 1]]), np.array([1.0, 4, 3])
bowl = numba.njit(lambda x: (((x - [1, 2]) ** 2).sum(), 2 * (x - [1, 2])))
for result in Objective(A, b, square).solve(), least_squares(A, b), minimize(bowl, [0, 0]):
    assert np.allclose(result.x, [1, 2], atol=1e-4)
print(len(calls) > 0)
"""
    assert run_python(["-c", script], NUMBA_DISABLE_JIT="1") == "True\n"
