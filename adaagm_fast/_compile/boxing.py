"""Calling a kernel from Python without compiling anything more.

Numba compiles a wrapper for each signature, which for a large tuple takes longer than the kernel.
Here one function serves all. It follows a plan that says where each Python object goes in memory.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import callconv, cgutils
from numba.extending import intrinsic
from numba.np.numpy_support import as_dtype

from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.loader import Kernel
from adaagm_fast._compile.lowering import C_ENTRY, PACKED_ENTRY

_WORD = 8  # bytes
_NONE, _BOOL, _INT, _FLOAT, _ARRAY, _TUPLE = range(6)
_SCALARS = {types.none: _NONE, types.boolean: _BOOL, types.int64: _INT, types.float64: _FLOAT}
# A plan is a header and then a step for each value, parts before their tuple: first the arguments,
# then the result. Here are the byte offsets of the fields, which are all words.
_ENTRY, _COUNTS_REFERENCES, _OWNS_RESULT, _ARGUMENT_STEPS = range(0, 32, _WORD)
_ALL_STEPS, _BYTES, _NDARRAY, _HEADER = range(32, 64, _WORD)
# For an array, _LENGTH is its dimensions and _CLASS its dtype. For None, _CLASS is None itself.
_KIND, _OFFSET, _LENGTH, _CLASS, _WRITABLE, _STEP = range(0, 48, _WORD)


class _Indescribable(Exception):
    """A type that no step stands for."""


def _c(name: str, result: Any, *arguments: Any) -> Any:
    return types.ExternalFunction(name, result(*arguments))


_P, _I = types.intp, types.intc
_item, _set_item = _c("PyTuple_GetItem", _P, _P, _P), _c("PyTuple_SetItem", _I, _P, _P, _P)
_new_tuple, _call = _c("PyTuple_New", _P, _P), _c("PyObject_CallObject", _P, _P, _P)
_incref, _decref = _c("Py_IncRef", types.none, _P), _c("Py_DecRef", types.none, _P)
_as_bool, _from_bool = _c("PyObject_IsTrue", _I, _P), _c("PyBool_FromLong", _P, _P)
_as_int, _from_int = _c("PyLong_AsLongLong", _P, _P), _c("PyLong_FromLongLong", _P, _P)
_as_float = _c("PyFloat_AsDouble", types.float64, _P)
_from_float = _c("PyFloat_FromDouble", _P, types.float64)
_borrow_array = _c("numba_adapt_ndarray", _I, _P, _P)
_hold_array = _c("NRT_adapt_ndarray_from_python", _I, _P, _P)
_from_array = _c("NRT_adapt_ndarray_to_python_acqref", _P, _P, _P, _I, _I, _P)
_release = _c("NRT_MemInfo_release", types.none, _P)
_error = _c("PyErr_Occurred", _P)


def _reader(kind: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(builder.inttoptr(args[0], context.get_value_type(kind).as_pointer()))

    return intrinsic(lambda typing_context, address: (kind(_P), generate))


_read, _read_float, _read_byte = map(_reader, (types.intp, types.float64, types.uint8))


@intrinsic
def _write(typing_context: Any, address: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.get_value_as_data(builder, value, args[1])
        builder.store(data, builder.inttoptr(args[0], data.type.as_pointer()))

    return types.none(_P, value), generate


@intrinsic
def _on_stack(typing_context: Any, size: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        memory = builder.alloca(ir.IntType(8), size=args[0])
        memory.align = 2 * _WORD
        return builder.ptrtoint(memory, cgutils.intp_t)

    return _P(_P), generate


@intrinsic
def _run(typing_context: Any, entry: Any, arguments: Any, result: Any) -> Any:
    """Call a kernel's packed entry without the GIL. False means that its exception is set."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        python, convention = context.get_python_api(builder), context.call_conv
        exception = cgutils.alloca_once(builder, callconv.excinfo_ptr_t)
        values = [args[2], exception, args[1]]
        entry_type = ir.FunctionType(callconv.errcode_t, [value.type for value in values])
        thread = python.save_thread()
        code = builder.call(builder.inttoptr(args[0], entry_type.as_pointer()), values)
        python.restore_thread(thread)
        status = convention._get_return_status(builder, code, builder.load(exception))
        with cgutils.if_unlikely(builder, status.is_error):
            convention.raise_error(builder, python, status)
        return builder.not_(status.is_error)

    return types.boolean(_P, _P, _P), generate


@inlined
def _unbox(first: int, end: int, memory: int, top: int, counts_references: int) -> None:
    """Write the object at the top of the stack to memory, going backwards through its steps."""
    for step in range(end - _STEP, first - _STEP, -_STEP):
        kind, place, value = _read(step + _KIND), memory + _read(step + _OFFSET), _read(top)
        top -= _WORD
        if kind == _TUPLE:
            for k in range(_read(step + _LENGTH)):
                top += _WORD
                _write(top, _item(value, k))
        elif kind == _ARRAY and counts_references:
            _hold_array(value, place)
        elif kind == _ARRAY:
            _borrow_array(value, place)
        elif kind == _FLOAT:
            _write(place, _as_float(value))
        elif kind == _INT:
            _write(place, _as_int(value))
        elif kind == _BOOL:
            _write(place, _as_bool(value) > 0)


