"""The ways in which this package compiles a function, and the options they share."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher
from numba.core.typing.templates import infer_global

from adaagm_fast._compile.cache import disk_cache
from adaagm_fast._compile.forms import call_form, form_signature, layouts
from adaagm_fast._compile.linking import (
    bind,
    call,
    call_kernel,
    callable_type,
    inlined_type,
    kernels,
    linked_type,
    signature_of,
)
from adaagm_fast._compile.lowering import kernel_context
from adaagm_fast._compile.pipeline import OPTIONS, GluePipeline, Pipeline

Function = TypeVar("Function", bound=Callable[..., Any])

_KERNEL_OPTIONS = OPTIONS | {"nopython": True, "nogil": True, "no_cfunc_wrapper": True}


class _Kernel(CPUDispatcher):
    pipeline = Pipeline

    def __init__(self, function: Callable[..., Any], **options: bool) -> None:
        pipeline = Compiler if options.get("parallel") else self.pipeline
        super().__init__(function, targetoptions=_KERNEL_OPTIONS | options, pipeline_class=pipeline)
        self._cache = disk_cache(function, "linked" if "no_cpython_wrapper" in options else "")
        kernels.setdefault((function.__module__, function.__name__), self)

    @functools.cached_property
    def linked(self) -> _Kernel:
        """The twin that compiled code calls. It is spared the costly wrapper for Python."""
        return type(self)(self.py_func, **self.targetoptions, no_cpython_wrapper=True)

    @functools.cached_property
    def _numba_type_(self) -> Any:
        return linked_type(self, lambda argument_types: self)

    def __reduce__(self) -> str:
        return self.py_func.__qualname__


class _Glue(_Kernel):
    pipeline = GluePipeline


class _DataKernel(_Kernel):
    def __call__(self, data: Any, *args: Any) -> Any:
        if isinstance(data, tuple):
            return super().__call__(data, *args)
        return data.sweep(self, *args)


class _ModelKernel(_Kernel):
    def __call__(self, model: Any, *args: Any) -> Any:
        if isinstance(model.data, tuple):
            return super().__call__(model, *args)
        return self.py_func(model, *args)


def kernel(function: Function) -> Function:
    """Compile once, on first use, and cache on disk. Called with positional arguments only.

    It has no access to Numba's allocator, so it cannot allocate and counts no references.
    """
    return cast(Function, _Kernel(function, _nrt=False))


def allocating_kernel(function: Function) -> Function:
    """A kernel that may create and return arrays."""
    return cast(Function, _Kernel(function, _nrt=True))


def glue(function: Function) -> Function:
    """An allocating kernel without hot loops. It is not optimised, and so compiles fast."""
    return cast(Function, _Glue(function, _nrt=True))


def sweep(*, allocates: bool = False) -> Callable[[Function], Function]:
    """A kernel `(data, *inputs, outputs)` that leaves sums over the rows in the arrays `outputs`.

    Data that is not in this process's memory is an object whose `sweep(kernel, ...)` does the same.
    """
    return functools.partial(_DataKernel, _nrt=allocates)


def driver(*, allocates: bool = False) -> Callable[[Function], Function]:
    """A kernel `(model, ...)` made of sweeps. It runs as plain Python if the data is elsewhere."""
    return functools.partial(_ModelKernel, _nrt=allocates)


def parallel_kernel(function: Function) -> Function:
    """A kernel with a `prange` loop. Loading one starts Numba's thread pool."""
    return cast(Function, _Kernel(function, _nrt=True, parallel=True))


def inlined(function: Function) -> Function:
    """A small piece of a kernel, compiled into it. It takes positional arguments only."""
    infer_global(function, inlined_type(function, lambda types: function))
    return function


def inlined_as(compiled: Callable[..., Any]) -> Callable[[Function], Function]:
    """The decorated function serves Python, and `compiled` is inlined in its place."""

    def decorate(function: Function) -> Function:
        infer_global(function, inlined_type(function, lambda types: compiled))
        return function

    return decorate


def by_format(function: Any, special: dict[type, Any], otherwise: Any) -> None:
    """Say what to inline for `function`, by the named tuple class of its first argument."""
    kind = inlined_type(function, lambda types: special.get(types[0].instance_class, otherwise))
    infer_global(function, kind)


def portable(function: Function) -> Function:
    """Plain Python when Python calls it, and `glue` when compiled code does.

    From Python, only the kernels that a solve really reaches get compiled.
    """
    infer_global(function, _Glue(function, _nrt=True)._numba_type_)
    return function


class ByFormat:
    """A family of kernels, one for each named tuple class of the first argument.

    If that argument is a stand-in (see forms.py), the kernel is chosen at run time.
    """

    def __init__(self, members: dict[type, Callable[..., Any]]) -> None:
        def choose(kinds: Any) -> Any:
            return members[kinds[0].instance_class]

        def typer(kinds: Any) -> Any:
            if kinds[0].instance_class in layouts:
                return form_signature(choose, kinds)
            return signature_of(choose(kinds), kinds)

        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            if signature.args[0].instance_class in layouts:
                return call_form(choose, context, builder, signature, args)
            return call_kernel(choose(signature.args), context, builder, signature, args)

        self._members = members
        self._numba_type_ = callable_type(self, typer, lower)

    def __call__(self, matrix: Any, *args: Any) -> Any:
        if type(matrix) in layouts:
            matrix = matrix.restore()
        return self._members[type(matrix)](matrix, *args)


class Switch:
    """`switch(k, *args)` calls kernel number k. All take and return the same types."""

    def __init__(self, members: Sequence[Callable[..., Any]]) -> None:
        def typer(kinds: Any) -> Any:
            return signature_of(members[0], kinds[1:]).return_type(*kinds)

        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            kinds = tuple(signature.args[1:])
            callee = signature.return_type(*kinds)
            function = bind(context, builder, [(m, kinds) for m in members], args[0], callee)
            return call(kernel_context(context), builder, function, callee, args[1:])

        self._members = members
        self._numba_type_ = callable_type(self, typer, lower)

    def __call__(self, number: int, *args: Any) -> Any:
        return self._members[number](*args)
