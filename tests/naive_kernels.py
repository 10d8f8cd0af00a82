"""Slow, obvious NumPy twins of the kernels, and small problems to compare them on."""

from __future__ import annotations

from dataclasses import dataclass
from decimal import Decimal, localcontext

import numba
import numpy as np
import scipy.sparse
from scipy.special import expit, logsumexp, softmax

from adaagm_fast._compile.simd import WIDTH, padded
from adaagm_fast._kernels.blocks import new_data
from adaagm_fast._kernels.columns import shift_full_columns
from adaagm_fast._kernels.passes import evaluate
from adaagm_fast._kernels.threads import SERIAL, pool_launcher
from adaagm_fast._losses.compile_custom import compile_loss
from adaagm_fast._losses.interface import NO_SLOT, Rows
from adaagm_fast._losses.registry import CUSTOM, HUBER, LEAST_SQUARES, LOGISTIC, MULTINOMIAL
from adaagm_fast._validation.matrices import as_matrix

DELTA = 0.7


@numba.njit
def poisson(z, y):
    return np.exp(z) - y * z, np.exp(z) - y


def pad(array):
    """A copy with the last axis padded to whole lanes."""
    out = np.zeros((*array.shape[:-1], padded(array.shape[-1])))
    out[..., : array.shape[-1]] = array
    return out


def in_format(table, layout):
    if layout in ("C", "F"):
        return np.array(table, order=layout)
    matrix = scipy.sparse.csr_array(table)
    index_type = np.int64 if layout == "csr64" else np.int32
    matrix.indices, matrix.indptr = (a.astype(index_type) for a in (matrix.indices, matrix.indptr))
    return matrix


@dataclass
class Case:
    """A problem both as the kernels take it and as plain arrays with a row for each output."""

    loss: int
    data: object
    design: np.ndarray  # shifted, with the intercept's column of ones
    target: np.ndarray
    weight: np.ndarray
    offset: np.ndarray

    def point(self, seed):
        shape = len(self.offset), self.design.shape[1]
        return np.random.default_rng(seed).standard_normal(shape) / np.sqrt(shape[1])

    def evaluate(self, x, old=NO_SLOT, new=NO_SLOT):
        """The kernels' padded gradient and totals. Outputs start as NaN, to show any gap."""
        gradient, totals = np.full(pad(x).shape, np.nan), np.full((len(x), WIDTH), np.nan)
        evaluate(self.data, pad(x).ravel(), old, new, (gradient.ravel(), totals))
        return gradient, totals

    def predictions(self, x):
        return x @ self.design.T + self.offset

    def values_and_slopes(self, z):
        """Both weighted. The multinomial's value is all in the first output."""
        y = self.target
        if self.loss == LOGISTIC:
            value, slope = np.logaddexp(0, -y * z), -y * expit(-y * z)
        elif self.loss == MULTINOMIAL:
            own = np.arange(len(z))[:, None] == y
            value, slope = np.zeros_like(z), softmax(z, axis=0) - own
            value[0] = logsumexp(z, axis=0) - (z * own).sum(axis=0)
        elif self.loss == CUSTOM:
            value, slope = poisson.py_func(z, y)
        else:
            slope = np.clip(z - y, -DELTA, DELTA) if self.loss == HUBER else z - y
            value = slope * (z - y - slope / 2)
        return self.weight * value, self.weight * slope

    def curvatures(self, z, outside=0.1):
        if self.loss == LEAST_SQUARES:
            return self.weight[None]
        if self.loss == HUBER:
            size = abs(z - self.target)
            return self.weight * np.where(size > DELTA, outside * DELTA / size, 1.0)
        if self.loss == CUSTOM:
            return self.weight * np.exp(z)
        p = expit(z) if self.loss == LOGISTIC else softmax(z, axis=0)
        return self.weight * p * (1 - p)

    def divergence(self, old, new):
        """The Bregman divergence between two sets of predictions, in 60 digits."""
        with localcontext() as context:
            context.prec = 60
            answer = Decimal(0)
            for i, weight in enumerate(self.weight):
                y, before, after = ([Decimal(v) for v in a[:, i]] for a in (self.target, old, new))
                value, slopes = self._exact(after, y)
                linear = sum(s * (b - a) for s, b, a in zip(slopes, before, after, strict=True))
                answer += Decimal(weight) * (self._exact(before, y)[0] - value - linear)
            return float(answer)

    def _exact(self, z, y):
        if self.loss == LOGISTIC:
            return (1 + (-y[0] * z[0]).exp()).ln(), [-y[0] / (1 + (y[0] * z[0]).exp())]
        if self.loss == MULTINOMIAL:
            odds = [v.exp() for v in z]
            slopes = [v / sum(odds) - (k == y[0]) for k, v in enumerate(odds)]
            return sum(odds).ln() - z[int(y[0])], slopes
        if self.loss == CUSTOM:
            return z[0].exp() - y[0] * z[0], [z[0].exp() - y[0]]
        limit = Decimal(DELTA if self.loss == HUBER else "inf")
        residuals = [v - t for v, t in zip(z, y, strict=True)]
        slopes = [max(-limit, min(limit, r)) for r in residuals]
        return sum(s * (r - s / 2) for s, r in zip(slopes, residuals, strict=True)), slopes


def make_case(
    loss,
    outputs=1,
    layout="C",
    dtype=np.float64,
    shape=(77, 11),
    *,
    extras=True,
    ones=False,
    threads=False,
):
    """A random problem. With `extras` it has weights, offsets and shifted columns."""
    rng = np.random.default_rng(0)
    n, p = shape
    table = np.ones(shape, dtype) if ones else rng.standard_normal(shape).astype(dtype)
    table[:, 1:] *= rng.random((n, p - 1)) < 0.7 * rng.random((n, 1)) + 0.2
    if not extras:
        table[n // 2] = 0
    weight = rng.random(n) * (np.arange(n) % 5 != 1) if extras else np.ones(n)
    offset = rng.standard_normal((outputs, n)) * extras
    target = rng.standard_normal((outputs, n))
    if loss == LOGISTIC:
        target = np.sign(target)
    elif loss in (MULTINOMIAL, CUSTOM):
        target = rng.integers(max(outputs, 3), size=(1, n)).astype(float)

    matrix = as_matrix(in_format(table, layout))
    kept_weight = pad(weight) if extras else np.empty(0)
    if extras and layout in ("C", "F"):
        matrix.shift[:p] = rng.standard_normal(p)
    elif extras and not ones:
        matrix = shift_full_columns(matrix, kept_weight)
    rows = Rows(
        loss,
        np.full(outputs, DELTA if loss == HUBER else np.inf),
        compile_loss(poisson)[1] if loss == CUSTOM else 0,
        pad(target),
        kept_weight,
        pad(offset)[: outputs * extras],
        np.empty((0, 0, 0)),
    )
    data = new_data(matrix, rows, pool_launcher() if threads else SERIAL)
    shift = matrix.shift[:p] if layout in ("C", "F") else matrix.shift[:p] * (table != 0)
    return Case(loss, data, np.c_[table - shift, np.ones(n)], target, weight, offset)
