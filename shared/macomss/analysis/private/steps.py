"""One noisy Newton step: what is asked for, and what its answers say."""

from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, Self

import numpy as np

from macomss.analysis.coefficients import Coefficients
from macomss.analysis.private.spending import Noisy, Replies, Shares
from macomss.numerics.arrays import Floats
from macomss.numerics.symmetric import from_packed
from macomss.statistics.private.by_patient import Part
from macomss.statistics.private.regression import NoisyScores, NoisyStep

FLOOR = 2.0  # standard deviations of noise, which no information counts for less than
_RESIDUALS_BOUND = 1.05
_LONGEST_STEP = 1.5  # in the logarithm of the odds or of the rate
_OWN_LOSS, _COMMON_LOSS = 0.8, 0.25  # of the information, for each share of blanks
_UNUSUAL = 0.1  # the least by which the share that is missing may differ from that, in some direction
_MOST_MISSING = 0.75  # of any direction's information, lest its noise throw a step far off
_TINY = 1e-300


class SiteCoefficients(Coefficients):
    """A survival model too has an intercept for each site here: the level of its baseline hazard."""

    @property
    def intercepts(self) -> int:
        return len(self.sites) if self.design.spec.site_effects else 1


@dataclass(frozen=True)
class Answers:
    """Noise is one site's standard deviation, in each entry."""

    own: list[tuple[Floats, Floats]]  # each site's score and information
    score_noise: float
    information_noise: float  # off the diagonal; on it, √2 times that
    added: Floats  # to the covariance of the slopes' score, by the noise of any other sum

    def surprise(self) -> float:
        """The mean square of the slopes' score, over the variance of its noise."""
        score = np.sum([own[1:] for own, _ in self.own], axis=0)
        return float((score**2).mean() / (len(self.own) * self.score_noise**2))

    def shrunk(self) -> Self:
        """With each information drawn toward a multiple of the identity, which the whitening expects, as far
        as its noise explains the difference. Only steps on the way use it."""
        size, floor = len(self.own[0][0]), FLOOR * self.information_noise
        weights = np.array([max(np.trace(own) / size, floor) for _, own in self.own])
        shares = weights / weights.sum()
        apart = np.sum([own for _, own in self.own], axis=0) - weights.sum() * np.eye(size)
        noise = self.information_noise**2 * size * (size + 1)
        common = apart * max(0.0, 1 - noise * len(self.own) / max((apart**2).sum(), _TINY))
        expected = [
            weight * np.eye(size) + share * common for weight, share in zip(weights, shares, strict=True)
        ]
        kept = [
            max(0.0, 1 - noise / max(((own - each) ** 2).sum(), _TINY))
            for (_, own), each in zip(self.own, expected, strict=True)
        ]
        triples = zip(self.own, expected, kept, strict=True)
        return replace(
            self, own=[(score, each + keep * (own - each)) for (score, own), each, keep in triples]
        )


@dataclass(frozen=True)
class Missing:
    """What blanks do to a step, since the draws move with it. Arrays follow the roster."""

    by_site: Floats  # the information that they take away
    noise: float  # in one site's entries
    pulls: Floats  # on each site's score, by the step of the covariates' distribution
    added: Floats  # to the covariance of the slopes' score, by the noise in that step


