"""Every rule about the values and shapes of converted arguments, but those for A and for labels.

Python runs the rules as they stand, and they raise with their message. Compiled code runs the same
source, and allocates nothing in it, because an exception there would free nothing.
"""

from __future__ import annotations

import math
from typing import Any, NoReturn

import numpy as np

from adaagm_fast._compile.interpreter import raises
from adaagm_fast._compile.jit import inlined_as, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import larger
from adaagm_fast._compile.views import present
from adaagm_fast._kernels.structure import negative_sum
from adaagm_fast._losses.interface import NONE_BAD, first_outside
from adaagm_fast._losses.negative_binomial import LEAST_DISPERSION
from adaagm_fast._losses.registry import (
    CUSTOM,
    LOSSES,
    find_bad_target,
    fixed_parameter,
    has_signs,
    is_regression,
    takes_delta,
    takes_dispersion,
    takes_power,
)
from adaagm_fast._method.parameters import (
    DEFAULT_MAX_ITER,
    DEFAULT_TOL,
    ESTIMATE,
    Settings,
    check_hypothesis,
)
from adaagm_fast._model.problem import AUTOMATIC
from adaagm_fast._penalties.tikhonov import ENTRY_FIELDS
from adaagm_fast._validation.arguments import (
    ABSENT,
    InitialPoint,
    Limits,
    Numbers,
    Options,
    Terms,
    convert,
    remembered,
    spread,
    to_float,
    to_numbers,
    to_point,
)
from adaagm_fast._validation.arrays import non_finite_error, place_in, reject
from adaagm_fast._validation.limits import check_memory

NO_LIMITS = Limits()

LARGEST_ROOT = 1e150
_LARGEST_COUNT = 2.0**62  # beyond any budget, with room left for arithmetic in 64 bits


@inlined_as(lambda value, default: default if value is None else present(value))
def given_or(value: float | None, default: float) -> float:
    return default if value is None else value


@inlined
def _check_not_negative(name: str, value: float) -> None:
    if not 0.0 <= value < math.inf:
        reject("{} must be finite and not negative, but is {}", name, value)


@inlined
def _check_positive(name: str, value: float) -> None:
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
def _reject_shape(numbers: Numbers, wanted: str, *sizes: object) -> NoReturn:
    reject("{} has shape {}, but must {}", numbers.name, numbers.shape, wanted.format(*sizes))


@inlined
def _check_entries(numbers: Numbers, signed: bool) -> None:
    """They must be finite, and unless `signed` not negative."""
    negatives = negative_sum(numbers.values) if numbers.values.size else 0.0
    if not (negatives == 0.0 or (signed and negatives < 0.0)):
        _reject_entry(numbers)


@inlined
def check_options(options: Options) -> None:
    max_iter, max_time = given_or(options.max_iter, 0.0), given_or(options.max_time, math.inf)
    _check_not_negative("tol", given_or(options.tol, 0.0))
    _check_not_negative("max_iter", max_iter)
    if max_iter % 1.0 != 0.0:
        reject("max_iter must be a whole number, but is {}", max_iter)
    if max_time != math.inf:
        _check_not_negative("max_time", max_time)
    _check_positive("initial_step", given_or(options.initial_step, 1.0))
    check_hypothesis(options.parameters)


@inlined
def check_unwatched(options: Options) -> None:
    if options.history or options.progress:
        reject("history and progress are not available inside @njit")


@inlined
def settings_of(options: Options) -> Settings:
    """The part of checked options that the method reads."""
    count = given_or(options.max_iter, DEFAULT_MAX_ITER)
    return Settings(
        given_or(options.tol, DEFAULT_TOL),
        int(count if count < _LARGEST_COUNT else _LARGEST_COUNT),
        options.restart,
        options.precondition,
        given_or(options.initial_step, ESTIMATE),
        options.parameters,
    )


@inlined
def loss_parameter(loss: int, terms: Terms) -> float:
    if takes_delta(loss):
        return given_or(terms.delta, AUTOMATIC)
    if takes_dispersion(loss):  # an estimate starts from Poisson's fit
        return larger(given_or(terms.dispersion, 0.0), LEAST_DISPERSION)
    return given_or(terms.power, fixed_parameter(loss))


