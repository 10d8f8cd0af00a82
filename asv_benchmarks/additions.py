"""Print the evaluations that each addition to the paper's method saves, as a Markdown table."""

from __future__ import annotations

import math

from adaagm_fast._api.linear import new_request, own_penalties
from adaagm_fast._certificate.proof import has_ended
from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.clock import DEADLINE, NEXT_LOOK
from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.regions import with_region
from adaagm_fast._linear.solve import advance
from adaagm_fast._linear.start import begin, load_penalty, open_workspace, prepare
from adaagm_fast._method.state import epoch, progress, secants
from adaagm_fast._model.metric import new_gram
from adaagm_fast._model.model import user_value
from adaagm_fast._model.workspace import best_values
from adaagm_fast._sources.dispatch import open_source
from adaagm_fast._sources.source import NO_SHELF
from adaagm_fast._validation.arguments import Options, Terms, convert
from adaagm_fast._validation.rules import NO_LIMITS, as_options
from asv_benchmarks.compare.catalogue import PROBLEMS
from asv_benchmarks.compare.problem import Problem

ACCURACY, MOST = 1e-8, 2000
NAMES = "ls-diabetes ls-movielens logit-cancer logit-genes logit-mnist logit-tweets huber-wages"
STAGES = ["The paper", "Restarts", "Diagonal", "Secant pairs", "Factors"]


@kernel
def _descend(memory, problem, request, stage, goal) -> tuple[int, float]:
    clock = empty(2, memory)
    clock[DEADLINE] = clock[NEXT_LOOK] = math.inf
    work = open_workspace(memory, problem, request, new_gram(memory), clock)
    load_penalty(work, request, 0)
    prepare(work)
    begin(work, request.x0, request.x0_intercepts, 1)
    # The stages in between are not options, so they are set in the solver's own state.
    run, value = work.run, math.inf
    if stage == 2:
        secants(run).memory, secants(run).quadratic, epoch(run).must_probe = 0, False, True
    if stage < 4:
        work.plan.general.fixed = work.plan.analysis_cost = math.inf
    while not has_ended(work) and value > goal:
        advance(work)
        value = user_value(work.model.origin, best_values(work))
    return progress(run).nfev, value


_descend_in_region = with_region(_descend)


@kernel
def _evaluations(problem, request, stage, goal) -> tuple[int, float]:
    return _descend_in_region(problem, request, stage, goal)


def descend(problem: Problem, stage: int, goal: float) -> tuple[int, float]:
    """The evaluations until the value is at most `goal`, and the value then."""
    delta = problem.delta if problem.loss == "huber" else None
    terms = Terms(delta, problem.l2, problem.fit_intercept, None, None, False)
    source = open_source(problem.A, problem.y, problem.loss, terms, "y")
    options = as_options(
        Options(tol=0.0, max_iter=MOST, restart=stage >= 1, precondition=stage >= 2)
    )
    penalties, limits = own_penalties(source, None), convert(NO_LIMITS)
    request = new_request(penalties, limits, True, options, (0.0, math.inf, 0, NO_SHELF))
    return _evaluations(source.problem, request, stage, goal)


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
