"""The search for a quadratic model's face, and the factor that follows it."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from adaagm_fast._metrics.active_set import GRADIENT, POINT, TABLE_ROWS, find_face
from adaagm_fast._metrics.updated_factor import Factor, append, clear_factor, remove, solve_by_slot
from adaagm_fast._penalties.interface import LOWER, UPPER


def blank_factor(size):
    factor = Factor(np.full((size, size), np.nan), np.zeros(size + 1, int), np.zeros(size, int))
    clear_factor(factor)
    return factor


def test_the_factor_follows_unknowns_that_come_and_go():
    rng = np.random.default_rng(0)
    B = rng.normal(size=(50, 24))
    matrix, factor, work = B.T @ B, blank_factor(24), np.zeros(24)
    for unknown in rng.permutation(24)[:19]:
        append(factor, matrix, int(unknown), work)
    for slot in 0, 11, 18:
        remove(factor, int(factor.members[slot]), work)
    append(factor, matrix, int(np.argmin(factor.slots)), work)
    members, right = np.flatnonzero(factor.slots >= 0), rng.normal(size=17)
    vector = np.zeros(24)
    vector[factor.slots[members]] = right
    solve_by_slot(factor, vector)
    assert_allclose(
        vector[factor.slots[members]], np.linalg.solve(matrix[np.ix_(members, members)], right)
    )


@pytest.mark.parametrize("seed", range(5))
def test_the_face_is_that_of_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    B, b = rng.normal(size=(120, 96)).cumsum(axis=1), 10 * rng.normal(size=120)
    table = np.zeros((TABLE_ROWS, 96))
    table[LOWER], table[UPPER], table[GRADIENT] = -0.3, 0.5, -B.T @ b
    find_face(table, B.T @ B, blank_factor(96))
    expected = scipy.optimize.lsq_linear(B, b, (-0.3, 0.5), method="bvls", tol=1e-14, max_iter=9999)
    assert_allclose(table[POINT], expected.x, atol=1e-8)
