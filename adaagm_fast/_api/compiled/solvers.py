"""The linear solvers as compiled code calls them. Only a call of a cached kernel is compiled in.

Nothing raises until all memory is given back, because an exception in compiled code frees none.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from numba import types
from numba.core.errors import TypingError

from adaagm_fast._api.compiled.overloads import implements, report
from adaagm_fast._api.linear import constraints_of, new_request, solve
from adaagm_fast._api.result import Solution
from adaagm_fast._api.solvers import glm, huber, least_squares, logistic
from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.clock import seconds
from adaagm_fast._compile.interpreter import succeeds
from adaagm_fast._compile.jit import allocating_kernel, kernel
from adaagm_fast._compile.simd import as_rows
from adaagm_fast._compile.views import borrowed
from adaagm_fast._constrained.driver import drive_constrained
from adaagm_fast._kernels.any_matrix import AnyMatrix, erase
from adaagm_fast._linear.answers import FUN, NFEV, NIT, OPTIMALITY, STATUS, new_answers
from adaagm_fast._linear.driver import drive
from adaagm_fast._linear.null_model import SOUND
from adaagm_fast._losses.registry import HUBER, LOSSES, has_signs, is_regression
from adaagm_fast._method.status import BAD_INPUT, CONVERGED
from adaagm_fast._model.model import shape_of
from adaagm_fast._sources.memory import (
    FAMILIES,
    LOSS_CODES,
    MemorySource,
    check_family,
    new_problem,
)
from adaagm_fast._validation import rules
from adaagm_fast._validation.arguments import Limits, Numbers, Options, Terms, convert
from adaagm_fast._validation.compiled_arguments import ARRAYS, check_type, is_array, numbers_from
from adaagm_fast._validation.compiled_matrices import check_matrix_type, read_matrix, size_of
from adaagm_fast._validation.labels import binary_codes
from adaagm_fast._validation.limits import check_size

_FAMILY_CODES, _UNKNOWN = tuple(LOSS_CODES[name] for name in FAMILIES), -1


class Call(NamedTuple):
    """A solver's arguments, as the caller gave them."""

    loss: int
    A: Any
    target: Any
    terms: Terms
    limits: Limits
    options: Options
    family: Any  # None unless the solver is glm

    @property
    def solver(self) -> str:
        return LOSSES[self.loss].name if self.family is None else "glm"

    def check(self) -> None:
        options = rules.as_options(self.options)
        rules.check_unwatched(options)
        if self.family is not None:
            check_family(self.family)
        name, terms = "b" if is_regression(self.loss) else "y", self.terms._replace(parallel=False)
        source = MemorySource(self.A, self.target, LOSSES[self.loss].name, terms, name)
        if source.classes is not None and source.is_matrix:
            raise ValueError(
                f"y has {len(source.classes)} classes, but inside @njit logistic takes two, as "
                "the type of its result is fixed; call it from Python for the multinomial model"
            )
        rules.as_limits(self.limits, source.shape.columns)
        solve(source, options._replace(max_iter=0), 0.0)  # the entries of A are judged by a pass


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
    rules.check_options(options)
    rules.check_unwatched(options)
    check_size(rows, columns)
    rules.check_terms(loss, target, terms, rows, columns)
    rules.check_limits(limits, columns, "columns of A")
    rules.check_some_weight(terms.sample_weight.values)
    rules.check_outputs(terms, rows, columns, target.width)
    rules.check_coefficients(options.x0, columns, target.width, is_matrix, terms.fit_intercept)


@kernel
def _check_width(columns: int) -> None:
    check_size(1, columns)


_is_sound, _is_sound_width = succeeds(_check), succeeds(_check_width)


@allocating_kernel
def _bad_input(columns: int, outputs: int) -> Solution:
    """NaN in the usual shapes, so that code which stores the result goes on."""
    x, intercepts, delta = empty((columns, outputs)), empty(outputs), empty(outputs)
    for k in range(outputs):
        intercepts[k] = delta[k] = math.nan
        for j in range(columns):
            x[j, k] = math.nan
    return Solution(x, intercepts, math.nan, math.nan, False, BAD_INPUT, 0, 0, delta)


