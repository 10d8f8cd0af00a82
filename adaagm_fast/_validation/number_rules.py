"""The rules that many arguments share: about a number, and an array's entries and length."""

from __future__ import annotations

import math
from typing import NoReturn

import numpy as np

from adaagm_fast._compile.interpreter import raises
from adaagm_fast._compile.linking import inlined
from adaagm_fast._kernels.structure import negative_sum
from adaagm_fast._validation.arguments import Numbers
from adaagm_fast._validation.arrays import non_finite_error, place_in, reject


@inlined
def check_not_negative(name: str, value: float) -> None:
    if not 0.0 <= value < math.inf:
        reject("{} must be finite and not negative, but is {}", name, value)


@inlined
def check_positive(name: str, value: float) -> None:
    if not 0.0 < value < math.inf:
        reject("{} must be finite and positive, but is {}", name, value)


@raises
def _reject_entry(numbers: Numbers) -> NoReturn:
    name, values = numbers.name, numbers.values
    place, finite = place_in(name, numbers.shape), np.isfinite(values)
    if not finite.all():
        k = int(finite.argmin())
        raise non_finite_error(name, place(k), values[k])
    k = int((values < 0).argmax())
    raise ValueError(f"{name} must not be negative, but {place(k)} is {values[k]}")


@raises
def reject_shape(numbers: Numbers, wanted: str, *sizes: object) -> NoReturn:
    reject("{} has shape {}, but must {}", numbers.name, numbers.shape, wanted.format(*sizes))


@inlined
def check_finite(numbers: Numbers, signed: bool) -> None:
    """They must be finite, and unless `signed` not negative."""
    negatives = negative_sum(numbers.values) if numbers.values.size else 0.0
    if not (negatives == 0.0 or (signed and negatives < 0.0)):
        _reject_entry(numbers)


@inlined
def check_length(numbers: Numbers, count: int, things: str) -> None:
    """One number for all the things, or one for each."""
    if numbers.ndim > 1 or (numbers.ndim == 1 and numbers.length != count):
        wanted = "be a number or have shape ({0},) to match the {0} {1}"
        reject_shape(numbers, wanted, count, things)


@inlined
def check_each(numbers: Numbers, count: int, things: str) -> None:
    check_finite(numbers, False)
    check_length(numbers, count, things)
