"""Eight float64 lanes as a Numba type, so that vectorisation never depends on the optimiser.

LLVM maps the lanes to whatever the CPU has: one AVX-512 register, two of AVX2, four of SSE2 or
NEON. Arrays are indexed flat, must be contiguous, and have no negative indices. With
NUMBA_BOUNDSCHECK=1 every access is checked.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import populate_array

from adaagm_fast._compile.linking import inlined

WIDTH = 8
Lanes = Any  # for annotations: the values exist only in compiled code
Array = Any  # a NumPy array in Python, its Numba counterpart in compiled code

_I1, _I32, _I64 = ir.IntType(1), ir.IntType(32), ir.IntType(64)
FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
INTEGERS = ir.VectorType(_I64, WIDTH)
_FLAGS = ir.VectorType(_I1, WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


class _MaskType(types.Type):
    def __init__(self) -> None:
        super().__init__("LaneMask")


lanes_type, _mask = _LanesType(), _MaskType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, FLOATS))
register_model(_MaskType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLAGS))


@inlined
def padded(count: int) -> int:
    """`count` rounded up to whole groups of lanes."""
    return (count + WIDTH - 1) // WIDTH * WIDTH


def _shuffle(builder: Any, vector: Any, order: Any) -> Any:
    order = list(order)
    return builder.shuffle_vector(vector, vector, ir.VectorType(_I32, len(order))(order))


def broadcast(builder: Any, scalar: Any) -> Any:
    empty = ir.VectorType(scalar.type, WIDTH)(ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, scalar, _I32(0)), [0] * WIDTH)


def lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """A code generator that gives `emit` its arguments with numbers spread over the lanes."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def spread(value: Any, kind: Any) -> Any:
            if kind in (lanes_type, _mask):
                return value
            return broadcast(builder, context.cast(builder, value, kind, types.float64))

        return emit(builder, *map(spread, args, signature.args))

    return generate


def _define(operators: list[Any], result: Any, emit: Callable[..., Any]) -> None:
    def typer(left: Any, right: Any) -> Any:
        fits = all(t == lanes_type or isinstance(t, types.Number) for t in (left, right))
        return result if fits and lanes_type in (left, right) else None

    for function in operators:
        type_callable(function)(lambda context: typer)
        for pair in (
            (lanes_type, lanes_type),
            (lanes_type, types.Number),
            (types.Number, lanes_type),
        ):
            lower_builtin(function, *pair)(lanewise(emit))


# "contract" lets a product and a sum fuse. Nothing is reordered, so results repeat exactly.
FUSE = ("contract",)
_define([operator.add, operator.iadd], lanes_type, lambda b, x, y: b.fadd(x, y, flags=FUSE))
_define([operator.sub, operator.isub], lanes_type, lambda b, x, y: b.fsub(x, y, flags=FUSE))
_define([operator.mul, operator.imul], lanes_type, lambda b, x, y: b.fmul(x, y, flags=FUSE))
_define([operator.truediv], lanes_type, lambda b, x, y: b.fdiv(x, y))
_define([operator.lt], _mask, lambda b, x, y: b.fcmp_ordered("<", x, y))
_define([operator.gt], _mask, lambda b, x, y: b.fcmp_ordered(">", x, y))


def _llvm(builder: Any, name: str, result: Any, *args: Any) -> Any:
    function_type = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), args)


@intrinsic
def splat(typing_context: Any, number: Any) -> Any:
    return lanes_type(number), lanewise(lambda builder, lanes: lanes)


@intrinsic
def where(typing_context: Any, mask: Any, if_true: Any, if_false: Any) -> Any:
    return lanes_type(mask, if_true, if_false), lanewise(lambda b, *args: b.select(*args))


@intrinsic
def magnitude(typing_context: Any, lanes: Any) -> Any:
    return lanes_type(lanes), lanewise(lambda b, x: _llvm(b, f"llvm.fabs.v{WIDTH}f64", FLOATS, x))


@intrinsic
def square_root(typing_context: Any, lanes: Any) -> Any:
    return lanes_type(lanes), lanewise(lambda b, x: _llvm(b, f"llvm.sqrt.v{WIDTH}f64", FLOATS, x))


