"""Every leading block of a matrix at once, for the paper's search for the rank."""

import numpy as np

from macomss.numerics.arrays import Floats
from macomss.numerics.kernels.jit import kernel


@kernel
def eliminate(a: Floats, smallest: float) -> int:
    """LU in place without pivoting, so that the factors' leading blocks factor a's leading blocks.

    Stops at the first pivot below `smallest`, and returns how many rows are done.
    """
    for r in range(len(a)):
        row = a[r]
        for t in range(r):
            row[t] /= a[t, t]
            weight, rest, above = row[t], row[t + 1 :], a[t, t + 1 :]
            for c in range(len(rest)):
                rest[c] -= weight * above[c]
        if not abs(row[r]) > smallest:
            return r
    return len(a)


@kernel
def _exceeds(triangle: Floats, middle: Floats, x: Floats, size: int, limit: float) -> bool:
    """Whether power steps from x prove that TᵀMT's leading block has an eigenvalue above the limit."""
    y, w = np.zeros(size), np.zeros(size)
    for _ in range(4):
        length = 0.0
        for r in range(size):
            length += x[r] * x[r]
        length = np.sqrt(length)
        for r in range(size):
            line, total = triangle[r], 0.0
            for c in range(r + 1):
                total += line[c] * x[c]
            y[r] = total / length
        quotient = 0.0
        for r in range(size):
            line, total = middle[r], 0.0
            for c in range(size):
                total += line[c] * y[c]
            w[r] = total
            quotient += total * y[r]
        x[:size] = 1e-9
        for r in range(size):
            line = triangle[r]
            for c in range(r + 1):
                x[c] += line[c] * w[r]
        if quotient > limit:
            return True
    return False


@kernel
def skip_unstable(triangles: Floats, middles: Floats, limits: Floats, size: int) -> int:
    """The largest size, from `size` down, at which the two norms are not both proven to be too large."""
    starts = np.zeros((2, size))
    for r in range(size):
        starts[0, r] = starts[1, r] = 1.0
    while size > 0:
        for side in range(2):
            if not _exceeds(triangles[side], middles[side], starts[side], size, limits[side]):
                return size
        size -= 1
    return 0
