"""Algorithm 1 of Tan et al. (2025) as printed, on a pooled matrix. The sums version is held against it."""

import numpy as np

from macomss.numerics.arrays import Floats


def dense_macomss(
    y: Floats, m1: int, m2: int, *, stacked: bool = False, r0: int | None = None
) -> tuple[Floats, int]:
    """Â and r̂, for a matrix with NaN at its blanks whose missing block is y[m1:, m2:]."""
    p1, p2 = y.shape
    m = ~np.isnan(y)

    def rank_one(block: np.ndarray) -> Floats:
        rows, columns = np.maximum(block.sum(axis=1), 1), np.maximum(block.sum(axis=0), 1)
        return np.asarray(np.outer(rows, columns) / max(block.sum(), 1))

    by_column, by_row = rank_one(m[:, :m2]), rank_one(m[:m1])
    theta = np.ones((p1, p2))
    theta[:m1, m2:], theta[m1:, :m2] = by_row[:, m2:], by_column[m1:]
    theta[:m1, :m2] = 2 / (1 / by_column[:m1] + 1 / by_row[:, :m2])
    tilde = np.where(m, y, 0.0) / theta
    y11, y12, y21 = tilde[:m1, :m2], tilde[:m1, m2:], tilde[m1:, :m2]

    w1, w2 = (1.0, 1.0) if stacked else (min(p1 - 2 * m1, 0) / p1, min(p2 - 2 * m2, 0) / p2)
    _, column_values, vt = np.linalg.svd(np.vstack([w1 * y11, y21]), full_matrices=False)
    u, row_values, _ = np.linalg.svd(np.hstack([w2 * y11, y12]), full_matrices=False)
    b11, b12, b21 = u.T @ y11 @ vt.T, u.T @ y12, y21 @ vt.T

    # A singular vector of a zero singular value is arbitrary, so the search starts below those.
    start = min(int((values > 3e-6 * values[0]).sum()) for values in (column_values, row_values))
    rank = 0
    for s in range(min(start, m1, m2, start if r0 is None else r0), 0, -1):
        if np.linalg.cond(b11[:s, :s]) >= 1e12:
            continue
        inverse = np.linalg.inv(b11[:s, :s])
        if _norm(b21[:, :s] @ inverse) <= 2 * np.sqrt(p1 / m1) or _norm(inverse @ b12[:s]) <= 2 * np.sqrt(
            p2 / m2
        ):
            rank = s
            break

    u, vt, b11, b12, b21 = u[:, :rank], vt[:rank], b11[:rank, :rank], b12[:rank], b21[:, :rank]
    return np.block([[u @ b11 @ vt, u @ b12], [b21 @ vt, b21 @ np.linalg.solve(b11, b12)]]), rank


def _norm(matrix: Floats) -> float:
    return float(np.linalg.norm(matrix, 2)) if matrix.size else 0.0
