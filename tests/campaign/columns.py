"""Kinds of column that real tables have, and that solvers find hard.

A kind maps a generator and a row count to its columns, and to the effect that they can have on the
target. The effect lies where a solver is likeliest to miss it, such as in a small difference.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

Array = NDArray[np.floating]
Group = tuple[list[Array], Array]
KINDS: dict[str, Callable[[Generator, int], Group]] = {}


def _kind(function: Callable[[Generator, int], Group]) -> Callable[[Generator, int], Group]:
    KINDS[function.__name__] = function
    return function


def decades(rng: Generator, low: float, high: float) -> float:
    return float(10 ** rng.uniform(low, high))


def _dummies(levels: NDArray[np.integer], count: int) -> list[Array]:
    return list(np.eye(count)[:, levels])


@_kind
def duplicate(rng: Generator, rows: int) -> Group:
    column = rng.normal(rng.choice([0, 50]), size=rows)
    return [column, column * rng.choice([1.0, -1.0, 4.0])], column


@_kind
def near_duplicate(rng: Generator, rows: int) -> Group:
    column, difference = rng.normal(size=(2, rows))
    return [column, column + decades(rng, -9, -2) * difference], difference


@_kind
def corrected_copy(rng: Generator, rows: int) -> Group:
    """Two columns that differ in a few rows only."""
    column, changed = rng.normal(size=rows), np.zeros(rows)
    changed[rng.choice(rows, rng.integers(1, 6))] = 1.0
    return [column, column + decades(rng, -5, 0) * changed], changed


@_kind
def rounded_total(rng: Generator, rows: int) -> Group:
    parts = rng.lognormal(rng.uniform(0, 8, (3, 1)), 0.7, (3, rows))
    total = parts.sum(0)
    return [*parts, total.round(2) if rng.random() < 0.5 else total], parts[0]


@_kind
def converted_units(rng: Generator, rows: int) -> Group:
    celsius = rng.normal(15, 8, rows).round(1)
    return [celsius, celsius * 1.8 + 32, celsius + 273.15][: rng.integers(2, 4)], celsius


@_kind
def shares(rng: Generator, rows: int) -> Group:
    parts = rng.dirichlet(np.full(rng.integers(2, 5), decades(rng, -0.7, 1)), rows).T
    return list(parts.round(rng.choice([3, 6, 17]))), parts[0]


@_kind
def balances(rng: Generator, rows: int) -> Group:
    """An account before and after a small payment."""
    before, payment = rng.lognormal(rng.uniform(8, 16), 1, rows), rng.gamma(2, 10, rows)
    return [before.round(2), (before - payment).round(2)], payment


@_kind
def timestamps(rng: Generator, rows: int) -> Group:
    ordered = 1.6e9 + rng.uniform(0, decades(rng, 4, 8), rows).round()
    waits = rng.exponential(decades(rng, 1, 4), (2, rows)).round()
    unit = rng.choice([1.0, 1e3, 1e9])
    return [unit * ordered, *(unit * (ordered + waits.cumsum(0)))], waits[1]


@_kind
def age_period_cohort(rng: Generator, rows: int) -> Group:
    age, year = rng.integers(18, 90, rows) * 1.0, rng.integers(2000, 2025, rows) * 1.0
    return [age, year, year - age, age**2], (age - 50) ** 2


@_kind
def powers(rng: Generator, rows: int) -> Group:
    centre, degree = rng.choice([0, 3, 40, 200]), rng.integers(2, 5)
    t = rng.uniform(-1, 1, rows)
    return [(10 * (centre + t)) ** k for k in range(1, degree + 1)], t**degree


@_kind
def coordinates(rng: Generator, rows: int) -> Group:
    north, east = rng.normal(size=(2, rows))
    spread = decades(rng, -3, 0)
    latitude, longitude = 48.85 + spread * north, -122.3 + spread * east
    return [latitude, longitude, latitude * longitude][: rng.integers(2, 4)], north * east + north


@_kind
def identifier(rng: Generator, rows: int) -> Group:
    order = np.arange(rows, dtype=float)
    return [round(decades(rng, 0, 10)) + order], order


@_kind
def factor(rng: Generator, rows: int) -> Group:
    count = rng.integers(2, 5 + rows // 100)
    levels = rng.integers(count, size=rows)
    return _dummies(levels, count)[rng.integers(2) :], rng.normal(size=count)[levels]


@_kind
def nested_factors(rng: Generator, rows: int) -> Group:
    regions = 2 + rows // 300
    towns = rng.integers(2 * regions, size=rows)
    columns = _dummies(towns // 2, regions) + _dummies(towns, 2 * regions)
    return columns, rng.normal(size=2 * regions)[towns]


@_kind
def rare_levels(rng: Generator, rows: int) -> Group:
    count = 3 + rows // 200
    levels = np.zeros(rows, int)
    levels[rng.choice(rows, 4 * count)] = rng.integers(count, size=4 * count)
    return _dummies(levels, count)[1:], rng.normal(size=count)[levels]


@_kind
def interaction(rng: Generator, rows: int) -> Group:
    flag, noise = (rng.random(rows) < rng.uniform(0.05, 0.6)) * 1.0, rng.normal(size=rows)
    amount = decades(rng, 0, 4) + noise
    return [flag, amount, flag * amount, (1 - flag) * amount][: rng.integers(3, 5)], flag * noise


@_kind
def sentinel(rng: Generator, rows: int) -> Group:
    """Missing entries coded as a huge number, with or without a column that flags them."""
    column, missing = rng.normal(size=rows), rng.random(rows) < decades(rng, -2, -0.5)
    coded = np.where(missing, rng.choice([-999.0, 99999.0, 2.0**31 - 1]), column)
    return [coded, missing * 1.0][: rng.integers(1, 3)], column * ~missing


@_kind
def heavy_tail(rng: Generator, rows: int) -> Group:
    column = rng.pareto(rng.uniform(0.3, 1.5), rows) * rng.choice([1, rng.choice([-1, 1])], rows)
    return [column], np.arcsinh(column)


@_kind
def mostly_zero(rng: Generator, rows: int) -> Group:
    columns = rng.lognormal(3, 2, (2, rows)) * (rng.random((2, rows)) < 0.1)
    return list(columns), np.log1p(columns[0])


@_kind
def constant(rng: Generator, rows: int) -> Group:
    return [np.full(rows, rng.choice([0.0, 1.0, 0.1, -2024.0]))], np.zeros(rows)


@_kind
def extreme_units(rng: Generator, rows: int) -> Group:
    columns = rng.normal(size=(2, rows))
    return [columns[0] * decades(rng, -15, -5), columns[1] * decades(rng, 5, 15)], columns.sum(0)


@_kind
def spline(rng: Generator, rows: int) -> Group:
    """A cubic spline in the truncated power basis."""
    t = rng.uniform(0, 100, rows)
    pieces = [np.maximum(t - knot, 0) ** 3 for knot in rng.uniform(10, 90, 3)]
    return [t, t**2, t**3, *pieces], np.sin(t / 12)


@_kind
def spectrum(rng: Generator, rows: int) -> Group:
    """Neighbouring channels that see the same few broad peaks."""
    amounts, channels = rng.random((4, rows)), np.linspace(0, 1, 6)[:, None]
    peaks = np.exp(-((channels - rng.random(4)) ** 2) / decades(rng, -1, 0.5))
    return list(peaks @ amounts + decades(rng, -8, -3) * rng.normal(size=(6, rows))), amounts[0]


@_kind
def lags(rng: Generator, rows: int) -> Group:
    """Successive values of a smooth series."""
    shocks = rng.normal(size=rows + 2)
    series = shocks.cumsum().cumsum()
    return [series[2:], series[1:-1], series[:-2]], shocks[2:]
