"""Calls between compiled functions: by address, or by inlining.

Numba copies a callee's code into each caller and optimises it again, at every level, so the
compile time of a deep program grows with its depth. A kernel is instead called as in a shared
library with lazy binding: the first call that reaches it asks Python for its address, which
compiles it or loads it from the cache. Code that a solve never reaches is never compiled.
"""

from __future__ import annotations

import functools
import importlib
import pickle
import zlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.callconv import RETCODE_NONE, RETCODE_OK
from numba.core.imputils import impl_ret_borrowed, impl_ret_new_ref
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin

from adaagm_fast._compile.fingerprint import digest
from adaagm_fast._compile.loader import Callee, Kernel, address_tables, kernels
from adaagm_fast._compile.lowering import kernel_context, load_constant, stack_slot
from adaagm_fast._compile.pipeline import fragment
from adaagm_fast._compile.stale import OUTDATED, STAMP

Function = TypeVar("Function", bound=Callable[..., Any])

_POINTER = cgutils.voidptr_t


def check_source(*arguments: Any) -> None:
    """Functions that users cached with the first release name this, and `resolve`."""
    raise OSError(OUTDATED)


resolve = check_source


@functools.cache
def _pack(argument_types: tuple[Any, ...]) -> bytes:
    """A tuple type's name repeats those of all its parts, and a long constant compiles slowly."""
    return zlib.compress(pickle.dumps(argument_types))


@functools.cache
def _unpack(packed: bytes) -> tuple[Any, ...]:
    return tuple(pickle.loads(zlib.decompress(packed)))


def find(callee: Callee) -> tuple[Kernel, tuple[Any, ...]]:
    importlib.import_module(callee.module)
    return kernels[callee.module, callee.name], _unpack(callee.argument_types)


def _callee_address(callees: list[Callee | None], choice: int) -> int:
    if (callee := callees[choice]) is None:
        raise NotImplementedError("no kernel serves this case")
    kernel, argument_types = find(callee)
    return kernel.address(argument_types)


def signature_of(kernel: Any, argument_types: Sequence[Any]) -> Any:
    result = kernel.declared_result(argument_types)
    if result is None:
        result = kernel.load(argument_types).result
    return result(*argument_types)


def _resolver(context: Any, module: Any) -> Any:
    """The LLVM function that runs a pickled request. Null means that an exception is set."""
    request_type = context.call_conv.get_function_type(types.none, ()).args[1].pointee
    function_type = ir.FunctionType(_POINTER, [request_type, cgutils.intp_t])
    function = cgutils.get_or_insert_function(module, function_type, "adaagm_fast.resolve")
    if function.is_declaration:
        function.linkage = "linkonce_odr"
        for attribute in "noinline", "optnone", "cold":
            function.attributes.add(attribute)
        builder = ir.IRBuilder(function.append_basic_block())
        python, address = context.get_python_api(builder), cgutils.alloca_once(builder, _POINTER)
        lock = python.gil_ensure()
        with builder.if_then(cgutils.is_null(builder, python.err_occurred())):
            request = python.unserialize(function.args[0])
            with builder.if_then(cgutils.is_not_null(builder, request)):
                choice = python.long_from_ssize_t(function.args[1])  # small, so it cannot fail
                answer = python.call_function_objargs(request, [choice])
                python.decref(choice)
                python.decref(request)
                with builder.if_then(cgutils.is_not_null(builder, answer)):
                    builder.store(python.long_as_voidptr(answer), address)
                    python.decref(answer)
        python.gil_release(lock)
        builder.ret(builder.load(address))
    return function


def lazy_address(
    context: Any, builder: Any, label: str, count: int, request: Callable[[int], int], choice: Any
) -> Any:
    """Emit code for the pointer `request(choice)`, one of `count`, which Python is asked once."""
    context.declare_env_global(builder.module, STAMP.env_name)
    table = builder.module.globals.get(label)
    if table is None:
        table = ir.GlobalVariable(builder.module, ir.ArrayType(_POINTER, count), label)
        table.linkage, table.initializer = "internal", table.value_type(None)
    slot = builder.gep(table, [choice.type(0), choice])
    with cgutils.if_unlikely(
        builder, cgutils.is_null(builder, builder.load_atomic(slot, "acquire", 8))
    ):
        pickled = context.get_python_api(builder).serialize_object(request)
        address = builder.call(_resolver(context, builder.module), [pickled, choice])
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, address)):
            context.call_conv.return_exc(builder)
        builder.store_atomic(address, slot, "release", 8)
    return builder.load_atomic(slot, "acquire", 8)


@functools.cache
def _table(targets: tuple[Any, ...]) -> tuple[str, Callable[[int], int]]:
    callees = [k and Callee(k.module, k.name, _pack(kinds)) for k, kinds in targets]
    label = f"addresses_{digest([k and k.key(kinds) for k, kinds in targets])}"
    address_tables[label] = [callee for callee in callees if callee]
    return label, functools.partial(_callee_address, callees)


