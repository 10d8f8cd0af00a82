"""A kernel's machine code: found in the cache or compiled, and then loaded into this process."""

from __future__ import annotations

import contextlib
import functools
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numba
from llvmlite import binding
from numba import types
from numba.core import event, serialize
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

from adaagm_fast._compile import cache
from adaagm_fast._compile.fingerprint import PACKAGE, digest, fingerprint, is_unchanged, layer
from adaagm_fast._compile.pipeline import OPTIONS, Pipeline
from adaagm_fast._compile.stale import STAMP
from adaagm_fast._compile.structs import numba_type

_KERNEL_OPTIONS = OPTIONS | {"nopython": True, "nogil": True, "no_cfunc_wrapper": True}
_KERNEL_OPTIONS["forceinline"] = False  # or it would be inherited from a caller
_NOTICE = (
    "adaagm_fast is compiling, once for this installation; "
    "`python -m adaagm_fast precompile` does that ahead of time."
)
MANIFEST = cache.Key("precompiled", fingerprint(), "")  # the entry that lists what was precompiled


class Callee(NamedTuple):
    """A kernel with its argument types, as compiled code names it."""

    module: str
    name: str
    argument_types: bytes  # pickled and compressed


class Binary(NamedTuple):
    """What the cache keeps of a kernel for one tuple of argument types."""

    object_code: bytes
    symbol: str
    result: Any  # the Numba type
    environments: list[Any]  # the Python objects that the code refers to
    initialisers: list[Callable[[], None]]
    callees: list[Callee]


# Every kernel that has been imported, by its module and name.
kernels: dict[tuple[str, str], Kernel] = {}
# The kernels that each table of addresses can hold, by the table's symbol.
address_tables: dict[str, list[Callee]] = {}


@contextlib.contextmanager
def jit_enabled() -> Iterator[None]:
    """NUMBA_DISABLE_JIT is meant for the user's functions, but also stops Numba's own overloads."""
    with global_compiler_lock:
        disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
        try:
            yield
        finally:
            numba.config.DISABLE_JIT = disabled


@functools.cache
def _classes(kind: Any) -> frozenset[Any]:
    """The classes that define a Numba type. Its name tells neither their modules nor fields."""
    parts = kind.types if isinstance(kind, types.BaseTuple) else ()
    return frozenset([getattr(kind, "instance_class", type(kind))]).union(*map(_classes, parts))


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] == PACKAGE


@functools.lru_cache(maxsize=1)
def _may_use_cache(kernel_count: int) -> bool:
    """Asked again whenever more kernels have been imported, which may be a newer version's."""
    return is_unchanged()


class _Notice:
    """Explains the wait, once, to someone at a terminal."""

    is_due = True

    def give(self, key: cache.Key) -> None:
        with contextlib.suppress(AttributeError, OSError, ValueError):  # no stream, or a closed one
            if self.is_due and sys.stderr.isatty():
                # Precompiling cannot foresee every type that an @njit caller passes.
                manifest = cache.read(MANIFEST)
                if manifest is None or key in pickle.loads(manifest):
                    self.is_due = False
                    print(_NOTICE, file=sys.stderr, flush=True)


notice = _Notice()


class Kernel(CPUDispatcher):
    """A function that is compiled once for each tuple of types, and is called by its address."""

    pipeline: Any = Pipeline

    def __init__(self, function: Callable[..., Any], **options: bool) -> None:
        if options.get("parallel"):
            self.pipeline = Compiler
        options = _KERNEL_OPTIONS | {"no_cpython_wrapper": True} | options
        super().__init__(function, targetoptions=options, pipeline_class=self.pipeline)
        self.binaries: dict[tuple[Any, ...], Binary] = {}
        self.module, self.name = function.__module__, function.__name__
        while kernels.setdefault((self.module, self.name), self) is not self:
            self.name += "_"  # made by a function, of which it is not the first

    def __reduce__(self) -> str:
        return str(self.py_func.__qualname__)

    def declared_result(self, argument_types: Sequence[Any]) -> Any:
        """The result's type, if its annotation gives one, or names a tuple in an argument.

        Such a kernel need not be compiled before its callers.
        """
        name = str(self.py_func.__annotations__.get("return", "object"))
        pending = list(argument_types)
        for kind in pending:
            if isinstance(kind, types.BaseNamedTuple):
                if kind.instance_class.__name__ == name:
                    return kind
                pending += kind.types
        return numba_type(eval(name, self.py_func.__globals__))

    def key(self, argument_types: Sequence[Any]) -> cache.Key:
        named = {
            (c.__module__, c.__qualname__, getattr(c, "_fields", ()))
            for kind in argument_types
            for c in _classes(kind)
        }
        enclosed = [cell.cell_contents for cell in self.py_func.__closure__ or ()]
        modules = [self.module, *(c[0] for c in named)]
        modules += [getattr(value, "__module__", "") for value in enclosed]
        top = max(map(layer, filter(_is_ours, modules)), default=0)
        kinds = [str(kind) for kind in argument_types]
        variant = digest(self.module, self.targetoptions, kinds, sorted(named))
        return cache.Key(self.name, fingerprint(top), variant)

    @global_compiler_lock
    def load(self, argument_types: Sequence[Any]) -> Binary:
        kinds = tuple(argument_types)
        if kinds not in self.binaries:
            # Another package's source is in no fingerprint.
            is_cached = _is_ours(self.module) and _may_use_cache(len(kernels))
            stored = self._load_stored(self.key(kinds)) if is_cached else None
            self.binaries[kinds] = stored or self._build(kinds, is_cached)
        return self.binaries[kinds]

    @global_compiler_lock
    def address(self, argument_types: Sequence[Any], entry: str = "") -> int:
        symbol = self.load(argument_types).symbol + entry
        return int(self.targetctx.codegen()._engine.get_function_address(symbol))

    def _load_stored(self, key: cache.Key) -> Binary | None:
        try:
            binary: Binary = pickle.loads(cache.read(key) or b"")
        except Exception:  # there is none, or it names a user's class that this program lacks
            return None
        rtsys.initialize(self.targetctx)
        for initialise in binary.initialisers:
            initialise()
        codegen = self.targetctx.codegen()
        codegen.unserialize_library((self.name, "object", (binary.object_code, _no_bitcode())))
        for environment in binary.environments:
            codegen.set_env(environment.env_name, environment)
        return binary

    def _build(self, kinds: tuple[Any, ...], is_cached: bool) -> Binary:
        key, result = self.key(kinds), self.declared_result(kinds)
        notice.give(key)
        details = {"dispatcher": self, "args": kinds, "return_type": result}
        with jit_enabled(), event.trigger_event("numba:compile", data=details):
            compiled = self._compiler.compile(kinds, result)
        library = compiled.library
        # The linker adds a suffix to a second table of the same name.
        tables = {g.name.partition(".")[0] for g in library._final_module.global_variables}
        binary = Binary(
            library._get_compiled_object(),
            getattr(library, "symbol", compiled.fndesc.llvm_func_name),
            compiled.signature.return_type,
            [e for e in compiled._find_referenced_environments() if e is not STAMP],
            list(compiled.reload_init),
            sorted({callee for table in tables for callee in address_tables.get(table, ())}),
        )
        self.overloads[kinds] = compiled  # for `inspect_asm` and the like
        if is_cached and not library.has_dynamic_globals:
            cache.write(key, serialize.dumps(binary))
        return binary


@functools.cache
def _no_bitcode() -> bytes:
    """Numba keeps a function's bitcode to inline it, which never happens to a kernel."""
    return bytes(binding.parse_assembly("").as_bitcode())
