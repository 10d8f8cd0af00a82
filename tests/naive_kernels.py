"""Slow, obvious NumPy twins of the kernels, and small problems to compare them on."""

from __future__ import annotations

from dataclasses import dataclass
from decimal import Decimal, localcontext

import numba
import numpy as np
import scipy.sparse
from scipy.special import expit, logsumexp, softmax, xlogy

from adaagm_fast._compile.simd import WIDTH, padded
from adaagm_fast._compile.threads import SERIAL, pool_launcher
from adaagm_fast._kernels.any_matrix import erase
from adaagm_fast._kernels.blocks import new_data
from adaagm_fast._kernels.columns import shift_full_columns
from adaagm_fast._kernels.passes import evaluate
from adaagm_fast._losses.compile_custom import compile_loss
from adaagm_fast._losses.interface import NO_SLOT, Rows
from adaagm_fast._losses.registry import (
    CUSTOM,
    HUBER,
    LEAST_SQUARES,
    LOGISTIC,
    MULTINOMIAL,
    derived_rows,
    prepare_targets,
)
from adaagm_fast._sources.memory import LOSS_CODES
from adaagm_fast._validation.matrices import as_matrix

DELTA = 0.7
POISSON, GAMMA, TWEEDIE, BINOMIAL, HINGE = map(
    LOSS_CODES.get, ["poisson", "gamma", "tweedie", "binomial", "squared_hinge"]
)
POWERS = {POISSON: 1.0, GAMMA: 2.0, TWEEDIE: 1.3}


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
        elif self.loss == POISSON:
            value, slope = np.exp(z) - y * (z + 1) + xlogy(y, y), np.exp(z) - y
        elif self.loss == GAMMA:
            value, slope = y * np.exp(-z) + z - 1 - np.log(y), 1 - y * np.exp(-z)
        elif self.loss == TWEEDIE:
            rising, falling = np.exp(0.7 * z), y * np.exp(-0.3 * z)
            value, slope = rising / 0.7 + falling / 0.3 - y**0.7 / 0.21, rising - falling
        elif self.loss == BINOMIAL:
            value = np.logaddexp(0, z) - y * z + xlogy(y, y) + xlogy(1 - y, 1 - y)
            slope = expit(z) - y
        elif self.loss == HINGE:
            value, slope = np.maximum(1 - y * z, 0) ** 2, -2 * y * np.maximum(1 - y * z, 0)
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
        if self.loss in POWERS:
            y, a = self.target, 2 - POWERS[self.loss]
            second = a * np.exp(a * z) + (1 - a) * y * np.exp((a - 1) * z)
            distance = abs(z - np.log(np.where(y > 0, y, 1)))
            least = (distance > 6) * outside * y**a / np.maximum(distance, 6)
            return self.weight * np.maximum(second, least)
        if self.loss == HINGE:
            past = np.maximum(self.target * z - 1, 0)
            reach = min(1.0, 300 * np.maximum(1 - self.target * z, 0).mean() + 1e-13)
            return self.weight * 2 * np.where(past > 0, outside / (1 + past / reach) ** 2, 1)
        p = softmax(z, axis=0) if self.loss == MULTINOMIAL else expit(z)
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
        if self.loss in (CUSTOM, POISSON):
            return z[0].exp() - y[0] * z[0], [z[0].exp() - y[0]]
        if self.loss in POWERS:
            a = 2 - Decimal(POWERS[self.loss])
            rising, falling = (a * z[0]).exp(), y[0] * ((a - 1) * z[0]).exp()
            return (rising / a if a else z[0]) + falling / (1 - a), [rising - falling]
        if self.loss == BINOMIAL:
            return (1 + z[0].exp()).ln() - y[0] * z[0], [1 / (1 + (-z[0]).exp()) - y[0]]
        if self.loss == HINGE:
            short = max(1 - y[0] * z[0], Decimal(0))
            return short * short, [-2 * y[0] * short]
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
    if loss in (LOGISTIC, HINGE):
        target = np.sign(target)
    elif loss in POWERS:
        target = np.exp(target) * ((target > -0.5) | (loss == GAMMA))
    elif loss == BINOMIAL:
        target = (0.5 + 0.5 * target).clip(0, 1)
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
        np.full(outputs, DELTA if loss == HUBER else POWERS.get(loss, np.inf)),
        compile_loss(poisson)[1] if loss == CUSTOM else 0,
        pad(np.r_[target, np.zeros((derived_rows(loss), n))]),
        kept_weight,
        pad(offset)[: outputs * extras],
        np.empty((0, 0, 0)),
    )
    prepare_targets(loss, rows)
    rows = rows._replace(predictions=np.empty((2, rows.parameter.size, padded(matrix.rows))))
    data = new_data(erase(matrix), rows, pool_launcher() if threads else SERIAL, 0, None)
    shift = matrix.shift[:p] if layout in ("C", "F") else matrix.shift[:p] * (table != 0)
    return Case(loss, data, np.c_[table - shift, np.ones(n)], target, weight, offset)
