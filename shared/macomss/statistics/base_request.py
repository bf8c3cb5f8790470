"""What every kind of request has in common."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar, Self

from macomss.numerics.records import pack, unpack
from macomss.options import Frozen
from macomss.statistics.question import Total, total_name

_FORMAT = 1


class BaseRequest(Frozen):
    kind: ClassVar[str]

    @abstractmethod
    def _asked(self) -> Iterator[tuple[str, dict[str, Total]]]:
        """Each question's statistic and totals."""

    @property
    def statistics(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(statistic for statistic, _ in self._asked()))

    def totals(self) -> dict[str, Total]:
        return {
            total_name(index, statistic, name): total
            for index, (statistic, totals) in enumerate(self._asked())
            for name, total in totals.items()
        }

    def to_bytes(self) -> bytes:
        return pack(self, kind=self.kind, version=_FORMAT)

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return unpack(cls, data, kind=cls.kind, version=_FORMAT)
