"""The standard errors of many fits. Small ones of like length go through LAPACK as one stack."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from adaagm_fast._compile.simd import Array
from adaagm_fast._inference.covariance import Fit, covariance
from adaagm_fast._inference.dense_root import root_of_inverse, triangle
from adaagm_fast._inference.design import Design
from adaagm_fast._inference.families import SANDWICH, Family, RowTerms, correction, row_terms
from adaagm_fast._inference.inverse import invert

_SMALL, _STACK = 2**14, 2**17  # numbers in a fit that joins a stack, and in the stack


class Fits(NamedTuple):
    """Fit i has the entries of `y` from starts[i] up to starts[i + 1]."""

    design: Design  # its rows are numbered in the same way, unless it is shared
    is_shared: bool
    starts: Array
    y: Array
    weight: Array  # like `y`; or one fit's, for all of them; or empty
    offset: Array  # the same
    family: Family
    penalty: Any
    x: Array  # a row for each fit, with the intercept last
    parameter: Array  # of the loss, for each fit


def _terms(fits: Fits, chosen: Array, places: Array, z: Array) -> RowTerms:
    """With a row for each chosen fit. Places beyond its last row have no weight."""
    first, last = fits.starts[chosen, None], fits.starts[chosen + 1, None]
    rows = np.minimum(first + places, last - 1)

    def own(values: Array, default: float) -> Any:
        return (
            values[rows if values.size == fits.y.size else rows - first] if values.size else default
        )

    weight, z = own(fits.weight, 1.0) * (first + places < last), z + own(fits.offset, 0.0)
    return row_terms(fits.family, fits.y[rows], z, weight, fits.parameter[chosen, None])


def _stacked_variances(fits: Fits, chosen: Array, length: int) -> Array:
    places, size = np.arange(length), fits.design.unknowns
    if fits.is_shared:
        tables = fits.design.dense(slice(None))[None]
    else:
        rows = np.minimum(fits.starts[chosen, None] + places, fits.starts[chosen + 1, None] - 1)
        tables = fits.design.dense(rows.ravel()).reshape(-1, length, size)
    terms = _terms(fits, chosen, places, (tables @ fits.x[chosen, :, None])[..., 0])
    roots, penalty = np.sqrt(terms.weight * terms.curvature), fits.penalty.toarray()
    roots = roots[:1] if fits.is_shared and (roots == roots[0]).all() else roots
    below = np.broadcast_to(penalty, (len(roots), *penalty.shape))
    upper = triangle([np.concatenate([tables * roots[..., None], below], axis=1)])
    found = root_of_inverse(upper, np.linalg.norm(upper, axis=1))
    parameters = found.rank - np.square(penalty @ found.root).sum(axis=(1, 2))
    variances, is_sandwich = np.square(found.root).sum(axis=2), fits.family.spread == SANDWICH
    if is_sandwich:
        influence = tables @ found.root @ found.root.swapaxes(1, 2) * terms.derivative[..., None]
        variances = (terms.weight[:, None] @ np.square(influence))[:, 0]
    factors = correction(fits.family, terms, parameters, is_sandwich)
    return np.where(found.unidentified, np.nan, variances * factors[:, None])


def _single_variances(fits: Fits, chosen: Array) -> Iterator[Array]:
    """A shared matrix keeps its inverse for as long as the curvatures stay."""
    design, columns, last = fits.design, np.arange(fits.design.unknowns), np.empty(0)
    for i in chosen:
        if not fits.is_shared:
            design = design._replace(table=fits.design.table[fits.starts[i] : fits.starts[i + 1]])
        z = design.predictions(fits.x[i])
        terms = RowTerms(*(part[0] for part in _terms(fits, i[None], np.arange(z.size), z)))
        curvatures = terms.weight * terms.curvature
        if not (fits.is_shared and np.array_equal(curvatures, last)):
            inverse, last = invert(design, curvatures, fits.penalty), curvatures
        yield covariance(Fit(design, fits.family, terms, inverse), columns, False, None).diagonal()


def standard_errors(fits: Fits, is_wanted: Array) -> Array:
    """A row for each fit, of NaN if it is not wanted. Its bits do not depend on the other fits."""
    variances, lengths, size = np.full(fits.x.shape, np.nan), np.diff(fits.starts), fits.x.shape[1]
    if not fits.is_shared:  # rounded up to three binary digits, so that there are few kinds
        grain = 2 ** np.maximum(np.frexp(lengths)[1] - 3, 0)
        lengths = -(-lengths // grain) * grain
    for length in np.unique(lengths[is_wanted]).tolist():
        chosen, numbers = np.flatnonzero(is_wanted & (lengths == length)), (length + size) * size
        if numbers > _SMALL:
            for i, own in zip(chosen, _single_variances(fits, chosen), strict=True):
                variances[i] = own
            continue
        for part in np.array_split(chosen, -(-chosen.size * numbers // _STACK)):
            variances[part] = _stacked_variances(fits, part, length)
    return np.sqrt(variances)
