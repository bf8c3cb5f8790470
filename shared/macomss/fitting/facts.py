"""What the first three rounds establish about a study, and which cells are too small to ask for."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from macomss.columns.encoding import Encoding
from macomss.columns.layout import Layout
from macomss.columns.summary import Column
from macomss.numerics.arrays import Bools, Floats, Ints
from macomss.numerics.symmetric import to_packed
from macomss.statistics.folds import Folds, Parts


@dataclass(frozen=True)
class Facts:
    columns: tuple[Column, ...]  # of the layout, with their final types
    layout: Layout
    folds: Folds
    encoding: Encoding
    smallest_cell: int  # the largest k among the sites' policies
    sketched: bool
    corrected: bool
    rows: Floats  # patterns × (all rows, then each part)
    observed: Floats  # patterns × (all rows, then each part) × places
    pairs: list[Floats] | None  # for each pattern, rows that observe each pair of places
    scarce: Bools  # places that count as blank in any subset of the rows

    def rows_in(self, parts: Parts | None) -> Floats:
        """For each pattern."""
        return np.asarray(self.rows[:, _slots(parts)].sum(axis=1))

    def observed_in(self, parts: Parts | None) -> Floats:
        """Patterns × places."""
        counts: Floats = self.observed[:, _slots(parts)].sum(axis=1)
        return counts if parts is None else counts * ~self.scarce

    @cached_property
    def theta(self) -> Floats:
        """The observed share of each place, over the sites that have it."""
        return np.asarray(self.observed_in(None).sum(axis=0) / (self.rows_in(None) @ self.layout.patterns))

    @cached_property
    def thin_rows(self) -> float:
        """How many rows observe a thinly observed place: the lower quartile."""
        return float(np.percentile(self.observed_in(None).sum(axis=0), 25))

    @property
    def supports_covariance(self) -> bool:
        """Whether there are the rows, and the room, for a full covariance with next to no shrinkage."""
        return not self.sketched and self.thin_rows >= 3 * self.layout.width

    def small_pairs(self, patterns: Sequence[int], places: Ints, *, share: float, least: int = 0) -> Ints:
        """The packed pairs of these places that this share of the rows would hold fewer than k times."""
        if self.pairs is None or (least := max(least, self.smallest_cell)) == 1:
            return np.zeros(0, np.int64)
        counts = np.sum([self.pairs[pattern] for pattern in patterns], axis=0)
        packed = to_packed(counts[np.ix_(places, places)])
        return np.flatnonzero((packed > 0) & (packed * share < least))


def _slots(parts: Parts | None) -> list[int]:
    return [0] if parts is None else [1 + part for part in parts]
