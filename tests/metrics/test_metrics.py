"""Each metric against its dense formula, and an epoch in it against the paper's method."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import reference
import scipy.sparse as sp
from numpy.testing import assert_allclose

import adaagm_fast
from adaagm_fast._api.linear import new_request, own_penalties
from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.clock import DEADLINE, NEXT_LOOK
from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.regions import with_region
from adaagm_fast._compile.vectors import copy
from adaagm_fast._linear.start import begin, load_penalty, open_workspace, prepare
from adaagm_fast._metrics.inverse import apply_metric
from adaagm_fast._metrics.rebuild import rebuild
from adaagm_fast._model.metric import DIAGONAL, FACTOR, FLAWLESS, ROW_SPACE, new_gram
from adaagm_fast._sources.dispatch import open_source
from adaagm_fast._sources.source import NO_SHELF
from adaagm_fast._validation.arguments import Limits, Options, Terms, convert
from adaagm_fast._validation.rules import as_options

L2 = 0.7


@kernel
def _build(memory, problem, request, choice, outs) -> tuple[int, int, int, int]:
    (kind, rows, exact), (inverse, shift, null, weak) = choice, outs
    clock = empty(2, memory)
    clock[DEADLINE] = clock[NEXT_LOOK] = math.inf
    work = open_workspace(memory, problem, request, new_gram(memory), clock)
    load_penalty(work, request, 0)
    prepare(work)
    begin(work, request.x0, request.x0_intercepts, 1)
    for _ in range(1 + (work.plan.unsplit and kind == FACTOR)):
        work.plan.resolving, work.plan.general.rows = exact, rows
        rebuild(work, kind)
    for k in range(len(inverse)):
        apply_metric(work, inverse[k])
    metric, count = work.metric, work.metric.weak_counts[0] if exact else 0
    copy(work.model.origin.shift, shift)
    if exact:
        copy(metric.null[0], null)
        copy(metric.weak_basis[0], weak[:count])
    return metric.kind, metric.flaw, metric.positions.size, count


_build_in_region = with_region(_build)


@kernel
def build(problem, request, choice, outs) -> tuple[int, int, int, int]:
    return _build_in_region(problem, request, choice, outs)


def built(A, kind, fit_intercept, rows=None, exact=False, held=0):
    """The inverse of a metric and the Hessian, in the solver's variables, away from the null.

    The first `held` coefficients are fixed by their bounds.
    """
    rng = np.random.default_rng(3)
    y, weight = reference.target_for("logistic", A, rng), rng.uniform(0.5, 2, A.shape[0])
    dense = A.toarray() if sp.issparse(A) else A
    x0 = 0.1 * rng.standard_normal(A.shape[1]) / np.linalg.norm(dense, axis=1).mean()
    source = open_source(A, y, "logistic", Terms(None, L2, fit_intercept, weight, None, False), "y")
    room = np.where(np.arange(len(x0)) < held, 0.0, np.inf)
    limits = convert(Limits(0.0, x0 - room, x0 + room))
    options = as_options(Options(x0, max_iter=0))
    penalties = own_penalties(source, limits)
    request = new_request(penalties, limits, not held, options, (0.0, math.inf, 0, NO_SHELF))

    size = A.shape[1] + fit_intercept
    inverse = np.eye(size, source.shape.size)
    shift, null, *weak = np.zeros((4, source.shape.size))
    weak = np.array(weak)
    choice = kind, float(rows or len(y)), exact
    found, flaw, schur, count = build(source.problem, request, choice, (inverse, shift, null, weak))
    assert found == kind
    design = np.c_[dense - shift[: A.shape[1]], np.ones(len(y))][:, :size]
    curvature = weight * reference.pointwise("logistic", dense @ x0, y)[2]
    hessian = design.T @ (curvature[:, None] * design) + np.diag(np.r_[source.l2, 0.0][:size])
    metric = SimpleNamespace(flaw=flaw, schur=schur, null=null, weak=weak[:count])
    return inverse[:, :size], hessian, metric


def moderate(rng, rows, columns):
    return rng.standard_normal((rows, columns)) + rng.standard_normal((rows, 1)) + 1


with_and_without_intercept = pytest.mark.parametrize("fit_intercept", [False, True])


@with_and_without_intercept
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_the_diagonal_is_that_of_the_centred_columns(form, fit_intercept):
    A = form(moderate(np.random.default_rng(0), 200, 5))
    inverse, hessian, _ = built(A, DIAGONAL, fit_intercept)
    centring = np.eye(len(hessian))
    if fit_intercept:
        centring[-1, :-1] = -hessian[-1, :-1] / hessian[-1, -1]
    diagonal = np.diag(centring.T @ hessian @ centring)
    assert_allclose(inverse, centring @ np.diag(1 / diagonal) @ centring.T, atol=1e-13)


@with_and_without_intercept
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(
    ("shape", "kind", "exact"),
    [((200, 9), FACTOR, False), ((200, 9), FACTOR, True), ((13, 70), ROW_SPACE, False)],
)
def test_a_factor_inverts_the_hessian(shape, kind, exact, form, fit_intercept):
    A = form(moderate(np.random.default_rng(0), *shape))
    inverse, hessian, _ = built(A, kind, fit_intercept, exact=exact)
    assert_allclose(inverse @ hessian, np.eye(len(hessian)), atol=1e-9)


@with_and_without_intercept
@pytest.mark.parametrize("form", ["dense", "eliminated", "wide"])
def test_a_factor_inverts_the_hessian_of_the_free_coefficients(form, fit_intercept):
    rng = np.random.default_rng(0)
    A = {
        "dense": moderate(rng, 200, 9),
        "eliminated": reference.fixed_effects(rng, 3000, (400, 30, 5)),
        "wide": moderate(rng, 13, 70),
    }[form]
    inverse, hessian, _ = built(A, ROW_SPACE if form == "wide" else FACTOR, fit_intercept, held=4)
    assert not inverse[:, :4].any()
    assert_allclose(inverse[4:, 4:] @ hessian[4:, 4:], np.eye(len(hessian) - 4), atol=1e-9)


@with_and_without_intercept
def test_a_block_is_eliminated_exactly(fit_intercept):
    A = reference.fixed_effects(np.random.default_rng(0), 3000, (400, 30, 5))
    inverse, hessian, metric = built(A, FACTOR, fit_intercept)
    assert metric.schur < 60
    assert_allclose(inverse @ hessian, np.eye(len(hessian)), atol=1e-9)


@with_and_without_intercept
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_weak_directions_are_measured_and_null_ones_are_not(form, fit_intercept, monkeypatch):
    monkeypatch.setitem(globals(), "L2", 0.0)
    A = moderate(np.random.default_rng(0), 200, 7)
    A[:, 4] = A[:, 0] + 1e-6 * A[:, 4]
    A[:, 5] = A[:, 1] - A[:, 2] + 1e-9 * A[:, 5]
    A[:, 6] = 2 * A[:, 3]
    metric = built(form(A), FACTOR, fit_intercept, exact=True)[2]
    assert (metric.flaw, len(metric.weak)) == (FLAWLESS, 2)
    moves = np.c_[A - fit_intercept * A[0], np.ones(200)] @ metric.null[:8]
    assert np.ptp(moves) < 1e-13 < abs(metric.null).max()
    # The basis is orthonormal in the Hessian, whose rows' curvatures are all about 0.3.
    spread = np.linalg.svd((A - A.mean(0)) @ metric.weak[:, :7].T, compute_uv=False)
    assert 1.5 < spread.min() <= spread.max() < 2.1


def test_a_sample_is_close_to_the_hessian_even_with_rare_features():
    A = moderate(np.random.default_rng(0), 20_000, 20)
    A[5:, :3] = 0
    inverse, hessian, _ = built(A, FACTOR, True, rows=1000)
    eigenvalues = np.linalg.eigvals(inverse @ hessian).real
    assert 0.5 < eigenvalues.min() < 0.99 and 1.01 < eigenvalues.max() < 2


@pytest.mark.parametrize("loss", ["least_squares", "logistic"])
def test_the_paper_and_an_epoch_in_a_metric_are_the_same_method(loss):
    """Without restarts the whole run is one epoch, in the Hessian at the start."""
    rng = np.random.default_rng(4)
    A = moderate(rng, 40, 4) * [1, 10, 100, 1000]
    y = reference.target_for(loss, A, rng)
    hessian = A.T @ A * (0.25 if loss == "logistic" else 1.0)
    whitening = np.linalg.inv(np.linalg.cholesky(hessian)).T

    def iterates(matrix, precondition):
        seen = []
        options = {"restart": False, "precondition": precondition, "initial_step": 0.01}
        getattr(adaagm_fast, loss)(matrix, y, callback=seen.append, **options)
        return np.array([iterate.x for iterate in seen[:20]])

    ours, paper = iterates(A, True), iterates(A @ whitening, False)
    assert len(ours) == 20
    assert_allclose(ours, paper @ whitening.T, rtol=1e-8)


@pytest.mark.parametrize("loss", ["least_squares", "logistic"])
def test_the_linear_solvers_take_the_same_steps_as_minimize(loss):
    rng = np.random.default_rng(5)
    A = moderate(rng, 150, 4)
    y = reference.target_for(loss, A, rng)
    paper = {"restart": False, "precondition": False, "initial_step": 1e-4}
    linear, general = [], []
    getattr(adaagm_fast, loss)(A, y, l2=L2, fit_intercept=True, callback=linear.append, **paper)

    def fun(u):
        return reference.objective(A, y, loss, u[:-1], u[-1], l2=L2)

    adaagm_fast.minimize(fun, np.zeros(5), callback=general.append, **paper)
    assert_allclose([i.x for i in linear[:30]], [i.x[:-1] for i in general[:30]], rtol=1e-7)
