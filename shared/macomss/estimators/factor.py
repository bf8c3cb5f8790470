"""EM for a factor model with a noise variance per column, with a ridge and parameter expansion."""

import numpy as np

from macomss.arrays import Floats
from macomss.estimators.iteration import Iteration
from macomss.estimators.start import Start
from macomss.estimators.steps import Steps, ask
from macomss.predictors.factor import MAX_RANK, Factor
from macomss.statistics.expectations import FactorMoments
from macomss.statistics.folds import Parts
from macomss.symmetric import from_packed

_LEAST_NOISE = 1e-4
_LONGEST_LEAP = 0.2
_NOISE_PSEUDO_ROWS = 5.0  # draw each column's noise toward the typical column's


def signal_rank(start: Start, width: int, rows: float) -> int:
    """How many eigenvalues stand above those of noise that has the variance the earlier ones leave over."""
    values, most = start.values, min(MAX_RANK, width - 1, len(start.values))
    left_over = np.maximum(width - np.cumsum(values) if start.covariance is None else _tails(values), 1e-9)
    edge = (1 + np.sqrt(width / max(rows, 1.0))) ** 2
    for rank in range(most):
        if values[rank] < 1.1 * edge * left_over[rank] / (width - rank - 1):
            return max(rank, 1)
    return max(most, 1)


def _tails(values: Floats) -> Floats:
    return np.asarray(values.sum() - np.cumsum(values))


class FactorEM(Iteration):
    def __init__(self, start: Start, rank: int, parts: Parts | None) -> None:
        super().__init__(parts)
        found = min(rank, len(start.values))
        loadings = np.zeros((len(start.vectors), rank))
        loadings[:, :found] = start.vectors[:, :found] * np.sqrt(start.values[:found])
        explained = (loadings**2).sum(axis=1)
        loadings *= np.sqrt(np.minimum(1.0, 0.9 / np.maximum(explained, 1e-9)))[:, None]
        self._fit = Factor(
            mean=np.zeros(len(loadings)), loadings=loadings, noise=np.maximum(1 - explained, 0.1)
        )
        self._damping, self._last = np.ones(len(loadings)), np.zeros((len(loadings), 1 + rank))

    @property
    def fit(self) -> Factor:
        return self._fit

    def step(self, stage: str) -> Steps[None]:
        fit, rank = self._fit, self._fit.rank
        totals = yield from ask(stage, FactorMoments(parts=self.parts, fit=fit), self.change)
        second = from_packed(totals["factors"])
        rows = max(second[0, 0], 1.0)
        second = (second + 1e-6 * np.eye(1 + rank)) / rows
        count, squares, lengths = totals["columns"][:3]
        count, cross = np.rint(count), totals["columns"][3:].T

        # A Newton step for each column's mean and loadings. Its own rows' moments are taken to be the whole
        # table's, times a margin for how far they may differ; at worst that is plain EM, which always ascends.
        some = np.maximum(count, 1.0)
        excess = np.maximum(lengths / some - np.trace(second[1:, 1:]), 0.0)
        sampling = (1 + np.sqrt((1 + rank) / some * np.maximum(1 - count / rows, 0.0))) ** 2
        weight = np.minimum(some * np.maximum((sampling + excess) / 1.5, 1.0) * self._damping, rows)
        current = np.column_stack([fit.mean, fit.loadings])
        ridge = fit.noise * rank  # each loading has a prior variance of 1 / rank
        values, vectors = np.linalg.eigh(second)
        pull = cross - ridge[:, None] * current
        move = (pull @ vectors / (weight[:, None] * values + ridge[:, None])) @ vectors.T
        self._damping *= np.where(
            (move * self._last).sum(axis=1) < -0.7 * (self._last**2).sum(axis=1) - 1e-6, 1.5, 1
        )
        self._last, updated = move, current + move

        residual = np.maximum(squares - np.maximum((move * cross).sum(axis=1), 0.0), 0.1 * squares)
        freedom = np.maximum(count - rank - 1, 0.3 * count)
        own = np.maximum(residual / np.maximum(freedom, 1.0), _LEAST_NOISE)
        typical = np.exp(np.log(own) @ count / max(count.sum(), 1.0))
        noise = (residual + _NOISE_PSEUDO_ROWS * typical) / (freedom + _NOISE_PSEUDO_ROWS)
        noise = np.where(count > 0, np.maximum(noise, _LEAST_NOISE), 1.0)

        # Parameter expansion: fold the factors' fitted mean and covariance back into the columns.
        centre = second[0, 1:]
        values, vectors = np.linalg.eigh(second[1:, 1:] - np.outer(centre, centre))
        loadings = updated[:, 1:] @ (vectors * np.sqrt(np.maximum(values, 1e-6))) @ vectors.T
        plain = np.column_stack([np.log(noise) / 4, updated[:, 0] + updated[:, 1:] @ centre, loadings])
        before = np.column_stack([np.log(fit.noise) / 4, current])
        leap = self._anderson.leap(before.ravel(), plain.ravel()).reshape(plain.shape)
        after = plain + leap / max(np.abs(leap).max() / _LONGEST_LEAP, 1.0)
        self._fit = Factor(mean=after[:, 1], loadings=after[:, 2:], noise=np.exp(4 * after[:, 0]))
        self.change = float(np.sqrt(rows) * _distance(fit, self._fit))


def _distance(one: Factor, other: Factor) -> float:
    """The root mean square change of the implied covariance, without forming it. Rotations do not count."""
    step, both = other.loadings - one.loadings, other.loadings + one.loadings
    mixed = step.T @ both
    squares = (((step.T @ step) * (both.T @ both)).sum() + (mixed * mixed.T).sum()) / 2
    squares += ((other.noise - one.noise) ** 2).sum()
    return float(np.sqrt(max(squares, 0.0)) / one.width)
