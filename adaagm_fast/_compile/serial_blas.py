"""BLAS and LAPACK on the caller's thread alone, leaving other threads' settings as they are.

`parallel=False` means one core, and with `parallel=True` the chunks already occupy the others. MKL
has a thread count for each thread. OpenBLAS has one for the whole process, so when that is above
one, on Linux, the calls go to a second instance of the library that has no threads. Any other BLAS
is called as it is.
"""

from __future__ import annotations

import ctypes
import functools
import os
import shutil
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import get_cython_function_address, intrinsic
from scipy.linalg import cython_blas

from adaagm_fast._compile.linking import lazy_address
from adaagm_fast._compile.native import c_function

_INT = ir.IntType(32)
_shared = ctypes.CDLL(cython_blas.__file__)
_PREFIX = "scipy_" if hasattr(_shared, "scipy_openblas_get_num_threads") else ""
_THREAD_COUNT = f"{_PREFIX}openblas_get_num_threads"


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _control(name: str, symbol: str, signature: Any) -> Any:
    """A harmless C function that returns 1 stands in, so that cached code runs with any BLAS."""
    function = getattr(_shared, symbol, ctypes.pythonapi.Py_IsInitialized)
    return c_function(name, _address(function), signature)


_openblas_threads = _control("openblas_threads", _THREAD_COUNT, types.intc())
_swap_mkl_threads = _control("mkl_threads", "MKL_Set_Num_Threads_Local", types.intc(types.intc))


def _copy_in_memory(function: Any) -> str:
    """The path of a copy of the library that holds `function`. The same file would load only once.

    The copy stays open, because the loader would take its path for any later one's.
    """
    found = (ctypes.c_char_p * 4)()  # a `Dl_info`, which starts with the file's name
    ctypes.CDLL(None).dladdr(ctypes.c_void_p(_address(function)), found)
    with open(found[0] or b"", "rb") as original:
        descriptor = os.memfd_create("adaagm_fast_blas")
        with open(descriptor, "wb", closefd=False) as copy:
            shutil.copyfileobj(original, copy)
    return f"/proc/self/fd/{descriptor}"


@global_compiler_lock
@functools.cache
def _private_openblas() -> Any:
    """None where the system allows no second instance, or OpenMP would give it threads again."""
    try:
        if getattr(_shared, f"{_PREFIX}openblas_get_parallel")() != 1:
            return None
        path, cores = _copy_in_memory(getattr(_shared, _THREAD_COUNT)), os.sched_getaffinity(0)
        # OpenBLAS starts a thread for each further core that the loading thread may use.
        os.sched_setaffinity(0, [min(cores)])
        try:
            library = ctypes.CDLL(path, getattr(os, "RTLD_DEEPBIND", os.RTLD_LOCAL))
        finally:
            os.sched_setaffinity(0, cores)
        getattr(library, f"{_PREFIX}openblas_set_num_threads")(1)
    except (AttributeError, OSError):
        return None
    return library


def _routine_address(name: str, is_threaded: int) -> int:
    if is_threaded and (private := getattr(_private_openblas(), f"{_PREFIX}{name}_", None)):
        return _address(private)
    module = "cython_blas" if name in cython_blas.__pyx_capi__ else "cython_lapack"
    return int(get_cython_function_address(f"scipy.linalg.{module}", name))


def _by_reference(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if isinstance(kind, types.Array):
        pointer = context.make_array(kind)(context, builder, value).data
    else:
        # Numba runs on little-endian CPUs only, so a 64-bit integer also serves as a letter, and
        # as either width of integer that SciPy can be built with.
        passed = kind if isinstance(kind, types.Float) else types.int64
        pointer = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, passed))
    return builder.bitcast(pointer, cgutils.voidptr_t)


def _call(builder: Any, control: Any, *args: Any) -> Any:
    control_type = ir.FunctionType(_INT, [_INT] * len(args))
    function = cgutils.get_or_insert_function(builder.module, control_type, control.symbol)
    return builder.call(function, args)


def routine(name: str) -> Any:
    """A routine that compiled code calls with a tuple: arrays, numbers, and letters as integers."""
    request = functools.partial(_routine_address, name)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pairs = zip(cgutils.unpack_tuple(builder, args[0]), signature.args[0], strict=True)
        pointers = [_by_reference(context, builder, *pair) for pair in pairs]
        is_threaded = builder.icmp_signed(">", _call(builder, _openblas_threads), _INT(1))
        choice = builder.zext(is_threaded, cgutils.intp_t)
        address = lazy_address(context, builder, f"addresses_{name}", 2, request, choice)
        routine_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        mkl_threads = _call(builder, _swap_mkl_threads, _INT(1))
        builder.call(builder.bitcast(address, routine_type.as_pointer()), pointers)
        _call(builder, _swap_mkl_threads, mkl_threads)

    def typer(typing_context: Any, arguments: Any) -> Any:
        return types.none(arguments), generate

    typer.__name__ = name
    return intrinsic(typer)
