"""What solves leave behind, in the user's own variables. Each has a row of one table."""

from __future__ import annotations

from typing import NamedTuple

from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array, at, put
from adaagm_fast._compile.structs import Vector
from adaagm_fast._compile.vectors import larger
from adaagm_fast._method.state import points, progress
from adaagm_fast._method.status import CONVERGED
from adaagm_fast._model.model import to_user
from adaagm_fast._model.workspace import Workspace

STATUS, FUN, OPTIMALITY, NIT, NFEV, GAP, OUTCOMES = range(7)


class Answer(NamedTuple):
    coefficients: Vector  # flat, with a row of outputs for each column
    intercepts: Vector
    thresholds: Vector
    outcome: Vector
    direction: Vector  # with NO_MINIMISER: not 0 for its columns, and last for the intercept


@inlined
def answer_size(columns: int, outputs: int) -> int:
    return (columns + 2) * outputs + OUTCOMES + columns + 1


@inlined
def answer_in(row: Array, columns: int, outputs: int) -> Answer:
    a = columns * outputs
    b, c = a + outputs, a + 2 * outputs
    return Answer(row[:a], row[a:b], row[b:c], row[c : c + OUTCOMES], row[c + OUTCOMES :])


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
    for j in range(work.direction.size):
        answer.direction[j] = work.direction[j]
