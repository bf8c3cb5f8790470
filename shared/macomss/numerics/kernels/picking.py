"""Pick each blank's value from its column's support, with a normal model as the evidence.

`terms` is features × points: what each feature is at each point of its column's support. `owner` is each
feature's column. `base` is columns × points: a point's log probability over the model's marginal density.
`sizes` counts each column's points, `shares` holds a uniform number for each cell, and `picks` gets its
point.
"""

import numpy as np

from macomss.numerics.arrays import Bools, Floats, Ints
from macomss.numerics.kernels.conditioning import list_blanks, solve_blanks
from macomss.numerics.kernels.jit import kernel


@kernel
def _pick(scores: Floats, size: int, share: float) -> int:
    """With probabilities in proportion to exp(scores), which are spoilt."""
    top, total = scores[0], 0.0
    for v in range(size):
        top = scores[v] if scores[v] > top else top
    for v in range(size):
        # exp by repeated squaring, which vectorises. It is within 0.3% wherever the weight matters.
        step = max(scores[v] - top, -40.0) / 256
        weight = 1.0 + step + 0.5 * step * step
        for _ in range(8):
            weight *= weight
        scores[v] = weight
        total += weight
    left = share * total
    for v in range(size - 1):
        left -= scores[v]
        if left < 0:
            return v
    return size - 1


@kernel
def _descend(
    root: Floats,
    places: Ints,
    x: Floats,
    owner: Ints,
    terms: Floats,
    base: Floats,
    sizes: Ints,
    shares: Floats,
    picks: Ints,
    spare: Floats,
) -> None:
    """One row's blanks, from the last to the first, each given those already picked.

    `root` is the Cholesky factor of their precision, with reciprocals on its diagonal. `x` holds their means,
    and gets their terms.
    """
    pulled, scores, gaps, end = spare[0], spare[1], spare[2], len(places)
    pulled[:end] = 0.0
    while end:
        column, start = owner[places[end - 1]], end - 1
        while start and owner[places[start - 1]] == column:
            start -= 1
        size, prior = sizes[column], base[column]
        for v in range(size):
            scores[v] = prior[v]
        for c in range(start, end):
            gaps[:size] = pulled[c]
            for r in range(c, end):
                weight, term, mean = root[r, c] if r > c else 1 / root[r, c], terms[places[r]], x[places[r]]
                for v in range(size):
                    gaps[v] += weight * (term[v] - mean)
            for v in range(size):
                scores[v] -= 0.5 * gaps[v] * gaps[v]
        point = picks[column] = _pick(scores, size, shares[column])
        for r in range(start, end):
            moved, line = terms[places[r], point] - x[places[r]], root[r]
            x[places[r]] += moved
            for c in range(start):
                pulled[c] += line[c] * moved
        end = start


@kernel
def pick_blanks(
    x: Floats,
    seen: Bools,
    pull: Floats,
    precision: Floats,
    owner: Ints,
    terms: Floats,
    base: Floats,
    sizes: Ints,
    shares: Floats,
    picks: Ints,
) -> None:
    """Complete x, which is centred and has zeros at its blanks. `pull` is x·precision."""
    p = len(precision)
    a, root, places = np.empty((p, p)), np.empty((p, p)), np.empty(p + 1, np.int64)
    spare = np.empty((3, max(p, base.shape[1])))
    for i in range(len(x)):
        blanks = places[: list_blanks(seen[i], places)]
        solve_blanks(x[i], pull[i], precision, blanks, a, root)
        _descend(a, blanks, x[i], owner, terms, base, sizes, shares[i], picks[i], spare)


@kernel
def pick_absent(
    means: Floats,
    root: Floats,
    owner: Ints,
    terms: Floats,
    base: Floats,
    sizes: Ints,
    shares: Floats,
    picks: Ints,
) -> None:
    """For features that every row lacks, so that one factor serves all rows."""
    places, spare = np.arange(len(root)), np.empty((3, max(len(root), base.shape[1])))
    for i in range(len(means)):
        _descend(root, places, means[i], owner, terms, base, sizes, shares[i], picks[i], spare)


@kernel
def pick_apart(
    means: Floats,
    variances: Floats,
    wanted: Bools,
    owner: Ints,
    terms: Floats,
    base: Floats,
    sizes: Ints,
    shares: Floats,
    picks: Ints,
) -> None:
    """For features that are independent given their means. `variances` may be one row for all."""
    scores = np.empty(base.shape[1])
    for i in range(len(means)):
        variance = variances[min(i, len(variances) - 1)]
        for j in range(len(owner)):
            column = owner[j]
            if not wanted[i, column]:
                continue
            size, term, mean, weight = sizes[column], terms[j], means[i, j], 0.5 / variance[j]
            before = base[column] if j == 0 or owner[j - 1] != column else scores
            for v in range(size):
                scores[v] = before[v] - weight * (term[v] - mean) ** 2
            if j == len(owner) - 1 or owner[j + 1] != column:
                picks[i, column] = _pick(scores, size, shares[i, column])
