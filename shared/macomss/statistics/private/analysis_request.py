"""A round of a private analysis. A site answers these statistics, and nothing else."""

from typing import Annotated

from pydantic import Field

from macomss.columns.offer import Name
from macomss.numerics.records import pack, unpack
from macomss.options import MAX_SITES, Frozen
from macomss.statistics.private.regression import NoisyCharacteristics, NoisyScores
from macomss.statistics.question import Total, total_name
from macomss.statistics.regression.questions import by_site

NoisyRegressionStatistic = NoisyCharacteristics | NoisyScores

KIND = "private analysis request"
_FORMAT = 1


class PrivateAnalysisRequest(Frozen):
    stage: str = Field(max_length=100)
    change: None = None
    sites: tuple[Name, ...] = Field(min_length=1, max_length=MAX_SITES)
    questions: tuple[Annotated[NoisyRegressionStatistic, Field(discriminator="statistic")], ...] = Field(
        min_length=1, max_length=30
    )

    @property
    def statistics(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(question.statistic for question in self.questions))

    def totals(self) -> dict[str, Total]:
        """Each site's own, since the sites' intercepts and their disagreement need them apart."""
        return {
            total_name(index, question.statistic, name): total
            for index, question in enumerate(self.questions)
            for name, total in by_site("sums", (question.size,), self.sites).items()
        }

    def to_bytes(self) -> bytes:
        return pack(self, kind=KIND, version=_FORMAT)

    @classmethod
    def from_bytes(cls, data: bytes) -> "PrivateAnalysisRequest":
        return unpack(cls, data, kind=KIND, version=_FORMAT)
