"""A round of an exact analysis, and a site's answer to it. The formula is not in it: that is the run's."""

from typing import Annotated

from pydantic import Field

from macomss.columns.offer import Name
from macomss.errors import FormatError
from macomss.model.model import Model
from macomss.numerics.arrays import Sums
from macomss.numerics.parallel import serial_blas
from macomss.numerics.records import pack, unpack
from macomss.options import MAX_SITES, Frozen
from macomss.statistics.question import Total, total_name
from macomss.statistics.regression.held_out import HeldOutLoss, RiskBins
from macomss.statistics.regression.questions import Characteristics, CohortCounts, Disagreements, Scores
from macomss.statistics.regression.rows import CheckedRows

RegressionStatistic = CohortCounts | Characteristics | Scores | Disagreements | HeldOutLoss | RiskBins

KIND = "analysis request"
MISFIT = "The request does not fit the run's formula and roster."
_FORMAT = 1


class AnalysisRequest(Frozen):
    stage: str = Field(max_length=100)
    change: float | None = None
    sites: tuple[Name, ...] = Field(min_length=1, max_length=MAX_SITES)
    questions: tuple[Annotated[RegressionStatistic, Field(discriminator="statistic")], ...] = Field(
        min_length=1, max_length=30
    )
    model: Model | None = Field(default=None, description="For Cox: the one that this run has fitted.")

    @property
    def statistics(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(question.statistic for question in self.questions))

    def totals(self) -> dict[str, Total]:
        return {
            total_name(index, question.statistic, name): total
            for index, question in enumerate(self.questions)
            for name, total in question.totals(self.sites).items()
        }

    def to_bytes(self) -> bytes:
        return pack(self, kind=KIND, version=_FORMAT)

    @classmethod
    def from_bytes(cls, data: bytes) -> "AnalysisRequest":
        return unpack(cls, data, kind=KIND, version=_FORMAT)


class AnalysisResponder:
    def __init__(self, rows: CheckedRows) -> None:
        self._rows = rows

    def answer(self, request: AnalysisRequest) -> Sums:
        share: Sums = {}
        for index, question in enumerate(request.questions):
            if not question.fits(self._rows.design, request.sites):
                raise FormatError(MISFIT)
            with serial_blas:
                sums = question.answer(self._rows, request.sites)
            share |= {total_name(index, question.statistic, name): value for name, value in sums.items()}
        return share
