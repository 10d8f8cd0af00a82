"""Properties of random problems, over shapes, sparsity, units, weights and losses."""

import warnings

import numpy as np
import scipy.sparse
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from optimum import is_separated, newton_gap, solve

from adaagm_fast import ConvergenceWarning, Status

seeded = settings(
    max_examples=100,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
seeds = st.integers(0, 2**32 - 1).map(np.random.default_rng)


@st.composite
def problems(draw, penalties=(0.0, 1e-3, 1.0, 1e3)):
    """A loss, a matrix, a target, and the terms of the objective."""
    rng, loss = draw(seeds), draw(st.sampled_from(["least_squares", "huber", "logistic"]))
    rows, columns = draw(st.integers(4, 90)), draw(st.integers(1, 20))
    density = draw(st.sampled_from([1.0, 0.5, 0.1]))
    A = rng.standard_normal((rows, columns)) * (rng.random((rows, columns)) < density)
    A += draw(st.sampled_from([0.0, 0.0, 5.0]))
    if draw(st.booleans()):
        A[:, -1] = A[:, 0]
    y = A @ rng.standard_normal(columns) + rng.standard_t(2, rows)
    if loss == "logistic":
        y = y.argsort().argsort() * draw(st.sampled_from([2, 2, 3])) // rows
    units = 10 ** (draw(st.sampled_from([0, 2, 20])) * rng.uniform(-1, 1, columns))
    terms = {
        "l2": draw(st.sampled_from(penalties)) * units**2,
        "fit_intercept": draw(st.booleans()),
        "sample_weight": 10 ** (draw(st.sampled_from([0, 2])) * rng.uniform(-1, 1, rows)),
        "offset": draw(st.sampled_from([0.0, 1.0])) * rng.standard_normal(rows),
    }
    # Wide least squares wants the minimum norm, which depends on the units.
    if rows < columns and loss == "least_squares" and not terms["l2"].any():
        units = 1.0
    return loss, A * units, y, terms


def quiet_solve(loss, A, y, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return solve(loss, A, y, **options, **({"delta": 1.0} if loss == "huber" else {}))


@seeded
@given(problems(), st.booleans())
def test_success_is_optimal_and_failure_has_no_minimiser(problem, sparse):
    loss, A, y, terms = problem
    result = quiet_solve(loss, scipy.sparse.csr_array(A) if sparse else A, y, **terms)
    design = np.c_[A / (abs(A).max(0) + 1e-300), np.full(len(A), terms["fit_intercept"])]
    if loss == "logistic" and not terms["l2"].any() and is_separated(design, y):
        assert result.status is Status.NO_MINIMISER
        return
    assert result.success
    assert result.optimality <= 1e-6
    is_exact = result.fun < 1e-12 * terms["sample_weight"] @ (y - terms["offset"]) ** 2
    assert is_exact or newton_gap(loss, A, y, result, **terms) < 1e-7


@seeded
@given(problems(penalties=(0.1, 10.0)), seeds)
def test_equivalent_problems_agree(problem, rng):
    loss, A, y, terms = problem
    rows, columns = rng.permutation(len(A)), rng.permutation(A.shape[1])
    units = 10 ** rng.uniform(-9, 9, A.shape[1])
    permuted = {name: terms[name][rows] for name in ("sample_weight", "offset")}
    first = quiet_solve(loss, A, y, **terms)
    for matrix, target, changes in [
        (scipy.sparse.csr_array(A), y, {}),
        (np.asfortranarray(A), y, {}),
        (A[rows][:, columns], y[rows], permuted | {"l2": terms["l2"][columns]}),
        (A * units, y, {"l2": terms["l2"] * units**2}),
        (A, y, {"x0": first.x * rng.uniform(0, 2, first.x.shape)}),
    ]:
        other = quiet_solve(loss, matrix, target, **terms | changes)
        assert first.success
        assert other.success
        assert_allclose(other.fun, first.fun, rtol=1e-7)


@seeded
@given(problems(penalties=(0.1, 10.0)), seeds)
def test_optimality_depends_on_the_point_alone(problem, rng):
    """Not on the start, the units of the columns or of the weights, or the row count."""
    loss, A, y, terms = problem
    l2, weight, offset = terms["l2"], terms["sample_weight"], terms["offset"]
    point = quiet_solve(loss, A, y, **terms, max_iter=1)
    units = 10 ** rng.uniform(-9, 9, A.shape[1])
    rescaled = type(point)(point, x=(point.x.T / units).T)
    tripled = {"l2": 3 * l2, "sample_weight": weight.repeat(3), "offset": offset.repeat(3)}
    for matrix, target, changes in [
        (A, y, {}),
        (A * units, y, {"l2": l2 * units**2, "x0": rescaled}),
        (A, y, {"l2": l2 * 1e11, "sample_weight": weight * 1e11}),
        (A.repeat(3, 0), y.repeat(3), tripled),
    ]:
        other = quiet_solve(loss, matrix, target, **terms | {"x0": point} | changes, max_iter=0)
        assert_allclose(other.optimality, point.optimality, rtol=1e-4, atol=1e-7)
