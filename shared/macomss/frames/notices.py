"""What a site's own people should know about how their table was read. No notice quotes a patient's cell."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import polars as pl

from macomss.columns.names import listed
from macomss.columns.schema import Schema
from macomss.frames.cell_counts import CellCounts
from macomss.frames.column import CENSORED, INAPPLICABLE, STATES, STRAY, ColumnReading, States
from macomss.frames.declarations import find, passed_through
from macomss.frames.sentinels import suspected_sentinels
from macomss.frames.spelling import number_text
from macomss.numerics.arrays import Keys

_IDS_COMPARED = 1 << 22
_PASSED = {
    "identifier": "Identifiers",
    "date": "Dates",
    "text": "Free text",
    "other": "Neither numbers nor text",
}


def layout_notices(
    layout: Sequence[ColumnReading],
    schema: Schema,
    sample: Sequence[pl.Series],
    tallies: Mapping[int, CellCounts],
) -> Iterator[str]:
    for role, kind in _PASSED.items():
        if names := [column.source for column in layout if column.role == role]:
            yield (
                f"{kind}, passed through unmodelled: {listed(names)}. To model one, declare its type in a "
                "schema."
            )
    header = [column.source for column in layout], [column.name for column in layout]
    wanted = [*passed_through(schema), *(spec.source for spec in schema.columns.values() if spec.source)]
    if missing := [name for name in wanted if find(name, *header) is None]:
        yield f"Named to be kept or renamed, but not in this table: {listed(missing)}."
    if names := [layout[place].source for place, tally in tallies.items() if tally.no_numbers]:
        yield f"Words such as None or unknown count as blanks in the numeric columns {listed(names)}."
    if names := [layout[p].source for p, tally in tallies.items() if tally.marks["."] and tally.marks[","]]:
        yield f"Both decimal points and decimal commas are used in {listed(names)}. Both were read as such."
    for column, cells in zip(layout, sample, strict=True):
        if column.role == "number" and not column.recoding:
            unconverted = (
                column if (column.scale, column.offset) == (1, 0) else column.changed(scale=1, offset=0)
            )
            for value in map(number_text, suspected_sentinels(unconverted.read(cells)[0])):
                yield (
                    f"Column '{column.source}' has {value} far from its other values: a suspected sentinel "
                    "for 'not measured'. It was used as a number. To fill such cells, declare "
                    f"sentinels = [{value}] for the column in a schema."
                )


class CellNotices:
    """What shows only once the cells are read: strays, censored values and repeated ids."""

    def __init__(self, layout: Sequence[ColumnReading]) -> None:
        self._columns = [column for column in layout if column.modelled]
        self._first_stray = np.zeros(len(self._columns), np.int64)
        self._rows = 0
        self._ids = [column.source for column in layout if column.role == "id"]
        self._keys: list[Keys] = []
        self.counts = np.zeros((STATES, len(self._columns)), np.int64)

    def add(self, states: States, keys: Keys | None = None) -> None:
        if keys is not None and self._ids and self._rows < _IDS_COMPARED:
            self._keys.append(keys)
        for state in range(int(states.max(initial=0)) + 1):
            found = states == state
            if state == STRAY:
                new = found.any(axis=0) & (self.counts[STRAY] == 0)
                self._first_stray[new] = self._rows + 1 + found.argmax(axis=0)[new]
            self.counts[state] += np.count_nonzero(found, axis=0)
        self._rows += len(states)

    def notices(self) -> Iterator[str]:
        for index in np.flatnonzero(self.counts[STRAY]):
            column = self._columns[index]
            kind = "not one of its levels" if column.labels or column.recoding else "not a number"
            yield (
                f"Column '{column.source}' has {self.counts[STRAY, index]:,} stray cell(s) whose text is "
                f"{kind}, first in row {self._first_stray[index]}. They come back as typed, unused and "
                "unfilled. To fill them, list that text under sentinels in a schema."
            )
        for state, words in (
            (CENSORED, "Censored values such as <5 are used as numbers and come back as typed"),
            (INAPPLICABLE, "Cells marked not applicable are left blank"),
        ):
            if names := [self._columns[index].source for index in np.flatnonzero(self.counts[state])]:
                yield f"{words}, in {listed(names)}."
        keys = np.concatenate([np.zeros(0, np.uint64), *self._keys])
        if repeats := len(keys) - len(np.unique(keys)):
            yield (
                f"{repeats:,} row(s) repeat an earlier row's {listed(self._ids)}. Each row is filled on its "
                "own."
            )
