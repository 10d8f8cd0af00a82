"""A block of one fit's covariance: plain, or a sandwich over rows or over clusters."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse

from adaagm_fast._compile.simd import Array
from adaagm_fast._inference.design import Design, blocks
from adaagm_fast._inference.families import SANDWICH, Family, RowTerms, correction
from adaagm_fast._inference.inverse import Inverse
from adaagm_fast._inference.sparse_factor import MOST_ENTRIES

# Of the inverse's columns, or the clusters' sums, of which a few copies exist at once.
MOST_NUMBERS = MOST_ENTRIES // 4


class Fit(NamedTuple):
    design: Design
    family: Family
    rows: RowTerms
    inverse: Inverse


def _over_rows(fit: Fit, bread: Array) -> Array:
    """The bread goes into each row first: the meat alone would square the columns' condition."""
    factors, total = np.sqrt(fit.rows.weight) * fit.rows.derivative, np.zeros((bread.shape[1],) * 2)
    for rows in blocks(len(factors), bread.shape[1]):
        influence = fit.design.times(rows, bread) * factors[rows, None]
        total += influence.T @ influence
    return total


def _over_clusters(fit: Fit, bread: Array, codes: Array) -> Array:
    factors, sums = (
        fit.rows.weight * fit.rows.derivative,
        np.zeros((codes.max() + 1, bread.shape[1])),
    )
    for rows in blocks(len(factors), bread.shape[1]):
        present, own = np.unique(codes[rows], return_inverse=True)
        adder = scipy.sparse.csr_array((factors[rows], (own, np.arange(own.size))))
        sums[present] += adder @ fit.design.times(rows, bread)
    groups, count = np.unique(codes[fit.rows.weight > 0.0]).size, fit.rows.weight.sum()
    return sums.T @ sums * (groups / (groups - 1) * (count - 1.0) / count)


def covariance(fit: Fit, columns: Array, robust: bool, codes: Array | None) -> Array:
    """`codes` number the rows' clusters."""
    units = np.zeros((fit.design.unknowns, columns.size))
    units[columns, np.arange(columns.size)] = 1.0
    bread = np.ascontiguousarray(fit.inverse.times(units))
    is_sandwich = robust or codes is not None or fit.family.spread == SANDWICH
    if codes is not None:
        block = _over_clusters(fit, bread, codes)
    else:
        block = _over_rows(fit, bread) if is_sandwich else bread[columns]
    factor = correction(fit.family, fit.rows, fit.inverse.parameters, is_sandwich)
    block, lost = 0.5 * factor * (block + block.T), fit.inverse.unidentified[columns]
    block[lost], block[:, lost] = np.nan, np.nan
    return block
