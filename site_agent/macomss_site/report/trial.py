"""The fills at work on a sample of the table: what is drawn for its blanks, and for values that are known."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from macomss.columns.table import Cells, Table, sample_of
from macomss.filling.filler import Filler
from macomss.filling.targets import Targets
from macomss.numerics.arrays import Floats, Ints
from macomss.numerics.kernels.hashing import uniforms

_SAMPLE_CELLS = 400_000
_DRAWN_CELLS = 80_000  # a draw costs far more than a fill
_HIDDEN = 100  # known values of each column
_PASSES = 20  # so a row loses at most a twentieth of a wide table's columns at once


@dataclass(frozen=True)
class Trial:
    """Rows × targets, in the study's terms."""

    known: Floats
    drawn: Floats  # for the first rows; NaN where the cell is known
    filled: Floats  # the same
    refilled: Floats  # the fill of a known cell that was hidden; NaN for the others

    def patterns(self, own: int, most: int) -> list[tuple[Ints, int]]:
        """The commonest sets of blanks among the table's own columns, and the rows that have each."""
        blank = np.isnan(self.known[:, :own])
        counts = Counter(row.tobytes() for row in blank & ~blank.all(axis=0))
        return [
            (np.flatnonzero(np.frombuffer(row, np.bool_)), rows) for row, rows in counts.most_common(most)
        ]


def try_fills(table: Table, filler: Filler, targets: Targets) -> Trial:
    width = len(targets.columns)
    sample = sample_of(table, int(np.clip(_SAMPLE_CELLS // width, 200, 2000))).cells
    # Shuffled, so that the first rows stand for a sorted table too.
    order = np.argsort(uniforms(sample.keys, np.uint64(2), 1)[:, 0], kind="stable")
    cells = Cells(sample.values[order], sample.keys[order])
    known = targets.table(cells.values)
    if not len(known):  # a few ids share all the rows, and none was chosen
        return Trial(known, known, known, known)
    rows = int(np.clip(_DRAWN_CELLS // width, 50, 500))
    first, blank = Cells(cells.values[:rows], cells.keys[:rows]), np.isnan(known[:rows])
    return Trial(
        known,
        np.where(blank, filler.draw(first, 1).values, np.nan),
        np.where(blank, filler.fill(first).values, np.nan),
        _refill(cells, filler, width),
    )


def _refill(cells: Cells, filler: Filler, width: int) -> Floats:
    """Neighbouring columns tend to predict each other, so they are hidden in different passes."""
    seen, refilled = ~np.isnan(cells.values), np.full((len(cells.values), width), np.nan)
    chosen, turn = seen & (seen.cumsum(axis=0) <= _HIDDEN), np.arange(seen.shape[1]) % _PASSES
    for each in np.unique(turn):
        hidden = chosen & (turn == each)
        if len(rows := np.flatnonzero(hidden.any(axis=1))):
            fills = filler.fill(Cells(np.where(hidden[rows], np.nan, cells.values[rows]), cells.keys[rows]))
            places, columns = hidden[rows].nonzero()
            refilled[rows[places], columns] = fills.values[places, columns]
    return refilled
