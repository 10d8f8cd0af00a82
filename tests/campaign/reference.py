"""The optimum by Newton's method in an orthonormal basis. It shares no code with the package.

Where raw columns cancel, the basis and the values are computed in extended precision. The answer
is a point, so its value is never below the minimum: a weak reference can miss a fault, but cannot
invent one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.optimize import LinearConstraint, milp

from campaign.columns import Array
from campaign.losses import Loss

EPSILON = np.finfo(float).eps
# Singular values, with each column of length 1. Under the first the columns are dependent but for
# rounding. Over the second they are independent. Between the two a solver may take either view.
_DEPENDENT, _INDEPENDENT = 1e-14, 1e-12
_CANCELS = 1e-3  # a direction with a smaller singular value needs extended precision
_MAX_STEPS = 200
_LINK = 30.0  # about the largest logarithm of a target, which a link's loss compares with z
_UNDERFLOW = 1e-125  # a loss that only far bounds keep from 0
_STALLED = 25.0  # an exact fit may end with residuals of five roundings


class Problem(NamedTuple):
    """One output's objective, without the rows of weight zero. The intercept is a column."""

    loss: Loss
    A: Array
    y: Array
    weight: Array
    offset: Array
    l2: Array
    delta: float
    limits: tuple[Array, Array, Array] | None = None  # each column's l1 and bounds

    def predictions(self, x: Array) -> Array:
        return self.A.astype(np.longdouble) @ x + self.offset

    def value(self, x: Array) -> float:
        losses = self.loss.value(self.predictions(x), self.y, self.delta)
        l1_term = (self.limits[0] @ abs(x)).sum() if self.limits else 0.0
        return float((self.weight @ losses).sum() + (self.l2 @ x**2).sum() / 2 + l1_term)

    def rounding(self, x: Array) -> float:
        """How far the rounding of predictions in float64 can be expected to move the value."""
        z = self.predictions(x).astype(float)
        link = abs(z) + (_LINK if self.loss.recession else 0.0)
        error = 4 * EPSILON * (abs(self.A) @ abs(x).astype(float) + abs(self.offset) + link)
        slopes = self.weight[:, None] * self.loss.slope(z, self.y, self.delta)
        curvatures = (self.loss.root(z, self.y, self.delta) ** 2).sum(1)
        squares = (self.weight @ (curvatures * error**2)).sum()
        cancelled = 4 * EPSILON * (self.weight @ self.loss.terms(self.y)).sum()
        underflow = _UNDERFLOW * self.weight.sum() if self.loss.recession else 0.0
        return float(np.linalg.norm(slopes * error) + _STALLED * squares + cancelled + underflow)


class Optimum(NamedTuple):
    x: Array
    exists: bool | None  # whether there is a minimiser; None if that is too close to call
    least_singular: float  # of those that rounding does not explain


def _orthonormalise(B: Array) -> tuple[Array, Array, float]:
    """T for which B @ T is orthonormal, that product, and the least singular value that counts."""
    lengths = np.linalg.norm(B, axis=0)
    lengths[lengths == 0] = np.inf
    _, singular, directions = np.linalg.svd(B / lengths, full_matrices=False)
    kept = singular > _INDEPENDENT
    T = directions[kept].T / singular[kept] / lengths[:, None]
    product, cancels = B @ T, singular[kept] < _CANCELS
    product[:, cancels] = B.astype(np.longdouble) @ T[:, cancels]
    return T, product, singular[singular > _DEPENDENT].min(initial=1.0)


def line_search(slope_at: Callable[[float], float], first_slope: float) -> float:
    """Where the slope has nearly vanished. Slopes still tell what is too small for values."""
    low, high, length = 0.0, np.inf, 1.0
    for _ in range(100):
        slope = slope_at(length)
        if abs(slope) <= -0.01 * first_slope:
            return length
        low, high = (length, high) if slope < 0 else (low, length)
        if low >= 0.999 * high:
            break
        length = 4 * low if high == np.inf else (low + high) / 2 if low else high / 8
    return low


