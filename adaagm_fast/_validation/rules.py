"""The rules about the values and shapes of converted terms, options and starts.

Python runs the rules as they stand, and they raise with their message. Compiled code runs the same
source, and allocates nothing in it, because an exception there would free nothing.
"""

from __future__ import annotations

import math
from typing import Any, NoReturn

from adaagm_fast._compile.interpreter import raises
from adaagm_fast._compile.jit import inlined_as
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import larger
from adaagm_fast._compile.views import present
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
from adaagm_fast._validation.limit_rules import binds, check_l1, check_limits, differs
from adaagm_fast._validation.limits import check_memory
from adaagm_fast._validation.number_rules import (
    check_each,
    check_finite,
    check_not_negative,
    check_positive,
    reject_shape,
)

NO_LIMITS = Limits()

LARGEST_ROOT = 1e150
_LARGEST_COUNT = 2.0**62  # beyond any budget, with room left for arithmetic in 64 bits


@inlined_as(lambda value, default: default if value is None else present(value))
def given_or(value: float | None, default: float) -> float:
    return default if value is None else value


@inlined
def check_options(options: Options) -> None:
    max_iter, max_time = given_or(options.max_iter, 0.0), given_or(options.max_time, math.inf)
    check_not_negative("tol", given_or(options.tol, 0.0))
    check_not_negative("max_iter", max_iter)
    if max_iter % 1.0 != 0.0:
        reject("max_iter must be a whole number, but is {}", max_iter)
    if max_time != math.inf:
        check_not_negative("max_time", max_time)
    check_positive("initial_step", given_or(options.initial_step, 1.0))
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
    check_positive("delta", given_or(terms.delta, 1.0))
    if not takes_power(loss) and terms.power is not None:
        reject('power belongs to "tweedie", and suits no other family or loss')
    if takes_power(loss) and not 1.0 <= given_or(terms.power, 0.0) <= 2.0:
        reject("power must be from 1 to 2, where the loss is convex, but is {}", terms.power)
    if not takes_dispersion(loss) and terms.dispersion is not None:
        reject('dispersion belongs to "negative_binomial", and suits no other family or loss')
    check_not_negative("dispersion", given_or(terms.dispersion, 0.0))


@raises
def _reject_target(loss: int, target: Numbers, k: int) -> NoReturn:
    rule = f'{target.name} must be {LOSSES[loss].allowed} for "{LOSSES[loss].name}"'
    raise ValueError(f"{rule}, but {place_in(target.name, target.shape)(k)} is {target.values[k]}")


@inlined
def _check_target(loss: int, target: Numbers, parameter: float, rows: int) -> None:
    fits = target.length == rows and 1 <= target.ndim <= 2 and target.width > 0
    if not (is_regression(loss) or loss == CUSTOM or (fits and target.width == 1)):
        wanted = "have shape ({0},): one {1} for each of the {0} rows of A"
        reject_shape(target, wanted, rows, "label" if has_signs(loss) else "number")
    if not fits:
        wanted = "have shape ({0},) or ({0}, outputs) to match the {0} rows of A"
        reject_shape(target, wanted, rows)
    if loss == CUSTOM and target.ndim != 1:
        reject("{} must be 1-D with a loss of your own", target.name)
    check_finite(target, True)
    bad = find_bad_target(loss, target.values, parameter)
    if bad != NONE_BAD:
        _reject_target(loss, target, bad)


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
        reject_shape(matrix, "have a column for each of the {} columns of A", columns)
    k = first_outside(matrix.values, -LARGEST_ROOT, LARGEST_ROOT)
    if k != NONE_BAD:
        _reject_matrix_entry(matrix, k)


@inlined
def check_terms(loss: int, target: Numbers, terms: Terms, rows: int, columns: int) -> None:
    """The rules that hold for every block of rows by itself."""
    check_parameter(loss, terms)
    _check_target(loss, target, loss_parameter(loss, terms), rows)
    if terms.sample_weight.ndim != ABSENT:
        check_each(terms.sample_weight, rows, "rows of A")
    offset = terms.offset
    check_finite(offset, True)
    if offset.ndim > 0 and not (offset.ndim <= 2 and offset.length == rows and offset.width > 0):
        reject_shape(offset, "be a number or have shape ({0},) or ({0}, outputs)", rows)
    check_each(terms.l2, columns, "columns of A")
    check_tikhonov(terms.tikhonov, columns)


@inlined
def check_some_weight(weights: Array) -> None:
    if weights.size and weights[0] == 0.0 and not differs(weights, 0.0):
        reject("sample_weight is zero in every row; at least one must be positive")


@inlined
def check_outputs(terms: Terms, rows: int, columns: int, outputs: int) -> None:
    """The rules that must wait until the classes have been counted. `rows` are those held here."""
    check_memory(rows, columns, outputs)
    if terms.offset.ndim == 2 and terms.offset.width != outputs:
        wanted = "be a number or have shape ({0},) or ({0}, {1})"
        reject_shape(terms.offset, wanted, terms.offset.length, outputs)


@inlined
def check_coefficients(
    x0: InitialPoint, columns: int, outputs: int, is_matrix: bool, fit_intercept: bool
) -> None:
    """The start of a linear solve, which may have the intercepts as one more row."""
    x, intercept = x0
    if x.ndim == ABSENT:
        return
    check_finite(x, True)
    check_finite(intercept, True)
    fits = x.ndim == 1 + is_matrix and x.width == outputs
    if not (fits and columns <= x.length <= columns + fit_intercept):
        if is_matrix:
            reject_shape(x, "have shape ({0}, {1}) to match the {0} columns of A", columns, outputs)
        reject_shape(x, "have shape ({0},) to match the {0} columns of A", columns)
    if fit_intercept and intercept.values.size > 1 and intercept.values.size != outputs:
        reject_shape(intercept, "be a number or have shape ({},)", outputs)


@inlined
def check_point(x0: InitialPoint) -> None:
    """The start of `minimize`. A number is a vector of one."""
    check_finite(x0.x, True)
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
    (check_positive if positive else check_not_negative)(name, number)
    return number


def as_numbers(name: str, value: Any) -> Array:
    """Finite, read-only float64 of any shape."""
    numbers = to_numbers(name, value)
    check_finite(numbers, True)
    return numbers.values.reshape(numbers.shape)


def as_penalty(penalty: Any, columns: int, name: str = "l2") -> Array:
    numbers = to_numbers(name, penalty)
    (check_l1 if name == "l1" else check_each)(numbers, columns, "columns of A")
    return spread(numbers, 1, columns, None)[0]


def as_weights(sample_weight: Any, rows: int) -> Array:
    numbers = to_numbers("sample_weight", sample_weight)
    check_each(numbers, rows, "rows of A")
    check_some_weight(numbers.values)
    return spread(numbers, 1, rows, None)[0]
