"""Cheap reference counting for the large tuples of kernels that allocate.

Numba counts a reference to each array of a tuple, inline, whenever the tuple gets another name
or is passed through on the way to a field. Here such names borrow or take over the references,
and a large tuple stays in memory, where one shared function counts for it.
"""

from __future__ import annotations

import collections
import ctypes
import functools
import itertools
from typing import Any

from llvmlite import binding
from llvmlite import ir as llvm
from numba import types
from numba.core import cgutils, ir
from numba.core.registry import cpu_target
from numba.core.runtime.context import NRTContext

from adaagm_fast._compile.fingerprint import digest
from adaagm_fast._compile.lowering import Lower, load_constant, load_fresh, stack_slot

_LARGE = 256  # bytes, or about four arrays: below this Numba's inline code is short enough
# C's memmove, under a name that keeps LLVM from splitting the copy into words.
_MOVE = "adaagm_fast.move"
binding.add_symbol(_MOVE, ctypes.cast(ctypes.memmove, ctypes.c_void_p).value)


@functools.cache
def _size(value_type: Any) -> int:
    return int(cpu_target.target_context.get_abi_sizeof(value_type))


@functools.cache
def _alignment(value_type: Any) -> int:
    return int(cpu_target.target_context.get_abi_alignment(value_type))


@functools.cache
def _owners(kind: Any) -> Any:
    """The indices and offset of each counted reference, or None if not all are plain arrays'."""
    model = cpu_target.target_context.data_model_manager[kind]
    if type(kind) is types.Array:
        return [((0,), 0)]
    if not isinstance(kind, types.BaseTuple):
        return None if model.contains_nrt_meminfo() else []
    found, start = [], 0
    for k, part in enumerate(kind):
        if (inner := _owners(part)) is None:
            return None
        value_type = cpu_target.target_context.get_value_type(part)
        start += -start % _alignment(value_type)
        found += [((k, *path), start + offset) for path, offset in inner]
        start += _size(value_type)
    return found


@functools.cache
def _is_large(kind: Any) -> bool:
    has_arrays = isinstance(kind, types.BaseTuple) and bool(_owners(kind))
    return has_arrays and _size(cpu_target.target_context.get_value_type(kind)) > _LARGE


class _Counter(NRTContext):
    def get_meminfos(self, builder: Any, kind: Any, value: Any) -> list[Any]:
        """Numba's own takes every word out of the value to find these."""
        if (owners := _owners(kind)) is None:
            return list(super().get_meminfos(builder, kind, value))
        return [(kind, builder.extract_value(value, list(path))) for path, _ in owners]


def _counting_loop(module: Any, action: str) -> Any:
    """The function that counts the references at a table of offsets from an address."""
    pointer, word = cgutils.voidptr_t, cgutils.intp_t
    loop_type = llvm.FunctionType(llvm.VoidType(), [pointer, word.as_pointer(), word])
    function = cgutils.get_or_insert_function(module, loop_type, f"adaagm_fast.{action}")
    if function.is_declaration:
        function.linkage = "internal"
        function.attributes.add("noinline")
        builder, (start, offsets, count) = (
            llvm.IRBuilder(function.append_basic_block()),
            function.args,
        )
        action_type = llvm.FunctionType(llvm.VoidType(), [pointer])
        counter = cgutils.get_or_insert_function(module, action_type, f"NRT_{action}")
        with cgutils.for_range(builder, count) as loop:
            place = builder.gep(start, [builder.load(builder.gep(offsets, [loop.index]))])
            owner = builder.load(builder.bitcast(place, pointer.as_pointer()))
            with builder.if_then(cgutils.is_not_null(builder, owner)):
                builder.call(counter, [owner])
        builder.ret_void()
    return function


