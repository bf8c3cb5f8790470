"""The kernels that work in lanes, against plain NumPy, at sizes on both sides of a whole number of lanes."""

import numpy as np
import pytest
from scipy.special import softmax

from macomss.numerics.kernels.binning import by_column, find_bins
from macomss.numerics.kernels.conditioning import complete_rows, group, solve_packed
from macomss.numerics.kernels.masks import count_blanks, sum_by_place, sum_by_row, with_total
from macomss.numerics.kernels.picking import Absent, pick_blanks, points_of
from macomss.numerics.symmetric import to_packed

SHAPES = [(0, 3), (1, 1), (7, 8), (8, 9), (41, 23)]


def mask(random, rows, width):
    """From rows that are all blank to rows that have no blank."""
    return random.random((rows, width)) < random.permutation(np.linspace(0, 1, rows))[:, None]


def positive(random, width):
    root = random.normal(size=(width, 2 * width))
    return root @ root.T / width


@pytest.mark.parametrize(("rows", "width"), SHAPES)
def test_products_with_a_mask(rows, width):
    random = np.random.default_rng(0)
    seen, by_place, by_row = mask(random, rows, width), random.random((width, 11)), random.random((rows, 11))
    np.testing.assert_allclose(sum_by_row(seen, with_total(by_place))[:, :11], seen @ by_place, atol=1e-12)
    np.testing.assert_allclose(sum_by_place(seen, by_row), seen.T @ by_row, atol=1e-12)


@pytest.mark.parametrize(("rows", "width"), SHAPES)
def test_a_row_is_completed_to_the_same_bits_alone_and_among_others(rows, width):
    random = np.random.default_rng(0)
    seen, precision, weights = mask(random, rows, width), positive(random, width), random.random(rows)
    x = random.normal(size=seen.shape) * seen
    together, summed, expected = x.copy(), *np.zeros((2, width, width))
    complete_rows(together, seen, precision, group(count_blanks(seen)), False, weights, summed)
    for row, known in enumerate(seen):
        alone, own = x[[row]], known[None].copy()
        complete_rows(alone, own, precision, group(count_blanks(own)), False, np.zeros(1), summed)
        assert (alone[0] == together[row]).all()
        covariance = np.linalg.inv(precision[np.ix_(~known, ~known)])
        np.testing.assert_allclose(alone[0, ~known], -covariance @ precision[~known] @ x[row], atol=1e-9)
        expected[np.ix_(~known, ~known)] += weights[row] * covariance
    np.testing.assert_allclose(summed, np.tril(expected), atol=1e-9)


@pytest.mark.parametrize(("rows", "width"), SHAPES[1:])
def test_packed_systems(rows, width):
    random = np.random.default_rng(0)
    matrices, right = [positive(random, width) for _ in range(rows)], random.normal(size=(rows, width))
    packed, solved = np.array([to_packed(each) for each in matrices]), right.copy()
    solve_packed(packed, solved)
    inverses = np.linalg.inv(np.array(matrices) + np.eye(width))
    np.testing.assert_allclose(packed, [to_packed(each) for each in inverses], atol=1e-10)
    np.testing.assert_allclose(solved, np.einsum("iab,ib->ia", inverses, right), atol=1e-10)


def test_a_cell_on_an_edge_has_reached_it():
    random, sizes, starts = np.random.default_rng(0), np.array([1, 8, 19]), np.array([0, 2, 11])
    edges = [np.sort(random.choice(40, size, replace=False)).astype(float) for size in sizes]
    values = random.integers(-2, 43, (130, 3)).astype(float)
    found = find_bins(values, by_column(np.concatenate(edges), sizes), starts)
    expected = [np.searchsorted(own, cells, side="right") for own, cells in zip(edges, values.T, strict=True)]
    assert (found == np.transpose(expected) + starts).all()
    assert (
        find_bins(np.full((1, 3), np.nan), by_column(np.concatenate(edges), sizes), starts) == starts
    ).all()


def test_both_ways_of_picking_follow_the_chain_of_conditional_probabilities():
    random, rows = np.random.default_rng(0), 1003
    owner, sizes = np.array([0, 1, 1, 2, 3]), np.array([2, 21, 8, 13])
    terms, base = random.normal(size=(5, 21)), random.normal(size=(4, 21))
    covariance, shares = positive(random, 5), random.random((rows, 4))
    points = points_of(owner, terms, base, sizes)
    absent, blank = np.zeros((2, rows, 4), np.int64)
    drawn = Absent(covariance, points).pick(np.zeros((rows, 5)), shares, absent)
    seen = np.zeros((rows, 5), bool)
    x, precision = np.zeros((rows, 5)), np.ascontiguousarray(np.linalg.inv(covariance))
    pick_blanks(x, seen, precision, group(count_blanks(seen)), points, shares, blank)
    assert (absent == blank).all() and (drawn == terms[np.arange(5), absent[:, owner]]).all()
    np.testing.assert_allclose(x, drawn)

    for column, size in enumerate(sizes):
        later = owner >= column
        given = np.where(owner[:, None] == column, terms[:, :size], drawn[:, :, None])[:, later]
        distances = np.einsum("iav,ab,ibv->iv", given, np.linalg.inv(covariance[np.ix_(later, later)]), given)
        below = np.pad(softmax(base[column, :size] - distances / 2, axis=1).cumsum(axis=1), [(0, 0), (1, 0)])
        low, high = (below[np.arange(rows), absent[:, column] + side] for side in (0, 1))
        assert (low - 1e-3 < shares[:, column]).all() and (shares[:, column] < high + 1e-3).all()
