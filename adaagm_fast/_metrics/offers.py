"""The metrics that a solve could build, each with its price."""

from __future__ import annotations

import math

from adaagm_fast._compile.allocation import empty, integer_zeros
from adaagm_fast._compile.jit import glue, kernel
from adaagm_fast._compile.linking import inlined
from adaagm_fast._compile.vectors import larger, smaller
from adaagm_fast._kernels.columns import split_columns
from adaagm_fast._losses.interface import NEAR
from adaagm_fast._losses.registry import couples_outputs
from adaagm_fast._metrics.costs import NEGLIGIBLE, Price, analysis_cost
from adaagm_fast._metrics.gram_matrix import factor_price, sparse_price
from adaagm_fast._metrics.penalty_matrix import keep_coupled_columns
from adaagm_fast._metrics.ranking import LEAST_SET, score_columns, set_size
from adaagm_fast._metrics.row_space import row_space_price
from adaagm_fast._model.metric import FACE, FACTOR, ROW_SPACE
from adaagm_fast._model.model import problem_count, shows_pattern
from adaagm_fast._model.workspace import Offer, Plan, Workspace, is_constrained
from adaagm_fast._penalties.penalty import is_separable

_ROWS_PER_COLUMN = 12  # a sample this large has a condition number near 3 against the whole
_FEWEST_ROWS = 8.0  # for each column, with which it is near 4
_SAMPLE_PASSES = 0.7  # a sample need not be cheaper than this
PATH_SAMPLE = 8  # a path's solves start so close that a sample's noise is what holds them up
EXACT_PASSES = 16.0  # what a metric may cost at once, if it solves the problem or columns correlate
_ALL_SCHUR = 256  # up to this many sparse columns, looking for a block to eliminate cannot pay
_MOST_UNKNOWNS = 2800  # a face model's three squares then fit the memory that any solve may have
_SEARCH_FACTORS = 4.0  # finding a face takes about as long as factoring it this many times
_FACES = 8.0  # that a run passes through, if its metric cannot find the last


@inlined
def set_offer(offer: Offer, kind: int, price: Price, rows: float) -> None:
    offer.kind, offer.fixed, offer.row, offer.rows = kind, price.fixed, price.row, rows


@inlined
def cost_of(offer: Offer) -> float:
    return offer.fixed + offer.rows * offer.row


@inlined
def uses(p: Plan) -> float:
    """The cold solves' worth of work that one Gram matrix can save along a path."""
    return larger(1.0, p.solves / 2) if p.quadratic else 1.0


@inlined
def _price_rows(work: Workspace, price: Price, schur: int) -> Price:
    """They cost nothing if a quadratic's sums of all the columns are at hand."""
    gram, is_whole = work.gram, schur == work.model.shape.columns + 1 and work.plan.quadratic
    is_held = is_whole and gram.all_rows and not gram.of_rows and gram.products.shape[1] == schur
    return Price(price.fixed, 0.0 if is_held else price.row)


@kernel
def _offer_sample(work: Workspace, offer: Offer, schur: int, factor: float) -> None:
    """Draw `factor` times as many rows as a metric needs, unless all of them serve better."""
    p, shape = work.plan, work.model.shape
    rows = larger(_ROWS_PER_COLUMN * schur, _SAMPLE_PASSES * p.pass_cost / offer.row)
    if p.quadratic:  # a few more passes cost less than the other half of the rows
        rows = smaller(rows, larger(0.5 * shape.rows, _FEWEST_ROWS * schur))
    pays = p.quadratic and shape.rows * offer.row <= EXACT_PASSES * p.pass_cost * uses(p)
    if shape.sums_rows and not pays and 2 * factor * rows <= shape.rows:
        offer.rows = factor * rows


@kernel
def offer_factor(work: Workspace, schur: int) -> None:
    p, shape = work.plan, work.model.shape
    eliminated = shape.columns + 1 - schur
    price = _price_rows(work, factor_price(shape, schur, eliminated, False), schur)
    set_offer(p.general, FACTOR, price, shape.rows)
    if not eliminated:
        _offer_sample(work, p.general, schur, float(smaller(p.solves, PATH_SAMPLE)))


