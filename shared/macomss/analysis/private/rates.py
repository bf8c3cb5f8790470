"""A noisy Newton step of a Poisson regression, or of a piecewise-exponential model of survival.

The second has a hazard for each cell: one site's stratum, in one bin of time. The cells are profiled out of
each answer, which leaves a score and an information like those of any other family.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from macomss.analysis.coefficients import Coefficients
from macomss.analysis.private.smoothing import Smoothed, smoothed
from macomss.analysis.private.spending import SCHEDULES, Replies
from macomss.analysis.private.steps import FLOOR, Answers, Position
from macomss.analysis.private.survey import Survey
from macomss.numerics.arrays import Floats
from macomss.statistics.private.rates import LONGEST, RESIDUAL_HEIGHTS, NoisyRates, residual_reach
from macomss.statistics.private.regression import NoisyStep

_SLIGHT = 0.1  # an excess of variance, which is scaled for without a sandwich
_SIMULATED = 2000  # rows
_DOUBT = 0.06  # the share of the information that its noise may reach
_LARGEST_CUT, _BOUNDS = 3000.0, (0.01, 1e7)  # which a site accepts, of the sandwich too
_RATIOS = (0.3, 4.0)  # by which one step may change a cell's hazard


@dataclass(frozen=True)
class Cells:
    """Sites × cells."""

    expected: Floats  # events
    residuals: Floats  # the events, less those
    noise: float  # in a residual
    centres: Floats  # sites × terms: each site's mean of z
    centre_noise: Floats  # by site
    apart: Floats  # × terms: the cell's mean of z, less the site's
    posterior: Smoothed  # of that

    def correction(self, weights: Floats) -> tuple[Floats, Floats]:
        """Σ weight · residual · `apart`, and the covariance that noise gives it."""
        residuals, apart = weights * self.residuals, weights[..., None] * self.apart
        centred = residuals - _shares(self.expected) * residuals.sum(axis=1, keepdims=True)
        added = self.noise**2 * np.einsum("sci,scj->ij", apart, apart)
        found = np.einsum("sc,scj->sj", self.residuals, apart)
        return found, added + np.diag(self.posterior.variance_of(centred))


@dataclass(frozen=True)
class CellAnswers(Answers):
    cells: Cells


@dataclass(frozen=True)
class RatePosition(Position):
    """A survival model's intercept is the logarithm of the events expected in a typical follow-up."""

    survey: Survey
    rho: float
    once: bool
    dispersion: float  # κ, where a count's variance is μ + κμ²
    shapes: Floats  # the roster × cells
    heft: float = 1.0
    overdispersed: bool = False  # evidently

    @classmethod
    def start(
        cls, coefficients: Coefficients, slopes: Floats, level: float, survey: Survey, rho: float
    ) -> Self:
        """`level` is the logarithm of the mean of exp(slopes · z)."""
        design, sites, follow_up = coefficients.design, coefficients.sites, survey.follow_up
        # A count that is seldom above 1 cannot be told from one that never is.
        once = not survey.repeats and (follow_up is not None or _is_binary(coefficients))
        shape = np.log(follow_up.hazards / survey.mean) if follow_up else np.zeros(1)
        intercept = np.log(survey.mean / survey.exposure) - level
        return cls(
            coefficients,
            np.append(np.full(coefficients.intercepts, intercept), slopes),
            unit=1.0,
            reach=1.0,
            cut=1.0,
            roster=sites,
            of_patients=True,
            survey=survey,
            rho=rho,
            once=once,
            dispersion=max(survey.sd**2 - survey.mean, 0.0) / survey.mean**2 * (not once),
            shapes=np.tile(shape, (len(sites), len(design.strata))),
        )._bounded()

    @property
    def edges(self) -> Floats:
        return self.survey.follow_up.edges if self.survey.follow_up else np.zeros(0)

    @property
    def _longest(self) -> float:
        """A patient's expected events, over those that their weight allows for."""
        return 1.0 if self.survey.repeats else LONGEST

    def _bounded(self) -> Self:
        """With bounds that are as wide as the noise allows."""
        coefficients, rows, mean = self.coefficients, self.survey.rows, self.survey.mean
        last, width = SCHEDULES[coefficients.design.spec.family].last, len(coefficients.centre) + 1
        far = 1.0 if self.once else float(residual_reach(np.array(mean), self.dispersion))
        each = self.rho / len(coefficients.sites)
        # The square of the reach at which noise adds half to the variance. A shorter one loses little, until
        # it cuts into a typical row, whose ‖z‖² is `width`. So the two are balanced.
        widest = rows * mean * (1 + self.dispersion * mean) / far**2 * each * last["score"]
        reach = float(np.sqrt(max(width, np.sqrt(widest * width / 2))))
        usual = min(mean, 1 / LONGEST) if self.once else mean
        affordable = _DOUBT * rows * mean * np.sqrt(2 * each * last["information"]) / self._longest
        heft = np.clip(affordable, 1.3 * width * usual, 4 * reach**2 * usual)
        scale = min(1.0, _LARGEST_CUT / (reach * far))
        return replace(self, reach=reach * scale, cut=reach * far * scale, heft=float(heft * scale))

    def _question(self, name: Any, **parameters: Any) -> NoisyStep:
        mean, far = self.survey.mean, self.cut / self.reach
        # A patient's expected events are spread over the bins, so they seldom come near the score's bound.
        in_cells = min(0.7, 1.1 * np.sqrt(mean)) * self.reach * max(1.0, 4 * mean * (not self.once))
        bound = {
            "score": self.cut,
            "information": self.heft * self._longest / np.sqrt(2),
            "sandwich": self.cut**2 / np.sqrt(2),
            "residuals": 1.1,
            "baseline": 1.2 * far,
            "risk sets": in_cells,
            "trend": 1.4 * self.cut,
        }[name]
        return NoisyRates(
            sum=name,
            bound=float(np.clip(bound, *_BOUNDS)),
            edges=self.edges,
            shapes=self.shapes,
            heft=self.heft,
            once=self.once,
            typical=None if self.survey.repeats else float(np.log(self.survey.exposure)),
            dispersion=self.dispersion,
            **parameters,
        )

    def read(self, replies: Replies) -> Answers:
        answers = super().read(replies)
        if "baseline" not in replies:
            return answers
        cells = self._cells(replies, np.array([own[0, 0] for _, own in answers.own]))
        corrections, added = cells.correction(np.ones(cells.expected.shape))
        for at, (score, information) in enumerate(answers.own):
            score[1:] -= corrections[at]
            information[1:, 1:] -= cells.apart[at].T * cells.expected[at] @ cells.apart[at]
        # What was just taken from the information has noise too.
        doubt = 2 * replies["risk sets"].sd ** 2 * (cells.apart**2).sum(axis=1).mean()
        noise = float(np.sqrt(answers.information_noise**2 + doubt))
        return CellAnswers(answers.own, answers.score_noise, noise, answers.added + added, cells)

    def _cells(self, replies: Replies, totals: Floats) -> Cells:
        """`totals` has each site's expected events."""
        sites, sets, bins = self.coefficients.sites, replies["risk sets"], len(self.edges) + 1
        sums = sets.of(sites).reshape(len(sites), self.shapes.shape[1], -1)
        assert self.survey.follow_up
        usual = _shares(np.resize(self.survey.follow_up.events, sums.shape[1]))
        prior = usual * np.maximum(sums[..., 0].sum(axis=1, keepdims=True), sets.sd)
        ratios = smoothed((sums[..., 0] / prior - 1)[..., None], (prior / sets.sd) ** 2, bins).mean[..., 0]
        expected = prior * np.maximum(1 + ratios, 0.1)
        precision, shares = (expected / sets.sd) ** 2, _shares(expected)
        whole = expected.sum(axis=1)
        centres = sums[..., 1:].sum(axis=1) / whole[:, None], sets.sd * np.sqrt(sums.shape[1]) / whole
        centred = sums[..., 1:] - shares[..., None] * sums[..., 1:].sum(axis=1, keepdims=True)
        posterior = smoothed(centred / expected[..., None], precision, bins)
        apart = posterior.mean - np.einsum("sc,scj->sj", shares, posterior.mean)[:, None]
        if (
            replies["score"].question.part != sets.question.part
        ):  # the complete cases have no sets of their own
            expected = shares * np.maximum(totals, sets.sd)[:, None]
        baseline = replies["baseline"]
        return Cells(expected, baseline.of(sites), baseline.sd, *centres, apart, posterior)

    def stepped(self, answers: Answers) -> Self:
        """The baseline changes its shape. Its level is the intercept's."""
        moved = super().stepped(answers)
        if not isinstance(answers, CellAnswers):
            return moved
        cells, shares = answers.cells, _shares(answers.cells.expected)
        events = cells.expected + cells.residuals
        even = shares * np.maximum(events.sum(axis=1, keepdims=True), FLOOR * cells.noise)
        beyond = (events - shares * events.sum(axis=1, keepdims=True)) / even
        ratios = 1 + smoothed(beyond[..., None], (even / cells.noise) ** 2, len(self.edges) + 1).mean[..., 0]
        ratios = ratios.clip(*_RATIOS)
        step = (moved.values - self.values)[self.coefficients.intercepts :]
        shapes = self.shapes.copy()
        shapes[self._places] += (
            np.log(ratios / (shares * ratios).sum(axis=1, keepdims=True)) - cells.apart @ step
        )
        return replace(moved, shapes=shapes)

    def residuals(self, replies: Replies) -> tuple[float, float]:
        """The variance of the score over the information, and how many scores were evidently much shortened.

        The information has each patient's weight and the variance its square, so their ratio is the mean
        weight. That is taken over normal terms, which is what the whitening has made them on average.
        """
        question, count = replies["score"].question, self.coefficients.intercepts
        z = np.random.default_rng(0).normal(size=(_SIMULATED, len(self.values) - count))
        expected = self.survey.exposure * np.exp(np.median(self.values[:count]) + z @ self.values[count:])
        weight = float(question.say(np.sqrt(1 + (z**2).sum(axis=1)), expected).mean())
        if "residuals" not in replies:
            return weight, 0.0
        (_, _, shortened), noise = replies["residuals"].total(self.coefficients.sites)
        shortened *= (shortened > 3 * noise) / RESIDUAL_HEIGHTS[2]
        return weight * (1 + max(self._excess(replies)[0], 0.0)), float(shortened)

    def rescaled(self, replies: Replies) -> Self:
        """With bounds for the dispersion that the residuals show."""
        if "residuals" not in replies:
            return self
        excess, noise = self._excess(replies)
        dispersion = max(excess - noise, 0.0) / self.survey.mean
        return replace(self, dispersion=dispersion, overdispersed=excess > 3 * noise + _SLIGHT)._bounded()

    def _excess(self, replies: Replies) -> tuple[float, float]:
        """By what share the scores vary more than the model says, and the noise in that."""
        (excess, expected, _), noise = replies["residuals"].total(self.coefficients.sites)
        expected = max(expected, FLOOR * noise) / RESIDUAL_HEIGHTS[1]
        return float(excess / expected), float(noise / expected)

    def simulated(self, predictor: Floats, random: np.random.Generator) -> dict[str, Any]:
        risk = np.exp(predictor - predictor.max(initial=0.0))
        risk *= self.survey.mean / max(risk.mean(), 1e-300)
        if self.survey.follow_up is None:
            return {"y": 1.0 * random.poisson(risk), "offset": np.zeros(len(risk))}
        time = random.exponential(size=len(risk)) / np.maximum(risk, 1e-300)
        return {"y": 1.0 * (time < 1), "time": np.minimum(time, 1.0), "entry": np.full(len(risk), -np.inf)}


def _shares(values: Floats) -> Floats:
    return np.asarray(values / values.sum(axis=-1, keepdims=True))


def _is_binary(coefficients: Coefficients) -> bool:
    """Whether the formula or the study says that the outcome is 0 or 1."""
    design = coefficients.design
    named = [column for column in design.columns if column.name == design.outcome_name]
    return named[0].type == "binary" if named else any(sign in design.outcome_name for sign in "=<>%")
