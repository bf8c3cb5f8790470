"""Products with the mask of observed cells. A row costs its blanks or its cells, whichever are fewer."""

import numpy as np

from macomss.numerics.arrays import Bools, Floats, Ints
from macomss.numerics.kernels.jit import Flag, kernel, plain_kernel, step
from macomss.numerics.kernels.lanes import LANES, aligned, load, padded, repeat, store


@step
def list_places(seen: Bools, i: int, wanted: Flag, places: Ints) -> int:
    """Put row i's observed places, or its blank ones, into `places`, which needs room for one more."""
    count = 0
    for j in range(seen.shape[1]):
        places[np.uint64(count)] = j
        count += seen[np.uint64(i), j] == wanted
    return count


@step
def _list_fewer(seen: Bools, i: int, blanks: int, places: Ints) -> tuple[bool, int]:
    """Whether row i's observed places are fewer than its blanks, and how many of the fewer were listed."""
    sparse = 2 * blanks > seen.shape[1]
    return sparse, list_places(seen, i, sparse, places)


@kernel
def count_blanks(seen: Bools) -> Ints:
    counts = np.empty(len(seen), np.int64)
    for i in range(len(seen)):
        count = 0
        for j in range(seen.shape[1]):
            count += not seen[i, j]
        counts[i] = count
    return counts


@kernel
def masked_difference(left: Floats, right: Floats, seen: Bools) -> Floats:
    """left − right, with zeros at the blanks. `right` may be one row for all."""
    out = np.empty(left.shape)
    for i in range(len(left)):
        row, other, flags, line = left[i], right[min(i, len(right) - 1)], seen[i], out[i]
        for j in range(len(row)):
            line[j] = (row[j] - other[j]) * flags[j]
    return out


def sum_by_row(seen: Bools, by_place: Floats) -> Floats:
    """seen · by_place, where `by_place` has had its column sums put under it by `with_total`."""
    out = np.empty((len(seen), by_place.shape[1]))
    _sum_by_row(seen, count_blanks(seen), by_place, out)
    return out


def with_total(by_place: Floats) -> Floats:
    return padded(np.vstack([by_place, by_place.sum(axis=0)]))


@plain_kernel
def _sum_by_row(seen: Bools, blanks: Ints, by_place: Floats, out: Floats) -> None:
    width = seen.shape[1]
    places = np.empty(width + 1, np.int64)
    for i in range(len(seen)):
        sparse, count = _list_fewer(seen, i, blanks[i], places)
        for c in range(0, out.shape[1], LANES):
            summed = repeat(0.0)
            for at in range(count):
                summed += load(by_place, (places[at], c))
            store(out, (i, c), summed if sparse else load(by_place, (width, c)) - summed)


def sum_by_place(seen: Bools, by_row: Floats) -> Floats:
    """seenᵀ · by_row"""
    rows = padded(by_row)
    out = aligned(seen.shape[1] + 1, rows.shape[1])
    _sum_by_place(seen, count_blanks(seen), rows, out)
    return np.asarray(out[:-1] + out[-1])[:, : by_row.shape[1]]


@plain_kernel
def _sum_by_place(seen: Bools, blanks: Ints, by_row: Floats, out: Floats) -> None:
    """The last row of `out` gets what belongs to every place."""
    width = seen.shape[1]
    places = np.empty(width + 1, np.int64)
    for i in range(len(seen)):
        sparse, count = _list_fewer(seen, i, blanks[i], places)
        for c in range(0, out.shape[1], LANES):
            part = load(by_row, (i, c))
            if not sparse:
                store(out, (width, c), load(out, (width, c)) + part)
                part = -1.0 * part
            for at in range(count):
                store(out, (places[at], c), load(out, (places[at], c)) + part)
