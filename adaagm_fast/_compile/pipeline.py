"""Numba's compiler, cut down to what the kernels need.

Numba optimises every function three times and makes machine code for it, even for a helper that
is only ever inlined. Here a kernel is optimised once, and a fragment only as part of a kernel.
"""

from __future__ import annotations

import functools
import gc
import uuid
from collections.abc import Callable
from typing import Any, ClassVar

from llvmlite import binding
from numba.core import codegen, compiler, funcdesc, typed_passes, untyped_passes
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import PassManager, register_pass
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

from adaagm_fast._compile.fingerprint import digest
from adaagm_fast._compile.lowering import Lower

# Stated everywhere, because Numba would otherwise inherit them from the first caller.
OPTIONS: dict[str, Any] = {"fastmath": False, "error_model": "numpy"}

# Level 3 adds loop cloning, which costs compile time and gains nothing on explicit SIMD.
_OPTIMISATION = 2


class _KernelLibrary(codegen.JITCodeLibrary):
    symbol = ""  # a kernel's, if it is called by address
    entries: dict[str, str]  # the functions that take that symbol, with an ending for each

    def _export_entries(self) -> None:
        """Numba's symbols are only unique in one process, and cached code comes from many."""
        for function in self._final_module.functions if self.symbol else ():
            if function.name in self.entries:
                function.name = self.symbol + self.entries[function.name]
            elif not function.is_declaration:
                function.linkage = "private"  # the engine would offer an internal one to others

    def add_linking_library(self, library: Any) -> None:
        if library is not rtsys.library:  # the engine has it, and a copy would be compiled again
            super().add_linking_library(library)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        self._export_entries()
        tuning = binding.create_pipeline_tuning_options(speed_level=_OPTIMISATION)
        tuning.loop_vectorization = True
        # The hot loops are unrolled as written. Doing it again spills registers.
        tuning.loop_unrolling = False
        builder = binding.create_pass_builder(self._codegen._tm, tuning)
        # Most loads of whole tuples are unused. They must go before LLVM splits them into words.
        pruning = binding.create_new_module_pass_manager()
        pruning.add_dead_code_elimination_pass()
        pruning.run(self._final_module, self._codegen._pass_builder())
        builder.getModulePassManager().run(self._final_module, builder)


@functools.cache
def _can_mark_functions() -> bool:
    """Older versions of llvmlite put a function's attributes on its result, which is an error."""
    module = binding.parse_assembly("define i32 @probe() { ret i32 0 }")
    module.get_function("probe").add_function_attribute("noinline")
    return "#0" in str(module)


class _GlueLibrary(_KernelLibrary):
    def _optimize_final_module(self) -> None:
        """Optimising code that runs a few times in a long solve would only delay the first."""
        self._export_entries()
        passes = binding.create_new_module_pass_manager()
        passes.add_always_inliner_pass()
        passes.add_dead_code_elimination_pass()
        passes.add_simplify_cfg_pass()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(self._final_module, self._codegen._pass_builder())
        for function in (
            self._final_module.functions if self.symbol and _can_mark_functions() else ()
        ):
            if function.name.startswith(self.symbol):  # asks for the quick code generator
                function.add_function_attribute("noinline")
                function.add_function_attribute("optnone")


class _FragmentLibrary(_KernelLibrary):
    def _optimize_final_module(self) -> None:
        """Only take the variables off the stack, so that each caller has less to copy."""
        passes = binding.create_new_module_pass_manager()
        passes.add_dead_code_elimination_pass()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.run(self._final_module, self._codegen._pass_builder())

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Remembering:
    """A typing context that resolves each call once, where inference would at every sweep."""

    _calls: ClassVar[dict[Any, Any]] = {}

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, args: Any, keywords: Any) -> Any:
        key = function, tuple(args), tuple(dict(keywords).items())
        if key not in self._calls:
            self._calls[key] = self._context.resolve_function_type(function, args, keywords)
        return self._calls[key]


@register_pass(mutates_CFG=True, analysis_only=False)
class _Typing(typed_passes.NopythonTypeInference):
    _name = "adaagm_fast_typing"

    def run_pass(self, state: Any) -> Any:
        contexts = state.typingctx, state.targetctx
        state.typingctx = _Remembering(state.typingctx)
        # Code without the allocator may return a view, as its caller only borrows the result.
        state.targetctx = state.targetctx.subtarget(enable_nrt=True)
        try:
            return super().run_pass(state)
        finally:
            state.typingctx, state.targetctx = contexts


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "adaagm_fast_lowering"

    lowering_class = Lower


_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.RewriteSemanticConstants,
    untyped_passes.DeadBranchPrune,
    untyped_passes.GenericRewrites,
    untyped_passes.RewriteDynamicRaises,
    untyped_passes.ReconstructSSA,
    _Typing,
    typed_passes.PreLowerStripPhis,
    typed_passes.IRLegalization,
    _Lowering,
    typed_passes.NoPythonBackend,
)


def _short_symbol(name: str, argument_types: Any, **options: Any) -> str:
    """Numba's spells the types out, which for a solve's state takes pages."""
    return str(
        funcdesc.default_mangler(f"{name}.{digest([*map(str, argument_types)])}", (), **options)
    )


class Pipeline(compiler.CompilerBase):
    """Compiles plain loops and calls: no closures, comprehensions or `literal_unroll`."""

    library = _KernelLibrary

    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.targetctx = state.targetctx.subtarget(mangler=_short_symbol)
        kind = _FragmentLibrary if state.flags.no_compile else self.library
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        if state.flags.no_cpython_wrapper and not state.flags.no_compile:
            state.library.symbol = f"adaagm_fast.{state.func_id.func_name}.{uuid.uuid4().hex}"
        manager = PassManager("adaagm_fast")
        for step in _PASSES:
            # Legalisation marks where variables die, which only reference counting needs.
            if state.flags.nrt or step is not typed_passes.IRLegalization:
                manager.add_pass(step)
        manager.finalize()
        return [manager]

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        # Compiling makes millions of objects, and the collector would scan them again and again.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class GluePipeline(Pipeline):
    library = _GlueLibrary


@functools.cache
@global_compiler_lock
def fragment(function: Callable[..., Any], argument_types: tuple[Any, ...]) -> Any:
    """Numba's compile result for code that will be inlined. It has no access to the allocator."""
    flags = compiler.Flags()
    options = {"nopython": True, "_nrt": False, "forceinline": True, "no_cfunc_wrapper": True}
    cpu_target.options.parse_as_flags(flags, OPTIONS | options | {"no_cpython_wrapper": True})
    flags.no_compile = True
    contexts = cpu_target.typing_context, cpu_target.target_context
    return compiler.compile_extra(
        *contexts, function, argument_types, None, flags, {}, pipeline_class=Pipeline
    )
