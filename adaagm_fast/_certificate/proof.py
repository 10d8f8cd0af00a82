"""How far a solve has come with its proof."""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import zero_records
from adaagm_fast._compile.jit import kernel, portable
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.records import fields, layout
from adaagm_fast._compile.simd import Array
from adaagm_fast._method.state import Run, points, progress
from adaagm_fast._method.status import CONVERGED, MAX_ITER, NOT_FINITE, ROUNDING
from adaagm_fast._method.stopping import end_run
from adaagm_fast._model.search import Search

_FIRST_DUE, _LEAST_WAIT = 1000, 100  # evaluations


class Proof:
    gap: float  # at the best point, in the user's units
    last_excess: float  # how many times too large this rung's last bound was
    stalled_value: float  # the value at the last stall
    due_at: int  # the count of evaluations at which a run is judged, though short of its target
    rung: int  # of the ladder of bounds
    rounds: int  # times that the run has gone on from the last rung
    polishes: int  # Newton steps that only refined the last one
    final: bool  # the run's status stands


_LAYOUT = layout(Proof)


@inlined
def proof(search: Search) -> Proof:
    return fields(search.proof)


@portable
def blank_proof() -> Array:
    record = zero_records(1, _LAYOUT)
    p = fields(record)
    p.gap = p.last_excess = p.stalled_value = math.inf
    p.due_at = _FIRST_DUE
    return record


@kernel
def clear_proof(search: Search) -> None:
    """For a run that goes on to another problem."""
    proof(search).gap, proof(search).final = math.inf, False


@inlined
def awaits_verdict(search: Search) -> bool:
    status, has_point = progress(search.run).status, points(search.run).best_optimality < math.inf
    is_open = status in (CONVERGED, ROUNDING, MAX_ITER) or (status == NOT_FINITE and has_point)
    return is_open and not proof(search).final


@inlined
def is_overdue(search: Search) -> bool:
    """A value that sinks for ever shows no stall, while rounding may hold up the optimality."""
    return progress(search.run).nfev >= proof(search).due_at


@inlined
def note_verdict(search: Search) -> None:
    proof(search).due_at = 2 * progress(search.run).nfev + _LEAST_WAIT


@inlined
def has_stalled(run: Run) -> bool:
    """Steps along a direction that only rounding drives may also overflow."""
    return progress(run).status in (ROUNDING, NOT_FINITE) or points(run).best_optimality == 0.0


@inlined
def is_out_of_iterations(run: Run) -> bool:
    return progress(run).nit >= progress(run).max_iter


@inlined
def is_over(run: Run) -> bool:
    return has_stalled(run) or is_out_of_iterations(run)


@kernel
def finalise(search: Search, status: int) -> None:
    proof(search).final = True
    end_run(search.run, status)


@inlined
def note_gap(search: Search, gap: float) -> None:
    proof(search).gap = gap


@inlined
def climb(search: Search, rung: int) -> None:
    proof(search).rung, proof(search).last_excess = rung, math.inf


@kernel
def note_excess(search: Search, times: float) -> float:
    """Returns the one before."""
    last, proof(search).last_excess = proof(search).last_excess, times
    return last


@kernel
def note_round(search: Search) -> float:
    """Returns how far the value has fallen since the last stall."""
    p, value = proof(search), points(search.run).best_value
    fall = p.stalled_value - value
    p.rounds += 1
    if has_stalled(search.run):
        p.stalled_value = value
    return fall


@inlined
def count_polishes(search: Search, count: int) -> None:
    proof(search).polishes = count
