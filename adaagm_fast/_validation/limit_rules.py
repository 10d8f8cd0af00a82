"""The rules about `l1` and the bounds."""

from __future__ import annotations

import math
from typing import NoReturn

from adaagm_fast._compile.interpreter import raises
from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import larger
from adaagm_fast._losses.interface import NONE_BAD, first_outside
from adaagm_fast._validation.arguments import Limits, Numbers
from adaagm_fast._validation.arrays import place_in, reject
from adaagm_fast._validation.number_rules import check_length


@raises
def _reject_l1(l1: Numbers, j: int) -> NoReturn:
    where, value = place_in(l1.name, l1.shape)(j), l1.values[j]
    if math.isnan(value):
        raise ValueError(f"{l1.name} must be a number or inf, but {where} is NaN (a missing value)")
    raise ValueError(f"{l1.name} must not be negative, but {where} is {value}")


@inlined
def check_l1(l1: Numbers, count: int, things: str) -> None:
    """An infinite one holds its coefficient at 0."""
    j = first_outside(l1.values, 0.0, math.inf)
    if j != NONE_BAD:
        _reject_l1(l1, j)
    check_length(l1, count, things)


@kernel
def _first_without_room(lower: Array, upper: Array, l1: Array) -> int:
    """The first position that no finite number satisfies, or NONE_BAD."""
    for j in range(larger(larger(lower.size, upper.size), l1.size)):
        least, most = lower[j if lower.size > 1 else 0], upper[j if upper.size > 1 else 0]
        if l1[j if l1.size > 1 else 0] == math.inf and not least <= 0.0 <= most:
            return j
        if not (least <= most and least < math.inf and most > -math.inf):
            return j
    return NONE_BAD


@raises
def _reject_bounds(limits: Limits, j: int) -> NoReturn:
    entries = []
    for bound, endless in (limits.lower, math.inf), (limits.upper, -math.inf):
        value = bound.values[j % bound.values.size]
        entries.append(f"{bound.name}{f'[{j}]' * bound.ndim} is {value}")
        if math.isnan(value) or value == endless:
            raise ValueError(f"{bound.name} must be a number or {-endless}, but {entries[-1]}")
    if limits.l1.values[j % limits.l1.values.size] == math.inf:
        reject("an infinite l1 holds coefficient {} at 0, but {}", j, " and ".join(entries))
    raise ValueError(f"lower must not exceed upper, but {' and '.join(entries)}")


@inlined
def check_limits(limits: Limits, count: int, things: str) -> None:
    check_l1(limits.l1, count, things)
    check_length(limits.lower, count, things)
    check_length(limits.upper, count, things)
    j = _first_without_room(limits.lower.values, limits.upper.values, limits.l1.values)
    if j != NONE_BAD:
        _reject_bounds(limits, j)


@kernel
def differs(values: Array, value: float) -> bool:
    found = False
    for j in range(values.size):
        found |= values[j] != value
    return found


@inlined
def binds(limits: Limits) -> bool:
    """Whether any entry has an effect."""
    is_bounded = differs(limits.lower.values, -math.inf) or differs(limits.upper.values, math.inf)
    return is_bounded or differs(limits.l1.values, 0.0)
