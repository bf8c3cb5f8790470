"""How a private analysis divides its budget among its sums, and asks for them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from macomss.fitting.rounds import Round, Steps
from macomss.numerics.arrays import Floats, Sums
from macomss.statistics.private.noise import noise_sd
from macomss.statistics.private.redraws import Redraw
from macomss.statistics.private.regression import NoisyRegressionQuestion

Shares = Mapping[str, float]  # of the analysis's budget, by the name of the sum


@dataclass(frozen=True)
class Schedule:
    """The early steps need only come near. The last one takes all that is left, in these proportions."""

    first: Shares
    further: Shares
    last: Shares
    complete: Shares  # for the complete cases, beside the last


SCHEDULES = {
    "linear": Schedule(
        {"score": 0.05, "information": 0.04, "residuals": 0.01},
        {"score": 0.08, "information": 0.03, "residuals": 0.01},
        {"score": 0.44, "information": 0.10, "residuals": 0.06},
        {"score": 0.06, "information": 0.05},
    ),
    "logistic": Schedule(
        {"score": 0.05, "information": 0.05},
        {"score": 0.10, "information": 0.06},
        {"score": 0.40, "information": 0.16},
        {"score": 0.06, "information": 0.05},
    ),
    "poisson": Schedule(
        {"score": 0.04, "information": 0.04},
        {"score": 0.08, "information": 0.04},
        {"score": 0.44, "information": 0.13},
        {"score": 0.05, "information": 0.04},
    ),
    "cox": Schedule(
        {"score": 0.03, "information": 0.03, "baseline": 0.015, "risk sets": 0.01},
        {"score": 0.06, "information": 0.025, "baseline": 0.015, "risk sets": 0.015},
        {"score": 0.38, "information": 0.11, "baseline": 0.04, "risk sets": 0.04, "trend": 0.05},
        {"score": 0.03, "information": 0.03, "baseline": 0.01},
    ),
}
TABLE, SANDWICH, CURVES, DISPERSION = 0.07, 0.08, 0.08, 0.015
BLANKS, MISSING, COVARIATES, SPREAD = 0.004, 0.01, 0.008, 0.005  # for redraws
DECISIVE = 5.0  # times the last two, in the last step, where blanks follow the outcome
OUTSIDE = 0.4  # of a further step's shares, for a step outside the subset


@dataclass(frozen=True)
class Noisy:
    """A question's answer."""

    question: Any
    totals: Sums
    sd: float  # of one site's noise, in each number

    def of(self, sites: Sequence[str]) -> Floats:
        """Sites × the sum."""
        return np.array([self.totals[f"sums of {site}"] for site in sites])

    def total(self, sites: Sequence[str]) -> tuple[Floats, float]:
        """With the standard deviation of its noise."""
        return self.of(sites).sum(axis=0), self.sd * float(np.sqrt(len(sites)))


Replies = dict[str, Noisy]


class Purse:
    """Every question goes through it, so it knows the share of the budget that is `left`."""

    def __init__(self, rho: float) -> None:
        self.rho, self.left = rho, 1.0

    def ask(
        self, stage: str, *groups: Mapping[str, NoisyRegressionQuestion], redraw: Redraw | None = None
    ) -> Steps[list[Replies]]:
        """In one round."""
        questions = [question for group in groups for question in group.values()]
        self.left -= sum(question.share for question in questions)
        totals = iter((yield Round(stage, questions, redraw=redraw)))
        return [
            {
                name: Noisy(question, next(totals), noise_sd(question.bound, question.share * self.rho))
                for name, question in group.items()
            }
            for group in groups
        ]

    def rest(self, proportions: Shares, besides: float) -> Shares:
        """All that is left, but for the share `besides`."""
        scale = (self.left - besides) / sum(proportions.values())
        return {name: share * scale for name, share in proportions.items()}
