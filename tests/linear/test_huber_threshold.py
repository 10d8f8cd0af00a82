"""Huber's automatic threshold settles, also where it vanishes or the residuals jump."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtri

from adaagm_fast import ConvergenceWarning, Objective, Status, huber


def assert_settled(result, A, b, atol):
    """The threshold is the one that the residuals ask for, and the point is optimal for it."""
    wanted = 1.345 / ndtri(0.75) * np.median(abs(A @ result.x + result.intercept - b), axis=0)
    assert result.success
    assert_allclose(result.delta, wanted, rtol=1e-5, atol=atol)
    assert result.gap <= 1e-6 * result.fun + 1e-13 * np.sum(result.delta * abs(b))


@pytest.mark.parametrize("spare", [0, 1, 2, 4])
@pytest.mark.parametrize("columns", [2, 5, 9])
@pytest.mark.parametrize("outputs", [(), (2,)])
def test_few_rows_to_spare(spare, columns, outputs):
    for seed in range(25):
        rng, rows = np.random.default_rng(seed), columns + 1 + spare
        A, b = rng.normal(size=(rows, columns)), rng.standard_t(3, (rows, *outputs))
        assert_settled(huber(A, b, fit_intercept=True, max_iter=3000), A, b, atol=1e-9)


@pytest.mark.parametrize("tol", [1e-6, 1e-10])
@pytest.mark.parametrize("l2", [0.0, 1e-4])
@pytest.mark.parametrize("usual", [0.0, 12.5])
def test_most_targets_are_equal(usual, l2, tol):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(300, 3)) * [0.1, 5, 400]
        b = np.where(rng.random(300) < 0.85, usual, rng.uniform(0, 90, 300))
        weights = rng.integers(1, 4, 300) if seed % 2 else None
        result = huber(A, b, l2=l2, fit_intercept=True, sample_weight=weights, tol=tol)
        assert result.success
        assert result.delta < 1e-8
        assert_allclose(A @ result.x + result.intercept, usual, atol=1e-8)
        assert result.nfev <= 100


@pytest.mark.parametrize("seed", range(8))
def test_a_penalty_that_takes_over_at_small_thresholds(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(400, 1))
    b = 2 * A[:, 0] + (np.arange(400) < 80) * rng.normal(0, 10, 400)
    result = huber(A, b, l2=1e-3)
    assert_settled(result, A, b, atol=1e-9)
    assert_allclose(result.x, 2, atol=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_a_wide_table_with_a_tiny_penalty_is_fitted(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(15, 30)), rng.normal(size=15)
    assert_settled(huber(A, b, l2=1e-8, max_iter=20_000), A, b, atol=1e-4)


def test_a_vanished_threshold_keeps_its_floor_along_a_path():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(200, 3)), np.where(np.arange(200) < 20, rng.normal(size=200), 0.0)
    results = Objective(A, b, "huber").path(np.geomspace(10, 0.01, 40))
    assert all(result.success for result in results)
    assert_allclose([result.delta for result in results], huber(A, b, l2=0.01).delta)


def test_a_threshold_that_still_moves_is_no_success():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(100, 3)), rng.standard_t(2, 100)
    with pytest.warns(ConvergenceWarning):
        results = [huber(A, b, tol=1e-2, max_iter=budget) for budget in range(25)]
    assert {result.status for result in results} == {Status.MAX_ITER, Status.CONVERGED}
    for result in results:
        assert not result.success or result.delta == pytest.approx(results[-1].delta, rel=0.03)
