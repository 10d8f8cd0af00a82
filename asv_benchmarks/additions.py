"""Print the evaluations that each addition to the paper's method saves, as a Markdown table."""

from __future__ import annotations

import math

from adaagm_fast._api.linear import new_request
from adaagm_fast._linear.solve import advance, best_value, has_ended
from adaagm_fast._linear.start import begin, prepare
from adaagm_fast._method.state import epoch, progress, secants
from adaagm_fast._metrics.plan import give_up_factors, postpone_analysis
from adaagm_fast._sources.dispatch import open_source
from adaagm_fast._validation.arguments import Options, Terms
from adaagm_fast._validation.rules import as_options
from asv_benchmarks.compare.catalogue import PROBLEMS
from asv_benchmarks.compare.problem import Problem

ACCURACY, MOST = 1e-8, 2000
NAMES = "ls-diabetes ls-movielens logit-cancer logit-genes logit-mnist logit-tweets huber-wages"
STAGES = ["The paper", "Restarts", "Diagonal", "Secant pairs", "Factors"]


def descend(problem: Problem, stage: int, goal: float) -> tuple[int, float]:
    """The evaluations until the value is at most `goal`, and the value then."""
    delta = problem.delta if problem.loss == "huber" else None
    terms = Terms(delta, problem.l2, problem.fit_intercept, None, None, False)
    source = open_source(problem.A, problem.y, problem.loss, terms, "y")
    options = Options(tol=0.0, max_iter=MOST, restart=stage >= 1, precondition=stage >= 2)
    request = new_request(source.shape, source.l2[None], as_options(options), 0.0)
    # The stages in between are not options, so they are set in the solver's own state.
    start = prepare(source.model(True))
    model, search, metrics = begin(start, request.settings, request.given, 1)
    run = search.run
    if stage == 2:
        secants(run).memory, secants(run).quadratic, epoch(run).must_probe = 0, False, True
    if stage < 4:
        give_up_factors(search)
        postpone_analysis(search, math.inf)
    while not has_ended(search) and best_value(model, search) > goal:
        metrics = advance(model, search, metrics, 0.0, math.inf)
    return int(progress(run).nfev), best_value(model, search)


def main() -> None:
    print("| Problem | " + " | ".join(STAGES) + " |\n|---|" + "---:|" * len(STAGES))
    for name in NAMES.split():
        problem = PROBLEMS[name]()
        optimum = descend(problem, len(STAGES) - 1, -math.inf)[1]
        goal = optimum + ACCURACY * (problem.baseline() - optimum)
        runs = [descend(problem, stage, goal) for stage in range(len(STAGES))]
        cells = [f"{count:,}" if value <= goal else "-" for count, value in runs]
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