@inlined
def check_parameter(loss: int, terms: Terms) -> None:
    if not takes_delta(loss) and terms.delta is not None:
        reject("delta is the threshold of the Huber loss, and suits no other")
    _check_positive("delta", given_or(terms.delta, 1.0))
    if not takes_power(loss) and terms.power is not None:
        reject('power belongs to "tweedie", and suits no other family or loss')
    if takes_power(loss) and not 1.0 <= given_or(terms.power, 0.0) <= 2.0:
        reject("power must be from 1 to 2, where the loss is convex, but is {}", terms.power)
    if not takes_dispersion(loss) and terms.dispersion is not None:
        reject('dispersion belongs to "negative_binomial", and suits no other family or loss')
    _check_not_negative("dispersion", given_or(terms.dispersion, 0.0))


@raises
def _reject_target(loss: int, target: Numbers, k: int) -> NoReturn:
    rule = f'{target.name} must be {LOSSES[loss].allowed} for "{LOSSES[loss].name}"'
    raise ValueError(f"{rule}, but {place_in(target.name, target.shape)(k)} is {target.values[k]}")


@inlined
def _check_target(loss: int, target: Numbers, parameter: float, rows: int) -> None:
    fits = target.length == rows and 1 <= target.ndim <= 2 and target.width > 0
    if not (is_regression(loss) or loss == CUSTOM or (fits and target.width == 1)):
        wanted = "have shape ({0},): one {1} for each of the {0} rows of A"
        _reject_shape(target, wanted, rows, "label" if has_signs(loss) else "number")
    if not fits:
        wanted = "have shape ({0},) or ({0}, outputs) to match the {0} rows of A"
        _reject_shape(target, wanted, rows)
    if loss == CUSTOM and target.ndim != 1:
        reject("{} must be 1-D with a loss of your own", target.name)
    _check_entries(target, True)
    bad = find_bad_target(loss, target.values, parameter)
    if bad != NONE_BAD:
        _reject_target(loss, target, bad)


@inlined
def _check_length(numbers: Numbers, count: int, things: str) -> None:
    """One number for all the things, or one for each."""
    if numbers.ndim > 1 or (numbers.ndim == 1 and numbers.length != count):
        wanted = "be a number or have shape ({0},) to match the {0} {1}"
        _reject_shape(numbers, wanted, count, things)


@inlined
def _check_each(numbers: Numbers, count: int, things: str) -> None:
    _check_entries(numbers, False)
    _check_length(numbers, count, things)


@raises
def _reject_l1(l1: Numbers, j: int) -> NoReturn:
    where, value = place_in(l1.name, l1.shape)(j), l1.values[j]
    if math.isnan(value):
        raise ValueError(f"{l1.name} must be a number or inf, but {where} is NaN (a missing value)")
    raise ValueError(f"{l1.name} must not be negative, but {where} is {value}")


@inlined
def _check_l1(l1: Numbers, count: int, things: str) -> None:
    """An infinite one holds its coefficient at 0."""
    j = first_outside(l1.values, 0.0, math.inf)
    if j != NONE_BAD:
        _reject_l1(l1, j)
    _check_length(l1, count, things)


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
    _check_l1(limits.l1, count, things)
    _check_length(limits.lower, count, things)
    _check_length(limits.upper, count, things)
    j = _first_without_room(limits.lower.values, limits.upper.values, limits.l1.values)
    if j != NONE_BAD:
        _reject_bounds(limits, j)


@kernel
def _differs(values: Array, value: float) -> bool:
    found = False
    for j in range(values.size):
        found |= values[j] != value
    return found


@inlined
def binds(limits: Limits) -> bool:
    """Whether any entry has an effect."""
    is_bounded = _differs(limits.lower.values, -math.inf) or _differs(limits.upper.values, math.inf)
    return is_bounded or _differs(limits.l1.values, 0.0)


