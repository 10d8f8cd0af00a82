"""The compiled loop of `fit_many`. Each thread makes its fits in one region of memory."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from adaagm_fast._api.attempt import Arguments, Definition, define, solves
from adaagm_fast._compile.allocation import integer_zeros
from adaagm_fast._compile.clock import SLICE, seconds
from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.regions import Region, mark_of, release, with_region
from adaagm_fast._compile.shelf import take_region
from adaagm_fast._compile.simd import WIDTH, Array
from adaagm_fast._compile.threads import SERIAL, for_each_chunk, pool_launcher
from adaagm_fast._compile.vectors import smaller
from adaagm_fast._compile.views import replaced
from adaagm_fast._kernels.any_matrix import AnyMatrix, rows_of
from adaagm_fast._linear.answers import write_bad_input
from adaagm_fast._method.parameters import ESTIMATE
from adaagm_fast._validation.arguments import ABSENT, Limits, Numbers, Options, Terms
from adaagm_fast._validation.compiled_arguments import converted


class Batch(NamedTuple):
    """Consecutive fits. Fit i has the entries of `y` from starts[i] up to starts[i + 1]."""

    matrix: AnyMatrix  # its rows are numbered in the same way, unless it is shared
    is_shared: bool
    starts: Array
    y: Array
    weight: Array  # like `y`; or one fit's, for all of them; or empty
    offset: Array  # the same
    x0: Array  # a row for each fit, or none
    chunk: int  # the fits that share their work. Threads take whole chunks, so the bits repeat
    answers: Array


@inlined
def _vector(values: Array, like: Numbers) -> Numbers:
    return replaced(
        like, values=values, ndim=1 if values.size else ABSENT, length=values.size, width=1
    )


@inlined
def _own_part(values: Array, batch: Batch, first: int, last: int) -> Array:
    return values[first:last] if values.size == batch.y.size else values


@kernel
def _fit_chunk(
    memory: Region, chunk: int, batch: Batch, shared: Definition, options: Options, next_look: float
) -> None:
    """The matrix's work is kept on a shelf with one slot, and freed with the region."""
    shelf = integer_zeros(WIDTH * batch.is_shared, memory)
    like, columns = shared.target, batch.matrix.columns
    for i in range(chunk * batch.chunk, smaller((chunk + 1) * batch.chunk, len(batch.answers))):
        mark, first, last = mark_of(memory), batch.starts[i], batch.starts[i + 1]
        matrix = batch.matrix if batch.is_shared else rows_of(batch.matrix, first, last, memory)
        weight = _vector(_own_part(batch.weight, batch, first, last), like)
        offset = _vector(_own_part(batch.offset, batch, first, last), like)
        terms = replaced(shared.terms, sample_weight=weight, offset=offset)
        d = replaced(
            shared,
            matrix=matrix,
            target=_vector(batch.y[first:last], like),
            terms=terms,
            shelf=shelf,
        )
        x0 = replaced(options.x0, x=_vector(batch.x0[i] if len(batch.x0) else batch.y[:0], like))
        if not solves(memory, d, replaced(options, x0=x0), batch.answers[i], next_look):
            write_bad_input(batch.answers[i], columns, 1)
        release(memory, mark)
    if shelf.size and shelf[0]:
        take_region(shelf, memory)


_fit_chunk_in_region = with_region(_fit_chunk)


@kernel
def _task(chunk: int, batch: Batch, shared: Definition, options: Options, next_look: float) -> None:
    _fit_chunk_in_region(chunk, batch, shared, options, next_look)


@kernel
def _fit_batch(memory: Region, batch: Batch, common: tuple[Any, ...], parallel: bool) -> None:
    loss, custom, (delta, l2, fit_intercept, power, dispersion), limits, entries, s, max_time = (
        common
    )
    threshold, exponent = None if math.isnan(delta) else delta, None if math.isnan(power) else power
    excess = None if math.isnan(dispersion) else dispersion
    terms = Terms(threshold, l2, fit_intercept, None, None, False, exponent, excess, None)
    given = Arguments(loss, batch.y, terms, Limits(*limits), None)
    shared = replaced(define(memory, batch.matrix, given), custom=custom)
    tikhonov = replaced(shared.target, values=entries, ndim=2, width=batch.matrix.columns)
    shared = replaced(shared, terms=replaced(shared.terms, tikhonov=tikhonov))
    step = None if s.initial_step == ESTIMATE else s.initial_step
    method = s.restart, s.precondition, s.constants, step
    options = Options(*((None, s.tol, s.max_iter, max_time) + method + (None, False, False)))  # noqa: RUF005
    chunks, launcher = (
        (len(batch.answers) - 1) // batch.chunk + 1,
        pool_launcher() if parallel else SERIAL,
    )
    for_each_chunk(
        launcher, chunks, _task, (batch, shared, converted(options, memory), seconds() + SLICE)
    )


_fit_batch_in_region = with_region(_fit_batch)


@kernel
def fit_batch(batch: Batch, common: tuple[Any, ...], parallel: bool) -> None:
    """`common` is what all the fits share."""
    _fit_batch_in_region(batch, common, parallel)
