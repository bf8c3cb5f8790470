"""Sorting cells into bins."""

import numpy as np

from macomss.numerics.arrays import Floats, Ints
from macomss.numerics.kernels.jit import kernel

DIGIT_CLASSES = 6  # 0 to 4 decimals, or more


@kernel
def find_bins(values: Floats, edges: Floats, sizes: Ints) -> Ints:
    """How many of its column's ascending edges each cell has reached: from 0 to the column's size."""
    bins, starts = np.empty(values.shape, np.int64), np.cumsum(sizes) - sizes
    for i in range(len(values)):
        for j in range(len(sizes)):
            x, base, left = values[i, j], starts[j], sizes[j]
            while left > 1:
                half = left >> 1
                base += half * (edges[base + half - 1] <= x)
                left -= half
            bins[i, j] = base - starts[j] + (edges[base] <= x)
    return bins


@kernel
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
