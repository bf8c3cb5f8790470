"""Each family's log-likelihood, score and information, summed over one site's rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from macomss.formulas.design import Block
from macomss.numerics.arrays import Floats
from macomss.protocol.wire.analysis import Family
from macomss.statistics.regression.cohort import joined, pieces


@dataclass(frozen=True)
class Derivatives:
    likelihood: float  # its logarithm, less a constant
    pearson: float  # Σ (y − μ)² / V(μ), for the linear and Poisson families
    score: Floats
    information: Floats
    gram: Floats  # Σ w·xxᵀ, which is the information unless the family is Cox's
    weights: Floats  # each row's w, in the order of the blocks


def derivatives(
    family: Family, blocks: Sequence[Block], coefficients: Floats, unit: float = 1.0
) -> Derivatives:
    """A linear model's outcome is divided by `unit`."""
    with np.errstate(all="ignore"):
        if family == "cox":
            return _cox(joined(blocks), coefficients)
        size, likelihood, pearson = len(coefficients), 0.0, 0.0
        score, gram, weights = np.zeros(size), np.zeros((size, size)), [np.zeros(0)]
        for piece in pieces(blocks):
            likelihoods, residual, weight = by_row(family, piece, coefficients @ piece.x, unit)
            likelihood += float(likelihoods.sum())
            if family != "logistic":
                pearson += float(residual @ (residual / np.maximum(weight, 1e-12)))
            score += piece.x @ residual
            gram += (piece.x * weight) @ piece.x.T
            weights.append(weight)
        return Derivatives(likelihood, pearson, score, gram, gram, np.concatenate(weights))


def by_row(family: Family, block: Block, predictor: Floats, unit: float) -> tuple[Floats, Floats, Floats]:
    """Each row's log-likelihood, y − μ and V(μ)."""
    if family == "linear":
        residual = (block.y - block.offset) / unit - predictor
        return -0.5 * residual**2, residual, np.ones(len(residual))
    eta = predictor + block.offset
    if family == "poisson":
        mean = np.exp(eta)
        return block.y * eta - mean, block.y - mean, mean
    odds = np.exp(-np.abs(eta))  # of the less likely outcome, so that neither tail loses its digits
    likelier = 1 / (1 + odds)
    unlikelier = odds * likelier
    residual = block.y - np.where(eta > 0, likelier, unlikelier)
    return block.y * eta - np.maximum(eta, 0.0) - np.log1p(odds), residual, likelier * unlikelier


def _cox(block: Block, coefficients: Floats) -> Derivatives:
    """Efron's ties: the l-th of d tied events sees the risk set less l/d of those d rows."""
    x, event, eta = block.x, block.y, coefficients @ block.x
    eta -= eta.max(initial=-np.inf)
    risk = np.exp(eta)
    times, group = np.unique(block.offset, return_inverse=True)

    def by_time(values: Floats) -> Floats:
        return np.bincount(group, values, len(times)).astype(np.float64)

    at_risk = np.array([np.cumsum(by_time(risk * row)[::-1])[::-1] for row in x])
    tied, deaths = np.array([by_time(risk * event * row) for row in x]), by_time(event).astype(np.int64)
    when = np.repeat(np.arange(len(times)), deaths)
    gone = (np.arange(len(when)) - (np.cumsum(deaths) - deaths)[when]) / deaths[when]
    sums = at_risk[:, when] - gone * tied[:, when]  # its first row, from the ones, is the denominator
    means, hazard = sums / sums[0], 1 / sums[0]
    spared = np.bincount(when, gone * hazard, len(times))[group] * event
    weights = risk * (np.cumsum(np.bincount(when, hazard, len(times)))[group] - spared)
    gram, likelihood = (x * weights) @ x.T, float(event @ eta - np.log(sums[0]).sum())
    return Derivatives(likelihood, 0.0, x @ (event - weights), gram - means @ means.T, gram, weights)
