"""`Objective` inside @njit: the address of its definition, with copies of all but the matrix."""

from __future__ import annotations

import inspect
import math
import weakref
from typing import Any, NamedTuple

import numpy as np
from numba import TypingError, extending, types

from adaagm_fast._api.attempt import UNKNOWN, Arguments, Definition, define, is_sound, solves
from adaagm_fast._api.compiled.overloads import implements, report
from adaagm_fast._api.compiled.solutions import bad_input, matrix_fields, vector_fields
from adaagm_fast._api.compiled.solvers import check_two_classes, is_sound_width, named_loss
from adaagm_fast._api.objective import Objective
from adaagm_fast._api.result import ProvedSolution
from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.jit import allocating_kernel, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.opaque_pointer import OWNER, Owner, opaque_pointer
from adaagm_fast._compile.proxies import assembler, register_proxy
from adaagm_fast._compile.regions import Region, clear, region_on_stack, with_region
from adaagm_fast._compile.shelf import new_shelf
from adaagm_fast._compile.simd import Array, at, padded, put
from adaagm_fast._compile.structs import Vector
from adaagm_fast._compile.vectors import fill, is_finite
from adaagm_fast._compile.views import borrowed, frozen, replaced
from adaagm_fast._kernels.any_matrix import AnyMatrix, erase
from adaagm_fast._kernels.matrix import accumulate
from adaagm_fast._kernels.structure import negative_sum
from adaagm_fast._linear.answers import GAP, answer_in, answer_size
from adaagm_fast._losses.registry import LOSSES, has_signs
from adaagm_fast._sources.memory import MemorySource
from adaagm_fast._validation import rules
from adaagm_fast._validation.arguments import (
    ABSENT,
    UNCHANGED,
    Limits,
    Numbers,
    Options,
    Terms,
    convert,
)
from adaagm_fast._validation.compiled_arguments import (
    ARRAYS,
    check_type,
    converted,
    is_array,
    numbers_from,
)
from adaagm_fast._validation.compiled_matrices import check_matrix_type, read_matrix
from adaagm_fast._validation.labels import binary_codes
from adaagm_fast._validation.penalty_matrix import as_csr_again
from adaagm_fast._validation.rules import given_or

_pack, _unpack = opaque_pointer(Definition)
_TINY = 1e-300  # times any sum of finite entries, it is finite
_CHANGES = "y", "offset", "sample_weight", "l1", "l2", "lower", "upper"
_passed_in: Any = weakref.WeakValueDictionary()  # Python's objectives, by their handles


class ObjectiveType(types.Type):
    parts = types.Tuple((types.intp, OWNER))

    def __init__(self, is_matrix: bool) -> None:
        self.is_matrix = is_matrix
        super().__init__(f"Objective(is_matrix={is_matrix})")


@allocating_kernel
def _own(numbers: Numbers) -> Numbers:
    values = empty(numbers.values.size)
    for k in range(values.size):
        put(values, k, at(numbers.values, k))
    return replaced(numbers, values=frozen(values))


@allocating_kernel
def _hold(d: Definition, custom: int) -> tuple[int, Owner]:
    t, limits = d.terms, d.limits
    terms = replaced(t, l2=_own(t.l2), sample_weight=_own(t.sample_weight), offset=_own(t.offset))
    terms = replaced(terms, tikhonov=_own(t.tikhonov))
    limits = replaced(
        limits, l1=_own(limits.l1), lower=_own(limits.lower), upper=_own(limits.upper)
    )
    return _pack(Definition(d.loss, custom, d.matrix, _own(d.target), terms, limits, new_shelf()))


@allocating_kernel
def _define(matrix: AnyMatrix, given: Arguments, custom: int) -> tuple[int, Owner]:
    memory = region_on_stack()
    parts = _hold(define(memory, matrix, given), custom)
    clear(memory)
    return parts


@allocating_kernel
def _definition(handle: int) -> Any:
    """With NaN for None, which Python could only be given by a wrapper of Numba's."""
    d, nan = _unpack(handle), math.nan
    t = d.terms
    numbers = given_or(t.delta, nan), given_or(t.power, nan), given_or(t.dispersion, nan)
    arrays = t.l2, t.sample_weight, t.offset, t.tikhonov
    return d.loss, d.matrix, d.target, d.limits, (t.fit_intercept, t.parallel), numbers, arrays


