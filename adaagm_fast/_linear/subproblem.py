"""A workspace for the same rows with a smaller matrix, which the same driver solves."""

from __future__ import annotations

from adaagm_fast._compile.allocation import zeros
from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.regions import Region, clear, new_region
from adaagm_fast._compile.views import replaced
from adaagm_fast._kernels.any_matrix import AnyMatrix
from adaagm_fast._kernels.blocks import entries_before, is_sparse, new_data
from adaagm_fast._method.parameters import Settings
from adaagm_fast._metrics.plan import secant_pairs
from adaagm_fast._model.metric import new_gram
from adaagm_fast._model.model import Model, Origin, resized
from adaagm_fast._model.workspace import Workspace, face_of, new_workspace
from adaagm_fast._penalties.penalty import separable_penalty

_SLAB = 64 * 1024  # bytes


@kernel
def subproblem_memory(work: Workspace) -> Region:
    """It ends the last subproblem."""
    sets = work.sets
    if not sets.has_memory:
        sets.memory, sets.has_memory = new_region(work.memory, _SLAB), True
    clear(sets.memory)
    sets.columns = sets.columns[:0]
    return sets.memory


@kernel
def open_subproblem(
    work: Workspace, matrix: AnyMatrix, origin: Origin, settings: Settings
) -> Workspace:
    """It shares the rows and their predictions. Its penalty is yet to be filled."""
    s, rows, memory = work.model.shape, work.model.data.rows, work.sets.memory
    sized = resized(s, matrix.columns, entries_before(matrix, s.rows), s.outputs)
    shape = replaced(sized, sparse=is_sparse(matrix))
    data = new_data(matrix, rows, work.model.data.launcher, 0, memory)
    face = zeros((len(face_of(work)), s.outputs * shape.size), memory)
    penalty = separable_penalty(zeros(shape.size, memory), face)
    model = Model(data, shape, origin, rows.parameter, penalty, work.model.totals)
    sub = new_workspace(memory, model, settings, secant_pairs(shape, len(face) == 0))
    sub.scratch, sub.clock, sub.is_subproblem = work.scratch, work.clock, True
    sub.gram, sub.sets.stays_whole = new_gram(memory), True
    return sub
