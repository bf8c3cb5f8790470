"""Steps 1 and 2: the chance Θ̂ that a cell is observed, and Ỹ = Y/Θ̂."""

from dataclasses import dataclass

import numpy as np

from macomss.fitting.algorithm1.blocks import Block
from macomss.fitting.facts import Facts
from macomss.model.predictors.schur import Reweighting
from macomss.numerics.arrays import Floats
from macomss.options import FitOptions
from macomss.statistics.folds import Parts


@dataclass(frozen=True)
class Problem:
    block: Block
    parts: Parts | None
    anchor: Reweighting
    partial: Reweighting
    w1: float  # the weights of Ỹ11 in Y(col) and in Y(row)
    w2: float

    @property
    def d(self) -> Floats:
        return np.where(np.arange(len(self.block.places)) < len(self.block.shared), self.w2, 1.0)


def _rows(facts: Facts, block: Block, parts: Parts | None) -> tuple[float, float]:
    rows = facts.rows_in(parts)
    m1 = max(rows[list(block.anchors)].sum(), 1.0)
    return m1, m1 + rows[list(block.partial)].sum()


def sizes(facts: Facts, problem: Problem) -> tuple[float, float, int, int]:
    """m1, p1, m2, p2."""
    return *_rows(facts, problem.block, problem.parts), len(problem.block.shared), len(problem.block.places)


def reweight(facts: Facts, options: FitOptions, block: Block, parts: Parts | None) -> Problem:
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
