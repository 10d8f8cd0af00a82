"""The reference under an L1 penalty and bounds: a plain active-set Newton method, by SVD.

It starts from the package's answer, and looks for any way down from there.
"""

from __future__ import annotations

import numpy as np

from campaign.columns import Array
from campaign.reference import Optimum, Problem, has_minimiser, least_singular, line_search

_MAX_STEPS = 300
_DEPENDENT = 1e-12  # a singular value, with each column of length 1


def _slopes(problem: Problem, x: Array) -> Array:
    z = problem.predictions(x)
    slopes = problem.weight[:, None] * problem.loss.slope(z.astype(float), problem.y, problem.delta)
    return (problem.A.T.astype(np.longdouble) @ slopes + problem.l2[:, None] * x).ravel()


def _root_of_hessian(problem: Problem, x: Array) -> Array:
    z, outputs = problem.predictions(x).astype(float), x.shape[1]
    roots = np.sqrt(problem.weight)[:, None, None] * problem.loss.root(z, problem.y, problem.delta)
    rows = (problem.A[:, None, :, None] * roots[:, :, None]).reshape(-1, x.size)
    ridge = np.sqrt(np.repeat(problem.l2, outputs)) + 1e-150  # so that no column has length 0
    return np.vstack([rows, np.diag(ridge)])


def _newton_step(root: Array, gradient: Array, wanted: Array, free: Array) -> Array:
    """Along dependent columns the losses stay as they are, and only the L1 penalty can fall."""
    step, lengths = np.zeros(len(free)), np.linalg.norm(root[:, free], axis=0)
    if free.any():
        _, singular, directions = np.linalg.svd(root[:, free] / lengths, full_matrices=False)
        kept, tilts = singular > _DEPENDENT, wanted[free] / lengths
        along = directions @ (tilts - gradient[free] / lengths).astype(float)
        sliding = directions[~kept].T @ (directions[~kept] @ tilts)
        step[free] = directions[kept].T @ (along[kept] / singular[kept] ** 2) / lengths
        if np.linalg.norm(sliding) > 1e-3 * np.linalg.norm(tilts):
            step[free] += (
                np.where(abs(sliding) > 1e-9 * abs(sliding).max(), sliding, 0) / lengths / 1e-12
            )
    return step


def _descend(problem: Problem, start: Array) -> Array:
    l1, lower, upper = (np.repeat(limit, start.shape[1]) for limit in problem.limits)
    x, lowest, idle = start.astype(np.longdouble).ravel(), problem.value(start), 0
    for _ in range(_MAX_STEPS):
        point = x.reshape(start.shape)
        gradient, root = _slopes(problem, point), _root_of_hessian(problem, point)
        if not np.isfinite(np.linalg.norm(root)):
            break
        least = np.where(x < upper, np.where(x < 0, l1, -l1), -np.inf)
        most = np.where(x > lower, np.where(x > 0, -l1, l1), np.inf)
        free, wanted = least == most, np.where(least == most, least, 0.0)
        step = _newton_step(root, gradient, wanted, free)
        if (gradient - wanted) @ step > -1e-11 * abs(lowest):  # the face is solved: release one
            after = gradient + root.T @ (root @ step)
            violations = abs(after - after.clip(least, most)) / np.linalg.norm(root, axis=0) * ~free
            if violations[j := violations.argmax()] > 0:
                free[j], wanted[j] = True, after[j].clip(least[j], most[j])
                step = _newton_step(root, gradient, wanted, free)
        edges = np.where(step > 0, upper, lower)
        edges = np.where((l1 > 0) & (x * edges < 0), 0.0, edges)
        reach = np.where(step != 0, (edges - x) / step, np.inf)
        if not (promised := (gradient - wanted) @ step) < 0:
            break

        def slope_at(t: float, x=x, step=step, wanted=wanted) -> float:
            return (_slopes(problem, (x + t * step).reshape(start.shape)) - wanted) @ step

        is_blocked = reach.min() < 1 and slope_at(reach.min()) < 0
        length = reach.min() if is_blocked else min(line_search(slope_at, promised), reach.min())
        moved = np.where(reach <= length, edges, x + length * step)
        value = problem.value(moved.reshape(start.shape))
        idle = 0 if value < lowest - 1e-12 * abs(lowest) else idle + 1
        if not value <= lowest + 1e-13 * abs(lowest) or idle > 4:
            break
        x, lowest = moved, value
    return x.reshape(start.shape)


def _exists(problem: Problem) -> bool | None:
    """None if that depends on which side of a coefficient is bounded."""
    if problem.loss.recession is None:
        return True
    l1, lower, upper = problem.limits
    if has_minimiser(problem._replace(l2=problem.l2 + l1 + np.isfinite(upper - lower))):
        return True
    is_bounded = np.isfinite(lower) | np.isfinite(upper)
    return (
        False if has_minimiser(problem._replace(l2=problem.l2 + l1 + is_bounded)) is False else None
    )


def optimum_within(problem: Problem, start: Array) -> Optimum:
    with np.errstate(all="ignore"):
        x = _descend(problem, start) if np.isfinite(problem.value(start)) else start
    return Optimum(x, _exists(problem), least_singular(problem))
