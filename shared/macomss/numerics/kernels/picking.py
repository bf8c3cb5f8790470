"""Pick each blank's value from its column's support, with a normal model as the evidence.

`shares` holds a uniform number for each cell, and `picks` gets its point.
"""

from typing import NamedTuple

import numpy as np

from macomss.numerics.arrays import Bools, Floats, Ints
from macomss.numerics.kernels.conditioning import Groups, solve_blanks
from macomss.numerics.kernels.jit import plain_kernel, step
from macomss.numerics.kernels.lanes import (
    LANES,
    Lanes,
    aligned,
    larger,
    largest,
    load,
    padded,
    repeat,
    store,
    total,
)

_NEVER = -1e300


class Points(NamedTuple):
    """What may be picked, for some features."""

    owner: Ints  # each feature's column
    terms: Floats  # features × points: what each feature is at each point of its column's support
    base: Floats  # columns × points: a point's log probability over the model's marginal density
    sizes: Ints  # each column's points


def points_of(owner: Ints, terms: Floats, base: Floats, sizes: Ints) -> Points:
    real = np.arange(base.shape[1]) < sizes[:, None]
    return Points(owner, padded(terms), padded(np.where(real, base, _NEVER), _NEVER), sizes)


@step
def _sixteenth_power(x: Lanes) -> Lanes:
    x *= x
    x *= x
    x *= x
    return x * x


@step
def _exp(scores: Lanes) -> Lanes:
    """Of scores up to 0, by repeated squaring. It is within 0.3% wherever the weight matters."""
    small = larger(scores, repeat(-40.0)) * (1 / 256)
    return _sixteenth_power(_sixteenth_power(1.0 + small * (1.0 + 0.5 * small)))


@step
def _pick(scores: Floats, sums: Floats, size: int, share: float) -> int:
    """With probabilities in proportion to exp(scores), which are spoilt. `sums` is spare."""
    blocks, top = (size + LANES - 1) // LANES, repeat(_NEVER)
    for b in range(blocks):
        top = larger(load(scores, (b * LANES,)), top)
    highest, whole = largest(top), 0.0
    for b in range(blocks):
        weight = _exp(load(scores, (b * LANES,)) - highest)
        store(scores, (b * LANES,), weight)
        sums[b] = whole
        whole += total(weight)
    # Counting, not searching, since a branch here cannot be predicted.
    left, block = share * whole, 0
    for b in range(1, blocks):
        block += sums[b] <= left
    point, below = block * LANES, sums[block]
    for v in range(LANES - 1):
        below += scores[block * LANES + v]
        point += below <= left
    return min(point, size - 1)


@step
def _descend(
    root: Floats, places: Ints, x: Floats, points: Points, shares: Floats, picks: Ints, spare: Floats
) -> None:
    """One row's blanks, from the last to the first, each given those already picked.

    `root` is the Cholesky factor of their precision, with reciprocals on its diagonal and lanes to spare in
    each row. `x` holds their means, and gets their terms.
    """
    owner, terms, base, sizes = points
    pulled, scores, sums, end = spare[0], spare[1], spare[2], len(places)
    for c in range(end):
        pulled[c] = 0.0
    while end:
        column, start = owner[places[end - 1]], end - 1
        while start and owner[places[start - 1]] == column:
            start -= 1
        size = sizes[column]
        for c in range(start, end):
            at = places[c]
            weight, mean, offset = 1 / root[c, c], x[at], pulled[c]
            for v in range(0, size, LANES):
                gap = offset + weight * (load(terms, (at, v)) - mean)
                for r in range(c + 1, end):
                    gap += root[r, c] * (load(terms, (places[r], v)) - x[places[r]])
                before = load(base, (column, v)) if c == start else load(scores, (v,))
                store(scores, (v,), before - 0.5 * gap * gap)
        point = picks[column] = _pick(scores, sums, size, shares[column])
        for r in range(start, end):
            moved = terms[places[r], point] - x[places[r]]
            x[places[r]] += moved
            # What this adds from `start` on is never read.
            for c in range(0, start, LANES):
                store(pulled, (c,), load(pulled, (c,)) + moved * load(root, (r, c)))
        end = start


@plain_kernel
def pick_blanks(
    x: Floats, seen: Bools, precision: Floats, groups: Groups, points: Points, shares: Floats, picks: Ints
) -> None:
    """Complete x, which is centred and has zeros at its blanks."""
    rows, blanks, places, a, _ = groups
    root, spare = np.zeros((len(a), len(a) + LANES)), np.zeros((3, len(a) + points.base.shape[1]))
    for g in range(len(rows)):
        solve_blanks(x, seen, precision, groups, g, np.bool_(False))
        for lane in range(LANES):
            i, k = rows[g, lane], blanks[g, lane]
            for r in range(k):
                for c in range(r + 1):
                    root[r, c] = a[r, c, lane]
            _descend(root, places[lane, :k], x[i], points, shares[i], picks[i], spare)