@inlined
def offer_row_space(work: Workspace) -> None:
    shape = work.model.shape
    set_offer(
        work.plan.general, ROW_SPACE, row_space_price(shape), 0 if work.gram.of_rows else shape.rows
    )


@inlined
def make_general_offer(work: Workspace, has_ridge: bool) -> None:
    """Without a ridge, the row space can only serve a smooth problem."""
    p, shape = work.plan, work.model.shape
    p.analysis_cost, p.faces = math.inf, 1.0
    if work.pattern.size and not p.minimum_norm:
        return set_offer(p.general, FACTOR, sparse_price(shape, work.pattern), shape.rows)
    if shows_pattern(shape) and not p.minimum_norm:
        p.analysis_cost = analysis_cost(shape, float(shape.entries) ** 2 / shape.rows)
    is_wide = shape.rows < shape.columns and (has_ridge or not is_constrained(work))
    if is_wide and is_separable(work.model.penalty) and (shape.shows_entries or p.minimum_norm):
        return offer_row_space(work)
    p.unsplit = shows_pattern(shape) and shape.columns > _ALL_SCHUR
    return offer_factor(work, 1 if p.unsplit else shape.columns + 1)


@glue
def find_index_map(work: Workspace) -> None:
    """Of the general factor. A block is eliminated unless sampling rows instead is cheaper."""
    p, shape = work.plan, work.model.shape
    work.index_map = integer_zeros(shape.columns + 1, work.memory)
    if p.unsplit:
        schur = split_columns(work.model.data.matrix, work.model.data.rows.weight, work.index_map)
        if not is_separable(work.model.penalty):
            schur = keep_coupled_columns(work.model.penalty.tikhonov, work.index_map)
        p.unsplit = False
        offer_factor(work, shape.columns + 1)
        whole = cost_of(p.general)
        offer_factor(work, schur)
        if cost_of(p.general) <= whole:
            return
        offer_factor(work, shape.columns + 1)
    for j in range(shape.columns + 1):
        work.index_map[j] = j


@kernel
def price_face_model(work: Workspace, columns: int) -> None:
    """With the search for a face. Its sample doubles while new ones bring little."""
    p, shape, coupled = work.plan, work.model.shape, couples_outputs(work.model.shape.loss)
    price = factor_price(shape, columns + 1, 0, coupled)
    searches = shape.outputs if p.quadratic else 1
    price = _price_rows(work, price, columns + 1)
    set_offer(p.face, FACE, Price(_SEARCH_FACTORS * searches * price.fixed, price.row), shape.rows)
    p.face.columns = columns
    if p.purpose == NEAR and cost_of(p.face) > _SEARCH_FACTORS * NEGLIGIBLE:
        unknowns = (columns + 1) * (shape.outputs if coupled else 1)
        _offer_sample(work, p.face, unknowns, float(2 << p.idle_builds))


@inlined
def is_cheap(p: Plan, cost: float, passes: float) -> bool:
    return cost <= passes * p.step_cost * uses(p) + NEGLIGIBLE / 10


@kernel
def _offer_face_model(work: Workspace) -> None:
    """Of all the columns, or of the free ones and as many more."""
    p, shape = work.plan, work.model.shape
    most = _MOST_UNKNOWNS * problem_count(shape) // shape.outputs
    price_face_model(work, shape.columns)
    takes_all = work.is_subproblem or is_cheap(p, cost_of(p.face), EXACT_PASSES)
    takes_all |= shape.columns <= LEAST_SET
    if shape.columns <= LEAST_SET <= most:
        return
    free = score_columns(work, False, empty(shape.size, work.scratch))
    p.faces = 1.0 if free == shape.columns else _FACES
    if not (takes_all and shape.columns <= most):
        price_face_model(work, smaller(smaller(set_size(free), most), shape.columns))
    if free >= most:
        p.face.fixed = math.inf


@kernel
def best_offer(work: Workspace) -> Offer:
    """A general factor cannot find the face, so it is only tried until a face model is paid for."""
    p = work.plan
    if p.gave_up or not is_constrained(work):
        return p.general
    _offer_face_model(work)
    rented = _FACES * larger(cost_of(p.general), NEGLIGIBLE) + p.spent
    is_dearer = cost_of(p.face) > rented and not p.unsplit
    return p.general if is_dearer or p.face.fixed == math.inf else p.face
