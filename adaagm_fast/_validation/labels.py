"""From labels of any kind to sorted classes and each row's place among them."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.regions import Region
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.views import frozen
from adaagm_fast._validation.arguments import Numbers
from adaagm_fast._validation.arrays import as_floats, is_missing, missing_error
from adaagm_fast._validation.rules import as_numbers
from adaagm_fast._validation.warning import warn_caller

# Labels with fractions are taken for measurements if there are more than this, or few repeats.
_MANY_CLASSES = 50
_BINOMIAL = 'glm(A, y, "binomial")'


def encode(labels: NDArray[Any], name: str = "y") -> tuple[NDArray[Any], NDArray[Any]]:
    """The different labels in order, and each row's place among them."""
    labels = labels.reshape(-1)
    kind = labels.dtype.kind
    if kind in "cV":
        as_floats(name, labels)  # raises, with the cause
    if kind in "mM" and (gaps := np.isnat(labels)).any():
        raise missing_error(name, f"{name}[{gaps.argmax()}]", "NaT")
    if kind in "OT":
        labels = _sortable(name, labels.astype(object, copy=False))
    found, codes = _encode_two(labels) or np.unique(labels, return_inverse=True)
    if found.dtype.kind == "f" and not math.isfinite(float(found[0]) * 0 + float(found[-1])):
        as_numbers(name, labels)  # raises, with the place
    return found, codes


def _sortable(name: str, labels: NDArray[Any]) -> NDArray[Any]:
    """Python objects that are all present and can be sorted. Numbers become a numeric array."""
    kinds = set(map(type, labels))
    if all(issubclass(kind, str) for kind in kinds):
        return labels
    for k, label in enumerate(labels):
        if is_missing(label):
            raise missing_error(name, f"{name}[{k}]", label)
    for k, label in enumerate(labels):
        try:
            bool(label < labels[0])
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} has labels that cannot be sorted: {name}[0] is {labels[0]!r:.40} and "
                f"{name}[{k}] is {label!r:.40}; use only numbers or only text"
            ) from None
    are_numbers = all(issubclass(kind, numbers.Real | np.bool_) for kind in kinds)
    return np.array(labels.tolist()) if are_numbers else labels


def _encode_two(labels: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]] | None:
    """The same without sorting, if there are exactly two."""
    is_first = labels == labels[:1]
    k = int(is_first.argmin())
    is_other = labels == labels[k : k + 1]
    if k == 0 or np.count_nonzero(is_first) + np.count_nonzero(is_other) != len(labels):
        return None
    if labels[0] < labels[k]:
        return labels[: k + 1 : k].copy(), is_other
    return labels[k::-k].copy(), is_first


def weighted_labels(found: NDArray[Any], codes: NDArray[Any], weights: Array) -> NDArray[Any]:
    """The classes. A label whose rows all have zero weight is none, as if they had been dropped."""
    if not weights.size or weights.all():
        return found
    return found[np.bincount(codes, np.broadcast_to(weights > 0, len(codes)), len(found)) > 0]


def recode(found: NDArray[Any], codes: NDArray[Any], classes: NDArray[Any]) -> NDArray[Any]:
    """Each row's place among the classes. A row whose label is none has no weight: any will do."""
    if found is classes:
        return codes
    return np.searchsorted(classes, found).clip(0, len(classes) - 1).take(codes)


def _may_be_shares(found: NDArray[Any]) -> bool:
    return bool(len(found) > 2 and found.dtype.kind == "f" and found[0] >= 0.0 and found[-1] <= 1.0)


def check_discrete(found: NDArray[Any], rows: int) -> None:
    """Whole numbers are always labels, however few rows each has."""
    if len(found) <= 2 or found.dtype.kind != "f" or (found == np.round(found)).all():
        return
    if len(found) > _MANY_CLASSES or 2 * len(found) > rows:
        shares = f"{_BINOMIAL} for shares, " if _may_be_shares(found) else ""
        raise ValueError(
            f"y looks continuous: it has {len(found)} different values in {rows} rows. Use "
            f"{shares}least_squares or huber for measurements, or pass class labels as text"
        )


def check_classes(found: NDArray[Any], classes: NDArray[Any], rows: int) -> None:
    check_discrete(found, rows)
    if len(classes) < 2:
        where = " in the rows where sample_weight is positive" if len(found) > 1 else ""
        raise ValueError(f"y has only one class ({classes[0]}){where}; at least two are needed")
    if _may_be_shares(found):
        warn_caller(
            f"y has fractions between 0 and 1, and each of its {len(found)} values is taken for a "
            f"class. If they are shares, use {_BINOMIAL}; if they are labels, pass them as text"
        )


@kernel
def binary_codes(labels: Numbers, weights: Numbers, memory: Region) -> Numbers:
    """For compiled callers, who can have two classes only. With any other number it has no rows."""
    values, count = labels.values, labels.length
    low, high, others, codes = math.inf, -math.inf, 0, empty(count, memory)
    for row in range(count):
        codes[row] = weights.values[row] if weights.ndim == 1 else 1.0
        if codes[row] > 0.0:
            low = values[row] if values[row] < low else low
            high = values[row] if values[row] > high else high
    for row in range(count):
        others += (values[row] > low) & (values[row] < high) & (codes[row] > 0.0)
        codes[row] = values[row] == high
    return Numbers(frozen(codes), 1, count if low < high and others == 0 else 0, 1, None, None)
