"""The keyword arguments of the public functions, in three records, and how Python's are converted.

A record is first filled as the caller wrote it. `convert` then brings each field to the one type
that its annotation stands for, and `rules` judges the values. Compiled callers differ in the
conversion alone: see `compiled_arguments`.
"""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypeVar, get_type_hints

import numpy as np
from scipy.optimize import OptimizeResult

from adaagm_fast._compile.simd import Array
from adaagm_fast._method.parameters import (
    DEFAULT_CONSTANTS,
    DEFAULT_MAX_ITER,
    DEFAULT_TOL,
    Constants,
    Parameters,
)
from adaagm_fast._validation.arrays import FLOAT64, as_array, as_floats, read_only
from adaagm_fast._validation.penalty_matrix import list_entries

ABSENT, UNCHANGED = -1, -2  # the dimensions of None, and of a term that stays an objective's own
_PLAIN = {type(None), bool, int, float}
_NO_VALUES = read_only(np.empty(0))


class Numbers(NamedTuple):
    """None, a number or an array, as one type."""

    values: Array  # flat, read-only float64, row after row
    ndim: int
    length: int  # of the first axis; 1 if there is none
    width: int  # of the second, likewise
    name: Any  # with `shape`, for messages; both are None in compiled code
    shape: Any


class InitialPoint(NamedTuple):
    x: Numbers
    intercept: Numbers  # absent unless the point is an earlier result


_NO_NUMBERS = Numbers(_NO_VALUES, ABSENT, 0, 0, None, ())
_new = tuple.__new__  # makes a named tuple in half the time of its own constructor


def outline(name: str, array: Any, values: Array = _NO_VALUES) -> Numbers:
    """Without `values` it serves to check the shape of labels, or of an array that is elsewhere."""
    shape = array.shape
    length, width = (shape + (1, 1))[:2]  # noqa: RUF005
    return _new(Numbers, (values, len(shape), length, width, name, shape))


def to_numbers(name: str, value: Any) -> Numbers:
    """A view where possible."""
    if type(value) is float:
        value = np.array(value)
    elif type(value) is not np.ndarray or value.dtype is not FLOAT64:
        value = as_floats(name, as_array(name, value)).astype(FLOAT64, copy=False)
    return outline(name, value, read_only(value))


def _optional_numbers(name: str, value: Any) -> Numbers:
    return _NO_NUMBERS if value is None else to_numbers(name, value)


def _to_bound(name: str, value: Any) -> Numbers:
    return to_numbers(name, Limits._field_defaults[name] if value is None else value)


def _to_matrix(name: str, value: Any) -> Numbers:
    if value is None:
        return _NO_NUMBERS
    entries, shape = list_entries(name, value)
    return Numbers(entries, 2, shape[0], shape[1], name, shape)


def to_point(name: str, value: Any) -> InitialPoint:
    is_result = isinstance(value, OptimizeResult) or hasattr(type(value), "nfev")  # or a Solution
    if is_result:
        intercept = _optional_numbers(f"{name}.intercept", getattr(value, "intercept", None))
        return InitialPoint(to_numbers(name, value.x), intercept)
    return _new(InitialPoint, (_optional_numbers(name, value), _NO_NUMBERS))


def _unwrapped(value: Any) -> Any:
    return value[()] if isinstance(value, np.ndarray) and value.ndim == 0 else value


def to_float(name: str, value: Any) -> float:
    if type(value) is not float and type(value) is not int:
        value = _unwrapped(value)
        if not isinstance(value, numbers.Real) or isinstance(value, bool | np.timedelta64):
            raise TypeError(f"{name} must be a real number, not {value!r:.60}")
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def _optional_float(name: str, value: Any) -> float | None:
    return None if value is None else to_float(name, value)


def as_flag(name: str, value: Any) -> bool:
    """True or False. Anything else is refused, because the text "False" would count as true."""
    if value is True or value is False:
        return value
    value = _unwrapped(value)
    if isinstance(value, np.bool_ | numbers.Integral) and value in (0, 1):
        return bool(value)
    raise TypeError(f"{name} must be True or False, not {value!r:.60}")


