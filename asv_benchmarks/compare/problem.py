"""A problem, the one NumPy objective that scores every solver's answer, and a solver's form."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse, special

# Coefficients and intercept. With classes, or along a path, each has a last axis for those.
Answer = tuple[np.ndarray, Any]

POWERS = {"poisson": 1.0, "tweedie": 1.5, "gamma": 2.0}
NO_LIMIT = 1_000_000  # no peer is stopped by an iteration budget
_OUTSIDE = 1e-9  # how far past a bound an answer may lie


class Entrant(NamedTuple):
    name: str
    solve: Callable[[Any], Answer]  # of a tolerance
    has_tolerance: bool = True


@dataclass
class Problem:
    """The summed loss of `A @ x + intercept` against `y`, plus `l1 |x|_1 + l2 / 2 * |x|^2`.

    `y` holds 0 and 1 for two labels, and 0, 1, 2, ... for the multinomial loss. A falling array
    `l1` is a path, whose score is the sum over its values.
    """

    loss: str
    A: Any
    y: np.ndarray
    l2: float = 0.0
    fit_intercept: bool = True
    delta: float = np.inf
    l1: Any = 0.0
    bounds: tuple[float, float] | None = None
    table: Any = None  # for a fixed-effects package: the same data as a frame, and its formula

    def __post_init__(self) -> None:
        # Converted here so that no solver is timed on a conversion that another is spared.
        if sparse.issparse(self.A):
            self.A = sparse.csr_matrix(self.A, dtype=float)
            self.A.sum_duplicates()
        else:
            self.A = np.ascontiguousarray(self.A, dtype=float)
        if self.loss in ("logistic", "multinomial", "squared_hinge"):
            classes, self.y = np.unique(self.y, return_inverse=True)
            if self.loss != "squared_hinge":
                self.loss = "logistic" if len(classes) == 2 else "multinomial"
        else:
            self.y = np.array(self.y, dtype=float)

    @property
    def is_path(self) -> bool:
        return np.ndim(self.l1) > 0

    @property
    def is_constrained(self) -> bool:
        return bool(np.any(self.l1) or self.bounds)

    @cached_property
    def output_shape(self) -> tuple[int, ...]:
        return (self.y.max() + 1,) if self.loss == "multinomial" else np.shape(self.l1)

    @cached_property
    def signs(self) -> np.ndarray:
        return 2.0 * self.y - 1.0

    @cached_property
    def by_columns(self) -> Any:
        """The layout in which the users of coordinate descent keep their data."""
        return self.A.tocsc() if sparse.issparse(self.A) else np.asfortranarray(self.A)

    def _exponentials(self, z: np.ndarray) -> tuple[Any, Any]:
        """The two terms whose difference is a log link's slope."""
        power = POWERS[self.loss]
        rising = np.exp((2 - power) * z) if power < 2 else 1.0
        return rising, self.y * np.exp((1 - power) * z) if power > 1 else self.y

    def loss_and_slopes(self, predictions: np.ndarray) -> tuple[float, np.ndarray]:
        """Also the inner loop of several peers, so it takes each exponential only once."""
        if self.loss == "multinomial":
            truth = np.arange(len(self.y)), self.y
            shifted = predictions - predictions.max(axis=1, keepdims=True)
            slopes = np.exp(shifted)
            totals = slopes.sum(axis=1, keepdims=True)
            slopes /= totals
            slopes[truth] -= 1.0
            return np.log(totals).sum() - shifted[truth].sum(), slopes
        if self.loss == "logistic":
            errors = -self.signs * predictions
            losses = np.maximum(errors, 0.0) + np.log1p(np.exp(-np.abs(errors)))
            return losses.sum(), -self.signs * np.exp(errors - losses)
        if self.loss == "squared_hinge":
            shortfalls = np.maximum(1.0 - self.signs * predictions, 0.0)
            return shortfalls @ shortfalls, -2.0 * self.signs * shortfalls
        if self.loss in POWERS:
            power, (rising, falling) = POWERS[self.loss], self._exponentials(predictions)
            up = rising.sum() / (2 - power) if power < 2 else predictions.sum()
            down = falling.sum() / (power - 1) if power > 1 else -(falling @ predictions)
            return up + down, rising - falling
        residuals = predictions - self.y
        if self.loss == "least_squares":
            return 0.5 * (residuals @ residuals), residuals
        clipped = residuals.clip(-self.delta, self.delta)
        return clipped @ residuals - 0.5 * (clipped @ clipped), clipped

    def curvatures(self, slopes: np.ndarray) -> np.ndarray:
        """The second derivatives, which follow from the first without another exponential."""
        if self.loss == "logistic":
            return abs(slopes) * (1.0 - abs(slopes))
        if self.loss == "poisson":
            return slopes + self.y
        return 1.0 - slopes if self.loss == "gamma" else 1.0 * (abs(slopes) < self.delta)

    def _value(self, x: np.ndarray, intercept: Any, l1: float) -> float:
        lower, upper = self.bounds or (-np.inf, np.inf)
        if x.min() < lower - _OUTSIDE or x.max() > upper + _OUTSIDE:
            return np.inf
        loss, _ = self.loss_and_slopes(self.A @ x + intercept)
        return float(loss + l1 * abs(x).sum() + 0.5 * self.l2 * np.vdot(x, x))

    def score(self, answer: Answer) -> float:
        x, intercept = answer
        if not self.is_path:
            return self._value(x, intercept, self.l1)
        return sum(map(self._value, x.T, np.broadcast_to(intercept, len(self.l1)), self.l1))

    def baseline(self) -> float:
        """The score of the best model that ignores `A`."""
        intercept = self.rough_intercept()
        if self.fit_intercept and self.loss == "huber":
            intercept = optimize.brentq(
                lambda level: (level - self.y).clip(-self.delta, self.delta).sum(),
                self.y.min() - 1.0,
                self.y.max() + 1.0,
            )
        return self.score((np.zeros((self.A.shape[1], *self.output_shape)), intercept))

    def rough_intercept(self) -> Any:
        """Where a peer starts. But for Huber's loss, it is the best intercept that stands alone."""
        if not self.fit_intercept:
            return 0.0
        if self.loss == "multinomial":
            return np.log(np.bincount(self.y))
        mean = (self.signs if self.loss == "squared_hinge" else self.y).mean()
        if self.loss == "logistic":
            return special.logit(mean)
        return np.log(mean) if self.loss in POWERS else mean