class Absent:
    """Picks as `pick_blanks` does, for features that every row lacks. Rows then share a factor, and lanes."""

    def __init__(self, covariance: Floats, points: Points) -> None:
        self._root = np.ascontiguousarray(np.linalg.cholesky(np.linalg.inv(covariance)))
        # A point's score is base − ½‖slope + offset‖², in which only the offset depends on the row.
        own = self._root * (points.owner[:, None] == points.owner)
        self._slopes, base = own.T @ points.terms, points.base.copy()
        np.subtract.at(base, points.owner, 0.5 * self._slopes**2)
        self._points = points._replace(base=base)

    def pick(self, means: Floats, shares: Floats, picks: Ints) -> Floats:
        """The picked terms, in place of their means."""
        work, scores = aligned(2, len(self._root), LANES), aligned(self._slopes.shape[1], LANES)
        _pick_absent(means, self._root, self._slopes, self._points, shares, picks, work[0], work[1], scores)
        return means


@plain_kernel
def _pick_absent(
    means: Floats,
    root: Floats,
    slopes: Floats,
    points: Points,
    shares: Floats,
    picks: Ints,
    moves: Floats,
    offsets: Floats,
    scores: Floats,
) -> None:
    owner, terms, base, sizes = points
    for first in range(0, len(means), LANES):
        end, lanes = len(root), min(LANES, len(means) - first)
        for r in range(end):
            store(offsets, (r,), repeat(0.0))
            for lane in range(LANES):
                moves[r, lane] = -means[first + min(lane, lanes - 1), r]
        while end:
            column, start = owner[end - 1], end - 1
            while start and owner[start - 1] == column:
                start -= 1
            size, top, whole = sizes[column], repeat(_NEVER), repeat(0.0)
            for c in range(start, end):
                offset, top = load(offsets, (c,)), repeat(_NEVER)
                for r in range(c, end):
                    offset += root[r, c] * load(moves, (r,))
                for v in range(size):
                    before = repeat(base[column, v]) if c == start else load(scores, (v,))
                    score = before - slopes[c, v] * offset
                    store(scores, (v,), score)
                    top = larger(score, top)
            for v in range(size):
                whole += _exp(load(scores, (v,)) - top)
                store(scores, (v,), whole)
            for lane in range(lanes):
                i, point, left = first + lane, 0, size
                wanted = shares[i, column] * scores[size - 1, lane]
                while left > 1:
                    half = left >> 1
                    point += half * (scores[np.uint64(point + half - 1), lane] <= wanted)
                    left -= half
                picks[i, column] = point
                for r in range(start, end):
                    means[i, r] = terms[r, point]
                    moves[r, lane] += terms[r, point]
            for r in range(start, end):
                moved = load(moves, (r,))
                for c in range(start):
                    store(offsets, (c,), load(offsets, (c,)) + root[r, c] * moved)
            end = start


@plain_kernel
def pick_apart(
    means: Floats, variances: Floats, wanted: Bools, points: Points, shares: Floats, picks: Ints
) -> None:
    """For features that are independent given their means. `variances` may be one row for all."""
    owner, terms, base, sizes = points
    spare = np.zeros((2, base.shape[1]))
    scores, sums = spare[0], spare[1]
    for i in range(len(means)):
        for j in range(len(owner)):
            column = owner[j]
            if not wanted[i, column]:
                continue
            mean, weight = means[i, j], 0.5 / variances[min(i, len(variances) - 1), j]
            first = j == 0 or owner[j - 1] != column
            for v in range(0, sizes[column], LANES):
                gap = load(terms, (j, v)) - mean
                before = load(base, (column, v)) if first else load(scores, (v,))
                store(scores, (v,), before - weight * gap * gap)
            if j == len(owner) - 1 or owner[j + 1] != column:
                picks[i, column] = _pick(scores, sums, sizes[column], shares[i, column])


@plain_kernel
def write_picks(table: Floats, columns: Ints, targets: Ints, values: Floats, picks: Ints) -> None:
    """Into the blanks of each column's target. `values` is columns × points."""
    for i in range(len(table)):
        for at in range(len(columns)):
            column, target = np.uint64(columns[at]), np.uint64(targets[at])
            cell, point = table[i, target], picks[i, column]
            drawn = values[column, np.uint64(max(point, 0))]
            table[i, target] = drawn if (cell != cell) & (point >= 0) else cell
