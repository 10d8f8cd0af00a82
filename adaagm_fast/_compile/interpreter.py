"""Where code that serves both Python and compiled callers must differ: errors, and the GIL."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import infer_global
from numba.extending import intrinsic

from adaagm_fast._compile.jit import allocating_kernel
from adaagm_fast._compile.linking import Function, bind_one, callable_type
from adaagm_fast._compile.lowering import kernel_context


def declare(function: Function, result: Any, lower: Callable[..., Any]) -> Function:
    infer_global(function, callable_type(function, lambda kinds: result(*kinds), lower))
    return function


def compiled_as(kernel: Any) -> Callable[[Function], Function]:
    """The decorated function serves Python, and compiled code calls `kernel` in its place."""

    def decorate(function: Function) -> Function:
        infer_global(function, kernel._numba_type_)
        return function

    return decorate


def raises(function: Function) -> Function:
    """A function that only raises. Compiled code skips finding the words, and raises a bare error.

    Whoever catches that runs the same code as Python, to learn the message.
    """

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        with builder.if_then(cgutils.true_bit):  # the code that follows needs an open block
            context.call_conv.return_user_exc(builder, ValueError)
        return context.get_dummy_value()

    return declare(function, types.none, lower)


def succeeds(kernel: Any) -> Any:
    """For compiled code, a call of `kernel`, which returns None, that is False if it raised.

    An exception frees no memory, so `kernel` must be one that cannot allocate.
    """

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        function = bind_one(context, builder, kernel, types.none(*signature.args))
        convention = kernel_context(context).call_conv
        status, _ = convention.call_function(builder, function, types.none, signature.args, args)
        return status.is_ok

    return declare(lambda *args: None, types.boolean, lower)


def _without_subclasses(kind: Any) -> Any:
    """A named tuple's subclass may raise when it is made, and Numba's boxing would crash."""
    if isinstance(kind, types.Optional):
        return types.Optional(_without_subclasses(kind.type))
    if not isinstance(kind, types.BaseNamedTuple):
        return kind
    base = next(c for c in kind.instance_class.__mro__ if "_fields" in vars(c))
    parts = [_without_subclasses(part) for part in kind]
    is_uniform = isinstance(kind, types.NamedUniTuple)
    return type(kind)(parts[0], len(parts), base) if is_uniform else type(kind)(parts, base)


def in_python(function: Function) -> Function:
    """A function of one argument, for which compiled code takes the GIL. Its errors propagate."""
    result = types.float64 if function.__annotations__["return"] == "float" else types.boolean

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        python, kind, manager = context.get_python_api(builder), signature.args[0], None
        value = cgutils.alloca_once(builder, context.get_value_type(result))
        lock = python.gil_ensure()
        if context.enable_nrt:  # other code can pass only numbers
            context.nrt.incref(builder, kind, args[0])  # boxing uses a reference up
            manager = context.get_env_manager(builder)
        argument = python.from_native_value(_without_subclasses(kind), args[0], manager)
        with builder.if_then(cgutils.is_null(builder, python.err_occurred())):
            callee = python.unserialize(python.serialize_object(function))
            answer = python.call_function_objargs(callee, [argument])
            with builder.if_then(cgutils.is_not_null(builder, answer)):
                builder.store(python.to_native_value(result, answer).value, value)
            python.decref(answer)
            python.decref(callee)
        python.decref(argument)
        failed = cgutils.is_not_null(builder, python.err_occurred())
        python.gil_release(lock)
        with builder.if_then(failed):
            context.call_conv.return_exc(builder)
        return builder.load(value)

    return declare(function, result, lower)


def _copied(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple.__new__(type(value), map(_copied, value))
    return value.copy() if hasattr(value, "ndim") else value


@in_python
def _call_object(request: tuple[int, tuple[Any, ...], tuple[Any, ...]]) -> float:
    """The arrays are views of a region, which a traceback would outlive. So it gets copies."""
    try:
        inputs, outputs = _copied(request[1:])
        answer = ctypes.cast(request[0], ctypes.py_object).value(*inputs, *outputs)
        for k, output in enumerate(outputs):
            request[2][k][...] = output
        return float(answer)
    finally:
        del request


@allocating_kernel
def call_python(address: int, inputs: tuple[Any, ...], outputs: tuple[Any, ...]) -> float:
    """Call the Python object whose `id` this is, with the inputs and then the arrays to fill."""
    return _call_object((address, inputs, outputs))


@intrinsic
def check_signals(typing_context: Any) -> Any:
    """Run Python's signal handlers. True if one raised: its error is then pending."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        python, kind = context.get_python_api(builder), ir.FunctionType(ir.IntType(32), [])
        check = cgutils.get_or_insert_function(builder.module, kind, "PyErr_CheckSignals")
        lock = python.gil_ensure()
        code = builder.call(check, [])
        python.gil_release(lock)
        return cgutils.is_not_null(builder, code)

    return types.boolean(), generate
