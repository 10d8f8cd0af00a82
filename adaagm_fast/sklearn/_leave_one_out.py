"""Ridge regression's error on each row when that row is left out, for many penalties at once.

It is the row's residual over one minus its leverage. In the basis of the singular vectors a penalty
only rescales each direction, so one decomposition serves them all.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg

from adaagm_fast.sklearn._base import Floats
from adaagm_fast.sklearn._centred import TRUSTED, Centred, root

_BLOCK_ENTRIES = 1 << 19  # of the rotated design, which is never held whole: four megabytes


def _spectrum(matrix: Centred, least_alpha: float, idle: Floats | None) -> tuple[Floats, Floats]:
    """The Gram matrix's eigenvalues and eigenvectors, accurate beside the least penalty.

    `idle` is a null vector that the caller takes out, so its eigenvalue may be anything.
    """
    gram = matrix.gram()
    if not np.isfinite(gram).all():
        raise ValueError(
            "X is too large: its squares overflow float64; divide it by a power of ten"
        )

    def is_trusted(values: Floats) -> bool:
        return bool(values.min() + least_alpha >= TRUSTED * values.max())

    if is_trusted(gram.diagonal()):  # the eigenvalues are spread at least as widely
        lifted = gram if idle is None else gram + gram.diagonal().mean() * idle @ idle.T
        values, vectors = scipy.linalg.eigh(lifted, driver="evd", check_finite=False)
        if is_trusted(values):
            return values, vectors
    R, _ = root(matrix.times, gram)
    # The small singular values keep their digits if the largest columns come first.
    order = np.argsort(-gram.diagonal())
    _, singular, turned = scipy.linalg.svd(R[:, order], check_finite=False)
    return np.pad(singular**2, (0, len(gram) - len(R))), turned.T[np.argsort(order)]


class LeaveOneOut:
    """For `y` of shape (rows, targets), and weights that are all positive."""

    def __init__(self, X: Any, y: Floats, weight: Floats, least_alpha: float, centre: bool) -> None:
        self._design = design = Centred(X, weight, centre)
        self._target_means = centre * (weight @ y) / weight.sum()
        self._targets = design.roots[:, None] * (y - self._target_means)
        self._constant = centre * design.roots[:, None] / np.sqrt(weight.sum())  # the intercept's
        self._is_wide = X.shape[0] <= X.shape[1] + centre
        matrix, idle = (design.T, self._constant) if self._is_wide else (design, None)
        self._values, self._vectors = _spectrum(matrix, least_alpha, idle)
        if self._is_wide:
            self._vectors -= self._constant @ (self._constant.T @ self._vectors)
        pulls = self._targets if self._is_wide else design.T.times(self._targets)
        self._pulls = self._vectors.T @ pulls

    def _shrunk(self, alphas: Floats) -> Floats:
        """The inverse of the penalised Gram matrix, a column of eigenvalues for each alpha."""
        return 1.0 / (self._values[:, None] + alphas)

    def errors(self, alphas: Floats) -> Iterator[Floats]:
        """For each alpha, shaped like `y`. A batch of them takes about as much memory as X."""
        batch = max(1, max(self._design.body.size, _BLOCK_ENTRIES) // self._targets.size)
        for start in range(0, len(alphas), batch):
            shrunk = self._shrunk(alphas[start : start + batch]).T
            solutions = (shrunk[:, None] * self._pulls.T).reshape(-1, len(self._values))
            errors = (self._by_rows if self._is_wide else self._by_columns)(solutions, shrunk)
            errors /= self._design.roots
            yield from errors.swapaxes(1, 2)

    def _by_rows(self, solutions: Floats, shrunk: Floats) -> Floats:
        """The residual and one minus the leverage share a factor alpha, so nothing cancels."""
        duals = (solutions @ self._vectors.T).reshape(len(shrunk), *self._targets.T.shape)
        return duals / (shrunk @ self._vectors.T**2)[:, None]

    def _by_columns(self, solutions: Floats, shrunk: Floats) -> Floats:
        errors = np.empty((len(shrunk), *self._targets.T.shape))
        step = max(1, _BLOCK_ENTRIES // len(self._values))
        for start in range(0, len(self._targets), step):
            rows = slice(start, start + step)
            turned = self._design.times(self._vectors, rows).T
            fitted = (solutions @ turned).reshape(errors[..., rows].shape)
            spare = 1.0 - self._constant[rows].T ** 2 - shrunk @ np.square(turned, out=turned)
            errors[..., rows] = (self._targets[rows].T - fitted) / spare[:, None]
        return errors

    def fit(self, alphas: Floats) -> tuple[Floats, Floats]:
        """With an alpha for each target: a column of coefficients and an intercept for each."""
        x = self._vectors @ (self._pulls * self._shrunk(alphas))
        x = self._design.T.times(x) if self._is_wide else x
        return x, self._target_means - self._design.means @ x
