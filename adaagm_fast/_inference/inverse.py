"""A generalised inverse of H + P, which is S'S for S the weighted rows above the penalty's root.

Full columns go through QR. A large sparse matrix's other columns, such as fixed effects, are first
taken off them by a sparse factor, so that raw units cost no more digits there than in a dense one.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from adaagm_fast._compile.simd import Array
from adaagm_fast._inference.dense_root import root_of_inverse, triangle
from adaagm_fast._inference.design import Design, blocks
from adaagm_fast._inference.sparse_factor import MOST_ENTRIES, SparseFactor

_CHEAP = 1e9  # products, for which a sparse matrix may as well be taken as dense
_FULL = 0.25  # a column that stores this share of the rows is little larger as a dense one
_REFINEMENTS = 3  # each gains at least five digits, as the factor leaves out what is weaker
_PROBES, _MOVED = 2, 1e-7  # random null vectors, and the entry that is more than their rounding
_TALL = 4  # rows of a block for each column, as the triangle is factored again with every block
_SQUARES = 8  # arrays as large as the inverse, that its singular values need at once


class Inverse(NamedTuple):
    """It is `root @ root.T`, plus in the rows and columns `eliminated` the inverse of `factor`."""

    root: Array
    lengths: Array  # of the columns of S
    unidentified: Array
    parameters: float  # the effective ones
    factor: SparseFactor | None = None
    eliminated: Array | None = None

    def times(self, columns: Array) -> Array:
        product = self.root @ (self.root.T @ columns)
        if self.factor is not None:
            product[self.eliminated] += self.factor.solve(columns[self.eliminated])
        return product


def _check_width(count: int) -> None:
    if _SQUARES * count * count > MOST_ENTRIES:
        raise ValueError(
            f"A has {count:,} dense columns, too many for a covariance; pass fixed effects in a "
            "sparse matrix"
        )


def _dense_inverse(design: Design, roots: Array, penalty: Any) -> Inverse:
    _check_width(size := design.unknowns)
    parts = (
        design.dense(rows) * roots[rows, None] for rows in blocks(len(roots), size, _TALL * size)
    )
    upper = triangle(itertools.chain(parts, [penalty.toarray()]))
    found = root_of_inverse(upper, lengths := np.linalg.norm(upper, axis=0))
    parameters = found.rank - np.square(penalty @ found.root).sum()
    return Inverse(found.root, lengths, found.unidentified, float(parameters))


def _take_off(sparse: Any, factor: SparseFactor, columns: Array) -> Array:
    """Leave the residuals of `columns` on `sparse` in their place, and return the coefficients."""
    coefficients = np.zeros((sparse.shape[1], columns.shape[1]))
    for _ in range(_REFINEMENTS):
        step = factor.solve(sparse.T @ columns)
        columns -= sparse @ step
        coefficients += step
    return coefficients


def _sparse_inverse(design: Design, roots: Array, penalty: Any, is_full: Array) -> Inverse:
    full, eliminated, count = np.flatnonzero(is_full), np.flatnonzero(~is_full), len(roots)
    _check_width(full.size)
    ones = scipy.sparse.csr_array(np.ones((count, int(design.fit_intercept))))
    weighted = scipy.sparse.csr_array(scipy.sparse.hstack([design.table, ones], format="csr"))
    weighted.data *= np.repeat(roots, np.diff(weighted.indptr))
    stacked = scipy.sparse.csr_array(scipy.sparse.vstack([weighted, penalty], format="csr"))
    lengths = np.sqrt(np.bincount(stacked.indices, stacked.data**2, design.unknowns))
    sparse, residuals = stacked[:, eliminated], stacked[:, full].toarray()
    factor = SparseFactor(*((part.T @ part).tocsr() for part in (sparse[:count], sparse[count:])))
    # Each full column, less its fit by the others, as a combination of all the columns.
    basis = np.zeros((design.unknowns, full.size))
    basis[full], basis[eliminated] = np.eye(full.size), -_take_off(sparse, factor, residuals)
    parts = (residuals[rows] for rows in blocks(len(residuals), full.size, _TALL * full.size))
    found = root_of_inverse(triangle(parts), lengths[full])

    # A coefficient is unidentified if any null vector moves it, and then a random one does.
    units = np.where(lengths > 0.0, lengths, 1.0)[eliminated, None]
    null = np.random.default_rng(0).normal(size=(eliminated.size, _PROBES)) / units
    null *= ~factor.is_kept[:, None]
    if null.any():
        null -= _take_off(sparse, factor, sparse @ null)
    moves = np.hstack([null, basis[eliminated] @ found.null]) * units
    unidentified = np.empty(design.unknowns, bool)
    unidentified[full], unidentified[eliminated] = found.unidentified, (abs(moves) > _MOVED).any(1)

    root, rank = basis @ found.root, found.rank + factor.is_kept.sum()
    parameters = rank - factor.penalty_share() - np.square(penalty @ root).sum()
    return Inverse(root, lengths, unidentified, float(parameters), factor, eliminated)


def invert(design: Design, curvatures: Array, penalty: Any) -> Inverse:
    """`curvatures` are the rows', times their weights, and `penalty` is from `penalty_root`."""
    (rows, columns), roots = design.table.shape, np.sqrt(curvatures)
    if design.is_sparse and (rows + columns) * columns**2 > _CHEAP:
        is_full = np.ones(design.unknowns, bool)
        is_full[:columns] = np.bincount(design.table.indices, minlength=columns) >= _FULL * rows
        if not is_full.all():
            return _sparse_inverse(design, roots, penalty, is_full)
    return _dense_inverse(design, roots, penalty)
