"""What the statistics of an exact regression have in common."""

from abc import abstractmethod
from typing import Any, ClassVar, Self

from pydantic import Field

from macomss.columns.offer import Name
from macomss.formulas.design import Design
from macomss.numerics.arrays import Sums
from macomss.numerics.records import pack, unpack
from macomss.options import MAX_SITES, Frozen
from macomss.statistics.question import Total, total_name
from macomss.statistics.regression.rows import CheckedRows

Sites = tuple[str, ...]

_FORMAT = 1


def by_site(name: str, shape: tuple[int, ...], sites: Sites) -> dict[str, Total]:
    """Totals with one contributor each, which the ledger lists as such."""
    return {f"{name} of {site}": Total(shape, (site,)) for site in sites}


class RegressionQuestion(Frozen):
    @abstractmethod
    def fits(self, design: Design, sites: Sites) -> bool:
        """Whether its parameters belong to the design that the site has built."""

    @abstractmethod
    def totals(self, sites: Sites) -> dict[str, Total]: ...

    @abstractmethod
    def answer(self, rows: CheckedRows, sites: Sites) -> Sums: ...


class RegressionRequest(Frozen):
    """A round of an analysis, exact or private. Each kind lists its own `questions`."""

    kind: ClassVar[str]
    stage: str = Field(max_length=100)
    change: float | None = None
    sites: tuple[Name, ...] = Field(min_length=1, max_length=MAX_SITES)
    questions: tuple[Any, ...]

    @property
    def statistics(self) -> tuple[str, ...]:
        return tuple({question.statistic: None for question in self.questions})

    def totals(self) -> dict[str, Total]:
        asked = (
            (index, each.statistic, each.totals(self.sites)) for index, each in enumerate(self.questions)
        )
        return {
            total_name(index, kind, name): totals[name] for index, kind, totals in asked for name in totals
        }

    def to_bytes(self) -> bytes:
        return pack(self, kind=self.kind, version=_FORMAT)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return unpack(cls, data, kind=cls.kind, version=_FORMAT)
