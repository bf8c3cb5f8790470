"""How a private analysis redraws its blanks, and the sums that only that needs.

A row's redraws depend on that patient, the shared model and the request alone, so every bound holds as it is.
"""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from macomss.formulas.design import Block, Design
from macomss.numerics.arrays import Bools, Floats
from macomss.numerics.records import Matrix, Vector
from macomss.numerics.symmetric import packed_size
from macomss.options import MAX_COLUMNS, Frozen
from macomss.statistics.private.bounds import sum_rows, sum_squares
from macomss.statistics.private.by_patient import among_chosen
from macomss.statistics.private.covariates import moments_of
from macomss.statistics.private.rates import NoisyRates
from macomss.statistics.private.regression import NoisyRegressionQuestion, NoisyScores
from macomss.statistics.regression.cohort import Cohort
from macomss.statistics.regression.redrawing.candidates import Candidates

_FURTHEST = 4.0  # standard deviations of the outcome
SQUARE = 0.3  # which gives its sum about the noise of the moments'

Step = Annotated[NoisyScores | NoisyRates, Field(discriminator="statistic")]


class Redraw(Frozen):
    step: Step = Field(description="Whose coefficients give the likelihood. It is not answered.")
    outside: Step | None = Field(description="The same for rows outside the subset.")
    blanks_depend: bool
    tilts: Matrix | None = Field(description="For each site. See `redrawing/tilt.py`.")

    def fits(self, cohort: Cohort, sites: int) -> bool:
        steps = filter(None, (self.step, self.outside))
        if cohort.proposer is None or not all(step.fits(cohort.design, sites) for step in steps):
            return False
        width = len(cohort.proposer.moments(cohort.values[:, :0]))
        return self.tilts is None or self.tilts.shape == (sites, width)

    def of(self, candidates: Candidates, site: int) -> Cohort:
        family, tilts = candidates.cohort.design.spec.family, self.tilts

        def likelihood(block: Block, outside: Bools) -> Floats:
            found = self.step.likelihoods(family, block, site)
            if outside.any():
                found[outside] = (
                    self.outside.likelihoods(family, block.at(outside), site) if self.outside else np.nan
                )
            return found

        return candidates.redrawn(likelihood, tilt=None if tilts is None else tilts[site])


class NoisyBlanks(NoisyRegressionQuestion):
    """Whether blanks follow the outcome y: the sums of 1, b, y and b·y, where b is ±1 for a blank or none.

    It is of the rows that have the formula's columns, in the subset or not.
    """

    statistic: Literal["noisy blanks"] = "noisy blanks"
    centre: float
    scale: float = Field(gt=0)
    absent: Vector = Field(description="For each site, how many columns it lacks. Those are not counted.")

    @property
    def size(self) -> int:
        return 4

    def fits(self, design: Design, sites: int) -> bool:
        return len(self.absent) == sites

    def add_up(self, cohort: Cohort, site: int, weights: Floats) -> Floats:
        values = cohort.values.copy()
        values[:, cohort.incomplete] = cohort.filled(0, shifted=False)
        block = cohort.design.without_subset().block(values, cohort.blank, np.arange(len(cohort.keys)))
        outcome = np.clip((block.y - self.centre) / self.scale, -_FURTHEST, _FURTHEST)
        blank = np.where(cohort.blank[:, block.rows].sum(axis=0) > self.absent[site], 1.0, -1.0)
        parts = np.column_stack([np.ones(len(blank)), blank, outcome, blank * outcome])
        return sum_rows(parts, weights[block.rows], self.bound)


class NoisyMissing(NoisyRegressionQuestion):
    """The information that blanks take: how much varies over a row's draws (Louis, 1982).

    That is of its score, its covariates' `moments`, and a linear model's squared residual times `SQUARE`.
    """

    statistic: Literal["noisy missing information"] = "noisy missing information"
    step: Step
    width: int = Field(ge=0, le=3 * MAX_COLUMNS, description="Of the moments.")

    @property
    def size(self) -> int:
        return packed_size(len(self.step.slopes) + 2 + self.width)

    def fits(self, design: Design, sites: int) -> bool:
        return self.step.fits(design, sites)

    def add_up(self, cohort: Cohort, site: int, weights: Floats) -> Floats:
        rows, family = cohort.incomplete, cohort.design.spec.family

        def scores(draw: int) -> Floats:
            block, found = cohort.drawn_block(draw), np.zeros((len(rows), len(self.step.slopes) + 1))
            own = self.step.weighted_scores(family, block, site)
            found[np.searchsorted(rows, block.rows)] = np.where(np.isfinite(own).all(axis=0), own, 0.0).T
            square = SQUARE * np.minimum(np.abs(found[:, 0]), _FURTHEST) ** 2 * (family == "linear")
            others = moments_of(cohort, cohort.filled(draw, shifted=False), self.width)
            return np.column_stack([found, others.T, square])

        # Half the squared difference of two draws has the variance as its mean, and needs no second pass.
        total, before, own = (
            np.zeros(self.size),
            scores(cohort.draws - 1),
            among_chosen(cohort, weights)[rows],
        )
        for draw in range(cohort.draws):
            now = scores(draw)
            total += sum_squares((now - before) / np.sqrt(2), own / cohort.draws, self.bound)
            before = now
        return total
