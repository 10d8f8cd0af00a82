"""Keeping the names of keyword arguments inside `try`, which Numba loses on Python 3.11 and 3.12.

It starts a new block after each instruction that could raise, and so parts the names from their
call. `least_squares(A, b, l1=5.0)` would arrive as `least_squares(A, b, 5.0)`. The instructions
between the two cannot raise, so they join those that Numba knows to be harmless.
"""

from numba.core import byteflow


def keep_keyword_names() -> None:
    if hasattr(byteflow, "_NO_RAISE_OPS"):
        byteflow._NO_RAISE_OPS = frozenset({*byteflow._NO_RAISE_OPS, "KW_NAMES", "CACHE"})
