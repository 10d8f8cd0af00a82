"""A LinearOperator gives the matrix's answer, from one product each way an evaluation."""

import math
from types import SimpleNamespace

import numba
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from adaagm_fast import ConvergenceWarning, Objective, Status, huber, least_squares, logistic

ROWS = 600


@pytest.fixture(autouse=True)
def never_formed(monkeypatch):
    """Small operators stand in for large ones."""
    monkeypatch.setattr("adaagm_fast._sources.operator._MOST_FORMED", 0)


def make(columns, rows=ROWS):
    random = np.random.default_rng(columns)
    units = 10.0 ** random.uniform(-4, 4, columns)
    A = random.standard_normal((rows, columns))
    signal = A @ random.standard_normal(columns) / math.sqrt(columns)
    return (A + 1.0) * units, signal + random.standard_normal(rows), random


def operator(A, matvec=None, rmatvec=None):
    return LinearOperator(A.shape, matvec or A.dot, rmatvec or A.T.dot, dtype=float)


def assert_same_fit(ours, theirs, A):
    assert ours.success and theirs.success
    # The value follows an automatic threshold, which is settled only to tol.
    settled = ours.get("delta") == theirs.get("delta")
    assert_allclose(ours.fun, theirs.fun, rtol=1e-7 if settled else 2e-6)
    expected = A @ theirs.x + theirs.intercept
    assert_allclose(A @ ours.x + ours.intercept, expected, atol=1e-4 * np.abs(expected).max())


CASES = {
    "least_squares": lambda A, b, **terms: least_squares(A, b, **terms),
    "two_targets": lambda A, b, **terms: least_squares(A, np.c_[b, 1e3 * b**2], **terms),
    "huber": lambda A, b, **terms: huber(A, b, delta=0.5, **terms),
    "automatic_huber": lambda A, b, **terms: huber(A, b, **terms),
    "logistic": lambda A, b, **terms: logistic(A, np.where(b > 0, "yes", "no"), **terms),
    "multinomial": lambda A, b, **terms: logistic(A, np.digitize(b, [-0.5, 0.5]), **terms),
}


