"""The options that every solver takes, checked once."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from adaagm_fast._method.parameters import (
    DEFAULT_CONSTANTS,
    DEFAULT_MAX_ITER,
    DEFAULT_TOL,
    ESTIMATE,
    Constants,
    Parameters,
    Settings,
)
from adaagm_fast._validation.inputs import as_count, as_flag, as_number


class Options(NamedTuple):
    settings: Settings
    max_time: float  # infinite for no limit
    callback: Callable[[Any], object] | None
    history: bool
    progress: bool


def _as_constants(parameters: Any) -> Constants:
    if parameters is None:
        return DEFAULT_CONSTANTS
    if not isinstance(parameters, Constants):
        raise TypeError(
            "parameters must be a Parameters, such as Parameters(m=0.5) or "
            f"Parameters.preset('corollary1'), not {parameters!r:.60}"
        )
    # Checked again, because `_replace` and `_make` go round the constructor.
    return Constants(*Parameters(*parameters))


def _is_unlimited(budget: Any) -> bool:
    return isinstance(budget, float) and budget == math.inf


def as_options(
    tol: Any = DEFAULT_TOL,
    max_iter: Any = DEFAULT_MAX_ITER,
    max_time: Any = None,
    restart: Any = True,
    precondition: Any = True,
    parameters: Any = None,
    initial_step: Any = None,
    callback: Any = None,
    history: Any = False,
    progress: Any = False,
) -> Options:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one argument, not {callback!r:.60}")
    step = ESTIMATE
    if initial_step is not None:
        step = as_number("initial_step", initial_step, positive=True)
    settings = Settings(
        DEFAULT_TOL if tol is None else as_number("tol", tol),
        DEFAULT_MAX_ITER if max_iter is None else as_count("max_iter", max_iter),
        as_flag("restart", restart),
        as_flag("precondition", precondition),
        step,
        _as_constants(parameters),
    )
    return Options(
        settings,
        math.inf
        if max_time is None or _is_unlimited(max_time)
        else as_number("max_time", max_time),
        callback,
        as_flag("history", history),
        as_flag("progress", progress),
    )
