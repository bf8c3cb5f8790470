"""The sums by which a private analysis fits the distribution of its covariates to the completed rows."""

from typing import Literal

import numpy as np
from pydantic import Field

from macomss.errors import FormatError
from macomss.formulas.design import Design
from macomss.numerics.arrays import Floats
from macomss.options import MAX_COLUMNS
from macomss.statistics.private.bounds import sum_rows
from macomss.statistics.private.regression import NoisyRegressionQuestion
from macomss.statistics.regression.cohort import Cohort
from macomss.statistics.regression.request import MISFIT


def moments_of(cohort: Cohort, values: Floats, width: int) -> Floats:
    """`width` is how many a question expects."""
    if cohort.proposer is None or len(found := cohort.proposer.moments(values)) != width:
        raise FormatError(MISFIT)
    return found


class NoisyCovariates(NoisyRegressionQuestion):
    """The sum of 1 and of the `moments`, over the draws."""

    statistic: Literal["noisy covariates"] = "noisy covariates"
    width: int = Field(ge=1, le=3 * MAX_COLUMNS)
    everyone: bool = Field(description="Rows outside the subset count too.")

    @property
    def size(self) -> int:
        return 1 + self.width

    def fits(self, design: Design, sites: int) -> bool:
        return True  # its width is the model's affair

    def add_up(self, cohort: Cohort, site: int, weights: Floats) -> Floats:
        design = cohort.design.without_subset() if self.everyone else cohort.design

        def of(values: Floats, own: Floats) -> Floats:
            parts = np.vstack([np.ones(len(own)), moments_of(cohort, values, self.width)])
            return sum_rows(parts.T, own * design.chosen(values), self.bound)

        total = of(cohort.values[:, cohort.complete], weights[cohort.complete])
        for draw in range(cohort.draws):
            total += of(cohort.filled(draw, shifted=False), weights[cohort.incomplete] / cohort.draws)
        return total
