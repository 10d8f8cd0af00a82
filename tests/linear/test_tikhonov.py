"""A penalty matrix, against stacked rows and against SciPy on the objective written out."""

import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from campaign.losses import LOSSES
from numba import njit
from numpy.testing import assert_allclose
from optimum import FORMATS
from scipy.sparse.linalg import aslinearoperator, spsolve

from adaagm_fast import ConvergenceWarning, Csr, Objective, Status, fit_many, glm, least_squares

RNG = np.random.default_rng(0)
A = RNG.normal(size=(120, 14)) * (RNG.random((120, 14)) < 0.5) * np.geomspace(0.3, 3, 14)
A[:, 6] = 0.0  # only the penalty settles this one
b = A @ np.sin(np.arange(14) / 3) + RNG.normal(size=120) + 2
D = 3 * np.diff(np.eye(14), 2, axis=0)


def differences(n, order=1):
    rows = sp.csr_array(sp.eye(n))
    for _ in range(order):
        rows = rows[1:] - rows[:-1]
    return rows


def stacked(A, b, D):
    return np.vstack([A, D]), np.concatenate([b, np.zeros((len(D), *b.shape[1:]))])


def assert_proves(result, least):
    assert result.success and result.gap <= 1e-6 * result.fun
    assert -1e-8 * least <= result.fun - least <= result.gap + 1e-11 * least


def least_value(A, b, D):
    rows, targets = stacked(A, b, D)
    return np.sum((rows @ np.linalg.lstsq(rows, targets, rcond=None)[0] - targets) ** 2) / 2


SOURCES = FORMATS | {"operator": aslinearoperator, "dask": lambda A: da.from_array(A, (50, -1))}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("strength", [1e-6, 1.0, 1e7])
def test_least_squares_is_the_stacked_problem(strength, source):
    rng = np.random.default_rng(1)
    table, targets = rng.normal(size=(150, 70)), rng.normal(size=(150, 2)) * [1, 1e3]
    rough = strength * differences(70, 2)
    result = least_squares(SOURCES[source](table), targets, tikhonov=rough)
    assert_proves(result, least_value(table, targets, rough.toarray()))


@pytest.mark.parametrize("shape", [(20, 90), (400, 30)], ids=["wide", "tall"])
def test_many_targets_and_a_dense_penalty(shape):
    rng = np.random.default_rng(2)
    table, targets = rng.normal(size=shape), rng.normal(size=(shape[0], 300))
    rough = rng.normal(size=(shape[1] - 1, shape[1]))
    assert_proves(least_squares(table, targets, tikhonov=rough), least_value(table, targets, rough))


def by_scipy(name, y, terms):
    """The least value, with each coefficient split into its two signs."""
    loss, outputs = LOSSES[name], LOSSES[name].encode(y).shape[1]
    y, l1, parameter = loss.encode(y), terms.get("l1", 0.0), terms.get("delta", terms.get("power"))

    def fun(u):
        plus, minus, intercept = np.split(u.reshape(-1, outputs), [14, 28])
        x = plus - minus
        z = A @ x + intercept
        slopes = loss.slope(z, y, parameter)
        gradient = A.T @ slopes + D.T @ D @ x
        value = (
            loss.value(z, y, parameter).sum() + np.sum((D @ x) ** 2) / 2 + l1 * (plus + minus).sum()
        )
        return value, np.vstack([gradient + l1, l1 - gradient, slopes.sum(0)]).ravel()

    sides = [(0, terms.get("upper")), (0, None), (None, None)]
    bounds = np.repeat(sides, np.array([14, 14, 1]) * outputs, axis=0)
    options = {"ftol": 0, "gtol": 1e-10, "maxiter": 10**4, "maxcor": 50}
    start = np.zeros(29 * outputs)
    return scipy.optimize.minimize(fun, start, jac=True, bounds=bounds, options=options).fun


TARGETS = {
    "least_squares": (b, {}),
    "huber": (b, {"delta": 0.5}),
    "logistic": (1 * (b > 2), {}),
    "multinomial": (np.digitize(b, [1, 3]), {}),
    "poisson": (np.floor(np.exp(b / 4)), {}),
    "tweedie": (np.maximum(b, 0), {"power": 1.5}),
}


@pytest.mark.parametrize("limits", [{}, {"l1": 2.0}, {"upper": 0.05}], ids=str)
@pytest.mark.parametrize("name", TARGETS)
def test_every_loss_with_l1_and_bounds(name, limits):
    y, terms = TARGETS[name]
    least = by_scipy(name, y, terms | limits)
    for form in FORMATS.values():
        given = terms | limits | {"tikhonov": form(D), "fit_intercept": True}
        objective = Objective(form(A), y, LOSSES[name].argument, **given)
        assert_proves(objective.solve(), least)
        with pytest.warns(ConvergenceWarning):
            early = objective.solve(max_iter=1, tol=0)
        assert early.fun - least <= early.gap + 1e-11 * least


def test_an_image_gets_a_sparse_factor():
    side = 70
    line, eye, rng = 40 * differences(side), sp.eye(side), np.random.default_rng(3)
    rough = sp.vstack([sp.kron(line, eye), sp.kron(eye, line)])
    seen = sp.csr_array(sp.eye(side**2))[rng.random(side**2) < 0.1]
    y = rng.normal(size=seen.shape[0])
    x = spsolve(sp.csc_array(seen.T @ seen + rough.T @ rough), seen.T @ y)
    result = least_squares(seen, y, tikhonov=rough)
    assert_proves(result, (np.sum((seen @ x - y) ** 2) + np.sum((rough @ x) ** 2)) / 2)
    assert result.nit < 150


