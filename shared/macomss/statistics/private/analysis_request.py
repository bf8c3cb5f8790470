"""A round of a private analysis. A site answers these statistics, and nothing else."""

from typing import Annotated, ClassVar

from pydantic import Field

from macomss.options import added
from macomss.statistics.private.covariates import NoisyCovariates
from macomss.statistics.private.life_table import NoisyLifeTable
from macomss.statistics.private.outcomes import NoisyOutcomes
from macomss.statistics.private.rates import NoisyRates
from macomss.statistics.private.redraws import NoisyBlanks, NoisyMissing, Redraw
from macomss.statistics.private.regression import NoisyCharacteristics, NoisyScores
from macomss.statistics.regression.question import RegressionRequest

NoisyRegressionStatistic = (
    NoisyCharacteristics
    | NoisyOutcomes
    | NoisyScores
    | NoisyRates
    | NoisyLifeTable
    | NoisyBlanks
    | NoisyCovariates
    | NoisyMissing
)


class PrivateAnalysisRequest(RegressionRequest):
    kind: ClassVar[str] = "private analysis request"
    questions: tuple[Annotated[NoisyRegressionStatistic, Field(discriminator="statistic")], ...] = Field(
        min_length=1, max_length=30
    )
    redraw: Redraw | None = added(None, description="The sums are of draws that agree with this.")
