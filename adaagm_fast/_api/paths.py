"""From the penalties that `Objective.path` is given to its solves."""

from __future__ import annotations

import numbers
from time import monotonic
from typing import Any

import numpy as np

from adaagm_fast._api.dispersion import lacks_dispersion, with_dispersion
from adaagm_fast._api.linear import own_penalties, solve, solve_path
from adaagm_fast._api.result import Result
from adaagm_fast._compile.simd import Array
from adaagm_fast._model.model import from_user, measure
from adaagm_fast._penalties.tikhonov import ENTRY_FIELDS
from adaagm_fast._sources.source import Source
from adaagm_fast._validation.arguments import ABSENT, Limits, Options, convert, to_point
from adaagm_fast._validation.arrays import read_only
from adaagm_fast._validation.rules import LARGEST_ROOT, NO_LIMITS, as_limits, as_number, as_penalty

_TALL_RANGE, _WIDE_RANGE = 1e-3, 1e-2  # as in glmnet, a wide path stops before it interpolates
_FINE = 1e-10  # the tolerance of the fit from which the largest l1 is read
_CLEARANCE = 1.0 + 1e-9  # keeps that l1 clear of the rounding in it


def _listed(name: str, values: Any) -> list[Any]:
    try:
        return list(values)
    except TypeError:
        raise TypeError(f"{name}_values must be a sequence, not {values!r:.60}") from None


def _table(name: str, values: list[Any], columns: int) -> Array:
    """A checked row for each value."""
    table = np.empty((len(values), columns))
    for i, value in enumerate(values):
        try:
            table[i] = as_penalty(value, columns, name)
        except ValueError as error:
            raise ValueError(f"{name}_values[{i}]: {error}") from None
    table.setflags(write=False)
    return table


def _gradient(source: Source, fit: Result) -> Array:
    """Of the smooth part, with a row for each output, once the intercepts have followed."""
    source = with_dispersion(source, fit.dispersion) if lacks_dispersion(source) else source
    model, shape = source.model(True), source.shape
    if "delta" in fit:
        model.parameter[:] = fit.delta / model.origin.unit
    x, gradient = np.zeros((2, shape.outputs * shape.size))
    from_user(model.origin, shape, read_only(fit.x), read_only(np.array(fit.intercept)), x)
    measure(model, x, gradient)
    return gradient.reshape(shape.outputs, -1)[:, : shape.columns] * model.origin.unit[:, None]


def _falling_l1(
    source: Source, limits: Limits, count: int, options: Options
) -> tuple[list[Any], Result]:
    """The values, and the fit at the first."""
    if count < 1:
        raise ValueError(f"l1_values must be at least 1 if it is a number, but is {count}")
    shape, lower, upper = source.shape, limits.lower.values, limits.upper.values
    pattern = limits.l1.values if limits.l1.ndim and limits.l1.values.any() else 1.0
    weights, nearest = np.broadcast_to(pattern, shape.columns), np.clip(0.0, lower, upper)
    held = convert(Limits(0.0, *(np.where(weights > 0.0, nearest, b) for b in (lower, upper))))
    quiet = options._replace(tol=_FINE, callback=None, history=False, progress=False)
    fit = solve(source, quiet, monotonic(), held)
    gradient = _gradient(source, fit)
    rising = np.where((nearest >= 0.0) & (nearest < upper), -gradient, 0.0)
    falling = np.where((lower < nearest) & (nearest <= 0.0), gradient, 0.0)
    pulls = np.maximum(rising, falling)[:, weights > 0.0] / weights[weights > 0.0]
    last = _WIDE_RANGE if shape.columns > shape.rows else _TALL_RANGE
    factors = _CLEARANCE * pulls.max(initial=0.0) * np.geomspace(1.0, last, count)
    is_endless = np.isinf(pattern)  # even beside a factor of 0
    return [(np.where(is_endless, 1.0, factor) * pattern)[()] for factor in factors], fit


def _strengths(source: Source, values: list[Any]) -> Array:
    if source.tikhonov.ndim == ABSENT:
        raise ValueError("tikhonov_values needs an Objective with a tikhonov matrix to multiply")
    numbers = [as_number(f"tikhonov_values[{i}]", value) for i, value in enumerate(values)]
    largest = float(abs(source.tikhonov.values[ENTRY_FIELDS - 1 :: ENTRY_FIELDS]).max(initial=0.0))
    if max(numbers, default=0.0) * largest * largest > LARGEST_ROOT**2:
        raise ValueError("tikhonov_values is too large: the penalty overflows float64")
    return read_only(np.array(numbers))


def _l1_table(values: list[Any], limits: Limits, columns: int) -> Array:
    is_plain = all(isinstance(value, numbers.Real) for value in values)
    l1 = _table("l1", values, 1 if is_plain else columns)
    bounds = limits.lower.values.squeeze(), limits.upper.values.squeeze()
    for row in l1[np.isinf(l1).any(axis=1)]:
        as_limits(Limits(row.squeeze(), *bounds), columns)
    return l1


def _as_given(table: Array, i: int, given: Any) -> Any:
    row = table[i % len(table)]
    return float(row[0]) if isinstance(given, float) or np.ndim(given) == 0 else row.copy()


def follow_path(
    source: Source,
    limits: Limits | None,
    given: dict[str, Any],
    options: Options,
) -> list[Result]:
    """The results, without a warning. `given` has each penalty's values, or None."""
    given = {name: values for name, values in given.items() if values is not None}
    if not given:
        raise TypeError("path needs l2_values or l1_values or tikhonov_values")
    columns, p, dispersion = source.shape.columns, own_penalties(source, limits), 0.0
    if "l1" in given:
        limits = limits or convert(NO_LIMITS)
        if isinstance(given["l1"], numbers.Integral) and not isinstance(given["l1"], bool):
            given["l1"], fit = _falling_l1(source, limits, int(given["l1"]), options)
            options = options._replace(x0=to_point("x0", fit))
            dispersion = fit.get("dispersion", 0.0)
        given["l1"] = _listed("l1", given["l1"])
        p = p._replace(l1=_l1_table(given["l1"], limits, columns))
    given = {name: _listed(name, values) for name, values in sorted(given.items())}
    (first, count), *others = ((name, len(values)) for name, values in given.items())
    for name, length in others:
        if length != count:
            raise ValueError(f"{first}_values has {count} entries, but {name}_values has {length}")
    if "l2" in given:
        p = p._replace(l2=_table("l2", given["l2"], columns))
    if "tikhonov" in given:
        p = p._replace(strengths=_strengths(source, given["tikhonov"]))
    results = solve_path(source, p, limits, options, monotonic(), dispersion) if count else []
    own = {"l1": np.zeros(limits.l1.shape) if limits else 0.0, "l2": source.given[3].l2}
    for i, result in enumerate(results):
        for name, table in ("l1", p.l1), ("l2", p.l2):
            result[name] = _as_given(table, i, given[name][i] if name in given else own[name])
        result["tikhonov_value"] = float(p.strengths[i]) if p.strengths.size else 1.0
    return results
