"""Holding a result against the reference."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from scipy.special import ndtri

from adaagm_fast import Status
from campaign.columns import Array
from campaign.faces import optimum_within
from campaign.losses import LOSSES
from campaign.reference import Problem, optimum
from campaign.tables import Table

FAULTS = {
    "false success": "CONVERGED, but over tol of its value above the reference, or no minimiser",
    "false failure": "a failure, though a minimiser exists and float64 can resolve it",
    "wrong reason": "no minimiser, and another failure than NO_MINIMISER",
    "broken bound": "result.gap is less than the distance to the reference's value",
    "unproved": "CONVERGED, with a result.gap over tol of its value",
    "wrong value": "result.fun is not the value at result.x",
    "wrong threshold": "Huber's automatic threshold is not the one that its residuals ask for",
    "infeasible": "a coefficient is outside its bounds",
    "error": "an exception",
}
# These say how sharp the judge was, and are not the package's faults.
REMARKS = {
    "excused failure": "a failure on columns that float64 can hardly tell apart",
    "weak reference": "the result is lower than the reference by over tol of its value",
}
_NO_LIMITS = {"l1": 0.0, "lower": -np.inf, "upper": np.inf}
_VALUE_ROUNDING = 1e-13


def _problems(table: Table, result: Any) -> list[tuple[Problem, Array]]:
    """Each separate output's problem, and the result's point for it."""
    loss, terms, (rows, columns) = LOSSES[table.loss], table.terms, table.A.shape
    A, l2, y = table.A, np.broadcast_to(terms["l2"], columns), loss.encode(table.y)
    x = result.x.reshape(columns, -1)
    limits = [
        np.append(np.broadcast_to(terms.get(name, free), columns), [free] * terms["fit_intercept"])
        for name, free in _NO_LIMITS.items()
    ]
    limits = tuple(limits) if terms.keys() & _NO_LIMITS else None
    if terms["fit_intercept"]:
        A, l2 = np.column_stack([A, np.ones(rows)]), np.append(l2, 0.0)
        x = np.vstack([x, np.reshape(result.intercept, -1)])
    weight = terms.get("sample_weight", np.ones(rows))
    offset = np.reshape(terms.get("offset", 0 * y), y.shape)
    parameter = terms.get("power", terms.get("dispersion", np.inf))
    deltas, used = (
        np.broadcast_to(result.get("delta", parameter), y.shape[1]),
        weight > 0,
    )
    parts = [slice(None)] if loss.coupled else [slice(k, k + 1) for k in range(y.shape[1])]
    return [
        (
            Problem(
                loss, A[used], y[used, k], weight[used], offset[used, k], l2, deltas[k][0], limits
            ),
            x[:, k],
        )
        for k in parts
    ]


def _has_settled(problem: Problem, x: Array, tol: float) -> bool:
    """Whether half of the weight lies on either side of the median that the threshold implies."""
    sizes = abs(problem.predictions(x) - problem.y)[:, 0]
    median, half = problem.delta * ndtri(0.75) / 1.345, (0.5 + 1e-9) * problem.weight.sum()
    spread = abs(problem.y - problem.offset).max() + (np.ptp(problem.y) == 0)
    room = 10 * tol * median + 1e-11 * spread + 1e-14 * (abs(problem.A) @ abs(x)).max()
    # A threshold that has all but vanished may stop at a floor, above what the residuals ask for.
    is_too_high = problem.weight @ (sizes < median - room) > half and median > 1e-5 * spread
    return not (is_too_high or problem.weight @ (sizes > median + room) > half)


@np.errstate(over="ignore", invalid="ignore")  # in the branch of a loss that a row does not take
def judge(table: Table, result: Any) -> dict[str, str]:
    """The faults and remarks that the result earns, each with its evidence."""
    if table.options.get("max_iter") == 0 and result.status == Status.NOT_FINITE:
        return {}  # a far start that overflows, and must not be left
    tol, pairs = table.options.get("tol", 1e-6), _problems(table, result)
    optima = [optimum_within(p, x) if p.limits else optimum(p) for p, x in pairs]
    value = sum(problem.value(x) for problem, x in pairs)
    least = sum(problem.value(best.x) for (problem, _), best in zip(pairs, optima, strict=True))
    exists, singular = optima[0].exists, min(best.least_singular for best in optima)

    @functools.cache
    def rounding() -> float:
        # The reference may go so far along a flat direction that it fits the data's rounding.
        own = sum(p.rounding(best.x) for (p, _), best in zip(pairs, optima, strict=True))
        return _VALUE_ROUNDING * value + own + sum(p.rounding(x) for p, x in pairs)

    def exceeds(amount: float, limit: float) -> bool:
        return not (amount <= limit or amount <= limit + rounding())

    failed = not result.success
    if result.status == Status.MAX_ITER and "max_iter" in table.options:
        failed = False
    is_clear = exists is not None and singular > max(1e-9, 1e-15 / tol)
    is_misjudged = failed and (exists is True or result.status != Status.NO_MINIMISER)
    is_automatic = table.loss == "huber" and "delta" not in table.terms
    is_above, proved = exceeds(value - least, tol * value), LOSSES[table.loss].proved
    found = {
        "false success": result.success and (exists is False or is_above),
        "false failure": is_misjudged and is_clear and exists,
        "wrong reason": is_misjudged and is_clear and not exists,
        "broken bound": proved and exceeds(value - least, result.gap * (1 + 1e-6)),
        "unproved": proved and result.success and exceeds(result.gap, tol * result.fun),
        "wrong value": exceeds(abs(result.fun - value), 0.1 * tol * value),
        "wrong threshold": is_automatic
        and result.success
        and not all(_has_settled(problem, x, tol) for problem, x in pairs),
        "infeasible": any(p.limits and (x.T.clip(*p.limits[1:]) != x.T).any() for p, x in pairs),
        "excused failure": is_misjudged and not is_clear,
        "weak reference": exists and exceeds(least - value, tol * value),
    }
    evidence = (
        f"{result.status.name} nit={result.nit} fun={result.fun:.9g} above={value - least:.2g} "
        f"gap={result.gap:.2g} minimiser={exists} singular={singular:.0e}"
    )
    return {name: evidence for name, holds in found.items() if holds}