@allocating_kernel
def _solve(
    loss: int, matrix: AnyMatrix, given: Numbers, terms: Terms, limits: Limits, options: Options
) -> Solution:
    """All the heavy code hangs from here, and is compiled once for all callers."""
    target = binary_codes(given, terms.sample_weight) if has_signs(loss) else given
    if matrix.rows == 0 or target.length == 0:
        return _bad_input(matrix.columns, target.width)
    problem, never = new_problem(matrix, loss, 0, target, terms, target.width), empty(1)
    never[0] = math.inf
    request = new_request(shape_of(problem), as_rows(problem.l2, 1), options, seconds())
    answers = new_answers(1, matrix.columns, problem.outputs)
    if rules.binds(limits):
        fault = drive_constrained(problem, request, constraints_of(limits), answers, never)
    else:
        fault = drive(problem, request, answers, never)
    if fault[0] != SOUND:
        return _bad_input(matrix.columns, problem.outputs)
    outcome, delta = answers.outcomes[0], answers.thresholds[0]
    for k in range(0 if loss == HUBER else problem.outputs):
        delta[k] = math.nan
    x, intercepts, status = answers.coefficients[0], answers.intercepts[0], int(outcome[STATUS])
    fun, optimality = outcome[FUN], outcome[OPTIMALITY]
    nit, nfev = int(outcome[NIT]), int(outcome[NFEV])
    return Solution(x, intercepts, fun, optimality, status == CONVERGED, status, nit, nfev, delta)


# The next three are annotated Any, lest their result be given the type of a Solution passed as x0.


@allocating_kernel
def _attempt(call: Call) -> Any:
    target, terms, options = numbers_from(call.target), convert(call.terms), convert(call.options)
    shape, limits = size_of(call.A), convert(call.limits)
    if call.loss != _UNKNOWN and _is_sound(call.loss, shape, target, terms, limits, options):
        matrix = read_matrix(call.A)
        return _solve(call.loss, erase(matrix), target, terms, limits, options)
    columns = shape[1] if _is_sound_width(shape[1]) else 0
    return _bad_input(columns, target.width if is_regression(call.loss) else 1)


@allocating_kernel
def _solve_matrix(call: Call) -> Any:
    """With a column of `x`, an intercept and a threshold for each output."""
    solution = _attempt(call)
    if solution.nfev:
        return solution
    columns, outputs = solution.x.shape
    report(call)
    return _bad_input(columns, outputs)


@allocating_kernel
def _solve_vector(call: Call) -> Any:
    x, intercepts, fun, optimality, success, status, nit, nfev, delta = _solve_matrix(call)
    return Solution(x.ravel(), intercepts[0], fun, optimality, success, status, nit, nfev, delta[0])


def _register(solver: Any) -> None:
    # Without the allocator the caller holds no reference that an error could leak.
    @implements(solver, _nrt=False)
    def choose(given: dict[str, Any]) -> Any:
        loss, name = LOSS_CODES[solver.__name__], "b" if "b" in given else "y"
        check_matrix_type(given["A"])
        check_type(name, given[name], *ARRAYS)
        is_matrix = is_array(given[name], 2) and is_regression(loss)
        run = _solve_matrix if is_matrix else _solve_vector
        return lambda A, target, terms, limits, options: run(
            borrowed(Call(loss, A, target, terms, limits, options, None))
        )


for _solver in least_squares, logistic, huber:
    _register(_solver)


@allocating_kernel
def _family_code(family: str) -> int:
    for k in range(len(FAMILIES)):
        if family == FAMILIES[k]:
            return _FAMILY_CODES[k]
    return _UNKNOWN


@implements(glm, _nrt=False)
def _choose_glm(given: dict[str, Any]) -> Any:
    check_matrix_type(given["A"])
    check_type("y", given["y"], *ARRAYS)
    if types.unliteral(given["family"]) != types.unicode_type:
        raise TypingError(f"family must be text, not {given['family']}")
    return lambda A, y, family, terms, limits, options: _solve_vector(
        borrowed(Call(_family_code(family), A, y, terms, limits, options, family))
    )
