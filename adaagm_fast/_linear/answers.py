"""What solves leave behind, in the user's own variables."""

from __future__ import annotations

from typing import NamedTuple

from adaagm_fast._certificate.proof import proof
from adaagm_fast._compile.allocation import empty, zeros
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.simd import Array
from adaagm_fast._method.state import points, progress
from adaagm_fast._model.model import Model, to_user, user_value
from adaagm_fast._model.problem import Origin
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


@kernel
def _write(answers: Answers, i: int, origin: Origin, delta: Array, search: Search) -> None:
    s, p, outcome = progress(search.run), points(search.run), answers.outcomes[i]
    to_user(origin, search.run.best_x, answers.coefficients[i], answers.intercepts[i])
    for k in range(len(delta)):
        answers.thresholds[i, k] = delta[k] * origin.unit[k]
    outcome[STATUS], outcome[FUN] = s.status, user_value(origin, search.outputs[p.best_slot])
    outcome[OPTIMALITY], outcome[GAP] = p.best_optimality, proof(search).gap
    outcome[NIT], outcome[NFEV] = s.nit, s.nfev
    for j in range(search.separating.size):
        answers.separating[i, j] = search.separating[j]


@portable
def write_answer(answers: Answers, i: int, model: Model, search: Search) -> None:
    _write(answers, i, model.origin, model.delta, search)
