"""adaagm_fast and its peers, each as a function from a tolerance to an answer."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import lsmr, lsqr

import adaagm_fast
from adaagm_fast._validation.extras import require
from asv_benchmarks.compare.lasso_peers import lasso_peers
from asv_benchmarks.compare.problem import NO_LIMIT, POWERS, Answer, Entrant, Problem
from asv_benchmarks.compare.recipes import recipes

glum = require("glum", "bench")
liblinear = require("liblinear.liblinearutil", "bench")
linear_model = require("sklearn.linear_model", "bench")

# Beyond this a dense Hessian takes longer to factor than any iterative peer takes to finish.
MAX_FACTORED_UNKNOWNS = 4_000


def ours(problem: Problem, parallel: bool) -> Entrant:
    """A tolerance of None stands for the default."""
    loss = "logistic" if problem.loss == "multinomial" else problem.loss
    terms = {"l2": problem.l2, "fit_intercept": problem.fit_intercept, "parallel": parallel}
    terms |= {"huber": {"delta": problem.delta}, "tweedie": {"power": POWERS["tweedie"]}}.get(
        loss, {}
    )
    if problem.bounds:
        terms["lower"], terms["upper"] = problem.bounds
    data = problem.A, problem.y

    def solve(tol: float | None) -> Answer:
        options = {} if tol is None else {"tol": tol}
        if problem.is_path:
            path = adaagm_fast.Objective(*data, loss, **terms).path(l1_values=problem.l1, **options)
            return np.array([fit.x for fit in path]).T, np.array([fit.intercept for fit in path])
        if loss == "squared_hinge":
            fit = adaagm_fast.Objective(*data, loss, l1=problem.l1, **terms).solve(**options)
        elif loss in POWERS:
            fit = adaagm_fast.glm(*data, loss, l1=problem.l1, **terms, **options)
        else:
            fit = getattr(adaagm_fast, loss)(*data, l1=problem.l1, **terms, **options)
        return fit.x, fit.intercept

    return Entrant("adaagm_fast", solve)


def peers(problem: Problem) -> list[Entrant]:
    """The other solvers that minimise exactly this objective.

    scikit-learn's HuberRegressor does not: it also fits a scale.
    """
    can_factor = problem.A.shape[1] * np.prod(problem.output_shape) <= MAX_FACTORED_UNKNOWNS
    if problem.is_constrained:
        field = lasso_peers(problem)
    else:
        field = recipes(problem, can_factor) + _smooth_peers(problem, can_factor)
    if problem.is_path:
        return field
    is_penalised = problem.l1 + problem.l2 > 0
    if problem.loss in ("logistic", "squared_hinge") and is_penalised and problem.fit_intercept:
        field.append(_liblinear(problem))
    if not problem.l1:
        field.append(_lbfgsb(problem, standardise=True))
    if problem.loss in ("least_squares", "logistic", *POWERS) and can_factor and not problem.bounds:
        field.append(_glum(problem))
    return field


def _smooth_peers(problem: Problem, can_factor: bool) -> list[Entrant]:
    solvers = ["newton-cholesky", "lbfgs"] if can_factor else ["lbfgs"]
    if problem.loss == "least_squares":
        return _least_squares_peers(problem)
    if problem.loss in ("huber", "squared_hinge"):
        return [_lbfgsb(problem, standardise=False)]
    if problem.table is not None:
        return [_fereg(problem)]
    if problem.loss in POWERS:
        return [_tweedie_regressor(problem, solver) for solver in solvers]
    return [_logistic_regression(problem, solver) for solver in [*solvers, "newton-cg"]]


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


def _tweedie_regressor(problem: Problem, solver: str) -> Entrant:
    model = getattr(linear_model, f"{problem.loss.title()}Regressor")(
        alpha=problem.l2 / len(problem.y),  # it averages the loss
        fit_intercept=problem.fit_intercept,
        solver=solver,
        max_iter=NO_LIMIT,
        **({"power": POWERS["tweedie"]} if problem.loss == "tweedie" else {}),
    )

    def solve(tol: float) -> Answer:
        model.set_params(tol=tol).fit(problem.A, problem.y)
        return model.coef_, model.intercept_

    return Entrant(f"scikit-learn {solver}", solve)


def _fereg(problem: Problem) -> Entrant:
    """It absorbs the effects, so its predictions are scored, as an intercept for each row."""
    fepois, (frame, formula) = require("fereg", "peers").fepois, problem.table
    lean = {"fixef_rm": "none", "vcov": "iid", "copy_data": False, "iwls_maxiter": 1_000}
    lean["nthreads"] = numba.config.NUMBA_NUM_THREADS

    def solve(tol: float) -> Answer:
        fit = fepois(formula, frame, iwls_tol=tol, fixef_tol=tol, **lean)
        return np.zeros(problem.A.shape[1]), np.asarray(fit.predict(type="link"))

    return Entrant("fereg", solve)


def _liblinear(problem: Problem) -> Entrant:
    # Its users keep their data in its own format, so the conversion is not timed.
    rows = liblinear.problem(problem.signs, sparse.csr_matrix(problem.A), bias=1)
    # Its primal Newton solvers.
    kind = 6 if problem.l1 else 2 if problem.loss == "squared_hinge" else 0
    cost = 1 / (problem.l1 or problem.l2)

    def solve(tol: float) -> Answer:
        # -R leaves the intercept unpenalised.
        model = liblinear.train(rows, f"-q -s {kind} -B 1 -R -c {cost} -e {tol}")
        weights = np.ctypeslib.as_array(model.w, shape=(rows.n,))
        solution = weights * model.label[0]
        return solution[:-1], solution[-1]

    return Entrant("LIBLINEAR", solve)


def _glum(problem: Problem) -> Entrant:
    families = {"logistic": "binomial", "least_squares": "normal"}
    families["tweedie"] = glum.TweedieDistribution(POWERS["tweedie"])
    X = problem.by_columns

    def solve(tol: float) -> Answer:
        model = glum.GeneralizedLinearRegressor(
            family=families.get(problem.loss, problem.loss),
            link="log" if problem.loss in POWERS else "auto",
            alpha=(problem.l1 or problem.l2) / len(problem.y),  # it averages the loss
            l1_ratio=1.0 if problem.l1 else 0.0,
            fit_intercept=problem.fit_intercept,
            gradient_tol=tol,
            max_iter=1_000,
        )
        model.fit(X, problem.y)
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
        start, box = np.zeros((columns + 1, *outputs)), None
        start[0] = problem.rough_intercept()
        if problem.bounds:
            box = optimize.Bounds(*np.outer(problem.bounds, np.r_[1.0, spreads]))
        result = optimize.minimize(
            evaluate, start.ravel(), change, "L-BFGS-B", True, bounds=box, options=options
        )
        return to_answer(result.x, *change)

    return Entrant("SciPy L-BFGS-B" + (", standardised" if standardise else ""), solve)
