"""Many right-hand sides, against NumPy's least squares on the augmented matrix."""

import numpy as np
import pytest
from numba import njit
from numpy.testing import assert_allclose, assert_array_equal

from adaagm_fast import ConvergenceWarning, Objective, Status, least_squares


def exact(A, b, l2, fit_intercept, weight):
    """The coefficients, the intercepts and the value."""
    roots, mean, centre = np.sqrt(weight)[:, None], 0.0 * A[0], 0.0 * b[0]
    if fit_intercept:
        mean, centre = np.average(A, 0, weight), np.average(b, 0, weight)
    stacked = np.vstack([roots * (A - mean), np.diag(np.sqrt(l2 * np.ones(A.shape[1])))])
    sides = np.vstack([roots * (b - centre), np.zeros((A.shape[1], b.shape[1]))])
    sizes = np.linalg.norm(stacked, axis=0) + 1e-300
    x = np.linalg.lstsq(stacked / sizes, sides, rcond=None)[0] / sizes[:, None]
    return x, centre - mean @ x, ((stacked @ x - sides) ** 2).sum() / 2


def draw(shape, outputs, noise=1.0):
    rng = np.random.default_rng(0)
    A = rng.normal(size=shape) + 3.0
    return A, A @ rng.normal(size=(shape[1], outputs)) + noise * rng.normal(size=(len(A), outputs))


def took_one_step(result):
    return (result.nit, result.nfev) == (1, 2)


@pytest.mark.parametrize("shape", [(300, 5), (700, 530), (37, 600), (520, 540)])
@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("order", "CF")
def test_tall_and_wide(shape, fit_intercept, order):
    A, b = draw(shape, 43)
    rng = np.random.default_rng(1)
    weight, l2 = rng.integers(3, size=len(A)) * 1.0, rng.uniform(5, 20, shape[1])
    terms = {"l2": l2, "fit_intercept": fit_intercept, "sample_weight": weight}
    result = least_squares(np.asarray(A, order=order), b, parallel=order == "F", **terms)
    x, intercept, value = exact(A, b, l2, fit_intercept, weight)
    assert result.success and took_one_step(result)
    assert_allclose(result.x, x, atol=1e-8)
    assert_allclose(result.intercept, intercept, atol=1e-7)
    assert result.fun == pytest.approx(value, rel=1e-11)
    assert 0 <= result.gap <= 1e-8 * value and result.optimality < 1e-10


def test_outputs_of_any_size_in_several_batches():
    A, b = draw((50, 3), 1100)
    A[:, 1], scales = 7.0, np.resize([1e-30, 0.0, 1.0, 1e30], 1100)
    result = least_squares(A.astype(np.float32), (b + 1e4) * scales, fit_intercept=True)
    x = exact(A.astype(np.float32).astype(float), b, 0.0, True, np.ones(50))[0]
    assert result.success and took_one_step(result)
    assert_allclose(result.x, x * scales, rtol=1e-7)


def test_a_close_fit_takes_its_value_from_the_data():
    A, b = draw((200, 6), 9, noise=1e-6)
    result = least_squares(A, b)
    assert result.success and took_one_step(result)
    assert result.fun == pytest.approx(((A @ result.x - b) ** 2).sum() / 2, rel=1e-8)


@pytest.mark.parametrize("flaw", ["cancelling", "dependent", "exact fit"])
def test_what_the_gram_matrix_cannot_prove_is_solved_on_the_data(flaw):
    A, b = draw((200, 6), 9, noise=float(flaw != "exact fit"))
    least = exact(A, b, 0.0, False, np.ones(200))[2]
    if flaw == "cancelling":
        A[:, 1] = A[:, 0] + 1e-6 * A[:, 1]
    elif flaw == "dependent":
        A = np.c_[A, A[:, 0] - A[:, 1]]
    result = least_squares(A, b)
    assert result.success
    assert result.fun == pytest.approx(least, rel=1e-6, abs=1e-18)


def test_compiled_callers_and_paths_agree():
    A, b = draw((100, 7), 20)
    result = least_squares(A, b, l2=2.0)
    assert_array_equal(njit(lambda A, b: least_squares(A, b, l2=2.0).x)(A, b), result.x)
    assert_allclose(Objective(A, b, "least_squares").path([9.0, 2.0])[1].x, result.x, atol=1e-9)
    assert len(least_squares(A, b, history=True).history["fun"]) > 1


def test_bad_entries_and_budgets():
    A, b = draw((100, 7), 20)
    for options, status in ({"max_iter": 0}, Status.MAX_ITER), ({"max_time": 0}, Status.MAX_TIME):
        with pytest.warns(ConvergenceWarning):
            assert least_squares(A, b, **options).status is status
    A[5, 2] = np.nan
    with pytest.raises(ValueError, match=r"A\[5, 2\] is NaN"):
        least_squares(A, b)
