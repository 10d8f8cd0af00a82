"""A linear solve whose arguments are checked by compiled code, which can only say yes or no.

It serves @njit callers, and Python's plain calls. Either learns what was wrong from Python's rules.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from adaagm_fast._api.linear import new_request
from adaagm_fast._compile.clock import seconds
from adaagm_fast._compile.interpreter import succeeds
from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.regions import Region, with_region
from adaagm_fast._compile.simd import Array, as_rows
from adaagm_fast._kernels.any_matrix import AnyMatrix
from adaagm_fast._linear.driver import drive
from adaagm_fast._linear.null_model import SOUND
from adaagm_fast._losses.registry import has_signs, is_regression
from adaagm_fast._sources.memory import new_problem
from adaagm_fast._validation.arguments import Limits, Numbers, Options, Terms
from adaagm_fast._validation.compiled_arguments import converted, numbers_from
from adaagm_fast._validation.labels import binary_codes
from adaagm_fast._validation.limits import check_size
from adaagm_fast._validation.rules import (
    binds,
    check_coefficients,
    check_limits,
    check_options,
    check_outputs,
    check_some_weight,
    check_terms,
    check_unwatched,
    given_or,
)

UNKNOWN = -1  # the number of a family that does not exist


class Arguments(NamedTuple):
    """As the caller gave them."""

    loss: int
    target: Any
    terms: Terms
    limits: Limits
    options: Options


@kernel
def _check(
    loss: int,
    shape: tuple[int, int],
    target: Numbers,
    terms: Terms,
    limits: Limits,
    options: Options,
) -> None:
    (rows, columns), is_matrix = shape, target.ndim == 2 and is_regression(loss)
    check_options(options)
    check_unwatched(options)
    check_size(rows, columns)
    check_terms(loss, target, terms, rows, columns)
    check_limits(limits, columns, "columns of A")
    check_some_weight(terms.sample_weight.values)
    check_outputs(terms, rows, columns, target.width)
    check_coefficients(options.x0, columns, target.width, is_matrix, terms.fit_intercept)


_is_sound = succeeds(_check)


@kernel
def _solves(
    memory: Region,
    loss: int,
    matrix: AnyMatrix,
    given: Numbers,
    terms: Terms,
    limits: Limits,
    options: Options,
    row: Array,
    next_look: float,
) -> bool:
    """All the heavy code hangs from here, and is compiled once for all callers."""
    if not _is_sound(loss, (matrix.rows, matrix.columns), given, terms, limits, options):
        return False
    target = binary_codes(given, terms.sample_weight, memory) if has_signs(loss) else given
    if target.length == 0:
        return False
    problem = new_problem(matrix, loss, 0, target, terms, target.width, memory)
    began = seconds() if given_or(options.max_time, math.inf) < math.inf else 0.0
    l2, l1 = as_rows(terms.l2.values, 1), as_rows(limits.l1.values, 1)
    request = new_request(l2, l1, limits, not binds(limits), options, (began, next_look), 0)
    return drive(memory, problem, request, as_rows(row, 1))[0] == SOUND


@kernel
def _attempt(
    memory: Region, matrix: AnyMatrix, given: Arguments, row: Array, next_look: float
) -> bool:
    target, terms = numbers_from(given.target, memory), converted(given.terms, memory)
    limits, options = converted(given.limits, memory), converted(given.options, memory)
    return given.loss != UNKNOWN and _solves(
        memory, given.loss, matrix, target, terms, limits, options, row, next_look
    )


# (matrix, arguments, row, next_look) -> whether `row` has an answer
attempt = with_region(_attempt)
