"""Draw AdaAGM's presets, their bounds, the default solver and the related methods."""

from __future__ import annotations

import argparse
import itertools
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

import adaagm_fast
from adaagm_fast._validation.extras import require
from asv_benchmarks.family import methods

ITERATIONS = 3_000
# The figure ends above the rounding of the values.
LOWEST_GAP = 1e-12
# Each preset's colour, and the q of its step floor q / L.
PRESETS = {
    "corollary1": ("#e6a100", 1 / 4),
    "corollary2": ("#d62728", 1 / 5),
    "corollary3": ("#8c564b", 1 / 12),
    "corollary4": ("#e377c2", 1 / 16),
}


class Case(NamedTuple):
    """A problem that starts at zero, with the constants that the theory needs."""

    title: str
    solve: Any
    evaluate: methods.Evaluate
    minimiser: np.ndarray
    L: float
    mu: float


def convex_case() -> Case:
    A, digits = require("sklearn.datasets", "bench").load_digits(return_X_y=True)
    # Three pixels are blank in every image, so the minimiser is not unique.
    A = A / np.maximum(np.linalg.norm(A, axis=0), 1.0)

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        residuals = A @ x - digits
        return residuals @ residuals / 2, residuals @ A

    return Case(
        "Convex: least squares, digits with unit columns (rank-deficient)",
        lambda **options: adaagm_fast.least_squares(A, digits, **options),
        evaluate,
        np.linalg.lstsq(A, digits, rcond=None)[0],
        L=np.linalg.norm(A, 2) ** 2,
        mu=0.0,
    )


def strongly_convex_case() -> Case:
    A, labels = require("sklearn.datasets", "bench").load_breast_cancer(return_X_y=True)
    A = (A - A.mean(axis=0)) / A.std(axis=0)

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        z = A @ x
        loss = np.logaddexp(0, np.where(labels, -z, z)).sum()
        return loss + x @ x / 2, (special.expit(z) - labels) @ A + x

    return Case(
        "Strongly convex: logistic, standardised breast cancer data, l2 = 1",
        lambda **options: adaagm_fast.logistic(A, labels, l2=1.0, **options),
        evaluate,
        optimize.root(lambda x: evaluate(x)[1], np.zeros(A.shape[1]), tol=1e-13).x,
        L=np.linalg.norm(A, 2) ** 2 / 4 + 1,
        mu=1.0,
    )


def paper_bound(case: Case, preset: str, first_step: float) -> np.ndarray:
    """The paper's bound on f(x_k) - f*, with its linear factor where the preset has one."""
    parameters = adaagm_fast.Parameters.preset(preset)
    q, L, mu = PRESETS[preset][1], case.L, case.mu
    gamma, beta, t0, m = parameters.gamma, parameters.beta, parameters.t0, parameters.m
    value, gradient = case.evaluate(np.zeros_like(case.minimiser))
    reach = first_step * t0
    energy = (
        case.minimiser @ case.minimiser / (2 * gamma)
        + reach * ((1 + beta) * gamma * reach * L - 1) / (2 * L) * (gradient @ gradient)
        + reach * (t0 - 1) * (value - case.evaluate(case.minimiser)[0])
    )
    t = [t0]
    for _ in range(ITERATIONS):
        t.append((m + np.hypot(m, 2 * t[-1])) / 2)
    rho = 0.0
    if parameters.omega > 0:
        denominator = 2 * L / (beta * gamma) + (8 / (beta * gamma**2) + 2) * mu * q
        rho = mu * q * min(gamma / (4 * L), 1 / denominator)
    return energy * L / (q * np.square(t)) * (1 - rho) ** np.arange(ITERATIONS + 1)


def _history(case: Case, **options: Any) -> dict[str, np.ndarray]:
    with warnings.catch_warnings():
        # These runs are meant to use up their budget.
        warnings.simplefilter("ignore", adaagm_fast.ConvergenceWarning)
        return case.solve(tol=0, max_iter=ITERATIONS, history=True, **options).history


def paper_history(case: Case, preset: str) -> dict[str, np.ndarray]:
    parameters = adaagm_fast.Parameters.preset(preset)
    return _history(case, parameters=parameters, restart=False, precondition=False)


def _draw(panel: Any, case: Case) -> None:
    start = np.zeros_like(case.minimiser)
    optimum = case.evaluate(case.minimiser)[0]
    first_gap = case.evaluate(start)[0] - optimum

    def curve(gaps: np.ndarray, **style: Any) -> None:
        panel.plot(np.maximum(gaps / first_gap, LOWEST_GAP / 10), **style)

    def best_gaps(values: Any) -> np.ndarray:
        # The accelerated methods oscillate, and ten oscillating curves cannot be told apart.
        return np.minimum.accumulate(values) - optimum

    relatives = [
        ("Gradient descent, 1/L", "0.6", methods.gradient_descent(case.evaluate, start, case.L)),
        ("Nesterov, 1/L", "#9467bd", methods.nesterov(case.evaluate, start, case.L)),
        ("Adaptive GD", "#2ca02c", methods.adaptive_gradient_descent(case.evaluate, start)),
        ("AC-FGM", "#17becf", methods.ac_fgm(case.evaluate, start)),
        ("AdaNAG-G12", "#1f5fb4", methods.adanag(case.evaluate, start)),
    ]
    for label, colour, points in relatives:
        values = [case.evaluate(x)[0] for x in itertools.islice(points, ITERATIONS + 1)]
        curve(best_gaps(values), label=label, color=colour, linestyle="--", linewidth=1.3)
    for preset, (colour, _) in PRESETS.items():
        history = paper_history(case, preset)
        curve(best_gaps(history["fun"]), label=f"AdaAGM, {preset}", color=colour, linewidth=1.5)
        curve(paper_bound(case, preset, history["step"][0]), color=colour, linestyle=":")
    panel.plot([], color="0.3", linestyle=":", label="The paper's bound for each preset")
    label = "Default: corollary1, restarts, metrics"
    curve(best_gaps(_history(case)["fun"]), label=label, color="black", linewidth=2.2)

    panel.set_xscale("symlog", linthresh=1, linscale=0.3)
    panel.xaxis.set_major_formatter("{x:,.0f}")
    panel.set(yscale="log", xlim=(0, ITERATIONS), ylim=(LOWEST_GAP, 1e4), xlabel="Iteration")
    panel.set_title(case.title, fontsize=10)
    panel.grid(alpha=0.25)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m asv_benchmarks.family", description=__doc__)
    default = Path(__file__).resolve().parents[2] / "docs" / "family.png"
    parser.add_argument("--output", type=Path, default=default, help="default: docs/family.png")
    output = parser.parse_args().output

    figure = require("matplotlib.figure", "bench").Figure(figsize=(11, 5.6), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    _draw(panels[0], convex_case())
    _draw(panels[1], strongly_convex_case())
    panels[0].set_ylabel("Lowest $f - f^*$ so far, relative to the start")
    entries = panels[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(output, dpi=110)
    print(f"Wrote {output}")


if __name__ == "__main__":
    main()