def bind(context: Any, builder: Any, targets: list[Any], choice: Any, signature: Any) -> Any:
    """Emit code for a pointer to targets[choice]: a kernel, or None, with its argument types."""
    label, request = _table(tuple(targets))
    address = lazy_address(context, builder, label, len(targets), request, choice)
    convention = kernel_context(context).call_conv
    function_type = convention.get_function_type(signature.return_type, signature.args)
    return builder.bitcast(address, function_type.as_pointer())


def call(context: Any, builder: Any, function: Any, signature: Any, args: Any) -> Any:
    if getattr(builder.function, "is_kernel", False):
        # A kernel catches nothing, so the callee can write its exception straight to our caller.
        slot = stack_slot(builder, function.function_type.args[0].pointee)
        values = context.get_arg_packer(signature.args).as_arguments(builder, args)
        code = builder.call(function, [slot, builder.function.args[1], *values])
        faults = (builder.icmp_signed("!=", code, good) for good in (RETCODE_OK, RETCODE_NONE))
        with cgutils.if_unlikely(builder, builder.and_(*faults)):
            builder.ret(code)
        if slot.type.pointee == context.get_value_type(signature.return_type):
            return load_constant(builder, slot)
        return context.get_returned_value(builder, signature.return_type, builder.load(slot))
    status, result = context.call_conv.call_function(
        builder, function, signature.return_type, signature.args, args
    )
    with cgutils.if_unlikely(builder, status.is_error):
        context.call_conv.return_status_propagate(builder, status)
    return result


def bind_one(context: Any, builder: Any, kernel: Any, signature: Any) -> Any:
    return bind(context, builder, [(kernel, tuple(signature.args))], cgutils.intp_t(0), signature)


def call_inlined(
    context: Any, builder: Any, function: Any, kinds: Any, args: Any
) -> tuple[Any, Any]:
    """The type and the borrowed value of a function that is compiled into its caller."""
    code, own = fragment(function, tuple(kinds)), kernel_context(context)
    context.add_linking_libs([code.library])
    declared = own.declare_function(builder.module, code.fndesc)
    return code.signature.return_type, call(own, builder, declared, code.signature, args)


def callable_type(key: Any, typer: Callable[..., Any], lower: Callable[..., Any]) -> Any:
    def generic(self: Any, args: Any, keywords: Any) -> Any:
        return None if keywords else typer(tuple(types.unliteral(t) for t in args))

    lower_builtin(key, types.VarArg(types.Any))(lower)
    members = {"key": staticmethod(key), "generic": generic}
    return types.Function(type("Linked", (AbstractTemplate,), members))


def call_kernel(kernel: Any, context: Any, builder: Any, signature: Any, args: Any) -> Any:
    function = bind_one(context, builder, kernel, signature)
    result = call(kernel_context(context), builder, function, signature, args)
    own = impl_ret_new_ref if kernel.targetoptions["_nrt"] else impl_ret_borrowed
    return own(context, builder, signature.return_type, result)


def linked_type(key: object, choose: Callable[[Sequence[Any]], Any]) -> Any:
    """The Numba type of `key`, a callable that runs the kernel `choose(argument_types)`."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return call_kernel(choose(signature.args), context, builder, signature, args)

    return callable_type(key, lambda args: signature_of(choose(args), args), lower)


def inlined_type(key: object, choose: Callable[[Sequence[Any]], Any]) -> Any:
    """The Numba type of `key`, which stands for the function `choose(argument_types)`, inlined."""

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, result = call_inlined(context, builder, choose(signature.args), signature.args, args)
        return impl_ret_borrowed(context, builder, kind, result)

    return callable_type(key, lambda args: fragment(choose(args), args).signature, lower)


def inlined(function: Function) -> Function:
    """A small piece of a kernel, compiled into it. It takes positional arguments only."""
    infer_global(function, inlined_type(function, lambda types: function))
    return function


@intrinsic
def call_address(typing_context: Any, address: Any, arguments: Any) -> Any:
    """Call compiled code that returns a boolean, at `address`. Its exceptions propagate."""
    callee = types.boolean(*arguments)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        function_type = context.call_conv.get_function_type(callee.return_type, callee.args)
        function = builder.inttoptr(args[0], function_type.as_pointer())
        return call(context, builder, function, callee, cgutils.unpack_tuple(builder, args[1]))

    return types.boolean(types.intp, arguments), generate


@intrinsic
def raise_pending_error(typing_context: Any) -> Any:
    """Pass on this thread's Python exception, such as a Ctrl-C while a kernel was compiled."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        python = context.get_python_api(builder)
        lock = python.gil_ensure()
        pending = cgutils.is_not_null(builder, python.err_occurred())
        python.gil_release(lock)
        with builder.if_then(pending):
            context.call_conv.return_exc(builder)

    return types.none(), generate


def for_compiled_code(typer: Callable[..., Any], lower: Callable[..., Any]) -> Any:
    def placeholder(*args: Any) -> Any:
        raise TypeError("this function is for compiled code")

    infer_global(placeholder, callable_type(placeholder, typer, lower))
    return placeholder