@pytest.mark.parametrize("columns", [7, 70], ids=["exact_moments", "estimated_moments"])
@pytest.mark.parametrize("all_terms", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_the_answer_is_the_matrixs(case, all_terms, columns):
    A, b, random = make(columns)
    terms = {}
    if all_terms:
        terms = {
            "l2": random.uniform(0.1, 1, columns),
            "fit_intercept": True,
            "sample_weight": random.integers(0, 3, ROWS),
            "offset": random.standard_normal(ROWS),
        }
    assert_same_fit(CASES[case](operator(A), b, **terms), CASES[case](A, b, **terms), A)


def test_a_loss_of_ones_own():
    @numba.njit
    def poisson(z, y):
        return math.exp(z) - y * z, math.exp(z) - y

    A, b, random = make(7)
    counts = random.poisson(np.exp(b / 2))
    fits = [Objective(M, counts, poisson, fit_intercept=True).solve() for M in (operator(A), A)]
    assert_same_fit(*fits, A)


def test_an_evaluation_takes_one_product_each_way():
    A, b, random = make(70)
    calls = []
    counted = operator(
        A, lambda x: calls.append("A") or A @ x, lambda u: calls.append("A.T") or A.T @ u
    )
    objective = Objective(counted, b > 0, "logistic", l2=2.0, fit_intercept=True)
    x = random.standard_normal(71) * 1e-4
    calls.clear()
    value, gradient = objective(x)
    assert calls == ["A", "A.T"]
    expected = Objective(A, b > 0, "logistic", l2=2.0, fit_intercept=True)(x)
    assert_allclose(value, expected[0], rtol=1e-12)
    assert_allclose(gradient, expected[1], rtol=1e-9)

    seen = []
    objective.solve(callback=lambda iterate: seen.append(len(calls)))
    assert np.median(np.diff(seen)) == 2


def test_a_path_and_a_repeat():
    A, b, _ = make(70)
    objective = Objective(operator(A), b, "least_squares", fit_intercept=True)
    for l2, result in zip([10.0, 0.1], objective.path([10.0, 0.1]), strict=True):
        assert_same_fit(result, least_squares(A, b, l2=l2, fit_intercept=True), A)
    assert_array_equal(objective.solve().x, least_squares(operator(A), b, fit_intercept=True).x)


def test_a_wide_operator_gives_the_minimum_norm():
    random = np.random.default_rng(0)
    A, b = random.standard_normal((20, 90)), random.standard_normal(20)
    assert_allclose(least_squares(operator(A), b).x, np.linalg.pinv(A) @ b, atol=1e-6)


@pytest.mark.parametrize("columns", [7, 70])
def test_odd_columns(columns):
    A, b, random = make(columns)
    A[:, 0], A[:, 1], A[:, 2], A[:, 3] = 0.0, 0.1, 0.0, 1e7 + random.standard_normal(ROWS)
    A[:2, 2] = 1e-30, -1e-30
    result = least_squares(operator(A), b, fit_intercept=True)
    assert_same_fit(result, least_squares(A, b, fit_intercept=True), A)
    assert_array_equal(result.x[:2], 0.0)
    assert abs(result.x[2]) > 1e20


def test_rounding_in_an_empty_column_is_not_magnified():
    random = np.random.default_rng(0)
    kept, b = random.random(128) < 0.7, random.standard_normal(128)

    def through_fft(vector):
        return np.fft.irfft(np.fft.rfft(vector))

    mask = LinearOperator(
        (128, 128), lambda x: kept * through_fft(x), lambda u: through_fft(kept * u), dtype=float
    )
    assert_allclose(least_squares(mask, b).x, kept * b, atol=1e-6)


def test_separated_classes_are_no_success():
    A, _, _ = make(7)
    with pytest.warns(ConvergenceWarning):
        result = logistic(operator(A), A[:, 0] > np.median(A[:, 0]), fit_intercept=True)
    assert result.status is Status.NO_MINIMISER


def test_operators_of_other_kinds():
    A, b, _ = make(7)
    buffer = np.empty(ROWS)

    def untidy(x):
        np.dot(A, x, out=buffer)
        x[:] = np.nan
        return buffer

    plain = SimpleNamespace(shape=A.shape, matvec=untidy, rmatvec=A.T.dot)
    for other in plain, aslinearoperator(scipy.sparse.csr_array(A)):
        assert_same_fit(least_squares(other, b), least_squares(A, b), A)


def bad_operators(A):
    small = np.abs(A[0]).argmin() == np.arange(A.shape[1])
    return {
        "no adjoint": LinearOperator(A.shape, A.dot, dtype=float),
        "has no adjoint": SimpleNamespace(shape=A.shape, matvec=A.dot),
        "not the adjoint": operator(A, rmatvec=lambda u: 1.001 * (A.T @ u)),
        "is not the adjoint": operator(A, rmatvec=lambda u: np.where(small, -1, 1) * (A.T @ u)),
        "rmatvec is not the adjoint": operator(A, rmatvec=lambda u: np.zeros(A.shape[1])),
        "of a linear A.matvec": operator(A, lambda x: A @ x + 1.0),
        "its dtype is complex128": aslinearoperator(A + 0j),
        "A.matvec returned complex128": operator(A, lambda x: A @ x + 0j),
        "A.matvec returned nan in entry 5": operator(
            A, lambda x: np.where(np.arange(ROWS) == 5, np.nan, A @ x)
        ),
        "A.matvec must turn a vector of 7 entries into one of 600": operator(A, A[1:].dot),
        "A.rmatvec must turn": SimpleNamespace(shape=A.shape, matvec=A.dot, rmatvec=np.sum),
        "A is empty": aslinearoperator(A[:0]),
        "to match the 599 rows of A": operator(A[1:]),
    }


@pytest.mark.parametrize("message", bad_operators(make(7)[0]))
def test_a_bad_operator_is_refused(message):
    A, b, _ = make(7)
    with pytest.raises(ValueError, match=message):
        least_squares(bad_operators(A)[message], b)


def test_nan_in_the_middle_of_a_solve_is_an_error():
    A, b, _ = make(7)
    broken = []
    flaky = operator(A, lambda x: A @ x * (np.nan if broken else 1.0))
    with pytest.raises(ValueError, match=r"A\.matvec returned nan"):
        huber(flaky, b, delta=0.5, callback=broken.append)


def test_a_small_operator_with_nearly_collinear_columns(monkeypatch):
    monkeypatch.undo()
    random = np.random.default_rng(0)
    basis, rotation = (np.linalg.qr(random.standard_normal((n, 7)))[0] for n in (ROWS, 7))
    A, b = basis * np.geomspace(1, 1e-10, 7) @ rotation, basis.sum(axis=1) + random.random(ROWS)
    result = least_squares(operator(A), b)
    assert result.success
    assert_allclose(result.fun, np.sum((b - basis @ (basis.T @ b)) ** 2) / 2, rtol=1e-6)
