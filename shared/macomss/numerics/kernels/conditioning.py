"""Condition a normal distribution on each row's observed cells: one small Cholesky factor per row."""

from typing import NamedTuple

import numpy as np

from macomss.numerics.arrays import Bools, Floats, Ints
from macomss.numerics.kernels import cholesky
from macomss.numerics.kernels.jit import Flag, plain_kernel, step
from macomss.numerics.kernels.lanes import LANES, aligned, load, repeat, store, total
from macomss.numerics.kernels.masks import list_places


class Groups(NamedTuple):
    """Rows in groups of one for each lane, with room for one group's work."""

    rows: Ints  # groups × lanes, with the fewest blanks first. The first group starts with −1 for no row
    blanks: Ints  # groups × lanes
    places: Ints  # lanes × blanks
    a: Floats
    right: Floats


def group(blanks: Ints, rows: Ints | None = None) -> Groups:
    """`blanks` counts every row's, and `rows` are the ones to work on, or all."""
    rows = np.arange(len(blanks)) if rows is None else rows
    order, spare = np.argsort(blanks[rows].astype(np.int16), kind="stable"), -len(rows) % LANES
    both = np.zeros((2, spare + len(rows)), np.int64)
    both[0, :spare], both[0, spare:], both[1, spare:] = -1, rows[order], blanks[rows[order]]
    k = int(both[1].max(initial=0))
    work = aligned(k + 1, k, LANES)
    lined_up, counts = both.reshape(2, -1, LANES)
    return Groups(lined_up, counts, np.empty((LANES, k + 1), np.int64), work[:k], work[k])


@step
def solve_blanks(x: Floats, seen: Bools, precision: Floats, groups: Groups, g: int, pulled: Flag) -> int:
    """Put the conditional means into one group's blanks, and leave their precision's factor in `groups.a`.

    The blanks of x hold 0 or, if `pulled`, x·precision. A row with fewer blanks than the last of its group is
    padded with an identity matrix. Returns the padded size.
    """
    rows, blanks, places, a, right = groups
    width, k = len(precision), blanks[g, LANES - 1]
    whole = width - width % LANES
    for lane in range(LANES):
        if blanks[g, lane]:
            list_places(seen, rows[g, lane], np.bool_(False), places[lane])
    for r in range(k):
        for lane in range(LANES):
            if r >= blanks[g, lane]:
                for c in range(r + 1):
                    a[r, c, lane] = c == r
                right[r, lane] = 0.0
                continue
            i, at = np.uint64(rows[g, lane]), np.uint64(places[lane, r])
            pull = x[i, at]
            if not pulled:
                part = repeat(0.0)
                for j in range(0, whole, LANES):
                    part += load(x, (i, j)) * load(precision, (at, j))
                pull = total(part)
                for j in range(whole, width):
                    pull += x[i, j] * precision[at, j]
            right[r, lane] = -pull
            for c in range(r + 1):
                a[r, c, lane] = precision[at, np.uint64(places[lane, c])]
    cholesky.solve(a, right, k)
    for lane in range(LANES):
        for r in range(blanks[g, lane]):
            x[rows[g, lane], places[lane, r]] = right[r, lane]
    return int(k)


@plain_kernel
def complete_rows(
    x: Floats, seen: Bools, precision: Floats, groups: Groups, pulled: bool, weights: Floats, summed: Floats
) -> None:
    """Complete x as `solve_blanks` says. The weighted conditional covariances join `summed`'s lower half."""
    rows, blanks, places, a, _ = groups
    for g in range(len(rows)):
        k, weighed = solve_blanks(x, seen, precision, groups, g, pulled), False
        for lane in range(LANES):
            weighed |= weights[rows[g, lane]] != 0
        if not weighed:
            continue
        cholesky.invert(a, k)
        cholesky.square(a, k)
        for r in range(k):
            for lane in range(LANES):
                if r < blanks[g, lane]:
                    weight, at = weights[rows[g, lane]], np.uint64(places[lane, r])
                    for c in range(r + 1):
                        summed[at, np.uint64(places[lane, c])] += weight * a[r, c, lane]


@plain_kernel
def complete_with_spread(
    x: Floats, seen: Bools, precision: Floats, groups: Groups, pulled: bool, probes: Floats, spread: Floats
) -> None:
    """Complete x, and put each row's conditional variance of x·probes into `spread`. Both are padded.

    At the place of a blank, `spread` gets that blank's own variance instead.
    """
    rows, blanks, places, a, right = groups
    root = np.empty((len(a), len(a)))
    for g in range(len(rows)):
        cholesky.invert(a, solve_blanks(x, seen, precision, groups, g, pulled))
        for lane in range(LANES):
            i, k = rows[g, lane], blanks[g, lane]
            for c in range(k):
                for r in range(c, k):
                    root[r, c] = a[c, r, lane]
            for j in range(0, probes.shape[1] if k else 0, LANES):
                squares = repeat(0.0)
                for r in range(k):
                    store(right, (r,), load(probes, (places[lane, r], j)))
                for r in range(k):
                    shaken = repeat(0.0)
                    for c in range(r + 1):
                        shaken += root[r, c] * load(right, (c,))
                    squares += shaken * shaken
                store(spread, (i, j), squares)
            for c in range(k):
                own = 0.0
                for r in range(c, k):
                    own += root[r, c] * root[r, c]
                spread[i, places[lane, c]] = own


def solve_packed(packed: Floats, right: Floats) -> None:
    """In place, for each row: invert I + A, with A's lower triangle in `packed`, and apply it to `right`."""
    work = aligned(right.shape[1] + 1, right.shape[1], LANES)
    _solve_packed(packed, right, work[:-1], work[-1])


@plain_kernel
def _solve_packed(packed: Floats, x: Floats, a: Floats, right: Floats) -> None:
    k, last = len(a), len(x) - 1
    for first in range(0, len(x), LANES):
        for r in range(k):
            for lane in range(LANES):
                i, start = min(first + lane, last), r * (r + 1) // 2
                for c in range(r + 1):
                    a[r, c, lane] = packed[i, np.uint64(start + c)]
                a[r, r, lane] += 1.0
                right[r, lane] = x[i, r]
        cholesky.solve(a, right, k)
        cholesky.invert(a, k)
        cholesky.square(a, k)
        for r in range(k):
            for lane in range(LANES):
                i, start = min(first + lane, last), r * (r + 1) // 2
                for c in range(r + 1):
                    packed[i, np.uint64(start + c)] = a[r, c, lane]
                x[i, r] = right[r, lane]
