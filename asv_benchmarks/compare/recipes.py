"""What an expert writes in NumPy and SciPy for one problem. It checks and proves nothing."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from asv_benchmarks.compare.problem import NO_LIMIT, Answer, Entrant, Problem

_SHORT_ROW = 30  # entries: with more, the sparse normal equations are nearly dense
_NEWTON_LOSSES = "logistic", "huber", "poisson", "gamma"


def _solve_definite(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    factor = linalg.cho_factor(matrix, overwrite_a=True, check_finite=False)
    return linalg.cho_solve(factor, vector, check_finite=False)


def _means(problem: Problem) -> tuple[np.ndarray, float]:
    rows, columns = problem.A.shape
    centres = np.ones(rows) @ problem.A / rows if problem.fit_intercept else np.zeros(columns)
    return centres, problem.rough_intercept()


def cholesky(problem: Problem, tol: float) -> Answer:
    """The centred normal equations."""
    A, (centres, level) = problem.A, _means(problem)
    gram = (A.T @ A).toarray() if sparse.issparse(A) else A.T @ A
    gram -= np.outer(A.shape[0] * centres, centres)
    gram[np.diag_indices_from(gram)] += problem.l2
    x = _solve_definite(gram, (problem.y - level) @ A)
    return x, level - centres @ x


def sparse_factor(problem: Problem, tol: float) -> Answer:
    """The sparse normal equations by SuperLU, in its symmetric mode with a minimum-degree order."""
    A, (centres, level) = problem.A, _means(problem)
    gram = (A.T @ A + problem.l2 * sparse.identity(A.shape[1])).tocsc()
    factor = splu(gram, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    x = factor.solve((problem.y - level) @ A)
    if problem.fit_intercept:  # centring is a change of rank one
        image = factor.solve(centres)
        x += image * (centres @ x) / (1.0 / A.shape[0] - centres @ image)
    return x, level - centres @ x


def conjugate_gradients(problem: Problem, tol: float, formed: bool) -> Answer:
    """On the centred normal equations, with their diagonal as the preconditioner."""
    A, (centres, level), (rows, columns) = problem.A, _means(problem), problem.A.shape
    transposed = A.T.tocsr() if formed else A.T
    gram = transposed @ A if formed else None
    squares = gram.diagonal() if formed else np.bincount(A.indices, A.data**2, columns)
    scales = 1.0 / (squares - rows * centres**2 + problem.l2)

    def multiply(v: np.ndarray) -> np.ndarray:
        product = gram @ v if formed else transposed @ (A @ v)
        if problem.fit_intercept:
            product -= (rows * (centres @ v)) * centres
        return product + problem.l2 * v if problem.l2 else product

    operator = partial(LinearOperator, (columns, columns), dtype=float)
    right, jacobi = transposed @ (problem.y - level), operator(lambda v: scales * v)
    x, _ = cg(operator(multiply), right, rtol=tol, maxiter=NO_LIMIT, M=jacobi)
    return x, level - centres @ x


def newton(problem: Problem, tol: float) -> Answer:
    """With halved steps, on a dense matrix. A wide one is first reduced to its row space."""
    A, is_wide = problem.A, problem.A.shape[0] < problem.A.shape[1]
    if is_wide:
        A = linalg.cholesky(A @ A.T, lower=True, check_finite=False)
    columns = np.vstack([A.T, np.ones(len(A))])
    penalty, point = np.full(len(columns), problem.l2), np.zeros(len(columns))
    penalty[-1], point[-1] = 0.0, problem.rough_intercept()

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        loss, slopes = problem.loss_and_slopes(point @ columns)
        return loss + 0.5 * penalty @ point**2, slopes

    value, slopes = evaluate(point)
    first = value
    for count in range(200):
        weights = problem.curvatures(slopes)
        if problem.loss == "huber" and count == 0:  # most rows start beyond the threshold
            weights = problem.delta / np.maximum(abs(point[-1] - problem.y), problem.delta)
        rooted, gradient = columns * np.sqrt(weights), columns @ slopes + penalty * point
        step = _solve_definite(rooted @ rooted.T + np.diag(penalty), gradient)
        if gradient @ step <= tol * (first - value):
            point -= step
            break
        while not (trial := evaluate(point - step))[0] <= value:
            step /= 2.0
        point, (value, slopes) = point - step, trial
    x = point[:-1]
    return linalg.solve_triangular(A.T, x) @ problem.A if is_wide else x, point[-1]


def recipes(problem: Problem, can_factor: bool) -> list[Entrant]:
    """Those that suit a problem without `l1` or bounds."""
    A, field = problem.A, []

    def enter(name: str, recipe: object, has_tolerance: bool = True, **choices: bool) -> None:
        field.append(Entrant(f"Recipe: {name}", partial(recipe, problem, **choices), has_tolerance))

    if problem.loss == "least_squares" and can_factor:
        enter("Cholesky", cholesky, False)
    if problem.loss == "least_squares" and sparse.issparse(A):
        enter("conjugate gradients", conjugate_gradients, formed=False)
        if A.nnz < _SHORT_ROW * A.shape[0]:
            enter("conjugate gradients on A'A", conjugate_gradients, formed=True)
            enter("sparse factor", sparse_factor, False)
    if problem.loss in _NEWTON_LOSSES and problem.fit_intercept and not sparse.issparse(A):
        enter("Newton", newton)
    return field