@intrinsic
def any_lane(typing_context: Any, mask: Any) -> Any:
    name = f"llvm.vector.reduce.or.v{WIDTH}i1"
    return types.boolean(mask), lanewise(lambda b, flags: _llvm(b, name, _I1, flags))


@intrinsic
def total(typing_context: Any, lanes: Any) -> Any:
    """The sum of the lanes, by halves."""

    def emit(builder: Any, vector: Any) -> Any:
        while half := vector.type.count // 2:
            low = _shuffle(builder, vector, range(half))
            vector = builder.fadd(low, _shuffle(builder, vector, range(half, 2 * half)))
        return builder.extract_element(vector, _I32(0))

    return types.float64(lanes), lanewise(emit)


@intrinsic
def greatest(typing_context: Any, lanes: Any) -> Any:
    name = f"llvm.vector.reduce.fmax.v{WIDTH}f64"
    return types.float64(lanes), lanewise(lambda b, x: _llvm(b, name, ir.DoubleType(), x))


def _first(builder: Any, count: Any) -> Any:
    return builder.icmp_signed("<", INTEGERS(list(range(WIDTH))), broadcast(builder, count))


@intrinsic
def first_lanes(typing_context: Any, count: Any) -> Any:
    """A mask of the first `count` lanes."""
    return _mask(types.intp), lambda context, builder, signature, args: _first(builder, args[0])


def _address(context: Any, builder: Any, signature: Any, args: Any, count: Any) -> Any:
    """The address of array[index], the first two arguments, where `count` items are touched."""
    kind, index = signature.args[0], args[1]
    if kind.layout != "C":
        raise TypeError(f"a contiguous array is needed, not {kind}")
    position = context.data_model_manager[kind].get_field_position
    if numba.config.BOUNDSCHECK and count is not None:
        for end in index, builder.add(index, builder.sub(count, _I64(1))):
            cgutils.do_boundscheck(
                context, builder, end, builder.extract_value(args[0], position("nitems"))
            )
            with cgutils.if_unlikely(builder, builder.icmp_signed("<", end, _I64(0))):
                context.call_conv.return_user_exc(builder, IndexError, ("negative index",))
    return builder.gep(
        builder.extract_value(args[0], position("data")), [index], inbounds=count is not None
    )


def _as_vector(builder: Any, pointer: Any, dtype: Any) -> tuple[Any, Any]:
    vector = ir.VectorType(ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType(), WIDTH)
    return builder.bitcast(pointer, vector.as_pointer()), vector


