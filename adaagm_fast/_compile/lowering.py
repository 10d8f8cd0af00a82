"""How kernels read tuples: large ones by pointer, and their fields where they lie.

Numba passes a tuple word by word, copies it to the stack and counts a reference to each array at
every use. For a solve's state, hundreds of words, that dominates both compiling and small solves.
"""

from __future__ import annotations

import collections
import functools
import zlib
from collections.abc import Sequence
from typing import Any

from llvmlite import ir as llvm
from numba import types
from numba.core import callconv, cgutils, cpu, ir, lowering
from numba.core.registry import cpu_target

from adaagm_fast._compile import shortcuts

# Beside its own symbol, a kernel has entries whose symbols end in these.
PACKED_ENTRY = ".packed"  # takes the addresses of the result, the exception and the arguments
C_ENTRY = ".c"  # on request, with C's calling convention


_LARGE, _COPIED = 32, 160  # bytes of a tuple that goes by pointer, and that is moved as one block

_LINES_IN_PAGE = 64  # of the cache


@functools.cache
def _size(value_type: Any) -> int:
    return int(cpu_target.target_context.get_abi_sizeof(value_type))


@functools.cache
def _is_large(kind: Any) -> bool:
    is_tuple = isinstance(kind, types.BaseTuple)
    return is_tuple and _size(cpu_target.target_context.get_value_type(kind)) > _LARGE


@functools.cache
def _goes_by_pointer(model: Any) -> bool:
    """Registers for vectors differ between processors, whose kernels may call each other."""
    return _is_large(model.fe_type) or isinstance(model.get_value_type(), llvm.VectorType)


class _Packer:
    """Stands in for Numba's ArgPacker. One argument is one LLVM value."""

    def __init__(self, context: Any, kinds: Sequence[Any]) -> None:
        models = [context.data_model_manager[kind] for kind in kinds]
        self.by_pointer = list(map(_goes_by_pointer, models))
        self.argument_types = [
            model.get_value_type().as_pointer() if indirect else model.get_value_type()
            for model, indirect in zip(models, self.by_pointer, strict=True)
        ]

    def as_arguments(self, builder: Any, values: Sequence[Any]) -> list[Any]:
        return [
            _pointer_to(builder, value) if indirect else value
            for value, indirect in zip(values, self.by_pointer, strict=True)
        ]

    def from_arguments(self, builder: Any, args: Sequence[Any]) -> list[Any]:
        pairs = zip(args, self.by_pointer, strict=True)
        return [load_constant(builder, arg) if indirect else arg for arg, indirect in pairs]

    def assign_names(self, args: Sequence[Any], names: Sequence[str]) -> None:
        """Names would only lengthen the IR."""


def stack_slot(builder: Any, value_type: Any) -> Any:
    """Uninitialised, because clearing a large tuple word by word is slow to compile."""
    with builder.goto_entry_block():
        return builder.alloca(value_type)


def _pointer_to(builder: Any, value: Any) -> Any:
    if hasattr(value, "home"):
        return value.home
    slot = stack_slot(builder, value.type)
    builder.store(value, slot)
    return slot


def load_constant(builder: Any, pointer: Any) -> Any:
    """Load from memory that will not change. A callee then gets the pointer, not a copy."""
    value = builder.load(pointer)
    value.home = pointer
    return value


def write_value(builder: Any, value: Any, target: Any) -> None:
    """LLVM would move a large tuple word by word."""
    if hasattr(value, "home") and _size(value.type) > _COPIED:
        size = cgutils.intp_t(_size(value.type))
        cgutils.raw_memcpy(builder, target, value.home, size, 1, align=8)
    else:
        builder.store(value, target)


def _unpacked(value: Any, definitions: dict[str, Any]) -> Any:
    """The b behind the second variable of `x, y = a, b`, or else the value itself."""
    source = (
        definitions.get(value.value.name) if getattr(value, "op", "") == "static_getitem" else None
    )
    if getattr(source, "op", "") == "exhaust_iter":
        source = definitions.get(source.value.name)  # type: ignore[union-attr]
        if getattr(source, "op", "") == "build_tuple":
            return source.items[value.index]  # type: ignore[union-attr]
    return value


class _Convention(callconv.CPUCallConv):
    """Returns a tuple as it lies in memory. Numba would convert it, word by word, both ways."""

    def get_return_type(self, kind: Any) -> Any:
        if isinstance(kind, types.BaseTuple):
            return self.context.get_value_type(kind).as_pointer()
        return super().get_return_type(kind)


class _Context(cpu.CPUContext):
    @property
    def call_conv(self) -> _Convention:
        return _Convention(self)

    def get_arg_packer(self, kinds: Sequence[Any]) -> _Packer:
        return _Packer(self, kinds)

    def get_returned_value(self, builder: Any, kind: Any, value: Any) -> Any:
        is_tuple = isinstance(kind, types.BaseTuple)
        return value if is_tuple else super().get_returned_value(builder, kind, value)


