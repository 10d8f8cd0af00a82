"""`Stepper` inside @njit: a Numba type of its own, which unlike a jitclass can be cached."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.errors import TypingError
from numba.extending import (
    NativeValue,
    box,
    intrinsic,
    make_attribute_wrapper,
    models,
    overload,
    overload_attribute,
    overload_method,
    register_model,
    typeof_impl,
    unbox,
)

from adaagm_fast._api.callbacks import evaluation_fault, is_real_vector
from adaagm_fast._api.options_compiled import compiled_options
from adaagm_fast._api.results import Solution
from adaagm_fast._api.stepper import ENDED, Stepper
from adaagm_fast._compile.jit import OPTIONS, kernel, portable
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import is_finite
from adaagm_fast._method.opaque_pointer import OWNER, POINT
from adaagm_fast._method.parameters import DEFAULT_MAX_ITER, DEFAULT_TOL
from adaagm_fast._method.reverse_communication import (
    Dialogue,
    begin,
    conclude,
    has_ended,
    outcome,
    own_copy,
    tell,
)
from adaagm_fast._method.status import CONVERGED, RUNNING, STOPPED

WRONG_LENGTH = "the gradient must have the length of x0"


class StepperType(types.Type):
    def __init__(self) -> None:
        super().__init__("Stepper")


_MEMBERS = {"handle": types.intp, "owner": OWNER, "x": POINT, "deadline": types.float64}
_PARTS = types.Tuple(tuple(_MEMBERS.values()))

register_model(StepperType)(
    lambda manager, kind: models.StructModel(manager, kind, list(_MEMBERS.items()))
)
for _name in _MEMBERS:
    make_attribute_wrapper(StepperType, _name, _name if _name == "x" else f"_{_name}")
typeof_impl.register(Stepper)(lambda stepper, context: StepperType())


@unbox(StepperType)
def _unbox(kind: StepperType, stepper: Any, c: Any) -> NativeValue:
    # A stepper and the tuple of its parts have one layout.
    parts = c.pyapi.call_method(stepper, "_parts")
    value = cgutils.alloca_once_value(c.builder, c.context.get_constant_null(kind))
    failed = cgutils.alloca_once_value(c.builder, cgutils.true_bit)
    with c.builder.if_then(cgutils.is_not_null(c.builder, parts)):
        native = c.unbox(_PARTS, parts)
        c.builder.store(native.value, value)
        c.builder.store(native.is_error, failed)
        c.pyapi.decref(parts)
    return NativeValue(c.builder.load(value), is_error=c.builder.load(failed))


@box(StepperType)
def _box(kind: StepperType, stepper: Any, c: Any) -> Any:
    parts = c.box(_PARTS, stepper)
    maker = c.pyapi.unserialize(c.pyapi.serialize_object(Stepper._from_parts))
    boxed = c.pyapi.call(maker, parts)
    c.pyapi.decref(parts)
    c.pyapi.decref(maker)
    return boxed


@intrinsic
def _assemble(typing_context: Any, parts: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        context.nrt.incref(builder, signature.return_type, args[0])
        return args[0]

    return StepperType()(_PARTS), generate


@kernel
def check_start(x0: Array) -> None:
    if len(x0) == 0:
        raise ValueError("x0 must not be empty")
    for j in range(len(x0)):
        if not is_finite(x0[j]):
            raise ValueError("x0 must be finite, but holds NaN or infinity")


@portable
def solution_of(dialogue: Dialogue) -> Solution:
    handle, _, x = dialogue
    if not has_ended(handle):
        x = own_copy(x)
    status, value, optimality, nit, nfev = outcome(handle, x)
    status = STOPPED if status == RUNNING else status
    return Solution(x, 0.0, value, optimality, status == CONVERGED, status, nit, nfev, math.nan)


@overload(Stepper, jit_options=OPTIONS, strict=False)
def _stepper(
    x0: Any,
    tol: Any = DEFAULT_TOL,
    max_iter: Any = DEFAULT_MAX_ITER,
    max_time: Any = None,
    restart: Any = True,
    precondition: Any = True,
    parameters: Any = None,
    initial_step: Any = None,
    callback: Any = None,
    history: Any = False,
    progress: Any = False,
) -> Any:
    if not is_real_vector(x0):
        raise TypingError(f"x0 must be a 1-D array of real numbers, not {x0}")

    def implementation(
        x0: Any,
        tol: Any = DEFAULT_TOL,
        max_iter: Any = DEFAULT_MAX_ITER,
        max_time: Any = None,
        restart: Any = True,
        precondition: Any = True,
        parameters: Any = None,
        initial_step: Any = None,
        callback: Any = None,
        history: Any = False,
        progress: Any = False,
    ) -> Any:
        method = restart, precondition, parameters, initial_step
        settings, deadline = compiled_options(
            tol, max_iter, max_time, *method, callback, history, progress
        )
        check_start(x0)
        handle, owner, x = begin(x0, settings)
        return _assemble((handle, owner, x, deadline))

    return implementation


@overload_attribute(StepperType, "done", jit_options=OPTIONS, strict=False)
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


@overload_method(StepperType, "tell", jit_options=OPTIONS, strict=False)
def _tell(stepper: Any, value: Any, gradient: Any) -> Any:
    if fault := evaluation_fault(value, gradient):
        raise TypingError(fault)

    def implementation(stepper: Any, value: Any, gradient: Any) -> None:
        _tell_checked(
            stepper._handle, len(stepper.x), np.float64(value), gradient, stepper._deadline
        )

    return implementation


@overload_method(StepperType, "result", jit_options=OPTIONS, strict=False)
def _result(stepper: Any) -> Any:
    return lambda stepper: solution_of((stepper._handle, stepper._owner, stepper.x))
