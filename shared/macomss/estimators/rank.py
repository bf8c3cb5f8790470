"""Step 4 of MACOMSS: the largest rank at which the Schur complement is stable."""

import numpy as np
from scipy.linalg import lapack

from macomss.arrays import Floats
from macomss.kernels.minors import eliminate, skip_unstable

SINGULAR = 1e12  # a condition number


def stable_rank(
    b11: Floats, b21_gram: Floats, b12_gram: Floats, *, row_limit: float, column_limit: float
) -> int:
    """The largest s with B11[:s, :s] invertible and ‖B21·B11⁻¹‖ ≤ row_limit or ‖B11⁻¹·B12‖ ≤ column_limit.

    The arguments are r0 × r0: B11, B21ᵀB21 and B12·B12ᵀ. One factorisation rules out most sizes; each size
    that it cannot rule out gets the paper's test itself.
    """
    limits = np.array([row_limit, column_limit]) ** 2
    size = len(b11)
    triangles, middles = _screens(b11, b21_gram, b12_gram)
    while size > 0:
        if size <= triangles.shape[1]:
            size = skip_unstable(triangles, middles, 1.02 * limits, size)
        if size == 0 or _passes(b11[:size, :size], b21_gram[:size, :size], b12_gram[:size, :size], limits):
            return size
        size -= 1
    return 0


def _passes(b11: Floats, b21_gram: Floats, b12_gram: Floats, limits: Floats) -> bool:
    singular_values = np.linalg.svd(b11, compute_uv=False)
    if not singular_values[-1] * SINGULAR > singular_values[0]:
        return False
    inverse = np.linalg.inv(b11)
    return bool(
        np.linalg.eigvalsh(inverse.T @ b21_gram @ inverse)[-1] <= limits[0]
        or np.linalg.eigvalsh(inverse @ b12_gram @ inverse.T)[-1] <= limits[1]
    )


def _screens(b11: Floats, b21_gram: Floats, b12_gram: Floats) -> tuple[Floats, Floats]:
    """T and M for each norm, such that its square at size s is the top eigenvalue of (TₛᵀMₛTₛ)."""
    factors = b11.copy()
    size = eliminate(factors, 1e-7 * np.abs(b11).max(initial=0.0))
    if size == 0:
        return np.zeros((2, 0, 0)), np.zeros((2, 0, 0))
    lower = np.tril(lapack.dtrtri(factors[:size, :size], lower=1, unitdiag=1)[0], -1) + np.eye(size)
    upper = np.triu(lapack.dtrtri(factors[:size, :size])[0])
    middles = [upper.T @ b21_gram[:size, :size] @ upper, lower @ b12_gram[:size, :size] @ lower.T]
    return np.array([lower, upper.T]), np.array(middles)
