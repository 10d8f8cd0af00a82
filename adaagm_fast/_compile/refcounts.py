"""Cheap reference counting for the large tuples of kernels that allocate.

Numba counts a reference to each array of a tuple, inline, whenever the tuple gets another name
or is passed through on the way to a field. Here such names borrow or take over the references,
and a large tuple stays in memory, where one shared function counts for it.
"""

from __future__ import annotations

import collections
import ctypes
import itertools
from typing import Any

from llvmlite import binding
from llvmlite import ir as llvm
from numba import types
from numba.core import cgutils, ir
from numba.core.callconv import RETCODE_OK

from adaagm_fast._compile.fingerprint import digest
from adaagm_fast._compile.lowering import Lower, load_constant, stack_slot

_LARGE = 256  # bytes, or about four arrays: below this Numba's inline code is short enough
_large: dict[Any, bool] = {}
# C's memmove, under a name that keeps LLVM from splitting the copy into words.
_MOVE = "adaagm_fast.move"
binding.add_symbol(_MOVE, ctypes.cast(ctypes.memmove, ctypes.c_void_p).value)


class OwningLower(Lower):
    def init(self) -> None:
        super().init()
        assignments = (a for block in self.blocks.values() for a in block.find_insts(ir.Assign))
        self._times = collections.Counter(a.target.name for a in assignments)
        self._borrowers: dict[str, Any] = {}
        self._moved: set[Any] = set()
        self._homes: dict[str, Any] = {}

    def _is_large(self, kind: Any) -> bool:
        if not isinstance(kind, types.BaseTuple):
            return False
        if kind not in _large:
            model = self.context.data_model_manager[kind]
            _large[kind] = (
                model.contains_nrt_meminfo() and self._size(model.get_value_type()) > _LARGE
            )
        return _large[kind]

    def _size(self, value_type: Any) -> int:
        return int(self.context.get_abi_sizeof(value_type))

    def _field(self, inst: Any) -> int | None:
        """The index of the field, if `inst` reads one from a large named tuple that is ours."""
        if not (isinstance(inst, ir.Assign) and getattr(inst.value, "op", "") == "getattr"):
            return None
        name, attribute = inst.value.value.name, inst.value.attr
        parent = self.typeof(name)
        if name in self._paths or attribute not in getattr(parent, "fields", ()):
            return None
        if not self._is_large(parent):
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
        fits = is_ours and kind == self.typeof(inst.target.name) and self._is_large(kind)
        return source.name if fits else None

    def lower_inst(self, inst: Any) -> None:
        if id(inst) in self._moved:
            if isinstance(inst, ir.Del):
                self._clear(self._home(inst.value))
            else:
                self.storevar(self.loadvar(str(self._renamed(inst))), inst.target.name)
        elif (index := self._field(inst)) is not None:
            parent, name = self.loadvar(inst.value.value.name).home, inst.target.name
            value = load_constant(
                self.builder, cgutils.gep_inbounds(self.builder, parent, 0, index)
            )
            if name in self._borrowers:
                self._borrowers[name] = value
            else:
                self.incref(self.typeof(name), value)
                self.storevar(value, name)
        elif isinstance(inst, ir.Return) and self._is_returned_as_it_is(inst.value.name):
            self._copy(self.loadvar(inst.value.name), self.function.args[0])
            self.builder.ret(RETCODE_OK)
        elif not (isinstance(inst, ir.Del) and inst.value in self._borrowers):
            super().lower_inst(inst)

    def _is_returned_as_it_is(self, name: str) -> bool:
        kind = self.typeof(name)
        same_layout = self.function.args[0].type.pointee == self.context.get_value_type(kind)
        return self._is_large(kind) and kind == self.fndesc.restype and same_layout

    def _home(self, name: str) -> Any:
        if name not in self._homes:
            value_type = self.context.get_value_type(self.typeof(name))
            with self.builder.goto_entry_block():
                self._homes[name] = self.builder.alloca(value_type)
                self._clear(self._homes[name])
        return self._homes[name]

    def _clear(self, home: Any) -> None:
        cgutils.memset(self.builder, home, cgutils.intp_t(self._size(home.type.pointee)), 0)

    def _alloca_var(self, name: str, kind: Any) -> None:
        if not self._is_large(kind):
            super()._alloca_var(name, kind)

    def loadvar(self, name: str) -> Any:
        if name in self._borrowers:
            return self._borrowers[name]
        if name in self._paths or not self._is_large(self.typeof(name)):
            return super().loadvar(name)
        return load_constant(self.builder, self._home(name))

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if not self._is_large(self.typeof(name)):
            super().storevar(value, name, argidx)
            return
        home = self._home(name)
        if self._times[name] > 1:
            self._count(self.builder, "decref", self.typeof(name), home)
        self._copy(value, home)

    def _copy(self, value: Any, target: Any) -> None:
        if hasattr(value, "home") and self._size(value.type) > _LARGE:
            args = [target, value.home, cgutils.intp_t(self._size(value.type))]
            args[:2] = (self.builder.bitcast(pointer, cgutils.voidptr_t) for pointer in args[:2])
            function_type = llvm.FunctionType(cgutils.voidptr_t, [arg.type for arg in args])
            self.builder.call(
                cgutils.get_or_insert_function(self.module, function_type, _MOVE), args
            )
        else:
            self.builder.store(value, target)

    def lower_expr(self, result: Any, expr: Any) -> Any:
        """A large tuple is put together in memory."""
        parts = expr.items if expr.op == "build_tuple" else []
        if expr.op == "call" and isinstance(self.typeof(expr.func.name), types.NamedTupleClass):
            parts = expr.args
        if not self._is_large(result) or [self.typeof(p.name) for p in parts] != list(result):
            return super().lower_expr(result, expr)
        home = stack_slot(self.builder, self.context.get_value_type(result))
        for k, part in enumerate(parts):
            value = self.loadvar(part.name)
            self.incref(result[k], value)
            self._copy(value, cgutils.gep_inbounds(self.builder, home, 0, k))
        return load_constant(self.builder, home)

    def delvar(self, name: str) -> None:
        if self._is_large(self.typeof(name)):
            self._count(self.builder, "decref", self.typeof(name), self._home(name))
            self._clear(self._home(name))
        else:
            super().delvar(name)

    def incref(self, kind: Any, value: Any) -> None:
        if self._is_large(kind) and hasattr(value, "home"):
            self._count(self.builder, "incref", kind, value.home)
        else:
            super().incref(kind, value)

    def _count(self, builder: Any, action: str, kind: Any, home: Any) -> None:
        if not self._is_large(kind):
            getattr(self.context.nrt, action)(builder, kind, builder.load(home))
            return
        function_type = llvm.FunctionType(llvm.VoidType(), [home.type])
        name = f"adaagm_fast.{action}.{digest(str(kind))}"
        function = cgutils.get_or_insert_function(self.module, function_type, name)
        if function.is_declaration:
            function.linkage = "internal"
            function.attributes.add("noinline")
            inner = llvm.IRBuilder(function.append_basic_block())
            for k, part in enumerate(kind):
                self._count(
                    inner, action, part, cgutils.gep_inbounds(inner, function.args[0], 0, k)
                )
            inner.ret_void()
        builder.call(function, [home])
