"""A Cholesky factor R'R of some of a matrix's rows and columns, which come and go.

R is the upper triangle of a square with zeros below it. An unknown that leaves turns its slot into
a row and column of the identity, so nothing is moved until all is factored anew.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from adaagm_fast._compile.allocation import integer_zeros
from adaagm_fast._compile.jit import allocating_kernel, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.serial_blas import routine
from adaagm_fast._compile.simd import (
    WIDTH,
    Array,
    at,
    first_lanes,
    load,
    put,
    splat,
    store,
    total,
    where,
)
from adaagm_fast._compile.structs import Indices, Table
from adaagm_fast._compile.vectors import dot, fill, larger
from adaagm_fast._kernels.lapack import SMALL

VACANT = -1
DAMPING = 1e-11  # of the diagonal: just clear of the rounding in a large matrix's sums

_LOWER = ord("L")  # to Fortran
_dpotrf = routine("dpotrf")


class Factor(NamedTuple):
    upper: Table
    members: Indices  # each slot's unknown, or VACANT; and last the number of slots in use
    slots: Indices  # each unknown's slot, or VACANT


@inlined
def slots_in_use(factor: Factor) -> int:
    return at(factor.members, len(factor.upper))


@kernel
def clear_factor(factor: Factor) -> None:
    for j in range(len(factor.upper)):
        factor.slots[j] = VACANT
    factor.members[len(factor.upper)] = 0


@kernel
def _solve_forward(factor: Factor, vector: Array) -> None:
    upper, stride, used = factor.upper, len(factor.upper), slots_in_use(factor)
    for i in range(used):
        solved = at(vector, i) * (1.0 / at(upper, i * stride + i))
        for j in range(i & -WIDTH, used, WIDTH):
            store(vector, j, load(vector, j) - solved * load(upper, i * stride + j))
        put(vector, i, solved)


@kernel
def solve_by_slot(factor: Factor, vector: Array) -> None:
    """vector = inverse(R'R) @ vector. It must be 0 from the last slot to the end of its lanes."""
    upper, stride, used = factor.upper, len(factor.upper), slots_in_use(factor)
    _solve_forward(factor, vector)
    for i in range(used - 1, -1, -1):
        given, products = at(vector, i), splat(0.0)
        put(vector, i, 0.0)
        for j in range(i & -WIDTH, used, WIDTH):
            products += load(upper, i * stride + j) * load(vector, j)
        put(vector, i, (given - total(products)) * (1.0 / at(upper, i * stride + i)))


@kernel
def append(factor: Factor, matrix: Array, unknown: int, work: Array) -> None:
    upper, stride, slot = factor.upper, len(factor.upper), slots_in_use(factor)
    fill(work, 0.0)
    for i in range(slot):
        member = at(factor.members, i)
        put(work, i, 0.0 if member == VACANT else matrix[unknown, member])
    _solve_forward(factor, work)
    for i in range(slot + 1):
        if slot % WIDTH == 0 or i == slot:
            store(upper, i * stride + (slot & -WIDTH), splat(0.0))
        put(upper, i * stride + slot, at(work, i))
    own = matrix[unknown, unknown]
    upper[slot, slot] = math.sqrt(larger(own - dot(work, work), DAMPING * own))
    factor.members[slot], factor.members[stride], factor.slots[unknown] = unknown, slot + 1, slot


@kernel
def remove(factor: Factor, unknown: int, work: Array) -> None:
    """Its row is rotated into those below."""
    upper, stride, used = factor.upper, len(factor.upper), slots_in_use(factor)
    slot = at(factor.slots, unknown)
    for j in range(slot & -WIDTH, used, WIDTH):
        store(work, j, load(upper, slot * stride + j))
        store(upper, slot * stride + j, splat(0.0))
    for i in range(slot):
        put(upper, i * stride + slot, 0.0)
    work[slot], upper[slot, slot] = 0.0, 1.0
    for i in range(slot + 1, used):
        pivot, other = at(upper, i * stride + i), at(work, i)
        radius = math.sqrt(pivot * pivot + other * other)
        cosine, sine = pivot / radius, other / radius
        for j in range(i & -WIDTH, used if other else 0, WIDTH):
            row, rest = load(upper, i * stride + j), load(work, j)
            store(upper, i * stride + j, cosine * row + sine * rest)
            store(work, j, cosine * rest - sine * row)
        put(work, i, 0.0)
    factor.members[slot] = factor.slots[unknown] = VACANT


@allocating_kernel
def _by_lapack(upper: Array, count: int) -> bool:
    """LAPACK may overwrite the other triangle, of which the lanes around the diagonal are read."""
    info = integer_zeros(1)
    _dpotrf((_LOWER, count, upper, len(upper), info))
    for i in range(count):
        for j in range(i & -WIDTH, i):
            upper[i, j] = 0.0
    return info[0] == 0


@kernel
def _by_rows(upper: Array, count: int) -> bool:
    stride = len(upper)
    for i in range(count):
        for j in range(i & -WIDTH, count, WIDTH):
            even, odd = load(upper, i * stride + j), splat(0.0)
            for k in range(0, i - 1, 2):
                even -= at(upper, k * stride + i) * load(upper, k * stride + j)
                odd -= at(upper, (k + 1) * stride + i) * load(upper, (k + 1) * stride + j)
            if i & 1:
                even -= at(upper, (i - 1) * stride + i) * load(upper, (i - 1) * stride + j)
            store(upper, i * stride + j, where(first_lanes(i - j), 0.0, even + odd))
        pivot = at(upper, i * stride + i)
        if not pivot > 0.0:
            return False
        inverse = math.sqrt(pivot) * (1.0 / pivot)
        for j in range(i & -WIDTH, count, WIDTH):
            store(upper, i * stride + j, inverse * load(upper, i * stride + j))
    return True


@kernel
def factor_anew(factor: Factor, matrix: Array, wanted: Array, work: Array) -> None:
    """Of the unknowns that are not 0 in `wanted`."""
    upper, stride, count = factor.upper, len(factor.upper), 0
    clear_factor(factor)
    for j in range(len(matrix)):
        if wanted[j]:
            factor.members[count], factor.slots[j] = j, count
            count += 1
    for i in range(count):
        store(upper, i * stride + (i & -WIDTH), splat(0.0))
        store(upper, i * stride + ((count - 1) & -WIDTH), splat(0.0))
        origin = at(factor.members, i) * matrix.shape[1]
        for j in range(i, count):
            put(upper, i * stride + j, at(matrix, origin + at(factor.members, j)))
    is_factored = _by_rows(upper, count) if count <= SMALL else _by_lapack(upper, count)
    factor.members[stride] = count if is_factored else 0
    for i in range(0 if is_factored else count):  # singly, pivots lost to rounding are replaced
        append(factor, matrix, at(factor.members, i), work)
