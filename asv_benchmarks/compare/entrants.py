"""adaagm_fast and its peers, each as a function from a tolerance to an answer."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import lsmr, lsqr

import adaagm_fast
from adaagm_fast._validation.extras import require
from asv_benchmarks.compare.problem import Answer, Problem

glum = require("glum", "bench")
liblinear = require("liblinear.liblinearutil", "bench")
linear_model = require("sklearn.linear_model", "bench")

# No peer is stopped by an iteration budget.
NO_LIMIT = 1_000_000
# Beyond this a dense Hessian takes longer to factor than any iterative peer takes to finish.
MAX_FACTORED_UNKNOWNS = 4_000


class Entrant(NamedTuple):
    name: str
    solve: Callable[[Any], Answer]
    has_tolerance: bool = True


def ours(problem: Problem, parallel: bool) -> Entrant:
    """A tolerance of None stands for the default."""
    solver = getattr(adaagm_fast, "logistic" if problem.loss == "multinomial" else problem.loss)
    options = {"l2": problem.l2, "fit_intercept": problem.fit_intercept, "parallel": parallel}
    if problem.loss == "huber":
        options["delta"] = problem.delta

    def solve(tol: float | None) -> Answer:
        result = solver(problem.A, problem.y, **options, **({} if tol is None else {"tol": tol}))
        return result.x, result.intercept

    return Entrant("adaagm_fast", solve)


def peers(problem: Problem) -> list[Entrant]:
    """The other solvers that minimise exactly this objective.

    scikit-learn's HuberRegressor does not: it also fits a scale.
    """
    unknowns = problem.A.shape[1] * int(np.prod(problem.output_shape))
    can_factor = unknowns <= MAX_FACTORED_UNKNOWNS
    if problem.loss == "least_squares":
        field = _least_squares_peers(problem)
    elif problem.loss == "huber":
        field = [_lbfgsb(problem, standardise=False)]
    else:
        solvers = ["newton-cg", "lbfgs"]
        if can_factor:
            solvers.insert(0, "newton-cholesky")
        field = [_logistic_regression(problem, solver) for solver in solvers]
    if problem.loss == "logistic" and problem.l2 > 0 and problem.fit_intercept:
        field.append(_liblinear(problem))
    field.append(_lbfgsb(problem, standardise=True))
    if problem.loss in ("least_squares", "logistic") and can_factor:
        field.append(_glum(problem))
    return field


def _least_squares_peers(problem: Problem) -> list[Entrant]:
    field = []
    if not sparse.issparse(problem.A):
        field.append(_ridge(problem, "cholesky"))
        if problem.l2 == 0:
            field.append(_lstsq(problem))
    field.append(_ridge(problem, "sparse_cg"))
    if problem.fit_intercept:
        return [*field, _ridge(problem, "lsqr")]
    return [*field, _krylov(problem, lsqr), _krylov(problem, lsmr)]


def _ridge(problem: Problem, solver: str) -> Entrant:
    def solve(tol: float) -> Answer:
        model = linear_model.Ridge(alpha=problem.l2, fit_intercept=problem.fit_intercept)
        model.set_params(solver=solver, tol=tol, max_iter=NO_LIMIT).fit(problem.A, problem.y)
        return model.coef_, model.intercept_

    return Entrant(f"scikit-learn {solver}", solve, has_tolerance=solver != "cholesky")


def _lstsq(problem: Problem) -> Entrant:
    def solve(tol: float) -> Answer:
        if not problem.fit_intercept:
            return np.linalg.lstsq(problem.A, problem.y, rcond=None)[0], 0.0
        with_ones = np.insert(problem.A, 0, 1.0, axis=1)
        solution = np.linalg.lstsq(with_ones, problem.y, rcond=None)[0]
        return solution[1:], solution[0]

    return Entrant("NumPy lstsq", solve, has_tolerance=False)


def _krylov(problem: Problem, method: Callable[..., Any]) -> Entrant:
    def solve(tol: float) -> Answer:
        # Both take damp, atol, btol, conlim and the iteration limit in this order.
        return method(problem.A, problem.y, np.sqrt(problem.l2), tol, tol, 0, NO_LIMIT)[0], 0.0

    return Entrant(f"SciPy {method.__name__}", solve)


def _logistic_regression(problem: Problem, solver: str) -> Entrant:
    model = linear_model.LogisticRegression(
        C=1 / problem.l2 if problem.l2 > 0 else np.inf,
        fit_intercept=problem.fit_intercept,
        solver=solver,
        max_iter=NO_LIMIT,
    )

    def solve(tol: float) -> Answer:
        model.set_params(tol=tol).fit(problem.A, problem.y)
        return model.coef_.T.reshape(-1, *problem.output_shape), model.intercept_

    return Entrant(f"scikit-learn {solver}", solve)


def _liblinear(problem: Problem) -> Entrant:
    # Its users keep their data in its own format, so the conversion is not timed.
    rows = liblinear.problem(problem.signs, sparse.csr_matrix(problem.A), bias=1)

    def solve(tol: float) -> Answer:
        # The primal Newton solver; -R leaves the intercept unpenalised.
        model = liblinear.train(rows, f"-q -s 0 -B 1 -R -c {1 / problem.l2} -e {tol}")
        weights = np.ctypeslib.as_array(model.w, shape=(rows.n,))
        solution = weights * model.label[0]
        return solution[:-1], solution[-1]

    return Entrant("LIBLINEAR", solve)


def _glum(problem: Problem) -> Entrant:
    def solve(tol: float) -> Answer:
        model = glum.GeneralizedLinearRegressor(
            family="binomial" if problem.loss == "logistic" else "normal",
            alpha=problem.l2 / problem.A.shape[0],  # it averages the loss
            l1_ratio=0.0,
            fit_intercept=problem.fit_intercept,
            gradient_tol=tol,
            max_iter=1_000,
        )
        model.fit(problem.A, problem.y)
        return model.coef_, model.intercept_

    return Entrant("glum", solve)


def _column_statistics(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Centres and spreads. The penalty counts as spread, or rare columns would be blown up."""
    A, rows = problem.A, problem.A.shape[0]
    if sparse.issparse(A):
        squares = np.bincount(A.indices, A.data**2, minlength=A.shape[1])
    else:
        squares = np.einsum("ij,ij->j", A, A)
    centres = A.T @ np.full(rows, 1 / rows) if problem.fit_intercept else np.zeros(A.shape[1])
    variances = (squares + problem.l2) / rows - centres**2
    return centres, np.sqrt(np.where(variances > 0, variances, 1.0))