@raises
def _reject_matrix_entry(matrix: Numbers, k: int) -> NoReturn:
    row, column, value = matrix.values.reshape(-1, ENTRY_FIELDS)[k // ENTRY_FIELDS]
    where = f"{matrix.name}[{row:.0f}, {column:.0f}]"
    if not math.isfinite(value):
        raise non_finite_error(matrix.name, where, value)
    raise ValueError(f"{matrix.name} is too large: the square of {where} overflows float64")


@inlined
def check_tikhonov(matrix: Numbers, columns: int) -> None:
    if matrix.ndim == ABSENT:
        return
    if matrix.width != columns:
        _reject_shape(matrix, "have a column for each of the {} columns of A", columns)
    k = first_outside(matrix.values, -LARGEST_ROOT, LARGEST_ROOT)
    if k != NONE_BAD:
        _reject_matrix_entry(matrix, k)


@inlined
def check_terms(loss: int, target: Numbers, terms: Terms, rows: int, columns: int) -> None:
    """The rules that hold for every block of rows by itself."""
    check_parameter(loss, terms)
    _check_target(loss, target, loss_parameter(loss, terms), rows)
    if terms.sample_weight.ndim != ABSENT:
        _check_each(terms.sample_weight, rows, "rows of A")
    offset = terms.offset
    _check_entries(offset, True)
    if offset.ndim > 0 and not (offset.ndim <= 2 and offset.length == rows and offset.width > 0):
        _reject_shape(offset, "be a number or have shape ({0},) or ({0}, outputs)", rows)
    _check_each(terms.l2, columns, "columns of A")
    check_tikhonov(terms.tikhonov, columns)


@inlined
def check_some_weight(weights: Array) -> None:
    if weights.size and weights[0] == 0.0 and not _differs(weights, 0.0):
        reject("sample_weight is zero in every row; at least one must be positive")


@inlined
def check_outputs(terms: Terms, rows: int, columns: int, outputs: int) -> None:
    """The rules that must wait until the classes have been counted. `rows` are those held here."""
    check_memory(rows, columns, outputs)
    if terms.offset.ndim == 2 and terms.offset.width != outputs:
        wanted = "be a number or have shape ({0},) or ({0}, {1})"
        _reject_shape(terms.offset, wanted, terms.offset.length, outputs)


@inlined
def check_coefficients(
    x0: InitialPoint, columns: int, outputs: int, is_matrix: bool, fit_intercept: bool
) -> None:
    """The start of a linear solve, which may have the intercepts as one more row."""
    x, intercept = x0
    if x.ndim == ABSENT:
        return
    _check_entries(x, True)
    _check_entries(intercept, True)
    fits = x.ndim == 1 + is_matrix and x.width == outputs
    if not (fits and columns <= x.length <= columns + fit_intercept):
        if is_matrix:
            _reject_shape(
                x, "have shape ({0}, {1}) to match the {0} columns of A", columns, outputs
            )
        _reject_shape(x, "have shape ({0},) to match the {0} columns of A", columns)
    if fit_intercept and intercept.values.size > 1 and intercept.values.size != outputs:
        _reject_shape(intercept, "be a number or have shape ({},)", outputs)


@inlined
def check_point(x0: InitialPoint) -> None:
    """The start of `minimize`. A number is a vector of one."""
    _check_entries(x0.x, True)
    if x0.x.ndim > 1 or x0.x.values.size == 0:
        reject("x0 must be 1-D and not empty, but has shape {}", x0.x.shape)


# For Python alone: a conversion and its rules in one call.


@remembered
def _checked(given: Options) -> Options:
    options = convert(given)
    check_options(options)
    return options


def as_options(given: Options) -> Options:
    """The start is converted, but must wait for `check_coefficients` or `check_point`."""
    if given.x0 is None:
        return _checked(given)
    others = _checked(Options._make((None, *given[1:])))
    return Options._make((to_point("x0", given.x0), *others[1:]))


def as_limits(given: Limits, count: int, things: str = "columns of A") -> Limits | None:
    """None if they have no effect."""
    if type(given.l1) is type(given.lower) is type(given.upper) is float and given == NO_LIMITS:
        return None
    limits = convert(given)
    check_limits(limits, count, things)
    return limits if binds(limits) else None


def as_number(name: str, value: Any, *, positive: bool = False) -> float:
    """A finite number that is not negative, and with `positive` not zero either."""
    number = to_float(name, value)
    (_check_positive if positive else _check_not_negative)(name, number)
    return number


def as_numbers(name: str, value: Any) -> Array:
    """Finite, read-only float64 of any shape."""
    numbers = to_numbers(name, value)
    _check_entries(numbers, True)
    return numbers.values.reshape(numbers.shape)


def as_penalty(penalty: Any, columns: int, name: str = "l2") -> Array:
    numbers = to_numbers(name, penalty)
    (_check_l1 if name == "l1" else _check_each)(numbers, columns, "columns of A")
    return spread(numbers, 1, columns, None)[0]


def as_weights(sample_weight: Any, rows: int) -> Array:
    numbers = to_numbers("sample_weight", sample_weight)
    _check_each(numbers, rows, "rows of A")
    check_some_weight(numbers.values)
    return spread(numbers, 1, rows, None)[0]
