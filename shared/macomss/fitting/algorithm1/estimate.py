"""Steps 1 to 5 in order, and step 5 itself: Â as operators on each site's rows."""

from dataclasses import dataclass

import numpy as np

from macomss.fitting.algorithm1.blocks import plan_blocks
from macomss.fitting.algorithm1.rank import choose_rank
from macomss.fitting.algorithm1.reweighting import Problem, reweight, sizes
from macomss.fitting.algorithm1.rotations import Rotated, rotate_by_sketch, rotate_exactly
from macomss.fitting.facts import Facts
from macomss.fitting.rounds import Steps, together
from macomss.model.predictors.schur import Operator, Schur
from macomss.numerics.arrays import Floats, Ints
from macomss.options import FitOptions
from macomss.statistics.folds import Parts


@dataclass(frozen=True)
class Solved:
    predictor: Schur
    ranks: list[int]  # for each pattern, the largest r̂ among its problems
    row_gram: Floats  # of the largest problem: its eigenvalues are the anchors' squared singular values


def fit_macomss(facts: Facts, options: FitOptions, parts: Parts | None) -> Steps[Solved]:
    uses = plan_blocks(facts.layout.patterns, facts.rows_in(None))
    problems = [reweight(facts, options, block, parts) for block in uses]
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
        block, rank = problem.block, choose_rank(facts, options, problem, rotated)
        if rank == 0:
            continue
        for pattern, outputs in uses[block].items():
            operators[pattern].append(
                _operator(problem, rotated, rank, outputs, anchor=pattern in block.anchors)
            )
            ranks[pattern] = max(ranks[pattern], rank)
        explained[block.places] = (rotated.b1[:rank] ** 2).sum(axis=0) / sizes(facts, problem)[0]
    predictor = Schur(
        operators=tuple(map(tuple, operators)),
        mean=encoding.level,
        variance=np.maximum(total - explained, 0.2 * total),
    )
    return Solved(predictor, ranks, max((each.row_gram for each in rotations), key=len))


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