class OwningLower(Lower):
    def init(self) -> None:
        super().init()
        self.context.nrt = _Counter(self.context, True)
        assignments = (a for block in self.blocks.values() for a in block.find_insts(ir.Assign))
        self._times = collections.Counter(a.target.name for a in assignments)
        self._borrowers: dict[str, Any] = {}
        self._moved: set[Any] = set()
        self._homes: dict[str, Any] = {}
        self._filled: dict[str, Any] = {}  # for each home, whether it holds references now

    def _field(self, inst: Any) -> int | None:
        """The index of the field, if `inst` reads one from a large named tuple that is ours."""
        if not (isinstance(inst, ir.Assign) and getattr(inst.value, "op", "") == "getattr"):
            return None
        name, attribute = inst.value.value.name, inst.value.attr
        parent = self.typeof(name)
        if name in self._paths or attribute not in getattr(parent, "fields", ()):
            return None
        if not _is_large(parent):
            return None
        index = parent.fields.index(attribute)
        return index if parent[index] == self.typeof(inst.target.name) else None

    def lower_block(self, block: Any) -> None:
        """A field that is only used in this block is borrowed, and its tuple is kept until then."""
        body, lenders = block.body, set()
        for k, inst in enumerate(body):
            if self._field(inst) is not None and inst.target.name in self._singly_assigned_vars:
                lender = inst.value.value.name
                if not any(isinstance(i, ir.Assign) and i.target.name == lender for i in body[k:]):
                    self._borrowers[inst.target.name] = None
                    lenders.add(lender)
        body[:-1] = sorted(body[:-1], key=lambda i: isinstance(i, ir.Del) and i.value in lenders)
        for inst, following in itertools.pairwise(body):
            if isinstance(following, ir.Del) and following.value == self._renamed(inst):
                self._moved.update((id(inst), id(following)))
        super().lower_block(block)

    def _renamed(self, inst: Any) -> str | None:
        """The large tuple of ours, if any, to which `inst` gives another name."""
        if not isinstance(inst, ir.Assign):
            return None
        source = inst.value.value if getattr(inst.value, "op", "") == "cast" else inst.value
        if not isinstance(source, ir.Var) or source.name == inst.target.name:
            return None
        kind = self.typeof(source.name)
        is_ours = source.name not in self._paths and source.name not in self._borrowers
        fits = is_ours and kind == self.typeof(inst.target.name) and _is_large(kind)
        return source.name if fits else None

    def lower_inst(self, inst: Any) -> None:
        if id(inst) in self._moved:
            if isinstance(inst, ir.Del):
                self._mark(inst.value, cgutils.false_bit)
            else:
                source = str(self._renamed(inst))
                value = self.loadvar(source)
                value.is_fresh = self._times[source] == 1
                self.storevar(value, inst.target.name)
        elif (index := self._field(inst)) is not None:
            parent, name = self.loadvar(inst.value.value.name).home, inst.target.name
            with self.builder.goto_entry_block():
                place = cgutils.gep_inbounds(self.builder, parent, 0, index)
            value = load_constant(self.builder, place)
            value.is_fresh = self._times[inst.value.value.name] == 1
            if name in self._borrowers:
                self._borrowers[name] = value
            else:
                self.incref(self.typeof(name), value)
                self.storevar(value, name)
        elif not (isinstance(inst, ir.Del) and inst.value in self._borrowers):
            super().lower_inst(inst)

    def _home(self, name: str, offered: Any = None) -> Any:
        if name not in self._homes:
            value_type = self.context.get_value_type(self.typeof(name))
            with self.builder.goto_entry_block():
                self._homes[name] = offered or self.builder.alloca(value_type)
                self._filled[name] = self.builder.alloca(cgutils.bool_t)
                self.builder.store(cgutils.false_bit, self._filled[name])
        return self._homes[name]

    def _mark(self, name: str, is_filled: Any) -> None:
        self._home(name)
        self.builder.store(is_filled, self._filled[name])

    def _release(self, name: str) -> None:
        self._count("decref", self.typeof(name), self._home(name), self._filled[name])

    def _alloca_var(self, name: str, kind: Any) -> None:
        if not _is_large(kind):
            super()._alloca_var(name, kind)

    def loadvar(self, name: str) -> Any:
        if name in self._borrowers:
            return self._borrowers[name]
        if name in self._paths or not _is_large(self.typeof(name)):
            return super().loadvar(name)
        return load_constant(self.builder, self._home(name))

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if not _is_large(self.typeof(name)):
            super().storevar(value, name, argidx)
            return
        if self._times[name] > 1:
            self._release(name)
        # A variable that is assigned once can stay where its value is, if that is written once.
        may_stay = self._times[name] == 1 and getattr(value, "is_fresh", False)
        home = self._home(name, value.home if may_stay else None)
        if home is not getattr(value, "home", None):
            self.copy(value, home)
        self._mark(name, cgutils.true_bit)

    def copy(self, value: Any, target: Any) -> None:
        if hasattr(value, "home") and _size(value.type) > _LARGE:
            args = [target, value.home, cgutils.intp_t(_size(value.type))]
            args[:2] = (self.builder.bitcast(pointer, cgutils.voidptr_t) for pointer in args[:2])
            function_type = llvm.FunctionType(cgutils.voidptr_t, [arg.type for arg in args])
            move = cgutils.get_or_insert_function(self.module, function_type, _MOVE)
            self.builder.call(move, args)
        else:
            super().copy(value, target)

    def lower_expr(self, result: Any, expr: Any) -> Any:
        """A large tuple is put together in memory."""
        parts = expr.items if expr.op == "build_tuple" else []
        if expr.op == "call" and isinstance(self.typeof(expr.func.name), types.NamedTupleClass):
            parts = expr.args
        if not _is_large(result) or [self.typeof(p.name) for p in parts] != list(result):
            return super().lower_expr(result, expr)
        home = stack_slot(self.builder, self.context.get_value_type(result))
        for k, part in enumerate(parts):
            value = self.loadvar(part.name)
            self.incref(result[k], value)
            self.copy(value, cgutils.gep_inbounds(self.builder, home, 0, k))
        return load_fresh(self.builder, home)

    def delvar(self, name: str) -> None:
        if _is_large(self.typeof(name)):
            self._release(name)
            self._mark(name, cgutils.false_bit)
        else:
            super().delvar(name)

    def incref(self, kind: Any, value: Any) -> None:
        if _is_large(kind) and hasattr(value, "home"):
            self._count("incref", kind, value.home)
        else:
            super().incref(kind, value)

    def _count(self, action: str, kind: Any, home: Any, filled: Any = None) -> None:
        offsets = [offset for _, offset in _owners(kind)]
        name = f"adaagm_fast.owners.{digest(offsets)}"
        table = self.module.globals.get(name)
        if table is None:
            constant = llvm.ArrayType(cgutils.intp_t, len(offsets))(offsets)
            table = cgutils.global_constant(self.module, name, constant)
        start = self.builder.bitcast(home, cgutils.voidptr_t)
        first = cgutils.gep_inbounds(self.builder, table, 0, 0)
        count = cgutils.intp_t(len(offsets))
        if filled is not None:
            count = self.builder.select(self.builder.load(filled), count, count.type(0))
        self.builder.call(_counting_loop(self.module, action), [start, first, count])
