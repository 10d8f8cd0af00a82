"""The packages that are made for L1 penalties and bounds. None standardises the columns here."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import optimize, sparse

from adaagm_fast._validation.extras import require
from asv_benchmarks.compare.problem import NO_LIMIT, Answer, Entrant, Problem

linear_model = require("sklearn.linear_model", "bench")

_RAMP = 10  # glmnet is often faster down a short path than straight at its end


def _as_asked(problem: Problem, x: np.ndarray, intercepts: np.ndarray) -> Answer:
    """From a column for each value of a path."""
    return (x, intercepts) if problem.is_path else (x[:, -1], intercepts[-1])


def _alphas(problem: Problem) -> np.ndarray:
    """These packages average the loss."""
    return np.atleast_1d(problem.l1) / len(problem.y)


def _glmnet(problem: Problem, ramp: bool) -> Entrant:
    package, paths = require("glmnet", "peers"), require("glmnet.paths.fastnet", "peers")
    model = package.LogNet if problem.loss == "logistic" else package.GaussNet
    X, y, (lower, upper) = problem.by_columns, problem.y, problem.bounds or (-np.inf, np.inf)
    settings = {"standardize": False, "fit_intercept": problem.fit_intercept, "alpha": 1.0}

    def solve(tol: float) -> Answer:
        alphas = _alphas(problem)
        if ramp:
            largest = abs((y - y.mean()) @ X).max() / len(y)
            alphas = np.geomspace(largest, alphas[0], _RAMP + 1)[1:]
        # Its threshold is on a fall in value. It must not cut the path short.
        control = paths.FastNetControl(thresh=tol**2, fdev=0, devmax=1, maxit=10 * NO_LIMIT)
        fit = model(
            lambda_values=alphas,
            lower_limits=lower,
            upper_limits=upper,
            control=control,
            **settings,
        )
        fit.fit(X if sparse.issparse(X) else X.copy("F"), y)  # it centres a dense matrix in place
        return _as_asked(problem, fit.coefs_.T, fit.intercepts_)

    return Entrant("glmnet" + (", down a path" if ramp else ""), solve)


def _skglm(problem: Problem) -> Entrant:
    fits, solvers = require("skglm.datafits", "peers"), require("skglm.solvers", "peers")
    penalty, is_logistic = require("skglm.penalties", "peers").L1, problem.loss == "logistic"
    method, fit = (
        (solvers.ProxNewton, fits.Logistic) if is_logistic else (solvers.AndersonCD, fits.Quadratic)
    )
    centres = not (is_logistic or sparse.issparse(problem.A))  # its own intercept is much slower

    def solve(tol: float) -> Answer:
        X, y, found = problem.by_columns, problem.signs if is_logistic else problem.y, []
        if centres:
            means, level = X.mean(axis=0), y.mean()
            X, y = X - means, y - level
        solver = method(tol=tol, max_iter=1_000, fit_intercept=not centres)
        w, predictions = np.zeros(X.shape[1] + (not centres)), np.zeros(len(y))
        for alpha in _alphas(problem):
            w = solver.solve(X, y, fit(), penalty(alpha), w, predictions)[0]
            found.append(w.copy())
        x = np.column_stack(found)
        return _as_asked(problem, *((x, level - means @ x) if centres else (x[:-1], x[-1])))

    solve(1e300)  # it compiles in every process, so that is done before the workers are forked
    return Entrant("skglm", solve)


def _coordinate_descent(problem: Problem) -> Entrant:
    X, y = problem.by_columns, problem.y

    def solve(tol: float) -> Answer:
        settings: dict[str, Any] = {"tol": tol, "max_iter": NO_LIMIT}
        if not problem.is_path:
            model = linear_model.Lasso(_alphas(problem)[0], **settings).fit(X, y)
            return model.coef_, model.intercept_
        means = X.mean(axis=0)
        x = linear_model.lasso_path(X - means, y - y.mean(), alphas=_alphas(problem), **settings)[1]
        return x, y.mean() - means @ x

    return Entrant("scikit-learn coordinate descent", solve)


def _lars(problem: Problem) -> Entrant:
    X, y, alphas = problem.by_columns, problem.y, _alphas(problem)

    def solve(tol: float) -> Answer:
        means, limits = X.mean(axis=0), {"alpha_min": alphas[-1], "max_iter": NO_LIMIT}
        knots, _, corners = linear_model.lars_path(
            X - means, y - y.mean(), Gram="auto", method="lasso", **limits
        )
        # The path is straight between its knots.
        shares = [np.interp(-alphas, -knots, unit) for unit in np.eye(len(knots))]
        x = corners @ np.array(shares)
        return _as_asked(problem, x, y.mean() - means @ x)

    return Entrant("scikit-learn LARS", solve, has_tolerance=False)


def _nnls(problem: Problem) -> Entrant:
    def solve(tol: float) -> Answer:
        return optimize.nnls(problem.A, problem.y, maxiter=NO_LIMIT)[0], 0.0

    return Entrant("SciPy nnls", solve, has_tolerance=False)


def lasso_peers(problem: Problem) -> list[Entrant]:
    """For a problem with `l1` and an intercept, or with bounds and none."""
    field, is_dense = (
        [] if problem.l2 else [_glmnet(problem, False)],
        not sparse.issparse(problem.A),
    )
    if problem.bounds:
        fits_nnls = is_dense and problem.bounds == (0.0, np.inf) and not problem.l2
        return [*field, _nnls(problem)] if fits_nnls else field
    field.append(_skglm(problem))
    if not problem.is_path:
        field.append(_glmnet(problem, True))
    if problem.loss == "least_squares" and is_dense:
        field.append(_lars(problem))
    if problem.loss == "least_squares" and (is_dense or not problem.is_path):
        field.append(_coordinate_descent(problem))
    return field
