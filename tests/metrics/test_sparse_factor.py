"""Banded, grid and panel structure is factored, against SuperLU, and a random pattern is not."""

import tracemalloc

import numpy as np
import pytest
import reference
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve

from adaagm_fast import Objective, huber, least_squares, logistic


def second_differences(size):
    return sp.diags([1.0, -2.0, 1.0], [0, 1, 2], (size - 2, size))


def series(rng, stiffness=200):
    return sp.vstack([sp.eye(6000), stiffness * second_differences(6000)], "csr")


def surface(rng):
    bends, eye = 30 * second_differences(70), sp.eye(70)
    return sp.vstack([sp.eye(4900), sp.kron(bends, eye), sp.kron(eye, bends)], "csr")


def shuffled_surface(rng):
    A = surface(rng)[:, rng.permutation(4900)].astype(np.float32)
    return sp.csr_matrix((A.data, A.indices.astype(np.int64), A.indptr.astype(np.int64)), A.shape)


def panel(rng):
    """Workers who move only between neighbouring firms."""
    worker = np.repeat(np.arange(20_000), 4)
    firm = (worker // 5 + (rng.random(len(worker)) < 0.2)) % 4000
    parts = sp.eye(20_000, format="csr")[worker], sp.eye(4000, format="csr")[firm]
    return sp.hstack(parts, "csr")


@pytest.mark.parametrize("kind", [series, surface, shuffled_surface, panel])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_least_squares_takes_a_few_passes(kind, fit_intercept):
    rng = np.random.default_rng(0)
    A = kind(rng)
    b, weight = rng.normal(size=(A.shape[0], 2)), rng.uniform(0.5, 2, A.shape[0])
    result = least_squares(A, b, l2=1e-3, fit_intercept=fit_intercept, sample_weight=weight)
    B, l2, x = A.astype(float), np.full(A.shape[1], 1e-3), result.x
    if fit_intercept:
        B, l2 = sp.hstack([B, np.ones((len(b), 1))], "csr"), np.append(l2, 0.0)
        x = np.vstack([x, result.intercept])
    weighted = sp.diags(weight) @ B
    hessian = sp.csc_matrix(B.T @ weighted + sp.diags(l2))
    assert result.success and result.nfev <= 60 and result.gap <= 1e-6 * result.fun
    assert_allclose(x, spsolve(hessian, weighted.T @ b, "COLAMD"), atol=1e-5)


def test_dependent_columns_are_proved_too():
    rng = np.random.default_rng(1)
    A = panel(rng)
    b = A @ rng.normal(size=A.shape[1]) + rng.normal(size=A.shape[0])
    result = least_squares(A, b, fit_intercept=True)
    assert result.success and result.nfev <= 80 and result.gap <= 1e-6 * result.fun
    assert abs(A.T @ (A @ result.x + result.intercept - b)).max() < 1e-5


@pytest.mark.parametrize("loss", ["huber", "logistic"])
def test_other_losses_renew_the_factor(loss):
    rng = np.random.default_rng(2)
    A = series(rng, 200 if loss == "huber" else 5)
    y = np.r_[np.sin(np.arange(6000) / 200) + rng.standard_t(2, 6000), np.zeros(5998)]
    if loss == "logistic":
        y = np.r_[y[:6000] > 0, np.arange(5998) % 2]
    result = huber(A, y, l2=0.01, delta=1.0) if loss == "huber" else logistic(A, y, l2=0.01)
    start, end = (
        reference.objective(A, y, loss, x, 0.0, l2=0.01)[1]
        for x in (0 * A[0].toarray()[0], result.x)
    )
    assert result.success and result.nfev <= 400
    assert np.linalg.norm(end[:-1]) <= 1e-5 * np.linalg.norm(start[:-1])


def test_a_path_keeps_its_pattern():
    rng = np.random.default_rng(3)
    A = surface(rng)
    b = rng.normal(size=A.shape[0])
    path = Objective(A, b, "least_squares").path([1.0, 0.1, 0.01])
    assert all(result.success for result in path) and path[-1].nfev <= 4
    assert_allclose(path[-1].x, least_squares(A, b, l2=0.01).x, atol=1e-7)


def test_a_factor_that_would_fill_in_is_never_built():
    rng, size = np.random.default_rng(4), 20_000
    parts = rng.normal(size=5 * size), rng.integers(size, size=5 * size), 5 * np.arange(size + 1)
    A, b = sp.csr_array(parts, (size, size)), rng.normal(size=size)
    least_squares(A, b, l2=0.01)  # what compiling allocates does not count
    tracemalloc.start()
    result = least_squares(A, b, l2=0.01)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success and result.nfev > 50
    assert peak < 30e6