@intrinsic
def load(typing_context: Any, array: Any, index: Any) -> Any:
    """array[index : index + WIDTH] of float32 or float64."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, _I64(WIDTH))
        pointer, vector = _as_vector(builder, address, array.dtype)
        loaded = builder.load(pointer, align=array.dtype.bitwidth // 8)
        return loaded if vector == FLOATS else builder.fpext(loaded, FLOATS)

    return lanes_type(array, types.intp), generate


@intrinsic
def load_first(typing_context: Any, array: Any, index: Any, count: Any) -> Any:
    """`count` items (1 to WIDTH), then zeros. Nothing past them is touched."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, args[2])
        pointer, vector = _as_vector(builder, address, array.dtype)
        bits = array.dtype.bitwidth
        name = f"llvm.masked.load.v{WIDTH}f{bits}.p0"
        mask = _first(builder, args[2])
        loaded = _llvm(builder, name, vector, pointer, _I32(bits // 8), mask, vector(None))
        return loaded if vector == FLOATS else builder.fpext(loaded, FLOATS)

    return lanes_type(array, types.intp, types.intp), generate


@intrinsic
def store(typing_context: Any, array: Any, index: Any, lanes: Any) -> Any:
    if array.dtype != types.float64 or not array.mutable or lanes != lanes_type:
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args, _I64(WIDTH))
        builder.store(args[2], _as_vector(builder, address, array.dtype)[0], align=8)

    return types.none(array, types.intp, lanes), generate


@intrinsic
def add_totals(typing_context: Any, array: Any, index: Any, four: Any) -> Any:
    """array[index + k] += total(four[k]) for each of the four."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def fold(x: Any, y: Any, *orders: list[int]) -> Any:
            masks = (ir.VectorType(_I32, 4)(order) for order in orders)
            return builder.fadd(*(builder.shuffle_vector(x, y, mask) for mask in masks))

        vectors = cgutils.unpack_tuple(builder, args[2])
        a, b, c, d = (fold(x, x, [0, 1, 2, 3], [4, 5, 6, 7]) for x in vectors)
        pairs = (fold(x, y, [0, 4, 2, 6], [1, 5, 3, 7]) for x, y in ((a, b), (c, d)))
        sums = fold(*pairs, [0, 1, 6, 7], [2, 3, 4, 5])
        address = _address(context, builder, signature, args, _I64(4))
        pointer = builder.bitcast(address, sums.type.as_pointer())
        builder.store(builder.fadd(builder.load(pointer, align=8), sums), pointer, align=8)

    return types.none(array, types.intp, four), generate


def _each_spaced(context: Any, builder: Any, signature: Any, args: Any) -> Iterator[Any]:
    """Yield each lane below `count` with its address, inside the branch that guards it."""
    array, index, spacing, count = args[:4]
    for lane in range(WIDTH):
        with builder.if_then(builder.icmp_signed("<", _I64(lane), count), likely=True):
            place = builder.add(index, builder.mul(spacing, _I64(lane)))
            yield _I32(lane), _address(context, builder, signature, (array, place), _I64(1))


@intrinsic
def load_spaced(typing_context: Any, array: Any, index: Any, spacing: Any, count: Any) -> Any:
    """Up to `count` float64 items that lie `spacing` apart, then zeros."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = cgutils.alloca_once_value(builder, FLOATS(None))
        for lane, address in _each_spaced(context, builder, signature, args):
            item = builder.load(address)
            builder.store(builder.insert_element(builder.load(lanes), item, lane), lanes)
        return builder.load(lanes)

    return lanes_type(array, types.intp, types.intp, types.intp), generate


@intrinsic
def store_spaced(
    typing_context: Any, array: Any, index: Any, spacing: Any, count: Any, lanes: Any
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for lane, address in _each_spaced(context, builder, signature, args):
            builder.store(builder.extract_element(args[4], lane), address)

    return types.none(array, types.intp, types.intp, types.intp, lanes), generate


@intrinsic
def at(typing_context: Any, array: Any, index: Any) -> Any:
    """array[index], widened to float64 or intp."""
    wide = types.float64 if isinstance(array.dtype, types.Float) else types.intp

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        item = builder.load(_address(context, builder, signature, args, _I64(1)))
        return context.cast(builder, item, array.dtype, wide)

    return wide(array, types.intp), generate


@intrinsic
def put(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    """array[index] = value."""
    if not array.mutable:
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, _I64(1)))

    return types.none(array, types.intp, array.dtype), generate


@intrinsic
def as_rows(typing_context: Any, array: Any, count: Any) -> Any:
    """A view of a contiguous array as `count` rows. It does not keep the array alive."""
    view_type = array.copy(ndim=2)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = context.make_array(array)(context, builder, args[0])
        view = context.make_array(view_type)(context, builder)
        shape = [args[1], builder.sdiv(source.nitems, args[1])]
        strides = [builder.mul(shape[1], source.itemsize), source.itemsize]
        populate_array(view, source.data, shape, strides, source.itemsize, meminfo=None)
        return view._getvalue()

    return view_type(array, types.intp), generate


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Start moving array[index] to the second-level cache. Any index is harmless."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args, None)
        pointer = builder.bitcast(address, cgutils.voidptr_t)
        _llvm(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, _I32(0), _I32(2), _I32(1))

    return types.none(array, types.intp), generate


def part_of(array: Array, k: int, size: int) -> Array:
    """Part number k of a contiguous array, as a vector. It does not keep the array alive."""
    return array.reshape(-1)[k * size : (k + 1) * size]


type_callable(part_of)(lambda context: lambda array, k, size: array.copy(ndim=1))


@lower_builtin(part_of, types.Array, types.Integer, types.Integer)
def _part_of(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array, k, size = args
    start = _address(context, builder, signature, (array, builder.mul(k, size)), size)
    view = context.make_array(signature.return_type)(context, builder)
    item_size = _I64(signature.return_type.dtype.bitwidth // 8)
    populate_array(view, start, [size], [item_size], item_size, meminfo=None)
    return view._getvalue()
