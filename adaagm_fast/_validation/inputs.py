"""Checks of every argument but the matrix.

Arrays come back as finite, C-contiguous, read-only float64, and as views where possible.
"""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from adaagm_fast._kernels.structure import negative_sum
from adaagm_fast._validation.arrays import (
    FLOAT64,
    as_array,
    as_floats,
    is_missing,
    missing_error,
    non_finite_error,
    place_in,
    read_only,
)

Floats = NDArray[np.float64]

_NO_VALUES = read_only(np.empty(0))
_LARGEST_COUNT = 2**62  # beyond any budget, with room left for arithmetic in 64 bits
# More different labels than this are taken for measurements if they are fractions or seldom repeat.
_MANY_CLASSES = 50


def _checked(name: str, value: Any, signed: bool = True) -> Floats:
    array = value
    if type(value) is not np.ndarray or value.dtype is not FLOAT64:
        array = as_floats(name, as_array(name, value)).astype(FLOAT64, copy=False)
    flat = read_only(array)
    negatives = negative_sum(flat)
    if negatives != negatives:
        k = int(np.isfinite(flat).argmin())
        raise non_finite_error(name, place_in(name, array.shape)(k), flat[k])
    if negatives and not signed:
        k = int((flat < 0).argmax())
        where = place_in(name, array.shape)(k)
        raise ValueError(f"{name} must not be negative, but {where} is {flat[k]}")
    return flat if array.ndim == 1 else flat.reshape(array.shape)


def _frozen(array: Floats) -> Floats:
    """An array made here, as read-only."""
    array.setflags(False)  # type: ignore[call-arg]  # the keyword is five times slower
    return array


def _shape_error(name: str, shape: tuple[int, ...], wanted: str) -> ValueError:
    return ValueError(f"{name} has shape {shape}, but must {wanted}")


def as_numbers(name: str, value: Any) -> Floats:
    """Finite numbers of any shape."""
    return _checked(name, value)


def as_vector(name: str, value: Any, size: int | None = None) -> Floats:
    """A non-empty vector, of `size` entries if that is given. A number is a vector of one."""
    vector = _checked(name, value)
    shape = vector.shape
    if size is not None and (vector.ndim > 1 or vector.size != size):
        raise _shape_error(name, shape, f"have shape ({size},)")
    if vector.ndim > 1 or vector.size == 0:
        raise _shape_error(name, shape, "be 1-D and not empty")
    return vector if shape else vector.reshape(1)


def as_target(name: str, b: Any, rows: int) -> tuple[Floats, bool]:
    """The targets with shape (outputs, rows), and whether they were given as a matrix."""
    target = _checked(name, b)
    if target.shape == (rows,):
        return target.reshape(1, rows), False
    if target.ndim != 2 or len(target) != rows or target.size == 0:
        wanted = f"have shape ({rows},) or ({rows}, outputs) to match the {rows} rows of A"
        raise _shape_error(name, target.shape, wanted)
    return _frozen(np.ascontiguousarray(target.T)), True


def as_weights(sample_weight: Any, rows: int) -> Floats:
    """A weight for each row, or none at all for None."""
    if sample_weight is None:
        return _NO_VALUES
    weights = _checked("sample_weight", sample_weight, signed=False)
    if weights.ndim == 0:
        weights = _frozen(np.full(rows, weights))
    elif weights.shape != (rows,):
        wanted = f"be a number or have shape ({rows},) to match the {rows} rows of A"
        raise _shape_error("sample_weight", weights.shape, wanted)
    if weights[0] == 0 and not weights.any():
        raise ValueError("sample_weight is zero in every row; at least one must be positive")
    return weights


def as_offset(offset: Any, rows: int, outputs: int) -> Floats:
    """The offsets with shape (outputs, rows), or (0, rows) for None."""
    if offset is None:
        return _NO_VALUES.reshape(0, rows)
    offsets = _checked("offset", offset)
    if offsets.shape == (rows,) and outputs == 1:
        return offsets.reshape(1, rows)
    if offsets.shape not in ((), (rows,), (rows, outputs)):
        wanted = f"be a number or have shape ({rows},) or ({rows}, {outputs})"
        raise _shape_error("offset", offsets.shape, wanted)
    return _frozen(np.ascontiguousarray(np.broadcast_to(offsets.T, (outputs, rows))))


def as_penalty(l2: Any, columns: int) -> Floats:
    """The penalty of each column."""
    if type(l2) is not float or not 0.0 <= l2 < math.inf:
        l2 = _checked("l2", l2, signed=False)
        if l2.shape == (columns,):
            return np.asarray(l2)
        if l2.ndim:
            wanted = f"be a number or have shape ({columns},) to match the {columns} columns of A"
            raise _shape_error("l2", l2.shape, wanted)
    penalties = np.empty(columns)
    penalties.fill(l2)
    return _frozen(penalties)


def _unwrapped(value: Any) -> Any:
    return value[()] if isinstance(value, np.ndarray) and value.ndim == 0 else value