@dataclass(frozen=True)
class Position:
    """Where the steps have got to, for the sites of `coefficients`."""

    coefficients: Coefficients
    values: Floats
    unit: float
    reach: float
    cut: float
    roster: tuple[str, ...]  # all the run's sites, which answer even when they are left out
    of_patients: bool
    missing: Missing | None = field(default=None, kw_only=True)  # where the draws follow the coefficients

    blanks: Floats | float = field(default=0.0, kw_only=True)  # the share of the rows, for each term

    @property
    def _places(self) -> list[int]:
        return [self.roster.index(site) for site in self.coefficients.sites]

    @property
    def by_site(self) -> Floats:
        """The roster × an intercept and the slopes."""
        count = self.coefficients.intercepts
        found = np.tile(np.append(self.values[0], self.values[count:]), (len(self.roster), 1))
        found[self._places, 0] = self.values[:count]
        return found

    def observed(self, information: Floats) -> Floats:
        """The study's information, less what the blanks take from it."""
        if self.missing is None:
            return information
        own = [(each[0], each) for each in self.missing.by_site[self._places]]
        sizes, axes = np.linalg.eigh(information)
        root, count = np.sqrt(np.outer(sizes, sizes)), self.coefficients.intercepts
        # A blank usually takes most of what its term says beyond the others, and a little from all of them.
        terms = axes[count:].T @ self.coefficients.whitening / np.sqrt(sizes)[:, None]
        usual = (terms * _OWN_LOSS * self.blanks / (terms**2).sum(axis=0)) @ terms.T
        usual += _COMMON_LOSS * np.sum(self.blanks) / len(terms.T) * np.eye(len(sizes))
        found = axes.T @ self.coefficients.gathered(own)[1] @ axes / root
        noise = len(own) * (self.missing.noise / root) ** 2 * (1 + np.eye(len(sizes)))
        # An entry's noise may be small, and yet all of it together spread the eigenvalues, which would widen
        # some interval severalfold. So the entries say how far from the usual they truly are.
        apart = np.average((found - usual) ** 2 - noise, weights=np.maximum(noise, _TINY**0.25) ** -2)
        kept = (apart := max(apart, _UNUSUAL**2 / len(sizes))) / (apart + noise)
        lost, turn = np.linalg.eigh(usual + kept * (found - usual))
        left = (turn * (1 - np.clip(lost, 0.0, _MOST_MISSING))) @ turn.T
        return np.asarray(axes @ (left * root) @ axes.T)

    def questions(self, part: Part, shares: Shares) -> dict[str, NoisyStep]:
        return {
            name: self._question(name, share=share, part=part, **self._parameters())
            for name, share in shares.items()
        }

    def _parameters(self) -> dict[str, Any]:
        coefficients, count = self.coefficients, self.coefficients.intercepts
        return {
            "centre": coefficients.centre,
            "whitening": coefficients.whitening,
            "cut": self.cut,
            "intercepts": self.by_site[:, 0].copy(),
            "slopes": self.values[count:],
        }

    def _question(self, name: Any, **parameters: Any) -> NoisyStep:
        largest_variance = 1.0 if self.coefficients.design.spec.family == "linear" else 1 / 4
        bound = {
            "score": self.cut,
            "information": self.reach**2 / np.sqrt(2) * largest_variance,
            "sandwich": self.cut**2 / np.sqrt(2),
            "residuals": _RESIDUALS_BOUND,
        }[name]
        return NoisyScores(
            sum=name,
            bound=bound,
            reach=self.reach,
            unit=self.unit,
            of_patients=self.of_patients,
            **parameters,
        )

    def read(self, replies: Replies) -> Answers:
        sites, score, information = self.coefficients.sites, replies["score"], replies["information"]
        scores, added = score.of(sites), np.zeros((len(self.coefficients.centre),) * 2)
        if self.missing and score.question.part == "draws":
            scores, added = scores + self.missing.pulls[self._places], self.missing.added
        own = list(zip(scores, matrices(information, sites), strict=True))
        return Answers(own, score.sd, information.sd, added)

    def residuals(self, replies: Replies) -> tuple[float, float]:
        """Their variance, which noise may not bring near 0, and how many scores were evidently shortened."""
        if "residuals" not in replies:
            return 1.0, 0.0
        (weight, squares, shortened), noise = replies["residuals"].total(self.coefficients.sites)
        variance = (
            max(squares, FLOOR * noise) * replies["residuals"].question.worst ** 2 / max(4 * weight, 1.0)
        )
        return float(variance), float(shortened * (shortened > 3 * noise))

    def rescaled(self, replies: Replies) -> Self:
        """In units of the residuals."""
        sd = float(np.sqrt(np.clip(self.residuals(replies)[0], 1 / 16, 16)))
        return replace(self, values=self.values / sd, unit=self.unit * sd)

    def simulated(self, predictor: Floats, random: np.random.Generator) -> dict[str, Any]:
        """Outcomes that follow the model, as fields of a block."""
        if self.coefficients.design.spec.family == "linear":
            y = self.unit * (predictor + random.normal(size=len(predictor)))
        else:
            y = np.where(random.logistic(size=len(predictor)) < predictor, 1.0, 0.0)
        return {"y": y, "offset": np.zeros(len(y))}

    def spread(self, answers: Answers) -> Floats:
        """The variance that noise of variance 1 at each site gives each entry of the study's score."""
        size = len(answers.own[0][0])
        return self.coefficients.gathered([(np.ones(size), np.zeros((size, size)))] * len(answers.own))[0]

    def stepped(self, answers: Answers) -> Self:
        """A cautious step, for the rounds before the last: no direction counts for less than its noise."""
        score, information = self.coefficients.gathered(answers.own)
        scale = answers.information_noise * np.sqrt(self.spread(answers))
        values, vectors = np.linalg.eigh(information / np.sqrt(np.outer(scale, scale)))
        vectors /= np.sqrt(scale)[:, None]
        floored = np.linalg.inv((vectors / np.maximum(values, FLOOR)) @ vectors.T)
        step = np.linalg.solve(self.observed(floored), score)
        if self.coefficients.design.spec.family != "linear":
            step /= max(1.0, np.abs(step).max() / _LONGEST_STEP)
        return replace(self, values=self.values + step)

    def rewhitened(self, answers: Answers) -> Self:
        """The same model, on a scale that fits the real rows better than the synthetic ones did."""
        gram, count = np.sum([own for _, own in answers.own], axis=0), self.coefficients.intercepts
        noise = answers.information_noise * np.sqrt(len(answers.own) * len(gram))
        weight = max(gram[0, 0], noise)
        means = gram[0, 1:] / weight
        values, vectors = np.linalg.eigh(gram[1:, 1:] / weight - np.outer(means, means))
        root = (vectors * np.sqrt(np.maximum(values, max(noise / weight, 0.02)))) @ vectors.T
        old, slopes = self.coefficients, self.values[count:]
        centre = old.centre + np.linalg.solve(old.whitening, means)
        return replace(
            self,
            coefficients=replace(old, centre=centre, whitening=np.linalg.solve(root, old.whitening)),
            values=np.append(self.values[:count] + slopes @ means, root @ slopes),
        )

    def of_sites(self, chosen: list[bool]) -> Self:
        count, sites = self.coefficients.intercepts, tuple(compress(self.coefficients.sites, chosen))
        intercepts = self.values[:count][chosen] if count > 1 else self.values[:1]
        values = np.append(intercepts, self.values[count:])
        return replace(self, coefficients=replace(self.coefficients, sites=sites), values=values)


def matrices(reply: Noisy, sites: tuple[str, ...]) -> list[Floats]:
    """Each site's sum of squares."""
    found = [from_packed(own) for own in reply.of(sites)]
    for matrix in found:
        matrix[np.diag_indices_from(matrix)] *= np.sqrt(2)
    return found


def reach_for(affordable: float, width: int, balance: float = 1.5) -> float:
    """The ‖z‖ up to which a row counts in full: as far as can be while noise adds half to the variance.

    `affordable` is the square at which it adds just that. A typical row, of ‖z‖² = `width`, always fits.
    """
    return float(np.sqrt(max(1.3 * width, min(affordable, np.sqrt(affordable * balance * width)))))
