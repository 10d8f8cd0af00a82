"""What a solver returns, in Python and in compiled code, and what it says when it fails."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from adaagm_fast._api.monitor import Monitor
from adaagm_fast._compile.simd import Array
from adaagm_fast._method.status import CONVERGED, RUNNING, STOPPED, Status
from adaagm_fast._validation.warning import warn_caller

MESSAGES = {
    Status.CONVERGED: "The optimality is within tol.",
    Status.MAX_ITER: (
        "max_iter was reached before tol. Raise max_iter, or pass this result as x0 to go on."
    ),
    Status.MAX_TIME: (
        "max_time was reached before tol. Raise max_time, or pass this result as x0 to go on."
    ),
    Status.STOPPED: "The run was stopped on request. Pass this result as x0 to go on.",
    Status.ROUNDING: (
        "Rounding error ended progress before tol was reached. Accept this point or raise tol; "
        "if the optimality is large, rescale or regularise the problem."
    ),
    Status.NO_MINIMISER: (
        "There is no minimiser: the value keeps falling as the coefficients grow, as it does "
        "under perfect separation of the classes, or for a level without events. Give the rows in "
        "result.separated a weight of 0, or set l2 to a positive value."
    ),
    Status.NOT_FINITE: (
        "The value or the gradient is NaN or infinite, at the start or however short the step. "
        "Start where the function is finite, and check it for overflow."
    ),
    Status.NOT_CONVEX: (
        "The function curves downwards along a step, so it is not convex. Check its sign, or "
        "pass convex=False to go on to a local minimiser."
    ),
    Status.BAD_GRADIENT: (
        "The gradients do not fit the values. Check the gradient with scipy.optimize.check_grad; "
        "if it is right, the function is not smooth, or is not convex and needs convex=False."
    ),
    Status.UNBOUNDED: (
        "The function seems to have no minimum: it keeps falling as the point runs away. Check "
        "its sign, or add a penalty."
    ),
    Status.BAD_INPUT: (
        "An argument was refused inside prange, where nothing can be raised. The warning names it."
    ),
}
_STATUSES: dict[float, Status] = {int(s): s for s in Status} | {RUNNING: Status.STOPPED}
_NAMED_COLUMNS = 8


def name_direction(separating: Array, labels: Sequence[Any] | None) -> str:
    """A sentence, after a space, on the entries that are not 0. The last is the intercept's."""
    used = np.flatnonzero(separating[:-1]).tolist()
    names = [str(j) if labels is None else repr(str(labels[j])) for j in used[:_NAMED_COLUMNS]]
    if len(used) > len(names):
        names.append(f"... ({len(used):,} in all)")
    parts = [f"column{'s' * (len(used) > 1)} {', '.join(names)}"] if used else []
    parts += ["the intercept"] if separating[-1] else []
    return f" The direction in which it falls uses {' and '.join(parts)}." if parts else ""


class ConvergenceWarning(UserWarning):
    """A solve ended without success. The message says why, and what to try."""


class Result(OptimizeResult):
    """The end of a solve. All fields describe one and the same point.

    Attributes
    ----------
    x : ndarray
        The coefficients, or the point.
    intercept : float or ndarray
        0.0 if none was fitted.
    fun : float
        The objective's value.
    optimality : float
        A relative measure of the gradient.
    gap : float
        An upper bound on `fun` minus the minimum, proved by duality; ``inf`` without a proof.
    success : bool
        Whether the solve converged, with ``optimality <= tol``.
    status : Status
        Why it ended.
    message : str
        The same in words, with what to try.
    nit, nfev : int
        The numbers of iterations and of evaluations.
    separated, direction : ndarray or None
        With ``NO_MINIMISER``: the rows whose loss falls for ever, and along which coefficients.
    history : dict of ndarray
        With ``history=True``: ``fun``, ``optimality``, ``step``, ``smoothness`` and ``restart``,
        each with an entry for the start and one for every iteration.
    """

    def __missing__(self, name: str) -> None:
        if name not in ("separated", "direction"):
            raise KeyError(name)

    def __repr__(self) -> str:
        width = max(map(len, self), default=0)
        indent = "\n" + " " * (width + 2)
        return "\n".join(
            f"{name:>{width}}: " + _brief(value).replace("\n", indent)
            for name, value in self.items()
        )


def _brief(value: Any) -> str:
    if isinstance(value, Status):
        return value.name
    if isinstance(value, np.ndarray):
        edge = 3 if value.ndim == 1 else 2
        return np.array2string(value, max_line_width=88, precision=5, threshold=12, edgeitems=edge)
    if isinstance(value, dict):
        return ", ".join(map(str, value))
    return f"{value:.10g}" if isinstance(value, float) else str(value)


class Solution(NamedTuple):
    """The result in compiled code. `status` is the number of a `Status`, and compares with one."""

    x: Array
    intercept: Any
    fun: float
    optimality: float
    success: bool
    status: int
    nit: int
    nfev: int
    delta: float  # Huber's threshold or the negative binomial's dispersion; otherwise NaN


class ProvedSolution(NamedTuple):
    """That of `Objective.solve` in compiled code: a `Solution`, and then the gap."""

    x: Array
    intercept: Any
    fun: float
    optimality: float
    success: bool
    status: int
    nit: int
    nfev: int
    delta: float
    gap: float


def new_result(
    outcome: Sequence[float],
    x: Array,
    intercept: Any,
    gap: float,
    monitor: Monitor | None,
    extra: dict[str, Any],
) -> Result:
    """The result for a run's status, value, optimality and counts."""
    code, fun, optimality, nit, nfev = outcome
    status = _STATUSES[code]
    if monitor and monitor.has_stopped and status in (Status.MAX_ITER, Status.MAX_TIME):
        status = Status.STOPPED  # the monitor ends a run by using up its iterations
    result = Result(
        message=MESSAGES[status],
        success=status == CONVERGED,
        status=status,
        fun=fun,
        x=x,
        intercept=intercept,
        optimality=optimality,
        gap=gap,
        nit=int(nit),
        nfev=int(nfev),
        **extra,
    )
    if monitor and monitor.history:
        result["history"] = monitor.history.arrays()
    return result


def warn_of_failure(result: Result) -> Result:
    """The warning points at the line which called into this package."""
    if result["status"] not in (CONVERGED, STOPPED):
        warn_caller(describe_failure(result), ConvergenceWarning)
    return result


def describe_failure(result: Result) -> str:
    return f"{result.message} (iteration {result.nit}, optimality {result.optimality:.1e})"