def _to_constants(name: str, value: Any) -> Constants:
    if value is None:
        return DEFAULT_CONSTANTS
    if not isinstance(value, Constants):
        raise TypeError(
            f"{name} must be a Parameters, such as Parameters(m=0.5) or "
            f"Parameters.preset('corollary1'), not {value!r:.60}"
        )
    # Made anew, because `_replace` and `_make` go round the constructor.
    return Constants(*Parameters(*value))


def _to_callback(name: str, value: Any) -> Callable[[Any], object] | None:
    if value is not None and not callable(value):
        raise TypeError(f"{name} must be a function of one argument, not {value!r:.60}")
    return value


# The kinds of argument, each with its conversion.
Flag = Annotated[Any, as_flag]
Number = Annotated[Any, _optional_float]
PerColumn = Annotated[Any, to_numbers]
PerRow = Annotated[Any, _optional_numbers]
Bound = Annotated[Any, _to_bound]
PenaltyMatrix = Annotated[Any, _to_matrix]  # its `values` list the entries
Point = Annotated[Any, to_point]
MethodConstants = Annotated[Any, _to_constants]
Callback = Annotated[Any, _to_callback]


class Terms(NamedTuple):
    """What defines a linear model's objective, beside the matrix, the target and the loss."""

    delta: Number = None
    l2: PerColumn = 0.0
    fit_intercept: Flag = False
    sample_weight: PerRow = None
    offset: PerRow = None
    parallel: Flag = False
    power: Number = None
    dispersion: Number = None
    tikhonov: PenaltyMatrix = None


class Limits(NamedTuple):
    """What makes a problem one of faces: the L1 penalty and the bounds."""

    l1: PerColumn = 0.0
    lower: Bound = -math.inf
    upper: Bound = math.inf


class Options(NamedTuple):
    """How to solve."""

    x0: Point = None
    tol: Number = DEFAULT_TOL
    max_iter: Number = DEFAULT_MAX_ITER
    max_time: Number = None
    restart: Flag = True
    precondition: Flag = True
    parameters: MethodConstants = None
    initial_step: Number = None
    callback: Callback = None
    history: Flag = False
    progress: Flag = False


Record = TypeVar("Record", Terms, Limits, Options)
KINDS: dict[type, dict[str, Any]] = {
    record: get_type_hints(record, include_extras=True) for record in (Terms, Limits, Options)
}


def _conversions(record: Any) -> list[tuple[Any, ...]]:
    """Each field's name, conversion and default, and the default converted, which saves time."""
    fields = zip(KINDS[record].items(), record(), strict=True)
    named = [(name, kind.__metadata__[0], default) for (name, kind), default in fields]
    return [(name, to, default, to(name, default)) for name, to, default in named]


_CONVERSIONS = {record: _conversions(record) for record in KINDS}


def remembered(function: Callable[[Any], Any]) -> Callable[[Record], Record]:
    """Most records hold only the numbers and flags of an earlier call, and then cost a look-up."""
    cached: Any = functools.lru_cache(64, typed=True)(lambda kind, *fields: function(kind(*fields)))

    @functools.wraps(function)
    def look_up(record: Any) -> Any:
        is_plain = _PLAIN.issuperset(map(type, record))
        return cached(type(record), *record) if is_plain else function(record)

    return look_up


@remembered
def convert(record: Record) -> Record:
    fields = zip(record, _CONVERSIONS[type(record)], strict=True)
    values = [ready if v is default else to(name, v) for v, (name, to, default, ready) in fields]
    return _new(type(record), values)


def spread(numbers: Numbers, outputs: int, length: int, memory: Any) -> Array:
    """Checked numbers, transposed and broadcast to the shape (outputs, length). It is read-only."""
    values = numbers.values
    if outputs <= 1 and outputs * length == values.size:
        return values.reshape(outputs, length)
    table = np.empty((outputs, length))
    table[:] = values.reshape(numbers.length, numbers.width).T if numbers.ndim else values
    table.setflags(False)  # type: ignore[call-arg]  # the keyword is five times slower
    return table