def kernel_context(context: Any) -> Any:
    """The context whose calling convention is the kernels'."""
    own = context.subtarget()
    own.__class__ = _Context
    return own


class Lower(lowering.Lower):
    """Reads an argument's fields where they lie, at each use. The caller keeps them alive."""

    context: Any

    def init(self) -> None:
        super().init()
        self._roots: dict[str, Any] = {}  # the addresses of the tuples that stay, by variable
        self._paths = self._find_paths()
        self._singly_assigned_vars.update(self._paths)

    def _find_paths(self) -> dict[str, tuple[Any, ...]]:
        """For each variable that only names a part of an argument, or of a tuple that stays where
        it is: that argument's number or tuple's variable, and the indices that lead from there."""
        assignments = [a for block in self.blocks.values() for a in block.find_insts(ir.Assign)]
        times = collections.Counter(a.target.name for a in assignments)
        definitions = {a.target.name: a.value for a in assignments if times[a.target.name] == 1}
        paths: dict[str, tuple[Any, ...]] = {}
        for name, value in definitions.items():
            value, kind = _unpacked(value, definitions), self.typeof(name)
            if isinstance(value, ir.Arg) and self.fndesc.argtypes[value.index] == kind:
                paths[name] = (value.index,)
            elif (
                isinstance(value, ir.Var)
                and value.name in paths
                and self.typeof(value.name) == kind
            ):
                paths[name] = paths[value.name]
            elif (
                index := self._field_index(value, kind)
            ) is not None and value.value.name in paths:
                paths[name] = (*paths[value.value.name], index)
            elif _is_large(kind) and not self.context.enable_nrt:
                paths[name] = (name,)
        return paths

    def _field_index(self, value: Any, kind: Any) -> int | None:
        """If `value` reads a field of this type from a named tuple."""
        parent = self.typeof(value.value.name) if getattr(value, "op", "") == "getattr" else None
        if not (isinstance(parent, types.BaseNamedTuple) and value.attr in parent.fields):
            return None
        index = parent.fields.index(value.attr)
        return index if parent[index] == kind else None

    def _root(self, name: str) -> Any:
        if name not in self._roots:
            pointer = self.context.get_value_type(self.typeof(name)).as_pointer()
            self._roots[name] = stack_slot(self.builder, pointer)
        return self._roots[name]

    def setup_function(self, fndesc: Any) -> None:
        context, self.context = self.context, kernel_context(self.context)
        super().setup_function(fndesc)
        self.context = context

    def extract_function_arguments(self) -> Any:
        packer, args = _Packer(self.context, self.fndesc.argtypes), self.function.args[2:]
        for arg, indirect in zip(args, packer.by_pointer, strict=True):
            if indirect:
                # These let LLVM move the reading of a field out of loops.
                arg.add_attribute("noalias")
                arg.attributes.align = 8
                arg.attributes.dereferenceable = self.context.get_abi_sizeof(arg.type.pointee)
        self.function.is_kernel = True
        self.fnargs = packer.from_arguments(self.builder, args)
        return self.fnargs

    def post_lower(self) -> None:
        super().post_lower()
        if self.library.symbol:
            name = self.function.name
            self._stagger()
            self.library.entries = {name: "", f"cfunc.{name}": C_ENTRY}
            self.library.entries[self._add_packed_entry()] = PACKED_ENTRY

    def _stagger(self) -> None:
        """Each kernel's code gets pages of its own. If all began at the start of one, a small
        solve's hundred would evict each other from the same few sets of the instruction cache."""
        lines = zlib.crc32(self.fndesc.qualname.encode()) % _LINES_IN_PAGE
        set.add(self.function.attributes, f"prefix [{64 * lines} x i8] zeroinitializer")

    def _add_packed_entry(self) -> str:
        kinds, own = self.fndesc.argtypes, self.function.ftype
        packed = llvm.LiteralStructType([self.context.get_value_type(kind) for kind in kinds])
        entry_type = llvm.FunctionType(own.return_type, [*own.args[:2], packed.as_pointer()])
        entry = llvm.Function(self.module, entry_type, PACKED_ENTRY)
        builder, values = llvm.IRBuilder(entry.append_basic_block()), list(entry.args[:2])
        for k, wanted in enumerate(own.args[2:]):
            place = cgutils.gep_inbounds(builder, entry.args[2], 0, k)
            values.append(builder.load(place) if wanted == packed.elements[k] else place)
        builder.ret(builder.call(self.function, values, attrs=("noinline",)))
        return str(entry.name)

    def create_cpython_wrapper(self, release_gil: bool = False) -> None:
        self.context = kernel_context(self.context)
        super().create_cpython_wrapper(release_gil)

    def lower_inst(self, inst: Any) -> None:
        if isinstance(inst, ir.Assign) and (name := inst.target.name) in self._paths:
            if self._paths[name] == (name,):
                value = self.lower_assign(self.typeof(name), inst)
                self.builder.store(_pointer_to(self.builder, value), self._root(name))
            return
        if isinstance(inst, ir.Del) and inst.value in self._paths:
            return
        if isinstance(inst, ir.Return) and isinstance(self.fndesc.restype, types.BaseTuple):
            write_value(self.builder, self.loadvar(inst.value.name), self.function.args[0])
            self.builder.ret(callconv.RETCODE_OK)
            return
        if isinstance(inst, ir.SetItem) and self._is_plain(inst.target, inst.index):
            kind, value = self.typeof(inst.target.name), self.typeof(inst.value.name)
            is_item = shortcuts.index_count(kind, self.typeof(inst.index.name)) == kind.ndim
            if is_item and isinstance(value, types.Number):
                item = self.context.cast(
                    self.builder, self.loadvar(inst.value.name), value, kind.dtype
                )
                self.context.pack_value(
                    self.builder, kind.dtype, item, self._address(inst.target, inst.index)
                )
                return
        super().lower_inst(inst)

    def alloca_lltype(self, name: str, value_type: Any, datamodel: Any = None) -> Any:
        """Without the size for a debugger, to learn which Numba parses a module."""
        return cgutils.alloca_once(self.builder, value_type, name=name)

    def lower_expr(self, result: Any, expr: Any) -> Any:
        context, builder = self.context, self.builder
        if parts := self._parts(result, expr):
            home = stack_slot(builder, context.get_value_type(result))
            for k, part in enumerate(parts):
                write_value(
                    builder, self.loadvar(part.name), cgutils.gep_inbounds(builder, home, 0, k)
                )
            return load_constant(builder, home)
        if expr.op in ("getiter", "iternext"):
            kind = self.typeof(expr.value.name)
            if kind == types.range_state64_type:
                return shortcuts.range_iterator(context, builder, self.loadvar(expr.value.name))
            if kind == types.range_iter64_type and expr.op == "iternext":
                return shortcuts.range_next(builder, self.loadvar(expr.value.name))
        elif expr.op in ("getitem", "static_getitem"):
            index = expr.index if expr.op == "getitem" else expr.index_var
            if self._is_plain(expr.value, index):
                return self._item(expr, index, result)
        elif expr.op in ("pair_first", "pair_second"):
            value = builder.extract_value(
                self.loadvar(expr.value.name), int(expr.op == "pair_second")
            )
            self.incref(result, value)
            return value
        return super().lower_expr(result, expr)

    def _parts(self, result: Any, expr: Any) -> Sequence[Any]:
        """Those of a large named tuple that `expr` makes, which is then put together in memory."""
        is_made = expr.op == "call" and isinstance(
            self.typeof(expr.func.name), types.NamedTupleClass
        )
        if not is_made or self.context.enable_nrt or not _is_large(result):
            return ()
        return expr.args if [self.typeof(part.name) for part in expr.args] == list(result) else ()

    def _is_plain(self, array: Any, index: Any) -> bool:
        if index is None or self.context.enable_boundscheck:
            return False
        return shortcuts.index_count(self.typeof(array.name), self.typeof(index.name)) > 0

    def _address(self, array: Any, index: Any) -> Any:
        indices = [self.loadvar(index.name)]
        if isinstance(self.typeof(index.name), types.BaseTuple):
            indices = cgutils.unpack_tuple(self.builder, indices[0])
        kind, value = self.typeof(array.name), self.loadvar(array.name)
        return shortcuts.address(self.context, self.builder, kind, value, indices)

    def _item(self, expr: Any, index: Any, result: Any) -> Any:
        context, builder, kind = self.context, self.builder, self.typeof(expr.value.name)
        start = self._address(expr.value, index)
        axes_left = kind.ndim - shortcuts.index_count(kind, self.typeof(index.name))
        if axes_left:
            own = kind.copy(ndim=axes_left)
            value = shortcuts.view(
                context, builder, kind, self.loadvar(expr.value.name), start, own
            )
            self.incref(own, value)
        else:
            own, value = kind.dtype, context.unpack_value(builder, kind.dtype, start)
        return context.cast(builder, value, own, result)

    def loadvar(self, name: str) -> Any:
        if name not in self._paths:
            return super().loadvar(name)
        root, *fields = self._paths[name]
        if isinstance(root, str):
            value = load_constant(self.builder, self.builder.load(self._root(root)))
        else:
            value = self.fnargs[root]
        if not fields:
            return value
        if hasattr(value, "home"):
            return load_constant(
                self.builder, cgutils.gep_inbounds(self.builder, value.home, 0, *fields)
            )
        return self.builder.extract_value(value, fields)
