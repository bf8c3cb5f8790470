"""The paper's downstream scenarios, generated as in its authors' runs, and the variant not at random."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from benchmarks.accuracy.elastic_net import tuned_auc
from benchmarks.accuracy.methods import COMPLETE, Gappy, complete, rank_one_theta
from benchmarks.accuracy.trials import Measures
from macomss.numerics.arrays import Bools, Floats

BAYES = "Bayes"
_RANK, _TEST_ROWS, _SLOPES, _FIXED_SIDE = 5, 200, 15, 45


@dataclass(frozen=True)
class Drawn:
    signal: Floats  # the training rows, without noise or blanks
    table: Gappy
    outcome: Bools
    test: Floats  # noisy and complete
    test_outcome: Bools  # whether the true probability is over a half
    loadings: Floats  # rank × p: a root of the signal's covariance


@dataclass(frozen=True)
class Scenario:
    number: int  # 1: 60% of the rows lack 45 columns. 2: 45 rows lack 60% of the columns
    n: int
    p: int
    noise: float
    at_random: bool = True  # otherwise the rows with the largest norms are the ones that lack the block

    def draw(self, random: np.random.Generator) -> Drawn:
        n, p = self.n, self.p
        u, v = (np.linalg.qr(random.normal(size=(size, _RANK)))[0] for size in (n + _TEST_ROWS, p))
        u, right = u - u.mean(axis=0), random.gamma(2, 1 / 2, (_RANK, 1)) * v.T
        right /= (u @ right).std(axis=0, ddof=1)
        signal = u @ right
        if not self.at_random:
            signal[:n] = signal[np.argsort(np.linalg.norm(signal[:n], axis=1))]
        slopes = random.permutation(np.pad(random.normal(size=_SLOPES), (0, p - _SLOPES)))
        chance = expit(random.normal() + signal @ slopes)
        outcome, test_outcome = random.random(n) < chance[:n], chance[n:] > 0.5
        if any(labels.all() or not labels.any() for labels in (outcome, test_outcome)):
            return self.draw(random)
        noisy = random.normal(signal, self.noise)
        m1, m2 = (round(0.4 * n), p - _FIXED_SIDE) if self.number == 1 else (n - _FIXED_SIDE, round(0.4 * p))
        table = Gappy.of(noisy[:n], rank_one_theta((n, p), 0.1, random), m1, m2, random)
        loadings = np.linalg.cholesky(np.cov(u.T)).T @ right
        return Drawn(signal[:n], table, outcome, noisy[n:], test_outcome, loadings)

    def estimate(self, method: str, drawn: Drawn) -> Floats:
        if method == BAYES:
            return _posterior_mean(drawn.table.pooled, drawn.loadings, self.noise)
        return drawn.signal if method == COMPLETE else complete(method, drawn.table)

    def trial(self, method: str, random: np.random.Generator, *, classify: bool = True) -> Measures:
        drawn = self.draw(random)
        estimate = self.estimate(method, drawn)
        measures = {"nmse": drawn.table.nmse(estimate, drawn.signal)}
        if classify and method != BAYES:
            measures["auc"] = tuned_auc(estimate, drawn.outcome, drawn.test, drawn.test_outcome)
        return measures


def _posterior_mean(values: Floats, loadings: Floats, noise: float) -> Floats:
    """The best fill there is, from the true loadings and noise, which no method is told."""
    precision = np.einsum("ij,aj,bj->iab", ~np.isnan(values), loadings, loadings, optimize=True)
    evidence = np.nan_to_num(values) @ loadings.T
    scores = np.linalg.solve(precision + noise**2 * np.eye(len(loadings)), evidence[..., None])
    return np.asarray(scores[..., 0] @ loadings)