def test_smoothed_levels_beside_a_fixed_effect():
    rng = np.random.default_rng(4)
    table = np.hstack([np.eye(n)[rng.integers(n, size=3000)] for n in (600, 200)])
    rough, y = (
        np.hstack([np.zeros((199, 600)), 5 * np.diff(np.eye(200), axis=0)]),
        rng.normal(size=3000),
    )
    assert_proves(
        least_squares(sp.csr_array(table), y, tikhonov=rough), least_value(table, y, rough)
    )


def test_a_fused_lasso_of_few_columns_among_many():
    rng = np.random.default_rng(5)
    table, rough = rng.normal(size=(60, 900)), 2 * np.diff(np.eye(900), axis=0)
    y = table[:, 100:106].sum(axis=1) + rng.normal(size=60)
    expected = least_squares(*stacked(table, y, rough), l1=30.0, tol=1e-12)
    assert_proves(least_squares(table, y, tikhonov=rough, l1=30.0), expected.fun)


@pytest.mark.parametrize("limits", [{}, {"lower": 0.0}], ids=str)
@pytest.mark.parametrize("name", ["least_squares", "poisson"])
def test_a_path_of_strengths(name, limits):
    y, strengths = TARGETS[name][0], [1e6, 1e4, 1e2, 1.0, 1.0, 0.0, 30.0]
    objective = Objective(A, y, name, tikhonov=D, l2=0.01, **limits)
    for strength, result in zip(strengths, objective.path(tikhonov_values=strengths), strict=True):
        alone = Objective(A, y, name, tikhonov=strength**0.5 * D, l2=0.01, **limits)
        assert_proves(result, alone.solve(tol=1e-10).fun)
        assert (result.tikhonov_value, result.l2, result.l1) == (strength, 0.01, 0.0)
    assert_allclose(
        objective.path(tikhonov_values=[9.0])[0].fun, alone.path(tikhonov_values=[0.3])[0].fun
    )
    assert_allclose(objective.solve().fun, alone.path(tikhonov_values=[1 / 30])[0].fun, rtol=2e-6)


def test_only_what_the_penalty_leaves_free_can_separate():
    level, rough = np.repeat(np.arange(8), 3), np.diff(np.eye(8), 2, axis=0)
    assert glm(np.eye(8)[level], 1.0 * (level == 3), "poisson", tikhonov=rough).success
    with pytest.warns(ConvergenceWarning, match="no minimiser"):
        result = glm(np.eye(8)[level], 1.0 * (level == 0), "poisson", tikhonov=rough)
    assert result.status is Status.NO_MINIMISER and result.separated.tolist() == list(level > 0)
    assert_allclose(rough @ result.direction, 0.0, atol=1e-9)


def test_an_objective_has_its_own_copy_and_is_called_with_it():
    rough, x = D.copy(), RNG.normal(size=14)
    objective = Objective(A, b, "least_squares", tikhonov=rough)
    rough[:] = 0.0
    rows, targets = stacked(A, b, D)
    for own in objective, pickle.loads(pickle.dumps(objective)):
        assert_allclose(own(x)[1], rows.T @ (rows @ x - targets))
        assert_proves(own.solve(y=-b), least_value(A, b, D))


def test_fit_many():
    fits = fit_many(A, [b, b**2], "least_squares", tikhonov=sp.coo_array(D))
    assert_allclose(fits.fun, [least_value(A, y, D) for y in (b, b**2)], rtol=1e-6)


@njit
def in_compiled_code(A, b, rough, given):
    made = Objective(A, b, "least_squares", tikhonov=rough)
    return least_squares(A, b, tikhonov=rough).fun, made.solve().fun, given.solve(y=-b).fun


def test_inside_compiled_code():
    halves = sp.csr_array(D / 2)
    repeated = Csr(halves.data.repeat(2), halves.indices.repeat(2), 2 * halves.indptr, D.shape)
    given = Objective(A, b, "least_squares", tikhonov=D)
    for rough in D, repeated:
        assert_allclose(in_compiled_code(A, b, rough, given), least_value(A, b, D), rtol=1e-6)
    for rough in D[:, 1:].copy(), D * np.nan, repeated._replace(indices=repeated.indices + 5):
        with pytest.raises(ValueError, match="tikhonov"):
            in_compiled_code(A, b, rough, given)


@pytest.mark.parametrize(
    ("rough", "words"),
    [
        (D.T, r"tikhonov has shape \(14, 12\), but must have a column for each of the 14"),
        (D[0], "tikhonov must be 2-D"),
        (np.where(D < 0, np.nan, D), r"tikhonov\[0, 1\] is NaN"),
        (sp.csr_array(D * 1e200), "tikhonov is too large"),
        ([["a"] * 14], "tikhonov must hold real numbers"),
    ],
)
def test_a_bad_matrix_is_named(rough, words):
    with pytest.raises(ValueError, match=words):
        least_squares(A, b, tikhonov=rough)


def test_bad_strengths_are_named():
    with pytest.raises(ValueError, match=r"tikhonov_values\[1\] must be finite and not negative"):
        Objective(A, b, "least_squares", tikhonov=D).path(tikhonov_values=[1.0, -1.0])
    with pytest.raises(ValueError, match="tikhonov_values needs"):
        Objective(A, b, "least_squares").path(tikhonov_values=[1.0])
    with pytest.raises(ValueError, match="for a penalty matrix use tikhonov"):
        least_squares(A, b, l2=sp.eye(14))
