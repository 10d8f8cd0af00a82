"""What `arguments` does for Python, done for compiled callers: each field to the one type."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from numba import TypingError, types

from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.interpreter import compiled_as
from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.regions import Region
from adaagm_fast._compile.simd import Array, as_rows, put
from adaagm_fast._compile.structs import FrozenVector, numba_type
from adaagm_fast._compile.views import ByType, field_by_field, frozen, present, replaced, span
from adaagm_fast._method.parameters import DEFAULT_CONSTANTS, Constants
from adaagm_fast._validation import arguments
from adaagm_fast._validation.arguments import ABSENT, KINDS, UNCHANGED, InitialPoint, Numbers
from adaagm_fast._validation.csr import csr_parts, size_of
from adaagm_fast._validation.penalty_matrix import dense_entries, is_sound_csr, sparse_entries

REAL = types.Float | types.Integer | types.Boolean
_DEFAULT_CONSTANTS = tuple(DEFAULT_CONSTANTS)


@kernel
def _from_none(value: None, memory: Region) -> Numbers:
    return Numbers(span(empty(0, memory), 0), ABSENT, 0, 0, None, None)


@kernel
def _from_nothing(value: tuple[()], memory: Region) -> Numbers:
    return replaced(_from_none(None, memory), ndim=UNCHANGED)


@kernel
def _no_lower(value: None, memory: Region) -> Numbers:
    return _from_number(-math.inf, memory)


@kernel
def _no_upper(value: None, memory: Region) -> Numbers:
    return _from_number(math.inf, memory)


@kernel
def _from_optional(value: Any, memory: Region) -> Numbers:
    return _from_none(None, memory) if value is None else numbers_from(present(value), memory)


@kernel
def _from_number(value: float, memory: Region) -> Numbers:
    values = empty(1, memory)
    put(values, 0, np.float64(value))
    return Numbers(frozen(values), 0, 1, 1, None, None)


@kernel
def _in_place(array: Array, memory: Region) -> Numbers:
    width = array.shape[-1] if array.ndim == 2 else 1
    return Numbers(span(array, array.size), array.ndim, len(array), width, None, None)


@kernel
def _from_array(array: Array, memory: Region) -> Numbers:
    values = empty(array.shape, memory)
    for k, value in enumerate(array.flat):
        put(values, k, np.float64(value))
    return _in_place(values, memory)


def _numbers_reader(kind: Any) -> Any:
    if isinstance(kind, types.Optional):
        return _from_optional
    if isinstance(kind, types.BaseTuple):
        return _from_nothing
    if is_array(kind, 1, 2):
        return _in_place if (kind.dtype, kind.layout) == (types.float64, "C") else _from_array
    return _from_none if kind == types.none else _from_number


@kernel
def _from_dense_matrix(matrix: Array, memory: Region) -> Numbers:
    return Numbers(
        frozen(dense_entries(matrix, memory)), 2, len(matrix), matrix.shape[1], None, None
    )


@kernel
def _from_sparse_matrix(matrix: Any, memory: Region) -> Numbers:
    """A broken one gets no columns."""
    if not is_sound_csr(matrix):
        return replaced(_from_none(None, memory), ndim=2)
    rows, columns = size_of(matrix)
    return Numbers(frozen(sparse_entries(matrix, memory)), 2, rows, columns, None, None)


@kernel
def _from_optional_matrix(matrix: Any, memory: Region) -> Numbers:
    return _from_none(None, memory) if matrix is None else _matrix_from(present(matrix), memory)


def _matrix_reader(kind: Any) -> Any:
    if isinstance(kind, types.Optional):
        return _from_optional_matrix
    if kind == types.none:
        return _from_none
    return _from_dense_matrix if is_array(kind, 2) else _from_sparse_matrix


@kernel
def _point_from_array(x0: Any, memory: Region) -> InitialPoint:
    return InitialPoint(numbers_from(x0, memory), _from_none(None, memory))


@kernel
def _point_from_result(x0: Any, memory: Region) -> InitialPoint:
    return InitialPoint(numbers_from(x0.x, memory), numbers_from(x0.intercept, memory))


@kernel
def _point_from_optional(x0: Any, memory: Region) -> InitialPoint:
    return _point_from_array(None, memory) if x0 is None else _point_from(present(x0), memory)


def _point_reader(kind: Any) -> Any:
    if isinstance(kind, types.Optional):
        return _point_from_optional
    return _point_from_result if _is_result(kind) else _point_from_array


numbers_from, _point_from = ByType(_numbers_reader), ByType(_point_reader)
_matrix_from = ByType(_matrix_reader)


@kernel
def _constants_from(p: Any, memory: Region) -> Any:
    if p is None:
        return Constants(*_DEFAULT_CONSTANTS)
    gamma, beta, t0, m = float(p.gamma), float(p.beta), float(p.t0), float(p.m)
    return Constants(gamma, beta, t0, m, float(p.omega), float(p.delta))


def is_array(kind: Any, *dimensions: int, entries: Any = REAL) -> bool:
    is_one = isinstance(kind, types.Array) and kind.ndim in dimensions
    return is_one and isinstance(kind.dtype, entries)


def _is_result(kind: Any) -> bool:
    return {"x", "intercept", "optimality"} <= set(getattr(kind, "fields", ()))


_TESTS: dict[str, Callable[[Any], bool]] = {
    "None": lambda t: t == types.none,
    "True or False": lambda t: isinstance(t, types.Boolean | types.Integer),
    "a real number": lambda t: isinstance(t, types.Float | types.Integer),
    "a number": lambda t: isinstance(t, REAL),
    "a 1-D array": lambda t: is_array(t, 1),
    "a 2-D array": lambda t: is_array(t, 2),
    "a Csr": lambda t: csr_parts(t) is not None,
    "an earlier result": _is_result,
    "a Parameters": lambda t: issubclass(getattr(t, "instance_class", object), Constants),
}
ARRAYS = "a 1-D array", "a 2-D array"
# For each kind of argument, the type to cast it to or what picks its kernel, and what it may be.
_KINDS: dict[Any, tuple[Any, ...]] = {
    arguments.Flag: (types.boolean, "True or False"),
    arguments.Number: (types.Optional(types.float64), "a real number", "None"),
    arguments.PerColumn: (_numbers_reader, "a number", "a 1-D array"),
    arguments.Bound: (_numbers_reader, "a number", "a 1-D array"),
    arguments.PerRow: (_numbers_reader, "None", "a number", *ARRAYS),
    arguments.PenaltyMatrix: (_matrix_reader, "None", "a 2-D array", "a Csr"),
    arguments.Point: (_point_reader, "None", *ARRAYS, "an earlier result"),
    arguments.MethodConstants: (lambda kind: _constants_from, "a Parameters", "None"),
    arguments.Callback: (types.none, "None"),
}
_FIELDS = {name: _KINDS[kind] for fields in KINDS.values() for name, kind in fields.items()}


def check_type(name: str, kind: Any, *allowed: str) -> None:
    for side in (types.none, kind.type) if isinstance(kind, types.Optional) else (kind,):
        if not any(_TESTS[words](side) for words in allowed):
            raise TypingError(f"{name} must be {' or '.join(allowed)}, not {kind}")


def check_types(given: dict[str, Any]) -> None:
    """Of an overload's arguments, by name, those that are fields of a record."""
    if given.get("callback", types.none) != types.none:
        raise TypingError("callback is not available inside @njit; use a Stepper to watch a run")
    for name in given.keys() & _FIELDS:
        if not (name in ("lower", "upper") and given[name] == types.none):
            check_type(name, given[name], *_FIELDS[name][1:])


