"""`result.gap` is never less than the true gap, and a success has a small one."""

import warnings

import dask.array as da
import numpy as np
import pytest
import reference
import scipy.optimize
import scipy.sparse as sp
from campaign.judge import FAULTS, judge
from campaign.tables import draw, solve
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator, splu

import adaagm_fast
from adaagm_fast import least_squares, logistic

SOURCES = {
    "dense": np.asarray,
    "sparse": sp.csr_array,
    "operator": aslinearoperator,
    "dask": lambda A: da.from_array(A, (400, -1)),
}


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", adaagm_fast.ConvergenceWarning)
        return function(*arguments, **options)


@pytest.mark.parametrize("loss", ["least_squares", "huber", "logistic"])
@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("penalised", [0.0, 0.5, 1.0])
def test_the_gap_bounds_the_true_one_at_every_stage(loss, source, penalised):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(800, 70)) + 0.5 * rng.normal(size=(800, 1))
    y = reference.target_for(loss, A, rng)
    terms = {"l2": 3.0 * (rng.random(70) < penalised), "offset": rng.normal(size=800)}
    terms |= {"sample_weight": rng.uniform(0, 2, 800)} | ({"delta": 1.0} if loss == "huber" else {})
    least = scipy.optimize.minimize(
        lambda u: reference.objective(A, y, loss, u[:-1], u[-1], **terms),
        np.zeros(71),
        jac=True,
        method="L-BFGS-B",
        tol=1e-15,
    ).fun
    fit, matrix = getattr(adaagm_fast, loss), SOURCES[source](A)
    for most in 0, 2, 8, 1000:
        result = quietly(fit, matrix, y, fit_intercept=True, max_iter=most, **terms)
        assert result.fun - least <= result.gap + 1e-12 * least
    assert result.success and result.gap <= 1e-6 * result.fun


@pytest.mark.parametrize("source", SOURCES)
def test_columns_that_cancel_among_many_others(source):
    rng = np.random.default_rng(1)
    gross, fee, others = rng.uniform(1e9, 2e9, 1600), rng.random(1600), rng.normal(size=(1600, 90))
    b = 4 * fee + others[:, 0] + rng.normal(size=1600)
    A = np.c_[gross, gross - 50 * fee, others]
    plain = np.c_[gross / 1e9, A[:, 0] - A[:, 1], others, np.ones(1600)]
    result = least_squares(SOURCES[source](A), b, fit_intercept=True)
    assert result.success and result.gap <= 1e-6 * result.fun
    assert_allclose(result.fun, np.linalg.lstsq(plain, b, rcond=None)[1][0] / 2, rtol=1e-6)


def random_graph(rng, nodes):
    """Differences along random edges, and a few observed nodes. Its factor would fill in."""
    eye = sp.eye(nodes, format="csr")
    ring = eye - eye[np.roll(np.arange(nodes), 1)]
    chords = eye[rng.integers(nodes, size=nodes)] - eye[rng.integers(nodes, size=nodes)]
    return sp.vstack([eye[: nodes // 5], ring, chords], "csr")


def test_a_triangle_of_rows_proves_a_graph_without_a_factor():
    rng = np.random.default_rng(2)
    A = random_graph(rng, 2500)
    b, weight = rng.normal(size=(A.shape[0], 2)), rng.uniform(0.5, 2, A.shape[0])
    weighted = sp.diags(weight) @ A
    x = splu(sp.csc_matrix(A.T @ weighted), "MMD_AT_PLUS_A").solve(weighted.T @ b)
    least = weight @ ((A @ x - b) ** 2).sum(1) / 2
    for most in 1, 5, 1000:
        result = quietly(least_squares, A, b, sample_weight=weight, max_iter=most)
        assert result.fun - least <= result.gap + 1e-12 * least < np.inf
    assert result.success and result.gap <= 1e-6 * result.fun


def scattered(rows):
    """Its factor would fill in."""
    rng, stored = np.random.default_rng(3), 8 * rows
    parts = rng.normal(size=stored), rng.integers(12_000, size=stored), np.arange(0, stored + 1, 8)
    return sp.csr_array(parts, (rows, 12_000)), rng.normal(size=rows)


def test_conjugate_gradients_prove_least_squares_without_a_factor():
    A, b = scattered(50_000)
    result, x = least_squares(A, b), sp.linalg.lsqr(A, b, atol=1e-14, btol=1e-14)[0]
    least = np.sum((A @ x - b) ** 2) / 2
    assert result.fun - least <= result.gap + 1e-13 * least <= 1e-6 * least


def test_without_an_affordable_proof_the_message_says_so():
    A, b = scattered(12_500)
    result = least_squares(A, b)
    assert result.success and result.gap == np.inf and "not proved" in result.message
    assert least_squares(A, b, l2=1e-3).gap < 1e-6 * result.fun


def test_classes_that_need_their_coupled_hessian():
    rng = np.random.default_rng(4)
    time = 1.6e9 + 1e7 * rng.random(300)
    A = np.c_[time, time + 100 * rng.random(300), rng.normal(size=(300, 3))]
    y = np.digitize((A[:, 1] - A[:, 0]) / 10 + rng.logistic(size=300), [2, 5, 8])
    raw = logistic(A, y, fit_intercept=True)
    plain = logistic(np.c_[time / 1e7, A[:, 1] - A[:, 0], A[:, 2:]], y, fit_intercept=True)
    assert raw.success and raw.nfev < 200
    assert_allclose(raw.fun, plain.fun, rtol=1e-6)


@pytest.mark.parametrize(
    ("seed", "loss", "size"),
    [
        pytest.param(19, "multinomial", "small", id="in a weak direction of the factor"),
        pytest.param(376, "multinomial", "small", id="ordinary rows with large margins"),
        pytest.param(4903, "multinomial", "small", id="a column that has faded to rounding"),
        pytest.param(15042, "logistic", "small", id="separated along a weak direction"),
        pytest.param(4786, "tweedie", "small", id="overflow along a separating direction"),
        pytest.param(43, "multinomial", "medium", id="a value that sinks for ever"),
    ],
)
def test_separation_that_is_hard_to_see(seed, loss, size):
    table = draw(seed, loss, size)
    result = solve(table)
    assert result.status.name == "NO_MINIMISER" and result.nfev < 10_000
    assert not judge(table, result).keys() & FAULTS.keys()


@pytest.mark.parametrize("seed", range(3))
def test_sparse_timestamps_lose_no_more_digits_than_dense_ones(seed):
    rng = np.random.default_rng(seed)
    start, wait = 1.7e9 + 3e7 * rng.random(80), rng.exponential(3, 80)
    A, b = np.c_[start, start + wait], wait + rng.normal(size=80)
    dense, sparse = (least_squares(M, b, fit_intercept=True) for M in (A, sp.csr_array(A)))
    assert sparse.success
    assert_allclose(sparse.fun, dense.fun, rtol=2e-9)