@inlined
def _box(first: int, end: int, memory: int, top: int, ndarray: int) -> int:
    """The object that the steps describe. After an error, parts of it are null."""
    for step in range(first, end, _STEP):
        kind, place = _read(step + _KIND), memory + _read(step + _OFFSET)
        length, own_class = _read(step + _LENGTH), _read(step + _CLASS)
        if kind == _TUPLE:
            value, top = _new_tuple(length), top - length * _WORD
            for k in range(length if value else 0):
                _set_item(value, k, _read(top + (k + 1) * _WORD))
            if own_class and not _error():
                items, value = value, _call(own_class, value)
                _decref(items)
        elif kind == _ARRAY:
            value = _from_array(place, ndarray, length, _read(step + _WRITABLE), own_class)
        elif kind == _FLOAT:
            value = _from_float(_read_float(place))
        elif kind == _INT:
            value = _from_int(_read(place))
        elif kind == _BOOL:
            value = _from_bool(_read_byte(place) & 1)
        else:
            value = own_class
            _incref(value)
        top += _WORD
        _write(top, value)
    return _read(top)


@inlined
def _release_arrays(first: int, end: int, memory: int) -> None:
    for step in range(first, end, _STEP):
        place = memory + _read(step + _OFFSET)
        if _read(step + _KIND) == _ARRAY and _read(place):
            _release(_read(place))


def _enter(bound: int, arguments: int, keywords: int) -> int:
    """A `PyCFunctionWithKeywords`, bound to a tuple that starts with the plan's address."""
    plan = _as_int(_item(bound, 0))
    first, size = plan + _HEADER, _read(plan + _BYTES)
    middle = first + _read(plan + _ARGUMENT_STEPS) * _STEP
    end = first + _read(plan + _ALL_STEPS) * _STEP
    memory, result = _on_stack(size + end - first), 0
    stack = memory + size
    _write(stack, arguments)
    _unbox(first, middle, memory, stack, _read(plan + _COUNTS_REFERENCES))
    if not _error() and _run(_read(plan + _ENTRY), memory, memory + _read(end - _STEP + _OFFSET)):
        result = _box(middle, end, memory, stack, _read(plan + _NDARRAY))
        if _read(plan + _OWNS_RESULT):
            _release_arrays(middle, end, memory)
    _release_arrays(first, middle, memory)
    if _error():
        _decref(result)
        return 0
    return result


_entry_kernel = Kernel(_enter, _nrt=False, no_cfunc_wrapper=False)


class _Method(ctypes.Structure):
    """CPython's `PyMethodDef`."""

    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


_WITH_KEYWORDS = 3  # METH_VARARGS | METH_KEYWORDS
_new_function = ctypes.PYFUNCTYPE(
    ctypes.py_object, ctypes.POINTER(_Method), ctypes.py_object, ctypes.c_void_p
)(("PyCFunction_NewEx", ctypes.pythonapi))


@functools.cache
def _method() -> _Method:
    return _Method(b"kernel", _entry_kernel.address((_P, _P, _P), C_ENTRY), _WITH_KEYWORDS, None)


def _is_word_aligned(kind: Any) -> bool:
    if isinstance(kind, types.BaseTuple):
        return any(map(_is_word_aligned, kind))
    return not isinstance(kind, types.Boolean)


def _aligned(offset: int, kind: Any) -> int:
    return offset + -offset % _WORD if _is_word_aligned(kind) else offset


def _lay_out(kind: Any, offset: int, steps: list[list[Any]]) -> int:
    """Add the steps of a value, laid out as C would from `offset`, and return where it ends."""
    start = end = _aligned(offset, kind)
    if isinstance(kind, types.BaseTuple):
        for part in kind:
            end = _lay_out(part, end, steps)
        steps.append([_TUPLE, start, len(kind), getattr(kind, "instance_class", 0), 0])
        return _aligned(end, kind)
    if type(kind) is types.Array:
        steps.append([_ARRAY, start, kind.ndim, as_dtype(kind.dtype), int(kind.mutable)])
        return start + (5 + 2 * kind.ndim) * _WORD  # Numba's `arystruct_t`
    if types.unliteral(kind) not in _SCALARS:
        raise _Indescribable
    steps.append([_SCALARS[types.unliteral(kind)], start, 0, None, 0])
    return start + (_WORD if _is_word_aligned(kind) else 1)


def python_entry(kernel: Kernel, argument_types: Sequence[Any]) -> Any:
    """A built-in function that calls the kernel, or None if a plan cannot describe its types."""
    steps: list[list[Any]] = []
    try:
        size = _lay_out(types.Tuple(argument_types), 0, steps)
        argument_steps = len(steps)
        size = _lay_out(kernel.load(argument_types).result, _aligned(size, _P), steps)
    except _Indescribable:
        return None
    owns_result = kernel.targetoptions["_nrt"]
    # A view of an argument can only keep it alive if the argument is counted.
    counts = owns_result or any(step[0] == _ARRAY for step in steps[argument_steps:])
    entry = kernel.address(argument_types, PACKED_ENTRY)
    words = [entry, counts, owns_result, argument_steps, len(steps), _aligned(size, _P), np.ndarray]
    words += [word for step in steps for word in step]
    plan = np.array([word if isinstance(word, int) else id(word) for word in words], np.intp)
    return _new_function(_method(), (plan.ctypes.data, plan, words), None)
