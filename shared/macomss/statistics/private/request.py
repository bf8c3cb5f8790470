"""A private round's request. A site in a private study answers these statistics, and nothing else."""

from typing import Annotated, ClassVar, Self

from pydantic import Field, model_validator

from macomss.columns.layout import Layout
from macomss.statistics.base_request import BaseRequest
from macomss.statistics.private.errors import NoisyErrors
from macomss.statistics.private.expectations import NoisyExpectedGram
from macomss.statistics.private.histograms import NoisyHistograms
from macomss.statistics.private.moments import NoisyMoments
from macomss.statistics.private.products import NoisyGram, NoisyPairs, NoisySketch
from macomss.statistics.question import Total

NoisyStatistic = (
    NoisyHistograms | NoisyMoments | NoisyGram | NoisyPairs | NoisyExpectedGram | NoisySketch | NoisyErrors
)


class PrivateRequest(BaseRequest):
    kind: ClassVar[str] = "private request"
    stage: str = Field(max_length=100)
    change: None = None
    layout: Layout
    questions: tuple[Annotated[NoisyStatistic, Field(discriminator="statistic")], ...] = Field(
        min_length=1, max_length=4000
    )

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for question in self.questions:
            question.check(self.layout)
        return self

    def _totals_of(self, question: NoisyStatistic) -> dict[str, Total]:
        return question.totals(self.layout)
