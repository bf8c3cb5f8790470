"""What all statistics have in common."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from macomss.columns.layout import Layout
from macomss.numerics.arrays import Sums
from macomss.numerics.records import require
from macomss.options import Frozen
from macomss.statistics.folds import Folds, Parts
from macomss.statistics.site_rows import SiteRows


@dataclass(frozen=True)
class Total:
    shape: tuple[int, ...]
    sites: tuple[str, ...]  # who contributes


def total_name(index: int, statistic: str, name: str) -> str:
    return f"{index}/{statistic}/{name}"


class Question(Frozen):
    """One statistic with its parameters. No total's shape depends on a number of rows."""

    encoded: ClassVar[bool] = True  # whether it needs the request's encoding

    @abstractmethod
    def check(self, layout: Layout, folds: Folds) -> None:
        """Raise ValueError for a parameter of the wrong shape or out of range."""

    @abstractmethod
    def totals(self, layout: Layout, folds: Folds) -> dict[str, Total]: ...

    @abstractmethod
    def answer(self, site: SiteRows) -> Sums:
        """The site's share of each total that lists it."""


def check_parts(parts: Parts | None, folds: Folds) -> None:
    """None stands for all rows."""
    require(parts is None or (parts and set(parts) <= set(folds.sample)), "unknown part of the rows")
