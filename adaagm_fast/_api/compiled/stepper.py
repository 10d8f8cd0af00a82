"""`Stepper` inside @njit: a Numba type of its own, which unlike a jitclass can be cached."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numba import TypingError, extending, types

from adaagm_fast._api.callbacks import POINT, evaluation_fault
from adaagm_fast._api.compiled.overloads import implements, report
from adaagm_fast._api.result import Solution
from adaagm_fast._api.stepper import ENDED, UNKNOWNS, Stepper
from adaagm_fast._compile.clock import seconds
from adaagm_fast._compile.interpreter import succeeds
from adaagm_fast._compile.jit import allocating_kernel, kernel
from adaagm_fast._compile.opaque_pointer import OWNER
from adaagm_fast._compile.pipeline import OPTIONS
from adaagm_fast._compile.proxies import assembler, register_proxy
from adaagm_fast._compile.regions import clear, region_on_stack
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.views import borrowed
from adaagm_fast._method.probes import GIVEN
from adaagm_fast._method.reverse_communication import (
    Dialogue,
    Nature,
    begin,
    begin_within,
    conclude,
    has_ended,
    outcome,
    own_copy,
    tell,
)
from adaagm_fast._method.status import CONVERGED, RUNNING, STOPPED
from adaagm_fast._validation.arguments import Limits, Options, convert
from adaagm_fast._validation.compiled_arguments import check_type, converted
from adaagm_fast._validation.limit_rules import binds, check_limits
from adaagm_fast._validation.rules import (
    check_options,
    check_point,
    check_unwatched,
    given_or,
    settings_of,
)

WRONG_LENGTH = "the gradient must have the length of x0"


class StepperType(types.Type):
    parts = types.Tuple((types.intp, OWNER, POINT, types.float64))

    def __init__(self) -> None:
        super().__init__("Stepper")


_NAMES = {"handle": "_handle", "owner": "_owner", "x": "x", "deadline": "_deadline"}
register_proxy(StepperType, _NAMES, Stepper._parts, Stepper._from_parts)
extending.typeof_impl.register(Stepper)(lambda stepper, context: StepperType())
_assemble = assembler(lambda parts: StepperType())


def _check(options: Options, limits: Limits) -> None:
    check_options(options)
    check_unwatched(options)
    check_point(options.x0)
    check_limits(limits, options.x0.x.values.size, UNKNOWNS)


_is_sound = succeeds(kernel(_check))


class _Call(NamedTuple):
    options: Options
    limits: Limits
    solver: None  # a run has no result to put NaN in, so it raises even inside prange

    def check(self) -> None:
        _check(convert(self.options), convert(self.limits))


@allocating_kernel
def _begin(options: Options, limits: Limits, nature: Nature) -> tuple[int, Array, Array, float]:
    x0, settings = options.x0.x.values, settings_of(options)
    if binds(limits):
        handle, owner, x = begin_within(
            x0, settings, nature, limits.lower.values, limits.upper.values
        )
    else:
        handle, owner, x = begin(x0, settings, nature)
    return handle, owner, x, seconds() + given_or(options.max_time, math.inf)


@allocating_kernel
def start_run(given: Options, bounds: Limits, nature: Nature) -> tuple[int, Array, Array, float]:
    """A stepper's parts, from the options as the caller gave them."""
    memory = region_on_stack()
    options, limits = converted(given, memory), converted(bounds, memory)
    if _is_sound(options, limits):
        parts = _begin(options, limits, nature)
        clear(memory)
        return parts
    clear(memory)
    report(_Call(given, bounds, None))
    raise AssertionError


@allocating_kernel
def solution_of(dialogue: Dialogue) -> Any:
    handle, _, x = dialogue
    if not has_ended(handle):
        x = own_copy(x)
    status, value, optimality, nit, nfev = outcome(handle, x)
    status = STOPPED if status == RUNNING else status
    return Solution(x, 0.0, value, optimality, status == CONVERGED, status, nit, nfev, math.nan)


def check_start(given: dict[str, Any]) -> None:
    check_type("x0", given["x0"], "a 1-D array")
    check_type("convex", given.get("convex", types.boolean), "True or False")


@implements(Stepper)
def _stepper(given: dict[str, Any]) -> Any:
    check_start(given)

    def body(convex: bool, limits: Limits, options: Options) -> Any:
        nature = Nature(bool(convex), GIVEN)
        return _assemble(start_run(borrowed(options), borrowed(limits), nature))

    return body


@extending.overload_attribute(StepperType, "done", jit_options=OPTIONS, strict=False)
def _done(stepper: Any) -> Any:
    return lambda stepper: has_ended(stepper._handle)


@kernel
def _tell_checked(handle: int, size: int, value: float, gradient: Array, deadline: float) -> None:
    if has_ended(handle):
        raise RuntimeError(ENDED)
    if len(gradient) != size:
        raise ValueError(WRONG_LENGTH)
    if not tell(handle, value, gradient, deadline):
        conclude(handle)


@extending.overload_method(StepperType, "tell", jit_options=OPTIONS, strict=False)
def _tell(stepper: Any, value: Any, gradient: Any) -> Any:
    if fault := evaluation_fault(value, gradient):
        raise TypingError(fault)

    def implementation(stepper: Any, value: Any, gradient: Any) -> None:
        _tell_checked(
            stepper._handle, len(stepper.x), np.float64(value), gradient, stepper._deadline
        )

    return implementation


@extending.overload_method(StepperType, "result", jit_options=OPTIONS, strict=False)
def _result(stepper: Any) -> Any:
    return lambda stepper: solution_of((stepper._handle, stepper._owner, stepper.x))
