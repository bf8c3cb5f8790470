"""Algorithm 1 of Tan et al. (2025), from sums. The names are the paper's.

The anchors hold m1 of the p1 rows; S is the m2 columns that the partial sites have too, out of p2.
"""

from dataclasses import dataclass

import numpy as np

from macomss.arrays import Floats, Ints
from macomss.estimators.blocks import Block, plan_blocks
from macomss.estimators.facts import Facts
from macomss.estimators.rank import stable_rank
from macomss.estimators.rotations import Problem, Rotated, rotate_by_sketch, rotate_exactly
from macomss.estimators.steps import Steps, together
from macomss.options import FitOptions
from macomss.predictors.schur import Operator, Reweighting, Schur
from macomss.statistics.folds import Parts


@dataclass(frozen=True)
class Solved:
    predictor: Schur
    ranks: list[int]  # for each pattern, the largest r̂ among its problems
    row_gram: Floats  # of the largest problem: its eigenvalues are the anchors' squared singular values


def fit_macomss(facts: Facts, options: FitOptions, parts: Parts | None) -> Steps[Solved]:
    uses = plan_blocks(facts.layout.patterns, facts.rows_in(None))
    problems = [_reweight(facts, options, block, parts) for block in uses]
    rotations = yield from together(
        [
            rotate_by_sketch(each, options.seed) if facts.sketched else rotate_exactly(facts, each)
            for each in problems
        ]
    )
    encoding = facts.encoding
    total, explained = np.maximum(encoding.variance, 1e-12), np.zeros(facts.layout.width)
    operators: list[list[Operator]] = [[] for _ in facts.layout.patterns]
    ranks = [0] * len(operators)
    for problem, rotated in zip(problems, rotations, strict=True):
        block, rank = problem.block, _rank(facts, options, problem, rotated)
        if rank == 0:
            continue
        for pattern, outputs in uses[block].items():
            operators[pattern].append(
                _operator(problem, rotated, rank, outputs, anchor=pattern in block.anchors)
            )
            ranks[pattern] = max(ranks[pattern], rank)
        explained[block.places] = (rotated.b1[:rank] ** 2).sum(axis=0) / _sizes(facts, problem)[0]
    predictor = Schur(
        operators=tuple(map(tuple, operators)),
        mean=encoding.level,
        variance=np.maximum(total - explained, 0.2 * total),
    )
    return Solved(predictor, ranks, max((each.row_gram for each in rotations), key=len))


def _rows(facts: Facts, block: Block, parts: Parts | None) -> tuple[float, float]:
    rows = facts.rows_in(parts)
    m1 = max(rows[list(block.anchors)].sum(), 1.0)
    return m1, m1 + rows[list(block.partial)].sum()


def _sizes(facts: Facts, problem: Problem) -> tuple[float, float, int, int]:
    """m1, p1, m2, p2."""
    return *_rows(facts, problem.block, problem.parts), len(problem.block.shared), len(problem.block.places)


def _reweight(facts: Facts, options: FitOptions, block: Block, parts: Parts | None) -> Problem:
    """Steps 1 and 2: Θ̂ = row sum × column sum / grand sum, so 1/Θ̂ is a column's weight over a row sum."""
    observed, places, m2 = facts.observed_in(parts), block.places, len(block.shared)
    in_anchors = observed[list(block.anchors)].sum(axis=0)[places]
    in_all = in_anchors[:m2] + observed[list(block.partial)].sum(axis=0)[places[:m2]]
    by_column = max(in_all.sum(), 1.0) / np.maximum(in_all, 1.0)  # 1/Θ̂(col), times the row's sum over S
    by_row = max(in_anchors.sum(), 1.0) / np.maximum(in_anchors, 1.0)  # 1/Θ̂(row), times its sum over S and T
    weights = np.array([np.zeros(len(places)), by_row])
    weights[:, :m2] = [by_column / 2, by_row[:m2] / 2]  # on Y11, the harmonic mean of the two
    (m1, p1), p2 = _rows(facts, block, parts), len(places)
    stacked = options.weights == "stacked"
    return Problem(
        block=block,
        parts=parts,
        anchor=Reweighting(places=places, shared=m2, weights=weights),
        partial=Reweighting(places=places[:m2], shared=m2, weights=np.array([by_column, np.zeros(m2)])),
        w1=1.0 if stacked else min(p1 - 2 * m1, 0) / p1,
        w2=1.0 if stacked else min(p2 - 2 * m2, 0) / p2,
    )


def _rank(facts: Facts, options: FitOptions, problem: Problem, rotated: Rotated) -> int:
    """Step 4."""
    m1, p1, m2, p2 = _sizes(facts, problem)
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
    m1, p1, m2, p2 = _sizes(facts, problem)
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


def _operator(problem: Problem, rotated: Rotated, rank: int, outputs: Ints, *, anchor: bool) -> Operator:
    """Step 5. An anchor's Â is Ỹ·P·[B11·Vᵀ, B12]; a partial site's is Ỹ21·V·[Vᵀ, B11⁻¹·B12]."""
    m2, v = len(problem.block.shared), rotated.v[:, :rank]
    b11, b12 = rotated.b1[:rank, :m2] @ v, rotated.b1[:rank, m2:]
    if anchor:
        reweighting, left, right = problem.anchor, rotated.p[:, :rank], np.hstack([b11 @ v.T, b12])
    else:
        reweighting, left, right = problem.partial, v, np.hstack([v.T, np.linalg.solve(b11, b12)])
    taken = np.isin(problem.block.places, outputs)
    return Operator(
        reweighting=reweighting, left=left, right=right[:, taken], outputs=problem.block.places[taken]
    )
