"""A linear solve whose arguments are checked by compiled code, which can only say yes or no.

It serves @njit callers, and Python's plain calls. Either learns what was wrong from Python's rules.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from adaagm_fast._api.dispersion import drive_in_rounds
from adaagm_fast._api.linear import Penalties, new_request
from adaagm_fast._compile.allocation import integer_zeros
from adaagm_fast._compile.clock import seconds
from adaagm_fast._compile.interpreter import succeeds
from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.regions import Region, with_region
from adaagm_fast._compile.simd import Array, as_rows
from adaagm_fast._compile.structs import Indices
from adaagm_fast._kernels.any_matrix import AnyMatrix
from adaagm_fast._linear.driver import drive
from adaagm_fast._linear.null_model import SOUND
from adaagm_fast._losses.registry import has_signs, is_regression, takes_dispersion
from adaagm_fast._sources.memory import new_problem
from adaagm_fast._validation.arguments import Limits, Options, Terms
from adaagm_fast._validation.compiled_arguments import (
    CompiledLimits,
    CompiledNumbers,
    CompiledTerms,
    converted,
    numbers_from,
)
from adaagm_fast._validation.labels import binary_codes
from adaagm_fast._validation.limit_rules import binds, check_limits
from adaagm_fast._validation.limits import check_size
from adaagm_fast._validation.rules import (
    check_coefficients,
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
    options: Any  # None where they are not needed


class Definition(NamedTuple):
    """An objective in converted arguments, which are yet to be checked."""

    loss: int
    custom: int  # the address of a user's loss
    matrix: AnyMatrix
    target: CompiledNumbers
    terms: CompiledTerms
    limits: CompiledLimits
    shelf: Indices


@kernel
def _check(d: Definition, options: Options) -> None:
    loss, target, terms, limits = d.loss, d.target, d.terms, d.limits
    rows, columns, is_matrix = (
        d.matrix.rows,
        d.matrix.columns,
        target.ndim == 2 and is_regression(loss),
    )
    check_options(options)
    check_unwatched(options)
    check_size(rows, columns)
    check_terms(loss, target, terms, rows, columns)
    check_limits(limits, columns, "columns of A")
    check_some_weight(terms.sample_weight.values)
    check_outputs(terms, rows, columns, target.width)
    check_coefficients(options.x0, columns, target.width, is_matrix, terms.fit_intercept)


is_sound = succeeds(_check)


@kernel
def solves(memory: Region, d: Definition, options: Options, row: Array, next_look: float) -> bool:
    """All the heavy code hangs from here, and is compiled once for all callers."""
    if d.loss == UNKNOWN or not is_sound(d, options):
        return False
    terms, limits = d.terms, d.limits
    target = binary_codes(d.target, terms.sample_weight, memory) if has_signs(d.loss) else d.target
    if target.length == 0:
        return False
    problem = new_problem(d.matrix, d.loss, d.custom, target, terms, target.width, memory)
    began = seconds() if given_or(options.max_time, math.inf) < math.inf else 0.0
    l2, l1 = as_rows(terms.l2.values, 1), as_rows(limits.l1.values, 1)
    penalties = Penalties(l2, l1, terms.tikhonov.values, terms.tikhonov.values[:0])
    call = began, next_look, 0, d.shelf
    request = new_request(penalties, limits, not binds(limits), options, call)
    if takes_dispersion(d.loss) and terms.dispersion is None:
        return drive_in_rounds(memory, problem, request, row)
    return drive(memory, problem, request, as_rows(row, 1))[0] == SOUND


@inlined
def define(memory: Region, matrix: AnyMatrix, given: Arguments) -> Definition:
    target, terms = numbers_from(given.target, memory), converted(given.terms, memory)
    limits, no_shelf = converted(given.limits, memory), integer_zeros(0, memory)
    return Definition(given.loss, 0, matrix, target, terms, limits, no_shelf)


@kernel
def _attempt(
    memory: Region, matrix: AnyMatrix, given: Arguments, row: Array, next_look: float
) -> bool:
    options = converted(given.options, memory)
    return solves(memory, define(memory, matrix, given), options, row, next_look)


# (matrix, arguments, row, next_look) -> whether `row` has an answer
attempt = with_region(_attempt)
