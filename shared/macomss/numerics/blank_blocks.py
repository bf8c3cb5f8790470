"""Finding sets of columns that many rows lack together, as when a table pools several sites."""

from collections.abc import Iterator

import numpy as np

from macomss.numerics.arrays import Bools, Ints
from macomss.numerics.kernels.masks import count_blanks

_TRIES = 12


def blank_blocks(seen: Bools, *, fewest_rows: int, fewest_columns: int) -> Iterator[tuple[Ints, Bools]]:
    """Disjoint groups of rows, each with the columns in which all of its rows are blank."""
    blanks = count_blanks(np.ascontiguousarray(seen))
    rows = np.flatnonzero(blanks >= fewest_columns)
    blank, blanks, misses = ~seen[rows], blanks[rows], 0
    for _ in range(_TRIES):
        if len(rows) < fewest_rows or misses > 2:
            return
        # The rows that share most of one row's blanks vote on the columns.
        seed = np.argsort(blanks, kind="stable")[len(rows) * (2, 3, 1)[misses] // 4]
        alike = blank[np.count_nonzero(blank & blank[seed], axis=1) >= 0.7 * np.maximum(blanks, blanks[seed])]
        columns = np.count_nonzero(alike, axis=0) >= 0.93 * len(alike)
        inside = (blank | ~columns).all(axis=1)
        if inside.sum() < fewest_rows or not max(fewest_columns, blanks[seed] / 3) <= columns.sum() < len(
            columns
        ):
            misses += 1
            continue
        yield rows[inside], columns
        rows, blank, blanks = rows[~inside], blank[~inside], blanks[~inside]
