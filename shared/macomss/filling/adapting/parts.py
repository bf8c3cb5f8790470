"""Rows of one table that lack the same columns become a site of their own, as MACOMSS needs."""

from itertools import compress

import numpy as np

from macomss.columns.names import listed
from macomss.columns.table import Cells, MemoryTable, Table, sample_of
from macomss.numerics.arrays import Bools, Ints
from macomss.numerics.blank_blocks import blank_blocks

_FEWEST_ROWS, _FEWEST_COLUMNS = 20, 3  # a smaller block is left to count as scattered blanks
_HELD_CELLS = 1 << 27  # a gigabyte: the parts are held in memory


def parts_of(site: str, table: Table) -> dict[str, Table]:
    """The rows in no block keep the site's name. The table stays whole unless they have every column."""
    seen = ~np.isnan(sample_of(table, 2000).cells.values)
    fewest, blocks = max(_FEWEST_ROWS, len(seen) // 20), list[Bools]()
    for rows, columns in blank_blocks(seen, fewest_rows=fewest, fewest_columns=_FEWEST_COLUMNS):
        others = np.delete(seen, rows, axis=0)[:, columns]
        # A block counts if scattered blanks would leave far fewer rows without all of its columns.
        if len(others) and len(seen) * np.prod(1 - others.mean(axis=0)) < len(rows) / 20:
            blocks.append(columns)
    if not blocks or table.rows * len(table.columns) > _HELD_CELLS:
        return {site: table}

    def first_block(cells: Cells) -> Ints:
        """Counted from 1, or 0 for a row that is in none."""
        blank = np.isnan(cells.values)
        lacks = np.array(
            [np.zeros(len(blank), np.bool_), *((blank | ~block).all(axis=1) for block in blocks)]
        )
        return np.asarray(lacks.argmax(axis=0))

    numbers, held = np.concatenate(list(table.map(first_block))), [np.ones(len(table.columns), np.bool_)]
    whole, *cut = _cut(table, numbers, [*held, *(~block for block in blocks)])
    if whole.rows < _FEWEST_ROWS or np.isnan(np.fmax.reduce(whole.cells.values)).any():
        return {site: table}
    parts: dict[str, Table] = {site: whole}
    for number, (block, part) in enumerate(zip(blocks, cut, strict=True), 1):
        lacking = listed([column.name[:40] for column in compress(table.columns, block)], 2)
        parts[f"{site[:200]}, part {number}: the rows without {lacking}"] = part
    return parts


def _cut(table: Table, numbers: Ints, held: list[Bools]) -> list[MemoryTable]:
    """Each row goes to the part of its number, with the columns that the part holds."""
    sizes, done = np.bincount(numbers, minlength=len(held)), [0] * len(held)
    parts = [
        Cells(np.empty((size, own.sum())), np.empty(size, np.uint64))
        for size, own in zip(sizes, held, strict=True)
    ]
    for cells in table.map(lambda cells: cells):
        own = numbers[sum(done) :][: len(cells.keys)]
        for number, part in enumerate(parts):
            rows = np.flatnonzero(own == number)
            span = slice(done[number], done[number] + len(rows))
            part.keys[span], done[number] = cells.keys[rows], span.stop
            part.values[span] = np.compress(held[number], cells.values[rows], axis=1)
    return [
        MemoryTable(tuple(compress(table.columns, own)), part, table.has_ids)
        for own, part in zip(held, parts, strict=True)
    ]