def as_number(name: str, value: Any, *, positive: bool = False) -> float:
    """A finite number that is not negative, and with `positive` not zero either."""
    number = value
    if type(value) is not float:
        value = _unwrapped(value)
        if not isinstance(value, numbers.Real) or isinstance(value, bool | np.timedelta64):
            raise TypeError(f"{name} must be a real number, not {value!r:.60}")
        try:
            number = float(value)
        except OverflowError:
            number = math.inf
    if not 0.0 <= number < math.inf or (positive and number == 0.0):
        wanted = "positive" if positive else "not negative"
        raise ValueError(f"{name} must be finite and {wanted}, but is {number}")
    return float(number)


def as_count(name: str, value: Any) -> int:
    """A whole number that is not negative. Floats such as 1e6 count."""
    if type(value) is not int:
        number = as_number(name, value)
        if not number.is_integer():
            raise ValueError(f"{name} must be a whole number, but is {number}")
        value = int(number)
    if value < 0:
        raise ValueError(f"{name} must not be negative, but is {value}")
    return value if value < _LARGEST_COUNT else _LARGEST_COUNT


def as_flag(name: str, value: Any) -> bool:
    """True or False. Anything else is refused, because the text "False" would count as true."""
    if value is True or value is False:
        return value
    value = _unwrapped(value)
    if isinstance(value, np.bool_ | numbers.Integral) and value in (0, 1):
        return bool(value)
    raise TypeError(f"{name} must be True or False, not {value!r:.60}")


def as_labels(y: Any, rows: int, weights: Floats) -> tuple[Floats, NDArray[Any]]:
    """Each row's place among the sorted classes, with shape (1, rows), and the classes.

    A class whose rows all have zero weight is left out, as if those rows had been dropped.
    """
    labels = label_vector(y, rows)
    codes, classes = _two_classes(labels) or _many_classes(labels)
    if classes.dtype.kind == "f" and not math.isfinite(float(classes[0]) * 0 + float(classes[-1])):
        _checked("y", labels)
    if len(classes) < 2:
        raise ValueError(f"y has only one class ({classes[0]}); at least two are needed")
    if len(classes) > 2:
        refuse_measurements(classes, rows)
    if len(weights) and not weights.all():
        codes, classes = _weighted_classes(codes, classes, weights)
    return _frozen(codes.astype(FLOAT64).reshape(1, rows)), classes


def label_vector(y: Any, rows: int) -> NDArray[Any]:
    labels = as_array("y", y)
    if labels.shape != (rows,):
        if labels.shape != (rows, 1):
            wanted = f"have shape ({rows},): one label for each of the {rows} rows of A"
            raise _shape_error("y", labels.shape, wanted)
        labels = labels[:, 0]
    kind = labels.dtype.kind
    if kind in "cV":
        as_floats("y", labels)  # raises, with the cause
    if kind in "mM" and (gaps := np.isnat(labels)).any():
        raise missing_error("y", f"y[{gaps.argmax()}]", "NaT")
    return _object_labels(labels.astype(object, copy=False)) if kind in "OT" else labels


def _object_labels(labels: NDArray[Any]) -> NDArray[Any]:
    """Python objects that are all present and can be sorted. Numbers become a numeric array."""
    kinds = set(map(type, labels))
    if all(issubclass(kind, str) for kind in kinds):
        return labels
    for k, label in enumerate(labels):
        if is_missing(label):
            raise missing_error("y", f"y[{k}]", label)
    for k, label in enumerate(labels):
        try:
            bool(label < labels[0])
        except (TypeError, ValueError):
            raise ValueError(
                f"y has labels that cannot be sorted: y[0] is {labels[0]!r:.40} and y[{k}] is "
                f"{label!r:.40}; use only numbers or only text"
            ) from None
    are_numbers = all(issubclass(kind, numbers.Real | np.bool_) for kind in kinds)
    return np.array(labels.tolist()) if are_numbers else labels


def _two_classes(labels: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]] | None:
    """The codes and classes if there are exactly two, found without sorting."""
    is_first = labels == labels[:1]
    k = int(is_first.argmin())
    is_other = labels == labels[k : k + 1]
    if k == 0 or np.count_nonzero(is_first) + np.count_nonzero(is_other) != len(labels):
        return None
    if labels[0] < labels[k]:
        return is_other, labels[: k + 1 : k].copy()
    return is_first, labels[k::-k].copy()


def _many_classes(labels: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    classes, codes = np.unique(labels, return_inverse=True)
    return codes, classes


def refuse_measurements(classes: NDArray[Any], rows: int) -> None:
    if classes.dtype.kind not in "iuf":
        return
    many, seldom_repeat = len(classes) > _MANY_CLASSES, 2 * len(classes) > rows
    fractions = bool((classes != np.round(classes)).any())
    if many + seldom_repeat + fractions >= 2:
        raise ValueError(
            f"y looks continuous: it has {len(classes)} different values in {rows} rows. Use "
            "least_squares or huber for measurements, or pass class labels as text"
        )


def _weighted_classes(
    codes: NDArray[Any], classes: NDArray[Any], weights: Floats
) -> tuple[NDArray[Any], NDArray[Any]]:
    codes = codes.astype(np.intp, copy=False)
    present = np.bincount(codes, weights > 0, len(classes)) > 0
    if present.sum() < 2:
        raise ValueError(
            f"y has only one class ({classes[present][0]}) in the rows where sample_weight is "
            "positive; at least two are needed"
        )
    return np.maximum(np.cumsum(present) - 1, 0)[codes], classes[present]
