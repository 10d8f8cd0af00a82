"""Where there is no proof, a success needs the value to have stopped falling.

The evidence is the fall over the last quarter or more of the run. Even if the gap shrinks only as
1/k, it is then at most three times that fall.
"""

from __future__ import annotations

from adaagm_fast._certificate.proof import has_stalled
from adaagm_fast._compile.jit import kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._method.state import points, progress
from adaagm_fast._model.workspace import Workspace

_GROWTH, _LEAST_STRETCH = 4 / 3, 6  # from one mark's count of evaluations to the next
_SEEN = 0.1  # of the allowed gap


@inlined
def mark_value(work: Workspace) -> None:
    """Between epochs."""
    p, count = work.proof, progress(work.run).nfev
    if count >= p.next_mark:
        p.older_mark, p.newer_mark = p.newer_mark, points(work.run).best_value
        p.next_mark = int(_GROWTH * count) + _LEAST_STRETCH


@kernel
def has_stopped_falling(work: Workspace) -> bool:
    """A run has stalled only after such a stretch without any fall."""
    mark_value(work)
    fall = abs(work.proof.older_mark - points(work.run).best_value)
    return has_stalled(work.run) or fall <= _SEEN * work.proof.allowed_fall
