"""What every kind of request has in common."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, Self

from macomss.numerics.records import pack, unpack
from macomss.options import Frozen
from macomss.statistics.question import Total, total_name

_FORMAT = 1


class BaseRequest(Frozen):
    kind: ClassVar[str]

    if TYPE_CHECKING:  # each kind declares its own, in its place among the fields
        questions: tuple[Any, ...]

    @abstractmethod
    def _totals_of(self, question: Any) -> dict[str, Total]: ...

    @property
    def statistics(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(question.statistic for question in self.questions))

    def totals(self) -> dict[str, Total]:
        return {
            total_name(index, question.statistic, name): total
            for index, question in enumerate(self.questions)
            for name, total in self._totals_of(question).items()
        }

    def to_bytes(self) -> bytes:
        return pack(self, kind=self.kind, version=_FORMAT)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return unpack(cls, data, kind=cls.kind, version=_FORMAT)
