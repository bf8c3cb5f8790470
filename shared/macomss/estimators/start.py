"""Where the EM estimators start: the covariance that pairs of observed cells suggest."""

from dataclasses import dataclass

import numpy as np

from macomss.arrays import Floats
from macomss.estimators.blocks import Block
from macomss.estimators.facts import Facts
from macomss.estimators.rotations import Problem, rotate_by_sketch
from macomss.estimators.steps import Steps, ask
from macomss.predictors.schur import Reweighting
from macomss.statistics.folds import Parts
from macomss.statistics.products import Pairwise
from macomss.symmetric import from_packed, leading_eigen

_FLOOR = 0.02  # the least eigenvalue of a starting covariance


@dataclass(frozen=True)
class Start:
    values: (
        Floats  # the covariance's eigenvalues, from the largest down; from a sketch, only the leading ones
    )
    vectors: Floats
    covariance: Floats | None  # positive definite


def find_start(facts: Facts, parts: Parts | None, seed: int) -> Steps[Start]:
    if facts.sketched:
        return (yield from _sketched(facts, parts, seed))
    layout, everywhere = facts.layout, np.arange(facts.layout.width)
    hidden = facts.small_pairs(range(len(layout.patterns)), everywhere, parts, alone=not facts.folds.cross)
    totals = yield from ask("Measuring pairs of columns", Pairwise(parts=parts, hidden=hidden))
    products, counts = (from_packed(packed) for packed in totals["sums"])
    pairwise = products / np.maximum(counts, 1.0)
    np.fill_diagonal(pairwise, np.where(np.diag(counts) > 0.5, np.diag(pairwise), 1.0))
    covariance = _complete(pairwise, counts)
    values, vectors = leading_eigen(covariance)
    return Start(values, vectors, covariance)


def _complete(pairwise: Floats, counts: Floats) -> Floats:
    """A positive definite matrix near the pairwise one, trusting each entry as far as its count allows.

    What few or no rows observe is drawn toward the value that makes the pair independent given the others.
    """
    trust = counts / (counts + 5.0)
    np.fill_diagonal(trust, 1.0)
    covariance = _positive(pairwise * trust)
    doubtful = np.flatnonzero((trust < 0.5).any(axis=1))
    for _ in range(3 if len(doubtful) and len(pairwise) <= 300 else 0):
        for j in doubtful:
            known, unknown = trust[j] >= 0.5, trust[j] < 0.5
            known[j] = False
            ridge = covariance[np.ix_(known, known)] + 0.05 * np.eye(known.sum())
            implied = covariance[np.ix_(unknown, known)] @ np.linalg.solve(ridge, covariance[known, j])
            weight = trust[j, unknown]
            update = weight * pairwise[j, unknown] + (1 - weight) * implied
            covariance[j, unknown] = covariance[unknown, j] = update
        covariance = _positive(covariance)
    return covariance


def _positive(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    floor = max(_FLOOR, -0.5 * values[0])  # a negative eigenvalue shows how large the errors are
    return np.asarray((vectors * np.maximum(values, floor)) @ vectors.T)


def _sketched(facts: Facts, parts: Parts | None, seed: int) -> Steps[Start]:
    """The leading eigenvectors of the zero-filled covariance, each column scaled up by its observed share."""
    width, rows = facts.layout.width, max(facts.rows_in(parts).sum(), 1.0)
    share = np.maximum(facts.observed_in(parts).sum(axis=0), 1.0) / rows
    # With S empty, a row's count over S is floored at 1, which leaves these weights as they are.
    weights = np.array([1 / np.sqrt(share), np.zeros(width)])
    reweighting = Reweighting(places=np.arange(width), shared=0, weights=weights)
    block = Block(tuple(range(len(facts.layout.patterns))), (), (), tuple(range(width)))
    rotated = yield from rotate_by_sketch(
        Problem(block, parts, reweighting, reweighting, w1=0.0, w2=1.0), seed
    )
    values = (rotated.b1**2).sum(axis=1)
    return Start(values / rows, rotated.b1.T / np.sqrt(values), None)