def _as_given(field: Any, name: str = "") -> Any:
    if not isinstance(field, Numbers):
        return field
    if field.ndim <= 0:
        return None if field.ndim == ABSENT else field.values.item()
    if name == "tikhonov":
        return as_csr_again(field.values, field.length, field.width)
    return field.values.reshape((field.length, field.width)[: field.ndim])


def _plain(record: Any) -> Any:
    """A converted record, in the types that a compiled caller would pass."""
    return type(record)(*map(_as_given, record, record._fields))


def _in_python(handle: int) -> Objective:
    loss, matrix, target, limits, flags, numbers, arrays = _definition(handle)
    delta, power, dispersion = (None if math.isnan(number) else number for number in numbers)
    (fit_intercept, parallel), (l2, weight, offset, tikhonov) = flags, arrays
    terms = Terms(delta, l2, fit_intercept, weight, offset, parallel, power, dispersion, tikhonov)
    A = matrix.restore()._replace(shift=np.zeros(padded(matrix.columns + 1)))
    given = _plain(terms)._asdict() | _plain(limits)._asdict()
    return Objective(A, _as_given(target), LOSSES[loss].name, **given)


def _to_parts(objective: Objective) -> tuple[int, Any]:
    if "_compiled" not in vars(objective):
        source, a = objective._source, objective._arguments
        if not isinstance(source, MemorySource):
            raise ValueError("an Objective over an operator or a Dask array cannot go into @njit")
        check_two_classes(source)
        p, limits = source.problem, Limits(a["l1"], a["lower"], a["upper"])
        y = p.target.reshape(p.shape.rows, -1) if source.is_matrix else p.target
        terms, limits = _plain(convert(objective._given[3])), _plain(convert(limits))
        parts = _define(p.matrix, Arguments(p.shape.loss, y, terms, limits, None), p.custom)
        _passed_in[vars(objective).setdefault("_compiled", parts)[0]] = objective
    return vars(objective)["_compiled"]


def _from_parts(parts: tuple[int, Any]) -> Objective:
    return _passed_in.get(parts[0]) or _in_python(parts[0])


register_proxy(ObjectiveType, {"handle": "_handle", "owner": "_owner"}, _to_parts, _from_parts)
extending.typeof_impl.register(Objective)(lambda o, _: ObjectiveType(o._source.is_matrix))
_ASSEMBLERS = [assembler(lambda parts, m=m: ObjectiveType(m)) for m in (False, True)]  # type: ignore[misc]


class _Making(NamedTuple):
    A: Any
    y: Any
    loss: str
    terms: Terms
    limits: Limits

    @property
    def solver(self) -> str:
        return "Objective"

    def check(self) -> None:
        terms = self.terms._asdict() | self.limits._asdict()
        check_two_classes(Objective(self.A, self.y, self.loss, **terms)._source)


@kernel
def _is_valid(memory: Region, handle: int) -> bool:
    d, defaults = (
        _unpack(handle),
        Options(None, None, None, None, True, True, None, None, None, False, False),
    )
    if d.loss == UNKNOWN or not is_sound(d, converted(defaults, memory)):
        return False
    if has_signs(d.loss) and binary_codes(d.target, d.terms.sample_weight, memory).length == 0:
        return False
    factors, sums = (
        empty(padded(d.matrix.rows), memory),
        zeros((2, padded(d.matrix.columns + 1)), memory),
    )
    fill(factors, _TINY)
    accumulate(replaced(d.matrix, shift=sums[1]), 0, d.matrix.rows, factors, sums[0])
    return is_finite(negative_sum(frozen(sums[0])))


_is_valid_in_region = with_region(_is_valid)


@allocating_kernel
def _make(call: _Making) -> tuple[int, Owner]:
    """Inside prange, a bad one is made all the same, and its solves say so."""
    given = Arguments(named_loss(call.loss), call.y, call.terms, call.limits, None)
    handle, owner = _define(erase(read_matrix(call.A)), given, 0)
    if not _is_valid_in_region(handle):
        report(call)
    return handle, owner


@implements(Objective)
def _choose_making(given: dict[str, Any]) -> Any:
    check_matrix_type(given["A"])
    check_type("y", given["y"], *ARRAYS)
    if types.unliteral(given["loss"]) != types.unicode_type:
        raise TypingError(
            "inside @njit, loss must be text; pass in an Objective with your own loss"
        )
    assemble = _ASSEMBLERS[is_array(given["y"], 2)]
    return lambda A, y, loss, terms, limits: assemble(_make(_Making(A, y, loss, terms, limits)))


