"""The parts of docstrings that several public functions share."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

Documented = TypeVar("Documented")

OPTIONS = """tol : float
        Success means ``result.optimality <= tol``. With 0 the run goes on until rounding ends it.
    max_iter : int
        The most iterations.
    max_time : float, optional
        The most seconds. It is tested between evaluations.
    restart, precondition : bool
        Whether to restart the momentum, and to work in a metric, built from a linear model's data
        or else learnt from the steps. With both False the run is exactly the paper's method.
    parameters : Parameters, optional
        The constants of the method.
    initial_step : float, optional
        The paper's ``s_0``. It is estimated if left out.
    callback : callable, optional
        Called after each iteration with an object that has ``x``, ``fun`` and ``nit``. Raising
        ``StopIteration`` ends the run.
    history : bool
        Whether to record every iteration in ``result.history``.
    progress : bool
        Whether to show a progress bar. Needs tqdm."""


def documented(**parts: str) -> Callable[[Documented], Documented]:
    """Fill in a docstring's fields, of which `options` is always there."""

    def fill(public: Documented) -> Documented:
        public.__doc__ = (public.__doc__ or "").format(options=OPTIONS, **parts)
        return public

    return fill
