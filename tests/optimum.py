"""Judging a result from the problem's definition alone, in dense NumPy."""

import numpy as np
import scipy.sparse
from scipy.optimize import linprog
from scipy.special import expit, softmax

import adaagm_fast

LOSSES = ["least_squares", "logistic", "huber"]
FIXED = {"least_squares": {}, "logistic": {}, "huber": {"delta": 0.3}}  # no threshold to estimate
FORMATS = {"dense": np.asarray, "sparse": scipy.sparse.csr_array}


def solve(loss, A, y, **options):
    return getattr(adaagm_fast, loss)(A, y, **options)


def sample(loss, rows, columns, seed=0):
    """A well-behaved problem."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rows, columns))
    z = A @ np.resize([1.0, -1.0], columns) / np.sqrt(columns)
    if loss == "logistic":
        return A, (rng.random(rows) < expit(z)).astype(float)
    return A, z + 0.3 * rng.standard_normal(rows)


def _slopes_and_curvatures(loss, z, y, result):
    if loss != "logistic":
        delta = result.get("delta", np.inf)
        return np.clip(z - y[:, None], -delta, delta), np.ones(z.shape)
    labels = y[:, None] == result.classes
    if z.shape[1] == 1:
        return np.where(labels[:, 1:], -expit(-z), expit(z)), expit(z) * expit(-z)
    p = softmax(z, axis=1)
    return p - labels, p * (1 - p)


def newton_gap(loss, A, y, result, *, l2=0.0, fit_intercept=False, sample_weight=None, offset=0.0):
    """The decrease that Newton's step promises, over the value or its quadratic terms."""
    rows, columns = A.shape
    weight = np.ones(rows) if sample_weight is None else sample_weight
    x, l2 = result.x.reshape(columns, -1), np.broadcast_to(l2, columns)
    z = A @ x + result.intercept + np.reshape(offset, (-1, 1))
    slopes, curvatures = _slopes_and_curvatures(loss, z, y, result)
    promised = 0.0
    for k in range(x.shape[1]):
        mass = weight * curvatures[:, k]
        centred = A - fit_intercept * (mass @ A / mass.sum())
        design = np.vstack([np.sqrt(mass)[:, None] * centred, np.diag(np.sqrt(l2))])
        sizes = np.sqrt(mass @ A**2 + l2) if not fit_intercept else np.linalg.norm(design, axis=0)
        sizes = np.maximum(sizes, 1e-12 * np.sqrt(mass @ A**2) + 1e-150)
        _, values, vectors = np.linalg.svd(np.linalg.qr(design / sizes, mode="r"))
        gradient = (centred.T @ (weight * slopes[:, k]) + l2 * x[:, k]) / sizes
        promised += np.sum((vectors @ gradient / np.where(values > 1e-11, values, np.inf)) ** 2)
        promised += fit_intercept * (weight @ slopes[:, k]) ** 2 / mass.sum()
    squares = np.sum(weight @ slopes**2) + np.sum(l2 @ x**2)
    return promised / (result.fun if loss == "logistic" else squares)


def is_separated(A, labels):
    """Whether some direction raises a margin and lowers none, by linear programming."""
    classes = np.eye(labels.max() + 1)
    margins = np.einsum("ikc,ij->ikcj", classes[labels, None] - classes, A)
    margins = margins.reshape(len(A) * len(classes), -1)
    best = linprog(-margins.sum(0), A_ub=-margins, b_ub=np.zeros(len(margins)), bounds=(-1, 1))
    return -best.fun > 1e-6