class _Solving(NamedTuple):
    """A term that is not given is an empty tuple."""

    handle: int
    y: Any
    terms: Terms
    limits: Limits
    options: Options

    @property
    def solver(self) -> str:
        return "Objective.solve"

    def check(self) -> None:
        given = {"y": self.y} | self.terms._asdict() | self.limits._asdict()
        changes = {name: given[name] for name in _CHANGES if not isinstance(given[name], tuple)}
        rules.check_unwatched(rules.as_options(self.options))
        objective = _from_parts((self.handle, None))
        if "y" in changes:
            check_two_classes(objective._changed_source({"y": changes["y"]}))
        objective._solve(changes, rules.as_options(Options(self.options.x0, max_iter=0)))


@inlined
def _or(change: Numbers, own: Numbers) -> Numbers:
    return own if change.ndim == UNCHANGED else change


@kernel
def _changed(d: Definition, y: Numbers, t: Terms, b: Limits) -> Definition:
    weight, offset = _or(t.sample_weight, d.terms.sample_weight), _or(t.offset, d.terms.offset)
    terms = replaced(d.terms, l2=_or(t.l2, d.terms.l2), sample_weight=weight, offset=offset)
    lower, upper = _or(b.lower, d.limits.lower), _or(b.upper, d.limits.upper)
    limits = replaced(d.limits, l1=_or(b.l1, d.limits.l1), lower=lower, upper=upper)
    return replaced(d, target=_or(y, d.target), terms=terms, limits=limits)


@kernel
def _attempt(memory: Region, call: _Solving, row: Array) -> bool:
    y, terms = numbers_from(call.y, memory), converted(call.terms, memory)
    d = _changed(_unpack(call.handle), y, terms, converted(call.limits, memory))
    return solves(memory, d, converted(call.options, memory), row, math.inf)


_attempt_in_region = with_region(_attempt)


@kernel
def _outline(handle: int) -> tuple[int, int, int]:
    """The loss, the columns, or 0 if no matrix may have so many, and the outputs."""
    d = _unpack(handle)
    return d.loss, d.matrix.columns if is_sound_width(d.matrix.columns) else 0, d.target.width


@allocating_kernel
def _try(call: _Solving, columns: int, outputs: int) -> Vector:
    """An answer's row, or an empty one."""
    row = empty(answer_size(columns, outputs))
    return row if columns and _attempt_in_region(call, row) else empty(0)


@allocating_kernel
def _answer(call: _Solving, columns: int, outputs: int) -> Vector:
    row = _try(call, columns, outputs)
    if row.size:
        return row
    report(call)
    return bad_input(columns, outputs)


@inlined
def _gap(row: Array, columns: int, outputs: int) -> tuple[float]:
    return (answer_in(row, columns, outputs).outcome[GAP],)


@allocating_kernel
def _solve_vector(call: _Solving) -> Any:
    loss, columns, _ = _outline(call.handle)
    row = _answer(call, columns, 1)
    return ProvedSolution(*(vector_fields(row, loss, columns) + _gap(row, columns, 1)))


@allocating_kernel
def _solve_matrix(call: _Solving, width: int) -> Any:
    loss, columns, own_width = _outline(call.handle)
    outputs = own_width if width == UNCHANGED else width
    row = _answer(call, columns, outputs)
    return ProvedSolution(
        *(matrix_fields(row, loss, columns, outputs) + _gap(row, columns, outputs))
    )


def solve(self: Any) -> None:
    """The method's signature, with every option spelled out."""


_KEYWORD = inspect.Parameter.KEYWORD_ONLY
vars(solve)["__signature__"] = inspect.Signature(
    [
        *inspect.signature(solve).parameters.values(),
        *(inspect.Parameter(name, _KEYWORD, default=()) for name in _CHANGES),
        *(inspect.Parameter(n, _KEYWORD, default=v) for n, v in Options()._asdict().items()),
    ]
)


@implements(solve, ObjectiveType, _nrt=False)
def _choose_solving(given: dict[str, Any]) -> Any:
    if "y" in given:
        check_type("y", given["y"], *ARRAYS)
    if is_array(given.get("y"), 2):
        return lambda self, y, terms, limits, options: _solve_matrix(
            borrowed(_Solving(self._handle, y, terms, limits, options)), y.shape[1]
        )
    if given["self"].is_matrix and "y" not in given:
        return lambda self, y, terms, limits, options: _solve_matrix(
            borrowed(_Solving(self._handle, y, terms, limits, options)), UNCHANGED
        )
    return lambda self, y, terms, limits, options: _solve_vector(
        borrowed(_Solving(self._handle, y, terms, limits, options))
    )
