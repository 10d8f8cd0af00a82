"""Arithmetic on float64 vectors whose length is a multiple of the SIMD width."""

from __future__ import annotations

import math
from typing import TypeVar

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import WIDTH, Array, load, splat, store, total

Number = TypeVar("Number", int, float)

# One of these factors brings the square of any finite vector's length into range.
_RESCALINGS = (1.0, 2.0**600, 2.0**-600)
_LEAST_SQUARE = 1e-290


@inlined
def larger(first: Number, second: Number) -> Number:
    """Compiles much faster than the built-in `max`."""
    return first if first > second else second


@inlined
def smaller(first: Number, second: Number) -> Number:
    return first if first < second else second


@inlined
def is_finite(number: float) -> bool:
    return abs(number) < math.inf


@inlined
def dot(first: Array, second: Array) -> float:
    products = splat(0.0)
    for j in range(0, first.size, WIDTH):
        products += load(first, j) * load(second, j)
    return total(products)


@inlined
def copy(source: Array, target: Array) -> None:
    for j in range(0, target.size, WIDTH):
        store(target, j, load(source, j))


@inlined
def fill(target: Array, value: float) -> None:
    for j in range(0, target.size, WIDTH):
        store(target, j, splat(value))


@inlined
def add_multiple(base: Array, factor: float, vector: Array, target: Array) -> None:
    """target = base + factor * vector."""
    for j in range(0, target.size, WIDTH):
        store(target, j, load(base, j) + factor * load(vector, j))


@kernel
def length(vector: Array) -> float:
    """The Euclidean norm, also where its square is out of range."""
    for factor in _RESCALINGS:
        squares = splat(0.0)
        for j in range(0, vector.size, WIDTH):
            squares += (factor * load(vector, j)) * (factor * load(vector, j))
        if _LEAST_SQUARE < total(squares) < math.inf:
            return math.sqrt(total(squares)) / factor
    return math.sqrt(dot(vector, vector))
