"""From a result, and the arguments of `Objective.covariance`, to a checked fit and its answer."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from adaagm_fast._compile.simd import Array
from adaagm_fast._inference.covariance import MOST_NUMBERS, Fit, covariance
from adaagm_fast._inference.design import design_of, penalty_root
from adaagm_fast._inference.families import family_of, row_terms
from adaagm_fast._inference.inverse import invert
from adaagm_fast._losses.interface import VALUE
from adaagm_fast._losses.registry import takes_delta, takes_dispersion
from adaagm_fast._method.status import Status
from adaagm_fast._model.model import measure
from adaagm_fast._sources.memory import MemorySource
from adaagm_fast._sources.source import Source
from adaagm_fast._validation.arguments import Limits, as_flag
from adaagm_fast._validation.arrays import as_array
from adaagm_fast._validation.labels import encode
from adaagm_fast._validation.rules import as_numbers

NO_L1 = "l1 must be 0 for a covariance: it selects columns, so refit those that it kept without it"
_FOREIGN = (
    "result is not this objective's: {}. If it was solved with other terms, make an Objective "
    "with those"
)
# Two evaluations of one point differ by less than this of the value, plus this of its terms.
_SAME_VALUE, _ROUNDING = 1e-6, 1e-13
_STEP_LENGTHS = 1.0, 0.01  # a whole Newton step may overshoot


def _in_memory(source: Source) -> MemorySource:
    family_of(source.shape.loss)
    if not isinstance(source, MemorySource):
        raise ValueError(
            "A must be an array or a sparse matrix in memory for a covariance, not an operator or "
            "a Dask array"
        )
    if source.is_matrix:
        raise ValueError("y must be 1-D for a covariance; fit_many gives many responses' errors")
    return source


def _point_of(source: MemorySource, result: Any) -> Array:
    """The coefficients of a successful result, and then any intercept."""
    if not all(hasattr(result, name) for name in ("x", "intercept", "fun", "success", "status")):
        raise ValueError(f"result must come from solving this objective, but is {result!r:.60}")
    shape = source.shape
    if np.shape(result.x) != (shape.columns,):
        sizes = f"its x has shape {np.shape(result.x)}, but A has {shape.columns} columns"
        raise ValueError(_FOREIGN.format(sizes))
    if not result.success:
        raise ValueError(f"result must be a success, but ended with {Status(result.status).name}")
    return as_numbers("result.x", np.append(result.x, [result.intercept] * shape.fit_intercept))


def on_bounds(x: Array, limits: Limits) -> Array:
    return (x <= limits.lower.values) | (x >= limits.upper.values)


def _check_free(limits: Limits | None, result: Any) -> None:
    if np.any(getattr(result, "l1", 0.0 if limits is None else limits.l1.values)):
        raise ValueError(NO_L1)
    if limits is not None and (held := on_bounds(result.x, limits)).any():
        raise ValueError(
            f"result has coefficient {held.argmax()} on its bound in lower or upper, where an "
            "estimate is not normally distributed; move that column into the offset, and refit"
        )


def _as_solved(source: MemorySource, result: Any) -> MemorySource:
    """With the parameter that the solve estimated, and the penalty that a path gave it."""
    (_, y, loss, terms), code = source.arguments(), source.shape.loss
    for name, takes in ("delta", takes_delta), ("dispersion", takes_dispersion):
        if takes(code) and getattr(terms, name) is None:
            value = getattr(result, "delta" if isinstance(result, tuple) else name, math.nan)
            if math.isnan(value):
                raise ValueError(_FOREIGN.format(f"it has no {name}"))
            terms = terms._replace(**{name: value})
    terms = terms._replace(l2=getattr(result, "l2", terms.l2))
    if (D := terms.tikhonov) is not None:
        root = math.sqrt(getattr(result, "tikhonov_value", 1.0))
        terms = terms._replace(tikhonov=D._replace(data=root * D.data))
    return MemorySource(source.matrix, y, loss, terms, "y")


def _check_minimiser(source: MemorySource, fit: Fit, x: Array, result: Any) -> None:
    """The result must have this objective's value, and no Newton step may gain over its gap."""
    model = source.plain_model()
    point, gradient = np.zeros((2, model.shape.size))

    def value_at(own: Array) -> float:
        point[: x.size] = own
        measure(model, point, gradient)
        return float(model.totals[0, VALUE])

    terms = np.square(fit.inverse.lengths * x).sum() + fit.rows.weight @ fit.rows.curvature
    value, slack = value_at(x), _SAME_VALUE * abs(result.fun) + _ROUNDING * terms
    if not abs(value - result.fun) <= slack < math.inf:
        raise ValueError(_FOREIGN.format(f"its fun is {result.fun:.7g}, and here {value:.7g}"))
    step = fit.inverse.times(gradient[: x.size, None])[:, 0]
    least = value - getattr(result, "gap", math.inf) - slack
    if any(value_at(x - length * step) < least for length in _STEP_LENGTHS):
        raise ValueError(_FOREIGN.format("it is no minimiser here, as if a bound had held it"))


