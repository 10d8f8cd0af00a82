"""The face on which a quadratic model, with the L1 penalty and the bounds, is least.

Coordinate sweeps release unknowns, many at a time. Newton's steps on the face drop those that they
would carry past a bound or through zero. Every move lowers the model, so it may stop at any time.
"""

from __future__ import annotations

from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.vectors import add_multiple, copy, dot, fill, larger
from adaagm_fast._metrics.updated_factor import (
    VACANT,
    Factor,
    append,
    factor_anew,
    remove,
    slots_in_use,
    solve_by_slot,
)
from adaagm_fast._penalties.penalty import (
    changes_face,
    is_free,
    next_edge,
    optimal_range,
    proximal_step,
    step_to_edge,
)

# The rows of `table` that follow a penalty's L1, LOWER and UPPER.
POINT, GRADIENT, _TRIAL, _CHANGE, _FREE, _STEP, _DESCENT, _WORK = range(3, 11)
TABLE_ROWS = 11

_NOISE = 1e-28  # of the squared terms in the predictions: a release must gain more
_MOST_CYCLES = 40
_MOST_WORK = 3e8  # nanoseconds, so that Ctrl-C is answered
_FACTORING, _UPDATING = 0.012, 0.5  # nanoseconds for each f^3 and f^2, with f free unknowns
_SWEEPS = 8  # free unknowns for each sweep that costs less than factoring them
_FEW = 4  # changes that are made one at a time, however small the face is
_PROJECTED_LENGTHS = (1.0, 0.25)


@inlined
def _on_face(table: Array, j: int) -> float:
    """The gradient at a free unknown, penalty included."""
    return table[GRADIENT, j] - optimal_range(table, j, table[POINT, j])[0]


@inlined
def _are_many(changes: int, free: int) -> bool:
    """Whether factoring anew is cheaper than updating."""
    return changes > _FEW + free * _FACTORING / _UPDATING


@kernel
def _sweep(table: Array, hessian: Array, noise: float) -> int:
    """Returns how many unknowns have changed their state."""
    changes = 0
    for j in range(len(hessian)):
        old, own = table[POINT, j], hessian[j, j]
        new = proximal_step(table, j, old, table[GRADIENT, j], own)
        if (new - old) * own * (new - old) > noise:
            add_multiple(table[GRADIENT], new - old, hessian[j], table[GRADIENT])
            changes += changes_face(table, j, old, new)
            table[POINT, j] = new
    return changes


