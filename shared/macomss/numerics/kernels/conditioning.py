"""Condition a normal distribution on each row's observed cells: one small Cholesky factor per row."""

import numpy as np

from macomss.numerics.arrays import Bools, Floats, Ints
from macomss.numerics.kernels.jit import kernel


@kernel
def _invert_root(a: Floats, root: Floats, k: int) -> None:
    """With a[:k, :k] = L·Lᵀ, put L⁻¹ in `root`. Only the lower triangle of `a` is read, and it is spoilt."""
    for r in range(k):
        row = a[r]
        for c in range(r):
            above = a[c]
            total = row[c]
            for t in range(c):
                total -= row[t] * above[t]
            row[c] = total * above[c]  # the diagonal holds reciprocals
        total = row[r]
        for t in range(r):
            total -= row[t] * row[t]
        pivot = 1.0 / np.sqrt(max(total, 1e-14 * row[r]))
        row[r] = pivot
        out = root[r]
        for c in range(k):
            out[c] = 0.0
        for t in range(r):
            weight = row[t] * pivot
            earlier = root[t]
            for c in range(t + 1):
                out[c] -= weight * earlier[c]
        out[r] = pivot


@kernel
def list_blanks(seen: Bools, places: Ints) -> int:
    k = 0
    for j in range(len(seen)):
        places[k] = j
        k += not seen[j]
    return k


@kernel
def solve_blanks(x: Floats, pull: Floats, precision: Floats, places: Ints, a: Floats, root: Floats) -> None:
    """Put the conditional means of one row's blanks into `x`, and leave their covariance's root in `root`."""
    k = len(places)
    for r in range(k):
        source = precision[places[r]]
        for c in range(r + 1):
            a[r, c] = source[places[c]]
    _invert_root(a, root, k)
    for r in range(k):
        total = 0.0
        for c in range(r + 1):
            total += root[r, c] * pull[places[c]]
        for c in range(r + 1):
            x[places[c]] -= total * root[r, c]


@kernel
def complete_rows(x: Floats, seen: Bools, pull: Floats, precision: Floats, weights: Floats) -> Floats:
    """Replace the zeros at x's blanks by conditional means; return the weighted conditional covariance.

    `pull` is x·precision. Only the lower triangle of the result is set.
    """
    p = len(precision)
    summed, a, root = np.zeros((p, p)), np.empty((p, p)), np.empty((p, p))
    places, line = np.empty(p + 1, np.int64), np.empty(p)
    for i in range(len(x)):
        k = list_blanks(seen[i], places)
        solve_blanks(x[i], pull[i], precision, places[:k], a, root)
        for r in range(k if weights[i] else 0):
            for c in range(r + 1):
                line[c] = 0.0
            for t in range(r, k):
                later = root[t]
                weight = later[r]
                for c in range(r + 1):
                    line[c] += weight * later[c]
            target = summed[places[r]]
            for c in range(r + 1):
                target[places[c]] += line[c] * weights[i]
    return summed


@kernel
def complete_with_spread(x: Floats, seen: Bools, pull: Floats, precision: Floats, probes: Floats) -> Floats:
    """Complete x as `complete_rows` does; return each row's conditional variance of x·probes, by column.

    At the place of a blank, the result holds that blank's own variance instead.
    """
    p, width = probes.shape
    spread, a, root = np.zeros((len(x), width)), np.empty((p, p)), np.empty((p, p))
    places, gathered, products = np.empty(p + 1, np.int64), np.empty((p, width)), np.empty((p, width))
    for i in range(len(x)):
        k = list_blanks(seen[i], places)
        solve_blanks(x[i], pull[i], precision, places[:k], a, root)
        if k == 0:
            continue
        for r in range(k):
            for j in range(width):
                gathered[r, j] = probes[places[r], j]
        square, shaken = np.zeros((k, k)), products[:k]
        for r in range(k):
            for c in range(r + 1):
                square[r, c] = root[r, c]
        np.dot(square, gathered[:k], shaken)
        out = spread[i]
        for r in range(k):
            for j in range(width):
                out[j] += shaken[r, j] * shaken[r, j]
        for c in range(k):
            total = 0.0
            for r in range(c, k):
                total += root[r, c] * root[r, c]
            out[places[c]] = total
    return spread


@kernel
def solve_packed(packed: Floats, right: Floats) -> None:
    """In place, for each row: invert I + A, with A's lower triangle in `packed`, and apply it to `right`."""
    k = right.shape[1]
    a, root, half = np.empty((k, k)), np.empty((k, k)), np.empty(k)
    for i in range(len(right)):
        triangle, x = packed[i], right[i]
        start = 0
        for r in range(k):
            for c in range(r + 1):
                a[r, c] = triangle[start + c]
                triangle[start + c] = 0.0
            a[r, r] += 1.0
            start += r + 1
        _invert_root(a, root, k)
        for r in range(k):
            total = 0.0
            for c in range(r + 1):
                total += root[r, c] * x[c]
            half[r] = total
        x[:] = 0.0
        for t in range(k):
            line = root[t]
            start = 0
            for r in range(t + 1):
                x[r] += half[t] * line[r]
                part = triangle[start : start + r + 1]
                for c in range(r + 1):
                    part[c] += line[r] * line[c]
                start += r + 1
