"""The distribution of a private analysis's covariates, which it fits along with its coefficients.

The study's model is noisy, knows no site's case mix, and describes the observed cells alone. So draws are
tilted (`redrawing/tilt.py`), and each Newton step is one on the coefficients and the tilts together. What
is left wrong in the tilts then leaves the estimate alone, and their doubt is in its interval.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import block_diag
from scipy.special import softmax

from macomss.analysis.private.spending import Noisy
from macomss.numerics.arrays import Floats
from macomss.statistics.private.covariates import NoisyCovariates
from macomss.statistics.private.redraws import SQUARE
from macomss.statistics.regression.redrawing.tilt import DOUBT, longest, moved, pairs

_USUAL_LOSS, _MOST_LOST = 0.8, 0.8  # of a moment's information: for each share of blanks, and in all


@dataclass(frozen=True)
class Response:
    """What one round says of the tilts, for an average row."""

    rows: Floats  # by site
    steps: Floats  # sites × moments, if the coefficients stayed
    coupling: Floats  # coefficients × moments: how the score changes with the tilts
    following: Floats  # the same shape: how the tilts follow a step of the coefficients
    noise: Floats  # the covariance that noise in the steps gives the study's score
    spread: Floats  # the moments' covariance

    @property
    def pulls(self) -> Floats:
        """Sites × coefficients: what the steps would add to each site's score."""
        return np.asarray(self.rows[:, None] * self.steps @ self.coupling.T)

    @property
    def lost(self) -> Floats:
        """The information that fitting the tilts takes from each row."""
        return np.asarray(self.coupling @ self.following.T)


@dataclass(frozen=True)
class Tilts:
    """Each site has its own for the means. The others are common."""

    sample: Floats  # the moments of the model's own rows
    count: int  # of the covariates
    blanks: Floats  # the share of each moment that is drawn
    values: Floats  # the roster × moments

    @classmethod
    def start(cls, sample: Floats, blanks: Floats, sites: int) -> Self:
        """`blanks` is each covariate's share."""
        first, second = pairs(len(blanks))
        by_moment = np.append(np.tile(blanks, 3), 1 - (1 - blanks[first]) * (1 - blanks[second]))
        return cls(sample, len(blanks), by_moment, np.zeros((sites, len(sample))))

    def question(self, share: float, *, everyone: bool) -> NoisyCovariates:
        bound = float(np.hypot(1.0, longest(self.count)))
        return NoisyCovariates(share=share, bound=bound, width=len(self.sample), everyone=everyone)

    def read(
        self, reply: Noisy, sites: tuple[str, ...], variance: float, varying: Floats, noise: float
    ) -> Response:
        """A linear model's residual `variance` moves the draws as a tilt does, so it is one more moment here.

        `varying` is the moments' columns of the study's `NoisyMissing`, whose entries have this `noise`.
        """
        sums, means, width = reply.of(sites), slice(self.count), len(self.sample) + 1
        rows = np.maximum(sums[:, 0], reply.sd)
        weights, shares, total = softmax(self.values @ self.sample, axis=1), rows / rows.sum(), rows.sum()
        expected = weights @ self.sample.T
        apart = np.column_stack([sums[:, 1:] - sums[:, :1] * expected, SQUARE * (variance - 1) * rows])
        spread = (self.sample * (shares @ weights)) @ self.sample.T - (expected.T * shares) @ expected
        spread, blanks = block_diag(spread, 2 * SQUARE**2), np.append(self.blanks, 0.0)

        usual = np.zeros(varying.shape)
        usual[-width:] = spread * _USUAL_LOSS * np.sqrt(np.outer(blanks, blanks))
        unusual = varying / total - usual
        (coupling, doubt), (own, _) = (_denoised(each, noise / total) for each in np.split(unusual, [-width]))
        sizes, axes = np.linalg.eigh(spread)
        root = axes * np.sqrt(np.maximum(sizes, 1e-6))
        whiten = np.linalg.inv(root)
        lost, turn = np.linalg.eigh(whiten @ (usual[-width:] + own) @ whiten.T)
        observed = (root @ turn * (1 - np.clip(lost, 0.0, _MOST_LOST))) @ (root @ turn).T

        common, score = np.append(shares @ self.values, 0.0), apart.sum(axis=0) / total
        inverse, back = _with_prior(observed, total, reply.sd * np.sqrt(len(sites)))
        steps = np.tile(inverse @ score - back @ common, (len(sites), 1))
        for site, count in enumerate(rows):
            alone, back = _with_prior(observed[means, means], count, reply.sd)
            left = (apart[site] / count - score)[means]
            steps[site, means] += alone @ left - back @ (self.values[site, means] - common[means])
        following = coupling @ inverse
        added = len(sites) * reply.sd**2 * following @ following.T
        added += doubt * ((rows @ steps) ** 2).sum() * np.eye(len(added))
        return Response(rows, steps, coupling, following, added, spread[:-1, :-1])

    def stepped(self, response: Response, moves: Floats, gain: float) -> Self:
        """`moves` is sites × coefficients."""
        steps = (gain * response.steps + moves @ response.following)[:, :-1]
        return replace(self, values=moved(self.values, steps, response.spread))


def _denoised(entries: Floats, noise: float) -> tuple[Floats, float]:
    """Shrunk as far as noise could explain them all, but for the few that noise could not have made. With
    the variance of the error that is left."""
    squares = (entries / noise) ** 2 + 1e-300
    together = 1 - (1 + np.sqrt(2 / squares.size)) / squares.mean()
    alone = 1 - np.minimum(2 * np.log(squares.size) / squares, 1.0) ** 2
    return entries * np.maximum(together, alone), max(float(together), 0.0) * noise**2


def _with_prior(information: Floats, rows: float, noise: float) -> tuple[Floats, Floats]:
    """What turns a row's mean score into a step, and the share of a tilt that its prior takes back."""
    sizes, axes = np.linalg.eigh(information)
    signal = (rows * sizes * DOUBT) ** 2
    kept = signal / (signal + rows * sizes + noise**2)
    return (axes * kept / sizes) @ axes.T, (axes * (1 - kept)) @ axes.T
