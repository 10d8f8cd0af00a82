"""The comparison as text and as a chart."""

from __future__ import annotations

import contextlib
import math
import os
import platform
import statistics
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path

from adaagm_fast._validation.extras import require
from asv_benchmarks.compare.race import ACCURACY, COLD_START, MIN_RUNS, PATIENCE, Outcome

_PACKAGES = (
    "numba",
    "numpy",
    "scipy",
    "scikit-learn",
    "liblinear-official",
    "glum",
    "glmstar",
    "skglm",
    "fereg",
)
_WON, _LOST = "#2a6fb0", "#d1603d"

_PAGE = """\
# Comparison with other solvers

{summary}

![Speed-up over the fastest peer on each problem]({chart})

Times are in milliseconds, to a relative gap of {accuracy:g}. The last two columns are adaagm_fast
at its default `tol`, and the gap that this leaves.

{results}

`{command}` writes this page; [Benchmarks](benchmarks.md) has its options.

## Machine

{machine}

## Method

- One NumPy objective `f` scores every answer. The relative gap is `(f - f*) / (f0 - f*)`, where
  `f0` is the best value without the matrix: an intercept alone, or zero where none is fitted.
- `f*` comes from a tight run of adaagm_fast. The fastest peer is then run at a hundredth of its
  tolerance; if it gets lower, that becomes `f*` and the problem is timed again.
- Every solver gets the loosest of its own tolerances, in half decades, that reaches the gap.
- A time is the best of at least {runs} runs of the whole call, input checks included.
  Compilation is not included. Nor is the conversion of the data to the form that a peer prefers:
  LIBLINEAR's own, a frame for fereg, or columns for glum and the lasso packages.
- A recipe is what an expert writes for one problem in a few lines of NumPy and SciPy: a Cholesky
  solve, a sparse factor, conjugate gradients or Newton's method. See `compare/recipes.py`. Recipes
  check no input and prove nothing. Our times include the proof of each answer.
- On a path, `f` is the sum over its penalties. glmnet is R's core, from the package glmstar.
- The data are raw. "Standardised" is L-BFGS-B on centred and scaled columns, with a NumPy
  objective; finding the scales is part of its time.
- scikit-learn's `HuberRegressor` also fits a scale, which is another objective, so it is no peer.
- A peer is stopped when a run passes {patience:g} times the best peer's time so far, plus
  {cold_start:g} s for a cold start.

## Problems and peers

A dash marks a peer that was stopped, failed, or never reached the gap.

{problems}
"""


def _milliseconds(seconds: float) -> str:
    if math.isinf(seconds):
        return "-"
    return f"{seconds * 1e3:,.0f}" if seconds >= 0.1 else f"{seconds * 1e3:.3g}"


def _speedup(outcome: Outcome) -> str:
    if math.isinf(outcome.seconds):
        return "did not finish"
    bound = "over " if math.isinf(outcome.best_peer_seconds) else ""
    return f"{bound}{outcome.speedup:.{2 if outcome.speedup < 10 else 1}f}x"


def _line(cells: Iterable[str]) -> str:
    return f"| {' | '.join(cells)} |"


HEADER = (
    "| Problem | Matrix | Speed-up | adaagm_fast | Fastest peer | Its time | Default | Gap |\n"
    "|---|---|--:|--:|---|--:|--:|--:|"
)


def row(outcome: Outcome) -> str:
    return _line(
        [
            outcome.name,
            outcome.shape,
            _speedup(outcome),
            _milliseconds(outcome.seconds),
            outcome.fastest_peer,
            _milliseconds(outcome.best_peer_seconds),
            _milliseconds(outcome.default_seconds),
            # Below this the gap is the rounding of the score.
            f"{outcome.default_gap:.0e}" if outcome.default_gap >= 1e-14 else "< 1e-14",
        ]
    )


def _tally(kind: str, outcomes: Sequence[Outcome]) -> str:
    speedups = [outcome.speedup for outcome in outcomes]
    # A problem that adaagm_fast did not finish has the speed-up 0, and so has the mean.
    mean = statistics.geometric_mean(speedups) if all(speedups) else 0.0
    won = f"{sum(speedup > 1 for speedup in speedups)} of {len(speedups)}"
    return _line([kind, won, f"{mean:.2f}x", f"{min(speedups):.2f}x"])


