"""Print the tables of docs/functions.md. They count evaluations, and measure no time."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.optimize
from scipy.stats import gmean

from adaagm_fast import ConvergenceWarning, Stepper, minimize
from adaagm_fast._method.reverse_communication import take_apart
from adaagm_fast._method.state import epoch
from asv_benchmarks.functions import convex, likelihoods, mgh
from asv_benchmarks.functions.case import Case

MOST = 5000  # evaluations
RELATIVE, ABSOLUTE = 1e-6, 1e-10  # solved: this near to the least value that either solver finds
ACCURACY = 1e-8  # of the whole fall, in the control
CONTROLS: dict[str, dict[str, Any]] = {
    "The default": {},
    "Epochs of one step": {"longest": 1},
    "Restarts, no metric": {"precondition": False},
    "The paper": {"precondition": False, "restart": False},
}


def traced(case: Case, solver: Callable[..., Any], **options: Any) -> tuple[Any, Any]:
    """The solver's result, and the value of each evaluation."""
    values = []

    def fun(x):
        value, gradient = case.fun(x)
        values.append(value)
        return value, gradient

    return solver(case._replace(fun=fun), **options), np.array(values)


def lbfgsb(case: Case, **options: Any) -> Any:
    bounds = scipy.optimize.Bounds(case.lower, case.upper)
    return scipy.optimize.minimize(
        case.fun, case.x0, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )


def adaagm(case: Case) -> Any:
    return minimize(case.fun, case.x0, lower=case.lower, upper=case.upper, convex=False)


def by_differences(case: Case) -> tuple[Any, Any]:
    """Both solvers' results from the values alone."""
    value, bounds = case.fun.__wrapped__, scipy.optimize.Bounds(case.lower, case.upper)
    with np.errstate(all="ignore"):
        ours = minimize(
            value, case.x0, jac="2-point", lower=case.lower, upper=case.upper, convex=False
        )
        return ours, scipy.optimize.minimize(value, case.x0, method="L-BFGS-B", bounds=bounds)


def control(case: Case, longest: int | None = None, **options: Any) -> None:
    stepper = Stepper(case.x0, tol=0, max_iter=MOST, lower=case.lower, upper=case.upper, **options)
    if longest:  # this is not an option, so it is set in the solver's own state
        epoch(take_apart(stepper._run.handle)[0]).longest = longest
    while not stepper.done:
        stepper.tell(*case.fun(stepper.x))


def needed(values: Any, goal: float) -> int:
    """The evaluations until the goal is met, or 0 if it never is."""
    return int(np.argmax(values <= goal)) + 1 if np.any(values <= goal) else 0


def print_row(*cells: Any) -> None:
    print("|", " | ".join(f"{c:,}" if isinstance(c, int) and c else c or "-" for c in cells), "|")


def print_head(*names: str) -> None:
    print_row(*names)
    print("|---|" + "---:|" * (len(names) - 1))


def print_summary(what: str, counts: Any) -> None:
    ours, theirs = counts[counts.all(1)].T
    solved = "{} against {}".format(*np.count_nonzero(counts, 0))
    print(f"{what}: {solved} solved; where both do, {gmean(ours / theirs):.2f}x the evaluations.")


def compare(cases: Iterable[Case]) -> None:
    ends = "AdaAGM ends", "Its value", "L-BFGS-B ends", "Its value"
    print_head("Function", "Unknowns", "AdaAGM solves", "L-BFGS-B solves", *ends)
    to_goal, to_end, from_values = [], [], []
    for case in cases:
        (ours, our_values), theirs = traced(case, adaagm), lbfgsb(case)
        their_values = traced(case, lbfgsb, ftol=0, gtol=0, maxfun=MOST)[1]
        least = min(ours.fun, np.nanmin(their_values))
        goal = least + RELATIVE * abs(least) + ABSOLUTE
        to_goal.append([needed(values, goal) for values in (our_values, their_values)])
        for counts, results in (to_end, (ours, theirs)), (from_values, by_differences(case)):
            counts.append([r.nfev * bool(r.success and r.fun <= goal) for r in results])
        cells = [cell for r in (ours, theirs) for cell in (r.nfev, f"{r.fun:.6g}")]
        print_row(case.name[0].upper() + case.name[1:], len(case.x0), *to_goal[-1], *cells)
    print()
    print_summary("To the goal", np.array(to_goal))
    print_summary("To each one's own end", np.array(to_end))
    print_summary("The same by finite differences", np.array(from_values))


def compare_controls(cases: Iterable[Case]) -> None:
    print_head("Function", "Unknowns", *CONTROLS, "L-BFGS-B")
    for case in cases:
        runs = [traced(case, control, **options)[1] for options in CONTROLS.values()]
        runs.append(traced(case, lbfgsb, ftol=0, gtol=0, maxfun=MOST)[1])
        least = min(map(np.nanmin, runs))
        goal = least + ACCURACY * (runs[0][0] - least)
        counts = [needed(values, goal) for values in runs]
        print_row(case.name[0].upper() + case.name[1:], len(case.x0), *counts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["standard", "control"])
    warnings.simplefilter("ignore", ConvergenceWarning)
    if parser.parse_args().table == "standard":
        compare([*mgh.CASES, *likelihoods.cases()])
    else:
        compare_controls(convex.cases())


if __name__ == "__main__":
    main()
