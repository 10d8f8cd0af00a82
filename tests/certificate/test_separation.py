"""A logistic fit succeeds exactly if a minimiser exists."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from optimum import FORMATS, is_separated, newton_gap, sample

from adaagm_fast import ConvergenceWarning, Status, logistic


def assert_no_minimiser(A, y, **options):
    with pytest.warns(ConvergenceWarning, match="separation.*l2"):
        result = logistic(A, y, **options)
    assert result.status is Status.NO_MINIMISER
    assert not result.success
    assert np.isfinite(result.x).all()
    return result


@pytest.mark.parametrize("tol", [None, 0.1, 0])
@pytest.mark.parametrize("x0", [None, [-1e4]])
def test_four_points(tol, x0):
    assert_no_minimiser([[0], [0], [2], [1]], [1, 1, 0, 0], fit_intercept=True, tol=tol, x0=x0)


def classified(kind, rows, columns, classes):
    """Noisy labels, but for three rows that one direction singles out."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((rows, columns))
    scores = A @ rng.standard_normal((columns, classes)) / np.sqrt(columns)
    y = (scores + (kind != "complete") * rng.gumbel(size=scores.shape)).argmax(1)
    special = np.arange(rows) < 3
    if kind in ("level", "baseline", "difference"):
        A[:, 0] = {"level": special, "baseline": ~special, "difference": A[:, 1] + special}[kind]
        y[special] = 1
    elif kind == "ties":
        A[:, 0] = A[:, 0].round()
        y = np.where(A[:, 0] == 0, y, A[:, 0] > 0)
    return A, y


KINDS = ["complete", "level", "baseline", "difference", "ties"]


@pytest.mark.parametrize("kind", ["none", *KINDS])
@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("extra", ["plain", "collinear", "penalised"])
def test_the_verdict_is_that_of_linear_programming(kind, classes, form, extra):
    A, y = classified(kind, 120, 4, classes)
    assert is_separated(np.c_[A, np.ones(120)], y) == (kind != "none")
    options = {"fit_intercept": True}
    if extra != "plain":
        A = np.c_[A, A[:, -1], np.eye(2)[np.arange(120) % 2]]
        options["l2"] = np.r_[np.zeros(4), np.full(3, extra == "penalised")]
    if kind == "none":
        result = logistic(FORMATS[form](A), y, **options)
        assert newton_gap("logistic", A, y, result, **options) < 1e-10
    else:
        result = assert_no_minimiser(FORMATS[form](A), y, **options)
        assert_no_minimiser(FORMATS[form](A), y, x0=result, **options)


@pytest.mark.parametrize("kind", KINDS)
def test_separation_among_many_rows(kind):
    A, y = classified(kind, 20_000, 60, 2)
    result = assert_no_minimiser(A, y, fit_intercept=True)
    assert_no_minimiser(A, y, fit_intercept=True, x0=result)


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("classes", [2, 4])
def test_wide_data_is_separated(form, classes):
    A, y = classified("none", 30, 80, classes)
    assert_no_minimiser(FORMATS[form](A), y)


@pytest.mark.parametrize("classes", [2, 3])
def test_wide_sparse_data_that_the_first_step_saturates(classes):
    rng = np.random.default_rng(0)
    places = np.arange(3000).repeat(20), rng.integers(20_000, size=60_000)
    A = FORMATS["sparse"]((rng.random(60_000), places))
    for _ in range(4):
        assert assert_no_minimiser(A, rng.integers(classes, size=3000)).fun < 1


def test_a_level_that_the_first_step_saturates():
    A, y = sample("logistic", 5000, 3)
    A[:, 0], y[10:], y[0] = np.arange(5000) == 0, 0, 1
    assert_no_minimiser(A, y, fit_intercept=True)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("classes", [2, 3])
def test_a_small_penalty_gives_a_minimiser(kind, classes):
    A, y = classified(kind, 120, 4, classes)
    options = {"l2": 1e-6, "fit_intercept": True}
    assert newton_gap("logistic", A, y, logistic(A, y, tol=1e-10, **options), **options) < 1e-7


@pytest.mark.parametrize("overlap", [1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize("copies", [1, 2])
def test_nearly_separated_data_has_a_minimiser(overlap, copies):
    A = np.array([[-1.0], [overlap], [-overlap], [1.0]]).repeat(copies, 1)
    slope = logistic(A, [0, 0, 1, 1], fit_intercept=True).x.sum()
    assert_allclose(1 / (1 + np.exp(slope)), overlap / (1 + np.exp(-overlap * slope)), rtol=1e-2)


def test_a_huge_row_is_not_separation():
    A, y = sample("logistic", 100, 4)
    A[0], y[0] = [1e9, -1e9, 1e9, -1e9], 1
    assert_allclose(logistic(A, y).x, logistic(A[1:], y[1:]).x, atol=1e-5)