def summary(outcomes: Sequence[Outcome], threads: int) -> str:
    kinds = dict.fromkeys(outcome.kind for outcome in outcomes)
    return "\n".join(
        [
            f"The speed-up of adaagm_fast on {_threads(threads)}, over the fastest library or "
            "expert's recipe for each problem:\n",
            "| Problems | Won | Geometric mean | Worst |\n|---|--:|--:|--:|",
            *(_tally(kind, [o for o in outcomes if o.kind == kind]) for kind in kinds),
            _tally("All", outcomes),
        ]
    )


def _threads(count: int) -> str:
    return "one thread" if count == 1 else f"{count} threads"


def _processor() -> str:
    with contextlib.suppress(OSError, KeyError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        facts = {key.strip(): value.strip() for key, _, value in (x.partition(":") for x in lines)}
        return facts["model name"]
    return platform.processor() or platform.machine()


def _machine() -> str:
    core = require("llvmlite.binding", "bench").get_host_cpu_name()
    pools = require("threadpoolctl", "bench").threadpool_info()
    blas = {
        f"{pool['internal_api']} {pool['version']} ({pool.get('architecture', 'default')} kernels)"
        for pool in pools
        if pool["user_api"] == "blas"
    }
    installed = {package.name: package.version for package in metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in _PACKAGES if name in installed)
    return (
        f"- {_processor()} ({core}), {os.cpu_count()} logical cores, {platform.system()}\n"
        f"- Python {platform.python_version()}, {versions}\n"
        f"- BLAS: {', '.join(sorted(blas)) or 'not identified'}"
    )


def _problems(outcomes: Sequence[Outcome]) -> str:
    lines = ["| Problem | Data | Peers and their times |", "|---|---|---|"]
    for outcome in outcomes:
        times = (f"{peer}: {_milliseconds(time)}" for peer, time in outcome.peer_seconds.items())
        lines.append(_line([outcome.name, outcome.description, "; ".join(times)]))
    return "\n".join(lines)


def _draw(outcomes: Sequence[Outcome], threads: int, path: Path) -> None:
    ranked = sorted(outcomes, key=lambda outcome: outcome.speedup)
    figure = require("matplotlib.figure", "bench").Figure(
        figsize=(9, 1.3 + 0.3 * len(ranked)), layout="constrained"
    )
    axes = figure.subplots()
    finished = [outcome.speedup for outcome in ranked if outcome.speedup > 0]
    low, high = min([*finished, 1.0]) / 1.3, max([*finished, 2.0]) * 1.6
    for position, outcome in enumerate(ranked):
        end = max(outcome.speedup, low)
        axes.barh(position, end - 1, left=1, color=_WON if end > 1 else _LOST)
        axes.text(max(end, 1) * 1.03, position, _speedup(outcome), va="center", fontsize=9)
    axes.axvline(1, color="black", linewidth=1)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}x")
    axes.set(xlim=(low, high), ylim=(-0.7, len(ranked) - 0.3))
    axes.set_xlabel("Speed-up over the fastest peer (named on the right)")
    axes.set_title(f"adaagm_fast to a relative gap of {ACCURACY:g}, {_threads(threads)}")
    axes.set_yticks(range(len(ranked)), [outcome.name for outcome in ranked])
    axes.secondary_yaxis("right").set_yticks(
        range(len(ranked)), [outcome.fastest_peer for outcome in ranked], fontsize=9, color="0.35"
    )
    figure.savefig(path, dpi=110)


def write(outcomes: Sequence[Outcome], threads: int, command: str, folder: Path) -> Path:
    """Write the page and its chart, and return the page's path."""
    folder.mkdir(parents=True, exist_ok=True)
    page = folder / ("comparison.md" if threads == 1 else f"comparison-{threads}-threads.md")
    chart = page.with_suffix(".png")
    page.write_text(
        _PAGE.format(
            summary=summary(outcomes, threads),
            chart=chart.name,
            accuracy=ACCURACY,
            results="\n".join([HEADER, *map(row, outcomes)]),
            command=command,
            machine=_machine(),
            runs=MIN_RUNS,
            patience=PATIENCE,
            cold_start=COLD_START,
            problems=_problems(outcomes),
        )
    )
    _draw(outcomes, threads, chart)
    return page
