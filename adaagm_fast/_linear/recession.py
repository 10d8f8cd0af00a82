"""Whether a minimiser exists, where far bounds may be all that stops separation.

Only a bound's side matters for that, not its place. So the same problem is solved with every bound
at 0. There the run meets them at once, where on the way to the real ones its rows would fade.
"""

from __future__ import annotations

from adaagm_fast._certificate.proof import ASKED, EXISTS, finalise, open_proof, postpone_check
from adaagm_fast._compile.allocation import empty
from adaagm_fast._compile.jit import glue
from adaagm_fast._compile.structs import Table
from adaagm_fast._compile.vectors import copy, is_finite
from adaagm_fast._linear.start import forget_subproblems, start_run
from adaagm_fast._losses.interface import NO_SLOT
from adaagm_fast._method.epochs import start_over
from adaagm_fast._method.state import progress
from adaagm_fast._method.status import CONVERGED, NO_MINIMISER
from adaagm_fast._method.stopping import take_counts
from adaagm_fast._metrics.plan import note_return
from adaagm_fast._model.evaluation import measure_newest, take_in
from adaagm_fast._model.workspace import Workspace, face_of
from adaagm_fast._penalties.interface import LOWER, UPPER


@glue
def enter_cone(work: Workspace) -> Table:
    """Returns the bounds and the best point."""
    face, s, kept = face_of(work), progress(work.run), empty((3, work.run.x.size), work.scratch)
    copy(face[LOWER], kept[0])
    copy(face[UPPER], kept[1])
    copy(work.run.best_x, kept[2])
    for row in LOWER, UPPER:
        for j in range(face.shape[1]):
            face[row, j] = 0.0 if is_finite(face[row, j]) else face[row, j]
    nit, nfev, most = s.nit, s.nfev, s.max_iter
    forget_subproblems(work)
    start_run(work, kept[0][:0], kept[0][:0])
    take_counts(work.run, nit, nfev + 1, most)
    note_return(work)
    work.proof.existence = ASKED
    return kept


@glue
def leave_cone(work: Workspace, kept: Table, target: float) -> None:
    """Go back to the best point. The run ends there if the cone has no minimiser."""
    run, face, status = work.run, face_of(work), progress(work.run).status
    copy(kept[0], face[LOWER])
    copy(kept[1], face[UPPER])
    copy(kept[2], run.x)
    forget_subproblems(work)
    open_proof(work)
    postpone_check(work)
    start_over(run, target)
    measure_newest(work, NO_SLOT)
    take_in(work, work.model.totals)
    work.proof.existence = EXISTS if status == CONVERGED else ASKED
    if status == NO_MINIMISER:
        finalise(work, status)
