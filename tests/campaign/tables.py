"""Drawing a table and its settings from a seed, and handing it to the package."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.random import Generator
from scipy.sparse.linalg import aslinearoperator

import adaagm_fast
from campaign.columns import KINDS, Array, decades
from campaign.losses import LOSSES

# The ranges of the row count, and of the count of ordinary columns.
SIZES = {
    "small": ((20, 200), (0, 5)),
    "medium": ((300, 3000), (5, 60)),
    "large": ((3000, 12_000), (100, 250)),
}
CONTAINERS = {
    "dense": np.ascontiguousarray,
    "fortran": np.asfortranarray,
    "csr": scipy.sparse.csr_array,
    "float32": lambda A: A.astype(np.float32),
    "operator": aslinearoperator,
}
_KEPT_ROWS = 4  # the first rows hold every class, so their weights are never zero


class Table(NamedTuple):
    loss: str
    kinds: list[str]
    container: str
    A: Array
    y: Array
    terms: dict[str, Any]  # the arguments that define the objective
    options: dict[str, Any]  # those that steer the solve
    route: str  # "direct", or from a "warm" or a "far" start, along a "path", or "again"

    def __str__(self) -> str:
        given = self.terms | self.options
        words = [f"{k}={v:.3g}" if np.ndim(v) == 0 else k for k, v in given.items()]
        shape = "x".join(map(str, self.A.shape + self.y.shape[1:]))
        return " ".join([self.loss, shape, self.container, self.route, *self.kinds, *words])


def _weights(rng: Generator, rows: int) -> Array:
    spread = rng.choice([0.0, 0.5, 4.0])
    weights = 10 ** rng.uniform(-spread, spread, rows) if spread else rng.integers(1, 5, rows) * 1.0
    weights[_KEPT_ROWS:] *= rng.random(rows - _KEPT_ROWS) >= rng.choice([0.0, 0.3])
    return weights * rng.choice([1.0, decades(rng, -6, 6)])


def _penalty(rng: Generator, columns: int) -> float | Array:
    each = 10 ** rng.uniform(-6, 3, columns) * (rng.random(columns) < rng.choice([0.5, 1.0]))
    choices = [0.0, decades(rng, -12, -4), decades(rng, -2, 2), each]
    return choices[rng.choice(4, p=[0.45, 0.2, 0.2, 0.15])]


def _terms(rng: Generator, loss: str, y: Array, columns: int) -> dict[str, Any]:
    terms = {"l2": _penalty(rng, columns), "fit_intercept": bool(rng.random() < 0.7)}
    unit = (y.std() or 1.0) if LOSSES[loss].recession is None else 1.0
    if rng.random() < 0.3:
        terms["sample_weight"] = _weights(rng, len(y))
    if rng.random() < 0.15:
        shape = LOSSES[loss].encode(y).shape
        terms["offset"] = unit * rng.normal(rng.choice([0, 3]), size=shape).squeeze()
    if loss == "huber" and rng.random() < 0.6:
        terms["delta"] = unit * decades(rng, -3, 0.5)
    if loss == "tweedie":
        terms["power"] = rng.choice([rng.uniform(1, 2), 1.5, 1.001, 1.99], p=[0.6, 0.3, 0.05, 0.05])
    if loss == "negative_binomial":
        terms["dispersion"] = rng.choice([decades(rng, -2, 1), decades(rng, -9, 2)], p=[0.8, 0.2])
    return terms


def _limits(rng: Generator, loss: str, A: Array, y: Array, terms: dict[str, Any]) -> dict[str, Any]:
    """An L1 penalty, bounds or both, on the scale of the slopes and coefficients to be expected."""
    columns, is_regression = A.shape[1], LOSSES[loss].recession is None and loss != "gamma"
    spreads = (A - terms["fit_intercept"] * A.mean(0)).std(0) + 1e-9 * abs(A).max(0)
    spreads = np.where(spreads > 0, spreads if terms["fit_intercept"] else abs(A).max(0), 1.0)
    unit = (y.std() or 1.0) if is_regression else 1.0
    slope = (y.std() or 1.0) if is_regression or loss in ("poisson", "own_poisson") else 1.0
    pulls = (
        spreads * slope * np.mean(terms.get("sample_weight", 1.0)) * len(A) * decades(rng, -5, -0.5)
    )
    some = rng.random((4, columns)) < rng.choice([0.3, 0.7, 1.0], (4, 1))
    ends = np.sort(rng.normal(size=(2, columns)), axis=0) * decades(rng, -2, 0) * unit / spreads
    ends[1] = np.where(rng.random(columns) < 0.1, ends[0], ends[1])
    penalties = [{"l1": rng.choice(pulls)}, {"l1": pulls * some[0]}]
    box = {
        "lower": np.where(some[1], ends[0], -np.inf),
        "upper": np.where(some[2], ends[1], np.inf),
    }
    bounds = [{"lower": 0.0}, {"upper": np.where(some[3], 0.0, np.inf)}, box]
    penalty, bound = penalties[rng.integers(2)], bounds[rng.integers(3)]
    return [penalty, bound, penalty | bound][rng.integers(3)]


def draw(seed: int, loss: str, size: str = "small", constrained: bool = False) -> Table:
    rng = np.random.default_rng(seed)
    row_range, column_range = SIZES[size]
    rows, ordinary = int(decades(rng, *np.log10(row_range))), rng.integers(*column_range)
    if rng.random() < 0.08:  # about square, or wide
        rows = row_range[0] // (1 if size == "small" else 4)
        ordinary = int(rows * rng.uniform(0.5, 2))
    kinds = [str(kind) for kind in rng.choice(list(KINDS), rng.integers(1, 4))]
    groups = [KINDS[kind](rng, rows) for kind in kinds]
    noise = rng.normal(size=(ordinary, rows))
    groups.append((list(noise), rng.normal(size=ordinary) @ noise))
    A = rng.permutation([column for columns, _ in groups for column in columns]).T.copy()
    effects = np.array([(e - e.mean()) / (e.std() or 1.0) for _, e in groups])

    container = str(rng.choice(list(CONTAINERS), p=[0.5, 0.1, 0.25, 0.1, 0.05]))
    if container == "float32":
        A = A.astype(np.float32).astype(float)
    y = LOSSES[loss].draw(
        rng, lambda: rng.normal(size=len(effects)) @ effects / len(effects) ** 0.5
    )
    terms, options = _terms(rng, loss, y, A.shape[1]), {}
    if rng.random() < 0.15:
        options["tol"] = rng.choice([1e-3, 1e-9])
    if rng.random() < 0.12:
        options["max_iter"] = int(rng.choice([0, 1, 2, 5, 10]))
    route = str(rng.choice(["direct", "warm", "far", "path"], p=[0.8, 0.08, 0.06, 0.06]))
    if constrained:
        terms |= _limits(rng, loss, A, y, terms)
    return Table(loss, kinds, container, A, y, terms, options, route)


def solve(table: Table) -> Any:
    """The package's result."""
    loss, A, options = LOSSES[table.loss], CONTAINERS[table.container](table.A), table.options

    def fit(terms: dict[str, Any], **options: Any) -> Any:
        if loss.solver is None:
            return adaagm_fast.Objective(A, table.y, loss.argument, **terms).solve(**options)
        return loss.solver(A, table.y, **terms, **options)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", adaagm_fast.ConvergenceWarning)
        l2 = table.terms["l2"]
        if table.route == "path" and "l1" in table.terms:
            objective = adaagm_fast.Objective(A, table.y, loss.argument, **table.terms)
            values = [factor * table.terms["l1"] for factor in (30.0, 3.0, 1.0)]
            return objective.path(l1_values=values, **options)[-1]
        if table.route == "path" and np.ndim(l2) == 0:
            objective = adaagm_fast.Objective(A, table.y, loss.argument, **table.terms)
            return objective.path([100 * l2 + 1e-3, 10 * l2 + 1e-4, l2], **options)[-1]
        if table.route == "again":
            first = table.terms | {"l2": l2 + 1.0, "offset": None}
            objective = adaagm_fast.Objective(A, table.y, loss.argument, **first)
            objective.solve(max_iter=30)
            return objective.solve(l2=l2, offset=table.terms.get("offset"), **options)
        if table.route in ("warm", "far"):
            earlier = fit(table.terms | {"l2": 2 * l2 + 1e-6}, max_iter=30)
            options = options | {"x0": earlier if table.route == "warm" else -5 * earlier.x}
        return fit(table.terms, **options)
