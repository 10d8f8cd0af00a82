"""The linear solvers as compiled code calls them. Only a call of a cached kernel is compiled in.

Nothing raises until all memory is given back, because an exception in compiled code frees none.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from numba import TypingError, types

from adaagm_fast._api.attempt import UNKNOWN, Arguments, attempt
from adaagm_fast._api.compiled.overloads import implements, report
from adaagm_fast._api.compiled.solutions import bad_input, matrix_fields, vector_fields
from adaagm_fast._api.linear import solve
from adaagm_fast._api.result import Solution
from adaagm_fast._api.solvers import glm, huber, least_squares, logistic
from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.interpreter import succeeds
from adaagm_fast._compile.jit import allocating_kernel, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.structs import Vector
from adaagm_fast._compile.views import borrowed
from adaagm_fast._kernels.any_matrix import erase
from adaagm_fast._linear.answers import answer_size
from adaagm_fast._losses.registry import LOSSES, is_family, is_regression
from adaagm_fast._sources.memory import LOSS_CODES, MemorySource, check_family
from adaagm_fast._sources.source import Source
from adaagm_fast._validation import rules
from adaagm_fast._validation.arguments import Limits, Options, Terms
from adaagm_fast._validation.compiled_arguments import ARRAYS, check_type, is_array
from adaagm_fast._validation.compiled_matrices import check_matrix_type, read_matrix
from adaagm_fast._validation.csr import size_of
from adaagm_fast._validation.limits import check_size

_NAMES, _CODES = tuple(LOSS_CODES), tuple(LOSS_CODES.values())


def check_two_classes(source: Source) -> None:
    if source.classes is not None and source.is_matrix:
        raise ValueError(
            f"y has {len(source.classes)} classes, but inside @njit logistic takes two, as "
            "the type of its result is fixed; call it from Python for the multinomial model"
        )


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
        check_two_classes(source)
        rules.as_limits(self.limits, source.shape.columns)
        solve(source, options._replace(max_iter=0), 0.0)  # the entries of A are judged by a pass


@kernel
def _check_width(columns: int) -> None:
    check_size(1, columns)


is_sound_width = succeeds(_check_width)


@inlined
def _sizes(call: Call) -> tuple[int, int]:
    """The columns, or 0 if no matrix may have so many, and the outputs."""
    columns, target = size_of(call.A)[1], call.target
    is_matrix = target.ndim == 2 and call.loss != UNKNOWN and is_regression(call.loss)
    return columns if is_sound_width(columns) else 0, target.shape[-1] if is_matrix else 1


@allocating_kernel
def _attempt(call: Call, columns: int, outputs: int) -> Vector:
    """An answer's row, or an empty one."""
    row = empty(answer_size(columns, outputs))
    given = Arguments(call.loss, call.target, call.terms, call.limits, call.options)
    if columns and attempt(erase(read_matrix(call.A)), given, row, math.inf):
        return row
    return empty(0)


@allocating_kernel
def _answer(call: Call, columns: int, outputs: int) -> Vector:
    row = _attempt(call, columns, outputs)
    if row.size:
        return row
    report(call)
    return bad_input(columns, outputs)


# These two are annotated Any, lest their result be given the type of a Solution passed as x0.
@allocating_kernel
def _solve_matrix(call: Call) -> Any:
    """With a column of `x`, an intercept and a threshold for each output."""
    columns, outputs = _sizes(call)
    return Solution(*matrix_fields(_answer(call, columns, outputs), call.loss, columns, outputs))


@allocating_kernel
def _solve_vector(call: Call) -> Any:
    columns = _sizes(call)[0]
    return Solution(*vector_fields(_answer(call, columns, 1), call.loss, columns))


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
def named_loss(name: str) -> int:
    for k in range(len(_NAMES)):
        if name == _NAMES[k]:
            return _CODES[k]
    return UNKNOWN


@inlined
def _as_family(code: int) -> int:
    return code if code != UNKNOWN and is_family(code) else UNKNOWN


@implements(glm, _nrt=False)
def _choose_glm(given: dict[str, Any]) -> Any:
    check_matrix_type(given["A"])
    check_type("y", given["y"], *ARRAYS)
    if types.unliteral(given["family"]) != types.unicode_type:
        raise TypingError(f"family must be text, not {given['family']}")
    return lambda A, y, family, terms, limits, options: _solve_vector(
        borrowed(Call(_as_family(named_loss(family)), A, y, terms, limits, options, family))
    )
