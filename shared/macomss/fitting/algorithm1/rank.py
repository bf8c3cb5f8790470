"""Step 4 of MACOMSS: the largest rank at which the Schur complement is stable."""

import numpy as np
from scipy.linalg import lapack

from macomss.fitting.algorithm1.reweighting import Problem, sizes
from macomss.fitting.algorithm1.rotations import Rotated
from macomss.fitting.facts import Facts
from macomss.numerics.arrays import Floats
from macomss.numerics.kernels.leading_blocks import eliminate, skip_unstable
from macomss.options import FitOptions

SINGULAR = 1e12  # a condition number


def choose_rank(facts: Facts, options: FitOptions, problem: Problem, rotated: Rotated) -> int:
    """Step 4."""
    m1, p1, m2, p2 = sizes(facts, problem)
    r0 = min(int(m1), rotated.v.shape[1], rotated.p.shape[1])
    if options.threshold or not problem.block.partial:
        r0 = min(r0, _above_threshold(facts, options.threshold, problem, rotated))
    if not problem.block.partial or r0 == 0:
        return r0
    b11, b12 = rotated.b1[:r0, :m2] @ rotated.v[:, :r0], rotated.b1[:r0, m2:]
    limits = {"row_limit": 2 * np.sqrt(p1 / m1), "column_limit": 2 * np.sqrt(p2 / m2)}
    return stable_rank(b11, rotated.b21_gram[:r0, :r0], b12 @ b12.T, **limits)


def _above_threshold(facts: Facts, eta: float | None, problem: Problem, rotated: Rotated) -> int:
    """r0 of the paper's appendix. θ is the observed share: the least Θ̂ would be a fact about one patient."""
    m1, p1, m2, p2 = sizes(facts, problem)
    block, encoding = problem.block, facts.encoding
    observed = facts.observed_in(problem.parts)
    counts = observed[list(block.anchors)].sum(axis=0)[block.places]
    counts[:m2] += observed[list(block.partial)].sum(axis=0)[block.places[:m2]]
    cells = max(counts.sum(), 1.0)
    tau = np.sqrt(counts @ (encoding.variance + encoding.level**2)[block.places] / cells)
    theta = cells / (p1 * m2 + m1 * (p2 - m2))
    if eta is None:
        # The largest singular value of pure noise with the data's own variance.
        squares = [tau**2 * (np.sqrt(p1) + np.sqrt(p2)) ** 2 / theta] * 2
    else:
        squares = [eta**2 * size * tau * np.log(max(p1, p2)) / theta for size in (p1, p2)]
    grams = (rotated.column_gram, rotated.row_gram)
    return min(
        int((np.linalg.eigvalsh(gram) >= least).sum()) for gram, least in zip(grams, squares, strict=True)
    )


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
