"""Taking one feature of a table to an extreme, beside whatever others it has."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from campaign.columns import decades
from campaign.losses import LOSSES
from campaign.tables import Table


def _is_regression(table: Table) -> bool:
    return table.loss in ("least_squares", "huber")


def _with(table: Table, **terms) -> Table:
    return table._replace(terms=table.terms | terms)


def _weights(table: Table) -> np.ndarray:
    return table.terms.get("sample_weight", np.ones(len(table.y))).copy()


def heavy_row(rng: Generator, table: Table) -> Table:
    weights = _weights(table)
    weights[rng.integers(len(weights))] = weights.mean() * decades(rng, 4, 10)
    if table.loss == "huber":  # the weighted median would be that row's residual
        table = _with(table, delta=table.terms.get("delta", table.y.std() or 1.0))
    return _with(table, sample_weight=weights)


def weight_units(rng: Generator, table: Table) -> Table:
    factor = decades(rng, -30, 30)
    penalties = {name: factor * table.terms[name] for name in table.terms.keys() & {"l1", "l2"}}
    return _with(table, sample_weight=factor * _weights(table), **penalties)


def huge_signal(rng: Generator, table: Table) -> Table:
    if not _is_regression(table) or table.terms.keys() & {"lower", "upper"}:
        return table
    x = rng.normal(size=table.A.shape[1]) / (abs(table.A).max(0) + 1e-300)
    signal = table.A @ x * (table.y.std() or 1.0) * decades(rng, 3, 8)
    return table._replace(y=(table.y.T + signal).T, route=str(rng.choice(["direct", "warm"])))


def far_offset(rng: Generator, table: Table) -> Table:
    shape = LOSSES[table.loss].encode(table.y).shape
    size = (table.y.std() or 1.0) * 1e5 if _is_regression(table) else 12.0
    offset = size * (rng.choice([-1, 1]) + 0.1 * rng.normal(size=shape))
    return _with(table, offset=offset.squeeze(), fit_intercept=True)


def strong_penalties(rng: Generator, table: Table) -> Table:
    names, columns = sorted(table.terms.keys() & {"l1", "l2"}), table.A.shape[1]
    return _with(table, **{n: table.terms[n] * 10 ** rng.uniform(0, 12, columns) for n in names})


def loose_bounds(rng: Generator, table: Table) -> Table:
    unit = (abs(table.y).max() or 1.0) if _is_regression(table) else 1.0
    far = unit * decades(rng, 3, 9) / (table.A.std(0) + 1e-9 * abs(table.A).max() + 1e-30)
    return _with(table, lower=-far, upper=np.inf)


def many_targets(rng: Generator, table: Table) -> Table:
    if table.loss != "least_squares" or "offset" in table.terms:
        return table
    first = table.y.reshape(len(table.y), -1)[:, :1]
    noise = (first.std() or 1.0) * rng.normal(size=(len(first), 9))
    return table._replace(y=(first + noise) * 10 ** rng.uniform(-4, 4, 9))


def kept_work(rng: Generator, table: Table) -> Table:
    return table._replace(route="again")


EXTREMES = (
    heavy_row,
    weight_units,
    huge_signal,
    far_offset,
    strong_penalties,
    loose_bounds,
    many_targets,
    kept_work,
)


def exaggerate(seed: int, table: Table) -> Table:
    """With two of them."""
    rng = np.random.default_rng([seed, 1])
    for k in sorted(rng.choice(len(EXTREMES), 2, replace=False)):
        table = EXTREMES[k](rng, table)
        table = table._replace(kinds=[*table.kinds, EXTREMES[k].__name__])
    return table
