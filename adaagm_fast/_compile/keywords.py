"""Keeping the names of keyword arguments inside `try`, which Numba loses on Python 3.11 and 3.12.

It starts a new block after each instruction that could raise, and so parts the names from their
call. `least_squares(A, b, l1=5.0)` would arrive as `least_squares(A, b, 5.0)`. Nothing between the
two can raise, so no block ends while names await their call. All else is left to Numba.
"""

from typing import Any

from numba.core.byteflow import Flow

_handle_exception = Flow._run_handle_exception


def _unless_names_wait(flow: Any, runner: Any, state: Any) -> Any:
    if getattr(state, "_kw_names", None) is None:
        return _handle_exception(flow, runner, state)
    state.advance_pc()
    return False


def keep_keyword_names() -> None:
    Flow._run_handle_exception = _unless_names_wait
