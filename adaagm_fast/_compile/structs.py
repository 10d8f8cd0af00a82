"""Mutable structs for compiled code, and the annotations that give their fields a type.

A struct lives in a `Region` and is passed as its address. Its fields start as zeros, which make
every array empty. A field that is a struct lies inside it, unless it is a `Pointer`. A field that
is a named tuple is read where it lies, so it is set once, before anything names it.
"""

from __future__ import annotations

import functools
import operator
import typing
from typing import Annotated, Any, TypeVar

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.registry import cpu_target
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    typeof_impl,
)

from adaagm_fast._compile.lowering import load_constant, write_value

Vector = Annotated[Any, types.float64[::1]]
Table = Annotated[Any, types.float64[:, ::1]]
Cube = Annotated[Any, types.float64[:, :, ::1]]
Indices = Annotated[Any, types.int64[::1]]
IndexTable = Annotated[Any, types.int64[:, ::1]]
ShortIndices = Annotated[Any, types.int32[::1]]
FrozenVector = Annotated[Any, types.Array(types.float64, 1, "C", readonly=True)]
Bytes = Annotated[Any, types.Array(types.uint8, 1, "C", readonly=True)]

_Target = TypeVar("_Target")
Pointer = Annotated[_Target, "pointer"]

_SCALARS = {None: types.none, bool: types.boolean, int: types.int64, float: types.float64}


def array_of(layout: Any) -> Any:
    """For annotations: the type of a vector of records."""
    return numba.from_dtype(layout)[::1]


class _StructClass(type):
    pass


class Struct(metaclass=_StructClass):
    """A subclass declares its fields by annotations. `new(Subclass, region)` makes one."""


class StructType(types.Type):
    def __init__(self, declaration: type) -> None:
        self.instance_class = declaration
        super().__init__(f"struct {declaration.__module__}.{declaration.__name__}")


@functools.cache
def _annotations(declaration: type) -> dict[str, Any]:
    return typing.get_type_hints(declaration, include_extras=True)


def numba_type(annotation: Any) -> Any:
    """None unless the annotation stands for one type."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated:
        return arguments[1] if isinstance(arguments[1], types.Type) else numba_type(arguments[0])
    if isinstance(annotation, type) and origin is None and issubclass(annotation, Struct):
        return StructType(annotation)
    is_named = hasattr(annotation, "_fields")
    if origin is tuple or is_named:
        parts = list(map(numba_type, _annotations(annotation).values() if is_named else arguments))
        declaration = annotation if is_named else None
        return None if None in parts else types.BaseTuple.from_types(parts, declaration)
    return _SCALARS.get(annotation)


def field_type(kind: StructType, name: str) -> Any:
    fields = _annotations(kind.instance_class)
    return numba_type(fields[name]) if name in fields else None


def _lies_inside(annotation: Any) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, Struct)


@functools.cache
def memory_layout(declaration: type) -> Any:
    return ir.LiteralStructType(
        memory_layout(field) if _lies_inside(field) else _value_type(numba_type(field))
        for field in _annotations(declaration).values()
    )


def _value_type(kind: Any) -> Any:
    return cpu_target.target_context.get_value_type(kind)


def field_address(builder: Any, kind: StructType, struct: Any, name: str) -> Any:
    declaration = kind.instance_class
    start = builder.bitcast(struct, memory_layout(declaration).as_pointer())
    return cgutils.gep_inbounds(builder, start, 0, list(_annotations(declaration)).index(name))


register_model(StructType)(models.OpaqueModel)
typeof_impl.register(_StructClass)(lambda declaration, _: types.TypeRef(StructType(declaration)))


@infer_getattr
class _Fields(AttributeTemplate):
    key = StructType

    def generic_resolve(self, kind: StructType, name: str) -> Any:
        return field_type(kind, name)


@lower_getattr_generic(StructType)
def _read(context: Any, builder: Any, kind: StructType, struct: Any, name: str) -> Any:
    address = field_address(builder, kind, struct, name)
    if _lies_inside(_annotations(kind.instance_class)[name]):
        return builder.bitcast(address, cgutils.voidptr_t)
    field = field_type(kind, name)
    value = (
        load_constant(builder, address)
        if isinstance(field, types.BaseTuple)
        else builder.load(address)
    )
    return impl_ret_borrowed(context, builder, field, value)


@lower_setattr_generic(StructType)
def _write(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    """It counts no reference: an array must be in a region, or outlive the struct."""
    kind, given = signature.args
    value = context.cast(builder, args[1], given, field_type(kind, name))
    write_value(builder, value, field_address(builder, kind, args[0], name))


@lower_builtin(operator.is_, StructType, StructType)
def _is_same(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.icmp_unsigned("==", *args)


@intrinsic
def struct_at(typing_context: Any, declaration: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[1], cgutils.voidptr_t)

    return declaration.instance_type(declaration, types.intp), generate
