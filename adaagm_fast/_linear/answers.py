"""What solves leave behind, in the user's own variables. Each has a row of one table."""

from __future__ import annotations

import math
from typing import NamedTuple

from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array, at, part_of, put
from adaagm_fast._compile.structs import Vector
from adaagm_fast._compile.vectors import larger
from adaagm_fast._method.state import points, progress
from adaagm_fast._method.status import BAD_INPUT, CONVERGED, NO_MINIMISER
from adaagm_fast._model.model import to_user
from adaagm_fast._model.workspace import Workspace

STATUS, FUN, OPTIMALITY, NIT, NFEV, GAP, OUTCOMES = range(7)
_CANCELLED = 1e-10  # of its terms: a direction's intercept is then their rounding


class Answer(NamedTuple):
    coefficients: Vector  # flat, with a row of outputs for each column
    intercepts: Vector
    thresholds: Vector
    outcome: Vector
    direction: Vector  # with NO_MINIMISER: like the coefficients, with a last row of intercepts


@inlined
def answer_size(columns: int, outputs: int) -> int:
    return (2 * columns + 3) * outputs + OUTCOMES


@inlined
def answer_in(row: Array, columns: int, outputs: int) -> Answer:
    a = columns * outputs
    b, c = a + outputs, a + 2 * outputs
    return Answer(row[:a], row[a:b], row[b:c], row[c : c + OUTCOMES], row[c + OUTCOMES :])


@glue
def _write_direction(shift: Array, direction: Array, outputs: int, out: Array) -> None:
    columns = out.size // outputs - 1
    for k in range(outputs):
        own = part_of(direction, k, shift.size)
        intercept, terms = own[columns], abs(own[columns])
        for j in range(columns):
            out[j * outputs + k] = own[j]
            intercept, terms = intercept - shift[j] * own[j], terms + abs(shift[j] * own[j])
        out[columns * outputs + k] = intercept if abs(intercept) > _CANCELLED * terms else 0.0


@inlined
def write_answer(work: Workspace, answer: Answer, first: int, repeated: int) -> None:
    """Of the outputs from `first` on. So many of them are also those of the batch before."""
    s, p, origin, outcome = progress(work.run), points(work.run), work.model.origin, answer.outcome
    to_user(origin, work.run.best_x, first, answer.coefficients, answer.intercepts)
    if first == 0:
        outcome[STATUS] = CONVERGED
        outcome[FUN] = outcome[OPTIMALITY] = outcome[NIT] = outcome[NFEV] = outcome[GAP] = 0.0
    for k in range(origin.unit.size):
        unit = at(origin.unit, k)
        put(answer.thresholds, first + k, at(work.model.parameter, k) * unit)
        outcome[FUN] += work.outputs[p.best_slot, k] * unit * unit if k >= repeated else 0.0
    outcome[STATUS] = s.status if s.status != CONVERGED else outcome[STATUS]
    outcome[OPTIMALITY] = larger(outcome[OPTIMALITY], p.best_optimality)
    outcome[NIT], outcome[NFEV] = larger(outcome[NIT], s.nit), larger(outcome[NFEV], s.nfev)
    outcome[GAP] += work.proof.gap
    if s.status == NO_MINIMISER:
        _write_direction(origin.shift, work.direction, answer.intercepts.size, answer.direction)


@kernel
def write_bad_input(row: Array, columns: int, outputs: int) -> None:
    """NaN in the usual shapes, so that code which stores the result goes on."""
    for j in range(row.size):
        row[j] = math.nan
    outcome = answer_in(row, columns, outputs).outcome
    outcome[STATUS], outcome[NIT], outcome[NFEV] = BAD_INPUT, 0.0, 0.0