def _newton(problem: Problem, Q: Array, P: Array, C: Array) -> tuple[Array, bool]:
    """Minimise over c, where the predictions are Q c C and the penalty is |P c|^2 / 2.

    Also says whether the curvature there is enough to prove that a minimiser exists.
    """
    loss, y, delta, weight = problem.loss, problem.y, problem.delta, problem.weight[:, None]
    c = np.zeros((Q.shape[1], len(C)))
    fixed_rows = np.vstack([np.kron(P, np.eye(len(C))), 1e-15 * np.eye(c.size)])
    lowest, idle = np.inf, 0
    for _ in range(_MAX_STEPS):
        z, shrunk = Q @ c @ C + problem.offset, P @ c
        value = (weight * loss.value(z, y, delta)).sum() + (shrunk**2).sum() / 2
        gradient = Q.T @ (weight * loss.slope(z, y, delta)) @ C.T + P.T @ shrunk
        roots = np.sqrt(weight)[:, None] * loss.root(z, y, delta) @ C.T
        rows = (Q[:, None, :, None] * roots[:, :, None]).reshape(-1, c.size)
        R = np.linalg.qr(np.vstack([rows, fixed_rows]), mode="r")
        step = -scipy.linalg.cho_solve((R, False), gradient.ravel(), check_finite=False)
        promised, step = -gradient.ravel() @ step, step.reshape(c.shape)
        lowest, idle = (value, 0) if value < lowest * (1 - 1e-14) else (lowest, idle + 1)
        if not promised > 1e-22 * value or idle > 4 or value < 1e-30 * weight.sum() * y.var():
            break
        move, pull = Q @ step @ C, P @ step

        def slope_at(t: float, z=z, move=move, shrunk=shrunk, pull=pull) -> float:
            of_rows = np.vdot(weight * move, loss.slope(z + t * move, y, delta))
            return of_rows + np.vdot(pull, shrunk + t * pull)

        c = c + line_search(slope_at, -promised) * step
    if loss.recession is None:
        return c, True
    # Along a direction of endless descent, the curvature is at most the slope times the
    # largest move of a row.
    noise = EPSILON * np.sqrt(weight.sum())
    most = (np.linalg.norm(gradient) + noise) * np.linalg.norm(Q, axis=1).max()
    return c, scipy.linalg.svdvals(R)[-1] ** 2 > 100 * most


def _can_descend(A: Array, recession: Array) -> bool | None:
    """Whether some direction helps a row for ever and harms none, by linear programming."""
    Q = _orthonormalise(A)[1] * np.sqrt(len(A))
    margins = recession[:, :, None] * Q[:, None, :, None]
    margins = margins.reshape(-1, margins[0, 0].size)
    margins = margins[margins.any(1)]
    if margins.size == 0:
        return False
    best = milp(
        -margins.sum(0), constraints=LinearConstraint(margins, 0, 1), bounds=(-np.inf, np.inf)
    )
    return bool(best.fun < -0.5) if best.success else None


def has_minimiser(problem: Problem) -> bool | None:
    """A huge entry hides its column's others, or else its row's, under the programme's tolerance.

    So a direction counts only if one is found both ways.
    """
    A = problem.A[:, (problem.l2 == 0) & problem.A.any(0)]
    recession = problem.loss.recession(problem.y)
    if A.size == 0:
        return True
    by_columns = _can_descend(A, recession)
    if by_columns is False:
        return True
    typical = [np.quantile(abs(column[column != 0]), 0.25, method="lower") for column in A.T]
    sizes = np.maximum(abs(A / typical).max(1, keepdims=True), 1.0)
    exact_sizes = 2 ** np.log2(sizes).round()
    return False if by_columns and _can_descend(A / exact_sizes, recession) else None


def _stacked(problem: Problem) -> tuple[Array, Array]:
    """The weighted rows over the penalty's, and the rows' factors."""
    # Powers of two scale the rows without rounding, which would break exact dependence.
    row_scale = 2 ** np.log2(np.sqrt(problem.weight))[:, None].round()
    penalty = np.diag(np.sqrt(problem.l2))[problem.l2 > 0]
    return np.vstack([row_scale * problem.A, penalty]), row_scale


def least_singular(problem: Problem) -> float:
    return _orthonormalise(_stacked(problem)[0])[2]


def optimum(problem: Problem) -> Optimum:
    (rows, outputs), (stacked, row_scale) = problem.y.shape, _stacked(problem)
    T, basis, singular = _orthonormalise(stacked)
    if T.size == 0:
        return Optimum(np.zeros((len(T), outputs)), True, singular)
    C = scipy.linalg.helmert(outputs) if problem.loss.coupled else np.eye(1)
    with np.errstate(over="ignore", invalid="ignore"):  # a trial step may overflow
        c, is_curved = _newton(problem, basis[:rows] / row_scale, basis[rows:], C)
    exists = True if is_curved else has_minimiser(problem)
    return Optimum(T.astype(np.longdouble) @ (c @ C), exists, singular)
