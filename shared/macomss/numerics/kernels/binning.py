"""Sorting cells into bins."""

import numpy as np

from macomss.numerics.arrays import Bools, Floats, Ints
from macomss.numerics.kernels.jit import kernel, plain_kernel
from macomss.numerics.kernels.lanes import LANES, count_up_to, load, padded

DIGIT_CLASSES = 6  # 0 to 4 decimals, or more


def by_column(edges: Floats, sizes: Ints) -> Floats:
    """A row for each column's edges, which come one column after another."""
    rows = np.full((len(sizes), sizes.max(initial=0)), np.nan)
    rows[np.arange(rows.shape[1]) < sizes[:, None]] = edges
    return padded(rows, np.nan)


@plain_kernel
def find_bins(values: Floats, edges: Floats, starts: Ints) -> Ints:
    """How many of its column's edges each cell has reached, counted on from that column's start."""
    bins = np.empty(values.shape, np.int64)
    for first in range(0, len(values), 64):  # so that a column's edges stay in the nearest cache
        for j in range(len(starts)):
            for i in range(first, min(first + 64, len(values))):
                reached, x = starts[j], values[np.uint64(i), j]
                for at in range(0, edges.shape[1], LANES):
                    reached += count_up_to(load(edges, (j, at)), x)
                bins[np.uint64(i), j] = reached
    return bins


@plain_kernel
def digit_classes(values: Floats) -> Ints:
    """The decimals that each cell needs, or the last class. A single-precision number's error is forgiven."""
    classes = np.empty(values.shape, np.int64)
    for i in range(len(values)):
        for j in range(values.shape[1]):
            x, digits = abs(values[i, j]), 0
            while digits < DIGIT_CLASSES - 1 and abs(x - np.rint(x)) > min(2e-7 * x, 1e-3):
                x, digits = 10 * x, digits + 1
            classes[i, j] = digits
    return classes


@kernel
def add_to_bins(values: Floats, z: Floats, seen: Bools, low: Floats, step: Floats, bins: int) -> Floats:
    """Counts and sums, as 2 × bins × columns. The last bin is for zeros."""
    out = np.zeros((values.shape[1], bins, 2))
    for i in range(len(values)):
        for j in range(values.shape[1]):
            if seen[i, j]:
                # Off the middle, so that no code of a short scale lies on an edge.
                at = min(max(int((z[i, j] - low[j]) / step[j] + 0.3819), 0), bins - 2)
                at = bins - 1 if values[i, j] == 0 else at
                out[j, at, 0] += 1.0
                out[j, at, 1] += values[i, j]
    return out.T


@plain_kernel
def pool_bins(binned: Floats, fewest: int) -> Floats:
    """Join runs of small bins until each has `fewest` cells. A bin that is large enough keeps its mean."""
    out = np.zeros(binned.shape)
    bins = binned.shape[1]
    for j in range(binned.shape[2]):
        count, total, last, pooled = 0.0, 0.0, -1, False
        for b in range(bins):
            size = binned[0, b, j]
            if size >= fewest:
                out[0, b, j], out[1, b, j] = size + count, binned[1, b, j] * (size + count) / size
                if b == bins - 1 and last >= 0:  # the zeros are no neighbour of the highest values
                    out[0, b, j] = size
                else:
                    count, total, last, pooled = 0.0, 0.0, b, False
            elif size and b < bins - 1:
                count, total = count + size, total + binned[1, b, j]
                if count >= fewest:
                    out[0, b, j], out[1, b, j] = count, total
                    count, total, last, pooled = 0.0, 0.0, b, True
        if last >= 0:
            out[1, last, j] += total if pooled else count * out[1, last, j] / out[0, last, j]
            out[0, last, j] += count
    return out


@plain_kernel
def thin(ordered: Floats, most: int) -> tuple[Floats, Floats]:
    """At most `most` of each sorted row's values, and how many cells each stands for. NaN comes last.

    Where there are more, neighbours are grouped, more finely in the tails, under their middle value.
    """
    values, counts = np.zeros((len(ordered), most)), np.zeros((len(ordered), most))
    for j in range(len(ordered)):
        row, size, distinct = ordered[j], 0, 0
        while size < len(row) and row[size] == row[size]:
            distinct += size == 0 or row[size] != row[size - 1]
            size += 1
        if not size:
            continue
        middle = row[size // 2]
        unit = max((row[9 * size // 10] - row[size // 10]) / 2, (row[size - 1] - row[0]) / 100, 1e-300)
        low, high = (row[0] - middle) / unit, (row[size - 1] - middle) / unit
        low, high = low / np.sqrt(1 - low), high / np.sqrt(1 + high)
        start, opened, group, last = 0, 0, -1, -1
        while start < size:
            end = start + 1
            while end < size and row[end] == row[start]:
                end += 1
            at = last + 1
            if distinct > most:
                far = (row[start] - middle) / unit
                share = (start + end) / (2 * size) + (far / np.sqrt(1 + abs(far)) - low) / (high - low)
                at = min(int(share / 2 * most), most - 1)
            if at != last:
                group, last, opened = group + 1, at, start
            values[j, group], counts[j, group] = row[(opened + end - 1 + group % 2) // 2], end - opened
            start = end
    return values, counts