def _conversion(name: str, kind: Any) -> Any:
    to, no_bound = _FIELDS[name][0], {"lower": _no_lower, "upper": _no_upper}
    if name in no_bound and kind == types.none:
        return no_bound[name]
    return to if isinstance(to, types.Type) else to(kind)


# (record, memory): `convert` for compiled callers. Arrays are read in place where they can be.
converted = field_by_field(_conversion)


def _converted_type(record: Any) -> Any:
    kinds = (_FIELDS[name][0] for name in record._fields)
    return types.NamedTuple([k if isinstance(k, types.Type) else _NUMBERS for k in kinds], record)


_NUMBERS = types.NamedTuple(
    (numba_type(FrozenVector), *[types.intp] * 3, *[types.none] * 2), Numbers
)
# For annotations: what the conversions give.
CompiledNumbers = Annotated[Any, _NUMBERS]
CompiledTerms = Annotated[Any, _converted_type(arguments.Terms)]
CompiledLimits = Annotated[Any, _converted_type(arguments.Limits)]


@kernel
def _spread(numbers: Numbers, outputs: int, length: int, memory: Region) -> Array:
    values = numbers.values
    if outputs == 1 and length == values.size:
        return as_rows(values, 1)
    table = empty((outputs, length), memory)
    row_step, output_step = numbers.width * (numbers.ndim > 0), int(numbers.ndim == 2)
    for k in range(outputs):
        for i in range(length):
            table[k, i] = values[i * row_step + k * output_step]
    return frozen(table)


compiled_as(_spread)(arguments.spread)
