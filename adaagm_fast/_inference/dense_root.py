"""A root of the inverse of S'S from the QR factor of S, which loses half as many digits as S'S.

Any leading axes are those of separate problems.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from adaagm_fast._compile.simd import Array

# With columns of length 1, a smaller singular value is the rounding of the entries or the factor.
_LEAST_SINGULAR = 1e-12
_NULL_ERROR = 1e-13  # times the condition: the most that rounding puts into a null vector


class Root(NamedTuple):
    """`root @ root.T` is a generalised inverse. Each column is 0 in one of `root` and `null`."""

    root: Array
    null: Array  # directions that change nothing, each as long as 1 in the columns' own units
    rank: Array
    unidentified: Array


def triangle(blocks: Iterable[Array]) -> Array:
    """The square R of the blocks' rows, of which there may be few."""
    upper: Any = None
    for block in blocks:
        stacked = block if upper is None else np.concatenate([upper, block], axis=-2)
        upper = np.linalg.qr(stacked, mode="r") if stacked.size else stacked[..., :0, :]
    *leading, rows, size = upper.shape
    return np.concatenate([upper, np.zeros((*leading, size - rows, size))], axis=-2)


def _by_singular_values(upper: Array) -> Root:
    _, values, directions = np.linalg.svd(upper)
    largest = np.maximum(values[..., :1], 1.0)
    is_kept = values > _LEAST_SINGULAR * largest
    inverses, vectors = 1.0 / np.where(is_kept, values, np.inf), directions.swapaxes(-1, -2)
    null = vectors * ~is_kept[..., None, :]
    error = _NULL_ERROR * largest * np.maximum(inverses.max(axis=-1, keepdims=True), 100.0)
    unidentified = np.linalg.norm(null, axis=-1) > error
    return Root(vectors * inverses[..., None, :], null, is_kept.sum(axis=-1), unidentified)


def root_of_inverse(upper: Array, lengths: Array) -> Root:
    """`lengths` are the columns', before anything was taken off them."""
    lengths, size = np.where(lengths > 0.0, lengths, 1.0), upper.shape[-1]
    upper = upper / lengths[..., None, :]
    is_clear = (np.abs(upper.diagonal(0, -2, -1)) > _LEAST_SINGULAR).all(axis=-1)
    root = np.linalg.inv(np.where(is_clear[..., None, None], upper, np.eye(size)))
    # No singular value is below 1 / (size * the largest entry), and none above the root of size.
    is_clear &= np.abs(root).max(axis=(-2, -1), initial=0.0) * size**1.5 < 1.0 / _LEAST_SINGULAR
    found = Root(
        root, np.zeros(root.shape), np.full(is_clear.shape, size), np.zeros(lengths.shape, bool)
    )
    if not is_clear.all():
        for whole, part in zip(found, _by_singular_values(upper[~is_clear]), strict=True):
            whole[~is_clear] = part
    return found._replace(root=root / lengths[..., None], null=found.null / lengths[..., None])
