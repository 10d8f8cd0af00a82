"""The ways in which this package compiles a function, and the options they share."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, cast

from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.typing.templates import infer_global

from adaagm_fast._compile.boxing import python_entry
from adaagm_fast._compile.linking import (
    Function,
    bind,
    call,
    call_kernel,
    callable_type,
    inlined_type,
    linked_type,
    signature_of,
)
from adaagm_fast._compile.linking import inlined as inlined
from adaagm_fast._compile.loader import Kernel, jit_enabled
from adaagm_fast._compile.lowering import kernel_context
from adaagm_fast._compile.pipeline import OPTIONS as OPTIONS
from adaagm_fast._compile.pipeline import GluePipeline
from adaagm_fast._compile.structs import StructType
from adaagm_fast._compile.tagged_union import call_by_tag, layouts, union_signature


class _Kernel(Kernel):
    """A kernel that both Python and compiled code can call."""

    def __init__(self, function: Callable[..., Any], **options: bool) -> None:
        super().__init__(function, **options)
        self._entries: dict[tuple[Any, ...], Any] = {}

    @functools.cached_property
    def _numba_type_(self) -> Any:
        return linked_type(self, lambda argument_types: self)

    @functools.cached_property
    def wrapped(self) -> Any:
        """A twin with Numba's wrapper, for unusual types. Every process compiles it anew."""
        options = self.targetoptions | {"no_cpython_wrapper": False}
        return CPUDispatcher(self.py_func, targetoptions=options, pipeline_class=self.pipeline)

    @global_compiler_lock
    def compile(self, argument_types: tuple[Any, ...]) -> Any:
        """Numba's dispatcher calls this when Python passes types that it has not yet seen."""
        if argument_types not in self._entries:
            entry = python_entry(self, argument_types)
            if entry is None:
                with jit_enabled():
                    entry = self.wrapped.compile(argument_types)
            self._insert([kind._code for kind in argument_types], entry, False)
            self._entries[argument_types] = entry
        return self._entries[argument_types]


class _Glue(_Kernel):
    pipeline = GluePipeline


class _DataKernel(_Kernel):
    def __call__(self, data: Any, *args: Any) -> Any:
        if isinstance(data, tuple):
            return super().__call__(data, *args)
        return data.sweep(self, *args)


def kernel(function: Function) -> Function:
    """Compile once, on first use, and cache on disk. Called with positional arguments only.

    It has no access to Numba's allocator, so it cannot allocate and counts no references.
    """
    return cast(Function, _Kernel(function, _nrt=False))


def allocating_kernel(function: Function) -> Function:
    """A kernel that may create and return arrays."""
    return cast(Function, _Kernel(function, _nrt=True))


def glue(function: Function) -> Function:
    """A kernel without hot loops, that a small solve does not reach. It is not optimised."""
    return cast(Function, _Glue(function, _nrt=False))


def constructor(function: Function) -> Function:
    """A kernel whose last argument is the `Region` for its arrays, or None for the heap."""
    on_heap, in_region = _Kernel(function, _nrt=True), kernel(function)

    def choose(kinds: Any) -> Any:
        return in_region if isinstance(kinds[-1], StructType) else on_heap

    on_heap._numba_type_ = linked_type(function, choose)
    return cast(Function, on_heap)


def sweep(function: Function) -> Function:
    """A kernel `(data, *inputs, outputs)` that leaves sums over the rows in the arrays `outputs`.

    In Python, data that is elsewhere is an object whose `sweep(kernel, ...)` does the same.
    """
    return cast(Function, _DataKernel(function, _nrt=False))


def parallel_kernel(function: Function) -> Function:
    """A kernel with a `prange` loop, for compiled callers. Loading one starts Numba's pool."""
    return cast(Function, _Kernel(function, _nrt=True, parallel=True))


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
    """Plain Python when Python calls it, and a kernel when compiled code does."""
    infer_global(function, _Kernel(function, _nrt=False)._numba_type_)
    return function


class ByFormat:
    """A family of kernels, one for each named tuple class of the first argument.

    If that argument is a tagged union, the kernel is chosen at run time.
    A class that is left out, or has None, must never be passed.
    """

    def __init__(self, members: dict[type, Callable[..., Any]]) -> None:
        def choose(kinds: Any) -> Any:
            return members.get(kinds[0].instance_class)

        def typer(kinds: Any) -> Any:
            if kinds[0].instance_class in layouts:
                return union_signature(choose, kinds)
            return signature_of(choose(kinds), kinds)

        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            if signature.args[0].instance_class in layouts:
                return call_by_tag(choose, context, builder, signature, args)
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
