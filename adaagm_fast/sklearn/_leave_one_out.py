"""Ridge regression's error on each row when that row is left out, for many penalties at once.

It is the row's residual over one minus its leverage. In the basis of the singular vectors a penalty
only rescales each direction, so one decomposition serves them all.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg

from adaagm_fast.sklearn._base import Floats
from adaagm_fast.sklearn._centred import TRUSTED, Centred, root

_BLOCK_ENTRIES = 1 << 19  # of the rotated design, which is never held whole: four megabytes


def _spectrum(matrix: Centred, least_alpha: float) -> tuple[Floats, Floats]:
    """The Gram matrix's eigenvalues and eigenvectors, accurate beside the least penalty."""
    gram = matrix.gram()
    if not np.isfinite(gram).all():
        raise ValueError(
            "X is too large: its squares overflow float64; divide it by a power of ten"
        )
    values, vectors = scipy.linalg.eigh(gram, driver="evd", check_finite=False)
    if values[0] + least_alpha >= TRUSTED * values[-1]:
        return values, vectors
    R, _ = root(matrix.times, gram)
    # The small singular values keep their digits if the largest columns come first.
    order = np.argsort(-gram.diagonal())
    _, singular, turned = scipy.linalg.svd(R[:, order], check_finite=False)
    return np.pad(singular**2, (0, len(gram) - len(R))), turned.T[np.argsort(order)]


class LeaveOneOut:
    """`errors` has shape (rows, targets, alphas). All weights must be positive."""

    def __init__(self, X: Any, y: Floats, weight: Floats, alphas: Floats, centre: bool) -> None:
        self._design, self._alphas = Centred(X, weight, centre), alphas
        self._target_means = centre * np.average(y, axis=0, weights=weight)
        roots = self._design.roots[:, None]
        targets = roots * (y - self._target_means)
        constant = centre * roots / np.sqrt(weight.sum())  # the intercept's own direction
        self._is_wide = X.shape[0] <= X.shape[1] + centre
        self._values, self._vectors = _spectrum(
            self._design.T if self._is_wide else self._design, alphas.min()
        )
        self.errors = (self._by_rows if self._is_wide else self._by_columns)(targets, constant)
        self.errors /= roots[:, None]

    def _shrunk(self, alphas: Floats) -> Floats:
        """The inverse of the penalised Gram matrix, a column of eigenvalues for each alpha."""
        return 1.0 / (self._values[:, None] + alphas)

    def _solutions(self) -> Floats:
        """In the eigenvectors' basis, with a column for each target and alpha."""
        solutions = self._pulls[:, :, None] * self._shrunk(self._alphas)[:, None]
        return solutions.reshape(len(solutions), -1)

    def _by_rows(self, targets: Floats, constant: Floats) -> Floats:
        """The residual and one minus the leverage share a factor alpha, so nothing cancels."""
        self._vectors -= constant @ (constant.T @ self._vectors)
        self._pulls = self._vectors.T @ targets
        duals = (self._vectors @ self._solutions()).reshape(*targets.shape, -1)
        return duals / (self._vectors**2 @ self._shrunk(self._alphas))[:, None]

    def _by_columns(self, targets: Floats, constant: Floats) -> Floats:
        self._pulls = self._vectors.T @ self._design.T.times(targets)
        solutions, shrunk = self._solutions(), self._shrunk(self._alphas)
        errors = np.empty((*targets.shape, len(self._alphas)))
        step = max(1, _BLOCK_ENTRIES // len(self._values))
        for start in range(0, len(targets), step):
            rows = slice(start, start + step)
            turned = self._design.times(self._vectors, rows)
            fitted = (turned @ solutions).reshape(errors[rows].shape)
            spare = 1.0 - constant[rows] ** 2 - np.square(turned, out=turned) @ shrunk
            errors[rows] = (targets[rows, :, None] - fitted) / spare[:, None]
        return errors

    def fit(self, alphas: Floats) -> tuple[Floats, Floats]:
        """With an alpha for each target: a column of coefficients and an intercept for each."""
        x = self._vectors @ (self._pulls * self._shrunk(alphas))
        x = self._design.T.times(x) if self._is_wide else x
        return x, self._target_means - self._design.means @ x
