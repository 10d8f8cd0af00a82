"""A function to minimise, with its start and bounds."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_TINY = 1e-100  # an imaginary step has no cancellation, so it may be this short


class Case(NamedTuple):
    name: str
    fun: Callable[[Any], tuple[float, Any]]  # the value and the gradient
    x0: Any
    lower: Any = -np.inf
    upper: Any = np.inf


def with_gradient(value: Callable[[Any], Any]) -> Callable[[Any], tuple[float, Any]]:
    """The gradient of an analytic function, exact to rounding, by complex steps."""

    def fun(x: Any) -> tuple[float, Any]:
        with np.errstate(all="ignore"):
            slopes = [value(x + step).imag for step in _TINY * 1j * np.eye(len(x))]
            return float(value(x)), np.array(slopes) / _TINY

    fun.__wrapped__ = value
    return fun
