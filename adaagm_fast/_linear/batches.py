"""Many targets: least squares in batches that share one factor, and Huber's on faces one by one."""

from __future__ import annotations

from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.regions import Region
from adaagm_fast._compile.simd import Array
from adaagm_fast._compile.structs import Table
from adaagm_fast._compile.vectors import larger
from adaagm_fast._losses.registry import is_quadratic, is_regression
from adaagm_fast._method.parameters import ESTIMATE
from adaagm_fast._metrics.costs import pass_cost
from adaagm_fast._metrics.gram_matrix import factor_price
from adaagm_fast._metrics.offers import EXACT_PASSES
from adaagm_fast._metrics.row_space import row_space_price
from adaagm_fast._model.model import Shape
from adaagm_fast._model.problem import Problem, Request

_MANY_TARGETS = 4  # with fewer, the passes cost little more than one output's
_PATH_PASSES = 2.0  # what a path's later solves take, where they keep their Gram matrix
_BATCH_NUMBERS = 2**15  # a batch's targets, or its points, stay in the cache up to this size
_LEAST_OUTPUTS = 64  # for which BLAS is at its full speed


@kernel
def pays_for_factor(problem: Problem, request: Request, solves: int) -> bool:
    """Whether there are so many targets that an exact factor will be built at once."""
    shape, s = problem.shape, request.settings
    is_plain = is_quadratic(shape.loss) and request.is_smooth
    is_plain &= not (shape.sparse or problem.remote)
    is_plain &= shape.rows >= shape.columns or request.tikhonov.size == 0
    is_free = s.restart and s.precondition and s.initial_step == ESTIMATE and s.max_iter > 0
    if shape.outputs < _MANY_TARGETS or request.watcher or not (is_plain and is_free):
        return False
    price = factor_price(shape, shape.columns + 1, 0, False)
    if shape.rows < shape.columns:
        price = row_space_price(shape)
    passes = EXACT_PASSES if solves == 1 else _PATH_PASSES
    return price.fixed + shape.rows * price.row < passes * pass_cost(shape)


@inlined
def batch_size(shape: Shape) -> int:
    """The last batch overlaps the one before, so that all are alike."""
    most = larger(_BATCH_NUMBERS // shape.rows, larger(_LEAST_OUTPUTS, shape.columns // 2))
    return (shape.outputs - 1) // ((shape.outputs - 1) // most + 1) + 1


@inlined
def solves_apart(problem: Problem, request: Request) -> bool:
    """With faces and kinks of their own, the outputs would shorten each other's every step."""
    shape, is_free = problem.shape, not (request.watcher or problem.remote)
    has_kinks = is_regression(shape.loss) and not is_quadratic(shape.loss)
    return shape.outputs > 1 and has_kinks and is_free and not request.is_smooth


@glue
def starts_by_output(x0: Array, outputs: int, memory: Region) -> Table:
    starts = empty((outputs, x0.size // outputs), memory)
    for j in range(x0.size):
        starts[j % outputs, j // outputs] = x0[j]
    return starts