def checked_fit(source: Source, limits: Limits | None, result: Any) -> Fit:
    source = _in_memory(source)
    x = _point_of(source, result)
    _check_free(limits, result)
    source = _as_solved(source, result)
    p, family = source.problem, family_of(source.shape.loss)
    design = design_of(source.matrix, p.shape.fit_intercept)
    z = design.predictions(x) + (p.offset[0] if p.offset.size else 0.0)
    rows = row_terms(
        family, p.target, z, p.weight if p.weight.size else np.ones(z.size), p.parameter
    )
    if not np.isfinite(rows.curvature).all():
        raise ValueError(_FOREIGN.format("its predictions overflow"))
    penalty = penalty_root(source.l2, source.tikhonov.values, x.size)
    fit = Fit(design, family, rows, invert(design, rows.weight * rows.curvature, penalty))
    _check_minimiser(source, fit, x, result)
    return fit


def _cluster_codes(clusters: Any, source: MemorySource) -> Array:
    labels, rows, weight = as_array("clusters", clusters), source.shape.rows, source.problem.weight
    if labels.shape != (rows,):
        wanted = f"have shape ({rows},): one label for each row of A"
        raise ValueError(f"clusters has shape {labels.shape}, but must {wanted}")
    codes = encode(labels, "clusters")[1].astype(int)
    if np.ptp(codes[weight > 0.0] if weight.size else codes) == 0:
        raise ValueError("clusters has only one label in the rows that count; two are needed")
    return codes


def _positions(columns: Any, unknowns: int) -> Array:
    chosen = np.arange(unknowns) if columns is None else as_array("columns", columns)
    if chosen.ndim != 1 or chosen.size == 0 or chosen.dtype.kind not in "iu":
        raise ValueError(f"columns must be a list of whole numbers, not {columns!r:.60}")
    if (outside := chosen[(chosen < -unknowns) | (chosen >= unknowns)]).size:
        raise ValueError(f"columns has {outside[0]}, but there are {unknowns} coefficients")
    return chosen.astype(int) % unknowns


def covariance_of(
    source: Source, limits: Limits | None, result: Any, robust: Any, clusters: Any, columns: Any
) -> Array:
    source, robust = _in_memory(source), as_flag("robust", robust)
    unknowns = source.shape.columns + source.shape.fit_intercept
    chosen = _positions(columns, unknowns)
    codes = None if clusters is None else _cluster_codes(clusters, source)
    if chosen.size * max(unknowns, 0 if codes is None else codes.max()) > MOST_NUMBERS:
        raise ValueError(
            f"the covariance of {chosen.size:,} coefficients would take too much memory here; list "
            "those that you need in columns"
        )
    fit = checked_fit(source, limits, result)
    block = covariance(fit, chosen, robust, codes)
    if np.isnan(block.diagonal()[~fit.inverse.unidentified[chosen]]).any():
        raise ValueError(
            f"no degrees of freedom are left for a covariance: A has {fit.inverse.parameters:.6g} "
            f"parameters and {fit.rows.weight.sum():.6g} rows, as sample_weight counts them"
        )
    return block
