"""What solves leave behind, in the user's own variables."""

from __future__ import annotations

from typing import NamedTuple

from adaagm_fast._certificate.proof import proof
from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.jit import portable
from adaagm_fast._compile.simd import Array
from adaagm_fast._linear.solve import best_value
from adaagm_fast._method.state import points, progress
from adaagm_fast._model.model import Model, to_user
from adaagm_fast._model.search import Search

# The columns of `Answers.outcomes`.
STATUS, FUN, OPTIMALITY, NIT, NFEV, GAP = range(6)


class Answers(NamedTuple):
    """The first axis has an entry for each solve."""

    coefficients: Array  # (solves, columns, outputs)
    intercepts: Array  # (solves, outputs)
    thresholds: Array  # (solves, outputs)
    outcomes: Array
    separating: Array  # (solves, columns + 1): not 0 where the direction of NO_MINIMISER is


@portable
def new_answers(solves: int, columns: int, outputs: int) -> Answers:
    x, outcomes = empty((solves, columns, outputs)), empty((solves, GAP + 1))
    separating = zeros((solves, columns + 1))
    return Answers(x, empty((solves, outputs)), empty((solves, outputs)), outcomes, separating)


@portable
def write_answer(answers: Answers, i: int, model: Model, search: Search) -> None:
    s, outcome = progress(search.run), answers.outcomes[i]
    to_user(model.origin, search.run.best_x, answers.coefficients[i], answers.intercepts[i])
    for k in range(model.shape.outputs):
        answers.thresholds[i, k] = model.delta[k] * model.origin.unit[k]
    outcome[STATUS], outcome[FUN] = s.status, best_value(model, search)
    outcome[OPTIMALITY], outcome[NIT], outcome[NFEV] = (
        points(search.run).best_optimality,
        s.nit,
        s.nfev,
    )
    outcome[GAP] = proof(search).gap
    for j in range(search.separating.size):
        answers.separating[i, j] = search.separating[j]
