"""A private round's request. A site in a private study answers these statistics, and nothing else."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from macomss.columns.layout import Layout
from macomss.numerics.records import pack, unpack
from macomss.options import Frozen
from macomss.statistics.private.errors import NoisyErrors
from macomss.statistics.private.expectations import NoisyExpectedGram
from macomss.statistics.private.histograms import NoisyHistograms
from macomss.statistics.private.moments import NoisyMoments
from macomss.statistics.private.products import NoisyGram, NoisyPairs, NoisySketch
from macomss.statistics.question import Total, total_name

NoisyStatistic = (
    NoisyHistograms | NoisyMoments | NoisyGram | NoisyPairs | NoisyExpectedGram | NoisySketch | NoisyErrors
)

KIND = "private request"
_FORMAT = 1


class PrivateRequest(Frozen):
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

    @property
    def statistics(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(question.statistic for question in self.questions))

    def totals(self) -> dict[str, Total]:
        return {
            total_name(index, question.statistic, name): total
            for index, question in enumerate(self.questions)
            for name, total in question.totals(self.layout).items()
        }

    def to_bytes(self) -> bytes:
        return pack(self, kind=KIND, version=_FORMAT)

    @classmethod
    def from_bytes(cls, data: bytes) -> "PrivateRequest":
        return unpack(cls, data, kind=KIND, version=_FORMAT)