def _lbfgsb(problem: Problem, standardise: bool) -> Entrant:
    """Standardising is a change of variables, so the matrix is neither copied nor densified."""
    columns, outputs = problem.A.shape[1], problem.output_shape
    transposed = problem.A.T

    def to_answer(variables: np.ndarray, centres: np.ndarray, spreads: np.ndarray) -> Answer:
        variables = variables.reshape(columns + 1, *outputs)
        x = variables[1:] / spreads
        return x, variables[0] - centres @ x

    def evaluate(variables: np.ndarray, centres: np.ndarray, spreads: np.ndarray) -> Any:
        x, intercept = to_answer(variables, centres, spreads)
        loss, slopes = problem.loss_and_slopes(problem.A @ x + intercept)
        gradient = np.zeros((columns + 1, *outputs))
        if problem.fit_intercept:
            gradient[0] = slopes.sum(axis=0)
        raw = transposed @ slopes + problem.l2 * x
        gradient[1:] = (raw - np.multiply.outer(centres, gradient[0])) / spreads
        return loss + 0.5 * problem.l2 * np.vdot(x, x), gradient.ravel()

    def solve(tol: float) -> Answer:
        centres, spreads = np.zeros(columns), np.ones(columns)
        if standardise:
            centres, spreads = _column_statistics(problem)
        change = centres, spreads[:, None] if outputs else spreads
        # It stops on the relative fall in value, which goes as the square of a gradient.
        options = {"ftol": tol**2, "gtol": 0, "maxiter": NO_LIMIT, "maxfun": NO_LIMIT, "maxls": 50}
        start = np.zeros((columns + 1, *outputs)).ravel()
        result = optimize.minimize(evaluate, start, change, "L-BFGS-B", True, options=options)
        return to_answer(result.x, *change)

    return Entrant("SciPy L-BFGS-B" + (", standardised" if standardise else ""), solve)