@kernel
def _match_factor(table: Array, hessian: Array, factor: Factor) -> float:
    """Make it that of the free unknowns. Returns the work."""
    free = arrivals = departures = 0
    for j in range(len(hessian)):
        is_wanted, is_in = is_free(table, j, table[POINT, j]), factor.slots[j] != VACANT
        table[_FREE, j], free = 1.0 if is_wanted else 0.0, free + is_wanted
        arrivals, departures = arrivals + (is_wanted > is_in), departures + (is_in > is_wanted)
    used = slots_in_use(factor) + arrivals
    if _are_many(larger(arrivals + departures, (used - free) // _FEW), free) or used > len(hessian):
        factor_anew(factor, hessian, table[_FREE], table[_WORK])
        return _FACTORING * float(free) ** 3
    for j in range(len(hessian) if departures else 0):
        if factor.slots[j] != VACANT and not table[_FREE, j]:
            remove(factor, j, table[_WORK])
    for j in range(len(hessian) if arrivals else 0):
        if factor.slots[j] == VACANT and table[_FREE, j]:
            append(factor, hessian, j, table[_WORK])
    return _UPDATING * (arrivals + departures) * used * used


@kernel
def _predict_change(table: Array, hessian: Array) -> float:
    """Of the model's value and, in _CHANGE, of its gradient, from the point to the trial."""
    fill(table[_CHANGE], 0.0)
    linear = squares = 0.0
    for j in range(len(hessian)):
        step = table[_TRIAL, j] - table[POINT, j]
        if step:
            add_multiple(table[_CHANGE], step, hessian[j], table[_CHANGE])
            linear += step * _on_face(table, j)
    for j in range(len(hessian)):
        squares += (table[_TRIAL, j] - table[POINT, j]) * table[_CHANGE, j]
    return linear + 0.5 * squares


@kernel
def _accept_trial(table: Array) -> None:
    copy(table[_TRIAL], table[POINT])
    add_multiple(table[GRADIENT], 1.0, table[_CHANGE], table[GRADIENT])


@inlined
def _newton_step(table: Array, factor: Factor) -> tuple[float, int, int]:
    """From the trial. Returns how much of it is possible, the slot that blocks, and how many do."""
    length, first, blocked = 1.0, VACANT, 0
    copy(table[_DESCENT], table[_STEP])
    solve_by_slot(factor, table[_STEP])
    for slot in range(slots_in_use(factor)):
        j, step = factor.members[slot], table[_STEP, slot]
        if j != VACANT and step:
            reach = (next_edge(table, j, table[_TRIAL, j], step) - table[_TRIAL, j]) / step
            blocked += reach <= 1.0
            length, first = (reach, slot) if reach <= length else (length, first)
    return length, first, blocked


@kernel
def _advance_trial(table: Array, factor: Factor, length: float) -> None:
    for slot in range(slots_in_use(factor)):
        j = factor.members[slot]
        if j != VACANT:
            table[_TRIAL, j] = step_to_edge(table, j, table[_TRIAL, j], length * table[_STEP, slot])


@kernel
def _projects(table: Array, hessian: Array, factor: Factor, possible: float) -> bool:
    """Drop all that block a longer step, if that is better than stopping at the first."""
    gain = dot(table[_DESCENT], table[_STEP]) * possible * (1.0 - 0.5 * possible)
    for length in _PROJECTED_LENGTHS:
        if length > possible:
            _advance_trial(table, factor, length)
            if _predict_change(table, hessian) < -gain:
                _accept_trial(table)
                return True
            copy(table[POINT], table[_TRIAL])
    return False


@inlined
def _minimise_on_face(table: Array, hessian: Array, factor: Factor, allowed: float) -> float:
    """Or on the face that is left of it. Returns the work."""
    work, is_new = 0.0, True
    while work < allowed:
        if is_new:
            work += _match_factor(table, hessian, factor)
            copy(table[POINT], table[_TRIAL])
            fill(table[_DESCENT], 0.0)
            for slot in range(slots_in_use(factor)):
                j = factor.members[slot]
                table[_DESCENT, slot] = 0.0 if j == VACANT else -_on_face(table, j)
        length, first, blocked = _newton_step(table, factor)
        work += 2.0 * _UPDATING * slots_in_use(factor) ** 2
        is_new = is_new and blocked > _FEW and _projects(table, hessian, factor, length)
        if is_new:
            continue
        j = factor.members[larger(first, 0)]
        edge = next_edge(table, j, table[_TRIAL, j], table[_STEP, first]) if blocked else 0.0
        _advance_trial(table, factor, length)
        if not blocked:
            break
        table[_TRIAL, j] = edge
        remove(factor, j, table[_WORK])
        # Along Newton's step, the gradient on the face shrinks in proportion.
        add_multiple(table[_DESCENT], -length, table[_DESCENT], table[_DESCENT])
        table[_DESCENT, first] = 0.0
    if not is_new:
        _predict_change(table, hessian)
        _accept_trial(table)
    return work


@kernel
def find_face(table: Array, hessian: Array, factor: Factor) -> float:
    """Move the table's point and its gradient. The factor follows. Returns the work."""
    size, noise, work = len(hessian), 0.0, 0.0
    for j in range(size):
        x, derivative = table[POINT, j], table[GRADIENT, j]
        noise += _NOISE * (x * hessian[j, j] * x + derivative * (derivative / hessian[j, j]))
    for _ in range(_MOST_CYCLES):
        work += _minimise_on_face(table, hessian, factor, _MOST_WORK)
        changes = _sweep(table, hessian, noise) if work < _MOST_WORK else 0
        if changes == 0:
            break
        free = slots_in_use(factor) + changes
        for _ in range(free // _SWEEPS):
            if not _are_many(changes, free):
                break
            changes = _sweep(table, hessian, noise)
            work += 0.25 * _UPDATING * free * size
    return work + _match_factor(table, hessian, factor)
