"""All the rows that have no best prediction, from the one direction that ended a solve.

That direction may leave some of them alone. So its rows are dropped, and the rest solved again,
until a minimiser exists. A direction keeps the later ones from undoing its gains by being longer.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from adaagm_fast._api.result import Result, name_direction
from adaagm_fast._compile.simd import Array
from adaagm_fast._sources.dispatch import open_source
from adaagm_fast._sources.source import Source
from adaagm_fast._validation.arguments import Limits

_CLEAR = 1e-4  # of the largest gain. Smaller ones are left to the next direction
_MOST_ROUNDS = 100


def _gains(source: Source, direction: Array) -> Array:
    """No row loses, so each one's largest move is a gain. Of classes only differences count."""
    moves = source.multiply(direction[:-1]) + direction[-1]
    return np.ptp(moves, axis=1) if source.is_matrix else np.abs(moves[:, 0])


def _without(source: Source, weight: Array) -> Source | None:
    """None if no problem is left. As shares, two labels need not both be present."""
    A, y, loss, terms = source.arguments()
    if source.classes is not None and not source.is_matrix:
        y, loss = np.asarray(y).reshape(-1) == source.classes[1], "binomial"
    elif source.classes is not None:
        left = np.isin(source.classes, np.asarray(y).reshape(-1)[weight > 0.0])
        if left.sum() < 2:
            return None
        if np.ndim(terms.offset) == 2:
            terms = terms._replace(offset=np.asarray(terms.offset)[:, left])
        if left.sum() == 2 and np.ndim(terms.offset) == 2:
            terms = terms._replace(offset=np.diff(terms.offset)[:, 0])
    return open_source(A, y, loss, terms._replace(sample_weight=weight), "y")


def _within(limits: Limits | None, direction: Array) -> Array:
    """The same amount can be added to all classes, which takes a column away from its one bound."""
    if limits is not None and direction.shape[1] > 1:
        own = direction[:-1]
        own -= np.where(limits.lower.values > -np.inf, own.min(axis=1), 0.0)[:, None]
        own -= np.where(limits.upper.values < np.inf, own.max(axis=1), 0.0)[:, None]
    return direction


def find_separated(
    source: Source, limits: Limits | None, result: Result, solve: Callable[[Source], Result]
) -> None:
    """Complete a NO_MINIMISER result. `solve` takes other rows under the same penalties."""
    given: Any = source.arguments()[3].sample_weight
    weight = np.ones(source.shape.rows) * (1.0 if given is None else np.asarray(given, float))
    direction, separated = result["direction"], np.zeros(len(weight), bool)
    rest: Any = source
    latest, least = direction, np.inf
    for _ in range(_MOST_ROUNDS):
        gains = _gains(rest, latest)
        largest = gains[weight > 0.0].max()
        found = (gains > _CLEAR * largest) & (weight > 0.0)
        if latest is not direction and latest.shape == direction.shape:
            factor = least / (2.0 * gains[separated].max() + largest)
            direction = direction + factor * latest
        separated, weight = separated | found, np.where(found, 0.0, weight)
        least = _gains(source, direction)[separated].min()
        if not (weight.any() and (rest := _without(source, weight))):
            break
        if (latest := solve(rest)["direction"]) is None:
            break
    direction = _within(limits, direction / np.abs(direction).max())
    result["message"] += name_direction(direction.any(axis=1), source.column_names)
    result["direction"] = direction[:-1] if source.is_matrix else direction[:-1, 0]
    result["separated"] = separated
