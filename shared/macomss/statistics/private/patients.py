"""The only way from a private statistic to rows: weighted, so that a patient's rows add up to one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from macomss.columns.table import Cells, Table, content_keys
from macomss.errors import PolicyError
from macomss.numerics.arrays import Floats, Keys
from macomss.statistics.private.noise import MOST_ROWS

Result = TypeVar("Result")
NOBODY: Keys = np.zeros(0, np.uint64)


@dataclass(frozen=True)
class _Weights:
    """1 for every key but these, which are sorted."""

    keys: Keys
    weights: Floats

    def of(self, keys: Keys) -> Floats:
        if not len(self.keys):
            return np.ones(len(keys))
        at = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[at] == keys, self.weights[at], 1.0)


class Patients:
    """All rows with one id are one patient. Without a column of ids, each row is one.

    Among rows that have ids, one without could be any patient's, so it is left out.
    """

    def __init__(self, table: Table) -> None:
        if table.rows > MOST_ROWS:
            raise PolicyError(f"A private study takes at most {MOST_ROWS:,} rows from one site.")
        self.table = table

    @property
    def keys(self) -> Keys:
        """Each patient's, sorted. None for a table without ids."""
        return self._counted[0]

    @property
    def unnamed_rows(self) -> int:
        return self.table.rows - int(self._counted[1].sum()) if self.table.has_ids else 0

    @cached_property
    def _counted(self) -> tuple[Keys, Floats, Keys]:
        """The patients, the rows of each, and the keys of the rows that have no id."""
        if not self.table.has_ids:
            return NOBODY, np.zeros(0), NOBODY
        columns = self.table.columns

        def sort_out(cells: Cells) -> tuple[Keys, Keys]:
            named = cells.keys != content_keys(columns, cells.values)
            return cells.keys[named], cells.keys[~named]

        named, unnamed = map(np.concatenate, zip(*self.table.map(sort_out), strict=True))
        keys, rows = np.unique(named, return_counts=True)
        return keys, rows.astype(np.float64), np.unique(unnamed)

    def map(self, work: Callable[[Cells, Floats], Result], left_out: Keys | None) -> Iterator[Result]:
        """work(cells, each row's weight) for every chunk. `left_out` is some patients, or None for all."""
        keys, rows, unnamed = self._counted
        shares = np.where(np.isin(keys, NOBODY if left_out is None else left_out), 0.0, 1.0 / rows)
        special = np.concatenate([keys[shares != 1.0], unnamed])
        order = np.argsort(special)
        weights = _Weights(special[order], np.append(shares[shares != 1.0], np.zeros(len(unnamed)))[order])
        anyone = float(left_out is not None)
        return self.table.map(lambda cells: work(cells, anyone * weights.of(cells.keys)))
